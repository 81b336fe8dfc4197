"""The same costs in autograd, JAX and Torch, each with the framework's own gradient."""

import numpy as np
import pennylane as qml
import pytest
from helpers import HAMILTONIAN

FRAMEWORKS = ("autograd", "jax", "torch")
ROWS = np.array([[0.3, -0.8], [1.1, 0.4], [-0.6, 0.9]])
LABELS = np.array([1.0, 0.0, 1.0])
WEIGHTS = np.array([0.4, 1.1, -0.7])


def array(framework, value, trained=True):
    if framework == "jax":
        return pytest.importorskip("jax.numpy").asarray(value)
    if framework == "torch":
        torch = pytest.importorskip("torch")
        return torch.tensor(value, dtype=torch.float32, requires_grad=trained)
    return qml.numpy.array(value, requires_grad=trained)


def layer(w, row):
    qml.RX(row[..., 0], 0)
    qml.RY(row[..., 1], 1)
    qml.RY(w[0], 0)
    qml.RX(w[1], 1)
    qml.CNOT([1, 0])
    qml.RX(w[2], 0)


def build(name, framework, device="icans.qubit", mapped=lambda function: function):
    """A cost and its one argument. ``mapped`` wraps each function of a batch of rows."""
    device = qml.device(device, wires=2, seed=0) if isinstance(device, str) else device
    rows, labels = (array(framework, data, trained=False) for data in (ROWS, LABELS))

    def qnode(measurement):
        return qml.QNode(lambda w, row: (layer(w, row), measurement())[1], device)

    energy, z = qnode(lambda: qml.expval(HAMILTONIAN)), qnode(lambda: qml.expval(qml.Z(0)))
    probs, both = qnode(lambda: qml.probs(0)), qnode(lambda: [qml.expval(qml.Z(k)) for k in (0, 1)])

    def squared(p):
        return qml.math.mean((mapped(z)(p["w"], rows) + p["b"] - labels) ** 2)

    def entropy(p):
        found = mapped(probs)(p["w"], rows)
        logs = labels * qml.math.log(found[:, 0]) + (1 - labels) * qml.math.log(found[:, 1])
        return -qml.math.mean(logs)

    def hybrid(p):
        first, second = mapped(both)(p["w"], qml.math.tanh(rows @ p["before"]))
        return qml.math.mean((first * p["after"][0] + second * p["after"][1] - labels) ** 2)

    cost, start = {
        "VQE": (lambda p: energy(p["w"], ROWS[0]), {}),
        "squared loss": (squared, {"b": 0.2}),
        "cross-entropy": (entropy, {}),
        "hybrid": (hybrid, {"after": [0.7, -0.5], "before": [[0.9, -0.3], [0.5, 1.2]]}),
    }[name]
    return cost, {k: array(framework, v) for k, v in {**start, "w": WEIGHTS}.items()}, device


CASES = ("VQE", "squared loss", "cross-entropy", "hybrid")


def flat(tree):
    leaves = tree.values() if isinstance(tree, dict) else tree
    return np.concatenate([qml.math.to_numpy(leaf) for leaf in leaves], axis=None, dtype=float)


def own_gradient(framework, cost, params):
    if framework == "jax":
        import jax

        return flat(jax.tree.leaves(jax.grad(cost)(params)))
    import torch

    leaves = list(params.values()) if isinstance(params, dict) else [params]
    return flat(torch.autograd.grad(cost(params), leaves, materialize_grads=True))


def check_close(estimate, exact):
    error = np.abs(estimate.gradient - exact)
    assert (error <= 4.5 * np.sqrt(estimate.variance / estimate.shots) + 3e-5).all(), error
