"""A larger budget does not end higher, and the error goes to zero."""

import numpy as np
import pennylane as qml
import pytest
from law_problems import PRISM, device, givens_valley, hubbard, minimize, qaoa, ramp, shared_angles
from pennylane import numpy as pnp
from scipy.optimize import minimize as descend

import pennylane_icans as icans

pytestmark = pytest.mark.slow


def test_qaoa_ends_lower_on_more_shots_and_near_its_best_step():
    cost = qaoa(PRISM, 4)
    small = minimize(cost, ramp(4), 10**5)
    large = minimize(cost, ramp(4), 10**7)
    assert cost(large.params) < cost(small.params)
    assert cost(large.params) < min(cost(record.params) for record in large.history[::5]) + 0.005


def test_twenty_shared_angles_do_not_wander():
    cost = shared_angles(10)
    start = np.random.default_rng(0).uniform(0, 2 * np.pi, 20)
    default = minimize(cost, start, 10**7)
    descent = minimize(cost, start, 10**5, method="gradient")
    assert cost(default.params) < cost(descent.params) + 0.05


def test_a_hubbard_chain_ends_lower_on_more_shots():
    circuit, ground = hubbard()

    def mean_error(shots, method):
        errors = []
        for seed in range(20, 23):
            cost = qml.QNode(circuit, device(seed))
            result = minimize(cost, np.ones(9) / 3, shots, seed=None, method=method)
            errors.append(cost(result.params) - ground)
        return np.mean(errors)

    large = mean_error(10**6, "auto")
    assert large < mean_error(10**5, "auto")
    assert large < 1.3 * mean_error(10**6, "gradient")


@pytest.mark.parametrize("shots", [10**6, 10**10])
def test_a_run_from_a_basis_state_does_not_stall_in_a_valley(shots):
    cost = givens_valley()
    result = minimize(cost, np.zeros(9), shots)
    assert result.history[0].plan == "focused"
    assert cost(result.params) - descend(cost, result.params).fun < 1e-3


def test_the_logarithm_of_small_probabilities_does_not_slow_descent():
    patterns = np.array([0, 3, 5, 10, 12, 15])

    @qml.qnode(device(1, wires=4))
    def model(w):
        qml.StronglyEntanglingLayers(w, range(4), ranges=[1, 1])
        return qml.probs()

    def divergence(w):
        return pnp.sum(pnp.log(1 / 6 / model(w)[patterns])) / 6

    # The start is at 2.0. Adam on gradients of 50 shots reaches 0.43 to 0.86.
    start = pnp.array(np.random.default_rng(3).uniform(0.2, 1.4, (2, 4, 3)))
    assert divergence(icans.minimize(divergence, start).params) < 0.6


def test_the_model_converges_by_itself():
    cost = qaoa(PRISM, 2)
    lowest = descend(cost, ramp(2)).fun
    errors = []
    for shots in (10**4, 10**6, 10**8):
        results = [minimize(cost, ramp(2), shots, seed, method="model") for seed in range(3)]
        errors.append(np.mean([cost(result.params) - lowest for result in results]))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
