"""Running averages of curvature and noise: the units in which every other part measures."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.observation import RATE, SMALLEST, TINY, WINDOW, Observation

#: The scale is at least this part of the standard error of a derivative.
NOISE_FLOOR = 0.5
#: How far a parameter's stiffness goes from the common scale to its own curvature.
OWN_CURVATURE = 0.35


class Metric(NamedTuple):
    """Running averages, each parameter's in units of its squared frequency.

    Attributes:
        total_shots: the shots a circuit, summed over the steps
        scale: the amplitude of the typical sinusoid
        curvature: each parameter's, less the mean of all
        variance: that of each derivative with one shot a circuit
        shares: the part of an angle that each parameter counts for; empty if each counts as one
    """

    steps: int
    total_shots: float
    frequency: np.ndarray
    scale: float
    curvature: np.ndarray
    variance: np.ndarray
    shares: np.ndarray = np.zeros(0)

    @property
    def size(self) -> float:
        """The number of parameters that the cost uses, by their shares, and at least one."""
        return _size(self.frequency, self.shares)

    @property
    def stiffness(self) -> np.ndarray:
        """The curvature that each parameter is taken to have, between its own and that of all."""
        own = self.scale + OWN_CURVATURE * np.maximum(self.curvature, -self.scale)
        return np.maximum(own, TINY**0.5) * (self.frequency + (self.frequency == 0))

    @property
    def noise(self) -> float:
        """The variance of one shot, as that of the angle which it measures."""
        variance = float(self.variance.sum()) / self.size
        return max(variance / max(self.scale**2, TINY), SMALLEST)

    def after(self, seen: Observation) -> Metric:
        """Return the averages with one more step."""
        steps, total_shots = self.steps + 1, self.total_shots + seen.shots
        slow = min(1.0, seen.shots / (WINDOW * total_shots))
        frequency = np.maximum(seen.frequency, (1 - slow) * self.frequency + slow * seen.frequency)
        used, shares = frequency > 0, seen.shares
        if shares.size and self.shares.size:  # A minibatch may leave some weights without a slope.
            shares = np.where(seen.frequency > 0, shares, self.shares)
        per_unit, size = used / (frequency + ~used), _size(frequency, shares)
        curvature, noise = seen.curvature * per_unit, float(seen.noise @ per_unit) / size
        common = float(curvature.sum()) / size
        curvature = curvature / shares if shares.size else curvature
        slope = max(0.0, float(seen.gradient**2 @ per_unit) / size - noise)
        scale = math.sqrt(common**2 + slope + NOISE_FLOOR**2 * noise)
        return type(self)(
            steps,
            total_shots,
            frequency,
            self.scale + max(RATE, 1 / steps) * (scale - self.scale),
            self.curvature + min(slow, RATE) * (curvature - common - self.curvature),
            self.variance + slow * (seen.single_shot_variance * per_unit - self.variance),
            shares,
        )


def _size(frequency: np.ndarray, shares: np.ndarray) -> float:
    return max(1.0, float(shares @ (frequency > 0) if shares.size else np.count_nonzero(frequency)))
