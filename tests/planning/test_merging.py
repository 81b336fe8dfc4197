"""QNodes that prepare the same state share their shots under the lean plan."""

import numpy as np
import pennylane as qml
import pytest
from helpers import check_moments

import pennylane_icans as icans
from pennylane_icans.tracing.trace import TracedOnce

DEVICE = qml.device("icans.qubit")
X = np.array([0.4, 1.1])


def measuring(observable, device=DEVICE):
    @qml.qnode(device)
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RX(x[1], 1)
        return qml.expval(observable)

    return circuit


FIRST = measuring(qml.Z(0) + qml.Z(1))
SECOND = measuring(qml.Z(1))


def circuits(cost, x=X, plan="lean"):
    return icans.estimate_gradient(cost, x, plan=plan, seed=0).circuits


def test_two_qnodes_of_one_state_need_the_circuits_of_one():
    assert circuits(lambda x: FIRST(x) + SECOND(x)) == circuits(FIRST) == 4
    assert circuits(lambda x: FIRST(x) + SECOND(x), plan="paper") == 8


def test_other_angles_slopes_or_devices_stay_apart():
    elsewhere = measuring(qml.Z(1), qml.device("icans.qubit"))
    assert circuits(lambda x: FIRST(x) + SECOND(x + 0.1)) == 8
    assert circuits(lambda x: FIRST(x) + SECOND(2 * x), np.zeros(2)) == 8
    assert circuits(lambda x: FIRST(x) + elsewhere(x)) == 8


def test_states_that_agree_only_at_the_start_are_apart_elsewhere():
    def cost(x):
        return FIRST(x) + SECOND(2 * x)

    traced = TracedOnce(cost, np.zeros(2))
    optimizer = icans.AutoCANSOptimizer(10**5, method="model", min_shots=10**5, seed=0)
    for x in (np.zeros(2), X):
        assert optimizer.step_and_cost(traced, x)[1] == pytest.approx(cost(x), abs=0.02)


def test_the_gradient_of_a_joined_sum_has_no_bias():
    def cost(x):
        return FIRST(x) - 2 * SECOND(x)

    exact = qml.grad(cost)(qml.numpy.array(X))
    found = [icans.estimate_gradient(cost, X, shots=20, plan="lean", seed=k) for k in range(300)]
    check_moments(found, exact, is_linear=True)
