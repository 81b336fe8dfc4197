"""Score each shot so that its mean is what a readout without errors would give.

The errors of different qubits are taken to be independent. The inverse of their joint confusion
matrix is then a product of 2 x 2 inverses (the tensored correction of Bravyi et al., Phys. Rev. A
103, 042605), and a term needs only those of its own qubits. The counts stay as they were measured,
so every variance that is computed from them holds the noise that the correction adds.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.circuit import Batch, Tally
from pennylane_icans.circuits.readout import Classes, Readout, Setting, outcome_number
from pennylane_icans.circuits.terms import ObservedOutcomes, TermReadout
from pennylane_icans.mitigation.calibration import Errors
from pennylane_icans.mitigation.strings import Strings
from pennylane_icans.sampling.providers.base import distinct_rows

#: Up to this width, every outcome of a setting is a class. Above it, only those that came up are.
_WIDEST_LISTED = 8


class Source(NamedTuple):
    """What the corrected scores of a batch are made from.

    Attributes:
        names: for each setting, the qubit of each bit
        bits: for each setting, the outcome of each of its classes, as columns
        strings: all the shots, if the batch is read term by term
    """

    readout: Readout
    names: Sequence[tuple[str, ...]]
    bits: Sequence[np.ndarray]
    strings: Sequence[Strings] = ()


class CorrectedClasses(Classes):
    """Classes of single outcomes, whose values are corrected for the given ``errors``.

    Their prior is what the noisy readout makes of equally likely states, so that the prior mean of
    each feature stays as it was. A setting that lists only the outcomes that came up has one more
    class, without counts, that stands for that mean.
    """

    def __init__(self, source: Source, errors: Errors) -> None:
        self.source, self.errors = source, errors
        tables, priors = [], []
        for setting, names, bits in zip(source.readout.settings, source.names, source.bits):
            is_listed, size = setting.width <= _WIDEST_LISTED, bits.shape[1]
            confusions = np.array([errors[name].confusion for name in names])
            table = np.zeros((len(source.readout.offsets), size + (not is_listed)))
            for features, values, mean in _parts(setting, bits, confusions):
                table[features, :size] += values
                table[features, size:] += mean
            tables.append(sparse.csr_array(table))
            of_bits = confusions.mean(axis=2)
            priors.append(reduce(np.kron, of_bits) if is_listed else np.append(np.zeros(size), 1))
        super().__init__(tables, priors)

    def hits(self) -> list[ObservedOutcomes]:
        """Return the corrected terms of each outcome, if the batch is read term by term."""
        readout: Any = self.source.readout
        hits, count = [], len(readout.settings)
        for index, (row, shots, bits) in enumerate(self.source.strings):
            confusions = np.array([self.errors[n].confusion for n in self.source.names[index]])
            parts = _parts(readout.settings[index], bits, confusions)
            columns: dict[tuple[int, int], np.ndarray] = {}
            for term, (features, values, mean) in zip(readout.terms[index].tolist(), parts):
                for feature, own in zip(range(features.start, features.stop), values - mean):
                    columns[term, feature] = columns.get((term, feature), 0.0) + own
            value = np.column_stack(list(columns.values()))
            terms, owners = (np.broadcast_to(own, value.shape) for own in zip(*columns))
            hits += [ObservedOutcomes(row * count + index, shots, terms, owners, value)] * bool(
                len(row)
            )
        return hits

    def strings(self, counts: np.ndarray) -> list[Strings]:
        """Turn (copies, rows, classes) counts back into the outcomes of each setting."""
        flat, found = counts.reshape(-1, counts.shape[2]), []
        for span, bits in zip(self.spans, self.source.bits):
            row, label = np.nonzero(flat[:, span])
            found.append(Strings(row, flat[:, span][row, label], bits[:, label]))
        return found


def _parts(
    setting: Setting, bits: np.ndarray, confusions: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, float]]:
    """Yield each part's features, what each outcome adds to them, and the prior mean of that."""
    inverses = np.linalg.inv(confusions)  # (qubits, true bit, bit that was read)
    signs = np.take_along_axis(inverses[:, 0] - inverses[:, 1], bits, axis=1)
    for feature, coefficient, positions in setting.parities:
        values = coefficient * signs[list(positions)].prod(axis=0, keepdims=True)
        yield slice(feature, feature + 1), values, 0.0
    for feature, table, positions in setting.diagonals:
        values = table
        for position in positions:  # Each round corrects the first bit, and makes it the last.
            values = values.reshape(2, -1).T @ inverses[position]
        scores = values.ravel()[None, outcome_number(bits, positions)]
        yield slice(feature, feature + 1), scores, table.mean()
    for first, positions in setting.marginals:
        values = np.ones((1, bits.shape[1]))
        for position in positions:
            values = values[:, None] * inverses[position][:, bits[position]]
            values = values.reshape(2 * len(values), bits.shape[1])
        yield slice(first, first + len(values)), values, 1 / len(values)


def count_strings(
    source: Source, strings: Sequence[Strings], shape: tuple[int, ...], errors: Errors
) -> tuple[np.ndarray, CorrectedClasses]:
    """Return the (copies, rows, classes) counts of some outcomes, and their classes."""
    listed, counts = [], []
    for setting, (row, shots, bits) in zip(source.readout.settings, strings):
        if is_listed := setting.width <= _WIDEST_LISTED:
            outcomes, label = setting.all_outcomes(), outcome_number(bits, range(setting.width))
        else:
            first, label = distinct_rows(bits.T)
            outcomes = bits[:, first]
        size = outcomes.shape[1] + (not is_listed)
        flat = np.bincount(row * size + label, shots, shape[0] * shape[1] * size)
        listed.append(outcomes)
        counts.append(flat.reshape(*shape[:2], size))
    classes = CorrectedClasses(source._replace(bits=listed), errors)
    return np.concatenate(counts, axis=2, dtype=float), classes


def corrected_tally(
    batch: Batch, strings: Sequence[Strings], names: Sequence[tuple[str, ...]], errors: Errors
) -> Tally:
    """Return the tally of a batch, in the form that its readout has without a correction."""
    readout, (copies, rows, _) = batch.circuit.readout, batch.shots.shape
    totals = [np.bincount(own.row, own.shots, copies * rows) for own in strings]
    shots = np.rint(np.column_stack(totals)).astype(np.int64).reshape(batch.shots.shape)
    source = Source(readout, names, ())
    if isinstance(readout, TermReadout):
        source, unshifted = source._replace(strings=strings), []
        for row, seen, bits in strings:
            last = row % rows == rows - 1
            unshifted.append(Strings(row[last] // rows, seen[last], bits[:, last]))
        strings, rows = unshifted, 1
    counts, classes = count_strings(source, strings, (copies, rows), errors)
    return Tally(counts, classes, shots, classes.hits())


def recorrected(tally: Tally, errors: Errors) -> Tally:
    """Return a corrected tally as it would be for other errors."""
    assert isinstance(tally.classes, CorrectedClasses)
    classes = CorrectedClasses(tally.classes.source, errors)
    return tally._replace(classes=classes, hits=classes.hits())
