"""Chooses the pairs of parameter and family of terms that are worth their shot noise.

Derivatives are taken in units of the root of the curvature, so that their squares are errors of the
cost. A circuit with the standard deviation ``s`` is best given ``s * level`` shots, for one common
``level``. Its noise and its shots then cost ``2 s / level``, which leaving it out must outweigh.
What is left out of one derivative adds up to a bias, so that sum is weighed too.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.molecules.point import PredictedPart

#: The prediction of where a parameter's minimum lies may be wrong by this part of the way there.
PREDICTION_ERROR = 0.07
_BISECTIONS = 9
_NEGLIGIBLE = 1e-6


class Offer(NamedTuple):
    """What could be read of one part of a cost. Its bundle, family and group 0 are diagonal.

    Attributes:
        slope: (parameters, bundles): the predicted derivative
        deviation: (parameters, bundles): its standard error, if all its shifts share one shot
        family: the family of each bundle
        group: the measurement group of each bundle
        unforeseen: (parameters, families): the expected square of the prediction's error
        is_direct: (parameters, families): whether a family flips the same qubits as a gate
        has_moved: whether any gate of each parameter is turned
        shifts: the shifted circuits that each parameter needs for one group
        curvature: what the part is expected to add to each parameter's
    """

    slope: np.ndarray
    deviation: np.ndarray
    family: np.ndarray
    group: np.ndarray
    unforeseen: np.ndarray
    is_direct: np.ndarray
    has_moved: np.ndarray
    shifts: np.ndarray
    curvature: np.ndarray

    @classmethod
    def predicted(cls, part: PredictedPart, errors: np.ndarray) -> Offer:
        """Offer a part that has a prediction.

        Args:
            errors: (2, parameters): the squared error of that, where symmetry forbids a derivative
                and where it allows one, over the largest square that the derivative could have
        """
        predictor = part.analysis.predictor
        prediction = part.prediction
        size_squared = prediction.size_squared @ membership(predictor.family)
        largest = predictor.frequency[:, None] ** 2 * size_squared
        # A molecule's diagonal terms are large, and cancel.
        largest[:, 0] = prediction.deviation[:, 0] ** 2
        of_forbidden, of_allowed = errors[:, :, None]
        return cls(
            slope=prediction.slope,
            deviation=prediction.deviation,
            family=predictor.family,
            group=part.analysis.bundles.group,
            unforeseen=np.where(prediction.is_allowed, of_allowed, of_forbidden) * largest,
            is_direct=predictor.is_direct,
            has_moved=prediction.has_moved,
            shifts=part.shifts,
            curvature=prediction.curvature,
        )

    @classmethod
    def whole(cls, deviation: np.ndarray, circuits: np.ndarray) -> Offer:
        """Offer a part with no prediction as one bundle, whose slope may be as large as a shot."""
        only = np.zeros(1, dtype=np.int64)
        return cls(
            slope=np.zeros((len(deviation), 1)),
            deviation=deviation[:, None],
            family=only,
            group=only,
            unforeseen=deviation[:, None] ** 2,
            is_direct=circuits[:, None] > 0,
            has_moved=circuits > 0,
            shifts=circuits,
            curvature=np.zeros(len(deviation)),
        )


class Selection(NamedTuple):
    """What a step measures of one part, or of all side by side.

    Attributes:
        is_read: (parameters, bundles): the pairs that the gradient adds up
        share: (parameters, groups): the relative shots of each. A diagonal group has shots for
            every parameter that is shifted, since it gives the curvature.
    """

    is_read: np.ndarray
    share: np.ndarray


def membership(label: np.ndarray) -> sparse.csr_array:
    """Return the matrix that sums a last axis over equal labels."""
    return sparse.csr_array((np.ones(len(label)), (np.arange(len(label)), label)))


class Selector:
    """Weighs the pairs of all the parts of a cost against each other.

    Args:
        stiffness: the size of each parameter's curvature
        classical_slope: the gradient of the cost at fixed features
        is_wanted: whether each parameter may be shifted at all
        shifts_all: whether every one of those must be
    """

    def __init__(
        self,
        offers: Sequence[Offer],
        stiffness: np.ndarray,
        classical_slope: np.ndarray | float = 0.0,
        is_wanted: np.ndarray | bool = True,
        shifts_all: bool = False,
    ) -> None:
        def side_by_side(field: str) -> np.ndarray:
            return np.hstack([getattr(offer, field) for offer in offers])

        self._least_gain = -np.inf if shifts_all else 0.0
        self._bundle_starts = np.cumsum([0, *(len(offer.group) for offer in offers[:-1])])
        self._family = _numbered_through([offer.family for offer in offers])
        group = _numbered_through([offer.group for offer in offers])
        self._diagonal_groups = group[self._bundle_starts]
        diagonal_families = self._family[self._bundle_starts]
        self._sum_by_group = membership(group)
        sum_by_family = membership(self._family)

        # These are (parameters, parts).
        shifts = np.column_stack([offer.shifts for offer in offers])
        has_moved = np.column_stack([offer.has_moved for offer in offers])
        curvature = np.abs(np.column_stack([offer.curvature for offer in offers]))
        curvature = (curvature + _NEGLIGIBLE * stiffness[:, None]) * (shifts > 0)
        self._part_of_curvature = curvature / np.maximum(curvature.sum(1, keepdims=True), 1e-300)

        unit = 1 / np.sqrt(stiffness)[:, None]
        deviation = side_by_side("deviation") * unit  # (parameters, bundles)
        self._variance = deviation**2
        self._scale = math.sqrt(self._variance.max())
        self._shifts = np.repeat(shifts, [offer.group[-1] + 1 for offer in offers], axis=1)

        # These are (parameters, families).
        slope = side_by_side("slope") @ sum_by_family * unit
        unforeseen = side_by_side("unforeseen") * unit**2
        is_direct = side_by_side("is_direct")
        self._noise = deviation @ sum_by_family
        self._circuits = self._shifts[:, group] @ sum_by_family
        # The slopes of the core cancel at a minimum, so one without the other would lead astray.
        self._is_core = is_direct.copy()
        self._is_core[:, diagonal_families] |= has_moved
        self._slope = slope
        self._unforeseen = unforeseen

        # The worth of shifting a parameter at all, which always reads its core.
        whole_slope = slope.sum(axis=1) + classical_slope * unit[:, 0]
        misplaced = PREDICTION_ERROR * (slope * is_direct).sum(axis=1)
        unforeseen_in_core = (unforeseen * self._is_core).sum(axis=1)
        self._core_worth = whole_slope**2 + misplaced**2 + unforeseen_in_core
        self._core_worth[~(shifts.any(axis=1) & is_wanted)] = -np.inf

    def select(self, shots: float, most_circuits: float) -> Selection:
        """Return the best choice for a run of so many shots, within a limit on the circuits."""
        level = self._level_for(shots)
        circuit_price = self._circuit_price_for(level, most_circuits)
        return self._at(level, circuit_price, most_circuits)

    def by_part(self, chosen: Selection) -> list[Selection]:
        """Cut a choice into those of the parts."""
        are_read = np.hsplit(chosen.is_read, self._bundle_starts[1:])
        shares = np.hsplit(chosen.share, self._diagonal_groups[1:])
        return [Selection(*pair) for pair in zip(are_read, shares)]

    def circuits(self, chosen: Selection) -> int:
        """Count the shifted circuits of a choice."""
        return int(self._shifts[chosen.share > 0].sum())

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
        cost = 2 / level * self._noise + circuit_price * self._circuits
        is_taken = self._is_core | (self._slope**2 + self._unforeseen > cost)
        is_taken |= _against_bias(self._slope * ~is_taken, cost)
        is_read = is_taken[:, self._family]
        share = np.sqrt((self._variance * is_read) @ self._sum_by_group)
        # An error of the curvature spoils the same part of the move that is ahead.
        move_ahead = np.sqrt(np.maximum(self._core_worth, (_NEGLIGIBLE * self._scale) ** 2))
        for_curvature = move_ahead[:, None] * self._part_of_curvature
        diagonal = self._diagonal_groups
        share[:, diagonal] = np.maximum(share[:, diagonal], for_curvature)

        bias = (self._slope * ~is_taken).sum(axis=1)
        beyond_core = is_taken & ~self._is_core
        gain = self._core_worth + (self._unforeseen * beyond_core).sum(axis=1) - bias**2
        best_first = np.argsort(-gain, kind="stable")
        circuits = ((share > 0) * self._shifts).sum(axis=1)
        is_shifted = gain > self._least_gain
        is_shifted[best_first] &= np.cumsum(circuits[best_first]) <= most_circuits
        if not is_shifted.any():
            is_shifted[self._core_worth.argmax()] = True
        return Selection(is_read & is_shifted[:, None], share * is_shifted[:, None])


def _against_bias(left_out: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Return the further (parameters, families) to read because their small slopes add up.

    Args:
        left_out: the slopes of the families that are not worth their ``cost`` one by one
    """
    bias = left_out.sum(axis=1, keepdims=True)
    along_bias = np.maximum(left_out * np.sign(bias), 0.0)
    best_first = np.argsort(-along_bias / (cost + 1e-300), axis=1)
    slopes = np.take_along_axis(along_bias, best_first, axis=1)
    remaining = np.abs(bias) - np.cumsum(slopes, axis=1)
    saving = (remaining + slopes) ** 2 - remaining**2
    is_taken = np.zeros(left_out.shape, dtype=bool)
    is_worth = saving > np.take_along_axis(cost, best_first, axis=1)
    np.put_along_axis(is_taken, best_first, is_worth, axis=1)
    return is_taken


def _numbered_through(labels: list[np.ndarray]) -> np.ndarray:
    """Join labels that each count from zero, so that those of each part follow the one before."""
    firsts = np.cumsum([0, *(of_part.max() + 1 for of_part in labels)])
    return np.concatenate([first + of_part for first, of_part in zip(firsts, labels)])


def _crossing(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Find by bisection a point just beyond that at which a condition stops holding."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if holds(middle):
            low = middle
        else:
            high = middle
    return high
