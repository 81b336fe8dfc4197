"""Generated landscapes and costs with known exact values, for tests of verdicts and error bars."""

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.optimize import minimize

LANDSCAPES = ("saddle", "plateau", "product", "scales", "redundant")


def qnode(function):
    return qml.QNode(function, qml.device("icans.qubit"))


def landscape(seed):
    """A cost, a start that is often a stationary point, and a precision."""
    rng, kind = np.random.default_rng(seed), LANDSCAPES[seed % len(LANDSCAPES)]
    size, (a, b, c) = int(rng.integers(3, 5)), rng.uniform(0.3, 1, 3)
    angles, layers = list, 1
    observable = a * qml.Z(0) + b * qml.Z(1) @ qml.Z(2) + c * qml.X(1) @ qml.X(2)
    if kind == "plateau":
        observable = a * qml.Z(0) - qml.Projector([1] * (size - 1), range(1, size))
    elif kind == "product":
        observable, angles = a * qml.Z(0) + b * qml.X(1), lambda x: [x[0], pnp.prod(x[1:])]
    elif kind == "scales":
        observable = 100 * a * qml.Z(0) + b * qml.Z(1) + c * qml.Z(1) @ qml.X(2)
    elif kind == "redundant":
        observable, size, layers = a * qml.Z(0) + b * qml.Z(1) + c * qml.X(0) @ qml.X(1), 6, 3

    @qnode
    def cost(x):
        for k, angle in enumerate(angles(x)):
            qml.RY(angle, k % 2 if layers > 1 else k)
            if layers > 1 and k % 2:
                qml.CZ([0, 1])
        return qml.expval(observable)

    start = rng.choice([0.0, np.pi], size, p=(0.7, 0.3))
    start += rng.choice([0, 0.01, 1.5]) * rng.normal(size=size)
    return cost, pnp.array(start), 0.3 if kind == "scales" else float(rng.choice([0.03, 0.08]))


def gain_of_exact_descent(exact, x, seed):
    """How far the cost falls from ``x`` when descent starts at a slightly moved point."""
    moved = np.asarray(x) + 0.05 * np.random.default_rng(seed).normal(size=len(x))
    return exact(np.asarray(x)) - minimize(exact, moved, options={"gtol": 1e-9}).fun


@qnode
def cosine(x):
    qml.RY(x, 0)
    return qml.expval(qml.Z(0))


@qnode
def distribution(x):
    qml.AngleEmbedding(x, range(len(x)), rotation="Y")
    return qml.probs(range(len(x)))


def _branch(x, shift):
    return cosine(x[1]) ** 2 if cosine(x[0]) > shift / 10 else 2 + cosine(x[1] + shift)


def _entropy(p):
    return -pnp.sum(p * pnp.log(p + 1e-12))


#: Each kind makes a cost from a number near zero, for angles near pi / 2 or anywhere.
COSTS = {
    "linear": lambda shift: lambda x: cosine(x[0]) + shift * cosine(x[1]),
    "rare outcome": lambda shift: lambda x: cosine(shift / 2 + 0 * x[0]),
    "square near zero": lambda shift: lambda x: (cosine(x[0]) - shift / 10) ** 2,
    "absolute value": lambda shift: lambda x: pnp.abs(cosine(x[0]) - shift / 10),
    "maximum": lambda shift: lambda x: max(cosine(x[0]), cosine(x[0] + shift / 3)),
    "branch": lambda shift: lambda x: _branch(x, shift),
    "threshold": lambda shift: lambda x: 1.0 * (cosine(x[0]) > shift / 10),
    "accuracy": lambda shift: lambda x: pnp.mean(cosine(x + shift) > 0) * 1.0,
    "ratio": lambda shift: lambda x: cosine(x[0]) / cosine(1.2 + shift),
    "entropy": lambda shift: lambda x: _entropy(distribution(x * (0.7 + shift))),
    "hellinger": lambda shift: lambda x: pnp.sum(pnp.sqrt(distribution(x) * 2.0 ** -len(x))),
}


def cost_of_kind(kind, seed):
    """A cost of one kind, the point to measure it at, and the shots to do so with."""
    rng = np.random.default_rng([seed, len(kind)])
    x = np.pi / 2 + rng.choice([0.03, 0.3]) * rng.normal(size=rng.integers(4, 9))
    return COSTS[kind](0.15 * rng.normal()), x, int(rng.choice([300, 1000, 10_000]))
