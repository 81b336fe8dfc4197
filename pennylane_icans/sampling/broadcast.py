"""Have a stock simulator compute the probabilities of many shifted circuits in one broadcast."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.circuits.readout import Setting

#: Numbers that one broadcast may hold in its states, or in its probabilities.
_CHUNK_ENTRIES = 1 << 22
#: Above this, Lightning changes the basis of a state faster than NumPy does.
_MOST_STATE_QUBITS = 10
#: Each deferred measurement adds a qubit, which doubles the state.
_MOST_ADDED_QUBITS = 8
#: A gate on more wires is not tried on its matrix.
_MOST_MATRIX_WIRES = 8


@dataclass(frozen=True)
class Broadcast:
    """Runs the rows of a batch as analytic tapes.

    Attributes:
        chunk_size: the most rows of one tape
        batchable: for each slot, whether its gate takes a batch of angles
        expands: whether the device would turn a broadcast into a tape a row, as Lightning does
    """

    chunk_size: int
    batchable: np.ndarray
    expands: bool

    @classmethod
    def compile(cls, circuit: Circuit, device: Device, angles: np.ndarray) -> Broadcast | None:
        """Return an engine for the circuit, or None if the device cannot broadcast it."""
        settings = circuit.readout.settings
        slots = range(len(circuit.slots))
        batchable = np.array([_can_broadcast(circuit, slot) for slot in slots], bool)
        trial = {
            slot: np.full(2, angles[slot]) if batchable[slot] else angles[slot] for slot in slots
        }
        try:
            given = _tapes(circuit.bind(trial), settings)
            tapes = [part for tape in given for part in compat.preprocess(device, tape)]
        except Exception:  # The device sampler either runs the circuit or says what is wrong.
            return None
        qubits = max(len(tape.wires) for tape in tapes)
        if len(tapes) > 2 * len(settings) or qubits > len(circuit.wires) + _MOST_ADDED_QUBITS:
            return None

        has_channels = any(isinstance(op, Channel) for tape in tapes for op in tape.operations)
        has_noise = has_channels or getattr(device, "noise", None) is not None
        is_mixed = has_noise or isinstance(device, qml.devices.DefaultMixed)
        state_size = 4**qubits if is_mixed else 2**qubits
        outcomes = sum(2**setting.width for setting in settings)
        chunk_size = max(1, _CHUNK_ENTRIES // max(state_size, outcomes))
        return cls(chunk_size, batchable, expands=len(tapes) > len(given))

    def probabilities(self, batch: Batch) -> np.ndarray:
        """Return the (copies, rows, classes) probabilities of the circuits that have shots."""
        classes = batch.circuit.readout.classes
        result = np.empty((*batch.shots.shape[:2], len(classes.prior)))
        result[:] = classes.prior
        all_copies, all_rows = np.nonzero(batch.shots.any(axis=2))
        for start in range(0, len(all_rows), self.chunk_size):
            copies = all_copies[start : start + self.chunk_size]
            rows = all_rows[start : start + self.chunk_size]
            angles = batch.shifts.expand(batch.angles[copies], rows)
            for part in self._broadcastable_parts(angles):
                shots = batch.shots[copies[part], rows[part]]
                for setting, chances in self._by_class(batch, angles[part], shots).items():
                    result[copies[part], rows[part], classes.spans[setting]] = chances
        return result

    def _broadcastable_parts(self, angles: np.ndarray) -> Sequence[slice | np.ndarray]:
        """Split the rows into sets that agree in every angle that cannot be broadcast."""
        if self.batchable.all():
            return [slice(None)]
        _, labels = np.unique(angles[:, ~self.batchable], axis=0, return_inverse=True)
        return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]

    def _by_class(
        self, batch: Batch, angles: np.ndarray, shots: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Return the (rows, classes) probabilities of each setting that has shots."""
        readout = batch.circuit.readout
        wanted = np.flatnonzero(shots.any(axis=0)).tolist()
        wanted.sort(key=lambda index: readout.settings[index].entangles)  # as _tapes orders them
        settings = [readout.settings[index] for index in wanted]
        by_class = {}
        for index, by_outcome in zip(wanted, self._simulate(batch, angles, settings)):
            chances = np.array([readout.sum_by_class(index, row) for row in by_outcome]).clip(0)
            by_class[index] = chances / chances.sum(axis=1, keepdims=True)
        return by_class

    def _simulate(
        self, batch: Batch, angles: np.ndarray, settings: list[Setting]
    ) -> list[np.ndarray]:
        """Return, for each setting, the probabilities of its outcomes at each row of ``angles``."""
        circuit = batch.circuit
        device = batch.device
        with patches.private_queue():
            if not self.expands:
                bodies = [_bind_broadcast(circuit, angles)]
            elif _can_reuse_states(circuit, device):  # One broadcast then changes all bases.
                states = _final_states(_bind_rows(circuit, angles), device)
                bodies = [[qml.StatePrep(states, device.wires, normalize=True)]]
                device = qml.devices.DefaultQubit(device.wires, seed=0)
            else:
                bodies = _bind_rows(circuit, angles)
            tapes = [tape for body in bodies for tape in _tapes(body, settings)]
            results = qml.execute(tapes, device, diff_method=None, cache=False)

        measured: list[np.ndarray] = []  # all the settings of one body, then of the next
        for tape, result in zip(tapes, results):
            measured += map(np.real, result if len(tape.measurements) > 1 else [result])
        probabilities = []
        for index, setting in enumerate(settings):
            rows = np.vstack(measured[index :: len(settings)])
            probabilities.append(np.broadcast_to(rows, (len(angles), 2**setting.width)))
        return probabilities


def _tapes(body: list[Operator], settings: Sequence[Setting]) -> list[QuantumScript]:
    """Return one tape for all settings with a local basis, then one for each entangled basis."""
    # A tracker simplifies observables in place, which can reorder their wires.
    local = [copy.copy(setting.measurement) for setting in settings if not setting.entangles]
    tapes = [QuantumScript(body, local)] if local else []
    for setting in settings:
        if setting.entangles:
            gates, measurement = setting.gates_and_measurement()
            tapes.append(QuantumScript(body + gates, [measurement]))
    return tapes


def _bind_broadcast(circuit: Circuit, angles: np.ndarray) -> list[Operator]:
    """Return the gates for all rows at once. Only an angle that varies is broadcast."""
    varies = (angles != angles[0]).any(axis=0)
    columns = enumerate(angles.T.copy())
    return circuit.bind({slot: column if varies[slot] else column[0] for slot, column in columns})


def _bind_rows(circuit: Circuit, angles: np.ndarray) -> list[list[Operator]]:
    """Return the gates of each row. The rows share most, which the device would each make anew."""
    usual = np.sort(angles, axis=0)[len(angles) // 2]
    shared = circuit.bind(dict(enumerate(usual)))
    bodies = []
    for row in angles:
        changed = np.flatnonzero(row != usual).tolist()
        bodies.append(circuit.bind({slot: row[slot] for slot in changed}, shared))
    return bodies


def _can_reuse_states(circuit: Circuit, device: Device) -> bool:
    """Return whether it pays to fetch Lightning's final states and change their bases in NumPy."""
    is_small = 0 < len(device.wires or ()) <= _MOST_STATE_QUBITS
    return device.name == "lightning.qubit" and is_small and not circuit.has_mid_measurements


def _final_states(bodies: list[list[Operator]], device: Device) -> np.ndarray:
    tapes = [QuantumScript(body, [qml.state()]) for body in bodies]
    return np.array(qml.execute(tapes, device, diff_method=None, cache=False), complex)


def _can_broadcast(circuit: Circuit, slot: int) -> bool:
    """Return whether the gate of a slot takes a batch of angles, by trying it on its matrix."""
    index, _ = circuit.slots[slot]
    op = circuit.operations[index]
    if op.name in qml.ops.qubit.attributes.supports_broadcasting:
        return True
    if isinstance(op, qml.ops.Conditional | Channel) or len(op.wires) > _MOST_MATRIX_WIRES:
        return False

    def gate_at(angle: float | np.ndarray) -> Operator:
        return circuit.bind({slot: angle})[index]

    trial = np.array([0.3, 1.1, 2.4])
    try:
        expected = np.array([gate_at(angle).matrix() for angle in trial])
        batched = gate_at(trial)
        return batched.batch_size == len(trial) and np.allclose(batched.matrix(), expected)
    except Exception:  # A gate that was not written for batches can fail in any way.
        return False
