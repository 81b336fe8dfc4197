"""The built-in tasks by name, with a kind of noise."""

from dataclasses import dataclass
from functools import cache

import pennylane as qml
from pennylane.devices import Device

from pennylane_icans import noise
from pennylane_icans.benchmarks.suites import TASKS
from pennylane_icans.benchmarks.tasks.base import Model, Problem
from pennylane_icans.errors import one_of
from pennylane_icans.tracing.trace import TracedOnce

NAMES = ", ".join(TASKS)
NOISES = ("none", "melbourne", "melbourne-aer")


def model(name: str) -> Model:
    """Return the definition of a task."""
    if name not in TASKS:
        raise ValueError(f"The task {name!r} is unknown. The tasks are {NAMES}.")
    return TASKS[name]


@cache
def _fast_melbourne() -> Device:
    return noise.melbourne(fast=True)


@dataclass(frozen=True)
class Task:
    """A built-in task with a kind of noise. Errors are exact and free of noise."""

    name: str
    noise: str = "none"

    def __post_init__(self) -> None:
        one_of("noise", self.noise, NOISES)
        if self.noise != "none" and not model(self.name).fits_melbourne:
            raise ValueError(
                f"The task {self.name!r} cannot have noise={self.noise!r}: Melbourne's line has "
                "three qubits, and the paper's tasks alone are laid out for it. Use compile or "
                "heisenberg."
            )

    @property
    def identity(self) -> list[str]:
        """What tells this task's rows from those of any other."""
        return [self.name, self.noise]

    @property
    def floor(self) -> float | None:
        """The lowest error that the ansatz is known to reach."""
        return model(self.name).floor

    def problem(self, seed: int) -> Problem:
        """Return the same start and target for every optimizer and every kind of noise."""
        ideal = model(self.name).problem(seed)
        if self.noise == "none":
            return ideal
        device = noise.melbourne(seed=seed) if self.noise == "melbourne-aer" else _fast_melbourne()
        assert isinstance(ideal.cost, TracedOnce)
        qnode: qml.QNode = ideal.cost.cost
        return ideal._replace(cost=TracedOnce(qml.QNode(qnode.func, device), *ideal.args))
