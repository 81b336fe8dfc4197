"""General circuits, in which each rotation has its own parameter: spin models and compiling."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator

from pennylane_icans.benchmarks.suite import Suite
from pennylane_icans.benchmarks.tasks import chains, circuits
from pennylane_icans.benchmarks.tasks.base import CircuitModel, EnergyModel, Problem, random_angles
from pennylane_icans.tracing.trace import TracedOnce

_KIND = "general circuits"
_PAPER_STEPSIZE = 0.1


class Compiling(CircuitModel):
    """One minus the overlap with the state of the same ansatz at random angles."""

    kind = _KIND
    is_sinusoidal = True
    fits_melbourne = True
    stepsize = _PAPER_STEPSIZE

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return random_angles(rng, circuits.LAYERED_SHAPE)

    def cost(self, device: Device, rng: np.random.Generator) -> qml.QNode:
        target = random_angles(rng, circuits.LAYERED_SHAPE)

        def circuit(angles: Any) -> Any:
            circuits.layered(angles)
            qml.adjoint(circuits.layered, lazy=False)(target)
            return qml.expval(qml.I(0) - qml.Projector([0, 0, 0], range(3)))

        return qml.QNode(circuit, device)


class SpinModel(EnergyModel):
    """An energy on an ansatz of free rotations."""

    kind = _KIND
    is_sinusoidal = True


class Heisenberg(SpinModel):
    """The paper's triangle."""

    fits_melbourne = True
    stepsize = _PAPER_STEPSIZE

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return random_angles(rng, circuits.LAYERED_SHAPE)

    def ansatz(self, angles: Any) -> None:
        circuits.layered(angles)

    def make_hamiltonian(self) -> Operator:
        return circuits.heisenberg()


class EfficientSU2(SpinModel):
    """Four layers on a critical chain of five qubits."""

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return random_angles(rng, (4, 5, 2))

    def ansatz(self, angles: Any) -> None:
        circuits.efficient_su2(angles)

    def make_hamiltonian(self) -> Operator:
        return circuits.critical_ising(5)


class IsingChain(SpinModel):
    """A chain of the paper's scaling study."""

    def __init__(self, sites: int) -> None:
        self.sites = sites

    @property
    def stepsize(self) -> float:
        """One over the Lipschitz bound, which is the sum of the coefficients' sizes."""
        return 1 / ((1 + circuits.ISING_FIELD) * self.sites - 1)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return random_angles(rng, circuits.brickwork_size(self.sites))

    def ansatz(self, angles: Any) -> None:
        circuits.brickwork(angles, self.sites)

    def make_hamiltonian(self) -> Operator:
        return circuits.ising(self.sites)


class LongIsingChain(IsingChain):
    """A chain that is too long for a state vector, and runs as a matrix product state."""

    @property
    def ground(self) -> float:
        return chains.ground_energy(self.sites)

    def problem(self, seed: int) -> Problem:
        rng = np.random.default_rng(seed)
        start = self.start(rng)
        cost = TracedOnce(self.cost(chains.device(self.sites, seed), rng), start)
        return Problem(cost, (start,), lambda x: chains.energy(x, self.sites) - self.ground)


SPIN_MODELS: dict[str, SpinModel] = {
    "heisenberg": Heisenberg(),
    "esu2": EfficientSU2(),
    **{f"ising-{sites}": IsingChain(sites) for sites in range(4, 13)},
    **{f"ising-{sites}": LongIsingChain(sites) for sites in (24, 50)},
}
SUITE = Suite({"compile": Compiling(), **SPIN_MODELS})
