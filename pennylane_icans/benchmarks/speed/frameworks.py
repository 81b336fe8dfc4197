"""The speed of a step in JAX and Torch, against their own parameter-shift gradients."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.benchmarks.speed.timing import race, stepper
from pennylane_icans.benchmarks.suites.general import SPIN_MODELS
from pennylane_icans.errors import require
from pennylane_icans.optimizers.auto import AutoCANSOptimizer


def _stepper(cost: Any, x: Any) -> Callable[[], None]:
    return stepper(cost, x, AutoCANSOptimizer(min_shots=100, max_shots=100, seed=0))


def _hybrid(array: Callable[..., Any], width: int) -> Callable[[], None]:
    """A dense layer of ``width`` units before two qubits, on eight rows."""
    rng = np.random.default_rng(0)
    rows = array(rng.normal(size=(8, 8)))
    labels = array(rng.normal(size=8))
    shapes = (8, width), (width, 2), (2, 2)

    @qml.qnode(qml.device("default.qubit"))
    def circuit(inputs: Any, weights: Any) -> Any:
        qml.AngleEmbedding(inputs, range(2))
        qml.BasicEntanglerLayers(weights, range(2))
        return qml.expval(qml.Z(0))

    def loss(p: Any) -> Any:
        return qml.math.mean((circuit(qml.math.tanh(rows @ p[0]) @ p[1], p[2]) - labels) ** 2)

    return _stepper(loss, [array(rng.normal(size=s) / s[0] ** 0.5, True) for s in shapes])


def frameworks(rounds: int) -> str:
    """JAX and Torch on default.qubit, 100 shots a circuit"""
    jax = require("jax", "jax", "This part")
    torch = require("torch", "torch", "This part")
    arrays = {
        "JAX": lambda value, trained=False: jax.numpy.asarray(value),
        "Torch": lambda value, trained=False: torch.tensor(value, requires_grad=trained),
    }
    rng = np.random.default_rng(0)
    task = SPIN_MODELS["heisenberg"]
    task.hamiltonian.compute_grouping()
    cost = task.cost(qml.device("default.qubit"), rng)
    start = task.start(rng)
    sampled = qml.set_shots(cost, 100)
    peers = {
        "JAX": lambda: jax.grad(sampled)(arrays["JAX"](start)).block_until_ready(),
        "Torch": lambda: sampled(arrays["Torch"](start, True)).backward(),
    }
    calls: dict[str, Callable[[], Any]] = {}
    ratios = []
    for name, array in arrays.items():
        peer = f"{name}, Heisenberg, parameter-shift"
        step = f"{name}, Heisenberg, step"
        small, large = (f"{name}, step with {n:,} classical parameters" for n in (5000, 50_000))
        calls |= {peer: peers[name], step: _stepper(cost, array(start, True))}
        calls |= {small: _hybrid(array, 500), large: _hybrid(array, 5000)}
        ratios += [(peer, step), (large, small)]
    with warnings.catch_warnings(action="ignore"):  # PennyLane asks JAX for double precision.
        return race(calls, ratios, rounds)
