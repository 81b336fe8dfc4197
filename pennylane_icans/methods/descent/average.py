"""The running mean of the recent iterates, whose noise is far below that of the last one."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.box import Box
from pennylane_icans.methods.descent.metric import Metric
from pennylane_icans.methods.descent.observation import WINDOW, Observation

#: It forgets faster while the iterate wanders, since a mean of far points leaves a curved valley.
WANDER = 0.45


class Average(NamedTuple):
    """The mean, and the shots a circuit that it rests on."""

    mean: np.ndarray
    weight: float = 0.0

    def retention(self, seen: Observation, metric: Metric, stepsize: float) -> float:
        """Return the part of their weight that earlier iterates keep after a step."""
        ageing = (1 / WINDOW - 1) * seen.shots / metric.total_shots
        wandering = stepsize**2 / seen.shots * math.sqrt(self.weight * metric.noise)
        return math.exp(-ageing - WANDER * wandering)

    def within(self, box: Box | None) -> Average:
        """Keep rounding from taking the mean of points on a bound across it."""
        return self._replace(mean=box.clip(self.mean)) if box else self

    def after(self, iterate: np.ndarray, shots: float, retention: float) -> Average:
        """Return the mean with one more iterate."""
        weight = retention * self.weight + shots
        return type(self)(self.mean + shots / weight * (iterate - self.mean), weight)
