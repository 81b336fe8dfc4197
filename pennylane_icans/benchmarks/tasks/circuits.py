"""The ansätze and Hamiltonians of the benchmark tasks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

#: The shape of the paper's ansatz (a): depth 6 on three qubits.
LAYERED_SHAPE = (7, 3, 2)
ISING_FIELD = 1.5
#: A 3-regular graph of eight nodes that is not bipartite.
MAXCUT_EDGES = (
    *((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 0)),
    *((0, 2), (1, 5), (3, 6), (4, 7)),
)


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
        for pair in combinations(range(qubits), 2) if layer else ():
            qml.CNOT(pair)
        for qubit in range(qubits):
            qml.RY(angles[layer, qubit, 0], qubit)
            qml.RZ(angles[layer, qubit, 1], qubit)


def real_layers(angles: Any) -> None:
    """RY on every qubit, with a chain of CZ between layers."""
    layers, qubits = angles.shape
    for layer in range(layers):
        for pair in pairwise(range(qubits)) if layer else ():
            qml.CZ(pair)
        for qubit in range(qubits):
            qml.RY(angles[layer, qubit], qubit)


def critical_ising(qubits: int) -> Any:
    """The open chain of Nicoli et al., arXiv:2406.06150: XX couplings in a field along Z."""
    terms = [qml.X(i) @ qml.X(j) for i, j in pairwise(range(qubits))]
    terms += [qml.Z(i) for i in range(qubits)]
    return qml.Hamiltonian([-1.0] * len(terms), terms)


def heisenberg() -> Any:
    """The Heisenberg triangle with J = 1 and B = 3. Its ground energy is -6."""
    edges = ((0, 1), (1, 2), (2, 0))
    couplings = [pauli(i) @ pauli(j) for pauli in (qml.X, qml.Y, qml.Z) for i, j in edges]
    return qml.Hamiltonian([1.0] * 9 + [3.0] * 3, couplings + [qml.Z(i) for i in range(3)])


def ising(qubits: int) -> Any:
    """The open transverse-field Ising chain."""
    couplings = [qml.Z(i) @ qml.Z(j) for i, j in pairwise(range(qubits))]
    fields = [qml.X(i) for i in range(qubits)]
    return qml.Hamiltonian([-1.0] * len(couplings) + [-ISING_FIELD] * qubits, couplings + fields)


def maxcut(edges: Sequence[tuple[int, int]]) -> Any:
    """Minus the size of the cut."""
    terms = [qml.Z(i) @ qml.Z(j) for i, j in edges]
    return qml.Hamiltonian([0.5] * len(terms) + [-0.5 * len(terms)], [*terms, qml.I(0)])


def qaoa(angles: Any, edges: Sequence[tuple[int, int]]) -> None:
    """One layer of QAOA for each row (gamma, beta) of ``angles``."""
    nodes = sorted({node for edge in edges for node in edge})
    for node in nodes:
        qml.Hadamard(node)
    for layer in range(len(angles)):
        for edge in edges:
            qml.IsingZZ(angles[layer, 0], edge)
        for node in nodes:
            qml.RX(-2 * angles[layer, 1], node)


class Molecule(NamedTuple):
    """The active electrons, with all their single and double excitations."""

    hamiltonian: Any
    qubits: int
    excitations: list[list[int]]
    electrons: int

    def ansatz(self, angles: Any) -> None:
        """The Hartree-Fock state, then one gate for each excitation."""
        for wire in range(self.electrons):
            qml.X(wire)
        for index, wires in enumerate(self.excitations):
            (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(
                angles[index], wires
            )


#: Atoms in a line, their spacing in bohr, core orbitals, active orbitals and active electrons.
MOLECULES: dict[str, tuple[list[str], float, list[int], list[int], int]] = {
    "h2": (["H", "H"], 1.401, [], [0, 1], 2),
    "h4": (["H"] * 4, 1.89, [], [0, 1, 2, 3], 4),
    "lih": (["Li", "H"], 3.015, [0], [1, 2, 5], 2),
    "lih-12": (["Li", "H"], 3.015, [], [0, 1, 2, 3, 4, 5], 4),
}


@cache
def molecule(name: str) -> Molecule:
    """One of ``MOLECULES``, in the STO-3G basis."""
    symbols, bohr, core, active, electrons = MOLECULES[name]
    positions = [(0, 0, k * bohr) for k in range(len(symbols))]
    return active_space(symbols, positions, core, active, electrons)


def active_space(
    symbols: list[str], positions: Any, core: list[int], active: list[int], electrons: int
) -> Molecule:
    """Build the Hamiltonian of some orbitals in the STO-3G basis. Positions are in bohr."""
    geometry = qml.numpy.array(positions, requires_grad=False)
    system = qml.qchem.Molecule(symbols, geometry)
    sentence = qml.qchem.diff_hamiltonian(system, core=core, active=active)().pauli_rep
    # Fixed signs, rounding and order, so that every machine builds the same Hamiltonian. The sign
    # that the eigensolver gives an orbital depends on the processor.
    orbitals = np.asarray(system.mo_coefficients).T[active]
    signs = np.repeat([np.sign(orbital[abs(orbital) > 0.01][0]) for orbital in orbitals], 2)
    terms = []
    for word, coefficient in sentence.items():
        if abs(coefficient) > 1e-8:
            sign = np.prod([signs[wire] for wire, pauli in word.items() if pauli != "Z"])
            terms.append((round(float(sign * np.real(coefficient)), 10), word))
    terms.sort(key=lambda term: sorted(term[1].items()))
    operators = [word.operation(wire_order=[0]) for _, word in terms]
    singles, doubles = qml.qchem.excitations(electrons, 2 * len(active))
    hamiltonian = qml.Hamiltonian([c for c, _ in terms], operators)
    return Molecule(hamiltonian, 2 * len(active), doubles + singles, electrons)
