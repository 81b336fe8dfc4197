"""The rivals that the suite tunes for each of its cells."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Rival
from pennylane_icans.driver.step import Step


class Adam(Rival):
    """Adam whose step size falls linearly to zero with the budget."""

    stepsize, beta1, beta2, tail = 0.1, 0.9, 0.99, 0.15

    def move(self, step: Step, state: Any) -> np.ndarray:
        rate, t = self.stepsize * (1 - step.account.fraction_used), state.k + 1
        g = self.gradient(step, state.x, self.shots).gradient
        state.m = self.beta1 * getattr(state, "m", 0.0) + (1 - self.beta1) * g
        state.v = self.beta2 * getattr(state, "v", 0.0) + (1 - self.beta2) * g**2
        return state.x - rate * self.direction(state.m / (1 - self.beta1**t), state.v, t)

    def direction(self, mean: np.ndarray, squares: np.ndarray, t: int) -> np.ndarray:
        """The update for a step size of one."""
        return mean / (np.sqrt(squares / (1 - self.beta2**t)) + 1e-8)


class NFT(Rival):
    """Sinusoid fits (Nakanishi et al., arXiv:1903.12166) with growing shots and damped jumps.

    The shots rise to ``growth`` times ``shots``, and the part of a jump that is taken falls from
    one to ``damping``. The centre of a fit is measured once a sweep, and otherwise carried over.
    """

    growth, damping, tail = 4.0, 0.5, 0.3

    def move(self, step: Step, state: Any) -> np.ndarray:
        part, x, i = step.account.fraction_used, state.x, state.k % state.x.size
        shots = round(self.shots * (1 + (self.growth - 1) * part))
        axis = np.eye(1, x.size, i)[0]
        points = [x + np.pi / 2 * axis, x - np.pi / 2 * axis, x][: 2 if i else 3]
        up, down, *centre = self.values(step, points, shots)
        mean, sine = (up + down) / 2, (up - down) / 2
        cosine = (centre[0] if centre else state.value) - mean
        jump = math.atan2(-sine, -cosine) * self.damping**part
        # The noise of the sine would otherwise lower the carried value at every step.
        state.value = mean + cosine * math.cos(jump) + sine * math.sin(jump) * (1 - part)
        return x + jump * axis


class SPSA(Rival):
    """SPSA with Spall's exponents, whose gain is calibrated so that it first moves by ``stepsize``.

    The calibration is the mean slope of the steps so far, up to 25, so no shot goes to it alone.
    The schedule runs on the budget, with a stability constant of a tenth of it.
    """

    stepsize, perturbation, tail = 0.2, 0.2, 0.2

    def move(self, step: Step, state: Any) -> np.ndarray:
        x, part = state.x, step.account.fraction_used
        signs = step.generator().choice([-1.0, 1.0], x.size)
        width = self.perturbation / (state.k + 1) ** 0.101
        up, down = self.values(step, [x + width * signs, x - width * signs], self.shots)
        slope = (up - down) / 2 / width
        if state.k < 25:
            state.slopes = getattr(state, "slopes", 0.0) + abs(slope)
        typical = state.slopes / min(state.k + 1, 25) or 1.0
        return x - self.stepsize / (1 + 10 * part) ** 0.602 * slope / typical * signs
