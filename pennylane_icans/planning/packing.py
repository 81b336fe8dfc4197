"""Shift gates with disjoint terms in one circuit, and say where each derivative is read."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pennylane_icans.planning.layout import Stencil
from pennylane_icans.sampling.circuit import Circuit, Shifts
from pennylane_icans.sampling.readout import Readout
from pennylane_icans.sampling.terms import TermReadout


class Packing:
    """The circuits that the lean plan runs for one structure.

    A *pack* is a set of gates with one shift rule and, in one setting, disjoint terms. It takes
    one row for each shift of the rule. A *reading* is one gate's share of one such circuit.

    Args:
        reached: (gates, parts of all settings in turn): whether a gate can change a part

    Attributes:
        circuit: the circuit, read term by term
        mask: (readings, terms): the terms that each is scored on
        gate: of each reading
        setting: of each reading
        origin: its row in the stencil
        cell: its circuit, as a flat index into (rows, settings)
        seat: its place among the gates of its pack
        seats: the most gates in a pack
        seat_of: (rows, terms): the seat that a term is scored for, or ``seats`` for none
        unit: (rows * settings): the pack and setting of each shifted circuit, or -1 if it is idle
    """

    def __init__(self, circuit: Circuit, stencil: Stencil, reached: np.ndarray) -> None:
        readout, reached, self.term_setting = _terms(circuit.readout, reached)
        self.circuit, self.stencil = replace(circuit, readout=readout), stencil
        settings = len(readout.settings)
        first_row: dict[tuple[int, ...], int] = {}
        rows: list[tuple[int, list[int]]] = []
        readings, units = [], 0
        for setting in range(settings):
            for pack in _packs(reached[:, self.term_setting == setting], stencil):
                shifts = range(len(stencil.rules[pack[0]].shift))
                if pack not in first_row:
                    first_row[pack], slots = len(rows), stencil.slots[list(pack)].tolist()
                    rows += [(stencil.starts[pack[0]] + k, slots) for k in shifts]
                readings += [
                    (gate, setting, stencil.starts[gate] + k, first_row[pack] + k, seat, units)
                    for seat, gate in enumerate(pack)
                    for k in shifts
                ]
                units += 1
        table = np.array(readings, dtype=np.int64).reshape(-1, 6).T.copy()
        self.gate, self.setting, self.origin, row, self.seat, unit = table
        self.shape, self.cell = (len(rows) + 1, settings), row * settings + self.setting
        self.units, self.unit = units, np.full(np.prod(self.shape), -1)
        self.unit[self.cell] = unit
        self.seats = int(self.seat.max(initial=0)) + 1
        self.shifts = _shifts(rows, stencil.shifts, self.seats)
        self.coefficient = stencil.coefficient[self.origin]

        ends = np.searchsorted(self.term_setting, np.arange(settings + 1))
        terms = [
            ends[g] + np.flatnonzero(reached[gate, ends[g] : ends[g + 1]])
            for gate, g in zip(self.gate.tolist(), self.setting.tolist())
        ]
        reading = np.repeat(np.arange(len(terms)), [len(own) for own in terms])
        term = np.concatenate([np.zeros(0, dtype=np.int64), *terms])
        self.mask: Any = sparse.csr_array(
            (np.ones(len(term)), (reading, term)), shape=(len(terms), len(self.term_setting))
        )
        self.seat_of = np.full((self.shape[0], len(self.term_setting)), self.seats, dtype=np.int16)
        self.seat_of[row[reading], term] = self.seat[reading]

    @cached_property
    def _parts(self) -> tuple[Any, list[tuple[int, slice]]]:
        """(features, terms): the mean square of each term; and the features of each marginal."""
        readout = self.circuit.readout
        assert isinstance(readout, TermReadout)
        squares, marginals = [], []
        for setting, terms in zip(readout.settings, readout.terms):
            own = iter(terms.tolist())
            squares += [(c**2, f, term) for (f, c, _), term in zip(setting.parities, own)]
            squares += [(v.var(), f, term) for (f, v, _), term in zip(setting.diagonals, own)]
            for (first, at), term in zip(setting.marginals, own):
                marginals.append((term, slice(first, first + 2 ** len(at))))
        value, feature, term = np.array(squares).reshape(-1, 3).T
        shape = len(self.term_setting), len(readout.offsets)
        return sparse.csr_array((value, (term.astype(int), feature.astype(int))), shape), marginals

    def prior(self, weights: np.ndarray, are_known: bool) -> tuple[np.ndarray, np.ndarray]:
        """One shot's variance at random outcomes: (copies, readings) and (copies, settings)."""
        squares, marginals = self._parts
        terms = squares @ (weights**2).T
        for term, features in marginals:
            own = weights[:, features]
            terms[term] = np.ptp(own, axis=1) ** 2 / 4 if are_known else own.any(axis=1) / 4
        starts = np.searchsorted(self.term_setting, np.arange(self.shape[1]))
        return (self.mask @ terms).T, np.add.reduceat(terms, starts).T

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of different readings that share a circuit, each pair once."""
        seated = np.full((len(self.unit), self.seats), -1)
        seated[self.cell, self.seat] = np.arange(len(self.cell))
        first, second = (seated[:, seats].ravel() for seats in np.triu_indices(self.seats, 1))
        return first[second >= 0], second[second >= 0]


def _terms(readout: Readout, reached: np.ndarray) -> tuple[TermReadout, np.ndarray, np.ndarray]:
    """Make one term of the parts of a setting that serve one feature and have the same gates."""
    numbers: dict[tuple, int] = {}
    columns: list[Any] = []
    terms, cones = [], iter(enumerate(reached.T))
    for index, setting in enumerate(readout.settings):
        own = []
        parts = (*setting.parities, *setting.diagonals, *setting.marginals)
        for (feature, *_), (column, cone) in zip(parts, cones):
            own.append(numbers.setdefault((index, feature, cone.tobytes()), len(numbers)))
            if len(numbers) > len(columns):
                columns.append(column)
        terms.append(np.array(own))
    by_term = TermReadout(readout.settings, readout.offsets, whole=readout, terms=tuple(terms))
    return by_term, reached[:, columns], np.array([key[0] for key in numbers], dtype=np.int64)


def _packs(reached: np.ndarray, stencil: Stencil) -> list[tuple[int, ...]]:
    """First fit, widest cone first. A gate that reaches no term is left out."""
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


def _shifts(rows: list[tuple[int, list[int]]], single: Shifts, seats: int) -> Shifts:
    origin = np.array([row for row, _ in rows], dtype=np.int64)
    slots = np.full((len(rows), seats), -1)
    for row, (_, own) in zip(slots, rows):
        row[: len(own)] = own
    others = slots[:, 1:] if seats > 1 else None
    return Shifts(slots[:, 0], single.scale[origin], single.shift[origin], others)
