"""Methods that the iCANS paper names beside those that it measures."""

import math

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Measuring, Rival, Search
from pennylane_icans.benchmarks.rivals.tuned import Adam
from pennylane_icans.methods.base import View


class CABS(Rival):
    """Balles et al., arXiv:1612.05086: shots of stepsize times variance over cost.

    It needs a cost whose minimum is zero, so it is told ``lowest``, the ground energy.
    """

    stepsize = 0.1
    lowest = 0.0
    decay = 0.95

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        memory = search.memory
        if not search.steps:
            memory.shots = self.shots
            memory.variance = 0.0
            memory.cost = 0.0
        measured = yield from self.gradient(search.x, memory.shots, with_value=True)
        assert measured.value is not None
        memory.variance = self.decay * memory.variance + (measured.variance * measured.shots).sum()
        memory.cost = self.decay * memory.cost + (measured.value.value - self.lowest)
        wanted = self.stepsize * memory.variance / memory.cost if memory.cost > 0 else math.inf
        memory.shots = int(np.clip(wanted, self.shots, 2 * memory.shots))
        return search.x - self.stepsize * measured.gradient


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
    """Parrish et al., arXiv:1904.03206: sweeps of sinusoid fits, with Anderson's extrapolation.

    ``memory`` is the number of sweeps that it extrapolates from.
    """

    memory = 3

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        x = search.x
        parameter = search.steps % x.size
        if parameter == 0:
            search.memory.start = x
        axis = np.eye(1, x.size, parameter)[0]
        points = x + np.outer([1, -1, 0], np.pi / 2 * axis)
        up, down, centre = yield from self.values(points, self.shots)
        x = x + math.atan2(down - up, up + down - 2 * centre) * axis
        if parameter < x.size - 1:
            return x
        sweeps = [*getattr(search.memory, "sweeps", []), (x, x - search.memory.start)]
        search.memory.sweeps = sweeps[-self.memory :]
        ends, residuals = map(np.array, zip(*search.memory.sweeps))
        mix = np.linalg.lstsq(residuals @ residuals.T, np.ones(len(ends)))[0]
        return mix @ ends / mix.sum() if mix.sum() else x


class FiniteDifferences(Rival):
    """Gradient descent on central differences, with a step size that falls with the budget."""

    stepsize = 0.1
    perturbation = 0.1
    tail = 0.15

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        rate = self.stepsize * (1 - view.funds.fraction_used)
        axes = np.eye(search.x.size)
        points = search.x + self.perturbation * np.vstack([axes, -axes])
        up, down = (yield from self.values(points, self.shots)).reshape(2, -1)
        return search.x - rate * (up - down) / 2 / self.perturbation
