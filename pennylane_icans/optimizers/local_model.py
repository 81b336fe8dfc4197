"""Bounds what descent can still gain, from a measured gradient and Hessian.

Both are in radians of the gates. Along a direction with no clear curvature a small slope may go on
for long, so it counts in full and not by its square. Neither shows what happens at third or higher
order along such a direction, so the cost is also probed there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

#: A slope without curvature is taken to go on for this many radians.
REACH = 1.2
#: The largest angle, in radians, by which each probe turns a parameter; they take turns.
PROBE_RADII = (1.4, 2.4, 0.6)
#: The random probes beyond two for each flat direction.
EXTRA_PROBES = 5


class LocalModel(NamedTuple):
    """The cost around a point, along the axes of its Hessian.

    Attributes:
        axes: one column for each, by rising curvature
        squares: the squared slope along each axis
        noise: the variance of each slope
        blur: how far noise may have moved any curvature
        resolution: how far finite differences may have moved it
    """

    axes: np.ndarray
    curvature: np.ndarray
    squares: np.ndarray
    noise: np.ndarray
    blur: float
    resolution: float

    @classmethod
    def of(
        cls,
        gradient: np.ndarray,
        noise: np.ndarray,
        hessian: np.ndarray,
        hessian_noise: np.ndarray,
        relative_error: float,
    ) -> LocalModel:
        """Make it from estimates and their variances. A random cost shows in the asymmetry."""
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        variance = (hessian_noise + hessian_noise.T) / 4 + np.diag(np.diag(hessian_noise)) / 2
        asymmetry = float(np.linalg.norm(hessian - hessian.T, 2)) / 2
        blur = max(2 * math.sqrt(variance.sum(axis=1).max()), asymmetry)
        resolution = relative_error * float(np.abs(curvature).max())
        return cls(axes, curvature, (gradient @ axes) ** 2, noise @ axes**2, blur, resolution)

    @property
    def _doubt(self) -> float:
        """How wrong a curvature may be. On the way to the bottom it changes by about the slope."""
        slope = math.sqrt(max(0.0, self.squares.sum() - self.noise.sum()))
        return self.blur + self.resolution + slope

    @property
    def is_curved(self) -> np.ndarray:
        """Whether the cost clearly curves upward along each axis."""
        return self.curvature > 1.5 * self._doubt

    def gain(self, sigmas: float = 1.0) -> float:
        """Return what descent can gain, so many standard errors above or below the estimate.

        It is infinite at a saddle. The upper bound is so too where nothing curves at all.
        """
        curved, doubt = self.is_curved, self._doubt
        if self.curvature[0] < -1.5 * doubt or (sigmas > 0 and not curved.any()):
            return math.inf
        weight = 0.5 / (self.curvature[curved] - math.copysign(doubt, sigmas) / 2)
        depth = math.sqrt(weight @ self.squares[curved])
        depth += sigmas * math.sqrt((weight * self.noise[curved]).max(initial=0))
        depth = max(0.0, depth) ** 2 - (sigmas < 0) * weight @ self.noise[curved]
        squares, noise = self.squares[~curved], self.noise[~curved]
        flat = max(0.0, squares.sum() - noise.sum()) + sigmas * math.sqrt(2 * noise @ noise)
        flat = math.sqrt(max(0.0, flat))
        if sigmas < 0:  # These directions may turn out to curve as much as their doubt allows.
            most = 2.5 * doubt
            return depth + math.hypot(flat, most) - most
        return depth + REACH * flat

    def gain_at_a_minimum(self, factor: float) -> float:
        """Return the bound that a true minimum of this shape gives on more shots."""
        noise, blur = self.noise / factor, self.blur / math.sqrt(factor)
        settled = self._replace(squares=noise, noise=noise, blur=blur)
        return settled._replace(curvature=self.curvature * (self.curvature > self.blur / 2)).gain()

    def probes(self, rng: np.random.Generator) -> np.ndarray:
        """Return moves, one a row, along each axis that is not curved and mixtures of flat ones."""
        directions = list(self.axes[:, ~self.is_curved].T)
        radii = [PROBE_RADII[0]] * len(directions)
        flat = self.axes[:, self.curvature <= 1.5 * self.blur + self.resolution / 10]
        count = flat.shape[1]
        for k in range(2 * count + EXTRA_PROBES if count > 1 else 2 * count):
            signs = rng.choice([-1.0, 1.0], len(flat)) * rng.uniform(0.8, 1.0, len(flat))
            directions.append(flat @ (flat.T @ signs))
            radii.append(PROBE_RADII[(k + 1) % len(PROBE_RADII)])
        moves = [r * own / np.abs(own).max() for r, own in zip(radii, directions) if own.any()]
        return np.reshape([sign * move for move in moves for sign in (1, -1)], (-1, len(self.axes)))
