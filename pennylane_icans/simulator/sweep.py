"""Compute all the shifted circuits of a step in one compiled pass, which is called a sweep."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from pennylane.operation import Channel, Operator, StatePrepBase

from pennylane_icans.circuits.circuit import Batch, Circuit, Shifts
from pennylane_icans.memo import Memo
from pennylane_icans.operators import without_ladders
from pennylane_icans.simulator import noisy_gates
from pennylane_icans.simulator.density import DensityProgram
from pennylane_icans.simulator.lowering import Primitive, Unsupported, lower_fixed, lower_rotations
from pennylane_icans.simulator.noise import Noise
from pennylane_icans.simulator.statevector import StateProgram
from pennylane_icans.simulator.transfer import Transfer

#: Without noise, a gate on more wires is decomposed.
_MOST_WIRES = 5
#: Each operator is kept beside its primitives, so that no other can take its id.
_rotations: Memo[tuple[Operator, list[Primitive]]] = Memo(1024)


def compile_sweep(circuit: Circuit, shifts: Shifts, noise: Noise | None) -> Sweep | None:
    """Return a sweep over the rows of ``shifts``, or None if it cannot express the circuit."""
    if any(setting.measurement.mv is not None for setting in circuit.readout.settings):
        return None
    try:
        if noise is not None or any(isinstance(op, Channel) for op in circuit.operations):
            return _on_density_matrices(circuit, shifts, noise)
        return _on_state_vectors(circuit, shifts)
    except Unsupported:
        return None


def _on_state_vectors(circuit: Circuit, shifts: Shifts) -> Sweep:
    prepared = None
    body: list[Primitive] = []
    for index, op in enumerate(circuit.operations):
        if index == 0 and isinstance(op, StatePrepBase):
            prepared = op
        elif slots := circuit.slots_by_gate.get(index):
            body += _lowered_rotations(op, slots)
        else:
            body += lower_fixed([op], _MOST_WIRES)
    bases = [
        lower_fixed(setting.measurement.diagonalizing_gates(), _MOST_WIRES)
        for setting in circuit.readout.settings
    ]
    shared = _shared_rows(body, shifts)
    program = StateProgram(circuit, _wires(circuit, body), body, bases, shifts, shared, prepared)
    return Sweep(program, shared)


def _lowered_rotations(op: Operator, slots: list[int]) -> list[Primitive]:
    """They are kept, since a circuit is compiled anew whenever other gates are shifted."""

    def lower() -> list[Primitive]:
        return lower_rotations(op, slots, without_ladders, _MOST_WIRES)

    _, primitives = _rotations.get((id(op), *slots), lambda: (op, lower()))
    return primitives


def _on_density_matrices(circuit: Circuit, shifts: Shifts, noise: Noise | None) -> Sweep:
    body: list[Transfer] = []
    for index, op in enumerate(circuit.operations):
        if slots := circuit.slots_by_gate.get(index):
            for transfer in noisy_gates.rotation(op, noise).transfers:
                is_fixed = transfer.slot < 0
                body.append(transfer if is_fixed else transfer._replace(slot=slots[transfer.slot]))
        else:
            body += noisy_gates.fixed_gate(op, noise).transfers
    bases = []
    for setting in circuit.readout.settings:
        measurement = setting.measurement
        gates = [noisy_gates.fixed_gate(op, noise) for op in measurement.diagonalizing_gates()]
        gates.append(noisy_gates.readout(measurement.wires, noise))
        bases.append([transfer for gate in gates for transfer in gate.transfers])
    shared = _shared_rows(body, shifts)
    program = DensityProgram(circuit, _wires(circuit, body), body, bases, shifts, shared)
    return Sweep(program, shared)


def _wires(circuit: Circuit, body: Sequence[Primitive | Transfer]) -> list[Hashable]:
    """Return the wires of a circuit, and then any that only its routing touches."""
    return list(dict.fromkeys([*circuit.wires, *(wire for part in body for wire in part.wires)]))


def _shared_rows(body: Sequence[Primitive | Transfer], shifts: Shifts) -> np.ndarray:
    """Return the rows that shift one part, and share the rest with the unshifted circuit."""
    uses = Counter(part.slot for part in body)
    is_used_once = np.array([uses[slot] == 1 for slot in shifts.slot.tolist()], dtype=bool)
    return np.flatnonzero(is_used_once & shifts.is_single & (shifts.scale == 1))


class Sweep:
    """The engine of ``icans.qubit``. Rows that it cannot share are simulated one by one."""

    def __init__(self, program: StateProgram | DensityProgram, shared: np.ndarray) -> None:
        self._program = program
        self._shared = shared

    def probabilities(self, batch: Batch) -> np.ndarray:
        """Return the (copies, rows, classes) probabilities of a batch."""
        copies, rows, _ = batch.shots.shape
        if batch.device.tracker.active:
            batch.device.tracker.update(batches=1, executions=int(np.count_nonzero(batch.shots)))
            batch.device.tracker.record()
        if rows == 1:
            return self._program.evaluate(batch.angles, batch.shots[:, 0] > 0)[:, None]
        result = np.empty((copies, rows, len(batch.circuit.readout.classes.prior)))
        for angles, shots, out in zip(batch.angles, batch.shots, result):
            self._program.sweep(angles, out)
            if len(self._shared) < rows - 1:
                others = np.delete(np.arange(rows - 1), self._shared)
                moved = batch.shifts.expand(angles, others)
                out[others] = self._program.evaluate(moved, shots[others] > 0)
        return result
