"""``result.value`` is within two standard errors of the exact cost about 95% of the time."""

import numpy as np
import pennylane as qml
import pytest
from law_problems import PRISM, device, minimize, qaoa, ramp, regression, standard_errors_off
from pennylane import numpy as pnp

import pennylane_icans as icans

pytestmark = pytest.mark.slow


def test_the_value_of_a_model_with_forty_parameters_is_not_below_the_ground_state():
    cost = qaoa(PRISM, 20)
    result = minimize(cost, ramp(20, 0.25), 10**5)
    assert result.method == "model"
    assert abs(standard_errors_off(result, cost)) < 2


def test_the_error_bar_holds_at_a_minimum_without_noise():
    def circuit(x):
        qml.H(0)
        block = qml.BlockEncode(np.array([[0.4]]), wires=[0])
        qml.QSVT(block, [qml.PCPhase(angle, 1, wires=[0]) for angle in x])
        return qml.expval(qml.X(0))

    start = pnp.array(np.random.default_rng(3).uniform(0.2, 1.4, 3))
    costs = [qml.QNode(circuit, device(seed)) for seed in range(1, 13)]
    scores = [standard_errors_off(icans.minimize(cost, start), cost) for cost in costs]
    assert np.count_nonzero(np.abs(scores) > 2) <= 1


@pytest.mark.parametrize("seed", range(5))
def test_a_rare_row_is_in_the_value(seed):
    model = regression(seed)
    rows = np.linspace(-1, 1, 10_000)
    labels = np.cos(1.2 * rows + 1.5)
    labels[7] = 30.0

    def loss(w):
        return pnp.mean((model(w, rows) - labels) ** 2)

    result = minimize(loss, pnp.array([0.5, 1.2]), 20_000, seed)
    assert abs(standard_errors_off(result, loss)) < 2
