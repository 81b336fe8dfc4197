"""The course of a run: the values that its steps measured, and what they show together."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from pennylane_icans.gradients.pool import Pool
from pennylane_icans.gradients.value import Value

#: In a fading mean, a step counts by such a power of the part of the shots that came before it.
_FADINGS = (8, 3, 1, 0)
#: A longer mean agrees with a shorter one within so many of that one's standard errors.
_AGREEMENT = 1.0
#: The size of a step is compared with the median of so many around it.
_NEIGHBOURHOOD = 7


class Reading(NamedTuple):
    """A measured number with its standard error."""

    value: float
    standard_error: float

    @classmethod
    def of(cls, pool: Pool) -> Reading:
        """Return the mean of some values."""
        mean = pool.value()
        return cls(mean.value, mean.standard_error)

    def minus(self, other: Reading) -> Reading:
        """Return the difference from an independent reading."""
        error = math.hypot(self.standard_error, other.standard_error)
        return Reading(self.value - other.value, error)

    def __str__(self) -> str:
        """Show two digits of the error, and as many places of the value."""
        if not 0 < self.standard_error < math.inf:
            return f"{self.value:.6g}"
        places = max(0, 1 - math.floor(math.log10(self.standard_error)))
        return f"{self.value:.{places}f} ± {self.standard_error:.{places}f}"


class Stage(NamedTuple):
    """A method that ran, from the step with this index on."""

    first_step: int
    method: str
    plan: str | None
    why: str


class Course(NamedTuple):
    """The steps of a run. The arrays have an entry for each, and NaN for what was not measured.

    Attributes:
        shots: those of the run by the end of the step
        values: the cost that it measured before its move
        start: the cost at the start
        end: the cost at the result
        implied_falls: rows of shots, and of the fall that the gradients imply by then; often none
    """

    shots: np.ndarray
    values: np.ndarray
    standard_errors: np.ndarray
    gradient_norms: np.ndarray
    stages: Sequence[Stage]
    start: Reading | None
    end: Reading | None
    implied_falls: np.ndarray = np.zeros((0, 2))

    @property
    def has_values(self) -> bool:
        """Whether every step measured the cost."""
        return bool(np.isfinite(self.values).all())

    @property
    def own_shots(self) -> np.ndarray:
        """The shots of each step, less those of a check or a test that was billed to it.

        Steps grow smoothly, so all that a step has beyond its neighbours is taken for those.
        """
        billed = np.diff(self.shots, prepend=0)
        return np.minimum(billed, median_filter(billed, _NEIGHBOURHOOD, mode="mirror"))

    def _pools(self) -> list[Pool]:
        """Each step counts by its shots. Weights from its error bar would favour lucky steps."""
        steps = zip(self.values.tolist(), self.standard_errors.tolist(), self.own_shots.tolist())
        return [Pool.of(Value(value, error**2, 0.0, error), shots) for value, error, shots in steps]

    def mean_between(self, low: float, high: float) -> Reading | None:
        """Return the mean value of the steps that ended between two counts of shots."""
        chosen = compress(self._pools(), (self.shots > low) & (self.shots <= high))
        pool = sum(chosen, Pool())
        return Reading.of(pool) if pool.weight else None

    def running_estimates(self) -> np.ndarray:
        """Return (steps, 2): the cost as the steps up to each have measured it, and its error.

        Of several fading means it takes the longest that agrees with all shorter ones (Lepski's
        rule). So it follows a fall at once, and averages where the cost is level.
        """
        means = [Pool()] * len(_FADINGS)
        estimates = []
        total = 0.0
        for pool in self._pools():
            if pool.weight:
                share_before = total / (total + pool.weight)
                total += pool.weight
                means = [
                    mean.faded(share_before**fading) + pool for mean, fading in zip(means, _FADINGS)
                ]
            readings = [Reading.of(mean) for mean in means if mean.weight]
            estimates.append(_longest_that_agrees(readings))
        return np.reshape(estimates, (-1, 2))

    def late_fall(self) -> Reading | None:
        """Return how much lower the last quarter of the shots read than the quarter before."""
        total = self.shots[-1] if len(self.shots) else 0
        before = self.mean_between(total / 2, 3 * total / 4)
        last = self.mean_between(3 * total / 4, total)
        if not (before and last):
            return None
        fall = before.minus(last)
        return fall if np.isfinite(fall).all() else None


def _longest_that_agrees(readings: Sequence[Reading]) -> Reading:
    """Go from the shortest mean to the longest, while each is within the errors of those before."""
    chosen = Reading(math.nan, math.nan)
    for count, reading in enumerate(readings):
        shorter = readings[:count]
        if not all(abs(reading.value - value) <= _AGREEMENT * error for value, error in shorter):
            break
        chosen = reading
    return chosen
