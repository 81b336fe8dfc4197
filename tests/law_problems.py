"""Small problems on which a default can break a law without a word."""

import functools

import numpy as np
import pennylane as qml

import pennylane_icans as icans

PRISM = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)]
TRIANGLE = [(0, 1), (1, 2), (2, 0)]


def device(seed=0, wires=None):
    return qml.device("icans.qubit", wires=wires, seed=seed)


def minimize(cost, start, shots, seed=0, kwargs=None, **settings):
    optimizer = icans.AutoCANSOptimizer(seed=seed, **settings)
    return icans.minimize(cost, start, shot_budget=shots, optimizer=optimizer, kwargs=kwargs)


def standard_errors_off(result, cost):
    return float((result.value - cost(result.params)) / result.standard_error)


def qaoa(edges, depth):
    wires = range(1 + np.max(edges))

    @qml.qnode(device())
    def cost(x):
        for wire in wires:
            qml.Hadamard(wire)
        for layer in range(depth):
            for edge in edges:
                qml.IsingZZ(x[2 * layer], edge)
            for wire in wires:
                qml.RX(-x[2 * layer + 1], wire)
        return qml.expval(qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in edges)))

    return cost


def ramp(depth, top=0.8):
    rising = (np.arange(depth) + 0.5) / depth
    return top * np.column_stack([rising, 1 - rising]).ravel()


def heisenberg(bonds):
    return [pauli(a) @ pauli(b) for pauli in (qml.X, qml.Y, qml.Z) for a, b in bonds]


def shared_angles(depth):
    """Each of a layer's two angles turns two of the four qubits of a Heisenberg ring."""
    ring = [(wire, (wire + 1) % 4) for wire in range(4)]

    @qml.qnode(device())
    def cost(x):
        for layer in range(depth):
            for wire in range(4):
                qml.RY(x[2 * layer + wire % 2], wire)
            for pair in ring:
                qml.CZ(pair)
        return qml.expval(qml.sum(*heisenberg(ring)))

    return cost


def givens_valley(seed=0):
    """A network of Givens rotations whose repeated layers make a flat valley."""
    terms = heisenberg([(0, 1), (1, 2), (2, 3)]) + [qml.Z(wire) for wire in range(4)]
    energy = qml.Hamiltonian([1.0] * 9 + [0.5, -0.5, 0.5, -0.5], terms)

    @qml.qnode(device(seed))
    def cost(x):
        qml.BasisState(np.array([1, 0, 1, 0]), range(4))
        for angle, wire in zip(x, [0, 2, 1] * 3):
            qml.SingleExcitation(angle, [wire, wire + 1])
        return qml.expval(energy)

    return cost


@functools.cache
def hubbard():
    """Three variational layers for four half-filled Hubbard sites, and their ground energy."""
    even = [(0, 1), (2, 3), (4, 5), (6, 7)]
    odd = [(1, 2), (5, 6)]
    sites = [(site, site + 4) for site in range(4)]
    hops = (-0.5 * (qml.X(a) @ qml.X(b) + qml.Y(a) @ qml.Y(b)) for a, b in even + odd)
    kinetic = qml.simplify(qml.sum(*hops))
    repulsion = qml.sum(*((qml.I(a) - qml.Z(a)) @ (qml.I(b) - qml.Z(b)) for a, b in sites))
    energy = qml.simplify(kinetic + repulsion)

    half_filled = [k for k in range(256) if (k >> 4).bit_count() == (k & 15).bit_count() == 2]

    def in_sector(operator):
        return operator.sparse_matrix(range(8)).toarray().real[np.ix_(half_filled, half_filled)]

    free_state = np.zeros(256)
    free_state[half_filled] = np.linalg.eigh(in_sector(kinetic))[1][:, 0]
    layer = [(qml.ControlledPhaseShift, sites), (qml.IsingXY, even), (qml.IsingXY, odd)]

    def circuit(x):
        qml.StatePrep(free_state, range(8))
        for angle, (gate, pairs) in zip(x, 3 * layer):
            for pair in pairs:
                gate(angle, pair)
        return qml.expval(energy)

    return circuit, np.linalg.eigvalsh(in_sector(energy))[0]


def regression(seed=0):
    @qml.qnode(device(seed))
    def model(w, rows):
        qml.RY(w[0] * rows + w[1], 0)
        return qml.expval(qml.Z(0))

    return model
