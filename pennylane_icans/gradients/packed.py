"""Derivatives from the circuits of the lean plan, where each gate is scored on its own terms."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.gradients.moments import Sample
from pennylane_icans.planning.layout import Block
from pennylane_icans.sampling.circuit import Tally
from pennylane_icans.sampling.terms import Hits

#: Scores are worked out for this many terms of outcomes at a time.
_CHUNK = 1 << 21


class PackedSample(Sample):
    """The hits of one block. As a ``Sample`` it is the unshifted row.

    Args:
        gain: (copies, circuits): the weight of each circuit, if they were drawn
    """

    def __init__(self, block: Block, tally: Tally, gain: np.ndarray | None) -> None:
        super().__init__(block, tally._replace(shots=tally.shots[:, -1:]))
        self.ran, self.packing = tally.shots, block.packing
        self._circuit_shots = tally.shots.reshape(len(tally.shots), -1)
        self._gain = None if gain is None else gain[:, self.packing.cell]
        self._hits = [
            Hits(*(field[start : start + step] for field in hits))
            for hits in tally.hits
            for step in [max(1, _CHUNK // hits.value.shape[1])]
            for start in range(0, len(hits.cell), step)
        ]

    def _located(self, hits: Hits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The copy and row of each hit, and the seat of each of its terms."""
        rows, settings = self.packing.shape
        copy, row = np.divmod(hits.cell // settings, rows)
        seat_of = self.packing.seat_of
        return copy, row, seat_of.take(row[:, None] * seat_of.shape[1] + hits.term)

    def _by_gate(self, readings: np.ndarray) -> np.ndarray:
        copies, gates = self.block.gate_shape
        place = np.arange(copies)[:, None] * gates + self.packing.gate
        return np.bincount(place.ravel(), readings.ravel(), copies * gates).reshape(copies, gates)

    def derivatives(self, weights: np.ndarray) -> Derivatives:
        """Those of ``weights @ features``, where ``weights`` is (copies, features)."""
        packing, copies = self.packing, len(weights)
        seats, terms, size = packing.seats, packing.mask.shape[1], self.ran.size
        total, squares = np.zeros((2, size * seats))
        products = np.zeros((size, seats, seats)) if self._shares_parameters else None
        unshifted = np.zeros(copies * terms)
        for hits in self._hits:
            copy, row, seat = self._located(hits)
            if weights.size == 1:
                value = hits.value * weights.item()
            else:
                value = hits.value * weights.take(copy[:, None] * weights.shape[1] + hits.feature)
            place = np.arange(0, len(row) * (seats + 1), seats + 1)[:, None] + seat
            scores = np.bincount(place.ravel(), value.ravel(), len(row) * (seats + 1))
            scores = scores.reshape(-1, seats + 1)[:, :-1]
            scored = scores * hits.shots[:, None]
            place = (hits.cell[:, None] * seats + np.arange(seats)).ravel()
            total += np.bincount(place, scored.ravel(), len(total))
            squares += np.bincount(place, (scored * scores).ravel(), len(total))
            if products is not None:
                for k in range(seats):
                    both = np.bincount(place, (scored * scores[:, [k]]).ravel(), len(total))
                    products[:, k] += both.reshape(size, seats)
            last = np.flatnonzero(row == packing.shape[0] - 1)
            place = copy[last, None] * terms + hits.term[last]
            scored = value[last] * hits.shots[last, None]
            unshifted += np.bincount(place.ravel(), scored.ravel(), len(unshifted))

        reading = packing.cell * seats + packing.seat
        total, squares = (sums.reshape(copies, -1)[:, reading] for sums in (total, squares))
        shots = self._circuit_shots[:, packing.cell]
        mean = total / np.maximum(shots, 1)
        scatter = squares - total * mean
        scatter[scatter <= 1e-13 * squares] = 0.0  # rounding, where every shot scored the same
        gain = 1.0 if self._gain is None else self._gain
        # One over the chance of a circuit, and not its square: the rest is in ``_drawing_noise``.
        noise = gain / np.maximum(shots * (shots - 1.0), 1.0)
        slope = mean * packing.coefficient
        variance = self._by_gate(scatter * noise * packing.coefficient**2)
        covariances = []
        if products is not None:
            a, b = packing.neighbours
            both = products.reshape(copies, -1)[:, reading[a] * seats + packing.seat[b]]
            both = (both - total[:, a] * mean[:, b]) * noise[:, a] * packing.coefficient[a] ** 2
            covariances.append((a, b, both))
        if self._gain is not None:
            variance += self._drawing_noise(slope, covariances)

        unshifted = unshifted.reshape(copies, terms)
        unshifted /= np.maximum(self.shots[:, 0], 1)[:, packing.term_setting]
        change = mean - (packing.mask @ unshifted.T).T
        second = self._by_gate(change * gain * packing.stencil.second[packing.origin])
        return Derivatives(
            self._by_gate(slope * gain), variance, second, scatter, shots, covariances
        )

    def _drawing_noise(self, slope: np.ndarray, covariances: list[Any]) -> np.ndarray:
        """The variance from drawing circuits, by the estimator of Horvitz and Thompson."""
        assert self._gain is not None
        packing = self.packing
        unit = packing.unit[packing.cell] * packing.seats + packing.seat
        first = np.flatnonzero(np.diff(unit, prepend=-1))
        counts = np.diff(first, append=len(unit))
        if not len(first):
            return np.zeros(self.block.gate_shape)
        whole = np.repeat(np.add.reduceat(slope, first, axis=1), counts, axis=1)
        spread = self._gain * (self._gain - 1) * slope
        if self._shares_parameters:
            a, b = packing.neighbours
            covariances.append((a, b, spread[:, a] * whole[:, b]))
        return np.maximum(self._by_gate(spread * whole), 0)

    @cached_property
    def _shares_parameters(self) -> bool:
        """Whether gates of one circuit may have a parameter in common."""
        block = self.block
        if self.packing.seats == 1:
            return False
        pairs = block.copy * (block.parameter.max() + 1) + block.parameter
        return len(np.unique(pairs)) < len(pairs)

    def shared_variance(self, found: Derivatives, size: int) -> Any:
        """What the covariance of gates in one circuit adds to each parameter's variance."""
        if not found.covariances:
            return 0.0
        block, (copies, gates) = self.block, self.block.gate_shape
        offsets, count = np.arange(copies)[:, None] * gates, copies * gates
        jacobian = sparse.csr_array((block.slope, (block.gate, block.parameter)), (count, size))
        added = np.zeros(size)
        for a, b, covariance in found.covariances:
            place = tuple((offsets + self.packing.gate[side]).ravel() for side in (a, b))
            matrix = sparse.csr_array((covariance.ravel(), place), (count, count))
            added += 2 * jacobian.multiply(matrix @ jacobian).sum(axis=0)
        return added

    def feature_slopes(self) -> np.ndarray:
        packing, (copies, gates) = self.packing, self.block.gate_shape
        features, circuits = self.block.features.shape[1], len(packing.unit)
        # The last seat is that of the terms which no gate of a circuit reaches.
        gate = np.zeros((circuits, packing.seats + 1), dtype=np.int64)
        factor = np.zeros((copies, circuits, packing.seats + 1))
        gate[packing.cell, packing.seat] = packing.gate
        each = packing.coefficient / np.maximum(self._circuit_shots[:, packing.cell], 1)
        factor[:, packing.cell, packing.seat] = each if self._gain is None else each * self._gain
        slopes = np.zeros(copies * gates * features)
        for hits in self._hits:
            copy, _, seat = self._located(hits)
            copy, cell = copy[:, None], (hits.cell % circuits)[:, None]
            place = (copy * gates + gate[cell, seat]) * features + hits.feature
            value = hits.value * hits.shots[:, None] * factor[copy, cell, seat]
            slopes += np.bincount(place.ravel(), value.ravel(), len(slopes))
        return slopes.reshape(copies, gates, features)


class Derivatives(NamedTuple):
    """What the shifted circuits of a block say of one weighted sum of its features.

    Attributes:
        slope: (copies, gates), the derivative by each angle
        variance: that of ``slope``
        second: the second derivative, if the unshifted circuit ran
        scatter: (copies, readings): the squared deviations of the shots from their mean
        shots: the shots of each reading
        covariances: pairs of readings, and what each pair adds to the covariance of its gates
    """

    slope: np.ndarray
    variance: np.ndarray
    second: np.ndarray
    scatter: np.ndarray
    shots: np.ndarray
    covariances: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
