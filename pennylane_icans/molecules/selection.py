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
DOUBT = 0.07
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
        self._family, self._groups, self._shifts = predictor.family, membership(group), shifts
        families, unit = membership(predictor.family), 1 / np.sqrt(found.stiffness)[:, None]
        slope, deviation = found.slope @ families * unit, found.deviation * unit
        largest = (predictor.frequency[:, None] * unit) ** 2 * (predictor.size_squared @ families)
        # The diagonal terms of a molecule are large, and mostly cancel.
        largest[:, 0] = deviation[:, 0] ** 2
        self._variance, self._noise = deviation**2, deviation @ families
        self._circuits = shifts[:, None] * np.bincount(predictor.family)
        # The slopes of these cancel at a minimum, so one without the other would lead astray.
        self._is_core = predictor.is_direct.copy()
        self._is_core[:, 0] |= found.has_moved
        self._worth = np.where(self._is_core, 0.0, slope**2 + miss * largest)
        way = DOUBT * (slope * predictor.is_direct).sum(axis=1)
        self._own_worth = slope.sum(axis=1) ** 2 + way**2 + (miss * largest * self._is_core).sum(1)
        self._own_worth[shifts == 0] = -np.inf
        self._scale = math.sqrt(self._variance.max())

    def select(self, shots: float, most_circuits: float) -> Selection:
        """Return the best choice for a run of so many shots, within a limit on the circuits."""

        def has_shots(log_level: float) -> bool:
            level = math.exp(log_level)
            return level * self._at(level, 0.0).share.sum() <= shots

        def has_circuits(log_inverse_price: float) -> bool:
            return self.circuits(self._at(level, math.exp(-log_inverse_price))) <= most_circuits

        middle = math.log(shots / self._scale)
        level, price = math.exp(_crossing(has_shots, middle - 12, middle + 6)), 0.0
        if self.circuits(self._at(level, 0.0)) > most_circuits:
            top = -2 * math.log(self._scale)
            price = math.exp(-_crossing(has_circuits, top, top + 30))
        return self._at(level, price, most_circuits)

    def circuits(self, chosen: Selection) -> int:
        """Count the shifted circuits of a choice."""
        return int(np.count_nonzero(chosen.share, axis=1) @ self._shifts)

    def _at(self, level: float, circuit_price: float, most_circuits: float = math.inf) -> Selection:
        """Take all that is worth more than it costs, as far as it fits, and at least something."""
        net = self._worth - NOISE_COST / level * self._noise - circuit_price * self._circuits
        is_taken = self._is_core | (net > 0)
        gain = self._own_worth + (net * is_taken).sum(axis=1)
        is_read = is_taken[:, self._family]
        share = np.sqrt((self._variance * is_read) @ self._groups)
        # An error of the curvature spoils the same part of the move that is ahead.
        ahead = np.sqrt(np.maximum(self._own_worth, (1e-6 * self._scale) ** 2))
        share[:, 0] = np.maximum(share[:, 0], ahead)
        order, is_shifted = np.argsort(-gain, kind="stable"), gain > 0
        circuits = np.count_nonzero(share, axis=1) * self._shifts
        is_shifted[order] &= np.cumsum(circuits[order]) <= most_circuits
        is_shifted[self._own_worth.argmax()] |= not is_shifted.any()
        return Selection(is_read & is_shifted[:, None], share * is_shifted[:, None])


def _crossing(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Find by bisection a point just beyond that at which a condition stops holding."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high
