"""Limits the step size, and lowers that limit while the cost does not fall as it should."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.observation import RATE, RECOVERY, SIGMAS, Observation

#: Gates that share a parameter act together: they count as their number to this power.
COHERENCE = 1.5
#: The factor on the limit after a step that missed its target.
CUT = 0.5
#: The cost should fall by this part of what a clear gradient promises.
PROMISE = 0.25


class Guard(NamedTuple):
    """The factor on the largest step size, and what the next step should find.

    Attributes:
        gain: that factor, at most one
        scatter: the variance of a random cost, as its falls below ``lowest`` have shown
        target: the most that the cost should be
        lowest: the least that it can be, unless it is random, as over minibatches
        target_noise: the variance of the value that the target was set from
    """

    gain: float = 1.0
    scatter: float = 0.0
    target: float | None = None
    lowest: float | None = None
    target_noise: float = 0.0

    def has_failed(self, seen: Observation) -> bool:
        """Tell whether the last step clearly missed its target."""
        margin = SIGMAS * math.sqrt(max(self.target_noise + seen.value_noise, self.scatter))
        return self.target is not None and seen.value > self.target + margin

    def after(self, seen: Observation, size: float) -> Guard:
        """Judge the last step. The least gain suits parameters that all act as one."""
        gain = min(1.0, RECOVERY * self.gain)
        if self.has_failed(seen):
            gain = CUT * max(self.gain, 1 / math.sqrt(size))
        below = 0.0 if self.lowest is None else max(0.0, self.lowest - seen.value)
        return type(self)(gain, self.scatter + RATE * (2 * below**2 - self.scatter))

    def expecting(
        self, seen: Observation, change: np.ndarray, stepsizes: np.ndarray | None
    ) -> Guard:
        """Set the target of a move. Without ``stepsizes``, the cost must merely not rise."""
        fall = abs(float(seen.gradient @ change))
        target: float | None = seen.value
        if stepsizes is not None:
            clear_fall = fall - 2 * float(stepsizes @ seen.noise)
            target = seen.value - PROMISE * clear_fall if clear_fall > 0 else None
        return self._replace(target=target, lowest=seen.value - fall, target_noise=seen.value_noise)

    def largest_stepsize(self, gates: np.ndarray) -> float:
        """Return the limit, in units of one over a parameter's stiffness."""
        return self.gain / math.sqrt(max(1.0, float((gates**COHERENCE).sum())))
