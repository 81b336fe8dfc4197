"""The first rule that was released as AutoCANS, kept as a yardstick. It reproduces its rows.

Its constants are history, and stand where they are used.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Measuring, Rival, Search
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.gradients.counts import variance_of_mean
from pennylane_icans.methods.base import MeasuredGradient, View
from pennylane_icans.planning.plan import (
    Allocation,
    Generator,
    Measured,
    NoiseMemory,
    Plan,
    PlanMemory,
)
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.spending.funds import Funds

_TINY = 1e-280


@dataclass(frozen=True)
class _GroupShares:
    """Selects the whole cost, with a factor on the shots of each measurement group."""

    factors: np.ndarray

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        return whole

    def for_values(self, funds: Funds, points: int) -> None:
        """Values get even shots."""


class _SharedPlan(Plan):
    """The paper's plan with such factors. It remembers the latest noise of each group."""

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        even = [allocation.shots for allocation in super().allocate(layout, request, generator)]
        if not isinstance(request.selection, _GroupShares):
            return [Allocation(shots) for shots in even]
        ends = np.cumsum([shots.shape[2] for shots in even])
        return [
            Allocation(np.maximum(np.rint(shots * factors).astype(np.int64), 2 * (shots > 0)))
            for shots, factors in zip(even, np.split(request.selection.factors, ends))
        ]

    def shrink(self, request: GradientRequest, factor: float) -> GradientRequest:
        smaller = super().shrink(request, factor)
        return smaller if factor else smaller._replace(selection=None)

    def after(self, measured: Sequence[Measured]) -> Plan:
        (samples,) = measured
        blocks = [samples.layout.blocks[index] for index in samples.layout.measuring]
        of_blocks = []
        for block, (scatter, shots) in zip(blocks, samples.scatter()):
            packing = block.packing
            of_one_shot = variance_of_mean(scatter, shots) * shots
            of_readings = of_one_shot[:, : len(packing.gate)].sum(axis=0) * packing.coefficient**2
            of_blocks.append(np.bincount(packing.group, of_readings, packing.shape[1]))
        scatter = np.concatenate(of_blocks)
        return replace(self, memory=PlanMemory(NoiseMemory(scatter, np.ones(len(scatter)))))


class FirstAutoCANS(Rival):
    """Annealed descent under the paper's plan. It knows neither its budget nor any price."""

    def _plan(self, memory: PlanMemory) -> Plan:
        return _SharedPlan(memory=memory)

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        if not search.steps:
            search.memory = _first_memory(search.x)
        memory = search.memory
        latest = view.plan.memory.noise.scatter
        if search.steps > 1:
            memory.groups = memory.groups + memory.slow * (latest - memory.groups)
        else:
            memory.groups = latest
        request = _request(memory)
        measured: MeasuredGradient = yield request
        shots = memory.shots * float(measured.shots.sum() / request.shots.sum())
        _update_averages(memory, measured, shots, search.steps + 1)
        stiffness = np.where(memory.frequency > 0, memory.frequency, 1.0) * _amplitude(memory)
        _descend(memory, measured, shots, stiffness)

        # The mean of the iterates is returned, less the part of its move that may be noise.
        memory.mean = memory.mean + memory.slow * (memory.iterate - memory.mean)
        move = memory.mean - memory.start
        near = 2 * math.exp(-2 * float(memory.frequency @ move**2))
        doubt = near * (memory.variance * memory.frequency / stiffness) / stiffness / memory.spent
        return memory.mean - move * doubt / (move**2 + doubt + _TINY)


def _first_memory(start: np.ndarray) -> SimpleNamespace:
    zero = np.zeros(start.size)
    return SimpleNamespace(
        start=start,
        iterate=start,
        mean=start,
        frequency=zero,
        curvature=zero,
        variance=zero,
        drift=zero,
        spent=0.0,
        clock=0.0,
        scale=0.0,
        drift_noise=0.0,
        shots=2.0,
        gain=1.0,
        target=math.inf,
        target_noise=0.0,
    )


def _amplitude(memory: SimpleNamespace) -> np.ndarray:
    """Return each parameter's curvature, over its squared frequency."""
    between = memory.scale + 0.35 * np.maximum(memory.curvature, -memory.scale)
    return np.maximum(between, _TINY**0.5)


def _request(memory: SimpleNamespace) -> GradientRequest:
    """Share the shots among the parameters and the groups by their noise."""
    used = memory.frequency > 0
    size = int(used.sum()) or len(used)
    shots = np.full(len(used), memory.shots)
    if memory.variance.any():
        variance = memory.variance + 0.1 * (memory.variance[used].sum() / size)
        weight = np.sqrt(variance / _amplitude(memory))
        shots *= used * weight / (weight[used].sum() / size)
    shares = None
    if memory.groups.any():
        deviation = np.sqrt(memory.groups)
        shares = _GroupShares(0.05 + 0.95 * deviation / deviation.mean())
    return GradientRequest(
        point=memory.iterate,
        shots=np.maximum(np.rint(shots), 2).astype(np.int64),
        unshifted_shots=max(2, round(0.6 * memory.shots * math.sqrt(size))),
        selection=shares,
        with_curvature=True,
    )


def _update_averages(
    memory: SimpleNamespace, measured: MeasuredGradient, shots: float, steps: int
) -> None:
    memory.spent += shots
    slow = memory.slow = min(1.0, shots / (0.35 * memory.spent))
    frequency = measured.structure.squared_frequencies
    memory.frequency = np.maximum(frequency, (1 - slow) * memory.frequency + slow * frequency)
    used = memory.frequency > 0
    per_unit = used / np.where(used, memory.frequency, 1.0)
    size = max(1, int(used.sum()))
    curvature = measured.curvature * per_unit
    noise = float(_noise(measured) @ per_unit) / size
    common = float(curvature.sum()) / size
    signal = max(0.0, float(measured.gradient**2 @ per_unit) / size - noise)
    scale = math.sqrt(common**2 + signal + noise / 4)
    memory.scale += max(0.2, 1 / steps) * (scale - memory.scale)
    memory.curvature = memory.curvature + min(slow, 0.2) * (curvature - common - memory.curvature)
    of_one_shot = measured.variance * measured.shots
    memory.variance = memory.variance + slow * (of_one_shot * per_unit - memory.variance)


def _noise(measured: MeasuredGradient) -> np.ndarray:
    """Return the variance of the gradient, rounded as it was when the rows were stored."""
    return measured.variance * measured.shots / measured.shots


def _descend(
    memory: SimpleNamespace, measured: MeasuredGradient, shots: float, stiffness: np.ndarray
) -> None:
    """Move the iterate, and choose the shots of the next step."""
    assert measured.value is not None
    value, value_noise = measured.value.value, measured.value.variance
    gradient, noise = measured.gradient, _noise(measured)
    if value > memory.target + 2 * math.sqrt(memory.target_noise + value_noise):
        size = max(1, int(np.count_nonzero(memory.frequency)))
        memory.gain = max(memory.gain / 2, 0.5 / math.sqrt(size))
    else:
        memory.gain = min(1.0, 1.05 * memory.gain)
    gates = measured.structure.gates_fed
    largest = memory.gain / math.sqrt(max(1.0, float((gates**1.5).sum())))

    # The clock of the annealing stops, or runs back, while the gradient has a clear drift.
    rate = min(0.5, 4 * shots / (memory.clock + shots + 12))
    memory.drift = (1 - rate) * memory.drift + rate * gradient / np.sqrt(stiffness)
    added_noise = rate**2 * float((noise / stiffness).sum())
    memory.drift_noise = (1 - rate) ** 2 * memory.drift_noise + added_noise
    excess = float(memory.drift @ memory.drift) / (memory.drift_noise + _TINY) - 1
    memory.clock = max(0.0, memory.clock + shots * (1 - min(2.0, max(0.0, excess))))

    per_shot = 0.7 * (memory.clock + 12) ** -0.75
    stepsize = min(largest, per_shot * shots) / stiffness
    memory.iterate = memory.iterate - stepsize * gradient
    promised = float(stepsize @ (gradient**2 - 2 * noise))
    memory.target = value - promised / 4 if promised > 0 else math.inf
    memory.target_noise = value_noise
    memory.shots = float(max(2, round(min(largest / per_shot, 0.05 * memory.clock))))
