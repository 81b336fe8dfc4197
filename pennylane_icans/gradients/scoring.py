"""Adds up the shots of each reading, from either of the two forms in which outcomes come back.

A circuit whose terms are all read together comes back as a table of counts. One whose terms are
kept apart has too many classes of outcomes for that, and comes back as a list of those that occur.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Block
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
        total, _, shots = sums = self._counts.sums(scores[:, None, :])
        shifted = (part[:, :-1].reshape(len(part), -1) for part in sums)
        return Sums(*shifted, total[:, -1] / np.maximum(shots[:, -1], 1))  # type: ignore[call-arg]

    def feature_slopes(self) -> np.ndarray:
        """Return (copies, gates, features): the derivative of each feature by each angle."""
        shifted, stencil = self._counts.rows(slice(-1)), self._counts.block.stencil
        excess = shifted.excess(shifted.counts) * stencil.coefficient[:, None]
        return shifted.to_features(stencil.by_gate(excess))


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
        self._block, self._packing, self._weights = block, block.packing, weights
        self._shots = shots.reshape(len(shots), -1)
        self._chunks = [
            ObservedOutcomes(*(field[start : start + size] for field in own))
            for own in hits
            for size in [max(1, _CHUNK // own.value.shape[1])]
            for start in range(0, len(own.cell), size)
        ]

    def _locate(self, hits: ObservedOutcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the copy and row of each outcome, and the place in its pack of each term."""
        rows, groups = self._packing.shape
        copy, row = np.divmod(hits.cell // groups, rows)
        places = self._packing.place_of_term
        return copy, row, places.take(row[:, None] * places.shape[1] + hits.term)

    def sums(self, weights: np.ndarray, scores: np.ndarray, with_products: bool) -> Sums:
        """Score each term of each shot by the (copies, features) ``weights`` of its feature."""
        packing, copies, circuits = self._packing, len(weights), self._shots.size
        width, terms = packing.pack_size, len(packing.term_group)
        total, squares = np.zeros((2, circuits * width))
        products = np.zeros((circuits, width, width)) if with_products else None
        unshifted = np.zeros(copies * terms)
        for hits in self._chunks:
            copy, row, place = self._locate(hits)
            if weights.size == 1:
                value = hits.value * weights.item()
            else:
                value = hits.value * weights.take(copy[:, None] * weights.shape[1] + hits.feature)
            # One more place takes the terms that no gate of the circuit can change.
            at = np.arange(0, len(row) * (width + 1), width + 1)[:, None] + place
            score = np.bincount(at.ravel(), value.ravel(), len(row) * (width + 1))
            score = score.reshape(-1, width + 1)[:, :-1]
            scored = score * hits.shots[:, None]
            at = (hits.cell[:, None] * width + np.arange(width)).ravel()
            total += np.bincount(at, scored.ravel(), len(total))
            squares += np.bincount(at, (scored * score).ravel(), len(total))
            if products is not None:
                for k in range(width):
                    both = np.bincount(at, (scored * score[:, [k]]).ravel(), len(total))
                    products[:, k] += both.reshape(circuits, width)
            last = np.flatnonzero(row == packing.shape[0] - 1)
            at, scored = copy[last, None] * terms + hits.term[last], value[last]
            scored *= hits.shots[last, None]
            unshifted += np.bincount(at.ravel(), scored.ravel(), len(unshifted))

        reading = packing.cell * width + packing.place
        if products is not None:
            a, b = packing.neighbours
            products = products.reshape(copies, -1)[:, reading[a] * width + packing.place[b]]
        of_terms = np.maximum(self._shots[:, -packing.shape[1] :], 1)[:, packing.term_group]
        return Sums(
            total.reshape(copies, -1)[:, reading],
            squares.reshape(copies, -1)[:, reading],
            self._shots[:, packing.cell],
            unshifted.reshape(copies, terms) / of_terms,
            products,
        )

    def feature_slopes(self) -> np.ndarray:
        """Return (copies, gates, features): the derivative of each feature by each angle."""
        packing, (copies, gates) = self._packing, self._block.gate_shape
        features, circuits = self._block.features.shape[1], len(packing.pack)
        gate = np.zeros((circuits, packing.pack_size + 1), dtype=np.int64)
        gate[packing.cell, packing.place] = packing.gate
        of_shot = (1.0 if self._weights is None else self._weights) / np.maximum(self._shots, 1)
        factor = np.zeros((copies, *gate.shape))
        factor[:, packing.cell, packing.place] = packing.coefficient * of_shot[:, packing.cell]
        slopes = np.zeros(copies * gates * features)
        for hits in self._chunks:
            copy, _, place = self._locate(hits)
            copy, cell = copy[:, None], (hits.cell % circuits)[:, None]
            at = (copy * gates + gate[cell, place]) * features + hits.feature
            value = hits.value * hits.shots[:, None] * factor[copy, cell, place]
            slopes += np.bincount(at.ravel(), value.ravel(), len(slopes))
        return slopes.reshape(copies, gates, features)
