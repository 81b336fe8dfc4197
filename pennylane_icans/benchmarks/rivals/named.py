"""Methods that the iCANS paper names beside those that it measures."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Rival
from pennylane_icans.benchmarks.rivals.tuned import Adam
from pennylane_icans.driver.step import Step


class CABS(Rival):
    """Balles et al., arXiv:1612.05086: shots of stepsize times variance over cost.

    It needs a cost whose minimum is zero, so it is told ``lowest``, the ground energy.
    """

    stepsize, lowest, decay = 0.1, 0.0, 0.95

    def move(self, step: Step, state: Any) -> np.ndarray:
        shots, step.wants_value = getattr(state, "shots", self.shots), True
        found = self.gradient(step, state.x, shots)
        assert found.value is not None
        new = np.array([found.variance.sum(), found.value - self.lowest])
        variance, cost = state.sums = self.decay * getattr(state, "sums", 0.0) + new
        wanted = self.stepsize * variance / cost if cost > 0 else math.inf
        state.shots = int(np.clip(wanted, self.shots, 2 * shots))
        return state.x - self.stepsize * found.gradient


class RAdam(Adam):
    """Liu et al., arXiv:1908.03265: Adam with a rectified start."""

    def direction(self, mean: np.ndarray, squares: np.ndarray, t: int) -> np.ndarray:
        limit = 2 / (1 - self.beta2) - 1
        length = limit - 2 * t * self.beta2**t / (1 - self.beta2**t)
        if length <= 4:
            return mean
        ratio = (length - 4) * (length - 2) * limit / ((limit - 4) * (limit - 2) * length)
        return math.sqrt(ratio) * super().direction(mean, squares, t)


class AndersonSOFF(Rival):
    """Parrish et al., arXiv:1904.03206: sweeps of sinusoid fits, with Anderson's extrapolation."""

    memory = 3

    def move(self, step: Step, state: Any) -> np.ndarray:
        x, i = state.x, state.k % state.x.size
        if not i:
            state.start = x
        axis = np.eye(1, x.size, i)[0]
        up, down, centre = self.values(step, x + np.outer([1, -1, 0], np.pi / 2 * axis), self.shots)
        x = x + math.atan2(down - up, up + down - 2 * centre) * axis
        if i < x.size - 1:
            return x
        state.sweeps = [*getattr(state, "sweeps", []), (x, x - state.start)][-self.memory :]
        ends, residuals = map(np.array, zip(*state.sweeps))
        mix = np.linalg.lstsq(residuals @ residuals.T, np.ones(len(ends)))[0]
        return mix @ ends / mix.sum() if mix.sum() else x


class FiniteDifferences(Rival):
    """Gradient descent on central differences, with a step size that falls with the budget."""

    stepsize, perturbation, tail = 0.1, 0.1, 0.15

    def move(self, step: Step, state: Any) -> np.ndarray:
        rate, offsets = self.stepsize * (1 - step.account.fraction_used), np.eye(state.x.size)
        points = state.x + self.perturbation * np.vstack([offsets, -offsets])
        up, down = self.values(step, points, self.shots).reshape(2, -1)
        return state.x - rate * (up - down) / 2 / self.perturbation
