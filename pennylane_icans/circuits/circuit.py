"""Define the records that pass between planning and sampling: circuits, shifts and counts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from pennylane_icans.circuits.readout import Classes, Readout
from pennylane_icans.circuits.terms import ObservedOutcomes
from pennylane_icans.operators import parameters, with_parameters


@dataclass(frozen=True, eq=False)
class Circuit:
    """The structure of a circuit, without the values of its angles.

    ``slots[k] = (i, j)`` says that angle ``k`` is parameter ``j`` of ``operations[i]``. The
    values that the operations hold in those places mean nothing.
    """

    operations: tuple[Operator, ...]
    slots: tuple[tuple[int, int], ...]
    readout: Readout
    mcm_method: str | None
    #: For each device, what the samplers have worked out about running this circuit on it.
    engines: WeakKeyDictionary = field(default_factory=WeakKeyDictionary, init=False, repr=False)

    @cached_property
    def wires(self) -> list[Hashable]:
        """The wires that the circuit acts on or measures, in order of first use."""
        measurements = [setting.measurement for setting in self.readout.settings]
        users = [*self.operations, *measurements]
        return list(dict.fromkeys(wire for user in users for wire in user.wires))

    @cached_property
    def slots_by_gate(self) -> dict[int, list[int]]:
        """The slots of each operation that has any, by its index."""
        found: dict[int, list[int]] = {}
        for slot, (index, _) in enumerate(self.slots):
            found.setdefault(index, []).append(slot)
        return found

    @cached_property
    def has_mid_measurements(self) -> bool:
        """Whether the circuit makes mid-circuit measurements."""
        return any(isinstance(op, MidMeasure) for op in self.operations)

    def bind(
        self, angles: dict[int, Any], operations: Sequence[Operator] | None = None
    ) -> list[Operator]:
        """Return the operations with the given slots set to the given angles."""
        bound = list(self.operations if operations is None else operations)
        new_parameters: dict[int, list[Any]] = {}
        for slot, angle in angles.items():
            index, position = self.slots[slot]
            if index not in new_parameters:
                new_parameters[index] = list(parameters(bound[index]))
            new_parameters[index][position] = angle
        for index, values in new_parameters.items():
            bound[index] = with_parameters(bound[index], values)
        return bound


class PinnedCircuit(Circuit):
    """A circuit of one-qubit gates on the machine's own qubits, which no layout may move."""


@dataclass(frozen=True, eq=False)
class Shifts:
    """The parameter shifts of a circuit, one a row, followed by a last row that is not shifted.

    Row ``r`` sets angle ``slot[r]`` to ``scale[r] * angle + shift[r]``. It does the same to the
    slots in ``others[r]``, which is padded with -1.
    """

    slot: np.ndarray
    scale: np.ndarray
    shift: np.ndarray
    others: np.ndarray | None = None

    @cached_property
    def is_single(self) -> np.ndarray:
        """Whether each shifted row moves one slot only."""
        if self.others is None:
            return np.ones(len(self.slot), dtype=bool)
        return self.others[:, 0] < 0

    def expand(self, angles: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the (rows, slots) angles of the given rows, from the unshifted ones of each."""
        angles = np.array(np.broadcast_to(angles, (len(rows), angles.shape[-1])))
        # Each angle that moves is the entry (moved, slots) of the result.
        moved = np.flatnonzero(rows < len(self.slot))
        slots = self.slot[rows[moved]]
        if self.others is not None:
            table = np.column_stack([slots, self.others[rows[moved]]])
            line, column = np.nonzero(table >= 0)
            moved = moved[line]
            slots = table[line, column]
        row = rows[moved]
        angles[moved, slots] = self.scale[row] * angles[moved, slots] + self.shift[row]
        return angles


UNSHIFTED = Shifts(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


class Batch(NamedTuple):
    """Circuits to run: ``angles`` is (copies, slots), and ``shots`` is (copies, rows, settings).

    ``drawn`` says that the shots were drawn at random, so that the tally must hold just so many.
    """

    circuit: Circuit
    device: Device
    angles: np.ndarray
    shifts: Shifts
    shots: np.ndarray
    drawn: bool = False


class Tally(NamedTuple):
    """The results of a batch: ``counts`` is (copies, rows, classes), out of ``shots``.

    If the circuit is read term by term, ``counts`` holds the unshifted row alone, and ``hits``
    all rows.
    """

    counts: np.ndarray
    classes: Classes
    shots: np.ndarray
    hits: Sequence[ObservedOutcomes] = ()
