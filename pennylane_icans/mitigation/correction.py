"""Score each shot so that its mean is what a readout without errors would give.

The errors of different qubits are taken to be independent. The inverse of their joint confusion
matrix is then a product of 2 x 2 inverses (the tensored correction of Bravyi et al., Phys. Rev. A
103, 042605), and a term needs only those of its own qubits. The counts stay as they were measured,
so every variance that is computed from them holds the noise that the correction adds.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.circuit import Batch, Tally
from pennylane_icans.circuits.readout import Classes, Readout, Setting, outcome_number
from pennylane_icans.circuits.terms import ObservedOutcomes, TermReadout
from pennylane_icans.mitigation.bitstrings import Bitstrings
from pennylane_icans.mitigation.calibration import Errors
from pennylane_icans.sampling.outcomes import distinct_rows

#: Up to this width, every outcome of a setting is a class. Above it, only those that came up are.
_WIDEST_LISTED = 8


class Uncorrected(NamedTuple):
    """What the corrected scores of a batch are made from.

    Attributes:
        names: for each setting, the qubit of each bit
        class_bits: for each setting, the outcome of each of its classes, as columns
        bitstrings: all the shots, if the batch is read term by term
    """

    readout: Readout
    names: Sequence[tuple[str, ...]]
    class_bits: Sequence[np.ndarray] = ()
    bitstrings: Sequence[Bitstrings] = ()


class _Scores(NamedTuple):
    """What some outcomes add to the features of one parity, diagonal or marginal.

    Attributes:
        values: (features, outcomes)
        prior_mean: what each feature gets on average from equally likely states
    """

    features: slice
    values: np.ndarray
    prior_mean: float


class CorrectedClasses(Classes):
    """Classes of single outcomes, whose values are corrected for the given ``errors``.

    Their prior is what the noisy readout makes of equally likely states, so that the prior mean of
    each feature stays as it was. A setting that lists only the outcomes that came up has one more
    class, without counts, that stands for that mean.
    """

    def __init__(self, uncorrected: Uncorrected, errors: Errors) -> None:
        self.uncorrected = uncorrected
        self.errors = errors
        readout = uncorrected.readout
        tables = []
        priors = []
        for index, (setting, bits) in enumerate(zip(readout.settings, uncorrected.class_bits)):
            confusions = self._confusions(index)
            n_outcomes = bits.shape[1]
            table = np.zeros((len(readout.offsets), _class_count(setting, n_outcomes)))
            for scores in _corrected_scores(setting, bits, confusions):
                table[scores.features, :n_outcomes] += scores.values
                table[scores.features, n_outcomes:] += scores.prior_mean
            tables.append(sparse.csr_array(table))
            if _is_listed(setting):
                priors.append(reduce(np.kron, confusions.mean(axis=2)))
            else:
                priors.append(np.append(np.zeros(n_outcomes), 1))
        super().__init__(tables, priors)

    def _confusions(self, setting: int) -> np.ndarray:
        """Return the confusion matrix of each qubit that a setting reads."""
        return np.array([self.errors[name].confusion for name in self.uncorrected.names[setting]])

    def observed(self) -> list[ObservedOutcomes]:
        """Return the corrected terms of each outcome, if the batch is read term by term."""
        readout = self.uncorrected.readout
        if not isinstance(readout, TermReadout):
            return []
        return [
            self._observed_in(readout, index, bitstrings)
            for index, bitstrings in enumerate(self.uncorrected.bitstrings)
            if len(bitstrings.rows)
        ]

    def _observed_in(
        self, readout: TermReadout, index: int, bitstrings: Bitstrings
    ) -> ObservedOutcomes:
        parts = _corrected_scores(readout.settings[index], bitstrings.bits, self._confusions(index))
        columns: dict[tuple[int, int], np.ndarray] = {}  # by term and feature
        for term, scores in zip(readout.terms[index].tolist(), parts):
            centred = scores.values - scores.prior_mean
            for feature, values in enumerate(centred, scores.features.start):
                columns[term, feature] = columns.get((term, feature), 0.0) + values
        values = np.column_stack(list(columns.values()))
        return ObservedOutcomes(
            cell=bitstrings.rows * len(readout.settings) + index,
            shots=bitstrings.shots,
            term=np.broadcast_to([term for term, _ in columns], values.shape),
            feature=np.broadcast_to([feature for _, feature in columns], values.shape),
            value=values,
        )

    def bitstrings(self, counts: np.ndarray) -> list[Bitstrings]:
        """Turn (copies, rows, classes) counts back into the outcomes of each setting."""
        by_row = counts.reshape(-1, counts.shape[2])
        by_setting = []
        for span, bits in zip(self.spans, self.uncorrected.class_bits):
            rows, labels = np.nonzero(by_row[:, span])
            by_setting.append(Bitstrings(rows, by_row[:, span][rows, labels], bits[:, labels]))
        return by_setting


def _is_listed(setting: Setting) -> bool:
    return setting.width <= _WIDEST_LISTED


def _class_count(setting: Setting, n_outcomes: int) -> int:
    return n_outcomes if _is_listed(setting) else n_outcomes + 1


def _corrected_scores(
    setting: Setting, bits: np.ndarray, confusions: np.ndarray
) -> Iterator[_Scores]:
    """Score the outcomes in the columns of ``bits``, for each part of a setting in turn."""
    inverses = np.linalg.inv(confusions)  # (qubits, true bit, bit that was read)
    signs = np.take_along_axis(inverses[:, 0] - inverses[:, 1], bits, axis=1)
    for feature, coefficient, positions in setting.parities:
        values = coefficient * signs[list(positions)].prod(axis=0, keepdims=True)
        yield _Scores(slice(feature, feature + 1), values, 0.0)
    for feature, table, positions in setting.diagonals:
        corrected = table
        for position in positions:  # Each round corrects the first bit, and makes it the last.
            corrected = corrected.reshape(2, -1).T @ inverses[position]
        values = corrected.ravel()[None, outcome_number(bits, positions)]
        yield _Scores(slice(feature, feature + 1), values, table.mean())
    for first, positions in setting.marginals:
        values = np.ones((1, bits.shape[1]))
        for position in positions:
            values = values[:, None] * inverses[position][:, bits[position]]
            values = values.reshape(2 * len(values), bits.shape[1])
        yield _Scores(slice(first, first + len(values)), values, 1 / len(values))


def count_bitstrings(
    uncorrected: Uncorrected,
    bitstrings: Sequence[Bitstrings],
    copies: int,
    rows: int,
    errors: Errors,
) -> tuple[np.ndarray, CorrectedClasses]:
    """Return the (copies, rows, classes) counts of some outcomes, and their classes."""
    class_bits = []
    counts = []
    for setting, observed in zip(uncorrected.readout.settings, bitstrings):
        if _is_listed(setting):
            outcomes = setting.all_outcomes()
            labels = outcome_number(observed.bits, range(setting.width))
        else:
            first, labels = distinct_rows(observed.bits.T)
            outcomes = observed.bits[:, first]
        size = _class_count(setting, outcomes.shape[1])
        flat = np.bincount(observed.rows * size + labels, observed.shots, copies * rows * size)
        class_bits.append(outcomes)
        counts.append(flat.reshape(copies, rows, size))
    classes = CorrectedClasses(uncorrected._replace(class_bits=class_bits), errors)
    return np.concatenate(counts, axis=2, dtype=float), classes


def corrected_tally(
    batch: Batch, bitstrings: Sequence[Bitstrings], names: Sequence[tuple[str, ...]], errors: Errors
) -> Tally:
    """Return the tally of a batch, in the form that its readout has without a correction."""
    readout = batch.circuit.readout
    copies, rows, _ = batch.shots.shape
    totals = [np.bincount(setting.rows, setting.shots, copies * rows) for setting in bitstrings]
    shots = np.rint(np.column_stack(totals)).astype(np.int64).reshape(batch.shots.shape)
    if isinstance(readout, TermReadout):  # Only the unshifted row is counted by class.
        uncorrected = Uncorrected(readout, names, bitstrings=bitstrings)
        unshifted = [setting.of_last_row(rows) for setting in bitstrings]
        counts, classes = count_bitstrings(uncorrected, unshifted, copies, 1, errors)
    else:
        uncorrected = Uncorrected(readout, names)
        counts, classes = count_bitstrings(uncorrected, bitstrings, copies, rows, errors)
    return Tally(counts, classes, shots, classes.observed())


def recorrected(tally: Tally, errors: Errors) -> Tally:
    """Return a corrected tally as it would be for other errors."""
    assert isinstance(tally.classes, CorrectedClasses)
    classes = CorrectedClasses(tally.classes.uncorrected, errors)
    return Tally(tally.counts, classes, tally.shots, classes.observed())
