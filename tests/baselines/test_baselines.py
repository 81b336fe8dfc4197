"""The baselines follow their published rules."""

import cases
import numpy as np
import pennylane as qml
import pytest
from helpers import START, run, vqe

from pennylane_icans import baselines


def test_adam_and_gradient_descent_follow_the_textbook():
    cost = vqe()
    adam, x, first, second = baselines.AdamOptimizer(shots=10), START, 0, 0
    for t in range(1, 20):
        moved = adam.step(cost, x)
        g = adam.last_step.gradient
        first, second = 0.9 * first + 0.1 * g, 0.999 * second + 0.001 * g**2
        update = 0.1 * first / (1 - 0.9**t) / (np.sqrt(second / (1 - 0.999**t)) + 1e-8)
        np.testing.assert_allclose(moved, x - update, atol=1e-5)
        x = moved
    assert adam.total_shots_used == 19 * 180
    descent = baselines.GradientDescentOptimizer(0.3)
    np.testing.assert_allclose(descent.step(cost, START), START - 0.3 * descent.last_step.gradient)


def test_spsa_has_pennylanes_schedule():
    cost, optimizer, x = vqe(), baselines.SPSAOptimizer(200, shots=10**9, seed=0), START
    peer = qml.SPSAOptimizer(200)
    for k in range(1, 6):
        moved = optimizer.step(cost, x)
        g = optimizer.last_step.gradient
        offset = peer.c / k**peer.gamma * np.sign(g)
        np.testing.assert_allclose(g, (cost(x + offset) - cost(x - offset)) / 2 / offset, atol=1e-3)
        np.testing.assert_allclose(moved, x - peer.a / (peer.A + k) ** peer.alpha * g)
        x = moved


def test_spsa_takes_its_length_from_the_budget():
    ends = [
        run(baselines.SPSAOptimizer(**options, seed=0), vqe(), START, 5)
        for options in ({"maxiter": 50}, {"shot_budget": 50 * 600})
    ]
    np.testing.assert_array_equal(*ends)
    with pytest.raises(ValueError, match="Pass maxiter or shot_budget"):
        baselines.SPSAOptimizer().step(vqe(), START)


def test_soff_jumps_to_the_minimum_along_each_parameter():
    circuit, optimizer, x = vqe(), baselines.SOFFOptimizer(shots=10**8, seed=0), START
    cost = lambda x: circuit(x * np.array([1, -3, 0.5]))  # noqa: E731
    spent = []
    for i in (0, 1, 2, 0):
        moved = optimizer.step(cost, x)
        assert np.flatnonzero(moved != x).tolist() == [i]
        line = [cost(x + t * np.eye(3)[i]) for t in np.linspace(-7, 7, 100)]
        assert cost(moved) < min(line) + 1e-6
        x = moved
        spent.append(optimizer.shots_used // (3 * 10**8))
    assert spent == [3, 2, 2, 2]
    x = optimizer.step(cost, x + 0.1)
    assert optimizer.last_step.circuits == 9
    optimizer.step(lambda x: 2 * cost(x), x)
    assert optimizer.last_step.circuits == 9


@pytest.mark.parametrize(
    "name", ["QAOA", "excitations", "variance", "regulariser", "functions of parameters"]
)
def test_soff_refuses_what_is_not_one_sinusoid(name):
    cost, args, _ = cases.build(name)
    optimizer = baselines.SOFFOptimizer()
    with pytest.raises(ValueError, match="not the one sinusoid"):
        optimizer.step(cost, *args)
    assert optimizer.total_shots_used == 0
