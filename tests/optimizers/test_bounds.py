"""Bounds on the parameters."""

import json

import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, Machine, vqe
from law_problems import PRISM, device, qaoa
from pennylane import numpy as pnp
from scipy.optimize import minimize as descend

import pennylane_icans as icans


@qml.qnode(device())
def separable(x):
    for wire in range(3):
        qml.RY(x[wire], wire)
    return qml.expval(qml.Z(0) - qml.Z(1) + qml.Z(2))


#: The minimum has the first parameter on its high bound, the second on its low, and the third free.
BOUNDS = ([0.0, 0.5, None], [2.0, 1.5, np.inf])
INSIDE = np.array([1.0, 1.0, 2.0])
LOWEST = np.cos(2.0) - np.cos(0.5) - 1


def lowest_within(cost, start, low, high):
    return descend(lambda x: float(cost(x)), start, bounds=[(low, high)] * len(start)).fun


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_stays_inside_and_finds_the_bounded_minimum(name):
    def stop(record):
        return record.step == 200

    optimizer = OPTIMIZERS[name](seed=0, bounds=BOUNDS)
    result = icans.minimize(
        separable, INSIDE, optimizer=optimizer, shot_budget=20_000, callback=stop
    )
    path = np.array([record.params for record in result.history])
    assert np.all((path[:, :2] >= [0.0, 0.5]) & (path[:, :2] <= [2.0, 1.5]))
    # SPSA mixes the slope of a blocked parameter into the others, so it only has to descend.
    most = separable(INSIDE) - 1 if name == "SPSA" else LOWEST + 0.1
    assert separable(result.params) < most


@pytest.mark.parametrize("method", ["model", "gradient"])
def test_coupled_parameters_settle_where_the_bounds_put_them(method):
    cost = qaoa(PRISM, 2)
    start = np.full(4, 0.3)
    optimizer = icans.AutoCANSOptimizer(seed=0, method=method)
    result = icans.minimize(cost, start, optimizer=optimizer, bounds=(0, 0.6))
    assert result.params.max() <= 0.6
    assert cost(result.params) < lowest_within(cost, start, 0, 0.6) + 0.02
    assert optimizer.bounds is None


def test_the_newton_rule_keeps_bounds():
    @qml.qnode(device())
    def cost(x):
        qml.X(0)
        qml.SingleExcitation(x[0], [0, 1])
        qml.SingleExcitation(x[1], [0, 2])
        hops = (pauli(0) @ pauli(wire) for pauli in (qml.X, qml.Y) for wire in (1, 2))
        return qml.expval(qml.Z(0) - qml.Z(1) - 2 * qml.Z(2) + 0.4 * qml.sum(*hops))

    result = icans.minimize(cost, np.zeros(2), bounds=(-0.3, 0.3), shot_budget=10_000, seed=0)
    assert result.history[0].plan == "focused"
    assert np.abs(result.params).max() == pytest.approx(0.3, abs=1e-3)
    assert cost(result.params) < lowest_within(cost, np.zeros(2), -0.3, 0.3) + 1e-3


@pytest.mark.parametrize("high", [[2.0, 1.5, None], [2.0, 1.5, 2.5]], ids=["a face", "a corner"])
def test_a_minimum_on_a_bound_has_converged(high):
    bounds = BOUNDS[0], high
    result = icans.minimize(separable, INSIDE, bounds=bounds, precision=0.03, shot_budget=10**6)
    assert result.reason == "converged"
    assert separable(result.params) < np.cos(2.0) - np.cos(0.5) + np.cos(high[2] or np.pi) + 0.03


def test_a_bound_with_the_slope_pointing_inside_has_not_converged():
    standing = icans.baselines.GradientDescentOptimizer(1e-12, shots=5000, seed=0, bounds=BOUNDS)
    wrong_corner = np.array([2.0, 1.5, np.pi])
    result = icans.minimize(separable, wrong_corner, optimizer=standing, precision=0.03)
    assert result.reason == "budget"


def test_bounds_may_be_shaped_like_several_arguments():
    def cost(first, frozen, rest):
        return frozen * separable([first, *rest])

    args = pnp.array(1.0), pnp.array(1.0, requires_grad=False), pnp.array([1.0, 2.0])
    for bounds in (
        ([0, None, np.array([0.5, -np.inf])], [2, None, None]),
        ([0, [0.5, None]], [2, None]),
        BOUNDS,
    ):
        result = icans.minimize(cost, *args, bounds=bounds, shot_budget=10_000, seed=0)
        assert cost(*result.params) == pytest.approx(LOWEST, abs=0.02)


def test_bounds_may_be_shaped_like_a_dictionary():
    def cost(params):
        return separable([params["first"], *params["rest"]])

    params = {"rest": pnp.array([1.0, 2.0]), "first": pnp.array(1.0)}
    bounds = {"first": 0, "rest": [0.5, None]}, {"first": 2, "rest": None}
    result = icans.minimize(cost, params, bounds=bounds, shot_budget=10_000, seed=0)
    assert cost(result.params) == pytest.approx(LOWEST, abs=0.02)


def test_single_precision_does_not_round_a_point_outside():
    torch = pytest.importorskip("torch")
    start = torch.full((3,), 0.1, requires_grad=True)
    optimizer = icans.baselines.GradientDescentOptimizer(shots=10**5, seed=0, bounds=(0, 0.1))
    result = icans.minimize(separable, start, optimizer=optimizer, shot_budget=10**6)
    assert 0.0999 < result.params.double().max() <= 0.1


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, 0.01), "Parameter 0 is .* outside its bounds of 0 and 0.01"),
        ((2, 1), "a low of 2 above its high of 1"),
        (([-9, 5, -9], 4), "a low of 5 above its high of 4"),
        (([0, 0], None), r"low side .* shapes are \[\(3,\)\]"),
        ([(0, 1)] * 3, "is no pair.*SciPy"),
        ((np.nan, 1), "nan on its low side"),
        ((0, "pi"), "'pi' on its high side"),
    ],
)
def test_bad_bounds_are_refused_before_anything_is_spent(bounds, message, tmp_path):
    machine = Machine()
    with pytest.raises(ValueError, match=message):
        icans.minimize(vqe(machine), START, bounds=bounds, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match=message):
        icans.ICANSOptimizer(bounds=bounds).step(vqe(machine), START)
    assert machine.jobs == 0
    assert not list(tmp_path.iterdir())


def test_a_state_and_a_checkpoint_keep_their_bounds(tmp_path):
    stored = json.dumps(icans.AutoCANSOptimizer(bounds=BOUNDS).state_dict(), allow_nan=False)
    loaded = icans.AutoCANSOptimizer()
    loaded.load_state_dict(json.loads(stored))
    assert loaded.bounds == ([0.0, 0.5, None], [2.0, 1.5, None])

    def run(**options):
        return icans.minimize(separable, INSIDE, shot_budget=5000, seed=0, **options)

    path = tmp_path / "run"
    run(bounds=BOUNDS, checkpoint=path, callback=lambda record: record.step == 3)
    with pytest.raises(ValueError, match="it was made with bounds="):
        run(bounds=(0, 3), checkpoint=path)
    assert run(checkpoint=path).params.tolist() == run(bounds=BOUNDS).params.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_a_loop_that_clips_between_steps_finds_the_minimum_of_its_box(method):
    edges = [(k, (k + 1) % 8) for k in range(8)] + [(k, k + 4) for k in range(4)]
    energy = qaoa(edges, 2)

    def cost(x):
        return energy(x * np.array([1, 2, 1, 2])) / 2

    start = np.array([0.1, 0.2, 0.1, 0.2])
    lowest = lowest_within(cost, start, 0, 0.35)
    for seed in range(2):
        optimizer = icans.AutoCANSOptimizer(shot_budget=30_000, method=method, seed=seed)
        x = start
        with pytest.raises(icans.ShotBudgetExhausted):
            while True:
                x = np.clip(optimizer.step(cost, x), 0, 0.35)
        assert cost(x) < lowest + 0.02


def test_a_list_that_could_mean_rows_or_columns_is_refused():
    def cost(table):
        return separable([*table[0], table[1, 0]])

    start = np.full((2, 2), 0.3)
    with pytest.raises(ValueError, match="pass a column"):
        icans.minimize(cost, start, bounds=(0, [0.5, 0.4]))
    result = icans.minimize(cost, start, bounds=(0, [[0.5], [0.4]]), shot_budget=5000, seed=0)
    assert np.all(result.params <= [[0.5], [0.4]])
    assert "on a bound" in result.summary()
