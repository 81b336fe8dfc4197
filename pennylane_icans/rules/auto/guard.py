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
#: The weight of a step in the scatter.
RATE = 0.1


class Guard(NamedTuple):
    """The gain on the largest step, and what the next step should find.

    Attributes:
        target: the most that the cost should be
        lowest: the least that it can be, unless it is random, as over minibatches
        scatter: the variance that falls below ``lowest`` have shown
    """

    gain: float = 1.0
    scatter: float = 0.0
    target: float | None = None
    lowest: float | None = None
    target_noise: float = 0.0

    def has_failed(self, seen: Observation) -> bool:
        """Whether the last step clearly missed its target."""
        margin = MARGIN * math.sqrt(max(self.target_noise + seen.value_noise, self.scatter))
        return self.target is not None and seen.value > self.target + margin

    def after(self, seen: Observation, size: int) -> Guard:
        """With the verdict on the last step. The least gain suits parameters that act as one."""
        below = 0.0 if self.lowest is None else max(0.0, self.lowest - seen.value)
        scatter = self.scatter + RATE * (2 * below**2 - self.scatter)
        if self.has_failed(seen):
            return Guard(max(CUT * self.gain, CUT / math.sqrt(size)), scatter)
        return Guard(min(1.0, RECOVERY * self.gain), scatter)

    def expecting(self, seen: Observation, change: np.ndarray, target: float | None) -> Guard:
        """Before a step that changes the iterate."""
        lowest = seen.value - abs(float(seen.gradient @ change))
        return Guard(self.gain, self.scatter, target, lowest, seen.value_noise)

    def largest(self, gates: np.ndarray) -> float:
        """The largest step size, in units of one over a parameter's stiffness."""
        return LARGEST * self.gain / math.sqrt(max(1.0, float((gates**COHERENCE).sum())))
