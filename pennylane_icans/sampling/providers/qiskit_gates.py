"""Translate a circuit to Qiskit with its angles kept apart, so that it is transpiled only once."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pennylane.operation import Operator
from pennylane.wires import Wires
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.operators import parameters, with_parameters
from pennylane_icans.sampling.providers.base import Provider, Request, bind_requests


class FixedArray(NamedTuple):
    """A parameter that does not change, such as a matrix, in a form that can be hashed."""

    shape: tuple[int, ...]
    content: bytes

    @classmethod
    def of(cls, parameter: ArrayLike) -> FixedArray:
        """Freeze a parameter."""
        array = np.asarray(parameter, complex)
        return cls(array.shape, array.tobytes())

    def value(self) -> list | float:
        """Return the parameter as Qiskit takes it."""
        array = np.frombuffer(self.content, complex).reshape(self.shape)
        return array.tolist() if self.shape else array.real.item()


class Gate(NamedTuple):
    """A gate that Qiskit knows. It takes ``n_angles`` numbers from a row, or ``fixed`` ones."""

    name: str
    qubits: tuple[int, ...]
    n_angles: int = 0
    fixed: tuple[FixedArray, ...] = ()

    @property
    def couples(self) -> bool:
        """Whether it makes several qubits interact."""
        return len(self.qubits) > 1 and self.name not in ("Barrier", "Identity")


class Structure(NamedTuple):
    """All of a circuit but its angles."""

    gates: tuple[Gate, ...]
    measured: tuple[int, ...]

    def build(self, width: int) -> QuantumCircuit:
        """Return the Qiskit circuit. Its classical bits, read as a number, are the outcome."""
        circuit = QuantumCircuit(width, len(self.measured))
        symbols = iter(ParameterVector("angle", sum(gate.n_angles for gate in self.gates)))
        for gate in self.gates:
            values = [*islice(symbols, gate.n_angles), *(array.value() for array in gate.fixed)]
            if gate.name == "Barrier":
                circuit.barrier(*gate.qubits)
            elif gate.name == "Identity":
                circuit.id(gate.qubits)
            elif gate.name in ("QubitUnitary", "StatePrep"):  # Qiskit writes the first qubit last.
                circuit.append(QISKIT_OPERATION_MAP[gate.name](*values), gate.qubits[::-1])
            else:
                circuit.append(QISKIT_OPERATION_MAP[gate.name](*values), gate.qubits)
        circuit.measure(self.measured[::-1], range(len(self.measured)))
        return circuit


class GateSequence(NamedTuple):
    """Some gates, and the angles that they take in turn."""

    gates: tuple[Gate, ...]
    angles: Sequence[float] | np.ndarray


class Rows(NamedTuple):
    """The requests that have one structure: the index of each, and its row of angles."""

    structure: Structure
    indices: list[int]
    angles: np.ndarray


def _to_gates(operations: Sequence[Operator], wires: Wires, is_fixed: bool = False) -> GateSequence:
    """Return native operations as gates and angles. If ``is_fixed``, the gates hold the angles."""
    gates = []
    angles = []
    for op in operations:
        if "GlobalPhase" in op.name or not op.wires:
            continue
        qubits = tuple(wires.indices(op.wires))
        values = parameters(op)
        if is_fixed or any(map(np.ndim, values)):
            gates.append(Gate(op.name, qubits, fixed=tuple(map(FixedArray.of, values))))
        else:
            gates.append(Gate(op.name, qubits, n_angles=len(values)))
            angles += [float(np.real(angle)) for angle in values]
    return GateSequence(tuple(gates), angles)


class Translation:
    """Turns the requests of one circuit into structures and their rows of angles.

    A gate that Qiskit lacks is decomposed at each of its distinct angles, so nothing is assumed
    of how its parts depend on them. Rows whose parts differ just get different structures.
    """

    def __init__(self, circuit: Circuit, provider: Provider) -> None:
        #: The gates of each operation; None where they must be found for each row.
        self._gates: list[tuple[Gate, ...] | None] = []
        self._basis_changes: dict[Setting, tuple[Gate, ...]] = {}
        if circuit.has_mid_measurements:  # They are deferred, which needs the whole tape.
            return
        wires = provider.device.wires
        for index, op in enumerate(circuit.operations):
            parts = provider.native_gates([op])
            is_native = len(parts) == 1 and parts[0].name == op.name
            if index not in circuit.slots_by_gate:
                self._gates.append(_to_gates(parts, wires, is_fixed=True).gates)
            elif is_native and "GlobalPhase" not in op.name:
                self._gates.append(_to_gates(parts, wires).gates)
            else:
                self._gates.append(None)

    def rows(self, requests: Sequence[Request], provider: Provider) -> Iterator[Rows]:
        """Group some requests in one setting by their structure."""
        circuit = requests[0].circuit
        setting = requests[0].setting
        wires = provider.device.wires
        measured = setting.measurement.wires
        if circuit.has_mid_measurements:
            natives = [provider.native_circuit(ops, setting) for ops in bind_requests(requests)]
            bodies = [_to_gates(native.body, wires) for native in natives]
            measured = natives[-1].measured
        elif None in self._gates:
            decomposed: dict[tuple, GateSequence] = {}
            bodies = [self._body(request, provider, decomposed) for request in requests]
        else:
            gates = tuple(gate for part in self._gates for gate in part or ())
            bodies = [GateSequence(gates, request.angles) for request in requests]

        basis_change = self._basis_change(setting, provider)
        for gates, indices in _indices_by_gates(bodies).items():
            structure = Structure(gates + basis_change, tuple(wires.indices(measured)))
            yield Rows(structure, indices, np.array([bodies[k].angles for k in indices], float))

    def _basis_change(self, setting: Setting, provider: Provider) -> tuple[Gate, ...]:
        if setting not in self._basis_changes:
            operations = provider.native_gates(setting.measurement.diagonalizing_gates())
            sequence = _to_gates(operations, provider.device.wires, is_fixed=True)
            self._basis_changes[setting] = sequence.gates
        return self._basis_changes[setting]

    def _body(
        self, request: Request, provider: Provider, decomposed: dict[tuple, GateSequence]
    ) -> GateSequence:
        """Translate one request. ``decomposed`` keeps each operation by its index and angles."""
        circuit = request.circuit
        gates: list[Gate] = []
        angles: list[float] = []
        for index, known_gates in enumerate(self._gates):
            op_angles = request.angles[circuit.slots_by_gate.get(index, [])].tolist()
            if known_gates is not None:
                part = GateSequence(known_gates, op_angles)
            else:
                key = (index, *op_angles)
                if key not in decomposed:
                    op = with_parameters(circuit.operations[index], op_angles)
                    decomposed[key] = _to_gates(provider.native_gates([op]), provider.device.wires)
                part = decomposed[key]
            gates.extend(part.gates)
            angles.extend(part.angles)
        return GateSequence(tuple(gates), angles)


def _indices_by_gates(bodies: Sequence[GateSequence]) -> dict[tuple[Gate, ...], list[int]]:
    first = bodies[0].gates
    if all(body.gates is first for body in bodies):  # This saves hashing the gates of every row.
        return {first: list(range(len(bodies)))}
    indices: dict[tuple[Gate, ...], list[int]] = {}
    for index, body in enumerate(bodies):
        indices.setdefault(body.gates, []).append(index)
    return indices
