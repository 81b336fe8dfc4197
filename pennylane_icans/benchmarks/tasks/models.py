"""The benchmark tasks: for each seed a cost, a start, and a way to score parameters."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans import noise
from pennylane_icans.benchmarks.suite import Problem
from pennylane_icans.benchmarks.suites import TASKS
from pennylane_icans.benchmarks.tasks import chains, circuits, losses
from pennylane_icans.benchmarks.tasks.exact import exact_value, lowest_value
from pennylane_icans.errors import one_of
from pennylane_icans.tracing.trace import TracedOnce

NAMES = (
    "compile, heisenberg, esu2, ising-4 to ising-12, ising-24, ising-50, h2, h4, lih, lih-12, "
    f"{', '.join(['qaoa', 'classifier', 'hadamard', *TASKS])} and born"
)
#: Longer chains run as matrix product states.
_MOST_DENSE_QUBITS = 12
NOISES = ("none", "melbourne", "melbourne-aer")


@dataclass(frozen=True)
class Model:
    """What defines a task, on any device.

    Attributes:
        circuit: takes the seed's generator and returns the quantum function; None for a loss
        start: draws the first parameters
        hamiltonian: None where errors are measured from zero
        stepsize: the paper's iCANS setting; None where the defaults are used
        sinusoidal: whether SOFF applies
        loss: takes a device and the seed's generator, and returns a cost that is no single QNode
        reaches_zero: whether the minimum is zero, if there is no Hamiltonian
    """

    qubits: int
    circuit: Callable[[np.random.Generator], Callable[[Any], Any]] | None
    start: Callable[[np.random.Generator], np.ndarray]
    hamiltonian: Any
    stepsize: float | None
    sinusoidal: bool = True
    loss: Any = None
    reaches_zero: bool = True

    def cost(self, device: Any, rng: np.random.Generator) -> Any:
        """The cost of one seed."""
        return qml.QNode(self.circuit(rng), device) if self.circuit else self.loss(device, rng)

    @cached_property
    def ground(self) -> float:
        """The lowest eigenvalue, from which errors are measured."""
        if self.hamiltonian is None:
            return 0.0
        if self.qubits > _MOST_DENSE_QUBITS:
            return chains.ground_energy(self.qubits)
        from scipy.sparse.linalg import eigsh

        matrix = self.hamiltonian.sparse_matrix(range(self.qubits))
        start = np.cos(np.arange(2.0**self.qubits))
        return round(float(eigsh(matrix, k=1, which="SA", v0=start)[0][0]), 10)

    @cached_property
    def floor(self) -> float | None:
        """The error of the best parameters known. None above eight qubits, where that is slow."""
        if self.hamiltonian is None and self.reaches_zero:
            return 0.0
        if self.qubits > 8:
            return None
        rng = np.random.default_rng(0)
        cost = TracedOnce(self.cost(_device("none"), rng), self.start(rng))
        starts = {start.tobytes(): start for start in (self.start(rng) for _ in range(20))}
        best = lowest_value(cost, starts.values())
        return max(0.0, round(best - self.ground, 9))


def _uniform(shape: Any) -> Callable[[np.random.Generator], np.ndarray]:
    return lambda rng: rng.uniform(0, 2 * np.pi, shape)


def _energy(ansatz: Callable[[Any], None], hamiltonian: Any) -> Callable[[Any], Any]:
    def circuit(angles: Any) -> Any:
        ansatz(angles)
        return qml.expval(hamiltonian)

    return lambda rng: circuit


def _compiling(rng: np.random.Generator) -> Callable[[Any], Any]:
    target = _uniform(circuits.LAYERED_SHAPE)(rng)

    def circuit(angles: Any) -> Any:
        circuits.layered(angles)
        qml.adjoint(circuits.layered, lazy=False)(target)
        return qml.expval(qml.I(0) - qml.Projector([0, 0, 0], range(3)))

    return circuit


@cache
def model(name: str) -> Model:
    """The task of this name."""
    start = _uniform(circuits.LAYERED_SHAPE)
    if name == "compile":
        return Model(3, _compiling, start, None, 0.1)
    if name == "heisenberg":
        observable = circuits.heisenberg()
        return Model(3, _energy(circuits.layered, observable), start, observable, 0.1)
    if name == "esu2":
        observable = circuits.critical_ising(5)
        circuit = _energy(circuits.efficient_su2, observable)
        return Model(5, circuit, _uniform((4, 5, 2)), observable, None)
    if name == "classifier":
        start = _uniform(losses.CLASSIFIER_SHAPE)
        return Model(2, None, start, None, None, False, losses.classifier, reaches_zero=False)
    if name == "hadamard":
        return Model(
            3, None, _uniform(losses.SOLVER_SHAPE), None, None, False, losses.linear_solver
        )
    if name == "born":
        return Model(3, None, _uniform(losses.BORN_SHAPE), None, None, False, losses.born_machine)
    if name in circuits.MOLECULES:
        system = circuits.molecule(name)
        circuit, size = _energy(system.ansatz, system.hamiltonian), len(system.excitations)
        return Model(
            system.qubits, circuit, lambda _: np.zeros(size), system.hamiltonian, None, False
        )
    if name == "qaoa":
        observable = circuits.maxcut(circuits.MAXCUT_EDGES)
        circuit = _energy(partial(circuits.qaoa, edges=circuits.MAXCUT_EDGES), observable)
        return Model(8, circuit, lambda rng: rng.uniform(0, 0.6, (2, 2)), observable, None, False)
    if re.fullmatch(r"ising-([4-9]|1[0-2]|24|50)", name):
        qubits = int(name.removeprefix("ising-"))
        observable = circuits.ising(qubits)
        circuit = _energy(partial(circuits.brickwork, qubits=qubits), observable)
        start = _uniform(circuits.brickwork_size(qubits))
        return Model(qubits, circuit, start, observable, 1 / (2.5 * qubits - 1))
    raise ValueError(f"The task {name!r} is unknown. The tasks are {NAMES}.")


@cache
def _device(kind: str) -> Any:
    return qml.device("icans.qubit") if kind == "none" else noise.melbourne(fast=True)


@dataclass(frozen=True)
class Task:
    """A built-in task with a kind of noise. Errors are exact and free of noise."""

    name: str
    noise: str = "none"

    def __post_init__(self) -> None:
        one_of("noise", self.noise, NOISES)
        if self.noise != "none" and self.name not in ("compile", "heisenberg"):
            raise ValueError(
                f"The task {self.name!r} cannot have noise={self.noise!r}: Melbourne's line has "
                "three qubits, and the paper's tasks alone are laid out for it. Use compile or "
                "heisenberg."
            )

    @property
    def identity(self) -> Any:
        """What tells this task's rows from those of any other."""
        return [self.name, self.noise]

    @property
    def floor(self) -> float | None:
        """The lowest error that the ansatz is known to reach."""
        return 0.0 if self.name in TASKS else model(self.name).floor

    def problem(self, seed: int) -> Problem:
        """The same start and target for every optimizer and every kind of noise."""
        if self.name in TASKS:
            return TASKS[self.name](seed)
        definition, rng = model(self.name), np.random.default_rng(seed)
        start = definition.start(rng)
        if (qubits := definition.qubits) > _MOST_DENSE_QUBITS:
            cost = TracedOnce(definition.cost(chains.device(qubits, seed), rng), start)
            return Problem(cost, (start,), lambda x: chains.energy(x, qubits) - definition.ground)
        ideal = definition.cost(_device("none"), rng)
        cost = scored = TracedOnce(ideal, start)
        if self.noise != "none":
            aer = self.noise == "melbourne-aer"
            device = noise.melbourne(seed=seed) if aer else _device(self.noise)
            cost = TracedOnce(qml.QNode(ideal.func, device), start)
        return Problem(cost, (start,), lambda x: exact_value(scored, x) - definition.ground)
