"""What the shots of a step are worth when the gradient jumps by more than their noise.

It does so from one minibatch to the next, and across the kink of an absolute value. More shots do
not calm it then, and only smaller steps do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.metric import Metric
from pennylane_icans.rules.auto.observation import TINY, Observation

#: The weight of a step in the averages.
RATE = 0.3
#: Jumps of up to this many times the variance of the shots are taken for their noise.
TOLERANCE = 3.0
#: Dear steps are so long and exact that their own progress is a jump.
DEAR_TOLERANCE = 30.0
#: Below this correlation of successive gradients, the iterate swings from side to side.
SWINGING = -0.35
#: The factors on the damping after a step that swings, and after any other.
CUT, RECOVERY = 0.8, 1.05
LEAST_DAMPING = 1e-6


class Roughness(NamedTuple):
    """The last gradient, and averages of its square and of its product with the one before."""

    gradient: np.ndarray
    square: float = 0.0
    product: float = 0.0
    jump: float = 0.0
    damping: float = 1.0

    def after(self, seen: Observation, h: np.ndarray) -> Roughness:
        """With one more gradient."""
        scaled = seen.gradient / h
        square = float(scaled @ seen.gradient)
        if not self.square:
            return Roughness(seen.gradient, square, square)
        product, change = float(scaled @ self.gradient), seen.gradient - self.gradient
        square, product, jump = (
            old + RATE * (new - old)
            for old, new in zip(self[1:], (square, product, float(change**2 @ (1 / h)) / 2))
        )
        factor = CUT if product < SWINGING * square else RECOVERY
        damping = min(1.0, max(LEAST_DAMPING, factor * self.damping))
        return Roughness(seen.gradient, square, product, jump, damping)

    def worth(self, seen: Observation, metric: Metric) -> float:
        """The shots whose noise would be as large as the jumps, and at most those that ran."""
        noise = (
            (DEAR_TOLERANCE if seen.is_dear else TOLERANCE)
            * metric.size
            * metric.noise
            * metric.scale
        )
        return seen.s if noise >= seen.s * self.jump else noise / (self.jump + TINY)

    def noise(self, seen: Observation, h: np.ndarray) -> float:
        """The variance of the gradient over ``h``: the jumps, if shots do not explain them."""
        of_shots = float((seen.noise / h).sum())
        return self.jump if self.jump > TOLERANCE * of_shots and not seen.is_dear else of_shots
