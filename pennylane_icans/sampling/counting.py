"""Count the bit strings that a device returned for one batch, by class of outcome."""

from __future__ import annotations

from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Batch, Tally
from pennylane_icans.circuits.readout import Classes, Readout
from pennylane_icans.circuits.terms import ObservedOutcomes, TermReadout
from pennylane_icans.limits import MAX_PROBS_WIRES
from pennylane_icans.sampling.providers.base import Outcomes

#: (copy, row, setting)
Place = tuple[int, int, int]


def tally(batch: Batch, found: list[tuple[Place, Outcomes]]) -> Tally:
    """Return the counts of a batch, with the shots that came back for each circuit."""
    readout = batch.circuit.readout
    if not isinstance(readout, TermReadout):
        return _by_class(readout, batch.shots.shape, found)
    copies, rows, settings = shape = batch.shots.shape
    unshifted = [((copy, 0, index), part) for (copy, row, index), part in found if row == rows - 1]
    counts, classes, *_ = _by_class(readout.whole, (copies, 1, settings), unshifted)
    by_setting: dict[int, list[tuple[np.ndarray, ...]]] = {}
    for (copy, row, index), (bits, seen) in found:
        cell = np.full(len(seen), (copy * rows + row) * settings + index)
        by_setting.setdefault(index, []).append((cell, seen, bits))
    hits, shots = [], np.zeros(batch.shots.size)
    for index, parts in by_setting.items():
        cell, seen, bits = map(np.concatenate, zip(*parts))
        hits.append(
            ObservedOutcomes(cell, seen, *readout.read(index, np.ascontiguousarray(bits.T)))
        )
        np.add.at(shots, cell, seen)
    return Tally(counts, classes, np.rint(shots).astype(np.int64).reshape(shape), hits)


def _by_class(readout: Readout, shape: tuple, found: list[tuple[Place, Outcomes]]) -> Tally:
    if readout.is_wide:
        parts = [_classify(readout, shape, index, found) for index in range(shape[2])]
        by_setting, tables, priors = zip(*parts)
        counts, classes = np.concatenate(by_setting, axis=2), Classes(tables, priors)
    else:
        classes = readout.classes
        counts = np.zeros((*shape[:2], len(classes.prior)))
        for (copy, row, index), (bits, seen) in found:
            labels = readout.labels[index][bits @ (1 << np.arange(bits.shape[1])[::-1])]
            np.add.at(counts[copy, row], classes.starts[index] + labels, seen)
    return Tally(counts, classes, np.rint(classes.by_setting(counts)).astype(np.int64))


def _classify(
    readout: Readout, shape: tuple, index: int, found: list[tuple[Place, Outcomes]]
) -> tuple[np.ndarray, Any, np.ndarray]:
    """Form classes from the outcomes that were seen, where there are too many to list them all."""
    setting = readout.settings[index]
    samples = [(place[:2], outcomes) for place, outcomes in found if place[2] == index]
    narrow = setting.width <= MAX_PROBS_WIRES
    listed = setting.all_outcomes() if narrow else np.zeros((setting.width, 1), np.uint8)
    bits = np.hstack([listed, *(outcomes.bits.T for _, outcomes in samples)])
    labels, table = setting.classify(bits, len(readout.offsets))
    counts = np.zeros((*shape[:2], table.shape[1]))
    start = listed.shape[1]
    for place, (_, seen) in samples:
        np.add.at(counts[place], labels[start : start + len(seen)], seen)
        start += len(seen)
    # A wide setting holds only Pauli words, whose prior mean is zero.
    prior = np.bincount(labels[: listed.shape[1]], minlength=table.shape[1]) / listed.shape[1]
    return counts, table, prior * narrow


def subsample(outcomes: list[Outcomes], shots: int, rng: np.random.Generator) -> Outcomes:
    """Return a random choice of exactly ``shots`` shots, if the device ran more."""
    bits, counts = (np.concatenate(part) for part in zip(*outcomes))
    counts = counts.astype(np.int64)
    if counts.sum() > shots:
        counts = rng.multivariate_hypergeometric(counts, shots)
    return Outcomes(bits, counts)
