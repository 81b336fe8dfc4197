"""The probabilities sampler: a stock simulator computes many shifted circuits in one broadcast."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans import compat, patches
from pennylane_icans.sampling.circuit import Batch, Circuit, Shifts
from pennylane_icans.sampling.readout import Setting

#: Numbers that one broadcast may hold in its states, or in its probabilities.
_CHUNK_ENTRIES = 1 << 22


@dataclass(frozen=True)
class Broadcast:
    """Runs the rows of a batch as analytic tapes of at most ``chunk`` rows each."""

    chunk: int
    #: The slots whose gates take a batch of angles.
    batchable: np.ndarray

    @classmethod
    def compile(
        cls, circuit: Circuit, device: Any, shifts: Shifts, angles: Any
    ) -> Broadcast | None:
        """An engine for the circuit, or None if the device cannot compute it in this way."""
        batchable = np.array([_broadcasts(circuit, k) for k in range(len(circuit.slots))], bool)
        trial: dict[int, Any] = dict(enumerate(angles))
        trial.update({k: np.full(2, angles[k]) for k in np.flatnonzero(batchable).tolist()})
        try:
            tapes = [
                part
                for tape in _tapes(circuit, trial, circuit.readout.settings)
                for part in compat.preprocess(device, tape)
            ]
        except Exception:  # The device sampler either runs the circuit or says what is wrong.
            return None
        if len(tapes) > len(circuit.readout.settings) * 2:
            return None
        operations = [op for tape in tapes for op in tape.operations]
        mixed = isinstance(device, qml.devices.DefaultMixed) or any(
            isinstance(op, qml.operation.Channel) for op in operations
        )
        qubits = max(len(tape.wires) for tape in tapes)
        if qubits > len(circuit.wires) + 8:  # Each deferred measurement can double the state.
            return None
        outcomes = sum(2**setting.width for setting in circuit.readout.settings)
        return cls(
            max(1, _CHUNK_ENTRIES // max((4 if mixed else 2) ** qubits, outcomes)), batchable
        )

    def probabilities(self, batch: Batch) -> np.ndarray:
        """(copies, rows, classes)."""
        readout = batch.circuit.readout
        classes = readout.classes
        result = np.empty((*batch.shots.shape[:2], len(classes.prior)))
        result[:] = classes.prior
        copies, rows = np.nonzero(batch.shots.any(axis=2))
        for start in range(0, len(rows), self.chunk):
            copy_, row = copies[start : start + self.chunk], rows[start : start + self.chunk]
            angles = batch.shifts.expand(batch.angles[copy_], row)
            for part in self._parts(angles):
                wanted = np.flatnonzero(batch.shots[copy_[part], row[part]].any(axis=0)).tolist()
                wanted.sort(key=lambda index: readout.settings[index].entangles)
                settings = [readout.settings[index] for index in wanted]
                for setting, outcomes in zip(wanted, _simulate(batch, angles[part], settings)):
                    merged = np.array([readout.merge(setting, p) for p in outcomes]).clip(0)
                    merged /= merged.sum(axis=1, keepdims=True)
                    result[copy_[part], row[part], classes.spans[setting]] = merged
        return result

    def _parts(self, angles: np.ndarray) -> list[Any]:
        """Sets of rows that agree in every angle that cannot be broadcast."""
        if self.batchable.all():
            return [slice(None)]
        _, part = np.unique(angles[:, ~self.batchable], axis=0, return_inverse=True)
        return [np.flatnonzero(part == k) for k in range(part.max() + 1)]


def _tapes(circuit: Circuit, angles: dict[int, Any], settings: Sequence[Setting]) -> list[Any]:
    """One tape for all the settings that do not entangle, and then one for each that does."""
    body = circuit.bind(angles)
    # A tracker simplifies observables in place, which can reorder their wires.
    plain = [copy.copy(setting.measurement) for setting in settings if not setting.entangles]
    tapes = [qml.tape.QuantumScript(body, plain)] if plain else []
    for gates, measurement in (setting.spelled_out() for setting in settings if setting.entangles):
        tapes.append(qml.tape.QuantumScript(body + gates, [measurement]))
    return tapes


def _simulate(batch: Batch, angles: np.ndarray, settings: list[Setting]) -> list[np.ndarray]:
    """For each setting, the probabilities of its outcomes at each row of ``angles``."""
    varies = (angles != angles[0]).any(axis=0)
    columns = {k: column if varies[k] else column[0] for k, column in enumerate(angles.T.copy())}
    with patches.private_queue():
        tapes = _tapes(batch.circuit, columns, settings)
        results = qml.execute(tapes, batch.device, diff_method=None, cache=False)
    flat = [
        part
        for tape, result in zip(tapes, results)
        for part in (result if len(tape.measurements) > 1 else [result])
    ]
    return [
        np.broadcast_to(np.real(result), (len(angles), 2**setting.width))
        for setting, result in zip(settings, flat)
    ]


def _broadcasts(circuit: Circuit, slot: int) -> bool:
    """Whether the gate of a slot takes a batch of angles, tried on its own matrix."""
    index, position = circuit.slots[slot]
    op = circuit.operations[index]
    if op.name in qml.ops.qubit.attributes.supports_broadcasting:
        return True
    if isinstance(op, qml.ops.Conditional | qml.operation.Channel) or len(op.wires) > 8:
        return False

    def at(angle: Any) -> Any:
        return compat.with_data(op, [*op.data[:position], angle, *op.data[position + 1 :]])

    trial = np.array([0.3, 1.1, 2.4])
    try:
        expected = np.array([at(angle).matrix() for angle in trial])
        return at(trial).batch_size == 3 and np.allclose(at(trial).matrix(), expected)
    except Exception:  # A gate that was not written for batches can fail in any way.
        return False
