"""Our patches leave those of others alone, and what is kept for speed never goes stale."""

import copy
import pickle
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from autograd.tracer import getval
from helpers import START, vqe

import pennylane_icans as icans


def test_a_function_that_is_replaced_between_steps_stays_replaced(monkeypatch):
    cost, optimizer = vqe(), icans.ICANSOptimizer()
    optimizer.step(cost, START)
    monkeypatch.setattr(qml.QNode, "__call__", replacement := lambda *_: 7.0)
    optimizer.step(cost, START)
    assert qml.QNode.__call__ is replacement


PATCHED = [
    (qml.QNode, "__call__"),
    (qml.workflow.execution, "run"),
    (qml.devices.DefaultQubit, "execute"),
]


def passing_on(owner, name):
    """The patch of another library, which wraps whatever it finds."""
    found = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *args, **kwargs: found(*args, **kwargs))


@pytest.mark.parametrize(("owner", "name"), PATCHED)
def test_a_patch_that_is_made_during_a_step_outlasts_it(owner, name):
    circuit = vqe("default.qubit")
    original = getattr(owner, name)
    made = []

    def patching_cost(x):
        if not made:
            made.append(passing_on(owner, name))
            made[0].start()
        return circuit(x)

    def gradient(cost):
        return icans.estimate_gradient(cost, START, seed=0).gradient.tolist()

    expected = gradient(circuit)
    try:
        assert gradient(patching_cost) == expected
        assert getattr(owner, name) is made[0].new
        assert gradient(circuit) == expected
        assert getattr(owner, name) is made[0].new
    finally:
        made[0].stop()  # This puts back our replacement, which it took for the original.
    assert np.isfinite(circuit(START))
    assert gradient(circuit) == expected
    assert getattr(owner, name) is original


@pytest.mark.parametrize(("owner", "name"), PATCHED)
def test_a_patch_that_is_undone_during_a_step_stays_undone(owner, name):
    circuit = vqe("default.qubit")
    original = getattr(owner, name)
    patch = passing_on(owner, name)
    patch.start()

    def cost(x):
        value = circuit(x)
        patch.stop()
        return value

    icans.estimate_gradient(cost, START)
    assert getattr(owner, name) is original


def test_every_way_of_indexing_parameters_gives_the_same_gradient():
    @qml.qnode(qml.device("icans.qubit", wires=1))
    def z(angle):
        qml.RY(angle, 0)
        return qml.expval(qml.Z(0))

    def cost(x):
        assert (getval(pickle.loads(pickle.dumps(x))) == getval(x)).all()
        ways = (
            x[1, 0],
            x[1][0],
            x[:, ::-1][-1, 1],
            x.reshape(4)[2],
            x[[1], [0]][0],
            next(iter(x.T))[1],
        )
        return sum(map(z, ways)) + z(copy.deepcopy(x)[1, 0])

    x = qml.numpy.array([[0.1, 0.2], [0.7, 0.4]])
    found = icans.estimate_gradient(cost, x, shots=10**8, seed=0).gradient
    np.testing.assert_allclose(found, [0, 0, -7 * np.sin(0.7), 0], atol=2e-3)


def test_a_warm_jitted_function_in_an_autograd_cost_runs_its_python_again():
    jax = pytest.importorskip("jax")
    circuit = vqe("default.qubit")
    calls = []

    @jax.jit
    def logged():
        calls.append(circuit(np.zeros(len(START))))

    logged()
    icans.ICANSOptimizer().step(lambda x: (logged(), circuit(x))[1], START)
    assert len(calls) == 2
