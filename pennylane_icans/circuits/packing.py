"""Says which circuits differentiate some gates, and where each gate's derivative is read.

Gates that change different terms of the observable can be shifted in the same circuit. Such a set
of gates is a *pack*, and one gate's share of one circuit is a *reading*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.circuit import UNSHIFTED, Circuit, Shifts
from pennylane_icans.circuits.readout import Diagonal, Parity
from pennylane_icans.circuits.stencil import Stencil
from pennylane_icans.circuits.terms import TermReadout


@dataclass(frozen=True, eq=False, kw_only=True)
class Packing:
    """The circuits to run for one circuit structure, and their readings.

    The circuits form a table with a row for each shift of a pack, a last row that is not shifted,
    and a column for each measurement group.

    Attributes:
        circuit: the circuit, with a readout that keeps its terms apart if that is needed
        shifts: the shifted rows of the table
        term_group: the measurement group of each term
        is_read: (gates, terms): the terms that each gate's readings add up. None means that each
            group is one term, and that all are read.
        gate: the gate of each reading
        shift: the place of each reading's shift in the stencil
        coefficient: the factor of each reading in the derivative by its gate's angle
        row: the row of each reading's circuit
        group: the column of each reading's circuit
        pack_of_reading: the pack of each reading. A pack counts once for each group.
        place: the place of each reading's gate within its pack
    """

    circuit: Circuit
    stencil: Stencil
    shifts: Shifts
    term_group: np.ndarray
    is_read: np.ndarray | None
    gate: np.ndarray
    shift: np.ndarray
    coefficient: np.ndarray
    row: np.ndarray
    group: np.ndarray
    pack_of_reading: np.ndarray
    place: np.ndarray

    @classmethod
    def unshifted(cls, circuit: Circuit, stencil: Stencil) -> Packing:
        """Return the table that has the last row alone, and so no readings."""
        none = np.zeros(0, dtype=np.int64)
        return cls(
            circuit=circuit,
            stencil=stencil,
            shifts=UNSHIFTED,
            term_group=np.arange(len(circuit.readout.settings)),
            is_read=None,
            gate=none,
            shift=none,
            coefficient=np.zeros(0),
            row=none,
            group=none,
            pack_of_reading=none,
            place=none,
        )

    @classmethod
    def gate_by_gate(cls, circuit: Circuit, stencil: Stencil) -> Packing:
        """Return the table in which each gate is shifted alone, and read in every group."""
        table = cls.unshifted(circuit, stencil)
        if not len(stencil.gate):
            return table
        is_run = np.ones((len(stencil.slots), len(circuit.readout.settings)), dtype=bool)
        return table._with_single_gates(is_run)

    @classmethod
    def by_term(cls, circuit: Circuit, stencil: Stencil) -> Packing:
        """Return the table in which each gate has its own rows, with nothing to read yet.

        The readout of ``circuit`` must keep its terms apart. ``only`` chooses the readings.
        """
        assert isinstance(circuit.readout, TermReadout)
        terms_in_group = [np.ptp(terms) + 1 for terms in circuit.readout.terms]
        term_group = np.repeat(np.arange(len(terms_in_group)), terms_in_group)
        table = cls.unshifted(circuit, stencil)
        return replace(table, shifts=stencil.shifts, term_group=term_group)

    def only(self, is_read: np.ndarray, is_summed: np.ndarray) -> Packing:
        """Return a table like this ``by_term`` one that reads the given (gates, terms).

        A group in which no term ``is_summed`` serves the curvature, and not the gradient. The new
        table has the same circuit and shifts, so a sampler need not prepare them again.
        """
        first_terms = self._term_bounds[:-1]
        is_run = np.logical_or.reduceat(is_read, first_terms, axis=1)  # (gates, groups)
        in_gradient = np.logical_or.reduceat(is_summed, first_terms, axis=1)
        table = self._with_single_gates(is_run)
        coefficient = table.coefficient * in_gradient[table.gate, table.group]
        return replace(table, is_read=is_read, coefficient=coefficient)

    def _with_single_gates(self, is_run: np.ndarray) -> Packing:
        """Shift each gate alone, and read it in the given (gates, groups)."""
        row, group = np.nonzero(is_run[self.stencil.gate])
        gate = self.stencil.gate[row]
        _, pack = np.unique(gate * is_run.shape[1] + group, return_inverse=True)
        return replace(
            self,
            shifts=self.stencil.shifts,
            gate=gate,
            shift=row,
            coefficient=self.stencil.coefficient[row],
            row=row,
            group=group,
            pack_of_reading=pack,
            place=np.zeros_like(row),
        )

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The rows and the groups of the table."""
        return len(self.shifts.slot) + 1, len(self.circuit.readout.settings)

    @cached_property
    def cell(self) -> np.ndarray:
        """The circuit of each reading, as a flat index into the table."""
        return self.row * self.shape[1] + self.group

    @cached_property
    def pack(self) -> np.ndarray:
        """The pack of each circuit in the flat table, or -1."""
        pack = np.full(np.prod(self.shape), -1)
        pack[self.cell] = self.pack_of_reading
        return pack

    @cached_property
    def packs(self) -> int:
        """The number of packs."""
        return int(self.pack_of_reading.max(initial=-1)) + 1

    @cached_property
    def pack_size(self) -> int:
        """The most gates in a pack."""
        return int(self.place.max(initial=0)) + 1

    @cached_property
    def _term_bounds(self) -> np.ndarray:
        """The first term of each group, followed by the number of terms."""
        return np.searchsorted(self.term_group, np.arange(self.shape[1] + 1))

    @cached_property
    def mask(self) -> sparse.csr_array:
        """(readings, terms): a table of the terms that each reading adds up."""
        reading = np.arange(len(self.gate))
        term = self.group
        if self.is_read is not None:
            bounds = self._term_bounds
            terms_of_readings = []
            for gate, group in zip(self.gate.tolist(), self.group.tolist()):
                in_group = self.is_read[gate, bounds[group] : bounds[group + 1]]
                terms_of_readings.append(bounds[group] + np.flatnonzero(in_group))
            reading = np.repeat(reading, [len(terms) for terms in terms_of_readings])
            term = np.concatenate([np.zeros(0, dtype=np.int64), *terms_of_readings])
        shape = len(self.gate), len(self.term_group)
        return sparse.csr_array((np.ones(len(term)), (reading, term)), shape)

    @cached_property
    def place_of_term(self) -> np.ndarray:
        """(rows, terms): the place of the gate that each term is read for, or ``pack_size``."""
        reading, term = self.mask.nonzero()
        places = np.full((self.shape[0], len(self.term_group)), self.pack_size, dtype=np.int16)
        places[self.row[reading], term] = self.place[reading]
        return places

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of different readings that share a circuit, each pair once."""
        reading_at = np.full((len(self.pack), self.pack_size), -1)  # (circuits, places)
        reading_at[self.cell, self.place] = np.arange(len(self.cell))
        earlier_place, later_place = np.triu_indices(self.pack_size, 1)
        first = reading_at[:, earlier_place].ravel()
        second = reading_at[:, later_place].ravel()
        is_pair = second >= 0
        return first[is_pair], second[is_pair]

    def prior_variances(self, weights: np.ndarray, are_known: bool) -> np.ndarray:
        """Return (copies, readings and then groups): one shot's variance at random outcomes.

        Args:
            weights: (copies, features): the derivative of the cost by each feature
            are_known: False if ``weights`` only marks the features that are used
        """
        mean_squares, distributions = self._mean_squares
        of_terms = mean_squares @ (weights**2).T  # (terms, copies)
        for term, features in distributions:
            if are_known:
                of_terms[term] += np.ptp(weights[:, features], axis=1) ** 2 / 4
            else:
                of_terms[term] += weights[:, features].any(axis=1) / 4
        of_readings = self.mask @ of_terms
        of_groups = np.add.reduceat(of_terms, self._term_bounds[:-1])
        return np.vstack([of_readings, of_groups]).T

    @cached_property
    def _mean_squares(self) -> tuple[sparse.csr_array, list[tuple[int, slice]]]:
        """The (terms, features) mean squares, and the term and features of each distribution."""
        readout = self.circuit.readout
        squares = []
        distributions = []
        for group, setting in enumerate(readout.settings):
            if isinstance(readout, TermReadout):
                terms = readout.terms[group].tolist()
            else:
                terms = [group] * len(setting.contributions)
            for part, term in zip(setting.contributions, terms):
                if isinstance(part, Parity):
                    squares.append((part.coefficient**2, term, part.feature))
                elif isinstance(part, Diagonal):
                    squares.append((part.values.var(), term, part.feature))
                else:
                    distributions.append((term, part.features))
        square, row, column = np.array(squares).reshape(-1, 3).T
        place = row.astype(int), column.astype(int)
        shape = len(self.term_group), len(readout.offsets)
        return sparse.csr_array((square, place), shape), distributions
