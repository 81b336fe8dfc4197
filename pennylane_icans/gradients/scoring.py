"""Adds up the shots of each reading, from either of the two forms in which outcomes come back.

A circuit whose terms are all read together comes back as a table of counts. One whose terms are
kept apart has too many classes of outcomes for that, and comes back as a list of those that occur.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.block import Block
from pennylane_icans.circuits.terms import ObservedOutcomes
from pennylane_icans.gradients.counts import Counts

#: Scores are worked out for this many terms of outcomes at a time.
_CHUNK = 1 << 21


class Sums(NamedTuple):
    """Sums over the shots of each reading, as (copies, readings).

    Attributes:
        total: of the scores
        squares: of their squares
        shots: of one for each shot
        unshifted: (copies, terms): the mean score of each term in the unshifted circuits
        products: if asked for, of the product of the scores of each pair of neighbouring readings
    """

    total: np.ndarray
    squares: np.ndarray
    shots: np.ndarray
    unshifted: np.ndarray
    products: np.ndarray | None = None


class CountTable:
    """The outcomes of a block as counts by class, where a reading is a whole circuit."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts

    def sums(self, weights: np.ndarray, scores: np.ndarray, with_products: bool) -> Sums:
        """Score each shot by the (copies, classes) ``scores`` of its outcome."""
        total, squares, shots = self._counts.sums(scores[:, None, :])  # (copies, rows, groups)
        copies = len(total)
        return Sums(
            total=total[:, :-1].reshape(copies, -1),
            squares=squares[:, :-1].reshape(copies, -1),
            shots=shots[:, :-1].reshape(copies, -1),
            unshifted=total[:, -1] / np.maximum(shots[:, -1], 1),
        )

    def feature_slopes(self) -> np.ndarray:
        """Return (copies, gates, features): the derivative of each feature by each angle."""
        shifted = self._counts.rows(slice(-1))
        stencil = self._counts.block.stencil
        of_shifts = shifted.excess(shifted.counts) * stencil.coefficient[:, None]
        return shifted.to_features(stencil.by_gate(of_shifts))


class OutcomeList:
    """The outcomes of a block one by one, where each gate is scored on its own terms.

    Args:
        shots: (copies, rows, groups)
        weights: those of the circuits, if they were drawn
    """

    def __init__(
        self,
        block: Block,
        hits: Sequence[ObservedOutcomes],
        shots: np.ndarray,
        weights: np.ndarray | None,
    ) -> None:
        self._block = block
        self._packing = block.packing
        self._weights = weights
        self._shots = shots.reshape(len(shots), -1)  # (copies, circuits)
        self._chunks = [chunk for outcomes in hits for chunk in _in_chunks(outcomes)]

    def _locate(self, outcomes: ObservedOutcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the copy and row of each outcome, and the place in its pack of each term."""
        rows, groups = self._packing.shape
        copy, row = np.divmod(outcomes.cell // groups, rows)
        places = self._packing.place_of_term  # (rows, terms)
        return copy, row, places.take(row[:, None] * places.shape[1] + outcomes.term)

    def sums(self, weights: np.ndarray, scores: np.ndarray, with_products: bool) -> Sums:
        """Score each term of each shot by the (copies, features) ``weights`` of its feature."""
        packing = self._packing
        rows, groups = packing.shape
        copies = len(weights)
        circuits = self._shots.size  # of all copies
        places = packing.pack_size
        terms = len(packing.term_group)

        total = np.zeros(circuits * places)
        squares = np.zeros(circuits * places)
        products = np.zeros((circuits, places, places)) if with_products else None
        unshifted = np.zeros(copies * terms)
        for outcomes in self._chunks:
            copy, row, place = self._locate(outcomes)
            of_terms = _weighted_values(outcomes, copy, weights)  # (outcomes, terms of the group)
            score = _sum_by_place(of_terms, place, places)  # (outcomes, places)
            of_all_shots = score * outcomes.shots[:, None]
            index = (outcomes.cell[:, None] * places + np.arange(places)).ravel()
            total += np.bincount(index, of_all_shots.ravel(), len(total))
            squares += np.bincount(index, (of_all_shots * score).ravel(), len(total))
            if products is not None:
                for other in range(places):
                    product = (of_all_shots * score[:, [other]]).ravel()
                    summed = np.bincount(index, product, len(total))
                    products[:, other] += summed.reshape(circuits, places)

            in_last_row = np.flatnonzero(row == rows - 1)
            index = copy[in_last_row, None] * terms + outcomes.term[in_last_row]
            of_all_shots = of_terms[in_last_row] * outcomes.shots[in_last_row, None]
            unshifted += np.bincount(index.ravel(), of_all_shots.ravel(), len(unshifted))

        reading = packing.cell * places + packing.place  # a flat index into (circuits, places)
        if products is not None:
            first, second = packing.neighbours
            pair = reading[first] * places + packing.place[second]
            products = products.reshape(copies, -1)[:, pair]
        unshifted_shots = np.maximum(self._shots[:, -groups:], 1)
        return Sums(
            total=total.reshape(copies, -1)[:, reading],
            squares=squares.reshape(copies, -1)[:, reading],
            shots=self._shots[:, packing.cell],
            unshifted=unshifted.reshape(copies, terms) / unshifted_shots[:, packing.term_group],
            products=products,
        )

    def feature_slopes(self) -> np.ndarray:
        """Return (copies, gates, features): the derivative of each feature by each angle."""
        packing = self._packing
        copies, gates = self._block.gate_shape
        features = self._block.features.shape[1]
        circuits = len(packing.pack)  # of one copy

        # The gate at each place of each circuit, and what one shot there counts for. One more
        # place, which counts for nothing, takes the terms that no gate of the circuit can change.
        gate = np.zeros((circuits, packing.pack_size + 1), dtype=np.int64)
        gate[packing.cell, packing.place] = packing.gate
        weights = 1.0 if self._weights is None else self._weights
        of_shot = weights / np.maximum(self._shots, 1)
        factor = np.zeros((copies, *gate.shape))
        factor[:, packing.cell, packing.place] = packing.coefficient * of_shot[:, packing.cell]

        slopes = np.zeros(copies * gates * features)
        for outcomes in self._chunks:
            copy, _, place = self._locate(outcomes)
            copy = copy[:, None]
            circuit = (outcomes.cell % circuits)[:, None]
            index = (copy * gates + gate[circuit, place]) * features + outcomes.feature
            value = outcomes.value * outcomes.shots[:, None] * factor[copy, circuit, place]
            slopes += np.bincount(index.ravel(), value.ravel(), len(slopes))
        return slopes.reshape(copies, gates, features)


def _in_chunks(outcomes: ObservedOutcomes) -> Iterator[ObservedOutcomes]:
    n_outcomes, n_terms = outcomes.value.shape
    size = max(1, _CHUNK // n_terms)
    for start in range(0, n_outcomes, size):
        yield ObservedOutcomes._make(field[start : start + size] for field in outcomes)


def _weighted_values(
    outcomes: ObservedOutcomes, copy: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Multiply each term of each outcome by the (copies, features) weight of its feature."""
    if weights.size == 1:
        return outcomes.value * weights.item()
    return outcomes.value * weights.take(copy[:, None] * weights.shape[1] + outcomes.feature)


def _sum_by_place(values: np.ndarray, place: np.ndarray, places: int) -> np.ndarray:
    """Sum (outcomes, terms) over the terms of each place in a pack, to (outcomes, places)."""
    width = places + 1  # One more place takes the terms that no gate of the circuit can change.
    size = len(values) * width
    index = np.arange(0, size, width)[:, None] + place
    return np.bincount(index.ravel(), values.ravel(), size).reshape(-1, width)[:, :-1]
