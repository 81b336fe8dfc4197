"""Record the circuits that a cost calls, in place of running them.

Calls that differ only in their angles form one block, and each of them is a copy in that block.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pennylane_icans import compat, patches
from pennylane_icans.circuits.block import Block, Structure
from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.memo import Memo
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.tracing.front import EntryList, Front
from pennylane_icans.tracing.readings import Estimates
from pennylane_icans.tracing.tapes.chaining import Features, through_measured_angles
from pennylane_icans.tracing.tapes.gates import Gates, UnsupportedBroadcast
from pennylane_icans.tracing.tapes.measurements import Measurements

#: The digests in released checkpoints are of circuits without the transforms on their devices.
follows_device_transforms = ContextVar("follows_device_transforms", default=True)
_structures: Memo[Structure] = Memo(256)
_readouts: Memo[Readout] = Memo(64)
#: Blocks, each with its (copies, slots) angles.
Recorded = list[tuple[Block, np.ndarray]]
#: Measures the features of some blocks, out of so many in all. None means that nothing may run.
Look = Callable[[Recorded, int], Estimates | None]


class ShotVector(tuple):
    """What a QNode with a shot vector returns: here one result, repeated."""


@dataclass
class _Copies:
    """Collects the calls that share one structure and device.

    Attributes:
        angles: for each call, (copies, slots)
        features: for each call, (copies, features): their places among those of the whole cost
        count: the copies of all calls
        seen: how many of the calls a look has measured
    """

    structure: Structure
    device: Device
    angles: list[np.ndarray] = field(default_factory=list)
    features: list[np.ndarray] = field(default_factory=list)
    entries: EntryList = field(default_factory=list)
    count: int = 0
    seen: int = 0

    def block(self, entries: EntryList, first_call: int = 0) -> tuple[Block, np.ndarray]:
        """Return the calls from one on as a block, with its angles."""
        features = np.vstack(self.features[first_call:])
        block = Block.gather(self.structure, self.device, features, entries)
        return block, np.vstack(self.angles[first_call:])


class Recorder:
    """Takes the place of the QNodes of one call of a cost."""

    def __init__(self, front: Front, look: Look | None) -> None:
        self.front = front
        self._look = look
        self.n_features = 0
        self._copies: dict[tuple[Structure, Device], _Copies] = {}
        self._looked = Estimates(np.zeros(0), np.zeros(0))

    def call(self, qnode: qml.QNode, args: tuple, kwargs: dict) -> Any:
        """Record one call of a QNode, and return what stands for its result."""
        check_device(qnode.device)
        args, kwargs = self.front.qnode_inputs(args, kwargs)
        tapes, finish = compat.build_tapes(qnode, args, kwargs)
        with qml.QueuingManager.stop_recording():
            is_transformed = compat.untransformed(qnode.device) is not qnode.device
            follows = is_transformed and follows_device_transforms.get()
            record = partial(self._add_transformed if follows else self._add, qnode=qnode)
            output = finish([self.front.each_tape(tape, record) for tape in tapes])
        if qnode.shots.has_partitioned_shots:
            return ShotVector([output] * qnode.shots.num_copies)
        return output

    def is_trained(self, value: Any) -> bool:
        """Return whether a value depends on the trained parameters."""
        return self.front.is_trained(value)

    def recorded(self) -> Recorded:
        """Return every block with its angles."""
        return [copies.block(copies.entries) for copies in self._copies.values()]

    def entries(self) -> list[EntryList]:
        """Return the list that collects the Jacobian entries of each block."""
        return [copies.entries for copies in self._copies.values()]

    def look(self) -> Estimates | None:
        """Measure, in one batch, all the circuits that have been recorded and not yet measured."""
        pending = [
            copies.block(entries=[], first_call=copies.seen)
            for copies in self._copies.values()
            if copies.seen < len(copies.angles)
        ]
        if not pending or self._look is None:
            return None
        with patches.intercepted(None):
            found = self._look(pending, self.n_features)
        for copies in self._copies.values():
            copies.seen = len(copies.angles)
        if found:
            for new, old in zip(found, self._looked):
                new[: len(old)] = old
            self._looked = found
        return found

    def _add_transformed(self, tape: QuantumScript, qnode: qml.QNode) -> Any:
        """Record the tapes that the transforms on a device make of a tape.

        Noise may depend on an angle or on the kind of measurement. So the transforms must see
        the user's tape, and not the shifted circuits and measurement groups that we send.
        """
        with suppress(UnsupportedBroadcast):  # The device must not decompose a gate that we refuse.
            Gates(tape.operations, self.front)
        provider = provider_for(compat.untransformed(qnode.device), compat.mcm_method(qnode))
        tapes, postprocess = provider.apply_transforms(qnode.device, tape.copy(shots=qnode.shots))
        return postprocess([self._add(single, qnode) for single in tapes])[0]

    def _add(self, tape: QuantumScript, qnode: qml.QNode) -> Any:
        """Add a tape to the block of its structure, and return stand-ins for its results."""
        device = compat.untransformed(qnode.device)
        try:
            gates = Gates(tape.operations, self.front)
        except UnsupportedBroadcast:
            tapes, stack = qml.transforms.broadcast_expand(tape)
            return stack([self._add(single, qnode) for single in tapes])
        measurements = Measurements(tape, device, gates, self.front)
        structure = _structure(gates, measurements, compat.mcm_method(qnode))
        angles, is_batch = _angle_rows([self.front.number(angle) for angle in gates.angles])
        copies = self._copies.setdefault((structure, device), _Copies(structure, device))

        def record(rows: np.ndarray) -> Features:
            features = np.arange(len(rows) * measurements.size).reshape(len(rows), -1)
            features += self.n_features
            self.n_features += features.size
            copies.angles.append(rows)
            copies.features.append(features)
            copies.count += len(rows)
            copy = slice(None) if is_batch else 0
            return lambda which: self.front.measured(features[copy, which])

        slots = [slot for slot in gates.trained if gates.rules[slot].bandwidth]
        measured = []
        if self.n_features:  # Before that, no QNode has given a result.
            measured = [slot for slot in slots if self.front.is_measured(gates.angles[slot])]
        trained = {slot: gates.angles[slot] for slot in slots if slot not in measured}
        new_copies = copies.count + np.arange(len(angles))
        self.front.differentiate(tape, trained, new_copies, copies.entries)
        feature = record(angles)
        if measured:
            feature = through_measured_angles(gates, measured, angles, feature, record, self.front)
        results = tuple(result(feature) for result in measurements.results)
        return results[0] if len(results) == 1 else results


def check_device(device: Device) -> None:
    """Refuse a device whose circuits cannot be estimated from shots on qubits."""
    if isinstance(getattr(device, "readout_err", None), int | float):
        raise ValueError(
            f"The device {device.name} has readout_prob={device.readout_err}, with which "
            "PennyLane itself fails to run a circuit. Leave it out, and pass qml.add_noise a "
            "qml.NoiseModel whose meas_map applies qml.BitFlip."
        )
    if "qutrit" in device.name.lower() or "gaussian" in device.name.lower():
        raise ValueError(
            f"The device {device.name} holds qutrits or modes, and only qubits are supported. Use "
            "a qubit device, or one of PennyLane's own optimizers."
        )


def _structure(gates: Gates, measurements: Measurements, mcm_method: str | None) -> Structure:
    """Return the structure of a tape, from the cache if it has been seen before."""
    gates_key = tuple(gates.key)
    readout_key = tuple(measurements.key)

    def make() -> Structure:
        # A readout of mid-circuit results refers to the gates, and cannot be shared.
        is_shared = not any(isinstance(op, qml.ops.MidMeasure) for op in gates.operations)
        key: Hashable = readout_key if is_shared else object()
        readout = _readouts.get(key, measurements.readout)
        circuit = Circuit(gates.without_angles(), tuple(gates.slots), readout, mcm_method)
        return Structure(circuit, tuple(gates.rules), gates_key)

    return _structures.get((gates_key, readout_key, mcm_method), make)


def _angle_rows(values: Sequence[Any]) -> tuple[np.ndarray, bool]:
    """Return the angles as a (copies, slots) array, and whether the tape is broadcast."""
    is_batch = any(getattr(value, "ndim", 0) for value in values)
    rows = np.array(np.broadcast_arrays(*values)).T if is_batch else np.array([values])
    if np.iscomplexobj(rows) and not rows.imag.any():
        rows = rows.real
    if rows.ndim != 2 or np.iscomplexobj(rows) or not np.isfinite(rows).all():
        raise ValueError(
            f"A circuit has the angles {np.array2string(rows, threshold=12)}. Each must be a "
            "finite real number, or a one-dimensional batch of them: check the data of the cost."
        )
    return np.ascontiguousarray(rows, dtype=float), is_batch
