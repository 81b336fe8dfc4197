"""A circuit as Qiskit's gates, with its angles kept apart so that one transpilation serves all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from pennylane_icans.operators import parameters, with_parameters
from pennylane_icans.sampling.circuit import Circuit
from pennylane_icans.sampling.providers.base import Provider, Request, bound
from pennylane_icans.sampling.readout import Setting


class Gate(NamedTuple):
    """A gate that Qiskit knows. It takes ``angles`` numbers from a row, or has fixed ``data``."""

    name: str
    qubits: tuple[int, ...]
    angles: int
    data: tuple[tuple[tuple[int, ...], bytes], ...]


class Shape(NamedTuple):
    """All of a circuit but its angles."""

    gates: tuple[Gate, ...]
    measured: tuple[int, ...]

    def build(self, width: int) -> Any:
        """The Qiskit circuit. Its classical bits, read as a number, are the outcome."""
        circuit = QuantumCircuit(width, len(self.measured))
        angles = iter(ParameterVector("angle", sum(gate.angles for gate in self.gates)))
        for name, qubits, count, data in self.gates:
            values = [next(angles) for _ in range(count)]
            for shape, content in data:
                array = np.frombuffer(content, complex).reshape(shape)
                values.append(array.tolist() if shape else array.real.item())
            if name == "Barrier":
                circuit.barrier(*qubits)
            elif name == "Identity":
                circuit.id(qubits)
            else:  # Qiskit writes the first qubit of a matrix or a state last.
                order = -1 if name in ("QubitUnitary", "StatePrep") else 1
                circuit.append(QISKIT_OPERATION_MAP[name](*values), qubits[::order])
        circuit.measure(self.measured[::-1], range(len(self.measured)))
        return circuit


Lowered = tuple[tuple[Gate, ...], list[float]]


def _lowered(operations: Sequence[Any], wires: Any, free: bool = True) -> Lowered:
    """Native gates, and their angles. Unless ``free``, the angles are part of the gates."""
    gates, angles = [], []
    for op in operations:
        if "GlobalPhase" in op.name or not op.wires:
            continue
        qubits = tuple(wires.indices(op.wires))
        if free and not any(map(np.ndim, parameters(op))):
            gates.append(Gate(op.name, qubits, len(parameters(op)), ()))
            angles += [float(np.real(angle)) for angle in parameters(op)]
        else:
            arrays = [np.asarray(item, complex) for item in parameters(op)]
            gates.append(Gate(op.name, qubits, 0, tuple((a.shape, a.tobytes()) for a in arrays)))
    return tuple(gates), angles


class Translation:
    """Turns the rows of one circuit into shapes and their rows of angles.

    A gate that Qiskit lacks is decomposed at each of its distinct angles, so nothing is assumed
    of how its parts depend on them. Rows whose parts differ just get different shapes.
    """

    def __init__(self, circuit: Circuit, provider: Provider) -> None:
        device = provider.device
        #: Mid-circuit measurements are deferred, which needs the whole tape.
        self._whole = any(isinstance(op, qml.ops.MidMeasure) for op in circuit.operations)
        self._slots: dict[int, list[int]] = {}
        for slot, (index, _) in enumerate(circuit.slots):
            self._slots.setdefault(index, []).append(slot)
        #: The gates of each operation; None where they must be found for each row.
        self._gates: list[tuple[Gate, ...] | None] = []
        self._bases: dict[Setting, tuple[Gate, ...]] = {}
        for index, op in enumerate(() if self._whole else circuit.operations):
            if index not in self._slots:
                self._gates.append(_lowered(provider.native([op]), device.wires, free=False)[0])
                continue
            parts = provider.native([op])
            known = len(parts) == 1 and parts[0].name == op.name and "GlobalPhase" not in op.name
            self._gates.append(_lowered(parts, device.wires)[0] if known else None)

    def rows(
        self, requests: Sequence[Request], provider: Provider
    ) -> Iterator[tuple[Shape, list[int], np.ndarray]]:
        """For requests in one setting: each shape, the requests that have it, and their angles."""
        circuit, setting, wires = requests[0].circuit, requests[0].setting, provider.device.wires
        if setting not in self._bases:
            basis = provider.native(setting.measurement.diagonalizing_gates())
            self._bases[setting] = _lowered(basis, wires, free=False)[0]
        found: dict[tuple, list[tuple[int, Any]]] = {}
        read = setting.measurement.wires
        if self._whole:
            for k, operations in enumerate(bound(requests)):
                body, _, read = provider.spelled_out(operations, setting)
                gates, angles = _lowered(body, wires)
                found.setdefault((gates,), []).append((k, angles))
        elif None not in self._gates:
            found[tuple(self._gates)] = [(k, r.angles) for k, r in enumerate(requests)]
        else:
            seen: dict[tuple, Lowered] = {}
            for k, request in enumerate(requests):
                parts = list(self._parts(circuit, request.angles, provider, seen))
                angles = [angle for _, own in parts for angle in own]
                found.setdefault(tuple(gates for gates, _ in parts), []).append((k, angles))
        for key, members in found.items():
            gates = (*(gate for part in key for gate in part), *self._bases[setting])
            places, rows = zip(*members)
            yield Shape(gates, tuple(wires.indices(read))), list(places), np.array(rows, float)

    def _parts(
        self, circuit: Circuit, angles: np.ndarray, provider: Provider, seen: dict[tuple, Lowered]
    ) -> Iterator[Lowered]:
        for index, gates in enumerate(self._gates):
            own = angles[self._slots.get(index, [])].tolist()
            if gates is not None:
                yield gates, own
                continue
            if (key := (index, *own)) not in seen:
                parts = provider.native([with_parameters(circuit.operations[index], own)])
                seen[key] = _lowered(parts, provider.device.wires)
            yield seen[key]
