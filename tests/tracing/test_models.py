"""Chained QNodes, trained amplitudes and coordinates, and wide classical parts."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
from framework_cases import FRAMEWORKS, array, check_close, own_gradient
from helpers import check_moments
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans.tracing.autograd import outer

DEVICE = qml.device("default.qubit", seed=0)


@qml.qnode(DEVICE)
def cosine(angle):
    qml.RY(angle, 0)
    return qml.expval(qml.Z(0))


def test_a_result_is_the_angle_of_another_qnode():
    found = [
        icans.estimate_gradient(lambda x: cosine(cosine(x)), pnp.array(1.0), shots=400, seed=seed)
        for seed in range(60)
    ]
    check_moments(found, np.sin(np.cos(1)) * np.sin(1), is_linear=False)
    assert found[0].device_calls == 2


def test_the_type_of_a_result_is_read_without_a_look():
    """PennyLane's newer operators ask that of their angles."""

    def cost(x):
        value = cosine(x)
        assert qml.math.get_dtype_name(value) == "float64"
        return value

    assert icans.estimate_gradient(cost, pnp.array(1.0)).device_calls == 1


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: pnp.linalg.eigh(pnp.diag(cosine(x)) + 0.1)[0][0],
        lambda x: pnp.linalg.svd(pnp.diag(cosine(x)) + 0.1, full_matrices=False)[1][0],
        lambda x: pnp.sum(pnp.linalg.solve(pnp.outer(cosine(x), x) + np.eye(3), x)),
    ],
)
def test_linear_algebra_of_measured_values(cost):
    x = pnp.array([0.5, 1.0, 2.0])
    check_close(icans.estimate_gradient(cost, x, shots=10**8, seed=0), qml.grad(cost)(x))


PREPARATIONS = {
    "padded": lambda x: qml.AmplitudeEmbedding(x[:3], [0, 1], pad_with=0.0, normalize=True),
    "rows": lambda x: qml.AmplitudeEmbedding(qml.math.stack([x, x**2]), [1, 0], normalize=True),
    "complex": lambda x: qml.MottonenStatePreparation(
        (x + 1j * x**2 - 0.5j) / qml.math.sqrt(qml.math.sum(x**2 + (x**2 - 0.5) ** 2)), [0, 1]
    ),
}


@pytest.mark.parametrize(
    ("framework", "name"),
    [(f, name) for f in FRAMEWORKS for name in PREPARATIONS if f != "jax" or name == "padded"],
)
def test_trained_amplitudes_also_at_zero(framework, name):
    @qml.qnode(DEVICE)
    def circuit(x):
        PREPARATIONS[name](x)
        qml.CRX(0.7, [0, 1])
        return qml.expval(qml.X(0) @ qml.Y(1) + qml.Z(1) + 0.5 * qml.X(1) + qml.X(0))

    def cost(x):
        return qml.math.sum(circuit(x))

    x = np.array([0.6, -0.9, 0.0, 0.0])
    exact = [(cost(x + h) - cost(x - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    check_close(icans.estimate_gradient(cost, array(framework, x), shots=10**7, seed=0), exact)


def hydrogen(angle, places):
    def circuit(hamiltonian):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(angle, range(4))
        return qml.expval(hamiltonian)

    molecule = qml.qchem.Molecule(["H", "H"], places)
    return qml.QNode(circuit, DEVICE)(qml.qchem.diff_hamiltonian(molecule)(places))


def test_trained_coordinates_take_two_backward_passes_a_step(monkeypatch):
    args, passes = (pnp.array(0.1), pnp.array([[0, 0, 0.0], [0, 0, 1.8]])), []
    exact = np.concatenate(qml.grad(hydrogen)(*args), axis=None)
    check_close(icans.estimate_gradient(hydrogen, *args, shots=10**7, seed=0), exact)
    optimizer, pullback = icans.AutoCANSOptimizer(seed=0), outer.pullback
    args = optimizer.step(hydrogen, *args)
    monkeypatch.setattr(
        outer, "pullback", lambda *a: lambda given: passes.append(1) or pullback(*a)(given)
    )
    optimizer.step(hydrogen, *args)
    assert 1 <= len(passes) <= 2


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.slow
def test_a_wide_head_needs_little_memory(framework):
    def cost(x):
        weights, z = (x[2:] * 1.0).reshape((-1, 2)), cosine(x[:2])
        return ((weights[:, 0] * z[0] + weights[:, 1] * z[1] - 1) ** 2).mean()

    x = array(framework, np.ones(40_002))
    exact = qml.grad(cost)(x) if framework == "autograd" else own_gradient(framework, cost, x)
    found = icans.estimate_gradient(cost, x, shots=10**8, seed=0)
    np.testing.assert_allclose(found.gradient, exact, rtol=0.02)
    icans.AutoCANSOptimizer(seed=0).step(cost, x)
    tracemalloc.start()
    icans.AutoCANSOptimizer(seed=0).step(cost, x)
    icans.ICANSOptimizer(seed=0).step(lambda x: cosine(x[0]) * x[1], x)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50e6
