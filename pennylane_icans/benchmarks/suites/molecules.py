"""Molecules from Hartree-Fock, at equilibrium and stretched, in the STO-3G basis.

The error of a task is its energy in hartree above the lowest that its ansatz reaches.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.benchmarks.rivals.excitation_solve import ExcitationSolve
from pennylane_icans.benchmarks.suite import Grid, Problem, Suite, Tunable
from pennylane_icans.benchmarks.tasks.circuits import Molecule, active_space
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.tracing.trace import TracedOnce

#: The atoms, the bond in bohr at equilibrium, core orbitals, active orbitals and active electrons.
_SYSTEMS: dict[str, tuple[list[str], float, list[int], list[int], int]] = {
    "lih": (["Li", "H"], 3.015, [], [0, 1, 2, 3, 4, 5], 4),
    "h4": (["H"] * 4, 1.89, [], [0, 1, 2, 3], 4),
    "beh2": (["H", "Be", "H"], 2.51, [0], [1, 2, 5, 6], 4),
    "h2o": (["H", "O", "H"], 1.81, [0, 1], [2, 3, 4, 5, 6], 6),
    "h6": (["H"] * 6, 1.89, [], [0, 1, 2, 3, 4, 5], 6),
}
_STRETCH = 1.5
_WATER_ANGLE = math.radians(104.5)


@cache
def system(name: str, is_stretched: bool) -> Molecule:
    """Build one of the molecules. All but water are straight."""
    symbols, bond, *space = _SYSTEMS[name]
    bond *= _STRETCH if is_stretched else 1.0
    positions = [(0.0, 0.0, k * bond) for k in range(len(symbols))]
    if name == "h2o":
        y, z = bond * math.sin(_WATER_ANGLE / 2), bond * math.cos(_WATER_ANGLE / 2)
        positions = [(0.0, -y, z), (0.0, 0.0, 0.0), (0.0, y, z)]
    return active_space(symbols, positions, *space)  # type: ignore[arg-type]


def energy(molecule: Molecule, is_uccsd: bool, device: Any) -> Any:
    """Return the QNode of a molecule, with ``qml.UCCSD`` or with ``qml.AllSinglesDoubles``."""
    wires, state = range(molecule.qubits), qml.qchem.hf_state(molecule.electrons, molecule.qubits)
    singles, doubles = qml.qchem.excitations(molecule.electrons, molecule.qubits)

    def circuit(angles: Any) -> Any:
        if is_uccsd:
            qml.UCCSD(angles, wires, *qml.qchem.excitations_to_wires(singles, doubles), state)
        else:
            qml.AllSinglesDoubles(angles, wires, state, singles, doubles)
        return qml.expval(molecule.hamiltonian)

    return qml.QNode(circuit, device)


def lowest_energy(molecule: Molecule, is_uccsd: bool) -> float:
    """Return the minimum that exact gradients reach from Hartree-Fock.

    Each excitation turns pairs of amplitudes, under UCCSD with the sign of the orbitals between.
    """
    from scipy.optimize import minimize

    qubits = molecule.qubits
    matrix, index = molecule.hamiltonian.sparse_matrix(range(qubits)).real, np.arange(2**qubits)
    bits, turns = index[:, None] >> np.arange(qubits)[::-1] & 1, []
    for wires in molecule.excitations:
        half = len(wires) // 2
        lower = index[bits[:, wires[:half]].all(axis=1) & ~bits[:, wires[half:]].any(axis=1)]
        between = [w for a, b in zip(wires[::2], wires[1::2]) for w in range(a + 1, b) if is_uccsd]
        upper = lower ^ sum(1 << (qubits - 1 - wire) for wire in wires)
        turns.append((lower, upper, (-1.0) ** bits[lower][:, between].sum(axis=1)))

    def turn(state: np.ndarray, k: int, angle: float) -> None:
        lower, upper, sign = turns[k]
        cos, sin, a, b = math.cos(angle / 2), sign * math.sin(angle / 2), state[lower], state[upper]
        state[lower], state[upper] = cos * a - sin * b, sin * a + cos * b

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        state = 1.0 * (index == 2**qubits - 2 ** (qubits - molecule.electrons))
        for k, angle in enumerate(x):
            turn(state, k, angle)
        pulled, gradient = matrix @ state, np.zeros(len(x))
        value = float(state @ pulled)
        for k, (lower, upper, sign) in reversed(list(enumerate(turns))):
            gradient[k] = sign @ (pulled[upper] * state[lower] - pulled[lower] * state[upper])
            turn(state, k, -x[k])
            turn(pulled, k, -x[k])
        return value, gradient

    start = np.zeros(len(turns))
    return float(minimize(value_and_gradient, start, jac=True, method="BFGS", tol=1e-7).fun)


@cache
def _problem(name: str, is_stretched: bool, is_uccsd: bool) -> Problem:
    molecule = system(name, is_stretched)
    start, lowest = np.zeros(len(molecule.excitations)), lowest_energy(molecule, is_uccsd)
    cost = TracedOnce(energy(molecule, is_uccsd, qml.device("icans.qubit")), start)
    return Problem(cost, (start,), lambda x: exact_value(cost, x) - lowest)


def _task(name: str, variant: str, seed: int) -> Problem:
    """Every seed starts from Hartree-Fock, so only the shots differ."""
    return _problem(name, variant == "stretched", variant == "uccsd")


_VARIANTS = [(name, variant) for name in _SYSTEMS for variant in ("equilibrium", "stretched")]
_VARIANTS += [("lih", "uccsd"), ("h4", "uccsd")]
_TASKS: dict[str, Any] = {"-".join(pair): partial(_task, *pair) for pair in _VARIANTS}
_UNTOUCHED = tuple(task for task in _TASKS if task.startswith(("beh2", "h2o", "h6")))
_CONTENDERS = ("AutoCANS", "ExcitationSolve-tuned", "SPSA-tuned")
#: To tune a rival on H6 would take hours.
_SMALL = _UNTOUCHED[:4]

SUITE = Suite(
    _TASKS,
    _UNTOUCHED,
    {
        "ExcitationSolve-tuned": Tunable(
            ExcitationSolve, 12, {"damping": (0.1, 0.5, 1.0), "tail": (0.1, 0.3, 0.6)}
        )
    },
    {"molecules": tuple(Grid(_SMALL, _CONTENDERS, 8, 10**k, final=True) for k in (5, 6, 7))},
)
