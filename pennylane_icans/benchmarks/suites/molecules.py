"""Molecules from Hartree-Fock, at equilibrium and stretched, in the STO-3G basis.

Energies are in hartree, and lengths in bohr.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.optimize import minimize

from pennylane_icans.benchmarks.rivals.excitation_solve import ExcitationSolve
from pennylane_icans.benchmarks.suite import Suite, Tunable, final_grids
from pennylane_icans.benchmarks.tasks.base import EnergyModel, Problem


class _System(NamedTuple):
    """Atoms in a line, or three at an ``angle``, with the orbitals that are simulated."""

    symbols: list[str]
    bond: float
    core: list[int]
    active: list[int]
    electrons: int
    angle: float | None = None


_SYSTEMS = {
    "h2": _System(["H", "H"], 1.401, core=[], active=[0, 1], electrons=2),
    "h4": _System(["H"] * 4, 1.89, core=[], active=[0, 1, 2, 3], electrons=4),
    "h6": _System(["H"] * 6, 1.89, core=[], active=[0, 1, 2, 3, 4, 5], electrons=6),
    "lih": _System(["Li", "H"], 3.015, core=[0], active=[1, 2, 5], electrons=2),
    "lih-12": _System(["Li", "H"], 3.015, core=[], active=[0, 1, 2, 3, 4, 5], electrons=4),
    "beh2": _System(["H", "Be", "H"], 2.51, core=[0], active=[1, 2, 5, 6], electrons=4),
    "h2o": _System(
        ["H", "O", "H"], 1.81, core=[0, 1], active=[2, 3, 4, 5, 6], electrons=6, angle=104.5
    ),
}
_STRETCH = 1.5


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


@cache
def molecule(name: str, is_stretched: bool = False) -> Molecule:
    """Build one of the molecules of the tasks."""
    system = _SYSTEMS[name]
    bond = system.bond * _STRETCH if is_stretched else system.bond
    if system.angle is None:
        positions = [(0.0, 0.0, atom * bond) for atom in range(len(system.symbols))]
    else:
        half_angle = math.radians(system.angle) / 2
        y = bond * math.sin(half_angle)
        z = bond * math.cos(half_angle)
        positions = [(0.0, -y, z), (0.0, 0.0, 0.0), (0.0, y, z)]
    return active_space(system.symbols, positions, system.core, system.active, system.electrons)


def active_space(
    symbols: list[str],
    positions: Sequence[Sequence[float]],
    core: list[int],
    active: list[int],
    electrons: int,
) -> Molecule:
    """Build the Hamiltonian of some orbitals."""
    geometry = qml.numpy.array(positions, requires_grad=False)
    system = qml.qchem.Molecule(symbols, geometry)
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
    """An excitation as a rotation of pairs of real amplitudes.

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
        self._sign = (-1.0) ** bits[self._lower][:, passed].sum(axis=1)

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


def lowest_energy(molecule: Molecule, is_uccsd: bool) -> float:
    """Return the minimum that exact gradients reach from Hartree-Fock."""
    qubits = molecule.qubits
    matrix = molecule.hamiltonian.sparse_matrix(range(qubits)).real
    rotations = [_Rotation(wires, qubits, is_uccsd) for wires in molecule.excitations]
    hartree_fock = 2**qubits - 2 ** (qubits - molecule.electrons)

    def value_and_gradient(angles: np.ndarray) -> tuple[float, np.ndarray]:
        state = np.zeros(2**qubits)
        state[hartree_fock] = 1.0
        for rotation, angle in zip(rotations, angles):
            rotation.turn(state, angle)
        adjoint = matrix @ state
        value = float(state @ adjoint)
        gradient = np.zeros(len(angles))
        for index, rotation in reversed(list(enumerate(rotations))):
            gradient[index] = rotation.slope(state, adjoint)
            rotation.turn(state, -angles[index])
            rotation.turn(adjoint, -angles[index])
        return value, gradient

    start = np.zeros(len(rotations))
    return float(minimize(value_and_gradient, start, jac=True, method="BFGS", tol=1e-7).fun)


class GateModel(EnergyModel):
    """A molecule with one gate for each excitation."""

    kind = "molecules"

    def __init__(self, system: str, is_stretched: bool = False) -> None:
        self._system = system
        self._is_stretched = is_stretched

    @property
    def molecule(self) -> Molecule:
        """It is built on first use, and shared with the other tasks on it."""
        return molecule(self._system, self._is_stretched)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(len(self.molecule.excitations))

    def ansatz(self, angles: Any) -> None:
        self.molecule.ansatz(angles)

    def make_hamiltonian(self) -> Operator:
        return self.molecule.hamiltonian


class TemplateModel(GateModel):
    """A molecule with a template of PennyLane's. Errors are from the lowest that this reaches."""

    floor = 0.0

    def __init__(self, system: str, is_stretched: bool = False, is_uccsd: bool = False) -> None:
        super().__init__(system, is_stretched)
        self._is_uccsd = is_uccsd

    def ansatz(self, angles: Any) -> None:
        self.molecule.template(angles, self._is_uccsd)

    @cached_property
    def ground(self) -> float:
        return lowest_energy(self.molecule, self._is_uccsd)

    def problem(self, seed: int) -> Problem:
        """Only the shots differ between seeds, so all share one trace."""
        return self._only_problem

    @cached_property
    def _only_problem(self) -> Problem:
        return super().problem(0)


def _both_lengths(name: str, system: str) -> dict[str, TemplateModel]:
    return {
        f"{name}-equilibrium": TemplateModel(system),
        f"{name}-stretched": TemplateModel(system, is_stretched=True),
    }


_WITH_RIVALS = _both_lengths("beh2", "beh2") | _both_lengths("h2o", "h2o")
#: To tune a rival on H6 would take hours.
_UNTOUCHED = _WITH_RIVALS | _both_lengths("h6", "h6")
TEMPLATE_TASKS = {
    **_both_lengths("lih", "lih-12"),
    **_both_lengths("h4", "h4"),
    **_UNTOUCHED,
    "lih-uccsd": TemplateModel("lih-12", is_uccsd=True),
    "h4-uccsd": TemplateModel("h4", is_uccsd=True),
}
_CONTENDERS = ("AutoCANS", "ExcitationSolve-tuned", "SPSA-tuned")
_SETTINGS: dict[str, tuple[float, ...]] = {"damping": (0.1, 0.5, 1.0), "tail": (0.1, 0.3, 0.6)}

SUITE = Suite(
    tasks={**{name: GateModel(name) for name in ("h2", "h4", "lih", "lih-12")}, **TEMPLATE_TASKS},
    untouched=tuple(_UNTOUCHED),
    rivals={"ExcitationSolve-tuned": Tunable(ExcitationSolve, steps=12, grid=_SETTINGS)},
    presets={
        "molecules": final_grids(tuple(_WITH_RIVALS), _CONTENDERS, seeds=8, budgets=[1e5, 1e6, 1e7])
    },
)
