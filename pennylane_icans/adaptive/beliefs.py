"""What the shots have shown of each gate of the pool, and which gates that speaks for.

Along the angle of a gate that is appended at zero, the cost is taken to be a sinusoid with the
measured slope and curvature. The gate's *gain* is the fall to the bottom of that sinusoid. Angles
are counted here in radians of the gate's highest frequency.
"""

import math
from typing import NamedTuple

import numpy as np

#: A gate is added only if its slope is so many standard errors from zero, and more in a large pool.
CLEAR_SLOPE = 3.0
#: A gate that gains less than this part of what the best one does can wait for a later round.
CONTENDING_PART = 0.25
#: A move by one radian may change any slope by this part of the pool's largest amplitude.
DRIFT = 0.15


class Estimates(NamedTuple):
    """A mean for each gate, and one over its variance. That is zero if nothing is known."""

    mean: np.ndarray = np.zeros(0)
    precision: np.ndarray = np.zeros(0)

    @property
    def standard_error(self) -> np.ndarray:
        """That of each mean; huge if nothing is known."""
        return 1 / np.sqrt(np.maximum(self.precision, 1e-200))

    def plus(self, mean: np.ndarray, variance: np.ndarray, is_measured: np.ndarray) -> Estimates:
        """Pool them with new measurements."""
        added = is_measured / np.maximum(variance, 1e-200)
        precision = self.precision + added
        weight = added / np.where(precision > 0, precision, 1.0)
        return Estimates(self.mean + weight * (mean - self.mean), precision)

    def blurred(self, variance: float) -> Estimates:
        """Add a variance to each."""
        return self._replace(precision=self.precision / (1 + self.precision * variance))


class Beliefs(NamedTuple):
    """The slope and the curvature of the cost along each gate of the pool."""

    slope: Estimates = Estimates()
    curvature: Estimates = Estimates()

    @classmethod
    def of_nothing(cls, size: int) -> Beliefs:
        """Return the beliefs about so many gates before any shot."""
        unknown = Estimates(np.zeros(size), np.zeros(size))
        return cls(unknown, unknown)

    @property
    def is_measured(self) -> np.ndarray:
        """Whether anything is known of each gate."""
        return self.slope.precision > 0

    @property
    def amplitude(self) -> np.ndarray:
        """That of each gate's sinusoid."""
        return np.hypot(self.slope.mean, self.curvature.mean)

    @property
    def best_angle(self) -> np.ndarray:
        """Where each sinusoid is lowest. A curvature that is mostly noise counts as larger."""
        return -np.arctan2(self.slope.mean, self._cautious_curvature)

    @property
    def _cautious_curvature(self) -> np.ndarray:
        return np.where(
            self._is_saddle,
            self.curvature.mean,
            np.maximum(self.curvature.mean, self.curvature.standard_error),
        )

    @property
    def _clear_sigmas(self) -> float:
        """The largest of many noisy slopes is about the root of twice their logarithm."""
        return max(CLEAR_SLOPE, math.sqrt(2 * math.log(1 + self.is_measured.sum())) + 0.5)

    @property
    def _is_saddle(self) -> np.ndarray:
        return self.curvature.mean < -self._clear_sigmas * self.curvature.standard_error

    def gain(self, sigmas: float = 0.0) -> np.ndarray:
        """Return each measured gate's gain, if its slope is so many standard errors larger."""
        slope = np.maximum(np.abs(self.slope.mean) + sigmas * self.slope.standard_error, 0.0)
        curvature = self._cautious_curvature
        return np.where(self.is_measured, np.hypot(slope, curvature) - curvature, 0.0)

    def contenders(self, is_offered: np.ndarray) -> np.ndarray:
        """Return the gates whose shots could still change the choice, the most hopeful first."""
        hope = self.gain(sigmas=1.0) * is_offered
        is_open = is_offered & ((hope >= CONTENDING_PART * hope.max()) | ~self.is_measured)
        by_hope = np.lexsort((-hope, self.is_measured))  # Those of which nothing is known lead.
        return by_hope[is_open[by_hope]]

    def chosen(self, is_offered: np.ndarray, conflicts: np.ndarray, can_wait: bool) -> list[int]:
        """Return the gates that are clearly worth adding together, the best first.

        Args:
            conflicts: (pool, pool): whether two gates may do the same work
            can_wait: whether there will be another round, to which lesser gates can be left
        """
        has_slope = np.abs(self.slope.mean) > self._clear_sigmas * self.slope.standard_error
        gain = self.gain(sigmas=-1.0) * is_offered
        is_worth = (has_slope | self._is_saddle) & (gain > can_wait * CONTENDING_PART * gain.max())
        chosen: list[int] = []
        for gate in np.argsort(-gain, kind="stable").tolist():
            if is_worth[gate] and not conflicts[gate, chosen].any():
                chosen.append(gate)
        return chosen

    def without(self, is_forgotten: np.ndarray) -> Beliefs:
        """Forget all that is known of some gates."""
        is_kept = ~is_forgotten
        return Beliefs(*(Estimates(mean * is_kept, weight * is_kept) for mean, weight in self))

    def after_move(self, radians: float) -> Beliefs:
        """Carry them over a move of the grown angles. A gate that was idle may now matter."""
        variance = (DRIFT * self.amplitude.max() * radians) ** 2
        was_idle = self.curvature.precision == 0
        return Beliefs(*(estimates.blurred(variance) for estimates in self)).without(was_idle)
