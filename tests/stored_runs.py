"""One small problem for each method of AutoCANS. tests/data holds released runs on them."""

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

from helpers import START, vqe


def qaoa():
    @qml.qnode(qml.device("icans.qubit", seed=0))
    def cost(x):
        for wire in range(6):
            qml.Hadamard(wire)
        for wire in range(6):
            qml.IsingZZ(x[0], [wire, (wire + 1) % 6])
        for wire in range(6):
            qml.RX(-x[1], wire)
        return qml.expval(qml.sum(*(qml.Z(wire) @ qml.Z((wire + 1) % 6) for wire in range(6))))

    return cost, np.array([0.3, 0.3]), -3.0


def excitation():
    hopping = qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1)

    @qml.qnode(qml.device("icans.qubit", seed=0))
    def cost(x):
        qml.X(0)
        qml.SingleExcitation(x[0], [0, 1])
        return qml.expval(qml.Z(0) - qml.Z(1) + 0.3 * hopping)

    return cost, np.zeros(1), -np.hypot(2, 0.6)


def data_set():
    rows = np.linspace(-1, 1, 100)

    @qml.qnode(qml.device("icans.qubit", seed=0))
    def model(w):
        qml.RY(w[0] * rows + w[1], 0)
        return qml.expval(qml.Z(0))

    def cost(w):
        return pnp.mean((model(w) - np.cos(1.2 * rows + 1.5)) ** 2)

    return cost, pnp.array([0.5, 1.2]), 0.0


def rotations():
    return vqe(), START, -0.5 - np.sqrt(1.5)


#: Each returns a cost, its start and its minimum.
PROBLEMS = {"model": qaoa, "newton": excitation, "rows": data_set, "gradient": rotations}
