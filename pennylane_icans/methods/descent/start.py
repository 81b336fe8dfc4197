"""Keeps a good start from being spoiled, by not moving until the shots show where to.

A start is *warm* if it lies in a clear bowl, and its slope is small beside the curvature. Steps of
the usual noise would carry the iterate further from the bottom than it began. So it is held, and
its gradients are pooled, until the slope stands out from their noise.
"""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.gradients.pool import Pool
from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.descent.metric import Metric
from pennylane_icans.methods.descent.observation import SIGMAS, Observation

#: A bowl is clear if its mean curvature is this part of the noise of one shot in a derivative.
CLEAR_BOWL = 0.3
#: A slope stands out once its square is so many times its variance.
CLEAR_SLOPE = 2.0
#: A start is far from the bottom if its slope is more than this part of its curvature.
STEEP = 0.5


class Start(NamedTuple):
    """The means of what the steps at the start have measured, weighted by their shots.

    Attributes:
        is_held: 1 while the iterate stays at the start
        is_warm: 1 if the start was warm when the iterate left it
        shots: those that the means rest on, for each circuit
        noise: the variance of the mean gradient
    """

    is_held: int = 1
    is_warm: int = 0
    shots: float = 0.0
    gradient: np.ndarray = np.zeros(0)
    noise: np.ndarray = np.zeros(0)
    curvature: np.ndarray = np.zeros(0)
    value: Pool = Pool()

    def after(self, seen: Observation, metric: Metric) -> Start:
        """Add a step at the start, and judge the start anew."""
        pooled = self._replace(
            shots=seen.shots, gradient=seen.gradient, noise=seen.noise, curvature=seen.curvature
        )
        if self.shots:
            new = seen.shots / (self.shots + seen.shots)
            pooled = self._replace(
                shots=self.shots + seen.shots,
                gradient=self.gradient + new * (seen.gradient - self.gradient),
                noise=(1 - new) ** 2 * self.noise + new**2 * seen.noise,
                curvature=self.curvature + new * (seen.curvature - self.curvature),
            )
        error = math.sqrt(seen.value_noise)
        value = Pool.of(Value(seen.value, seen.value_noise, 0.0, error), seen.shots)
        return pooled._replace(value=self.value + value)._judged(metric, seen.random_value)

    def _judged(self, metric: Metric, random_value: float) -> Start:
        value = self.value.value()
        is_high = value.value - SIGMAS * value.standard_error > random_value
        per_unit = metric.per_unit / metric.size
        curvature = float(self.curvature @ per_unit)
        noises = self.noise * per_unit
        noise = float(noises.sum())
        squared_slope = float(self.gradient**2 @ per_unit) - noise
        uncertainty = math.sqrt(2 * noises @ noises)
        is_bowl = curvature > CLEAR_BOWL * math.sqrt(noise * self.shots)
        is_steep = squared_slope - SIGMAS * uncertainty > (STEEP * curvature) ** 2
        is_clear = squared_slope >= CLEAR_SLOPE * noise + SIGMAS * uncertainty
        is_warm = is_bowl and not (is_steep or is_high)
        return self._replace(is_held=int(is_warm and not is_clear), is_warm=int(is_warm))

    def pooled(self, seen: Observation) -> Observation:
        """Return the latest step as if it had had the shots of all the steps at the start."""
        if not self.shots:
            return seen
        return seen._replace(shots=self.shots, gradient=self.gradient, noise=self.noise)


def with_curvature_of_kinks(seen: Observation) -> Observation:
    """Raise the mean curvature to what the cost's depth suggests, if the cost may have kinks.

    Shifts show how the measurements curve, but not how the loss does. At the bottom of a hinge or
    an absolute value that is all the curvature there is. A sinusoid curves by as much as it lies
    below its mean, so the depth below the cost of random outcomes stands in, as large as the noise
    allows.
    """
    is_used = seen.frequency > 0
    if not (seen.may_have_kinks and seen.random_value < math.inf and is_used.any()):
        return seen
    depth = seen.random_value - seen.value + SIGMAS * math.sqrt(seen.value_noise)
    measured = float(np.mean(seen.curvature[is_used] / seen.frequency[is_used]))
    return seen._replace(curvature=seen.curvature + max(0.0, depth - measured) * seen.frequency)
