"""What is kept from step to step for speed never goes stale."""

import copy
import pickle

import numpy as np
import pennylane as qml
from autograd.tracer import getval
from helpers import START, vqe

import pennylane_icans as icans


def test_a_function_that_is_replaced_between_steps_stays_replaced(monkeypatch):
    cost, optimizer = vqe(), icans.ICANSOptimizer()
    optimizer.step(cost, START)
    monkeypatch.setattr(qml.QNode, "__call__", replacement := lambda *_: 7.0)
    optimizer.step(cost, START)
    assert qml.QNode.__call__ is replacement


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
    import jax

    circuit = vqe("default.qubit")
    calls = []

    @jax.jit
    def logged():
        calls.append(circuit(np.zeros(len(START))))

    logged()
    icans.ICANSOptimizer().step(lambda x: (logged(), circuit(x))[1], START)
    assert len(calls) == 2
