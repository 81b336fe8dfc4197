"""The largest step, which shrinks while the cost does not fall as it should."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.observation import Observation

#: The largest step for one gate, as a part of Newton's.
LARGEST = 0.9
#: Gates that share a parameter act together: they count as their number to this power.
COHERENCE = 1.5
#: A step has failed if the cost is this many standard errors above its target.
MARGIN = 2.0
#: The factors on the gain after a step that failed, and after any other.
CUT, RECOVERY = 0.5, 1.05


class Guard(NamedTuple):
    """The gain on the largest step, and the cost that the next step should find at most."""

    gain: float = 1.0
    target: float | None = None
    target_noise: float = 0.0

    def after(self, seen: Observation, size: int) -> Guard:
        """With the verdict on the last step. The least gain suits parameters that act as one."""
        margin = MARGIN * math.sqrt(self.target_noise + seen.value_noise)
        if self.target is not None and seen.value > self.target + margin:
            return Guard(max(CUT * self.gain, CUT / math.sqrt(size)))
        return Guard(min(1.0, RECOVERY * self.gain))

    def largest(self, gates: np.ndarray) -> float:
        """The largest step size, in units of one over a parameter's stiffness."""
        return LARGEST * self.gain / math.sqrt(max(1.0, float((gates**COHERENCE).sum())))
