"""Add calibration circuits to a job, within their share of the shots, and learn from them.

Two circuits calibrate any number of qubits: one prepares all zeros, and one all ones.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane.operation import Channel

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import UNSHIFTED, Batch, Circuit, PinnedCircuit
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.errors import warn
from pennylane_icans.limits import check_limit
from pennylane_icans.memo import Memo
from pennylane_icans.mitigation.calibration import (
    LEAST_CONTRAST,
    LIFETIME,
    Calibration,
    Errors,
    QubitCounts,
    check_usable,
)
from pennylane_icans.mitigation.strings import StringReadout, Strings
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.base import Provider, Request
from pennylane_icans.sampling.providers.plain import is_stock
from pennylane_icans.sampling.providers.remote import RemoteProvider

#: The part of all shots that calibration aims for. The rest of a tenth is for providers' rounding.
SHARE = 0.08
#: The fewest shots of a calibration circuit.
LEAST_SHOTS = 50
#: A calibration that would add a job is put off for at most so many jobs.
_MOST_POSTPONED = 10
#: A corrected shot adds to every entry of a distribution, so their number is limited.
_MOST_DISTRIBUTION_WIRES = 10
_PAULIS = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}


class Basis(NamedTuple):
    """How a qubit is read, as far as its errors may depend on that.

    A machine reads every qubit in Z. But a simulator's noise may act before the change of basis,
    and a transform may add other noise for probabilities than for an expectation value.
    """

    letter: str = "Z"
    is_expectation: bool = False


@dataclass
class Group:
    """Qubits that one pair of circuits calibrates, each with its name."""

    provider: Provider
    basis: Basis
    qubits: dict[Any, str] = field(default_factory=dict)


class CalibrationPlan(NamedTuple):
    """The calibration that rides in a job.

    Attributes:
        names: for each batch of the job itself and each of its settings, the qubit of each bit
        groups: those that are calibrated
        batches: their circuits, two for each
        can_wait: whether the job could do without them
        is_postponed: whether it does, although they were due
    """

    names: list[list[tuple[str, ...]]]
    groups: list[Group]
    batches: list[Batch]
    can_wait: bool = False
    is_postponed: bool = False

    def postponed(self) -> CalibrationPlan:
        """Return the plan of the same job without any calibration."""
        return CalibrationPlan(self.names, [], [], is_postponed=True)


class Calibrator:
    """Plans the calibration of each job, and keeps its results.

    Attributes:
        known: all that it has learnt
    """

    def __init__(self) -> None:
        self.known, self._has_warned = Calibration(), False
        self._read: dict[tuple, list[list[tuple[Basis, Any]]]] = {}
        self._devices: dict[str, list[Any]] = {}

    def end_step(self) -> None:
        """Forget which qubits the step's circuits read, since the next may get another layout."""
        self._read, self._devices = {}, {}

    def plan(self, batches: Sequence[Batch], max_shots: int | None) -> CalibrationPlan:
        """Return the calibration that is due with these batches. Nothing changes."""
        names, groups = self._groups(batches)
        known, shots = self.known, sum(int(batch.shots.sum()) for batch in batches)
        allowed = known.earned - known.spent + shots * SHARE / (1 - SHARE)
        each = max(0, int(allowed / (2 * len(groups)))) if groups else 0
        new = [group for group in groups if set(group.qubits.values()) - set(known.qubits)]
        each, least = _in_step_with(batches, each)
        if each < LEAST_SHOTS:
            groups, each = new, least
        copies = -(-each // (max_shots or each))
        planned = np.zeros((copies, 0)), UNSHIFTED, np.full((copies, 1, 1), each // copies)
        riding = [
            Batch(circuit, group.provider.device, *planned)
            for group in groups
            for circuit in _circuits(group)
        ]
        return CalibrationPlan(names, groups, riding, not new and known.postponed < _MOST_POSTPONED)

    def learn(self, plan: CalibrationPlan, found: Sequence[Sequence[Strings]]) -> Errors:
        """Take in all the shots of a job, and return the errors with which to correct them."""
        own, calibration = found[: len(plan.names)], found[len(plan.names) :]
        qubits, now = dict(self.known.qubits), time.time()
        for group, (zeros,), (ones,) in zip(plan.groups, calibration[::2], calibration[1::2]):
            shots = np.array([zeros.shots.sum(), ones.shots.sum()], float)
            misread = np.column_stack([zeros.bits @ zeros.shots, (1 - ones.bits) @ ones.shots])
            when = now * isinstance(group.provider, RemoteProvider)
            for name, errors in zip(group.qubits.values(), misread.astype(float)):
                new = QubitCounts(shots, errors, shots, when)
                qubits[name] = qubits[name].renewed(new) if name in qubits else new
        used = {name for settings in plan.names for bits in settings for name in bits}
        result = {name: qubits[name].error for name in sorted(used)}
        for name, error in result.items():
            check_usable(name, error)
        self.known = Calibration(
            {name: own for name, own in qubits.items() if not 0 < own.time < now - LIFETIME},
            self.known.earned + _shots_of(own) * SHARE / (1 - SHARE),
            self.known.spent + _shots_of(calibration),
            self.known.postponed + 1 if plan.is_postponed else 0,
        )
        return result

    def _groups(self, batches: Sequence[Batch]) -> tuple[list[list[tuple[str, ...]]], list[Group]]:
        """Name the qubit of each bit, and gather the qubits into as few groups as possible."""
        names: list[list[tuple[str, ...]]] = []
        groups: list[Group] = []
        for batch in batches:
            provider = provider_for(batch.device, batch.circuit.mcm_method)
            machine, by_basis = self._machine(provider), dict[Basis, dict[Any, str]]()
            if (key := (batch.circuit, batch.device)) not in self._read:
                self._read[key] = self._qubits_read(batch, provider)
            names.append([tuple(_name(machine, *bit) for bit in own) for own in self._read[key]])
            for bits, own in zip(self._read[key], names[-1]):
                for (basis, qubit), name in zip(bits, own):
                    by_basis.setdefault(basis, {})[qubit] = name
            for basis, qubits in by_basis.items():
                _place(Group(provider, basis, qubits), groups)
        return names, groups

    def _machine(self, provider: Provider) -> str:
        """Return a name for a device that also tells it from another like it in the same cost."""
        alike = self._devices.setdefault(provider.label, [])
        if not any(device is provider.device for device in alike):
            alike.append(provider.device)
        number = [device is provider.device for device in alike].index(True)
        return provider.label + f" number {number + 1}" * bool(number)

    def _qubits_read(self, batch: Batch, provider: Provider) -> list[list[tuple[Basis, Any]]]:
        """Return the basis and the qubit of each bit of each setting, or refuse the circuit."""
        circuit, device, read = batch.circuit, batch.device, []
        is_transformed = compat.transformed(device) is not device and not provider.has_layouts
        is_simulated = is_stock(device) and getattr(device, "noise", None) is None
        by_letter = is_transformed or (is_simulated and provider.has_noise_model)
        has_channels = any(isinstance(op, Channel) for op in circuit.operations)
        for setting in circuit.readout.settings:
            _check_correctable(setting, is_transformed and has_channels)
            letters = (by_letter and setting.letters) or "Z" * setting.width
            with patches.private_queue():
                qubits = provider.readout_qubits(Request(circuit, setting, batch.angles[0], 2))
            _check_declared_errors(provider, qubits)
            kind = is_transformed and not setting.marginals
            read.append([(Basis(letter, kind), qubit) for letter, qubit in zip(letters, qubits)])
        if has_channels and not (provider.has_noise_model or self._has_warned):
            basis, qubits = read[0][0][0], [qubit for _, qubit in read[0]]
            _, ones = _circuits(Group(provider, basis, dict.fromkeys(qubits, "")))
            if not any(isinstance(op, Channel) for op in ones.operations):
                self._has_warned = True
                warn(
                    "readout_mitigation corrects nothing here: the noise channels are part of the "
                    f"circuit, and the device {device.name} itself reads without error. To model "
                    "readout errors, apply qml.add_noise with a meas_map to the device."
                )
        return read


def _in_step_with(batches: Sequence[Batch], shots: int) -> tuple[int, int]:
    """Return the most shots up to ``shots``, and the fewest from ``LEAST_SHOTS``, that suit a job.

    A plugin's job has one shot count. A divisor or a multiple of the shots that its other circuits
    have then leaves those as they are.
    """
    planned = [batch.shots[batch.shots > 0] for batch in batches if not is_stock(batch.device)]
    unit = min((int(own.min()) for own in planned if own.size), default=1)
    most = shots // unit * unit or (unit // -(-unit // shots) if shots > 0 else 0)
    least = -(-LEAST_SHOTS // unit) * unit if unit < LEAST_SHOTS else unit // (unit // LEAST_SHOTS)
    return most, least


def _name(machine: str, basis: Basis, qubit: Any) -> str:
    how = f" in {basis.letter}" * (basis.letter != "Z") + " for expval" * basis.is_expectation
    return f"qubit {qubit!r}{how} of {machine}"


def _shots_of(found: Sequence[Sequence[Strings]]) -> int:
    return int(sum(strings.shots.sum() for settings in found for strings in settings))


def _place(new: Group, groups: list[Group]) -> None:
    """Add qubits to a group that can take them. A simulator's circuit must not grow by that."""
    device = new.provider.device
    alike = [own for own in groups if own.provider.device is device and own.basis == new.basis]
    placed = {qubit for group in alike for qubit in group.qubits}
    left = {qubit: name for qubit, name in new.qubits.items() if qubit not in placed}
    for group in alike:
        if not is_stock(device) or len(group.qubits) + len(left) <= len(new.qubits):
            group.qubits.update(left)
            return
    if left:
        groups.append(Group(new.provider, new.basis, left))


def _check_declared_errors(provider: Provider, qubits: Sequence[Any]) -> None:
    """Refuse a qubit that reads at random, as far as its backend says so beforehand."""
    for qubit in qubits:
        error = provider.declared_readout_error(qubit)
        if abs(1 - 2 * error) < LEAST_CONTRAST:
            raise ValueError(
                f"readout_mitigation cannot correct qubit {qubit} of {provider.name}: the backend "
                f"gives its readout error as {error:.0%}, which is about as good as chance. Give "
                "the device an initial_layout that avoids it."
            )


def _check_correctable(setting: Setting, has_noise_before_basis: bool) -> None:
    if setting.measurement.mv is not None:
        raise ValueError(
            "readout_mitigation cannot correct the results of mid-circuit measurements, since it "
            "calibrates only the readout at the end. Measure the wires at the end of the circuit, "
            "or leave readout_mitigation out."
        )
    if has_noise_before_basis and not setting.letters:
        raise ValueError(
            f"readout_mitigation cannot correct {setting.measurement} on this device: its "
            "transform adds the noise before the change to that basis, so it is no error of single "
            "bits. Write the observable in Pauli words that are grouped qubit-wise."
        )
    check_limit(
        max((len(positions) for _, positions in setting.marginals), default=0),
        _MOST_DISTRIBUTION_WIRES,
        "wires of one qml.probs under readout_mitigation",
        "Ask for the probabilities of fewer wires, or for expectation values.",
    )


_made: WeakKeyDictionary[Any, Memo[tuple[Circuit, Circuit]]] = WeakKeyDictionary()


def _circuits(group: Group) -> tuple[Circuit, Circuit]:
    """Return the circuits that prepare zeros and ones. They are kept, so they compile only once."""
    provider = group.provider
    made = _made.setdefault(provider.device, Memo(64))
    return made.get(
        (group.basis, provider.mcm_method, *group.qubits),
        lambda: (_circuit(group, is_flipped=False), _circuit(group, is_flipped=True)),
    )


def _circuit(group: Group, is_flipped: bool) -> Circuit:
    provider, (letter, is_expectation), wires = group.provider, group.basis, list(group.qubits)
    with patches.private_queue(), qml.QueuingManager.stop_recording():
        gates = [qml.X] * is_flipped + [qml.Hadamard, qml.S][: "ZXY".index(letter)]
        operations = [gate(wires=[wire]) for wire in wires for gate in gates]
        word = qml.prod(*(_PAULIS[letter](wires=[wire]) for wire in wires))
        read = qml.probs(wires=wires) if letter == "Z" else qml.probs(op=word)
        transformed = compat.transformed(provider.device)
        if transformed is not provider.device and not provider.has_layouts:
            tape = qml.tape.QuantumScript(
                operations, [qml.expval(word) if is_expectation else read]
            )
            tapes, _ = provider.apply_transforms(transformed, tape)
            if len(tapes) != 1:
                raise ValueError(
                    f"readout_mitigation cannot calibrate {provider.device.name}: the transform on "
                    f"it turns one circuit into {len(tapes)}. Apply the transform to the QNode."
                )
            operations = tapes[0].operations
    readout = StringReadout((Setting(read, len(wires), letters=letter * len(wires)),), np.zeros(0))
    return PinnedCircuit(tuple(operations), (), readout, provider.mcm_method)
