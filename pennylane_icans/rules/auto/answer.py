"""The cost at the returned parameters, from the values that steps measured at the iterates.

In a quadratic bowl, an iterate lies above the bottom by half its gradient times its distance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.observation import Observation

#: The parts of each correction that count as its systematic error.
OF_HEIGHT, OF_LAG, OF_BIAS = 0.35, 0.5, 1.5
#: The part of the first-order fall since the measurements that is taken as real.
FALL = 0.6


class Answer(NamedTuple):
    """Means over the steps, with the weights that the average gives them.

    Attributes:
        returned: the parameters that the last step returned
        level: the mean of the measured values, each less its height and its bias
        noise: its variance, from the shots
        scatter: its variance, from how far the values lay apart
        height: how far the iterates lay above ``returned``
        lag: the first-order change of the cost as ``returned`` has drifted on since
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
        return self.level + FALL * self.lag

    @property
    def standard_error(self) -> float:
        """That of ``value``, with the systematic errors of its corrections."""
        unsure = OF_HEIGHT * self.height, OF_LAG * self.lag, OF_BIAS * self.bias
        return math.hypot(math.sqrt(max(self.noise, self.scatter)), *unsure)

    def after(
        self,
        seen: Observation,
        iterate: np.ndarray,
        returned: np.ndarray,
        kept: float,
        drifts: bool,
    ) -> Answer:
        """With a step at ``iterate``. Its noise is independent of what was returned before it."""
        weight = kept * self.weight + seen.s
        new, away = seen.s / weight, iterate - self.returned
        old, height = 1 - new, float(seen.gradient @ away) / 2
        level = seen.value - height - seen.value_bias
        noise = seen.value_noise + float(seen.noise @ away**2) / 4
        gradient = old * self.gradient + new * seen.gradient
        return Answer(
            returned,
            gradient,
            weight,
            level if new == 1 else self.level + new * (level - self.level),
            old**2 * self.noise + new**2 * noise,
            old**2 * self.scatter + old * new**2 * (level - self.level) ** 2,
            old * self.height + new * height,
            old * self.bias + new * seen.value_bias,
            old * self.lag + drifts * float(gradient @ (returned - self.returned)),
        )
