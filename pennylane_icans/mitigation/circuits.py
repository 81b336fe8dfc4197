"""Find out which qubits a job reads, and build the circuits that calibrate them.

Two circuits calibrate any number of qubits: one prepares all zeros, and one all ones.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Channel

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch, Circuit, PinnedCircuit
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.limits import check_limit
from pennylane_icans.memo import Memo
from pennylane_icans.mitigation.bitstrings import BitstringReadout
from pennylane_icans.mitigation.calibration import LEAST_CONTRAST
from pennylane_icans.sampling.providers.base import Provider, Request
from pennylane_icans.sampling.providers.plain import is_stock

#: A corrected shot adds to every entry of a distribution, so their number is limited.
_MOST_DISTRIBUTION_WIRES = 10
_PAULIS = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}
#: The gates that turn 0 and 1 into the eigenstates of each Pauli.
_TO_EIGENSTATES = {"X": [qml.Hadamard], "Y": [qml.Hadamard, qml.S], "Z": []}


class Basis(NamedTuple):
    """How a qubit is read, as far as its errors may depend on that.

    A machine reads every qubit in Z. But a simulator's noise may act before the change of basis,
    and a transform may add other noise for probabilities than for an expectation value.
    """

    letter: str = "Z"
    is_expectation: bool = False


class MeasuredQubit(NamedTuple):
    """Where one bit of an outcome comes from."""

    qubit: Hashable
    basis: Basis

    def name(self, machine: str) -> str:
        """Return the name under which its calibration is stored."""
        name = f"qubit {self.qubit!r}"
        if self.basis.letter != "Z":
            name += f" in {self.basis.letter}"
        if self.basis.is_expectation:
            name += " for expval"
        return f"{name} of {machine}"


class QubitGroup(NamedTuple):
    """Qubits that one pair of circuits calibrates, with the stored name of each."""

    provider: Provider
    basis: Basis
    names: Mapping[Hashable, str]


class CalibrationCircuits(NamedTuple):
    """The circuits that prepare each qubit of a group as a 0, and as a 1."""

    zeros: Circuit
    ones: Circuit


_made: WeakKeyDictionary[Device, Memo[CalibrationCircuits]] = WeakKeyDictionary()


def measured_qubits(batch: Batch, provider: Provider) -> list[list[MeasuredQubit]]:
    """Return the source of each bit of each setting, or refuse a circuit that has no correction."""
    circuit = batch.circuit
    is_transformed = _has_noise_transform(provider)
    is_simulated = is_stock(batch.device) and getattr(batch.device, "noise", None) is None
    depends_on_letter = is_transformed or (is_simulated and provider.has_noise_model)
    by_setting = []
    for setting in circuit.readout.settings:
        _check_correctable(setting, is_transformed and has_channels(circuit))
        with patches.private_queue():
            qubits = provider.readout_qubits(Request(circuit, setting, batch.angles[0], 2))
        _check_declared_errors(provider, qubits)
        letters = setting.letters if depends_on_letter and setting.letters else "Z" * setting.width
        is_expectation = is_transformed and not setting.marginals
        bases = [Basis(letter, is_expectation) for letter in letters]
        by_setting.append(list(map(MeasuredQubit, qubits, bases)))
    return by_setting


def has_channels(circuit: Circuit) -> bool:
    """Return whether noise is among the operations of a circuit."""
    return any(isinstance(op, Channel) for op in circuit.operations)


def _has_noise_transform(provider: Provider) -> bool:
    """Return whether a transform on the device acts on the very wires that are read."""
    return compat.transformed(provider.device) is not provider.device and not provider.has_layouts


def _check_declared_errors(provider: Provider, qubits: Sequence[Hashable]) -> None:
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


def calibration_circuits(group: QubitGroup) -> CalibrationCircuits:
    """Return the circuits of a group. They are kept, so they compile only once."""

    def make() -> CalibrationCircuits:
        return CalibrationCircuits(_circuit(group, bit=0), _circuit(group, bit=1))

    made = _made.setdefault(group.provider.device, Memo(64))
    return made.get((group.basis, group.provider.mcm_method, *group.names), make)


def _circuit(group: QubitGroup, bit: int) -> Circuit:
    """Prepare every qubit of a group in the state that should read as ``bit``."""
    provider = group.provider
    letter = group.basis.letter
    wires = list(group.names)
    with patches.private_queue(), qml.QueuingManager.stop_recording():
        operations = []
        for wire in wires:
            if bit:
                operations.append(provider.flip(wire))
            operations += [gate(wires=[wire]) for gate in _TO_EIGENSTATES[letter]]
        word = qml.prod(*(_PAULIS[letter](wires=[wire]) for wire in wires))
        probabilities = qml.probs(wires=wires) if letter == "Z" else qml.probs(op=word)
        if _has_noise_transform(provider):
            measurement = qml.expval(word) if group.basis.is_expectation else probabilities
            tape = qml.tape.QuantumScript(operations, [measurement])
            tapes, _ = provider.apply_transforms(compat.transformed(provider.device), tape)
            if len(tapes) != 1:
                raise ValueError(
                    f"readout_mitigation cannot calibrate {provider.device.name}: the transform on "
                    f"it turns one circuit into {len(tapes)}. Apply the transform to the QNode."
                )
            operations = tapes[0].operations
    setting = Setting(probabilities, len(wires), letters=letter * len(wires))
    readout = BitstringReadout((setting,), offsets=np.zeros(0))
    return PinnedCircuit(tuple(operations), (), readout, provider.mcm_method)
