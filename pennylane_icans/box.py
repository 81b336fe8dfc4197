"""The bounds on the parameters, as methods see them."""

from typing import NamedTuple

import numpy as np


class Box(NamedTuple):
    """The lowest and the highest value of each parameter. Either may be infinite."""

    low: np.ndarray
    high: np.ndarray

    def clip(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest point inside, for one point or for several in rows."""
        return np.clip(points, self.low, self.high)

    def projected(self, gradient: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Return the gradient at a point without the slopes that lead across a bound."""
        is_blocked = np.where(gradient > 0, point <= self.low, point >= self.high)
        return np.where(is_blocked, 0.0, gradient)

    def count_on_bounds(self, point: np.ndarray) -> int:
        """Count the parameters that lie on a bound, but for rounding."""
        return int((np.isclose(point, self.low) | np.isclose(point, self.high)).sum())

    def of(self, chosen: np.ndarray) -> Box:
        """Return the bounds of the parameters that a mask or some indices choose."""
        return Box(self.low[chosen], self.high[chosen])

    def in_units(self, origin: np.ndarray, unit: np.ndarray) -> Box:
        """Return the bounds on the move from ``origin``, in a unit for each parameter."""
        return Box((self.low - origin) / unit, (self.high - origin) / unit)
