"""The course of a run: the values that its steps measured, and what they show together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The running estimate is the mean over this last part of the shots.
_WINDOW = 1 / 3


class Reading(NamedTuple):
    """A measured number with its standard error."""

    value: float
    standard_error: float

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
    """

    shots: np.ndarray
    values: np.ndarray
    standard_errors: np.ndarray
    gradient_norms: np.ndarray
    stages: Sequence[Stage]
    start: Reading | None
    end: Reading | None

    @property
    def has_values(self) -> bool:
        """Whether every step measured the cost."""
        return bool(np.isfinite(self.values).all())

    def mean_between(self, low: float, high: float) -> Reading | None:
        """Return the mean value of the steps that ended between two counts of shots.

        Each step counts by its shots. Weights from its own error bar would favour lucky steps.
        """
        chosen = (self.shots > low) & (self.shots <= high)
        weights = np.diff(self.shots, prepend=0)[chosen]
        if not weights.sum():
            return None
        weights = weights / weights.sum()
        error = np.linalg.norm(weights * self.standard_errors[chosen])
        return Reading(float(weights @ self.values[chosen]), float(error))

    def running_estimates(self) -> np.ndarray:
        """Return (steps, 2): the mean value of the latest steps after each, and its error."""
        unknown = Reading(math.nan, math.nan)
        means = (self.mean_between((1 - _WINDOW) * shots, shots) for shots in self.shots)
        return np.reshape([mean or unknown for mean in means], (-1, 2))

    def late_fall(self) -> Reading | None:
        """Return how much lower the last quarter of the shots read than the quarter before."""
        total = self.shots[-1] if len(self.shots) else 0
        before = self.mean_between(total / 2, 3 * total / 4)
        last = self.mean_between(3 * total / 4, total)
        if not (before and last):
            return None
        fall = before.minus(last)
        return fall if np.isfinite(fall).all() else None
