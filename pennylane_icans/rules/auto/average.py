"""The parameters that are returned: a mean of recent iterates, held back near the start."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.metric import Metric
from pennylane_icans.rules.auto.observation import TINY, Observation

#: In a cold run the mean covers about this last part of the shots.
TAIL = 0.38
#: It forgets faster while the iterate wanders, since a mean of far points leaves a curved valley.
WANDER = 0.45
#: And so it does while dear steps still drift, since they are few.
DRIFT = 0.26
#: Near the start, a parameter's move counts as noise up to this many times its variance.
DOUBT = 2.0
#: "Near" is within about this many radians.
NEAR = 0.7
#: A start is warm if its slopes, with their doubt, are below its mean curvature times this, and
#: that is so many standard errors above zero.
SLOPE, SURE = 1.0, 5.0
#: From there, the squared move of all parameters is taken to be about PRIOR, unless it is over
#: DOUBT_OF_ALL times its noise.
PRIOR, DOUBT_OF_ALL = 0.2, 3.0


class Average(NamedTuple):
    """The first parameters, the mean, and the shots a circuit that this rests on.

    Attributes:
        is_warm: 1 if the first step found itself close to the bottom of a bowl
        holds_back: 0 once a step has failed after any other start
    """

    start: np.ndarray
    mean: np.ndarray
    weight: float
    is_warm: int = 0
    holds_back: int = 1

    def begun(self, seen: Observation, metric: Metric) -> Average:
        """With the verdict of the first step."""
        used = metric.frequency > 0
        per_unit = 1 / metric.frequency[used]
        common = seen.curvature[used] @ per_unit / metric.size
        noise = seen.noise[used] * per_unit
        slope = seen.gradient[used] ** 2 @ per_unit - noise.sum() + math.sqrt(2 * noise @ noise)
        least = max(
            math.sqrt(max(0.0, slope) / metric.size) / SLOPE, SURE * math.sqrt(seen.value_noise)
        )
        return self._replace(is_warm=int(common > least))

    def kept(self, seen: Observation, metric: Metric, length: float, excess: float) -> float:
        """The part of their weight that earlier iterates keep after a step of ``length``."""
        wander = length**2 / seen.s * math.sqrt(self.weight * metric.noise)
        age = (1 / TAIL - 1) * seen.s / metric.spent
        return math.exp(-age - WANDER * wander - DRIFT * excess * seen.is_dear)

    def after(self, iterate: np.ndarray, s: float, kept: float) -> Average:
        """With one more iterate."""
        weight = kept * self.weight + s
        return self._replace(mean=self.mean + s / weight * (iterate - self.mean), weight=weight)

    def after_failure(self) -> Average:
        """With less weight on the past. Parameters act together, so small moves may be real."""
        return self._replace(weight=self.weight / 2, holds_back=self.is_warm)

    def held_back(self, metric: Metric, h: np.ndarray) -> np.ndarray:
        """Close to a good start, a move that noise could explain is mostly taken back."""
        move = self.mean - self.start
        variance = (metric.variance * metric.frequency / h) / h / metric.spent
        noise = self.is_warm * float(metric.frequency @ variance)
        clear = max(0.0, float(metric.frequency @ move**2) - DOUBT_OF_ALL * noise)
        near = self.holds_back * math.exp(-clear / NEAR**2)
        own = move**2 / (move**2 + near * DOUBT * variance + TINY)
        back = near * noise**2 / (noise**2 + max(PRIOR, clear) ** 2)
        return self.mean - move * (1 - own * (1 - back))
