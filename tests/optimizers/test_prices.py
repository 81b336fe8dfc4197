"""Prices, the price budget and quotes."""

import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, Machine, run, vqe
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_icans as icans
from pennylane_icans.benchmarks import compare
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.runs.presets import PRICE_MODELS, Grid, jobs
from pennylane_icans.benchmarks.runs.store import read_rows
from pennylane_icans.benchmarks.runs.sweep import sweep
from pennylane_icans.cli import main


def aer():
    pytest.importorskip("pennylane_qiskit")
    return qml.device("qiskit.aer", wires=2, seed_simulator=1)


IBM = icans.Prices(shot=3.5e-4, job=2)
DEVICES = {
    "simulator": lambda: qml.device("icans.qubit"),
    "capped": lambda: Machine(max_circuits=7, max_shots=40, min_shots=5),
    "one count": aer,
}
any_prices = st.builds(
    icans.Prices, st.floats(1e-3, 0.1), st.sampled_from([0, 0.03]), st.floats(0.5, 3)
)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("kind", DEVICES)
@settings(max_examples=4)
@given(prices=any_prices, budget=st.floats(0, 20))
def test_no_run_passes_its_price_budget_and_a_quote_equals_the_step(name, prices, budget, kind):
    cost = vqe(DEVICES[kind]())
    options = {"prices": prices} if name == "AutoCANS" else {}
    optimizer, x = OPTIMIZERS[name](seed=0, **options), START
    for _ in range(2):
        before = optimizer.state_dict()
        with qml.Tracker(cost.device) as tracker:
            quote = icans.quote(cost, x, optimizer=optimizer, prices=prices)
        assert not tracker.totals and optimizer.state_dict() == before
        x, step = optimizer.step(cost, x), optimizer.last_step
        spent = step.shots_used, step.circuits, step.device_calls
        assert (quote.shots, quote.circuits, quote.device_calls) == spent
        assert quote.price == prices.of(*spent)
    with qml.Tracker(cost.device) as tracker:
        try:
            result = icans.minimize(
                cost, x, optimizer=optimizer, prices=prices, price_budget=budget
            )
        except icans.ShotBudgetExhausted:
            assert not tracker.totals
            return
    totals = tracker.totals
    calls = len(result.history) if kind == "simulator" else totals["batches"]
    assert result.price == prices.of(totals["shots"], totals["executions"], calls) <= budget
    assert sum(record.price for record in result.history) == pytest.approx(result.price)


def test_the_default_quote_is_the_first_step_of_minimize(capsys):
    quote = icans.quote(vqe(), START, prices=IBM)
    result = icans.minimize(vqe(), START, prices=IBM, price_budget=200, progress=True)
    assert (quote.shots, quote.price) == (result.history[0].shots_used, result.history[0].price)
    assert result.shots_used > 100_000
    assert 197 < result.price <= 200
    assert f"price {result.price:.4g}" in capsys.readouterr().err
    assert (
        icans.quote(vqe(), START).price
        is icans.minimize(vqe(), START, shot_budget=99).price
        is None
    )


def test_both_budgets_hold():
    result = icans.minimize(vqe(), START, prices=IBM, price_budget=200, shot_budget=9000)
    assert 8900 < result.shots_used <= 9000


@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "1", None])
def test_a_bad_price_is_named(value):
    with pytest.raises(
        ValueError, match=f"circuit={value!r} must be a finite number of at least 0"
    ):
        icans.Prices(circuit=value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price_budget": 5}, "price_budget=5 needs prices"),
        ({"price_budget": -5, "prices": IBM}, "price_budget=-5"),
        ({"price_budget": 5, "prices": icans.Prices()}, "everything is free"),
        ({"prices": {"job": 2}}, "is no Prices"),
        ({"price_budget": 1.5, "prices": IBM}, r"costs 2\.0.* jobs: 1.*1\.5 is left"),
    ],
)
def test_a_bad_budget_is_refused_before_anything_is_sent(options, message):
    device = Machine()
    with pytest.raises((ValueError, TypeError, icans.ShotBudgetExhausted), match=message):
        icans.minimize(vqe(device), START, **options)
    assert device.jobs == 0


def test_prices_are_saved_in_the_checkpoint(tmp_path):
    def minimize(path, **options):
        return icans.minimize(vqe(), START, price_budget=30, checkpoint=path, **options)

    minimize(tmp_path / "c", prices=IBM, callback=lambda record: record.step == 3)
    with pytest.raises(ValueError, match=r"made with Prices\(shot=0.00035"):
        minimize(tmp_path / "c", prices=icans.Prices(job=1))
    resumed, whole = minimize(tmp_path / "c"), minimize(None, prices=IBM)
    assert (resumed.params.tolist(), resumed.price) == (whole.params.tolist(), whole.price)
    assert [r.price for r in resumed.history] == [r.price for r in whole.history]


def test_a_run_without_prices_can_go_on_with_them(tmp_path):
    first = icans.minimize(vqe(), START, shot_budget=200, checkpoint=tmp_path / "c")
    result = icans.minimize(vqe(), START, prices=IBM, price_budget=30, checkpoint=tmp_path / "c")
    assert result.history[0].price == IBM.of(first.history[0].shots_used, 0, 1)
    assert result.history[len(first.history)].shots_used > 1000


def test_min_shots_holds_for_every_circuit():
    cost, optimizer = vqe("default.qubit"), icans.AutoCANSOptimizer(min_shots=30, sampling="device")
    with qml.Tracker(cost.device) as tracker:
        icans.minimize(cost, START, shot_budget=5000, optimizer=optimizer)
    assert min(tracker.history["shots"]) == 30


@pytest.mark.parametrize(("model", "most"), [("ibm", 0.45), ("latency", 0.15)])
@pytest.mark.slow
def test_dear_steps_are_fewer_and_better(model, most):
    grid = Grid(
        ("heisenberg", "h2"), ("AutoCANS", "AutoCANS-no-prices"), 10, 0, *PRICE_MODELS[model]
    )
    ratios = []
    for panel in summarise(sweep(jobs([grid]), workers=1).rows):
        priced, plain = panel.curves.values()
        assert priced.steps[:, -1].mean() < plain.steps[:, -1].mean()
        ratios.append(priced.error[:, -1].mean() / plain.error[:, -1].mean())
    assert np.prod(ratios) ** 0.5 < most


def test_bench_and_compare_score_against_a_price(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bench = "bench --tasks h2 --optimizers AutoCANS iCANS1 --seeds 2 --workers 1 --prices ibm"
    assert main(bench.split()) == main(["report"]) == 0
    assert "over iCANS1" in (tmp_path / "icans-report/report.md").read_text()
    result = compare(
        vqe(), START, ["AutoCANS", "SPSA-10"], seeds=1, workers=1, prices=IBM, price_budget=60
    )
    assert result.plot().get_xlabel() == "price"
    for row in *read_rows("icans-results.jsonl"), *result.rows:
        spent = np.array(list(map(IBM.of, row.shots, row.circuits, row.device_calls)))
        assert (spent <= row.price).all() and spent[-1] > 57


@pytest.mark.parametrize("cls", [icans.AutoCANSOptimizer, icans.GCANSOptimizer])
def test_a_loop_without_a_budget_is_warned_once(cls, recwarn):
    cost, x = vqe(), START
    for options in {"max_shots": 10**5}, {"shot_budget": 10**9}, {}:
        optimizer = cls(seed=0, **options)
        while optimizer.total_shots_used < 3e6:
            x = run(optimizer, cost, x, 1)
            assert bool(recwarn) == (not options and optimizer.total_shots_used > 1e6)
    (warning,) = recwarn
    assert "shot_budget= or max_shots=" in str(warning.message)
