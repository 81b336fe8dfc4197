"""An upper bound on what descent can still gain, from a measured gradient and Hessian.

Both are in radians of the gates. Along a direction with no clear curvature a small slope may go
on for long, so it counts in full and not by its square.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

#: Bounds lie this many standard errors above the estimates.
CONFIDENCE = 2.0
#: Curvature below this part of the largest cannot be told from none by finite differences.
RESOLUTION = 0.03
#: A slope without curvature is taken to go on for this many radians.
REACH = 3.0


class Bowl(NamedTuple):
    """The cost around a point, along the axes of its Hessian.

    Attributes:
        squares: the squared slope along each axis
        noise: the variance of each slope
        blur: how far noise may have moved any curvature
    """

    curvature: np.ndarray
    squares: np.ndarray
    noise: np.ndarray
    blur: float

    @classmethod
    def of(
        cls, gradient: np.ndarray, noise: np.ndarray, hessian: np.ndarray, its_noise: np.ndarray
    ) -> Bowl:
        """From estimates and their variances. A cost that is random shows in the asymmetry."""
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        variance = (its_noise + its_noise.T) / 4 + np.diag(np.diag(its_noise)) / 2
        asymmetry = float(np.linalg.norm(hessian - hessian.T, 2)) / 2
        blur = max(CONFIDENCE * math.sqrt(variance.sum(axis=1).max()), asymmetry)
        return cls(curvature, (gradient @ axes) ** 2, noise @ axes**2, blur)

    def gain(self) -> float:
        """The bound. It is infinite at a saddle, and on a plateau with no curvature at all."""
        doubt = self.blur + RESOLUTION * self.curvature[-1]
        is_curved = self.curvature > 1.5 * doubt
        if self.curvature[0] < -doubt or not is_curved.any():
            return math.inf
        weight = 0.5 / (self.curvature[is_curved] - doubt)
        depth = math.sqrt(weight @ self.squares[is_curved])
        depth += CONFIDENCE * math.sqrt((weight * self.noise[is_curved]).max())
        squares, noise = self.squares[~is_curved], self.noise[~is_curved]
        flat = max(0.0, squares.sum() - noise.sum()) + CONFIDENCE * math.sqrt(2 * noise @ noise)
        return depth**2 + REACH * math.sqrt(flat)

    def hoped(self, factor: float) -> float:
        """The bound at a true minimum of this shape, with ``factor`` times the shots."""
        noise = self.noise / factor
        return Bowl(np.maximum(self.curvature, 0), noise, noise, self.blur / factor**0.5).gain()
