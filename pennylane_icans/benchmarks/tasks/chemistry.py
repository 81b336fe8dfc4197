"""Molecules in the STO-3G basis, their exact energies, and the angles that cost no shot.

Energies are in hartree, and lengths in bohr. No optimizer ever sees what is worked out here.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.optimize import minimize


class Molecule(NamedTuple):
    """The active electrons, with all their double and then single excitations."""

    hamiltonian: Operator
    qubits: int
    excitations: list[list[int]]
    electrons: int

    def ansatz(self, angles: Any) -> None:
        """Prepare the Hartree-Fock state, then apply one gate for each excitation."""
        for wire in range(self.electrons):
            qml.X(wire)
        for index, wires in enumerate(self.excitations):
            gate = qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation
            gate(angles[index], wires)

    def template(self, angles: Any, is_uccsd: bool) -> None:
        """Apply ``qml.UCCSD`` or ``qml.AllSinglesDoubles``, whose angles have the singles first."""
        wires = range(self.qubits)
        state = qml.qchem.hf_state(self.electrons, self.qubits)
        singles, doubles = qml.qchem.excitations(self.electrons, self.qubits)
        if is_uccsd:
            qml.UCCSD(angles, wires, *qml.qchem.excitations_to_wires(singles, doubles), state)
        else:
            qml.AllSinglesDoubles(angles, wires, state, singles, doubles)


def active_space(
    symbols: list[str],
    positions: Sequence[Sequence[float]],
    core: list[int],
    active: list[int],
    electrons: int,
    charge: int = 0,
) -> Molecule:
    """Build the Hamiltonian of some orbitals."""
    geometry = qml.numpy.array(positions, requires_grad=False)
    system = qml.qchem.Molecule(symbols, geometry, charge=charge)
    sentence = qml.qchem.diff_hamiltonian(system, core=core, active=active)().pauli_rep
    # Fixed signs, rounding and order, so that every machine builds the same Hamiltonian. The sign
    # that the eigensolver gives an orbital depends on the processor.
    orbitals = np.asarray(system.mo_coefficients).T[active]
    signs = np.repeat([np.sign(orbital[abs(orbital) > 0.01][0]) for orbital in orbitals], 2)
    words = [word for word, coefficient in sentence.items() if abs(coefficient) > 1e-8]
    words.sort(key=lambda word: sorted(word.items()))
    coefficients = []
    for word in words:
        sign = np.prod([signs[wire] for wire, pauli in word.items() if pauli != "Z"])
        coefficients.append(round(float(sign * np.real(sentence[word])), 10))
    hamiltonian = qml.Hamiltonian(coefficients, [word.operation(wire_order=[0]) for word in words])
    qubits = 2 * len(active)
    singles, doubles = qml.qchem.excitations(electrons, qubits)
    return Molecule(hamiltonian, qubits, doubles + singles, electrons)


class _Rotation:
    """An excitation as a rotation of pairs of real amplitudes, with PennyLane's sign.

    Under UCCSD, each pair turns with the sign of the occupied orbitals that the electrons pass.
    """

    def __init__(self, wires: list[int], qubits: int, is_uccsd: bool) -> None:
        index = np.arange(2**qubits)
        bits = (index[:, None] >> np.arange(qubits)[::-1]) & 1
        emptied = wires[: len(wires) // 2]
        filled = wires[len(wires) // 2 :]
        self._lower = index[bits[:, emptied].all(axis=1) & ~bits[:, filled].any(axis=1)]
        self._upper = self._lower ^ sum(1 << (qubits - 1 - wire) for wire in wires)
        passed: list[int] = []
        if is_uccsd:
            for first, last in zip(wires[::2], wires[1::2]):
                passed += range(first + 1, last)
        self._sign = -((-1.0) ** bits[self._lower][:, passed].sum(axis=1))

    def turn(self, state: np.ndarray, angle: float) -> None:
        """Apply it in place."""
        cos = math.cos(angle / 2)
        sin = self._sign * math.sin(angle / 2)
        lower = state[self._lower]
        upper = state[self._upper]
        state[self._lower] = cos * lower - sin * upper
        state[self._upper] = sin * lower + cos * upper

    def slope(self, state: np.ndarray, adjoint: np.ndarray) -> float:
        """Return the energy's derivative by its angle, by the adjoint method."""
        gained = adjoint[self._upper] * state[self._lower]
        lost = adjoint[self._lower] * state[self._upper]
        return self._sign @ (gained - lost)


class ExactMolecule:
    """The exact energy of any sequence of a molecule's excitations on Hartree-Fock.

    A sequence names each excitation by its index in ``molecule.excitations``.
    """

    def __init__(self, molecule: Molecule, is_uccsd: bool = False) -> None:
        self.molecule = molecule
        qubits = molecule.qubits
        self._matrix = molecule.hamiltonian.sparse_matrix(range(qubits)).real
        self._rotations = [_Rotation(wires, qubits, is_uccsd) for wires in molecule.excitations]
        self._hartree_fock = 2**qubits - 2 ** (qubits - molecule.electrons)
        self.all_gates = range(len(self._rotations))

    def _state(self, gates: Sequence[int], angles: Sequence[float] | np.ndarray) -> np.ndarray:
        state = np.zeros(2**self.molecule.qubits)
        state[self._hartree_fock] = 1.0
        for gate, angle in zip(gates, angles, strict=True):
            self._rotations[gate].turn(state, angle)
        return state

    def energy(self, gates: Sequence[int], angles: Sequence[float] | np.ndarray) -> float:
        """Return the energy after some excitations."""
        state = self._state(gates, angles)
        return float(state @ (self._matrix @ state))

    @cached_property
    def levels(self) -> np.ndarray:
        """The eigenvalues with the electrons of Hartree-Fock in each spin, from the lowest."""
        index = np.arange(2**self.molecule.qubits)
        one_spin = sum(4**orbital for orbital in range(self.molecule.qubits // 2))
        is_in_sector = np.ones(len(index), dtype=bool)
        for mask in (one_spin, 2 * one_spin):
            is_in_sector &= (
                np.bitwise_count(index & mask) == (self._hartree_fock & mask).bit_count()
            )
        return np.linalg.eigvalsh(self._matrix[is_in_sector][:, is_in_sector].toarray())

    def trained(self, gates: Sequence[int], start: np.ndarray) -> np.ndarray:
        """Return the angles that exact gradients reach from a start."""

        def energy_and_gradient(angles: np.ndarray) -> tuple[float, np.ndarray]:
            state = self._state(gates, angles)
            adjoint = self._matrix @ state
            energy = float(state @ adjoint)
            gradient = np.zeros(len(angles))
            for place in reversed(range(len(gates))):
                rotation = self._rotations[gates[place]]
                gradient[place] = rotation.slope(state, adjoint)
                rotation.turn(state, -angles[place])
                rotation.turn(adjoint, -angles[place])
            return energy, gradient

        return minimize(energy_and_gradient, start, jac=True, method="BFGS", tol=1e-7).x

    def _slopes_of_pool(self, gates: Sequence[int], angles: np.ndarray) -> np.ndarray:
        state = self._state(gates, angles)
        adjoint = self._matrix @ state
        return np.array([rotation.slope(state, adjoint) for rotation in self._rotations])

    def gates_of_exact_adapt(self, energy: float, most: int = 80) -> int:
        """Count the gates that ADAPT-VQE without shot noise needs for an energy, up to ``most``."""
        gates: list[int] = []
        angles = np.zeros(0)
        while self.energy(gates, angles) > energy and len(gates) < most:
            gates.append(int(np.argmax(np.abs(self._slopes_of_pool(gates, angles)).round(9))))
            angles = self.trained(gates, np.append(angles, 0.0))
        return len(gates)

    def free_angles(self) -> np.ndarray:
        """Give each excitation the angle that is best for it alone, from a two-by-two problem."""
        reference = self.energy([], [])
        excited = np.array([self.energy([gate], [math.pi]) for gate in self.all_gates])
        slopes = self._slopes_of_pool([], np.zeros(0))
        has_slope = np.abs(slopes) > 1e-9
        return -np.arctan2(slopes, (excited - reference) / 2) * has_slope

    def mp2_angles(self) -> np.ndarray:
        """Return twice the amplitudes of second-order Møller-Plesset theory."""
        qubits = self.molecule.qubits
        diagonal = self._matrix.diagonal()
        # An orbital's energy is that of the electron which it gains or loses (Koopmans).
        flipped = self._hartree_fock ^ (1 << np.arange(qubits)[::-1])
        change = diagonal[flipped] - diagonal[self._hartree_fock]
        gaps = np.array([change[wires].sum() for wires in self.molecule.excitations])
        return -2 * self._slopes_of_pool([], np.zeros(0)) / gaps


def lowest_energy(molecule: Molecule, is_uccsd: bool) -> float:
    """Return the minimum that exact gradients reach from Hartree-Fock, with all excitations."""
    exact = ExactMolecule(molecule, is_uccsd)
    return exact.energy(
        exact.all_gates, exact.trained(exact.all_gates, np.zeros(len(exact.all_gates)))
    )
