"""Molecules from Hartree-Fock, at equilibrium and stretched, in the STO-3G basis.

Energies are in hartree, and lengths in bohr.
"""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from pennylane.operation import Operator

from pennylane_icans.benchmarks.rivals.excitation_solve import ExcitationSolve
from pennylane_icans.benchmarks.suite import Suite, Tunable, final_grids
from pennylane_icans.benchmarks.tasks.base import EnergyModel, Problem
from pennylane_icans.benchmarks.tasks.chemistry import (
    ExactMolecule,
    Molecule,
    active_space,
    lowest_energy,
)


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

    def errors_without_shots(self) -> list[float]:
        """Return the errors of MP2's amplitudes and of the free angles."""
        exact = ExactMolecule(self.molecule, self._is_uccsd)
        starts = exact.mp2_angles(), exact.free_angles()
        return [exact.energy(exact.all_gates, angles) - self.ground for angles in starts]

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
