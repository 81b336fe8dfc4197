"""Chooses the pairs of parameter and family of terms that are worth their shot noise.

Derivatives are taken in units of the root of the curvature, so that their squares are errors of the
cost. A circuit with the standard deviation ``s`` is best given ``s * level`` shots, for one common
``level``. Its noise and its shots then cost ``2 s / level``, which leaving it out must outweigh.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.molecules.prediction import Prediction, Predictor

#: This stands for the 2 above. It is less, since bundles that share a circuit share its shots.
NOISE_COST = 1.0
#: The prediction of where a parameter's minimum lies may be wrong by this part of the way there.
PREDICTION_ERROR = 0.07
_BISECTIONS = 9


class Selection(NamedTuple):
    """What a step measures.

    Attributes:
        is_read: (parameters, bundles): the pairs that the gradient adds up
        share: (parameters, groups): the relative shots of each. Group 0 has shots for every
            parameter that is shifted, since it gives the curvature.
    """

    is_read: np.ndarray
    share: np.ndarray


def membership(label: np.ndarray) -> sparse.csr_array:
    """Return the matrix that sums a last axis over equal labels."""
    return sparse.csr_array((np.ones(len(label)), (np.arange(len(label)), label)))


class Selector:
    """Weighs the pairs of one prediction.

    Args:
        group: the measurement group of each bundle
        miss: (parameters, families): the squared error of the prediction, over the largest
            derivative that a family could have
        shifts: the shifted circuits that each parameter needs for one group
    """

    def __init__(
        self,
        predictor: Predictor,
        found: Prediction,
        group: np.ndarray,
        miss: np.ndarray,
        shifts: np.ndarray,
    ) -> None:
        self._family = predictor.family
        self._sum_by_group = membership(group)
        self._shifts = shifts
        sum_by_family = membership(predictor.family)
        unit = 1 / np.sqrt(found.stiffness)[:, None]
        deviation = found.deviation * unit  # (parameters, bundles)
        self._variance = deviation**2
        self._scale = math.sqrt(self._variance.max())

        # These are (parameters, families).
        slope = found.slope @ sum_by_family * unit
        size_squared = predictor.size_squared @ sum_by_family
        largest = (predictor.frequency[:, None] * unit) ** 2 * size_squared
        largest[:, 0] = deviation[:, 0] ** 2  # A molecule's diagonal terms are large, and cancel.
        unforeseen = miss * largest
        self._noise = deviation @ sum_by_family
        self._circuits = shifts[:, None] * np.bincount(predictor.family)
        # The slopes of the core cancel at a minimum, so one without the other would lead astray.
        self._is_core = predictor.is_direct.copy()
        self._is_core[:, 0] |= found.has_moved
        self._worth = np.where(self._is_core, 0.0, slope**2 + unforeseen)

        # The worth of shifting a parameter at all, which always reads its core.
        misplaced = PREDICTION_ERROR * (slope * predictor.is_direct).sum(axis=1)
        unforeseen_in_core = (unforeseen * self._is_core).sum(axis=1)
        self._core_worth = slope.sum(axis=1) ** 2 + misplaced**2 + unforeseen_in_core
        self._core_worth[shifts == 0] = -np.inf

    def select(self, shots: float, most_circuits: float) -> Selection:
        """Return the best choice for a run of so many shots, within a limit on the circuits."""
        level = self._level_for(shots)
        circuit_price = self._circuit_price_for(level, most_circuits)
        return self._at(level, circuit_price, most_circuits)

    def circuits(self, chosen: Selection) -> int:
        """Count the shifted circuits of a choice."""
        return int(np.count_nonzero(chosen.share, axis=1) @ self._shifts)

    def _level_for(self, shots: float) -> float:
        """Return the level at which the best choice just uses up the shots."""

        def has_shots(log_level: float) -> bool:
            level = math.exp(log_level)
            return level * self._at(level, 0.0).share.sum() <= shots

        guess = math.log(shots / self._scale)
        return math.exp(_crossing(has_shots, guess - 12, guess + 6))

    def _circuit_price_for(self, level: float, most_circuits: float) -> float:
        """Return the price of a circuit at which the best choice just fills the limit."""
        if self.circuits(self._at(level, 0.0)) <= most_circuits:
            return 0.0

        def has_circuits(log_inverse_price: float) -> bool:
            price = math.exp(-log_inverse_price)
            return self.circuits(self._at(level, price)) <= most_circuits

        dearest = -2 * math.log(self._scale)
        return math.exp(-_crossing(has_circuits, dearest, dearest + 30))

    def _at(self, level: float, circuit_price: float, most_circuits: float = math.inf) -> Selection:
        """Take all that is worth more than it costs, as far as it fits, and at least something."""
        net_worth = self._worth - NOISE_COST / level * self._noise - circuit_price * self._circuits
        is_taken = self._is_core | (net_worth > 0)  # (parameters, families)
        is_read = is_taken[:, self._family]
        share = np.sqrt((self._variance * is_read) @ self._sum_by_group)
        # An error of the curvature spoils the same part of the move that is ahead.
        move_ahead = np.sqrt(np.maximum(self._core_worth, (1e-6 * self._scale) ** 2))
        share[:, 0] = np.maximum(share[:, 0], move_ahead)

        gain = self._core_worth + (net_worth * is_taken).sum(axis=1)
        best_first = np.argsort(-gain, kind="stable")
        circuits = np.count_nonzero(share, axis=1) * self._shifts
        is_shifted = gain > 0
        is_shifted[best_first] &= np.cumsum(circuits[best_first]) <= most_circuits
        if not is_shifted.any():
            is_shifted[self._core_worth.argmax()] = True
        return Selection(is_read & is_shifted[:, None], share * is_shifted[:, None])


def _crossing(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Find by bisection a point just beyond that at which a condition stops holding."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if holds(middle):
            low = middle
        else:
            high = middle
    return high
