"""Checks the prediction of the focused plan against shots on the pairs that it left out.

A *pair* is a parameter and a bundle of Pauli words. Its *error* is here always the squared error of
its predicted derivative, over the largest square that the derivative could have. A larger error
makes the plan read more pairs, and in the end all of them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.circuit import Tally
from pennylane_icans.circuits.layout import Block
from pennylane_icans.molecules.point import PredictedPart
from pennylane_icans.molecules.selection import membership
from pennylane_icans.planning.plan import AuditMemory

#: The error that is assumed even if the shots show none. So a long enough run reads every pair.
LEAST_ERROR = 1e-5
#: Errors differ by about this much, so more shots on one pair say little more of the others.
_ERROR_SPREAD = 0.01
#: The weight that each step leaves to the audits before it.
_DECAY = 0.8
#: The mean error of all parameters counts as far as it exceeds so many standard errors.
_SIGMAS_OF_ALL = 1.5
#: The same for the error of a single parameter.
_SIGMAS_OF_ONE = 3.0
#: The row of an audit for pairs that symmetry forbids, which noise on a device can bring about.
_FORBIDDEN = 0
#: The row for all other pairs.
_ALLOWED = 1


class PredictionErrors(NamedTuple):
    """What one step found. Each array has an entry for each pair that it checked.

    Attributes:
        parameter: the parameter of the pair
        is_allowed: whether symmetry allows it a derivative
        error: its measured error, without the bias from shot noise, so that it can be negative
        shot_noise: what shot noise was expected to add to that error
    """

    parameter: np.ndarray
    is_allowed: np.ndarray
    error: np.ndarray
    shot_noise: np.ndarray


class Audit(NamedTuple):
    """The errors of all steps so far, with a row for forbidden pairs and one for allowed ones.

    Attributes:
        weighted_errors: (2, parameters): the sums of the measured errors, times their weights
        weights: (2, parameters): the sums of those weights
    """

    weighted_errors: np.ndarray
    weights: np.ndarray

    @classmethod
    def stored_in(cls, memory: AuditMemory, size: int) -> Audit:
        """Read the audit of ``size`` parameters from a plan's memory, which is empty at first."""
        shape = (2, size)
        if len(memory.weighted_errors) != 2 * size or len(memory.weights) != 2 * size:
            return cls(np.zeros(shape), np.zeros(shape))
        return cls(memory.weighted_errors.reshape(shape), np.abs(memory.weights).reshape(shape))

    def as_memory(self) -> AuditMemory:
        """Return the audit in the form in which an optimizer stores it."""
        return AuditMemory(self.weighted_errors.ravel(), self.weights.ravel())

    def assumed_errors(self) -> np.ndarray:
        """Return (2, parameters): each parameter's error, or that of all if it is larger."""
        of_all = self.pooled()._lower_bound(_SIGMAS_OF_ALL)
        of_each = self._lower_bound(_SIGMAS_OF_ONE)
        errors = np.maximum(np.maximum(of_all, of_each), 0.0)
        errors[_ALLOWED] += LEAST_ERROR
        return errors

    def _lower_bound(self, sigmas: float) -> np.ndarray:
        """Return the weighted mean errors, less so many of their standard errors."""
        deviation_of_sum = np.sqrt(2 * self.weights)
        return (self.weighted_errors - sigmas * deviation_of_sum) / np.maximum(self.weights, 1.0)

    def pooled(self) -> Audit:
        """Return the audit of all the parameters as if they were one."""
        return Audit(*(of_each.sum(axis=1, keepdims=True) for of_each in self))

    def after(self, of_parts: Iterable[PredictionErrors]) -> Audit:
        """Return the audit with the errors of one more step. Noisier errors weigh less."""
        weighted_errors = _DECAY * self.weighted_errors
        weights = _DECAY * self.weights
        for measured in of_parts:
            weight = 1 / (measured.shot_noise + _ERROR_SPREAD) ** 2
            row = np.where(measured.is_allowed, _ALLOWED, _FORBIDDEN)
            np.add.at(weighted_errors, (row, measured.parameter), weight * measured.error)
            np.add.at(weights, (row, measured.parameter), weight)
        return Audit(weighted_errors, weights)


def draw_circuits(
    part: PredictedPart,
    stiffness: np.ndarray,
    is_left_out: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw what to audit, with chances in proportion to the predicted shot noise.

    Args:
        part: one circuit of the cost, at the parameters of the step
        stiffness: the size of each parameter's curvature
        is_left_out: (parameters, groups): the measurement groups that the gradient does not run
        count: the most entries of that table to draw
        rng: the generator of the run

    Returns:
        Flat indices into that table, each at most once.
    """
    of_bundles = part.prediction.deviation**2 * part.can_be_nonzero / stiffness[:, None]
    of_groups = of_bundles @ membership(part.analysis.bundles.group)
    deviation = np.sqrt(of_groups) * is_left_out
    candidates = np.flatnonzero(deviation)
    # The first to arrive of exponential waiting times are a weighted draw without replacement.
    waiting_times = rng.exponential(size=len(candidates)) / deviation.flat[candidates]
    return candidates[np.argsort(waiting_times)[:count]]


def prediction_errors(
    part: PredictedPart, is_read: np.ndarray, block: Block, tally: Tally
) -> PredictionErrors:
    """Compare the prediction with all that a step measured of the small derivatives.

    Args:
        part: one circuit of the cost, at the parameters of the step
        is_read: (parameters, bundles): the pairs that the gradient added up
        block: the circuits that ran
        tally: their outcomes
    """
    predictor = part.analysis.predictor
    prediction = part.prediction
    measured = _measured_slopes(part, block, tally)

    # The large slopes that a parameter always reads say nothing of the small ones. They are those
    # of the diagonal words, and of the words that flip the same qubits as one of its gates.
    is_large = predictor.is_direct[:, predictor.family] | (predictor.family == 0)
    was_measured = measured.unit_variance > 0
    has_size = prediction.size_squared > 0
    pairs = np.nonzero(was_measured & has_size & part.can_be_nonzero & ~(is_large & is_read))
    parameter, bundle = pairs

    squared_frequency = predictor.frequency[parameter] ** 2
    predicted_variance = prediction.deviation[pairs] ** 2
    largest_square = squared_frequency * prediction.size_squared[bundle]
    # The diagonal words are large and cancel, so their noise is a better scale than their size.
    largest_square = np.where(bundle == 0, predicted_variance, largest_square)

    difference = measured.slope[pairs] - prediction.slope[pairs]
    unbiased_square = difference**2 - measured.variance[pairs]
    relative_variance = np.maximum(predicted_variance / largest_square, 1.0)
    return PredictionErrors(
        parameter=parameter,
        is_allowed=part.is_allowed[pairs],
        error=unbiased_square / largest_square,
        shot_noise=measured.unit_variance[pairs] / squared_frequency * relative_variance,
    )


class _Slopes(NamedTuple):
    """Measured derivatives. Each array is (parameters, bundles).

    Attributes:
        slope: the derivative of the bundle by the parameter
        variance: the variance of that derivative
        unit_variance: what that would be if every shot had a variance of one; zero if none ran
    """

    slope: np.ndarray
    variance: np.ndarray
    unit_variance: np.ndarray


def _measured_slopes(part: PredictedPart, block: Block, tally: Tally) -> _Slopes:
    """Return the derivative of every bundle that a step's circuits happened to measure."""
    # These are (shifts, bundles). The last row of the tally is not shifted, and is dropped.
    shots = tally.shots[0, :-1][:, part.analysis.bundles.group]
    total, squares = _sums_over_shots(part, block, tally)
    mean = total[:-1] / np.maximum(shots, 1)
    mean_square = squares[:-1] / np.maximum(shots, 1)

    stencil = block.stencil
    coefficient = (stencil.coefficient * block.slope[stencil.gate])[:, None]
    slope = coefficient * mean
    variance = coefficient**2 * (mean_square - mean**2) / np.maximum(shots - 1, 1)
    unit_variance = coefficient**2 * (shots > 0) / np.maximum(shots, 1)

    def by_parameter(of_shifts: np.ndarray) -> np.ndarray:
        """Add up the rows of each parameter's shifts."""
        total = np.zeros((len(part.shifts), of_shifts.shape[1]))
        np.add.at(total, block.parameter[stencil.gate], of_shifts)
        return total

    return _Slopes(by_parameter(slope), by_parameter(variance), by_parameter(unit_variance))


def _sums_over_shots(
    part: PredictedPart, block: Block, tally: Tally
) -> tuple[np.ndarray, np.ndarray]:
    """Return two of (rows, bundles): each bundle's value and its square, summed over the shots."""
    rows, groups = block.packing.shape
    bundles = part.analysis.bundles
    count = len(bundles.group)
    first_of_group = np.searchsorted(bundles.group, np.arange(groups))
    total = np.zeros(rows * count)
    squares = np.zeros(rows * count)
    for outcomes in tally.hits:
        row, group = np.divmod(outcomes.cell, groups)
        first = first_of_group[group, None]
        # Each outcome has a column for each bundle of its group, which adds up that one's terms.
        column = bundles.bundle_of_term[outcomes.term] - first
        width = int(column.max(initial=0)) + 1
        entry = np.arange(len(row))[:, None] * width + column
        weighted = outcomes.value * part.weights[0, outcomes.feature]
        values = np.bincount(entry.ravel(), weighted.ravel(), len(row) * width).reshape(-1, width)

        place = row[:, None] * count + np.minimum(first + np.arange(width), count - 1)
        of_all_shots = values * outcomes.shots[:, None]
        total += np.bincount(place.ravel(), of_all_shots.ravel(), len(total))
        squares += np.bincount(place.ravel(), (of_all_shots * values).ravel(), len(total))
    return total.reshape(rows, count), squares.reshape(rows, count)
