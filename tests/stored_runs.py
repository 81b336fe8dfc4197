"""One small problem for each method of AutoCANS. tests/data holds released runs on them."""

import numpy as np
import pennylane as qml
from helpers import START, vqe
from pennylane import numpy as pnp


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

#: Fields of stored states that have another name today, and those that no rule uses any more.
RENAMED = {
    "k": "steps",
    "spent": "total_shots",
    "start": "point",
    "s": "wanted",
    "holds_back": "shrinks",
    "share": "unshifted_share",
    "scatter": "weighted_errors",
    "freedom": "weights",
    "row_noise": "of_a_row",
    "shot_noise": "of_a_shot",
    "are_coupled": "are_rows_coupled",
    "turnover": "rate",
    "returned": "x",
}
RETIRED = {"velocity", "drift", "drift_noise", "group_variance"}
#: So are the methods' own estimates of the value, and their ways of pulling back to the start.
RETIRED |= {"value", "variance", "error", "value_noise", "value_unseen", "signature"}
RETIRED |= {"mean", "start", "is_warm", "holds_back", "start_value", "start_noise", "has_descended"}
RETIRED_PARTS = {"answer", "start"}


def leaves(stored):
    """The name and the value of every field that holds no further fields."""
    for name, value in stored.items():
        if not isinstance(value, dict):
            yield name, value
        elif name not in RETIRED_PARTS:
            yield from leaves(value)


def lost_in(old, new):
    """The fields of a released state whose values are not in the state that it was loaded as."""
    kept = list(leaves(new))
    return {
        name
        for name, value in leaves(old)
        if value != "" and (name, value) not in kept and (RENAMED.get(name), value) not in kept
    } - RETIRED
