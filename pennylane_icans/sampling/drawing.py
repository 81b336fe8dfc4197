"""Draw shots from the probabilities that a simulator computes."""

from __future__ import annotations

from typing import Protocol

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


class Engine(Protocol):
    """Has a simulator compute outcome probabilities, from which shots are then drawn."""

    def probabilities(self, batch: Batch) -> np.ndarray:
        """Return (copies, rows, classes). A circuit without shots may get any distribution."""


def draw(batch: Batch, engine: Engine, rng: np.random.Generator) -> Tally:
    """Draw the shots of a batch from the engine's probabilities, and return their counts."""
    readout, shots = batch.circuit.readout, batch.shots
    classes, (copies, rows, settings) = readout.classes, shots.shape
    size = len(classes.prior)
    if not isinstance(readout, TermReadout):
        return Tally(_counts(classes, shots, engine.probabilities(batch), rng), classes, shots)
    row, label, count = draw_outcomes(batch, engine, rng)
    setting = classes.setting[label]
    cell = row * settings + setting
    if size <= _MOST_LISTED:
        hits = [
            ObservedOutcomes(
                cell, count, *(table.take(label, axis=0) for table in readout.by_class)
            )
        ]
    else:
        groups = {index: setting == index for index in np.unique(setting).tolist()}
        hits = [
            ObservedOutcomes(
                cell[own], count[own], *readout.read(index, readout.bits(index, label[own]))
            )
            for index, own in groups.items()
        ]
    whole, last = readout.whole.classes, row % rows == rows - 1
    place = row[last] // rows * len(whole.prior) + readout.whole_class[label[last]]
    unshifted = np.bincount(place, count[last], copies * len(whole.prior))
    return Tally(unshifted.reshape(copies, 1, -1), whole, shots, hits)


def draw_outcomes(batch: Batch, engine: Engine, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Draw the shots of a batch. Return the row, class and count of each outcome that came up."""
    classes, (copies, rows, _) = batch.circuit.readout.classes, batch.shots.shape
    size = len(classes.prior)
    if size > _MOST_LISTED or copies * rows * size > _MOST_ENTRIES:
        return _in_chunks(batch, engine, rng)
    counts = _counts(classes, batch.shots, engine.probabilities(batch), rng).ravel()
    seen = np.flatnonzero(counts)
    return *np.divmod(seen, size), counts[seen]


def _in_chunks(batch: Batch, engine: Engine, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Draw a few rows at a time to bound memory. Return each outcome's row, class and count."""
    classes = batch.circuit.readout.classes
    shots = batch.shots.reshape(-1, batch.shots.shape[2])
    wanted, chunk = np.flatnonzero(shots.any(axis=1)), max(1, _MOST_ENTRIES // len(classes.prior))
    found = [(np.zeros(0, dtype=np.int64),) * 3]
    for start in range(0, len(wanted), chunk):
        flat = wanted[start : start + chunk]
        copy, row = np.divmod(flat, batch.shots.shape[1])
        angles = batch.shifts.expand(batch.angles[copy], row)
        part = batch._replace(angles=angles, shifts=UNSHIFTED, shots=shots[flat, None])
        probabilities = engine.probabilities(part)[:, 0]
        for index, span in enumerate(classes.spans):
            if len(own := np.flatnonzero(shots[flat, index])):
                chances = np.rint(probabilities[own, span] * _RESOLUTION)
                chances /= chances.sum(axis=1, keepdims=True)
                counts = rng.multinomial(shots[flat[own], index], chances)
                at, label = np.nonzero(counts)
                found.append((flat[own[at]], span.start + label, counts[at, label]))
    return tuple(map(np.concatenate, zip(*found)))


def _counts(
    classes: Classes, shots: np.ndarray, probabilities: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw multinomial counts for each setting, and return them as (copies, rows, classes)."""
    probabilities = np.rint(probabilities * _RESOLUTION)
    probabilities /= classes.by_setting(probabilities).take(classes.setting, axis=-1)
    if len(classes.spans) == 1:
        return rng.multinomial(shots[..., 0], probabilities)
    if classes.widest * len(classes.spans) <= 8 * len(classes.prior):  # one call, padded
        padded = np.zeros((*shots.shape, classes.widest))
        place = ..., classes.setting, classes.rank
        padded[place] = probabilities
        return rng.multinomial(shots, padded)[place]
    spans = enumerate(classes.spans)
    draws = [rng.multinomial(shots[..., g], probabilities[..., at]) for g, at in spans]
    return np.concatenate(draws, axis=-1)
