"""The population: each whole number stands for one problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import autograd
import numpy as np
import pennylane as qml

from pennylane_icans.benchmarks.laws import descent, energies, losses
from pennylane_icans.benchmarks.laws.circuits import Function, Objective, Term
from pennylane_icans.benchmarks.laws.draws import pick
from pennylane_icans.benchmarks.laws.simulator import simulate
from pennylane_icans.benchmarks.laws.spellings import REWRITES, Spelling

#: Raise this with any change to the problems, their runs or the descent. Older rows are not reused.
EDITION = 2
#: A fall counts as at least this share of the cost's spread.
LEAST_FALL = 0.01
_MOST_NOISY_QUBITS = 4
_NOISES = (0.0, 0.0, 0.0, 0.003, 0.015)


class Family(NamedTuple):
    """A kind of circuit.

    Attributes:
        draw: takes a generator, and for one of ``losses.LOSSES`` that loss too
        losses: those that fit it, beside its plain cost
        starts: one of them is drawn
        widest_angle: a random start is uniform from zero to this
        has_gradient: False for costs on samples
    """

    draw: Callable[..., Objective]
    losses: tuple[str, ...] = ("squared",)
    starts: tuple[str, ...] = ("random", "random", "near zero", "good")
    widest_angle: float = 2 * np.pi
    has_gradient: bool = True

    @property
    def spellings(self) -> tuple[str, ...]:
        """The ways in which its cost is written."""
        return ("plain", *REWRITES, *self.losses)


_FROM_A_BASIS_STATE = ("zero", "zero", "near zero", "random", "good")
FAMILIES = {
    "hardware-efficient": Family(energies.hardware_efficient),
    "shared-angles": Family(energies.shared_angles),
    "qaoa": Family(energies.qaoa, widest_angle=1.0),
    "hamiltonian-variational": Family(energies.hamiltonian_variational, widest_angle=1.0),
    "givens": Family(energies.givens, starts=_FROM_A_BASIS_STATE),
    "molecule": Family(energies.molecule, starts=_FROM_A_BASIS_STATE),
    "born": Family(losses.born_machine, ("kl", "total-variation")),
    "classifier": Family(losses.classifier, ("hinge", "cross-entropy")),
    "cvar": Family(losses.cvar, (), widest_angle=1.0, has_gradient=False),
}
SPELLINGS = tuple(dict.fromkeys(name for family in FAMILIES.values() for name in family.spellings))


class Descent(NamedTuple):
    """Where exact descent ends, and the exact cost there."""

    params: np.ndarray
    value: float


@dataclass(frozen=True, eq=False)
class Problem:
    """A cost and a start, with the exact cost that runs on it are scored by.

    Attributes:
        plain_exact: the exact cost in its plain spelling, which autograd can follow
        plain_spread: its standard deviation over random angles
        plain: the same problem in its plain spelling; None if this one is no rewriting
    """

    number: int
    objective: Objective
    start_kind: str
    spelling: Spelling
    plain_exact: Function
    plain_spread: float
    plain: Problem | None = None

    @property
    def start(self) -> np.ndarray:
        """The first parameters."""
        return self.spelling.start.copy()

    @property
    def spread(self) -> float:
        """The size of the cost: its standard deviation over random angles."""
        return self.spelling.cost_unit * self.plain_spread

    @property
    def keywords(self) -> dict[str, Any]:
        """What ``minimize`` or an optimizer must be told beside the cost and the start."""
        return {}

    def contains(self, params: np.ndarray) -> bool:
        """Tell whether some parameters are within the bounds, if there are any."""
        return True

    @property
    def description(self) -> str:
        """What the problem is, in one line."""
        circuit = self.objective.whole.circuit
        parts = [
            self.objective.description,
            f"{circuit.qubits} qubits",
            f"{circuit.size} angles",
            f"{self.start_kind} start",
            f"noise {circuit.noise:g}" if circuit.noise else "",
            self.spelling.description,
        ]
        return ", ".join(filter(None, parts))

    def __repr__(self) -> str:
        family, spelling = family_and_spelling(self.number)
        return f"<Problem {self.number}: {family}, {spelling}; {self.description}>"

    @cached_property
    def cost(self) -> Function:
        """The cost that an optimizer is given, on a seeded ``icans.qubit``."""
        return self.new_cost()

    def new_cost(self) -> Function:
        """Make that cost on a device of its own, so that no run depends on an earlier one."""
        device = qml.device("icans.qubit", seed=self.number)
        if self.spelling.is_split:
            first, second = (half.cost(device) for half in self.objective.halves)
            return self.spelling.write(lambda params: first(params) + second(params))
        return self.spelling.write(self.objective.whole.cost(device))

    def exact(self, params: np.ndarray) -> float:
        """Return the cost with the device's noise and no shot noise; on samples, its mean."""
        return float(self.spelling.write(self.plain_exact)(np.asarray(params, dtype=float)))

    def descend(self, params: np.ndarray) -> Descent:
        """Follow the exact gradient from some parameters to a local minimum."""
        spelling = self.spelling
        exact = spelling.write(self.plain_exact)
        differentiated = autograd.value_and_grad(lambda angles: exact(spelling.to_params(angles)))

        def in_natural_units(angles: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = differentiated(angles)
            return float(value) / self.spread, np.asarray(gradient) / self.spread

        with np.errstate(all="ignore"):  # A trial step may meet the logarithm of zero.
            angles = descent.descend(in_natural_units, spelling.to_angles(np.asarray(params)))
        end = np.asarray(spelling.to_params(angles))
        return Descent(end, self.exact(end))

    @cached_property
    def descent_from_start(self) -> Descent:
        """Where exact descent from the start ends."""
        return self.descend(self.start)

    @property
    def fall(self) -> float:
        """What exact descent from the start gains, but no less than the least fall."""
        gain = self.exact(self.start) - self.descent_from_start.value
        return max(gain, LEAST_FALL * self.spread)


def family_and_spelling(number: int) -> tuple[str, str]:
    """Name them without building the problem. Both rotate, so any range of numbers is balanced."""
    lap, place = divmod(number, len(FAMILIES))
    family = list(FAMILIES)[place]
    spellings = FAMILIES[family].spellings
    return family, spellings[lap % len(spellings)]


def has_gradient(number: int) -> bool:
    """Tell whether the problem of a number has a gradient, without building it."""
    family, _ = family_and_spelling(number)
    return FAMILIES[family].has_gradient


def problem(number: int) -> Problem:
    """Build the problem of a number.

    Example:
        >>> from pennylane_icans.benchmarks import laws
        >>> qaoa = laws.problem(2)
        >>> result = icans.minimize(qaoa.cost, qaoa.start, shot_budget=3000, seed=0)
        >>> qaoa.descend(result.params).value <= qaoa.exact(result.params)
        True
    """
    if not isinstance(number, int | np.integer) or number < 0:
        raise ValueError(f"number={number!r} must be a whole number of at least 0.")
    name, spelling = family_and_spelling(number)
    family = FAMILIES[name]
    rng = np.random.default_rng(number)
    objective = _objective(rng, family, spelling)
    exact = _exact(objective.whole)
    size = objective.whole.circuit.size
    spread = float(np.std([exact(rng.uniform(0, 2 * np.pi, size)) for _ in range(32)]))

    start_kind = pick(rng, family.starts)
    if start_kind == "zero":
        start = np.zeros(size)
    elif start_kind == "near zero":
        start = rng.normal(0, 0.1, size)
    else:
        start = rng.uniform(0, family.widest_angle, size)
    plain = Problem(number, objective, start_kind, Spelling(start), exact, spread)
    if start_kind == "good":
        plain = replace(plain, spelling=Spelling(_good_start(rng, plain)))
    if spelling not in REWRITES:
        return plain
    return replace(plain, spelling=REWRITES[spelling](rng, plain.start, plain.fall), plain=plain)


def _objective(rng: np.random.Generator, family: Family, spelling: str) -> Objective:
    if spelling in losses.LOSSES:
        objective = family.draw(rng, losses.LOSSES[spelling])
    elif spelling == "squared":
        objective = energies.squared(family.draw(rng))
    else:
        objective = family.draw(rng)
    if objective.whole.circuit.qubits > _MOST_NOISY_QUBITS:
        return objective
    noise = pick(rng, _NOISES)

    def noisy(term: Term) -> Term:
        return replace(term, circuit=replace(term.circuit, noise=noise))

    first, second = objective.halves
    return replace(objective, whole=noisy(objective.whole), halves=(noisy(first), noisy(second)))


def _exact(term: Term) -> Function:
    measure = simulate(term.circuit)
    loss = term.expected_loss or term.loss
    return measure if loss is None else lambda params: loss(measure(params))


def _good_start(rng: np.random.Generator, from_random: Problem) -> np.ndarray:
    """Leave a minimum in a random direction, until 3% or 10% of the fall to it is given back."""
    minimum = from_random.descent_from_start
    height = minimum.value + pick(rng, (0.03, 0.1)) * from_random.fall
    direction = rng.normal(size=minimum.params.size)
    for distance in np.geomspace(0.003, 0.5, 30):
        start = minimum.params + distance * direction
        if from_random.exact(start) >= height:
            break
    return start.round(3)
