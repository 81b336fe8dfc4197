"""Estimates the cost at the returned parameters from the values measured at the iterates.

In a quadratic bowl, an iterate lies above the bottom by half its gradient times its distance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.observation import TINY, Observation

#: A correction that rests on the bowl being quadratic may be wrong by this part of itself.
DOUBT = 0.5


class Answer(NamedTuple):
    """Means over the steps, with the weights that the average of the iterates gives them.

    Attributes:
        returned: the parameters that the last step returned
        level: the mean of the measured values, each less its height
        noise: its variance, from the shots
        scatter: its variance, from how far the values lay apart
        height: how far the iterates lay above ``returned``
        bias: the correction that the values had for the noise in a cost that is not linear
        lag: the first-order change of the cost as ``returned`` has moved on since
    """

    returned: np.ndarray
    gradient: np.ndarray
    weight: float = 0.0
    level: float = 0.0
    noise: float = 0.0
    scatter: float = 0.0
    height: float = 0.0
    bias: float = 0.0
    lag: float = 0.0

    @property
    def value(self) -> float:
        """The estimate of the cost."""
        return self.level + DOUBT * self.lag

    @property
    def standard_error(self) -> float:
        """That of ``value``, with the systematic errors of its corrections."""
        systematic = DOUBT * self.height, DOUBT * self.lag, self.bias
        return math.hypot(math.sqrt(max(self.noise, self.scatter)), *systematic)

    def after(
        self, seen: Observation, iterate: np.ndarray, returned: np.ndarray, retention: float
    ) -> Answer:
        """Add a step at ``iterate``. Its noise is independent of what was returned before it."""
        weight = retention * self.weight + seen.shots
        new, away = seen.shots / weight, iterate - self.returned
        old, height = 1 - new, float(seen.gradient @ away) / 2
        level, noise = seen.value - height, seen.value_noise + float(seen.noise @ away**2) / 4
        gradient = old * self.gradient + new * seen.gradient
        # A move that follows noise looks like descent to that same noise, and gains nothing.
        squared = float(seen.gradient @ seen.gradient) + TINY
        signal = 1 - min(seen.noise.sum(), squared) / squared
        return Answer(
            returned,
            gradient,
            weight,
            level if new == 1 else self.level + new * (level - self.level),
            old**2 * self.noise + new**2 * noise,
            old**2 * self.scatter + old * new**2 * (level - self.level) ** 2,
            old * self.height + new * height,
            old * self.bias + new * seen.value_bias,
            old * self.lag + signal * float(gradient @ (returned - self.returned)),
        )
