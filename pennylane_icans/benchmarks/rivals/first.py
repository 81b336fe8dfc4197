"""The first rule that was released as AutoCANS, kept as a yardstick. It reproduces its rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Rival
from pennylane_icans.circuits.frequencies import parameter_scales
from pennylane_icans.circuits.layout import Layout
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.counts import variance_of_mean
from pennylane_icans.planning.plan import Allocation, Generator, Plan
from pennylane_icans.planning.requests import GradientRequest

_TINY = 1e-280


class _SharedPlan(Plan):
    """The paper's plan with a factor on the shots of each measurement group."""

    shares: np.ndarray | None = None
    is_smallest = False

    def allocate(self, layout: Layout, request: GradientRequest, generator: Generator) -> Any:
        allocations = super().allocate(layout, request, generator)
        if self.shares is None or self.is_smallest:
            return allocations
        ends = np.cumsum([own.shots.shape[2] for own in allocations])
        return [
            Allocation(
                np.maximum(np.rint(own.shots * shares).astype(np.int64), 2 * (own.shots > 0))
            )
            for own, shares in zip(allocations, np.split(self.shares, ends))
        ]

    def shrink(self, request: GradientRequest, factor: float) -> GradientRequest:
        self.is_smallest = not factor
        return super().shrink(request, factor)


class FirstAutoCANS(Rival):
    """Annealed descent under the paper's plan. It knows neither its budget nor any price."""

    def move(self, step: Step, state: Any) -> np.ndarray:
        if not state.k:
            zero = np.zeros(state.x.size)
            self.start = self.iterate = self.mean = state.x
            self.frequency = self.curvature = self.variance = self.drift = zero
            self.spent = self.clock = self.scale = self.drift_noise = 0.0
            self.s, self.gain, self.groups = 2.0, 1.0, np.zeros(0)
            self.target, self.target_noise = math.inf, 0.0
        step.plan = plan = _SharedPlan()
        request, plan.shares = self._request()
        found, (samples,) = step.gradient(request), step.measured
        assert found.value is not None
        curvature, value_noise = samples.curvature(), 0.0
        by_group: list[Any] = []
        for counts, (scatter, shots) in zip(samples.unshifted, samples.scatter()):
            packing, variance = counts.block.packing, variance_of_mean(scatter, shots)
            value_noise += variance[:, len(packing.gate) :].sum()
            single = (variance * shots)[:, : len(packing.gate)].sum(axis=0) * packing.coefficient**2
            by_group.append(np.bincount(packing.group, single, packing.shape[1]))
        groups, (frequency, gates) = np.concatenate(by_group), parameter_scales(samples.layout)
        s = self.s * float(found.shots.sum() / request.shots.sum())
        g, noise = found.gradient, found.variance / found.shots
        self.spent += s
        slow = min(1.0, s / (0.35 * self.spent))
        self.frequency = np.maximum(frequency, (1 - slow) * self.frequency + slow * frequency)
        used = self.frequency > 0
        per_unit, size = used / np.where(used, self.frequency, 1.0), max(1, int(used.sum()))
        curvature, typical = curvature * per_unit, float(noise @ per_unit) / size
        common = float(curvature.sum()) / size
        signal = max(0.0, float(g**2 @ per_unit) / size - typical)
        scale = math.sqrt(common**2 + signal + typical / 4)
        self.scale += max(0.2, 1 / (state.k + 1)) * (scale - self.scale)
        self.curvature = self.curvature + min(slow, 0.2) * (curvature - common - self.curvature)
        self.variance = self.variance + slow * (found.variance * per_unit - self.variance)
        self.groups = self.groups + slow * (groups - self.groups) if state.k else groups
        h = np.where(used, self.frequency, 1.0) * self._stiffness()

        if found.value > self.target + 2 * math.sqrt(self.target_noise + value_noise):
            self.gain = max(self.gain / 2, 0.5 / math.sqrt(size))
        else:
            self.gain = min(1.0, 1.05 * self.gain)
        largest = self.gain / math.sqrt(max(1.0, float((gates**1.5).sum())))
        rate = min(0.5, 4 * s / (self.clock + s + 12))
        self.drift = (1 - rate) * self.drift + rate * g / np.sqrt(h)
        self.drift_noise = (1 - rate) ** 2 * self.drift_noise + rate**2 * float((noise / h).sum())
        excess = float(self.drift @ self.drift) / (self.drift_noise + _TINY) - 1
        self.clock = max(0.0, self.clock + s * (1 - min(2.0, max(0.0, excess))))
        per_shot = 0.7 * (self.clock + 12) ** -0.75
        stepsize = min(largest, per_shot * s) / h
        self.iterate = self.iterate - stepsize * g
        promised = float(stepsize @ (g**2 - 2 * noise))
        self.target = found.value - promised / 4 if promised > 0 else math.inf
        self.target_noise = value_noise
        self.s = float(max(2, round(min(largest / per_shot, 0.05 * self.clock))))

        self.mean = self.mean + slow * (self.iterate - self.mean)
        move = self.mean - self.start
        near = 2 * math.exp(-2 * float(self.frequency @ move**2))
        doubt = near * (self.variance * self.frequency / h) / h / self.spent
        return self.mean - move * doubt / (move**2 + doubt + _TINY)

    def _stiffness(self) -> np.ndarray:
        return np.maximum(self.scale + 0.35 * np.maximum(self.curvature, -self.scale), _TINY**0.5)

    def _request(self) -> tuple[GradientRequest, np.ndarray | None]:
        used = self.frequency > 0
        size = int(used.sum()) or len(used)
        shots, shares = np.full(len(used), self.s), None
        if self.variance.any():
            variance = self.variance + 0.1 * (self.variance[used].sum() / size)
            weight = np.sqrt(variance / self._stiffness())
            shots *= used * weight / (weight[used].sum() / size)
        if self.groups.any():
            shares = 0.05 + 0.95 * np.sqrt(self.groups) / np.sqrt(self.groups).mean()
        unshifted = max(2, round(0.6 * self.s * math.sqrt(size)))
        whole = np.maximum(np.rint(shots), 2).astype(np.int64)
        return GradientRequest(self.iterate, whole, unshifted), shares
