"""The value of a result, ``estimate_value``, and runs to a precision."""

import cases
import numpy as np
import pennylane as qml
import pytest
from helpers import START, Machine, vqe

import pennylane_icans as icans
from pennylane_icans.benchmarks.tasks.models import Task


def minimize(cost, x, seed=0, **options):
    return icans.minimize(cost, x, optimizer=icans.AutoCANSOptimizer(seed=seed), **options)


@pytest.mark.parametrize("task", ["heisenberg", "h2"])
@pytest.mark.slow
def test_the_value_of_a_result_has_an_honest_error_bar(task):
    scores = []
    for seed in range(80 if task == "h2" else 20):
        cost, (x,), _ = Task(task).problem(seed)
        result = minimize(cost, x, seed, shot_budget=20_000)
        assert result.shots_used == sum(record.shots_used for record in result.history)
        scores.append((result.value - cost(result.params)) / result.standard_error)
    assert np.mean(np.abs(scores) < 2) >= 0.9
    assert np.std(scores) > 0.5
    label = result.plot().get_legend().get_texts()[-1].get_text()
    shown = [float(number) for number in label.removeprefix("result: ").split(" ± ")]
    assert shown == pytest.approx(
        [result.value, result.standard_error], abs=result.standard_error / 20
    )


def test_a_rule_that_measures_no_value_reports_none():
    result = icans.minimize(vqe(), START, optimizer=icans.ICANSOptimizer(), shot_budget=500)
    assert result.value is result.standard_error is None


@pytest.mark.parametrize("name", cases.CASES)
def test_estimate_value_on_every_case(name):
    cost, args, devices = cases.build(name)
    with devices[0].tracker as tracker:
        found = icans.estimate_value(cost, *args, shots=200_000, seed=0)
    assert abs(found.value - cases.exact(name)[0]) <= 4.5 * found.standard_error + 1e-6
    assert 190_000 < found.shots_used <= 200_000
    assert len(devices) > 1 or tracker.totals["shots"] == found.shots_used


@pytest.mark.parametrize("plan", ["lean", "paper"])
def test_estimate_value_to_a_precision(plan):
    cost = vqe()
    found = [
        icans.estimate_value(cost, START, precision=0.02, seed=s, plan=plan) for s in range(100)
    ]
    assert all(0.015 < estimate.standard_error <= 0.02 for estimate in found)
    scores = [(estimate.value - cost(START)) / estimate.standard_error for estimate in found]
    assert abs(np.mean(scores)) < 0.4
    assert 0.75 < np.std(scores) < 1.25
    capped = icans.estimate_value(cost, START, precision=1e-6, shots=1000)
    assert capped.shots_used <= 1000
    assert capped.standard_error > 0.02


def test_an_outcome_that_no_shot_showed_is_in_the_error_bar():
    cost = qml.QNode(lambda: (qml.RX(0.02, 0), qml.expval(qml.Z(0)))[1], qml.device("icans.qubit"))
    found = icans.estimate_value(cost, shots=200, seed=0)
    assert found.value == 1
    assert found.standard_error > 1 - cost()


@pytest.mark.parametrize("precision", [0, -1, np.nan, np.inf, "fine"])
def test_a_bad_precision_is_refused(precision):
    cost = vqe(device := Machine())
    for function in (icans.minimize, icans.estimate_value):
        with pytest.raises(ValueError, match="precision="):
            function(cost, START, precision=precision)
    with pytest.raises(icans.ShotBudgetExhausted, match="shots=3 is too few"):
        icans.estimate_value(cost, START, shots=3)
    assert device.jobs == 0


def test_a_precision_beyond_the_limit_is_refused():
    with pytest.raises(ValueError, match="needs about"):
        icans.estimate_value(vqe(), START, precision=1e-9)


def test_h2_converges_to_chemical_accuracy():
    cost, (x,), error = Task("h2").problem(0)
    for seed in range(5):
        with qml.Tracker(cost.cost.device) as tracker:
            result = minimize(cost, x, seed, precision=1.6e-3, shot_budget=10**6)
        assert (result.reason, result.shots_used) == ("converged", tracker.totals["shots"])
        assert max(error(result.params), result.standard_error) <= 1.6e-3
        assert abs(result.value - cost(result.params)) < 4 * result.standard_error
        assert result.standard_error > 1e-3  # The value was not measured more closely than asked.
        assert sum(record.shots_used for record in result.history) == result.shots_used < 300_000


@qml.qnode(qml.device("icans.qubit"))
def overlap(x):
    for wire in range(len(x)):
        qml.RY(x[wire], wire)
    return qml.expval(-qml.Projector([0] * len(x), range(len(x))))


@pytest.mark.parametrize(
    "start", [[np.pi], [np.pi] * 2, [2.9] * 6], ids=["top", "saddle", "plateau"]
)
def test_slow_progress_is_not_convergence(start):
    crawling = icans.baselines.GradientDescentOptimizer(1e-9, shots=200, seed=0)
    result = icans.minimize(overlap, np.array(start), optimizer=crawling, precision=0.05)
    assert result.reason == "budget"


@pytest.mark.slow
def test_any_optimizer_can_converge():
    is_right = []
    for seed in range(20):
        optimizer = icans.ICANSOptimizer(seed=seed)
        result = icans.minimize(overlap, np.ones(2), optimizer=optimizer, precision=0.01)
        assert (result.reason, result.shots_used) == ("converged", optimizer.total_shots_used)
        is_right.append(overlap(result.params) < -0.99)
    assert np.mean(is_right) >= 0.95


@pytest.mark.parametrize(
    "budget", [{"shot_budget": 20_000}, {"price_budget": 60, "prices": icans.Prices(3.5e-4, 0, 2)}]
)
def test_a_precision_out_of_reach_ends_with_the_budget(budget):
    cost = vqe()
    result = icans.minimize(cost, START, precision=1e-5, **budget)
    assert result.reason == "budget"
    assert (result.price or result.shots_used) <= next(iter(budget.values()))
    assert abs(result.value - cost(result.params)) < 4 * result.standard_error < 0.3
