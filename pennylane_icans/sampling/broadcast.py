"""Have a stock simulator compute the probabilities of many shifted circuits in one broadcast."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.circuits.readout import Setting

#: Numbers that one broadcast may hold in its states, or in its probabilities.
_CHUNK_ENTRIES = 1 << 22
#: Above this, Lightning changes the basis of a state faster than NumPy does.
_MOST_STATE_QUBITS = 10


@dataclass(frozen=True)
class Broadcast:
    """Runs the rows of a batch as analytic tapes of at most ``chunk`` rows each."""

    chunk: int
    #: The slots whose gates take a batch of angles.
    batchable: np.ndarray
    #: Whether the device would turn a broadcast into a tape a row, as Lightning does.
    expands: bool

    @classmethod
    def compile(cls, circuit: Circuit, device: Any, angles: Any) -> Broadcast | None:
        """Return an engine for the circuit, or None if the device cannot broadcast it."""
        batchable = np.array([_can_broadcast(circuit, k) for k in range(len(circuit.slots))], bool)
        trial: dict[int, Any] = dict(enumerate(angles))
        trial.update({k: np.full(2, angles[k]) for k in np.flatnonzero(batchable).tolist()})
        try:
            whole = _tapes(circuit.bind(trial), circuit.readout.settings)
            tapes = [part for tape in whole for part in compat.preprocess(device, tape)]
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
        chunk = max(1, _CHUNK_ENTRIES // max((4 if mixed else 2) ** qubits, outcomes))
        return cls(chunk, batchable, len(tapes) > len(whole))

    def probabilities(self, batch: Batch) -> np.ndarray:
        """Return the (copies, rows, classes) probabilities of the circuits that have shots."""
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
                found = _simulate(batch, angles[part], settings, self.expands)
                for setting, outcomes in zip(wanted, found):
                    merged = np.array([readout.sum_by_class(setting, p) for p in outcomes]).clip(0)
                    merged /= merged.sum(axis=1, keepdims=True)
                    result[copy_[part], row[part], classes.spans[setting]] = merged
        return result

    def _parts(self, angles: np.ndarray) -> list[Any]:
        """Split the rows into sets that agree in every angle that cannot be broadcast."""
        if self.batchable.all():
            return [slice(None)]
        _, part = np.unique(angles[:, ~self.batchable], axis=0, return_inverse=True)
        return [np.flatnonzero(part == k) for k in range(part.max() + 1)]


def _tapes(body: list[Any], settings: Sequence[Setting]) -> list[Any]:
    """Return one tape for all settings with a local basis, then one for each entangled basis."""
    # A tracker simplifies observables in place, which can reorder their wires.
    plain = [copy.copy(setting.measurement) for setting in settings if not setting.entangles]
    tapes = [qml.tape.QuantumScript(body, plain)] if plain else []
    for gates, measurement in (
        setting.gates_and_measurement() for setting in settings if setting.entangles
    ):
        tapes.append(qml.tape.QuantumScript(body + gates, [measurement]))
    return tapes


def _simulate(
    batch: Batch, angles: np.ndarray, settings: list[Setting], expands: bool
) -> list[np.ndarray]:
    """Return, for each setting, the probabilities of its outcomes at each row of ``angles``."""
    circuit = batch.circuit
    with patches.private_queue():
        if expands:  # The rows share most of their gates, which the device would each make anew.
            usual = np.sort(angles, axis=0)[len(angles) // 2]
            base = circuit.bind(dict(enumerate(usual)))
            changes = ({k: row[k] for k in np.flatnonzero(row != usual).tolist()} for row in angles)
            bodies = [circuit.bind(change, base) for change in changes]
        else:
            varies = (angles != angles[0]).any(axis=0)
            columns = enumerate(angles.T.copy())
            bodies = [circuit.bind({k: each if varies[k] else each[0] for k, each in columns})]
        device = batch.device
        if expands and _can_reuse_states(circuit, device):  # One broadcast then changes all bases.
            tapes = [qml.tape.QuantumScript(body, [qml.state()]) for body in bodies]
            states = np.array(qml.execute(tapes, device, diff_method=None, cache=False), complex)
            bodies = [[qml.StatePrep(states, device.wires, normalize=True)]]
            device = qml.devices.DefaultQubit(device.wires, seed=0)
        tapes = [tape for body in bodies for tape in _tapes(body, settings)]
        results = qml.execute(tapes, device, diff_method=None, cache=False)
    flat = [
        np.real(part)
        for tape, result in zip(tapes, results)
        for part in (result if len(tape.measurements) > 1 else [result])
    ]
    return [
        np.broadcast_to(np.vstack(flat[k :: len(settings)]), (len(angles), 2**setting.width))
        for k, setting in enumerate(settings)
    ]


def _can_reuse_states(circuit: Circuit, device: Any) -> bool:
    """Return whether it pays to fetch Lightning's final states and change their bases in NumPy."""
    is_small = 0 < len(device.wires or ()) <= _MOST_STATE_QUBITS
    return device.name == "lightning.qubit" and is_small and not circuit.has_mid_measurements


def _can_broadcast(circuit: Circuit, slot: int) -> bool:
    """Return whether the gate of a slot takes a batch of angles, by trying it on its matrix."""
    index, _ = circuit.slots[slot]
    op = circuit.operations[index]
    if op.name in qml.ops.qubit.attributes.supports_broadcasting:
        return True
    if isinstance(op, qml.ops.Conditional | qml.operation.Channel) or len(op.wires) > 8:
        return False

    def at(angle: Any) -> Any:
        return circuit.bind({slot: angle})[index]

    trial = np.array([0.3, 1.1, 2.4])
    try:
        expected = np.array([at(angle).matrix() for angle in trial])
        return at(trial).batch_size == 3 and np.allclose(at(trial).matrix(), expected)
    except Exception:  # A gate that was not written for batches can fail in any way.
        return False
