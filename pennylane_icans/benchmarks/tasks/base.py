"""The form of a task. Each built-in task is a ``Model`` in the ``SUITE`` of its family."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from scipy.sparse.linalg import eigsh

from pennylane_icans.benchmarks.tasks.exact import exact_value, lowest_value
from pennylane_icans.tracing.trace import TracedOnce

Cost = Callable[..., Any]
#: On more qubits, the search for the best parameters is slow.
_MOST_SEARCHED_QUBITS = 8
_SEARCHES = 20


class Problem(NamedTuple):
    """One seed of a task. ``error`` takes the arguments of the cost."""

    cost: Cost
    args: tuple[Any, ...]
    error: Callable[..., float]


class Model(ABC):
    """What defines a task. Making one must be cheap, since all are made on import.

    Attributes:
        kind: the kind of problem that it is reported under
        is_sinusoidal: whether the cost is a sinusoid in each parameter, as SOFF and NFT need
        fits_melbourne: whether it is laid out for Melbourne's line of three qubits
    """

    kind: ClassVar[str]
    is_sinusoidal: ClassVar[bool] = False
    fits_melbourne: ClassVar[bool] = False

    @abstractmethod
    def problem(self, seed: int) -> Problem:
        """Return the cost, the start and the exact error of a seed, without noise."""

    @property
    def stepsize(self) -> float | None:
        """The paper's setting for iCANS; None where the defaults are used."""
        return None

    @property
    def ground(self) -> float:
        """The cost from which errors are measured, where all seeds share it."""
        return 0.0

    @property
    def floor(self) -> float | None:
        """The lowest error that the ansatz is known to reach; None if that is not known."""
        return 0.0


@cache
def shared_device() -> Device:
    """Return the simulator of the tasks. The optimizers seed the shots."""
    return qml.device("icans.qubit")


def random_angles(rng: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
    """Draw angles uniformly from the circle."""
    return rng.uniform(0, 2 * np.pi, shape)


class CircuitModel(Model):
    """A task whose cost runs on any device. A seed draws first the start, and then the cost."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the first parameters."""

    @abstractmethod
    def cost(self, device: Device, rng: np.random.Generator) -> Cost:
        """Make the cost as a user would write it."""

    def problem(self, seed: int) -> Problem:
        rng = np.random.default_rng(seed)
        start = self.start(rng)
        cost = TracedOnce(self.cost(shared_device(), rng), start)
        return Problem(cost, (start,), lambda x: exact_value(cost, x) - self.ground)

    def search_for_floor(self) -> float:
        """Return the lowest error that exact descent reaches from several starts."""
        rng = np.random.default_rng(0)
        cost = TracedOnce(self.cost(shared_device(), rng), self.start(rng))
        starts = [self.start(rng) for _ in range(_SEARCHES)]
        distinct = {start.tobytes(): start for start in starts}
        return max(0.0, round(lowest_value(cost, distinct.values()) - self.ground, 9))


class EnergyModel(CircuitModel):
    """The energy of an ansatz, with errors measured from the ground state."""

    @abstractmethod
    def ansatz(self, angles: Any) -> None:
        """Apply the gates."""

    @abstractmethod
    def make_hamiltonian(self) -> Operator:
        """Build the Hamiltonian, on the wires from zero up."""

    @cached_property
    def hamiltonian(self) -> Operator:
        """The observable of the cost."""
        return self.make_hamiltonian()

    @property
    def qubits(self) -> int:
        """The number of wires."""
        return len(self.hamiltonian.wires)

    def cost(self, device: Device, rng: np.random.Generator) -> qml.QNode:
        hamiltonian = self.hamiltonian

        def circuit(angles: Any) -> Any:
            self.ansatz(angles)
            return qml.expval(hamiltonian)

        return qml.QNode(circuit, device)

    @cached_property
    def ground(self) -> float:
        matrix = self.hamiltonian.sparse_matrix(range(self.qubits))
        first_vector = np.cos(np.arange(2.0**self.qubits))  # It is fixed, so the result is too.
        (lowest,), _ = eigsh(matrix, k=1, which="SA", v0=first_vector)
        return round(float(lowest), 10)

    @cached_property
    def floor(self) -> float | None:
        return None if self.qubits > _MOST_SEARCHED_QUBITS else self.search_for_floor()
