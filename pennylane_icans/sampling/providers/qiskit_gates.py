"""Translate a circuit to Qiskit with its angles kept apart, so that it is transpiled only once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.operators import parameters, with_parameters
from pennylane_icans.sampling.providers.base import Provider, Request, bind_requests


class Gate(NamedTuple):
    """A gate that Qiskit knows. It takes ``angles`` numbers from a row, or has fixed ``data``."""

    name: str
    qubits: tuple[int, ...]
    angles: int
    data: tuple[tuple[tuple[int, ...], bytes], ...]

    @property
    def couples(self) -> bool:
        """Whether it makes several qubits interact."""
        return len(self.qubits) > 1 and self.name not in ("Barrier", "Identity")


class Shape(NamedTuple):
    """All of a circuit but its angles."""

    gates: tuple[Gate, ...]
    measured: tuple[int, ...]

    def build(self, width: int) -> Any:
        """Return the Qiskit circuit. Its classical bits, read as a number, are the outcome."""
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


def _to_gates(operations: Sequence[Any], wires: Any, free: bool = True) -> Lowered:
    """Return native operations as gates and angles. Unless ``free``, the gates hold the angles."""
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
        self._whole = circuit.has_mid_measurements
        #: The gates of each operation; None where they must be found for each row.
        self._gates: list[tuple[Gate, ...] | None] = []
        self._bases: dict[Setting, tuple[Gate, ...]] = {}
        for index, op in enumerate(() if self._whole else circuit.operations):
            if index not in circuit.slots_by_gate:
                self._gates.append(
                    _to_gates(provider.native_gates([op]), device.wires, free=False)[0]
                )
                continue
            parts = provider.native_gates([op])
            known = len(parts) == 1 and parts[0].name == op.name and "GlobalPhase" not in op.name
            self._gates.append(_to_gates(parts, device.wires)[0] if known else None)

    def rows(
        self, requests: Sequence[Request], provider: Provider
    ) -> Iterator[tuple[Shape, list[int], np.ndarray]]:
        """Yield each shape among requests in one setting, with its requests and their angles."""
        circuit, setting, wires = requests[0].circuit, requests[0].setting, provider.device.wires
        if setting not in self._bases:
            basis = provider.native_gates(setting.measurement.diagonalizing_gates())
            self._bases[setting] = _to_gates(basis, wires, free=False)[0]
        found: dict[tuple, list[tuple[int, Any]]] = {}
        read = setting.measurement.wires
        if self._whole:
            for k, operations in enumerate(bind_requests(requests)):
                body, _, read = provider.native_circuit(operations, setting)
                gates, angles = _to_gates(body, wires)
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
            own = angles[circuit.slots_by_gate.get(index, [])].tolist()
            if gates is not None:
                yield gates, own
                continue
            if (key := (index, *own)) not in seen:
                parts = provider.native_gates([with_parameters(circuit.operations[index], own)])
                seen[key] = _to_gates(parts, provider.device.wires)
            yield seen[key]
