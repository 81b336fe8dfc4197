"""Sparse matrices work wherever PennyLane takes them: as states, gates and observables."""

import numpy as np
import pennylane as qml
import pytest
from scipy.sparse import csr_array, csr_matrix

import pennylane_icans as icans

STATE = np.array([[0.6, 0, 0, 0.8j]])
UNITARY = qml.matrix(qml.IsingXY(0.9, [0, 1]) @ qml.RY(0.4, 0))
OBSERVABLE = qml.matrix(qml.Z(0) + 0.5 * qml.X(0) @ qml.Y(1))
#: The gates before the trained one, given the class of the sparse matrix.
CIRCUITS = {
    "state": lambda m: qml.StatePrep(m(STATE), [0, 1]),
    "unitary": lambda m: qml.QubitUnitary(m(UNITARY), [0, 1]),
    "adjoint": lambda m: qml.adjoint(qml.QubitUnitary(m(UNITARY), [0, 1])),
    "controlled": lambda m: (qml.H(2), qml.ctrl(qml.QubitUnitary(m(UNITARY), [0, 1]), 2)),
    "observable": lambda m: qml.IsingXY(0.9, [0, 1]),
}


def cost_of(name, matrix, device):
    @qml.qnode(qml.device(device, wires=3, seed=1))
    def cost(x):
        CIRCUITS[name](matrix)
        qml.RY(x, 0)
        if name == "observable":
            return qml.expval(qml.SparseHamiltonian(csr_matrix(OBSERVABLE), [0, 1]))
        return qml.expval(qml.Hermitian(OBSERVABLE, [0, 1]) + qml.Z(0))

    return cost


@pytest.mark.parametrize("name", CIRCUITS)
@pytest.mark.parametrize(
    ("device", "options"),
    [
        ("default.qubit", {}),
        ("default.qubit", {"sampling": "device", "plan": "lean"}),
        ("icans.qubit", {"plan": "lean"}),
        ("lightning.qubit", {}),
    ],
)
def test_the_gradient_is_right(name, device, options):
    exact = cost_of(name, csr_matrix, "default.qubit")
    slope = (exact(1.0 + 1e-5) - exact(1.0 - 1e-5)) / 2e-5
    cost = cost_of(name, csr_array if options else csr_matrix, device)
    found = icans.estimate_gradient(cost, 1.0, shots=20_000, **options)
    assert abs(found.gradient - slope) <= 4.5 * np.sqrt(found.variance / 20_000)


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_a_sparse_state_that_is_changed_in_place_is_seen(framework):
    pytest.importorskip(framework)
    state = csr_matrix([[1.0, 0]])

    @qml.qnode(qml.device("default.qubit", seed=1))
    def cost(x):
        qml.StatePrep(state, 0)
        qml.RY(x, 0)
        return qml.expval(qml.Z(0))

    x = qml.math.asarray(np.pi / 2, like=framework)
    x = x.requires_grad_() if framework == "torch" else x
    for index, slope in (0, -1), (1, 1), (0, -1):
        state.indices[0] = index
        assert icans.estimate_gradient(cost, x).gradient == pytest.approx([slope])


def test_the_time_of_an_evolution_under_a_sparse_hamiltonian_is_trained():
    @qml.qnode(qml.device("default.qubit", seed=1))
    def cost(x):
        qml.evolve(qml.SparseHamiltonian(csr_matrix([[0.0, 1], [1, 0]]), 0), x)
        return qml.expval(qml.Z(0))

    assert icans.estimate_gradient(cost, np.pi / 4).gradient == pytest.approx([-2])
