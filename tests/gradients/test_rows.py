"""AutoCANS draws the rows of a loss over a data set without bias, and says what noise that adds."""

import numpy as np
import pennylane as qml
import pytest
from framework_cases import FRAMEWORKS, array
from helpers import check_moments
from pennylane import numpy as pnp

import pennylane_icans as icans

RNG = np.random.default_rng(0)
ROWS = RNG.uniform(-1.5, 1.5, 200)
LABELS = np.cos(ROWS + 0.9) + 0.3 * RNG.normal(size=200)
START = np.array([0.2, 0.7, 0.3])


def losses(device="icans.qubit", convert=np.asarray):
    @qml.qnode(qml.device(device, seed=0))
    def model(angles):
        qml.RY(angles, 0)
        return qml.expval(qml.Z(0))

    rows, labels = convert(ROWS), convert(LABELS)

    def squared(x, own=slice(None)):
        errors = model(x[0] + x[1] * rows[own]) + x[2] - labels[own]
        return (errors**2).mean() + 0.1 * (x**2).sum()

    return {
        "squared": squared,
        "linear": lambda x: (model(x[0] + x[1] * rows) * labels).mean() + x[2] ** 2,
        "two calls": lambda x: (
            (model(x[0] + rows) * x[2] - model(x[1] * rows) - labels) ** 2
        ).mean(),
        "root": lambda x: pnp.sqrt(squared(x)),
        "flooded": lambda x: abs(squared(x) - 0.2),
        "neighbours": lambda x: (pnp.diff(model(x[0] + x[1] * rows)) ** 2).mean(),
        "largest": lambda x: pnp.max((model(x[0] + x[1] * rows) - labels) ** 2),
    }


def first_step(cost, x, seed=0, **options):
    optimizer = icans.AutoCANSOptimizer(seed=seed, **options)
    optimizer.step(cost, x)
    return optimizer.last_step


@pytest.mark.parametrize(
    ("framework", "name"),
    [("autograd", "linear"), ("autograd", "two calls"), *((f, "squared") for f in FRAMEWORKS)],
)
@pytest.mark.slow
def test_the_gradient_and_the_value_have_no_bias_and_the_variance_holds_the_draw(framework, name):
    cost = losses(convert=lambda data: array(framework, data, trained=False))[name]
    found = [first_step(cost, array(framework, START), seed, min_shots=20) for seed in range(60)]
    exact = losses("default.qubit")[name]
    check_moments(found, qml.grad(exact)(pnp.array(START)), is_linear=True)
    values = np.array([step.value for step in found])
    assert abs(values.mean() - exact(START)) < 4 * values.std() / np.sqrt(len(values))
    assert max(step.circuits for step in found) <= 8 * 6


@pytest.mark.parametrize("name", ["root", "flooded", "neighbours", "largest"])
def test_rows_that_act_on_each_other_are_all_measured(name):
    assert first_step(losses()[name], START).circuits >= len(ROWS)


def test_the_papers_plan_and_a_kept_value_have_every_row_measured():
    cost, kept = losses()["squared"], []
    assert first_step(cost, START, plan="paper").circuits == 3 * len(ROWS)
    first_step(lambda x: kept.append(cost(x)) or kept[-1], START)
    assert float(kept[0]) == pytest.approx(losses("default.qubit")["squared"](START), abs=0.05)


def test_a_run_reports_the_loss_over_all_rows_and_counts_its_shots():
    cost, exact = losses()["squared"], losses("default.qubit")["squared"]
    result = icans.minimize(cost, START, shot_budget=8000, seed=0)
    assert exact(result.params) < 0.6 * exact(START)
    assert abs(result.value - exact(result.params)) < 3 * result.standard_error
    assert result.shots_used <= 8000
    # The value has its own shots, 3% of the budget, so this error bar takes a larger one.
    result = icans.minimize(cost, START, shot_budget=80_000, seed=0)
    assert abs(result.value - exact(result.params)) < 3 * result.standard_error < 0.1


def test_dear_circuits_get_more_shots_on_fewer_rows_and_dear_jobs_more_rows():
    def tenth_step(prices):
        optimizer, x = icans.AutoCANSOptimizer(seed=0, prices=prices), START
        for _ in range(10):
            x = optimizer.step(losses()["squared"], x)
        return optimizer.last_step

    plain = tenth_step(None)
    assert tenth_step(icans.Prices(shot=1, circuit=400)).shots.min() > 5 * plain.shots.max()
    assert tenth_step(icans.Prices(shot=1, job=1000)).circuits > 5 * plain.circuits


def test_shots_stop_growing_on_the_users_own_minibatches():
    def last_shots(batches):
        optimizer, x, cost = icans.AutoCANSOptimizer(seed=0), START, losses()["squared"]
        for own in batches:
            x = optimizer.step(cost, x, own=own)
        return optimizer.last_step.shots.max()

    batches = np.random.default_rng(1).integers(200, size=(150, 4))
    assert 4 * last_shots(batches) < last_shots([batches[0]] * 150)
