"""Count the bit strings that a device returned for one batch, by class of outcome."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.circuit import Batch, Tally
from pennylane_icans.circuits.readout import Classes, Readout, outcome_number
from pennylane_icans.circuits.terms import ObservedOutcomes, TermReadout
from pennylane_icans.limits import MAX_PROBS_WIRES
from pennylane_icans.sampling.outcomes import CircuitResult


class _SettingCounts(NamedTuple):
    """The counts of one setting, with the values and the prior of the classes that they are of."""

    counts: np.ndarray
    values: sparse.csr_array
    prior: np.ndarray


def tally(batch: Batch, results: Sequence[CircuitResult]) -> Tally:
    """Return the counts of a batch, with the shots that came back for each circuit."""
    readout = batch.circuit.readout
    copies, rows, _ = batch.shots.shape
    if isinstance(readout, TermReadout):
        return _by_term(readout, copies, rows, results)
    return _by_class(readout, copies, rows, results)


def _by_term(
    readout: TermReadout, copies: int, rows: int, results: Sequence[CircuitResult]
) -> Tally:
    """List the outcomes of every row, and count those of the unshifted row by class as well."""
    unshifted = [result._replace(row=0) for result in results if result.row == rows - 1]
    by_class = _by_class(readout.whole, copies, 1, unshifted)

    by_setting: dict[int, list[CircuitResult]] = {}
    for result in results:
        by_setting.setdefault(result.setting, []).append(result)
    settings = len(readout.settings)
    shots = np.zeros(copies * rows * settings)
    observed = []
    for setting, members in by_setting.items():
        circuits = [(result.copy * rows + result.row) * settings + setting for result in members]
        cells = np.repeat(circuits, [len(result.outcomes.counts) for result in members])
        counts = np.concatenate([result.outcomes.counts for result in members])
        bits = np.concatenate([result.outcomes.bits for result in members])
        terms = readout.read(setting, np.ascontiguousarray(bits.T))
        observed.append(ObservedOutcomes(cells, counts, *terms))
        np.add.at(shots, cells, counts)
    whole_shots = np.rint(shots).astype(np.int64).reshape(copies, rows, settings)
    return Tally(by_class.counts, by_class.classes, whole_shots, observed)


def _by_class(readout: Readout, copies: int, rows: int, results: Sequence[CircuitResult]) -> Tally:
    if readout.is_wide:
        settings = range(len(readout.settings))
        parts = [_in_observed_classes(readout, k, copies, rows, results) for k in settings]
        counts = np.concatenate([part.counts for part in parts], axis=2)
        classes = Classes([part.values for part in parts], [part.prior for part in parts])
    else:
        classes = readout.classes
        counts = np.zeros((copies, rows, len(classes.prior)))
        for copy, row, setting, outcomes in results:
            numbers = outcome_number(outcomes.bits.T, range(outcomes.bits.shape[1]))
            labels = classes.starts[setting] + readout.labels[setting][numbers]
            np.add.at(counts[copy, row], labels, outcomes.counts)
    return Tally(counts, classes, np.rint(classes.by_setting(counts)).astype(np.int64))


def _in_observed_classes(
    readout: Readout, index: int, copies: int, rows: int, results: Sequence[CircuitResult]
) -> _SettingCounts:
    """Form a setting's classes from the outcomes that came up, as there may be too many to list."""
    setting = readout.settings[index]
    members = [result for result in results if result.setting == index]
    is_narrow = setting.width <= MAX_PROBS_WIRES
    listed = setting.all_outcomes() if is_narrow else np.zeros((setting.width, 1), np.uint8)
    n_listed = listed.shape[1]
    bits = np.hstack([listed, *(result.outcomes.bits.T for result in members)])
    labels, values = setting.classify(bits, len(readout.offsets))
    n_classes = values.shape[1]

    counts = np.zeros((copies, rows, n_classes))
    start = n_listed
    for result in members:
        end = start + len(result.outcomes.counts)
        np.add.at(counts[result.copy, result.row], labels[start:end], result.outcomes.counts)
        start = end
    # A wide setting holds only Pauli words, whose prior mean is zero.
    prior = np.zeros(n_classes)
    if is_narrow:
        prior = np.bincount(labels[:n_listed], minlength=n_classes) / n_listed
    return _SettingCounts(counts, values, prior)
