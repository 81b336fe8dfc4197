"""The ansätze of free rotations, and the Hamiltonians of the spin models."""

from itertools import combinations, pairwise
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

#: The shape of the paper's ansatz (a): depth 6 on three qubits.
LAYERED_SHAPE = (7, 3, 2)
ISING_FIELD = 1.5


def layered(angles: Any) -> None:
    """The paper's ansatz (a): RY and RZ on every qubit, with a chain of CZ between layers."""
    layers, qubits, _ = angles.shape
    for layer in range(layers):
        if layer:
            for pair in pairwise(range(qubits)):
                qml.CZ(pair)
        for qubit in range(qubits):
            qml.RY(angles[layer, qubit, 0], qubit)
            qml.RZ(angles[layer, qubit, 1], qubit)


def brickwork_size(qubits: int) -> int:
    """The number of angles that ``brickwork`` takes."""
    return qubits + 3 * 2 * (qubits - 1)


def brickwork(angles: Any, qubits: int) -> None:
    """RY on every qubit, then three times: CZ and RY on the even pairs, then on the odd ones."""
    position = iter(range(brickwork_size(qubits)))
    for qubit in range(qubits):
        qml.RY(angles[next(position)], qubit)
    for first in (0, 1) * 3:
        for qubit in range(first, qubits - 1, 2):
            qml.CZ([qubit, qubit + 1])
            qml.RY(angles[next(position)], qubit)
            qml.RY(angles[next(position)], qubit + 1)


def efficient_su2(angles: Any) -> None:
    """RY and RZ on every qubit, with a CNOT on every pair between layers."""
    layers, qubits, _ = angles.shape
    for layer in range(layers):
        if layer:
            for pair in combinations(range(qubits), 2):
                qml.CNOT(pair)
        for qubit in range(qubits):
            qml.RY(angles[layer, qubit, 0], qubit)
            qml.RZ(angles[layer, qubit, 1], qubit)


def real_layers(angles: Any) -> None:
    """RY on every qubit, with a chain of CZ between layers."""
    layers, qubits = angles.shape
    for layer in range(layers):
        if layer:
            for pair in pairwise(range(qubits)):
                qml.CZ(pair)
        for qubit in range(qubits):
            qml.RY(angles[layer, qubit], qubit)


def critical_ising(qubits: int) -> Operator:
    """The open chain of Nicoli et al., arXiv:2406.06150: XX couplings in a field along Z."""
    terms = [qml.X(i) @ qml.X(j) for i, j in pairwise(range(qubits))]
    terms += [qml.Z(i) for i in range(qubits)]
    return qml.Hamiltonian([-1.0] * len(terms), terms)


def heisenberg() -> Operator:
    """The Heisenberg triangle with J = 1 and B = 3. Its ground energy is -6."""
    edges = ((0, 1), (1, 2), (2, 0))
    couplings = [pauli(i) @ pauli(j) for pauli in (qml.X, qml.Y, qml.Z) for i, j in edges]
    return qml.Hamiltonian([1.0] * 9 + [3.0] * 3, couplings + [qml.Z(i) for i in range(3)])


def ising(qubits: int) -> Operator:
    """The open transverse-field Ising chain."""
    couplings = [qml.Z(i) @ qml.Z(j) for i, j in pairwise(range(qubits))]
    fields = [qml.X(i) for i in range(qubits)]
    return qml.Hamiltonian([-1.0] * len(couplings) + [-ISING_FIELD] * qubits, couplings + fields)
