"""QAOA and its relatives: few parameters that each drive a layer of gates.

The angles have a row (gamma, beta) for each layer.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.optimize import minimize
from scipy.stats import binom

from pennylane_icans.benchmarks.rivals.model_descent import ModelGradientDescent
from pennylane_icans.benchmarks.suite import Suite, Tunable, final_grids
from pennylane_icans.benchmarks.tasks import graphs
from pennylane_icans.benchmarks.tasks.base import Cost, EnergyModel, Model, Problem, shared_device
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.benchmarks.tasks.graphs import Couplings, nodes_of
from pennylane_icans.tracing.trace import TracedOnce

Ansatz = Callable[[Couplings, Any], None]


def _ising(couplings: Couplings) -> Operator:
    terms = [qml.Z(a) @ qml.Z(b) for a, b in couplings]
    return qml.Hamiltonian([weight / 2 for weight in couplings.values()], terms)


def _by_hand(couplings: Couplings, angles: Any) -> None:
    nodes = nodes_of(couplings)
    for node in nodes:
        qml.Hadamard(node)
    for layer in range(len(angles)):
        for edge, weight in couplings.items():
            qml.IsingZZ(weight * angles[layer, 0], edge)
        for node in nodes:
            qml.RX(-2 * angles[layer, 1], node)


def _by_layers(couplings: Couplings, angles: Any) -> None:
    nodes = nodes_of(couplings)
    for node in nodes:
        qml.Hadamard(node)
    for layer in range(len(angles)):
        qml.qaoa.cost_layer(angles[layer, 0], _ising(couplings))
        qml.qaoa.mixer_layer(-angles[layer, 1], qml.qaoa.x_mixer(nodes))


def _bisection(couplings: Couplings, angles: Any) -> None:
    """Cut a graph into equal halves. The XY mixer on a ring keeps half of the bits set."""
    nodes = nodes_of(couplings)
    for node in nodes[::2]:
        qml.Hadamard(node)
        qml.CNOT([node, node + 1])
        qml.X(node + 1)
    mixer = qml.qaoa.xy_mixer(nx.cycle_graph(len(nodes)))
    for layer in range(len(angles)):
        qml.qaoa.cost_layer(angles[layer, 0], _ising(couplings))
        qml.qaoa.mixer_layer(-angles[layer, 1], mixer)


def _energy(ansatz: Ansatz, couplings: Couplings, observable: Operator) -> qml.QNode:
    @qml.qnode(shared_device())
    def cost(angles: Any) -> Any:
        ansatz(couplings, angles)
        return qml.expval(observable)

    return cost


def _lowest(value: Callable[[np.ndarray], float], starts: list[np.ndarray]) -> float:
    shape = starts[0].shape
    fits = (minimize(lambda x: value(x.reshape(shape)), start.ravel()) for start in starts)
    return float(min(fit.fun for fit in fits))


class UnweightedMaxCut(EnergyModel):
    """Minus the size of a cut, with two layers from small random angles."""

    kind = "QAOA"

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(0, 0.6, (2, 2))

    def ansatz(self, angles: Any) -> None:
        _by_hand(graphs.UNWEIGHTED, angles)

    def make_hamiltonian(self) -> Operator:
        terms = [qml.Z(a) @ qml.Z(b) for a, b in graphs.UNWEIGHTED]
        return qml.Hamiltonian([0.5] * len(terms) + [-0.5 * len(terms)], [*terms, qml.I(0)])


class _FromRamp(Model):
    """Each seed starts on its own ramp. Errors are from the best that descent from four finds."""

    def __init__(self, couplings: Couplings, depth: int) -> None:
        self.couplings = couplings
        self.depth = depth

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """The cost, which all seeds share."""

    @abstractmethod
    def exact(self, angles: np.ndarray) -> float:
        """Return the cost without shot noise."""

    def _ramp(self, rng: np.random.Generator) -> np.ndarray:
        """Return a linear ramp whose two slopes are each shortened at random."""
        times = (np.arange(self.depth) + 0.5) / self.depth
        return np.column_stack([times, 0.6 * (1 - times)]) * rng.uniform(0.3, 1.0, 2)

    @cached_property
    def ground(self) -> float:
        rng = np.random.default_rng(0)
        return _lowest(self.exact, [self._ramp(rng) for _ in range(4)])

    def problem(self, seed: int) -> Problem:
        start = self._ramp(np.random.default_rng(seed))
        return Problem(self.cost, (start,), lambda x: max(0.0, self.exact(x) - self.ground))


class Ising(_FromRamp):
    """The energy of some couplings, in a transverse field if there is one."""

    kind = "QAOA"

    def __init__(self, ansatz: Ansatz, couplings: Couplings, depth: int, field: float = 0) -> None:
        super().__init__(couplings, depth)
        self.ansatz = ansatz
        self.field = field

    @cached_property
    def cost(self) -> Cost:
        observable = _ising(self.couplings)
        if self.field:
            observable = observable - self.field * qml.qaoa.x_mixer(nodes_of(self.couplings))
        qnode = _energy(self.ansatz, self.couplings, observable)
        return TracedOnce(qnode, np.zeros((self.depth, 2)))

    def exact(self, angles: np.ndarray) -> float:
        return exact_value(self.cost, angles)


class CVaR(_FromRamp):
    """The mean of the best of some sampled energies (Barkoutsos et al., arXiv:1907.04769)."""

    kind = "costs on samples"
    SAMPLES = 200
    KEPT = 40

    def _circuit(self, measure: Callable[..., Any], angles: Any) -> Any:
        _by_hand(self.couplings, angles)
        return measure(wires=nodes_of(self.couplings))

    def _energies(self, bits: np.ndarray) -> np.ndarray:
        first, second = np.array(list(self.couplings)).T
        weights = np.array(list(self.couplings.values())) / 2
        return (1 - 2 * (bits[:, first] ^ bits[:, second])) @ weights

    @cached_property
    def cost(self) -> Cost:
        sample = qml.QNode(partial(self._circuit, qml.sample), shared_device(), shots=self.SAMPLES)
        return lambda angles: np.sort(self._energies(sample(angles)))[: self.KEPT].mean()

    @cached_property
    def _probabilities(self) -> qml.QNode:
        device = qml.device("lightning.qubit", len(nodes_of(self.couplings)))
        return qml.QNode(partial(self._circuit, qml.probs), device)

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct energies in order, and the place among them of each basis state's."""
        qubits = len(nodes_of(self.couplings))
        all_bits = np.indices((2,) * qubits).reshape(qubits, -1).T
        return np.unique(self._energies(all_bits).round(9), return_inverse=True)

    def exact(self, angles: np.ndarray) -> float:
        """Return the mean CVaR of the samples, from how many fall at or below each level."""
        levels, level_of_state = self._levels
        at_level = np.bincount(level_of_state, self._probabilities(angles))
        at_or_below = np.cumsum(at_level)[:-1].clip(0, 1)
        ranks = np.arange(self.KEPT)[:, None]
        kept_above = binom.cdf(ranks, self.SAMPLES, at_or_below).mean(axis=0)
        return float(levels[0] + np.diff(levels) @ kept_above)


class FromFixedAngles(Model):
    """Each seed has its own weighted graph, after Hao et al., arXiv:2408.00557.

    The error is the part that is left of the gap between the start and the best angles.
    """

    kind = "QAOA"

    def __init__(self, gammas: list[float], betas: list[float]) -> None:
        self._start = np.transpose([gammas, betas])
        self._problem = cache(self._make_problem)

    def problem(self, seed: int) -> Problem:
        return self._problem(seed)

    def _make_problem(self, seed: int) -> Problem:
        couplings = graphs.mixed_weights(12, seed)
        cost = TracedOnce(_energy(_by_hand, couplings, _ising(couplings)), self._start)
        exact = partial(exact_value, cost)
        lowest = _lowest(exact, [self._start])
        gap = exact(self._start) - lowest
        return Problem(cost, (self._start,), lambda x: max(0.0, (exact(x) - lowest) / gap))


# The fixed angles are those of Wurtz and Lykov, arXiv:2107.00677, for 3-regular graphs.
_TUNING = {
    "qaoa": UnweightedMaxCut(),
    "maxcut-2": Ising(_by_layers, graphs.regular(10, seed=1), depth=2),
    "maxcut-4": Ising(_by_hand, graphs.regular(8, seed=2), depth=4),
    "glass-3": Ising(_by_hand, graphs.spin_glass(8, seed=3), depth=3),
    "cvar-2": CVaR(graphs.regular(8, seed=4), depth=2),
    "cvar-3": CVaR(graphs.spin_glass(8, seed=10), depth=3),
    "hao-3": FromFixedAngles([0.422, 0.798, 0.937], [0.609, 0.459, 0.235]),
}
_UNTOUCHED_ENERGIES = {
    "maxcut-1": Ising(_by_hand, graphs.regular(10, seed=5), depth=1),
    "maxcut-3": Ising(_by_layers, graphs.regular(10, seed=6), depth=3),
    "maxcut-5": Ising(_by_layers, graphs.regular(10, seed=7), depth=5),
    "glass-2": Ising(_by_layers, graphs.spin_glass(10, seed=8), depth=2),
    "bisection-2": Ising(_bisection, graphs.regular(8, seed=9), depth=2),
    "hva-3": Ising(_by_hand, graphs.ring(8, weight=2.0), depth=3, field=1.0),
}
_UNTOUCHED = {
    **_UNTOUCHED_ENERGIES,
    "cvar-4": CVaR(graphs.regular(10, seed=12), depth=4),
    "hao-5": FromFixedAngles(
        [0.360, 0.707, 0.823, 1.005, 1.154], [0.632, 0.523, 0.390, 0.275, 0.149]
    ),
}
_DEPTHS = {
    f"depth-{depth}": Ising(_by_hand, graphs.regular(10, seed=11), depth)
    for depth in (1, 3, 6, 10, 14, 20)
}
_ON_SAMPLES = ("AutoCANS", "SPSA-tuned", "COBYLA-tuned")
_ON_ENERGIES = (*_ON_SAMPLES, "MGD-tuned", "AutoCANS-lean", "Adam-tuned")
_METHODS = ("AutoCANS-model", "AutoCANS-lean")
_MGD_SETTINGS = {
    "stepsize": (0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2),
    "radius": (0.05, 0.1, 0.2, 0.4),
}

SUITE = Suite(
    tasks={**_TUNING, **_UNTOUCHED, **_DEPTHS},
    untouched=tuple(_UNTOUCHED),
    rivals={"MGD-tuned": Tunable(ModelGradientDescent, steps=5, grid=_MGD_SETTINGS)},
    presets={
        "qaoa": final_grids(
            tuple(_UNTOUCHED_ENERGIES), _ON_ENERGIES, seeds=20, budgets=[1e4, 1e5, "ibm"]
        ),
        "cvar": final_grids(("cvar-3", "cvar-4"), _ON_SAMPLES, seeds=20, budgets=[1e5, "ibm"]),
        "hao": final_grids(
            ("hao-3", "hao-5"), ("AutoCANS", "AutoCANS-lean"), seeds=40, budgets=[1e4]
        ),
        "methods": final_grids(tuple(_DEPTHS), _METHODS, seeds=4, budgets=[1e4, 1e6, "ibm"]),
    },
)
