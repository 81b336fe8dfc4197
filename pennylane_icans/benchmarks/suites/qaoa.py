"""QAOA and its relatives: few parameters that each drive a layer of gates.

The error is the exact cost above that of the best angles which descent finds from the task's
starts. Each seed has its own start, and for ``hao-*`` its own graph.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
from scipy.optimize import minimize
from scipy.stats import binom

from pennylane_icans.benchmarks.rivals.model_descent import ModelGradientDescent
from pennylane_icans.benchmarks.suite import PRICE_MODELS, Grid, Problem, Suite, Tunable
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.tracing.trace import TracedOnce

#: The fixed angles (gammas, betas) of Wurtz and Lykov, arXiv:2107.00677, for 3-regular graphs.
_FIXED_ANGLES = {
    3: ((0.422, 0.798, 0.937), (0.609, 0.459, 0.235)),
    5: ((0.360, 0.707, 0.823, 1.005, 1.154), (0.632, 0.523, 0.390, 0.275, 0.149)),
}
#: CVaR is the mean of the best KEPT of SAMPLES energies (Barkoutsos et al., arXiv:1907.04769).
_SAMPLES, _KEPT = 200, 40
Couplings = dict[tuple[int, int], float]


@cache
def _device() -> Any:
    return qml.device("icans.qubit")


def _weighted_graph(nodes: int, seed: int) -> Couplings:
    """Return a 3-regular graph whose weights have a root mean square of one."""
    rng = np.random.default_rng([nodes, seed])
    while True:  # Ends are paired at random until there is no loop and no double edge.
        pairs = np.sort(rng.permutation(np.repeat(np.arange(nodes), 3)).reshape(-1, 2)).tolist()
        if all(a != b for a, b in pairs) and len(set(map(tuple, pairs))) == len(pairs):
            weights = rng.uniform(0.1, 1, len(pairs))
            return dict(zip(map(tuple, sorted(pairs)), weights / np.sqrt(np.mean(weights**2))))


def _spin_glass(spins: int, seed: int) -> Couplings:
    """Return couplings of Sherrington and Kirkpatrick, as strong in all as three of one a spin."""
    rng = np.random.default_rng([spins, seed])
    size = np.sqrt(3 / (spins - 1))
    return {pair: size * rng.choice([-1.0, 1.0]) for pair in combinations(range(spins), 2)}


def _ising(couplings: Couplings) -> Any:
    terms = [qml.Z(a) @ qml.Z(b) for a, b in couplings]
    return qml.Hamiltonian([weight / 2 for weight in couplings.values()], terms)


def _by_hand(couplings: Couplings, angles: Any) -> None:
    nodes = range(max(map(max, couplings)) + 1)
    for node in nodes:
        qml.Hadamard(node)
    for layer in range(len(angles)):
        for edge, weight in couplings.items():
            qml.IsingZZ(weight * angles[layer, 0], edge)
        for node in nodes:
            qml.RX(-2 * angles[layer, 1], node)


def _by_layers(couplings: Couplings, angles: Any) -> None:
    nodes = range(max(map(max, couplings)) + 1)
    for node in nodes:
        qml.Hadamard(node)
    for layer in range(len(angles)):
        qml.qaoa.cost_layer(angles[layer, 0], _ising(couplings))
        qml.qaoa.mixer_layer(-angles[layer, 1], qml.qaoa.x_mixer(nodes))


def _bisection(couplings: Couplings, angles: Any) -> None:
    """Cut a graph into equal halves. The XY mixer on a ring keeps half of the bits set."""
    nodes = max(map(max, couplings)) + 1
    for node in range(0, nodes, 2):
        qml.Hadamard(node)
        qml.CNOT([node, node + 1])
        qml.X(node + 1)
    mixer = qml.qaoa.xy_mixer(nx.cycle_graph(nodes))
    for layer in range(len(angles)):
        qml.qaoa.cost_layer(angles[layer, 0], _ising(couplings))
        qml.qaoa.mixer_layer(-angles[layer, 1], mixer)


def _ramp(depth: int, rng: np.random.Generator) -> np.ndarray:
    """Return a linear ramp whose two slopes are each shortened at random."""
    times = (np.arange(depth) + 0.5) / depth
    return np.column_stack([times, 0.6 * (1 - times)]) * rng.uniform(0.3, 1.0, 2)


def _lowest(value: Callable[[np.ndarray], float], starts: list[np.ndarray]) -> float:
    shape = starts[0].shape
    fits = (minimize(lambda x: value(x.reshape(shape)), start.ravel()) for start in starts)
    return float(min(fit.fun for fit in fits))


def _traced(ansatz: Callable[[Any], None], observable: Any, start: np.ndarray) -> TracedOnce:
    @qml.qnode(_device())
    def cost(angles: Any) -> Any:
        ansatz(angles)
        return qml.expval(observable)

    return TracedOnce(cost, start)


def _task(depth: int, make: Callable[[], tuple[Any, Callable[[Any], float]]]) -> Any:
    """Make a task that starts on a ramp, from a function that returns its cost and exact value."""

    @cache
    def prepared() -> tuple[Any, Callable[[Any], float], float]:
        (cost, exact), rng = make(), np.random.default_rng(0)
        return cost, exact, _lowest(exact, [_ramp(depth, rng) for _ in range(4)])

    def problem(seed: int) -> Problem:
        cost, exact, lowest = prepared()
        start = _ramp(depth, np.random.default_rng(seed))
        return Problem(cost, (start,), lambda x: max(0.0, exact(x) - lowest))

    return problem


def _energy(ansatz: Callable[..., None], couplings: Couplings, depth: int, field: float = 0) -> Any:
    def make() -> tuple[Any, Callable[[Any], float]]:
        nodes = range(max(map(max, couplings)) + 1)
        observable = (
            _ising(couplings) - field * qml.qaoa.x_mixer(nodes) if field else _ising(couplings)
        )
        cost = _traced(partial(ansatz, couplings), observable, np.zeros((depth, 2)))
        return cost, partial(exact_value, cost)

    return _task(depth, make)


def _cvar(couplings: Couplings, depth: int) -> Any:
    def make() -> tuple[Any, Callable[[Any], float]]:
        nodes, pairs = max(map(max, couplings)) + 1, np.array(list(couplings))
        weights = np.array(list(couplings.values())) / 2

        def energies(bits: np.ndarray) -> np.ndarray:
            return (1 - 2 * (bits[:, pairs[:, 0]] ^ bits[:, pairs[:, 1]])) @ weights

        def circuit(angles: Any, measure: Any = qml.sample) -> Any:
            _by_hand(couplings, angles)
            return measure(wires=range(nodes))

        sampled = qml.QNode(circuit, _device(), shots=_SAMPLES)
        levels, level = np.unique(
            energies(np.indices((2,) * nodes).reshape(nodes, -1).T).round(9), return_inverse=True
        )
        below = qml.QNode(partial(circuit, measure=qml.probs), qml.device("lightning.qubit", nodes))

        def exact(angles: np.ndarray) -> float:
            """Return the mean CVaR of the samples, from how many fall at or below each level."""
            chance = np.cumsum(np.bincount(level, below(angles)))[:-1].clip(0, 1)
            kept_above = binom.cdf(np.arange(_KEPT)[:, None], _SAMPLES, chance).mean(axis=0)
            return float(levels[0] + np.diff(levels) @ kept_above)

        return lambda angles: np.sort(energies(sampled(angles)))[:_KEPT].mean(), exact

    return _task(depth, make)


@cache
def _hao(depth: int, seed: int) -> Problem:
    """Start from fixed angles on a weighted 3-regular graph, after Hao et al., arXiv:2408.00557.

    Its error is the part of the gap between those and the best angles that is left.
    """
    edges, rng = _weighted_graph(12, seed), np.random.default_rng(seed)
    kind = rng.choice(3, len(edges), p=(0.5, 0.3, 0.2))  # The weights are a mixture of Gaussians.
    weights = rng.normal(np.array([0, 5, 10])[kind], np.array([1, 2, 1])[kind])
    couplings = dict(zip(edges, weights / np.sqrt(np.mean(weights**2))))
    start = np.transpose(_FIXED_ANGLES[depth])
    cost = _traced(partial(_by_hand, couplings), _ising(couplings), start)
    exact = partial(exact_value, cost)
    lowest = _lowest(exact, [start])
    return Problem(
        cost, (start,), lambda x: max(0.0, (exact(x) - lowest) / (exact(start) - lowest))
    )


def _ring(spins: int) -> Couplings:
    return {(k, (k + 1) % spins): 2.0 for k in range(spins)}


_TUNING = {
    "maxcut-2": _energy(_by_layers, _weighted_graph(10, 1), 2),
    "maxcut-4": _energy(_by_hand, _weighted_graph(8, 2), 4),
    "glass-3": _energy(_by_hand, _spin_glass(8, 3), 3),
    "cvar-2": _cvar(_weighted_graph(8, 4), 2),
    "cvar-3": _cvar(_spin_glass(8, 10), 3),
    "hao-3": partial(_hao, 3),
}
_UNTOUCHED = {
    "maxcut-1": _energy(_by_hand, _weighted_graph(10, 5), 1),
    "maxcut-3": _energy(_by_layers, _weighted_graph(10, 6), 3),
    "maxcut-5": _energy(_by_layers, _weighted_graph(10, 7), 5),
    "glass-2": _energy(_by_layers, _spin_glass(10, 8), 2),
    "bisection-2": _energy(_bisection, _weighted_graph(8, 9), 2),
    "hva-3": _energy(_by_hand, _ring(8), 3, field=1.0),
    "cvar-4": _cvar(_weighted_graph(10, 12), 4),
    "hao-5": partial(_hao, 5),
}
_ENERGIES = tuple(name for name in _UNTOUCHED if not name.startswith(("cvar", "hao")))
_RIVALS = ("AutoCANS", "SPSA-tuned", "COBYLA-tuned", "MGD-tuned")
_WITH_GRADIENTS = (*_RIVALS, "AutoCANS-lean", "Adam-tuned")
_IBM = (0, *PRICE_MODELS["ibm"], True)
_SIZES = {
    f"depth-{p}": _energy(_by_hand, _weighted_graph(10, 11), p) for p in (1, 3, 6, 10, 14, 20)
}
_METHODS = ("AutoCANS-model", "AutoCANS-lean")

SUITE = Suite(
    tasks={**_TUNING, **_UNTOUCHED, **_SIZES},
    untouched=tuple(_UNTOUCHED),
    rivals={
        "MGD-tuned": Tunable(
            ModelGradientDescent,
            5,
            {
                "stepsize": (0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2),
                "radius": (0.05, 0.1, 0.2, 0.4),
            },
        )
    },
    presets={
        "qaoa": (
            *(Grid(_ENERGIES, _WITH_GRADIENTS, 20, 10**power, final=True) for power in (4, 5)),
            Grid(_ENERGIES, _WITH_GRADIENTS, 20, *_IBM),
        ),
        "cvar": (
            Grid(("cvar-3", "cvar-4"), _RIVALS[:3], 20, 10**5, final=True),
            Grid(("cvar-3", "cvar-4"), _RIVALS[:3], 20, *_IBM),
        ),
        "hao": (Grid(("hao-3", "hao-5"), ("AutoCANS", "AutoCANS-lean"), 40, 10**4, final=True),),
        "methods": (
            *(Grid(tuple(_SIZES), _METHODS, 4, 10**power, final=True) for power in (4, 6)),
            Grid(tuple(_SIZES), _METHODS, 4, *_IBM),
        ),
    },
)
