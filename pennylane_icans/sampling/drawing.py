"""Draw shots from the probabilities that a simulator computes."""

from typing import NamedTuple, Protocol

import numpy as np

from pennylane_icans.circuits.circuit import UNSHIFTED, Batch, Tally
from pennylane_icans.circuits.readout import Classes
from pennylane_icans.circuits.terms import ObservedOutcomes, TermReadout

#: Probabilities are rounded to multiples of its inverse. A draw takes another course at exactly 0
#: or 1/2 than a last bit away, and last bits depend on the processor and the compiler.
_RESOLUTION = 2.0**42
#: The most probabilities that are held at once when a circuit is read term by term.
_MOST_ENTRIES = 1 << 22
#: Up to so many classes, the values of their terms are kept in a table.
_MOST_LISTED = 1 << 16
#: All settings are drawn in one call if padding them to the widest grows them at most this much.
_MOST_PADDING = 8


class Engine(Protocol):
    """Has a simulator compute outcome probabilities, from which shots are then drawn."""

    def probabilities(self, batch: Batch) -> np.ndarray:
        """Return (copies, rows, classes). A circuit without shots may get any distribution."""


class SparseCounts(NamedTuple):
    """The counts of a batch that are not zero.

    Attributes:
        rows: the circuit of each, as a flat index into (copies, rows)
        labels: its class
        counts: its shots
    """

    rows: np.ndarray
    labels: np.ndarray
    counts: np.ndarray


def draw(batch: Batch, engine: Engine, rng: np.random.Generator) -> Tally:
    """Draw the shots of a batch from the engine's probabilities, and return their counts."""
    readout = batch.circuit.readout
    if not isinstance(readout, TermReadout):
        counts = _counts(readout.classes, batch.shots, engine.probabilities(batch), rng)
        return Tally(counts, readout.classes, batch.shots)
    drawn = draw_sparse(batch, engine, rng)
    copies, rows, _ = batch.shots.shape
    unshifted = _unshifted_counts(readout, drawn, copies, rows)
    return Tally(unshifted, readout.whole.classes, batch.shots, _observed(readout, drawn))


def _observed(readout: TermReadout, drawn: SparseCounts) -> list[ObservedOutcomes]:
    """Look up what each class that came up adds to each term."""
    settings = readout.classes.setting[drawn.labels]
    cells = drawn.rows * len(readout.settings) + settings
    if len(readout.classes.prior) <= _MOST_LISTED:
        columns = (table.take(drawn.labels, axis=0) for table in readout.by_class)
        return [ObservedOutcomes(cells, drawn.counts, *columns)]
    observed = []
    for setting in np.unique(settings).tolist():
        chosen = settings == setting
        terms = readout.read(setting, readout.bits(setting, drawn.labels[chosen]))
        observed.append(ObservedOutcomes(cells[chosen], drawn.counts[chosen], *terms))
    return observed


def _unshifted_counts(
    readout: TermReadout, drawn: SparseCounts, copies: int, rows: int
) -> np.ndarray:
    """Return the (copies, 1, classes) counts of the last row, in the whole readout's classes."""
    n_classes = len(readout.whole.classes.prior)
    is_unshifted = drawn.rows % rows == rows - 1
    copy = drawn.rows[is_unshifted] // rows
    label = readout.whole_class[drawn.labels[is_unshifted]]
    flat = np.bincount(copy * n_classes + label, drawn.counts[is_unshifted], copies * n_classes)
    return flat.reshape(copies, 1, n_classes)


def draw_sparse(batch: Batch, engine: Engine, rng: np.random.Generator) -> SparseCounts:
    """Draw the shots of a batch, and keep only the classes that came up."""
    classes = batch.circuit.readout.classes
    copies, rows, _ = batch.shots.shape
    n_classes = len(classes.prior)
    if n_classes > _MOST_LISTED or copies * rows * n_classes > _MOST_ENTRIES:
        return _in_chunks(batch, engine, rng)
    counts = _counts(classes, batch.shots, engine.probabilities(batch), rng).ravel()
    seen = np.flatnonzero(counts)
    return SparseCounts(seen // n_classes, seen % n_classes, counts[seen])


def _in_chunks(batch: Batch, engine: Engine, rng: np.random.Generator) -> SparseCounts:
    """Draw a few rows at a time, to bound the memory."""
    classes = batch.circuit.readout.classes
    _, rows_of_copy, settings = batch.shots.shape
    shots = batch.shots.reshape(-1, settings)
    wanted = np.flatnonzero(shots.any(axis=1))
    chunk_size = max(1, _MOST_ENTRIES // len(classes.prior))
    nothing = np.zeros(0, dtype=np.int64)
    parts = [SparseCounts(nothing, nothing, nothing)]
    for start in range(0, len(wanted), chunk_size):
        rows = wanted[start : start + chunk_size]
        angles = batch.shifts.expand(batch.angles[rows // rows_of_copy], rows % rows_of_copy)
        chunk = batch._replace(angles=angles, shifts=UNSHIFTED, shots=shots[rows, None])
        probabilities = engine.probabilities(chunk)[:, 0]
        for setting, span in enumerate(classes.spans):
            has_shots = np.flatnonzero(shots[rows, setting])
            if not len(has_shots):
                continue
            chances = np.rint(probabilities[has_shots, span] * _RESOLUTION)
            chances /= chances.sum(axis=1, keepdims=True)
            counts = rng.multinomial(shots[rows[has_shots], setting], chances)
            row, rank = np.nonzero(counts)
            parts.append(SparseCounts(rows[has_shots[row]], span.start + rank, counts[row, rank]))
    return SparseCounts(
        rows=np.concatenate([part.rows for part in parts]),
        labels=np.concatenate([part.labels for part in parts]),
        counts=np.concatenate([part.counts for part in parts]),
    )


def _counts(
    classes: Classes, shots: np.ndarray, probabilities: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw multinomial counts for each setting, and return them as (copies, rows, classes)."""
    probabilities = np.rint(probabilities * _RESOLUTION)
    probabilities /= classes.by_setting(probabilities).take(classes.setting, axis=-1)
    if len(classes.spans) == 1:
        return rng.multinomial(shots[..., 0], probabilities)
    if classes.widest * len(classes.spans) <= _MOST_PADDING * len(classes.prior):
        padded = np.zeros((*shots.shape, classes.widest))
        padded[..., classes.setting, classes.rank] = probabilities
        return rng.multinomial(shots, padded)[..., classes.setting, classes.rank]
    draws = [
        rng.multinomial(shots[..., setting], probabilities[..., span])
        for setting, span in enumerate(classes.spans)
    ]
    return np.concatenate(draws, axis=-1)
