"""Random costs for Hypothesis. Each is plain data, so that a failing one can be read."""

import functools
import math
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pennylane as qml
from hypothesis import strategies as st
from pennylane import numpy as pnp

from pennylane_icans.sampling import drawing

SIZE = 3
#: name: (angles, wires, the gate for those)
GATES = {
    name: (angles, wires, lambda a, w, name=name: getattr(qml, name)(*a, wires=w))
    for angles, wires, names in (
        (0, 1, "H S T SX X Y Z"),
        (0, 2, "CNOT CZ CY SWAP ISWAP"),
        (0, 3, "Toffoli"),
        (1, 1, "RX RY RZ PhaseShift"),
        (1, 2, "CRX CRY CRZ IsingXX IsingYY IsingZZ IsingXY MultiRZ ControlledPhaseShift PSWAP"),
        (1, 2, "SingleExcitation SingleExcitationPlus FermionicSWAP"),
        (2, 1, "U2"),
        (3, 1, "Rot U3"),
        (3, 2, "CRot"),
    )
    for name in names.split()
} | {
    "PauliRot": (1, 2, lambda a, w: qml.PauliRot(a[0], "XY", w)),
    "GlobalPhase": (1, 1, lambda a, w: qml.GlobalPhase(a[0], wires=w)),
    "evolve": (1, 2, lambda a, w: qml.evolve(0.7 * qml.X(w[0]) @ qml.X(w[1]) - qml.Z(w[0]), a[0])),
    "evolve trained": (2, 2, lambda a, w: qml.evolve(qml.Y(w[0]) * a[1] + qml.X(w[1]), a[0])),
    "exp": (1, 2, lambda a, w: qml.exp(qml.X(w[0]) + qml.Z(w[1]), -1j * a[0])),
    "exp of a word": (1, 2, lambda a, w: qml.exp(qml.Y(w[0]) @ qml.Z(w[1]), 0.5j * a[0])),
    "prod": (2, 2, lambda a, w: qml.prod(qml.RX(a[0], w[0]), qml.CRY(a[1], w))),
    "template": (2, 2, lambda a, w: qml.BasicEntanglerLayers(pnp.array([a]), w)),
    "Trotter": (
        1,
        2,
        lambda a, w: qml.TrotterProduct(qml.X(w[0]) + qml.Z(w[0]) @ qml.Y(w[1]), a[0], n=2),
    ),
    "unitary": (0, 1, lambda a, w: qml.QubitUnitary(np.array([[0.6, 0.8], [-0.8, 0.6]]), w)),
}
ANGLES = {
    "plain": lambda w, i, data: w[i],
    "scaled": lambda w, i, data: 2.5 * w[i] - 0.3,
    "product": lambda w, i, data: w[i] * w[i - 1],
    "sine": lambda w, i, data: pnp.sin(w[i]) + data,
    "data": lambda w, i, data: data,
    "frozen": lambda w, i, data: pnp.array(0.9, requires_grad=False),
}
WRAPPERS = {
    "adjoint": lambda op, free: qml.adjoint(op),
    "eager adjoint": lambda op, free: qml.adjoint(op, lazy=False),
    "square": lambda op, free: qml.pow(op, 2),
    "inverse": lambda op, free: qml.pow(op, -1),
    "ctrl": lambda op, free: qml.ctrl(op, free[0]) if free else op,
    "ctrl on 0": lambda op, free: qml.ctrl(op, free[0], control_values=[0]) if free else op,
}
MEASUREMENTS = {
    "Z": lambda w: qml.expval(qml.Z(w[0])),
    "word": lambda w: qml.expval(qml.X(w[0]) @ qml.Y(w[1])),
    "sum": lambda w: qml.expval(0.5 * qml.X(w[0]) - qml.Z(w[1]) @ qml.Z(w[2]) + qml.Y(w[2])),
    "fields": lambda w: qml.expval(qml.sum(*(p(k) for k in w for p in (qml.X, qml.Z)))),
    "matrix": lambda w: qml.expval(qml.Hermitian(np.array([[1, 0.5j], [-0.5j, 0]]), w[0])),
    "projector": lambda w: qml.expval(qml.Projector([1, 0], w[:2])),
    "variance": lambda w: qml.var(qml.Z(w[0]) + 0.5 * qml.X(w[1])),
    "probs": lambda w: qml.probs(wires=w[:2]),
    "probs of X": lambda w: qml.probs(op=qml.X(w[0])),
    "bare probs": lambda w: qml.probs(),
}
TRANSFORMS = {
    "none": lambda qnode: qnode,
    "split": qml.transforms.split_non_commuting,
    "cancel": qml.transforms.cancel_inverses,
    "merge": qml.transforms.merge_rotations,
    "commute": qml.transforms.commute_controlled,
    "expand": qml.transforms.broadcast_expand,
    "undo swaps": qml.transforms.undo_swaps,
}


class Tie(Exception):
    """A cost is too close to a kink for central differences."""


def clear(values):
    """The values, unless one is close to zero. It never looks at a traced value."""
    if not isinstance(values, pnp.numpy_boxes.ArrayBox) and np.abs(values).min() < 0.02:
        raise Tie
    return values


def in_place(v, w):
    target, total = np.zeros(len(v)), 0.0
    for k in range(2):
        target[:] = np.arange(len(v)) * k - 0.5
        total = total + (v - target) ** 2 + w[k] * target
    return total


def moderate(value):
    """The sine of a huge number would magnify both rounding and the imaginary shot."""
    if isinstance(value, float | np.ndarray) and abs(value) > 1e3:
        raise OverflowError
    return value


def index_in_place(v, w):
    index = [0] * len(v)
    chosen = (2 * v)[index]
    index[0] = -1
    return chosen + v


def loop(v, w):
    while clear(v[0] - 0.6) < 0 and len(v) < 12:
        v = pnp.concatenate([v[:1] + 0.5, v])
    return v


def logged(v, w):
    text = f"{v[0]:.3f} {v} {[float(v[-1]), v.tolist()]}"
    assert "nan" not in text and "Box" not in text
    return 2.0 * v


#: Functions from a vector and the parameters to a vector.
STEPS = {
    "square": lambda v, w: v**2,
    "sine": lambda v, w: pnp.sin(v + w[0]),
    "bias": lambda v, w: v * w[1] + w[2],
    "log": lambda v, w: pnp.log(v**2 + 0.3),
    "quotient": lambda v, w: v / (2 + v[::-1] ** 2),
    "product": lambda v, w: pnp.array([moderate(pnp.prod(v)), v[0]]),
    "cumsum": lambda v, w: pnp.cumsum(v),
    "softmax": lambda v, w: pnp.exp(v - pnp.max(v)) / pnp.sum(pnp.exp(v - pnp.max(v))),
    "qml.math": lambda v, w: qml.math.stack([qml.math.dot(v, v), qml.math.cast_like(0.5, v)]),
    "abs": lambda v, w: abs(clear(v - 0.13)),
    "where": lambda v, w: pnp.where(clear(v - 0.13) > 0, v, 0.2 * v),
    "if": lambda v, w: v**2 if clear(v[0] - 0.13) > 0 else -v,
    "max": lambda v, w: pnp.array([max(0.0, clear(x - 0.13)) for x in v]),
    "mask": lambda v, w: pnp.concatenate([v[clear(v - 0.13) > 0], v[:1]]),
    "mean of a mask": lambda v, w: v + pnp.sum(v[(clear(v - 0.13) > 0) & (v < 1e9)]) / len(v),
    "count": lambda v, w: v * (1 + len(v[~(clear(v - 0.13) > 0)])),
    "nonzero": lambda v, w: v + pnp.sum(v[pnp.nonzero(clear(v - 0.13) > 0)]),
    "table": lambda v, w: v * np.array([0.5, 2.0])[(clear(v - 0.13) > 0).astype(int)],
    "float test": lambda v, w: v * (3.0 if float(clear(v[0] - 0.13)) > 0 else 0.5),
    "float used": lambda v, w: v + math.sin(v[0]),
    "loop": loop,
    "in place": in_place,
    "index in place": index_in_place,
    "logged": logged,
}


def names(table):
    return st.sampled_from(sorted(table))


def circuits(wires=3, gates=GATES, longest=4, wrappers=2, measurements=MEASUREMENTS):
    """(gates, measurements), where a gate is (name, wires, angles, wrappers)."""
    order = st.permutations(range(wires))
    angles = st.lists(st.tuples(names(ANGLES), st.integers(0, SIZE - 1)), min_size=3, max_size=3)
    gate = st.tuples(names(gates), order, angles, st.lists(names(WRAPPERS), max_size=wrappers))
    read = st.lists(st.tuples(names(measurements), order), min_size=1, max_size=2)
    return st.tuples(st.lists(gate, min_size=1, max_size=longest), read)


def apply(circuit, w, data, labels, gates=GATES):
    """Queue a drawn circuit, and return its measurements."""
    for name, order, angles, wrappers in circuit[0]:
        count, width, make = gates[name]
        wires = [labels[k] for k in order]
        op = make([ANGLES[kind](w, i, data) for kind, i in angles[:count]], wires[:width])
        for wrapper in wrappers:
            op = WRAPPERS[wrapper](op, [wire for wire in wires if wire not in op.wires])
    return [MEASUREMENTS[name]([labels[k] for k in order]) for name, order in circuit[1]]


costs = st.fixed_dictionaries(
    {
        "circuit": circuits(),
        "device": st.sampled_from(["default.qubit", "icans.qubit"]),
        "labels": st.sampled_from([(0, 1, 2), (2, 0, 1), ("b", 5, "a")]),
        "prepared": st.integers(1, 3),
        "transform": names(TRANSFORMS),
        "data": st.sampled_from(["one", "loop", "batch"]),
        "steps": st.lists(names(STEPS), max_size=3),
    }
)


def build(drawn):
    """The cost that ``costs`` drew."""

    @TRANSFORMS[drawn["transform"]]
    @qml.qnode(qml.device(drawn["device"]))
    def qnode(w, data):
        for k, wire in enumerate(drawn["labels"][: drawn["prepared"]]):
            qml.Rot(0.4, 0.7 + k + (data if k == 0 else 0), 0.2, wire)
        return apply(drawn["circuit"], w, 0.6, drawn["labels"])

    def cost(w):
        rows = {"one": [0.3], "loop": [0.3, 1.4], "batch": [np.array([0.3, 1.4])]}[drawn["data"]]
        v = pnp.concatenate([pnp.ravel(part) for row in rows for part in qnode(w, row)])
        v = functools.reduce(lambda v, name: STEPS[name](v, w), drawn["steps"], v)
        return pnp.dot(v, np.cos(np.arange(len(v))))

    return cost


def central_differences(cost, w, step=1e-5):
    return np.array([(cost(w + h) - cost(w - h)) / 2 / step for h in step * np.eye(len(w))])


@contextmanager
def expected_counts():
    """Simulators return the counts that they would give on average."""

    def counts(classes, shots, probabilities, rng):
        return probabilities * shots[..., classes.setting]

    with mock.patch.object(drawing, "_counts", counts):
        yield
