"""The rivals that the suite tunes for each of its cells."""

import math

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Measuring, Rival, Search
from pennylane_icans.methods.base import View

#: The steps whose mean slope calibrates the gain of SPSA.
_CALIBRATION_STEPS = 25


class Adam(Rival):
    """Adam whose step size falls linearly to zero with the budget."""

    stepsize = 0.1
    beta1 = 0.9
    beta2 = 0.99
    tail = 0.15

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        memory = search.memory
        if not search.steps:
            memory.mean = 0.0
            memory.squares = 0.0
        rate = self.stepsize * (1 - view.funds.fraction_used)
        t = search.steps + 1
        measured = yield from self.gradient(search.x, self.shots)
        memory.mean = self.beta1 * memory.mean + (1 - self.beta1) * measured.gradient
        memory.squares = self.beta2 * memory.squares + (1 - self.beta2) * measured.gradient**2
        mean = memory.mean / (1 - self.beta1**t)
        return search.x - rate * self.direction(mean, memory.squares, t)

    def direction(self, mean: np.ndarray, squares: np.ndarray, t: int) -> np.ndarray:
        """Return the update for a step size of one."""
        return mean / (np.sqrt(squares / (1 - self.beta2**t)) + 1e-8)


class NFT(Rival):
    """Sinusoid fits (Nakanishi et al., arXiv:1903.12166) with growing shots and damped jumps.

    The shots rise to ``growth`` times ``shots``, and the part of a jump that is taken falls from
    one to ``damping``. The centre of a fit is measured once a sweep, and otherwise carried over.
    """

    growth = 4.0
    damping = 0.5
    tail = 0.3

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        x = search.x
        used = view.funds.fraction_used
        parameter = search.steps % x.size
        axis = np.eye(1, x.size, parameter)[0]
        points = [x + np.pi / 2 * axis, x - np.pi / 2 * axis]
        if parameter == 0:
            points.append(x)
        shots = round(self.shots * (1 + (self.growth - 1) * used))
        up, down, *centre = yield from self.values(points, shots)
        mean = (up + down) / 2
        sine = (up - down) / 2
        cosine = (centre[0] if centre else search.memory.value) - mean
        jump = math.atan2(-sine, -cosine) * self.damping**used
        # The noise of the sine would otherwise lower the carried value at every step.
        search.memory.value = mean + cosine * math.cos(jump) + sine * math.sin(jump) * (1 - used)
        return x + jump * axis


class SPSA(Rival):
    """SPSA with Spall's exponents, whose gain is calibrated so that it first moves by ``stepsize``.

    The calibration is the mean slope of the first steps, so no shot goes to it alone. The
    schedule runs on the budget, with a stability constant of a tenth of it.
    """

    stepsize = 0.2
    perturbation = 0.2
    tail = 0.2

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        return search.x + (yield from self.descent(search, view, search.steps + 1))

    def descent(self, search: Search, view: View, iteration: int) -> Measuring[np.ndarray]:
        """Measure the slope in a random direction, and return the update. The first is number 1."""
        x = search.x
        signs = view.generator().choice([-1.0, 1.0], x.size)
        width = self.perturbation / iteration**0.101
        up, down = yield from self.values([x + width * signs, x - width * signs], self.shots)
        slope = (up - down) / 2 / width
        if iteration <= _CALIBRATION_STEPS:
            search.memory.slopes = getattr(search.memory, "slopes", 0.0) + abs(slope)
        typical = search.memory.slopes / min(iteration, _CALIBRATION_STEPS) or 1.0
        rate = self.stepsize / (1 + 10 * view.funds.fraction_used) ** 0.602
        return -rate * slope / typical * signs
