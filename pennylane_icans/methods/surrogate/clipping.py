"""Recognises a loop that clips the parameters between steps, without telling its bounds.

The model's minimum would lie beyond the clip in every step, and the other parameters would be set
to suit that point. So a parameter that the user has pushed back goes no further that way in the
next move. It is returned a hair beyond, and stays bounded only while the user pushes it back.
"""

from typing import NamedTuple

import numpy as np

from pennylane_icans.box import Box

#: That hair, as a part of the parameter's length scale. Single precision still shows it.
HAIR = 1e-5


class UserClip(NamedTuple):
    """The parameters as the user passed them, and the sign of the change that the user made."""

    given: np.ndarray
    pushed_back: np.ndarray

    def added_to(self, box: Box | None) -> Box | None:
        """Return the bounds of the next move."""
        if not self.pushed_back.any():
            return box
        low, high = box or (-np.inf, np.inf)
        return Box(
            low=np.where(self.pushed_back > 0, self.given, low),
            high=np.where(self.pushed_back < 0, self.given, high),
        )

    def tested(self, point: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Move the parameters that have stayed at the clip a hair beyond it."""
        if not self.pushed_back.any():
            return point
        hair = HAIR * lengths
        has_stayed = (self.pushed_back != 0) & (np.abs(point - self.given) < hair)
        return np.where(has_stayed, self.given - self.pushed_back * hair, point)
