"""Express a backend's calibration as PennyLane channels, for ``icans.qubit``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit

from pennylane_icans.noise.calibration import Calibration
from pennylane_icans.operators import parameters


class BackendNoise:
    """Follows Qiskit's own translation of each gate, so that the noise equals Aer's."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        with qml.QueuingManager.stop_recording():
            # Qiskit writes the first qubit last, hence the reversed wires here and below.
            self._errors = {
                (name, on): qml.QubitChannel(list(kraus), wires=on[::-1])
                for (name, on), kraus in calibration.errors.items()
            }

    def gate(self, op: Any) -> list[Any]:
        """Return the backend's gates for ``op``, each followed by its error."""
        circuit = QuantumCircuit(self._calibration.size)
        for part in self._calibration.route(op):
            wires = part.wires.tolist()
            data = [np.asarray(getval(item)).tolist() for item in parameters(part)]
            gate = QISKIT_OPERATION_MAP[part.name](*data)
            circuit.append(gate, wires[::-1] if part.name == "QubitUnitary" else wires)
        native = self._calibration.translate(circuit)
        result = []
        for instruction in native.data:
            on = tuple(native.find_bit(qubit).index for qubit in instruction.qubits)
            result.append(_pennylane_gate(instruction.operation, on))
            if (instruction.name, on) in self._errors:
                result.append(self._errors[instruction.name, on])
        return result

    def readout(self, wires: Sequence[Any]) -> list[Any]:
        """Return the readout errors as jumps between basis states, just before the measurement."""
        jumps = np.eye(4).reshape(4, 2, 2)
        return [
            qml.QubitChannel(list(jumps * np.sqrt(self._calibration.confusion[wire].T)), wires=wire)
            for wire in wires
        ]


def _pennylane_gate(gate: Any, on: tuple[int, ...]) -> Any:
    rotations = {"rz": qml.RZ, "rx": qml.RX, "ry": qml.RY, "rzz": qml.IsingZZ, "u": qml.U3}
    if gate.name in rotations:
        return rotations[gate.name](*map(float, gate.params), wires=on)
    return qml.QubitUnitary(gate.to_matrix(), wires=on[::-1])
