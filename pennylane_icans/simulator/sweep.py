"""Compute all the shifted circuits of a step in one compiled pass, which is called a sweep."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from pennylane.operation import Channel, StatePrepBase

from pennylane_icans.circuits.circuit import Batch, Circuit, Shifts
from pennylane_icans.simulator.density import DensityProgram
from pennylane_icans.simulator.lowering import Primitive, Unsupported, lower, lower_fixed
from pennylane_icans.simulator.noise import Noise
from pennylane_icans.simulator.statevector import StateProgram


def compile_sweep(circuit: Circuit, shifts: Shifts, noise: Noise | None) -> Sweep | None:
    """Return a sweep over the rows of ``shifts``, or None if it cannot express the circuit."""
    if any(setting.measurement.mv is not None for setting in circuit.readout.settings):
        return None
    mixed = noise is not None or any(isinstance(op, Channel) for op in circuit.operations)
    most_wires = 3 if mixed else 5

    def rewrite(op: Any) -> list[Any]:
        return [op] if noise is None else noise.gate(op)

    first = circuit.operations[0] if circuit.operations else None
    prepared = first if isinstance(first, StatePrepBase) and not mixed else None
    try:
        body = lower(circuit, rewrite, most_wires, start=int(prepared is not None))
        bases = []
        for setting in circuit.readout.settings:
            gates = [
                part for op in setting.measurement.diagonalizing_gates() for part in rewrite(op)
            ]
            errors = noise.readout(setting.measurement.wires) if noise else []
            bases.append(lower_fixed(gates + errors, most_wires))
        wires = list(dict.fromkeys([*circuit.wires, *(w for p in body for w in p.wires)]))
        shared = _shared_rows(body, shifts)
        if mixed:
            return Sweep(DensityProgram(circuit, wires, body, bases, shifts, shared), shared)
        return Sweep(StateProgram(circuit, wires, body, bases, shifts, shared, prepared), shared)
    except Unsupported:
        return None


def _shared_rows(body: list[Primitive], shifts: Shifts) -> np.ndarray:
    """Return the rows that shift one primitive, and share the rest with the unshifted circuit."""
    uses = Counter(primitive.slot for primitive in body)
    single = np.array([uses[slot] == 1 for slot in shifts.slot.tolist()], dtype=bool)
    return np.flatnonzero(single & shifts.is_single & (shifts.scale == 1))


class Sweep:
    """The engine of ``icans.qubit``. Rows that it cannot share are simulated one by one."""

    def __init__(self, program: StateProgram | DensityProgram, shared: np.ndarray) -> None:
        self._program, self._shared = program, shared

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
