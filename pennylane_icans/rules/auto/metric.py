"""Curvature and noise: the units in which every other part measures."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.observation import TINY, Observation

#: The weight of a step in the common scale, and at most in a parameter's own curvature.
RATE = 0.2
#: The other averages run over about this last part of the shots.
WINDOW = 0.35
#: The scale is at least this part of the standard error of a derivative.
NOISE_FLOOR = 0.5
#: How far a parameter's stiffness goes from the common scale to its own curvature.
OWN_CURVATURE = 0.35
#: The least variance of a shot over the squared scale. A few equal shots show none at all.
LEAST_NOISE = 1e-3


class Metric(NamedTuple):
    """Running averages, each parameter's in units of its squared frequency.

    Attributes:
        spent: the sum of s
        scale: the amplitude of the typical sinusoid
        curvature: each parameter's, less the mean of all
    """

    steps: int
    spent: float
    frequency: np.ndarray
    scale: float
    curvature: np.ndarray
    variance: np.ndarray
    group_variance: np.ndarray

    @property
    def size(self) -> int:
        """The parameters that the cost uses, and at least one."""
        return max(1, int(np.count_nonzero(self.frequency)))

    @property
    def stiffness(self) -> np.ndarray:
        """The common scale, moved part of the way to each parameter's own curvature."""
        own = np.maximum(self.curvature, -self.scale)
        return np.maximum(self.scale + OWN_CURVATURE * own, TINY**0.5)

    @property
    def noise(self) -> float:
        """The variance of one shot, as that of the angle which it measures."""
        variance = float(self.variance.sum()) / self.size
        return max(variance / max(self.scale**2, TINY), LEAST_NOISE)

    def after(self, seen: Observation, has_own_curvature: bool) -> Metric:
        """With one more step."""
        steps, spent = self.steps + 1, self.spent + seen.s
        slow = min(1.0, seen.s / (WINDOW * spent))
        frequency = np.maximum(seen.frequency, (1 - slow) * self.frequency + slow * seen.frequency)
        used = frequency > 0
        per_unit, size = used / np.where(used, frequency, 1.0), max(1, int(np.count_nonzero(used)))
        curvature, noise = seen.curvature * per_unit, float(seen.noise @ per_unit) / size
        common = float(curvature.sum()) / size
        slope = max(0.0, float(seen.gradient**2 @ per_unit) / size - noise)
        scale = math.sqrt(common**2 + slope + NOISE_FLOOR**2 * noise)
        groups = seen.group_variance
        if groups.shape == self.group_variance.shape:
            groups = self.group_variance + slow * (groups - self.group_variance)
        own_rate = min(slow, RATE) * has_own_curvature
        return Metric(
            steps,
            spent,
            frequency,
            self.scale + max(RATE, 1 / steps) * (scale - self.scale),
            self.curvature + own_rate * (curvature - common - self.curvature),
            self.variance + slow * (seen.variance * per_unit - self.variance),
            groups,
        )
