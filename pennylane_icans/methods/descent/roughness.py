"""Slows descent down when the gradient jumps by more than its shot noise.

It does so from one minibatch to the next, and across the kink of an absolute value. More shots do
not calm it then, and only smaller steps do.
"""

from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.metric import Metric
from pennylane_icans.methods.descent.observation import RATE, RECOVERY, SMALLEST, TINY, Observation

#: Jumps of up to this many times the variance of the shots are taken for their noise.
TOLERANCE = 3.0
#: The same for steps with spare shots, which are so long and exact that their progress is a jump.
SPARE_TOLERANCE = 30.0
#: Below this correlation of successive gradients, the iterate swings from side to side.
SWINGING = -0.35
#: The factor on the damping after a step that swings.
CUT = 0.8


class Roughness(NamedTuple):
    """The latest gradient, and running averages over the gradients in units of the stiffness.

    Attributes:
        square: that of their squares
        product: that of each one's product with the one before
        jump: that of half the squared difference from the one before
        damping: a factor on the step size
    """

    gradient: np.ndarray
    square: float = 0.0
    product: float = 0.0
    jump: float = 0.0
    damping: float = 1.0

    def after(self, seen: Observation, stiffness: np.ndarray) -> Roughness:
        """Return the averages with one more gradient."""
        scaled = seen.gradient / stiffness
        square = float(scaled @ seen.gradient)
        if not self.square:
            return Roughness(seen.gradient, square=square, product=square)
        product = float(scaled @ self.gradient)
        jump = float((seen.gradient - self.gradient) ** 2 @ (1 / stiffness)) / 2
        square = self.square + RATE * (square - self.square)
        product = self.product + RATE * (product - self.product)
        jump = self.jump + RATE * (jump - self.jump)
        factor = CUT if product < SWINGING * square else RECOVERY
        damping = min(1.0, max(SMALLEST, factor * self.damping))
        return Roughness(seen.gradient, square, product, jump, damping)

    def effective_shots(self, seen: Observation, metric: Metric) -> float:
        """Return the shots whose noise would be as large as the jumps, or fewer if fewer ran."""
        tolerance = SPARE_TOLERANCE if seen.has_spare_shots else TOLERANCE
        noise = tolerance * metric.size * metric.noise * metric.scale
        return seen.shots if noise >= seen.shots * self.jump else noise / (self.jump + TINY)
