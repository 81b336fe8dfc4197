"""A shortcut opens a run, and the gradient method takes over."""

import itertools
import json

import numpy as np
import pytest
from law_problems import PRISM, TRIANGLE, givens_valley, minimize, qaoa, ramp
from stored_runs import excitation

import pennylane_icans as icans
from pennylane_icans.methods.surrogate.method import ModelMethod


def methods_of(result):
    return [method for method, _ in itertools.groupby(record.method for record in result.history)]


def test_a_small_budget_stays_with_the_model():
    result = minimize(qaoa(PRISM, 2), ramp(2), 30_000)
    assert methods_of(result) == [result.method] == ["model"]


def test_descent_takes_over_when_the_budget_affords_it(capsys):
    cost = qaoa(TRIANGLE, 1)
    result = icans.minimize(cost, ramp(1), shot_budget=100_000, seed=0, progress=True)
    assert methods_of(result) == ["model", "gradient"]
    opening, hand_over = (record for record in result.history if record.why)
    assert opening.step == 1
    assert "budget" in hand_over.why
    assert hand_over.total_shots_used < 15_000
    assert result.method == "gradient"
    assert "gradient method" in capsys.readouterr().err


def test_descent_takes_over_from_the_newton_rule_where_gates_repeat():
    result = minimize(givens_valley(), np.zeros(9), 10**6)
    plans = [record.plan for record in result.history]
    assert plans[0] == "focused"
    assert plans[-1] == result.plan == "lean"


def test_a_method_that_was_asked_for_keeps_the_run():
    result = minimize(qaoa(TRIANGLE, 1), ramp(1), 100_000, method="model")
    assert methods_of(result) == ["model"]


def test_a_run_that_is_stopped_at_any_step_of_a_hand_over_resumes_exactly(tmp_path):
    def run(**options):
        return icans.minimize(qaoa(TRIANGLE, 1), ramp(1), shot_budget=100_000, seed=0, **options)

    unbroken = run()
    _, hand_over = (record.step for record in unbroken.history if record.why)

    class KilledError(BaseException):
        """Nothing catches this, as nothing catches a kill."""

    def kill(record):
        raise KilledError

    run(checkpoint=tmp_path / "run", callback=lambda record: record.step == hand_over - 3)
    for _ in range(6):
        with pytest.raises(KilledError):
            run(checkpoint=tmp_path / "run", callback=kill)
    resumed = run(checkpoint=tmp_path / "run")
    assert resumed.params.tolist() == unbroken.params.tolist()
    assert (resumed.value, resumed.shots_used) == (unbroken.value, unbroken.shots_used)
    assert methods_of(resumed) == methods_of(unbroken)


def test_a_stored_state_goes_on_across_a_hand_over():
    cost = qaoa(TRIANGLE, 1)
    optimizer = icans.AutoCANSOptimizer(shot_budget=100_000, seed=0)
    x = ramp(1)
    methods = []
    for _ in range(20):
        twin = icans.AutoCANSOptimizer()
        twin.load_state_dict(json.loads(json.dumps(optimizer.state_dict())))
        expected = twin.step(cost, x)
        x = optimizer.step(cost, x)
        assert x.tolist() == expected.tolist()
        methods.append(optimizer.last_step.method)
    assert (methods[0], methods[-1]) == ("model", "gradient")


@pytest.mark.parametrize("shortcut", ["model", "newton"])
def test_without_a_budget_a_shortcut_spends_as_slowly_as_descent(shortcut):
    cost, start = (qaoa(PRISM, 2), ramp(2)) if shortcut == "model" else excitation()[:2]
    optimizer = icans.AutoCANSOptimizer(method="model" if shortcut == "model" else "auto", seed=0)
    x = start
    totals = []
    for _ in range(100):
        x = optimizer.step(cost, x)
        totals.append(optimizer.total_shots_used)
    # Under the gradient method a step takes at most 3.5% of the shots so far.
    assert totals[99] < 1.036**40 * totals[59]
    assert totals[99] < 200_000


def test_descent_takes_over_from_a_shortcut_whose_predictions_fail(monkeypatch):
    monkeypatch.setattr(ModelMethod, "failures", lambda self, state: state.rule.steps)
    result = minimize(qaoa(TRIANGLE, 1), ramp(1), 30_000)
    _, hand_over = (record for record in result.history if record.why)
    assert (hand_over.step, hand_over.method) == (4, "gradient")
    assert "failed" in hand_over.why
