"""The molecules on which circuits are grown. Lengths are in bohr."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator

from pennylane_icans.benchmarks.suites.molecules import molecule
from pennylane_icans.benchmarks.tasks.chemistry import ExactMolecule, Molecule, active_space


def _chain(symbols: list[str], bond: float) -> list[tuple[float, float, float]]:
    return [(0.0, 0.0, bond * atom) for atom in range(len(symbols))]


def _methylene() -> Molecule:
    half_angle = math.radians(102) / 2
    y = 2.1 * math.sin(half_angle)
    z = 2.1 * math.cos(half_angle)
    positions = [(0.0, -y, z), (0.0, 0.0, 0.0), (0.0, y, z)]
    return active_space(["H", "C", "H"], positions, [0, 1], [2, 3, 4, 5], electrons=4)


_RECTANGLE = [(0.0, 0.0, 0.0), (0.0, 0.0, 2.0), (0.0, 2.4, 0.0), (0.0, 2.4, 2.0)]
#: These were chosen before any run on them. The first two are strongly correlated.
UNTOUCHED: dict[str, Callable[[], Molecule]] = {
    "h4-rectangle": partial(active_space, ["H"] * 4, _RECTANGLE, [], [0, 1, 2, 3], 4),
    "hf-stretched": partial(
        active_space, ["H", "F"], _chain(["H", "F"], 3.5), [0, 1], [2, 3, 4, 5], 6
    ),
    "ch2": _methylene,
    "h5+": partial(active_space, ["H"] * 5, _chain(["H"] * 5, 2.2), [], [0, 1, 2, 3, 4], 4, 1),
}
_SYSTEMS: dict[str, Callable[[], Molecule]] = {
    "h3+": partial(active_space, ["H"] * 3, _chain(["H"] * 3, 1.7), [], [0, 1, 2], 2, 1),
    "h4": partial(molecule, "h4"),
    "h4-stretched": partial(molecule, "h4", True),
    "lih": partial(molecule, "lih-12"),
    **UNTOUCHED,
}
NAMES = tuple(_SYSTEMS)


@cache
def system(name: str) -> ExactMolecule:
    """Build a molecule with its exact energies."""
    return ExactMolecule(_SYSTEMS[name]())


def pool_of(of: Molecule) -> list[Operator]:
    """Return a gate for each excitation, in their order."""
    return [
        (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(0.0, wires)
        for wires in of.excitations
    ]


def energy_after(of: Molecule, device: Device, gates: Sequence[int] = ()) -> qml.QNode:
    """Return the energy after some excitations, as a QNode of their angles."""
    pool = pool_of(of)

    def circuit(angles: Any = ()) -> Any:
        qml.BasisState(qml.qchem.hf_state(of.electrons, of.qubits), range(of.qubits))
        for place, gate in enumerate(gates):
            type(pool[gate])(angles[place], pool[gate].wires)
        return qml.expval(of.hamiltonian)

    return qml.QNode(circuit, device)


def error_of(exact: ExactMolecule, gates: Sequence[int], angles: Any) -> float:
    """Return how far some excitations end above the ground state, in mHa."""
    return 1e3 * (exact.energy(gates, angles) - exact.levels[0])


def indices_of(gates: Sequence[Operator], of: Molecule) -> list[int]:
    """Return the place of each gate among the excitations."""
    return [of.excitations.index(gate.wires.tolist()) for gate in gates]
