"""Running averages of curvature and noise: the units in which every other part measures."""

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
        frequency: each parameter's squared frequency; zero if it is unused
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
    def per_unit(self) -> np.ndarray:
        """Turns a parameter's curvature or squared slope into an angle's; zero if it is unused."""
        return _inverse(self.frequency)

    @property
    def stiffness(self) -> np.ndarray:
        """The curvature that each parameter is taken to have, between its own and that of all."""
        amplitude = self.scale + OWN_CURVATURE * np.maximum(self.curvature, -self.scale)
        return np.maximum(amplitude, TINY**0.5) * np.where(self.frequency > 0, self.frequency, 1.0)

    @property
    def noise(self) -> float:
        """The variance of one shot, as that of the angle which it measures."""
        variance = float(self.variance.sum()) / self.size
        return max(variance / max(self.scale**2, TINY), SMALLEST)

    def after(self, seen: Observation) -> Metric:
        """Return the averages with one more step."""
        steps = self.steps + 1
        total_shots = self.total_shots + seen.shots
        slow_rate = min(1.0, max(seen.shots / (WINDOW * total_shots), 1 / steps))
        latest = self._frequencies_in(seen)
        frequency = np.maximum(latest, self.frequency + slow_rate * (latest - self.frequency))
        shares = seen.shares
        if shares.size and self.shares.size:  # A minibatch may leave some weights without a slope.
            shares = np.where(seen.frequency > 0, shares, self.shares)
        per_unit = _inverse(frequency)
        size = _size(frequency, shares)

        # A sinusoid's amplitude is the root of its squared slope plus its squared curvature.
        curvature = seen.curvature * per_unit
        common = float(curvature.sum()) / size
        noise = float(seen.noise @ per_unit) / size
        squared_slope = max(0.0, float(seen.gradient**2 @ per_unit) / size - noise)
        # Where the cost is flat, as beyond a hinge, a step says nothing of its scale.
        scale = math.sqrt(common**2 + squared_slope + NOISE_FLOOR**2 * noise) or self.scale
        excess = (curvature / shares if shares.size else curvature) - common
        variance = seen.single_shot_variance * per_unit
        return type(self)(
            steps=steps,
            total_shots=total_shots,
            frequency=frequency,
            scale=self.scale + max(RATE, 1 / steps) * (scale - self.scale),
            curvature=self.curvature + min(slow_rate, RATE) * (excess - self.curvature),
            variance=self.variance + slow_rate * (variance - self.variance),
            shares=shares,
        )

    def _frequencies_in(self, seen: Observation) -> np.ndarray:
        """A classical parameter has no gate to give it a unit, so its curvature does that."""
        curved = seen.classical[seen.curvature[seen.classical] > 0]
        if not (len(curved) and self.scale):
            return seen.frequency
        frequency = seen.frequency.copy()
        frequency[curved] = seen.curvature[curved] / self.scale
        return frequency


def _inverse(frequency: np.ndarray) -> np.ndarray:
    is_used = frequency > 0
    return is_used / np.where(is_used, frequency, 1.0)


def _size(frequency: np.ndarray, shares: np.ndarray) -> float:
    is_used = frequency > 0
    return max(1.0, float(shares @ is_used if shares.size else np.count_nonzero(is_used)))
