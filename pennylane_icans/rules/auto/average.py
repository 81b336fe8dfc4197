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
#: Near the start, a parameter's move counts as noise up to this many times its variance, and the
#: move of all up to so many times theirs (James and Stein).
DOUBT, DOUBT_OF_ALL = 2.0, 1.0
#: At most this part of the move of all is taken back.
MOST_BACK = 0.8
#: "Near" is within about this many radians.
NEAR = 0.7


class Average(NamedTuple):
    """The first parameters, the mean, and the shots a circuit that this rests on."""

    start: np.ndarray
    mean: np.ndarray
    weight: float

    def kept(self, seen: Observation, metric: Metric, length: float, excess: float) -> float:
        """The part of their weight that earlier iterates keep after a step of ``length``."""
        wander = length**2 / seen.s * math.sqrt(self.weight * metric.noise)
        age = (1 / TAIL - 1) * seen.s / metric.spent
        return math.exp(-age - WANDER * wander - DRIFT * excess * seen.is_dear)

    def after(self, iterate: np.ndarray, s: float, kept: float) -> Average:
        """With one more iterate."""
        weight = kept * self.weight + s
        return Average(self.start, self.mean + s / weight * (iterate - self.mean), weight)

    def halved(self) -> Average:
        """With less weight on the past."""
        return self._replace(weight=self.weight / 2)

    def held_back(self, metric: Metric, h: np.ndarray) -> np.ndarray:
        """Close to a good start, a move that noise could explain is mostly taken back."""
        move = self.mean - self.start
        variance = (metric.variance * metric.frequency / h) / h / metric.spent
        distance, noise = float(metric.frequency @ move**2), float(metric.frequency @ variance)
        explained = min(distance, DOUBT_OF_ALL * noise)
        near = math.exp((explained - distance) / NEAR**2)
        own = move**2 / (move**2 + near * DOUBT * variance + TINY)
        return self.mean - move * (1 - own * (1 - MOST_BACK * near * explained / (distance + TINY)))
