"""A run does not end above its start, and does not give back a descent that it has measured."""

import numpy as np
import pennylane as qml
import pytest
from law_problems import TRIANGLE, device, minimize, qaoa, regression, standard_errors_off
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans.benchmarks import laws


def test_a_plain_loop_stays_at_the_minimum():
    cost = qaoa(TRIANGLE, 1)
    optimizer = icans.AutoCANSOptimizer(1000, seed=0)
    x = np.array([0.3, -0.3])
    for step in range(1, 101):
        x = optimizer.step(cost, x)
        if step % 20 == 0:
            assert cost(x) < -0.98


def test_a_hinge_loss_stays_at_zero():
    rows = np.array([[0.2, 0.3], [0.5, -0.1], [2.7, 0.2], [2.4, -0.4]])
    labels = np.array([1, 1, -1, -1])

    @qml.qnode(device(1))
    def score(w):
        qml.AngleEmbedding(rows, [0, 1], rotation="Y")
        qml.BasicEntanglerLayers(w, [0, 1], rotation=qml.RY)
        return qml.expval(qml.Z(0))

    def loss(w):
        return pnp.mean(pnp.maximum(0, 0.3 - labels * score(w)))

    start = pnp.array(np.random.default_rng(1).uniform(0, 6.28, (2, 2)))
    assert loss(start) > 0.79
    assert loss(icans.minimize(loss, start).params) == 0


@pytest.mark.parametrize(("seed", "shots"), [(1, 5000), (4, 5000), (6, 5000), (1, 100_000)])
def test_clipped_parameters_stay_in_their_corner(seed, shots):
    @qml.qnode(device(seed))
    def energy(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(0) + qml.X(1) + 0.5 * qml.X(0))

    def cost(x):
        return energy(pnp.clip(x, -1.0, 2.0))

    result = icans.minimize(cost, pnp.array([1.0, 0.5]), shot_budget=shots)
    assert cost(result.params) == pytest.approx(cost(np.array([2.0, -1.0])), abs=1e-3)
    assert abs(standard_errors_off(result, cost)) < 3
    assert len(result.history) < 1000


@pytest.mark.parametrize("plan", ["auto", "paper"])
def test_a_hinge_on_a_subgroup_is_no_sum_over_rows(plan):
    model = regression()
    rows = np.linspace(-1, 1, 200)
    labels = np.cos(1.2 * rows + 1.5)

    def loss(w):
        predicted = model(w, rows)
        shortfall = pnp.maximum(-0.4 - pnp.mean(predicted[rows > 0.8]), 0)
        return pnp.mean((predicted - labels) ** 2) + 10 * shortfall**2

    # The start is at 0.199, and the minimum at 0.069.
    result = minimize(loss, pnp.array([0.5, 1.2]), 10**5, plan=plan)
    assert loss(result.params) < 0.09
    assert abs(standard_errors_off(result, loss)) < 3


@pytest.mark.parametrize("later_hopping", [-0.3, -0.3001])
def test_a_reused_optimizer_sees_a_changed_sign(later_hopping):
    @qml.qnode(device())
    def cost(x, hopping):
        qml.X(0)
        qml.SingleExcitation(x[0], [0, 1])
        exchange = qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1)
        return qml.expval(qml.Z(0) - qml.Z(1) + hopping * exchange)

    optimizer = icans.AutoCANSOptimizer(seed=0)
    x = np.zeros(1)
    for hopping in (0.3, later_hopping):
        x = icans.minimize(cost, x, optimizer=optimizer, kwargs={"hopping": hopping}).params
        assert cost(x, hopping) == pytest.approx(-np.hypot(2, 2 * hopping), abs=1e-3)


@pytest.mark.slow
def test_a_good_start_in_a_bowl_of_kinks_is_mostly_kept():
    """About one run in ten ends above it, so five of 18 would be 2.5 standard errors too many."""
    spoiled = 0
    for hinge in map(laws.problem, (1285, 1771, 1852)):
        for seed in range(6):
            result = icans.minimize(hinge.new_cost(), hinge.start, shot_budget=30_000, seed=seed)
            spoiled += hinge.exact(result.params) > hinge.exact(hinge.start) + 0.02 * hinge.fall
    assert spoiled < 5
