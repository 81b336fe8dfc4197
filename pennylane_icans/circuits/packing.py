"""Says which circuits differentiate some gates, and where each gate's derivative is read.

Gates that change different terms of the observable can be shifted in the same circuit. Such a set
of gates is a *pack*, and one gate's share of one circuit is a *reading*.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.circuit import UNSHIFTED, Circuit, Shifts
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.circuits.stencil import Stencil
from pennylane_icans.circuits.terms import TermReadout


class Packing:
    """The circuits to run for one circuit structure, and their readings.

    The circuits form a table with a row for each shift of a pack, a last row that is not shifted,
    and a column for each measurement group.

    Args:
        reached: (gates, parts of the observable): whether each gate can change each part. None
            means that all can. Each gate is then its own pack, and each group is one term.

    Attributes:
        circuit: the circuit, with a readout that keeps its terms apart if that is needed
        shape: (rows, groups)
        term_group: the measurement group of each term
        gate: the gate of each reading
        shift: the place of each reading's shift in the stencil
        cell: the circuit of each reading, as a flat index into the table
        place: the place of each reading's gate within its pack
        pack_size: the most gates in a pack
        pack: the pack of each circuit in the table, or -1. A pack counts once for each group.
    """

    def __init__(
        self, circuit: Circuit, stencil: Stencil, reached: np.ndarray | None = None
    ) -> None:
        self.circuit, self.stencil = circuit, stencil
        self._reached: Any
        groups = len(circuit.readout.settings)
        if reached is None or not reached.any():
            rows = len(stencil.gate) if reached is None else 0
            self.term_group, self._reached = np.arange(groups), None
            self.shifts = stencil.shifts if rows else UNSHIFTED
            row, self.group = np.indices((rows, groups)).reshape(2, -1)
            self.gate, self.shift, self.place = stencil.gate[row], row, np.zeros_like(row)
            pack = self.gate * groups + self.group
        else:
            readout, self._reached, self.term_group = _merge_terms(circuit.readout, reached)
            self.circuit = replace(circuit, readout=readout)
            self.shifts, readings = _pack_gates(self._reached, self.term_group, stencil)
            self.gate, self.group, self.shift, row, self.place, pack = readings
        self._index(row, pack)

    @classmethod
    def by_term(cls, circuit: Circuit, stencil: Stencil) -> Packing:
        """Return the table in which each gate has its own rows, with nothing to read yet.

        The readout of ``circuit`` must keep its terms apart. ``only`` chooses the readings.
        """
        packing, readout = cls(circuit, stencil, np.zeros(0, dtype=bool)), circuit.readout
        assert isinstance(readout, TermReadout)
        counts = [np.ptp(terms) + 1 for terms in readout.terms]
        packing.shifts, packing.term_group = stencil.shifts, np.repeat(range(len(counts)), counts)
        return packing

    def only(self, is_read: np.ndarray, is_summed: np.ndarray) -> Packing:
        """Return a copy of a ``by_term`` table that reads the given (gates, terms).

        A group in which no term ``is_summed`` serves the curvature, and not the gradient. The copy
        has the same circuit and shifts, so a sampler need not prepare them again.
        """
        packing = copy.copy(self)
        starts = np.searchsorted(self.term_group, np.arange(self.shape[1]))
        in_groups, summed = (np.logical_or.reduceat(a, starts, 1) for a in (is_read, is_summed))
        row, packing.group = np.nonzero(in_groups[self.stencil.gate])
        packing.gate, packing.shift, packing.place = self.stencil.gate[row], row, np.zeros_like(row)
        packing._reached = is_read
        cells = packing.gate * len(starts) + packing.group
        packing._index(row, np.unique(cells, return_inverse=True)[1])
        packing.coefficient = packing.coefficient * summed[packing.gate, packing.group]
        return packing

    def _index(self, row: np.ndarray, pack: np.ndarray) -> None:
        """Lay out the table, given the row and the pack of each reading."""
        groups = len(self.circuit.readout.settings)
        self.shape, self.cell = (len(self.shifts.slot) + 1, groups), row * groups + self.group
        self.packs, self.pack = int(pack.max(initial=-1)) + 1, np.full(np.prod(self.shape), -1)
        self.pack[self.cell] = pack
        self.pack_size = int(self.place.max(initial=0)) + 1
        self.coefficient = self.stencil.coefficient[self.shift]

    @cached_property
    def mask(self) -> Any:
        """(readings, terms): a sparse table of the terms that each reading adds up."""
        reading, term = np.arange(len(self.gate)), self.group
        if self._reached is not None:
            ends = np.searchsorted(self.term_group, np.arange(self.shape[1] + 1))
            terms = [
                ends[g] + np.flatnonzero(self._reached[gate, ends[g] : ends[g + 1]])
                for gate, g in zip(self.gate.tolist(), self.group.tolist())
            ]
            reading = np.repeat(reading, [len(own) for own in terms])
            term = np.concatenate([np.zeros(0, dtype=np.int64), *terms])
        shape = len(self.gate), len(self.term_group)
        return sparse.csr_array((np.ones(len(term)), (reading, term)), shape)

    @cached_property
    def place_of_term(self) -> np.ndarray:
        """(rows, terms): the place of the gate that each term is read for, or ``pack_size``."""
        reading, term = self.mask.nonzero()
        places = np.full((self.shape[0], len(self.term_group)), self.pack_size, dtype=np.int16)
        places[self.cell[reading] // self.shape[1], term] = self.place[reading]
        return places

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of different readings that share a circuit, each pair once."""
        table = np.full((len(self.pack), self.pack_size), -1)
        table[self.cell, self.place] = np.arange(len(self.cell))
        first, second = (table[:, places].ravel() for places in np.triu_indices(self.pack_size, 1))
        return first[second >= 0], second[second >= 0]

    def prior_variances(self, weights: np.ndarray, are_known: bool) -> np.ndarray:
        """Return one shot's variance at random outcomes, for each reading and then each group.

        Args:
            weights: (copies, features): the derivative of the cost by each feature
            are_known: False if ``weights`` only marks the features that are used
        """
        squares, marginals = self._mean_squares
        terms = squares @ (weights**2).T
        for term, features in marginals:
            own = weights[:, features]
            terms[term] += np.ptp(own, axis=1) ** 2 / 4 if are_known else own.any(axis=1) / 4
        starts = np.searchsorted(self.term_group, np.arange(self.shape[1]))
        return np.vstack([self.mask @ terms, np.add.reduceat(terms, starts)]).T

    @cached_property
    def _mean_squares(self) -> tuple[Any, list[tuple[int, slice]]]:
        """Each term's mean square as (terms, features), and the features of each marginal."""
        readout, squares, marginals = self.circuit.readout, [], []
        for index, group in enumerate(readout.settings):
            parts = len(group.parities) + len(group.diagonals) + len(group.marginals)
            own = iter(
                readout.terms[index] if isinstance(readout, TermReadout) else [index] * parts
            )
            squares += [(c**2, f, term) for (f, c, _), term in zip(group.parities, own)]
            squares += [(v.var(), f, term) for (f, v, _), term in zip(group.diagonals, own)]
            for (first, at), term in zip(group.marginals, own):
                marginals.append((term, slice(first, first + 2 ** len(at))))
        value, feature, term = np.array(squares).reshape(-1, 3).T
        shape = len(self.term_group), len(readout.offsets)
        return sparse.csr_array((value, (term.astype(int), feature.astype(int))), shape), marginals


def _merge_terms(
    readout: Readout, reached: np.ndarray
) -> tuple[TermReadout, np.ndarray, np.ndarray]:
    """Make one term of the parts of a group that serve one feature and have the same gates."""
    numbers: dict[tuple, int] = {}
    columns: list[Any] = []
    terms, cones = [], iter(enumerate(reached.T))
    for index, group in enumerate(readout.settings):
        own = []
        parts = (*group.parities, *group.diagonals, *group.marginals)
        for (feature, *_), (column, cone) in zip(parts, cones):
            own.append(numbers.setdefault((index, feature, cone.tobytes()), len(numbers)))
            if len(numbers) > len(columns):
                columns.append(column)
        terms.append(np.array(own))
    by_term = TermReadout(readout.settings, readout.offsets, whole=readout, terms=tuple(terms))
    return by_term, reached[:, columns], np.array([key[0] for key in numbers], dtype=np.int64)


def _pack_gates(
    reached: np.ndarray, term_group: np.ndarray, stencil: Stencil
) -> tuple[Shifts, np.ndarray]:
    """Return the shifted rows, and the gate, group, shift, row, place and pack of each reading."""
    first_row: dict[tuple[int, ...], int] = {}
    shift_of_row: list[int] = []
    slots_of_row: list[np.ndarray] = []
    readings, number = [], 0
    for group in range(term_group.max() + 1):
        for pack in _first_fit(reached[:, term_group == group], stencil):
            shifts = range(len(stencil.rules[pack[0]].shift))
            if pack not in first_row:
                first_row[pack] = len(shift_of_row)
                shift_of_row += [stencil.starts[pack[0]] + k for k in shifts]
                slots_of_row += [stencil.slots[list(pack)]] * len(shifts)
            readings += [
                (gate, group, stencil.starts[gate] + k, first_row[pack] + k, place, number)
                for place, gate in enumerate(pack)
                for k in shifts
            ]
            number += 1
    slots = np.full((len(slots_of_row), max(map(len, slots_of_row), default=1)), -1)
    for row, own in zip(slots, slots_of_row):
        row[: len(own)] = own
    single, others = stencil.shifts, slots[:, 1:] if slots.shape[1] > 1 else None
    rows = Shifts(slots[:, 0], single.scale[shift_of_row], single.shift[shift_of_row], others)
    return rows, np.array(readings, dtype=np.int64).reshape(-1, 6).T.copy()


def _first_fit(reached: np.ndarray, stencil: Stencil) -> list[tuple[int, ...]]:
    """Put each gate, widest light cone first, into the first pack whose terms it leaves alone."""
    widths, packed = reached.sum(axis=1), np.packbits(reached, axis=1)
    packs: list[list[int]] = []
    taken: list[int] = []
    for gate in np.argsort(-widths, kind="stable")[: np.count_nonzero(widths)].tolist():
        cone, rule = int.from_bytes(packed[gate].tobytes()), stencil.rules[gate]
        for k, terms in enumerate(taken):
            if not terms & cone and stencil.rules[packs[k][0]] is rule:
                packs[k].append(gate)
                taken[k] |= cone
                break
        else:
            packs.append([gate])
            taken.append(cone)
    return [tuple(sorted(pack)) for pack in packs]
