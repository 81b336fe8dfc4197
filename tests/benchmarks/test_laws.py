"""The measure of the laws: its problems, its exact scores, and its verdicts on planted results."""

import ast
import json
import warnings
from dataclasses import replace
from pathlib import Path

import autograd
import numpy as np
import pennylane as qml
import pytest
from scipy.optimize import Bounds, minimize

import pennylane_icans as icans
from pennylane_icans.benchmarks import laws
from pennylane_icans.benchmarks.laws import descent, problems, rows, runs, sweep, verdicts
from pennylane_icans.benchmarks.laws.report import report
from pennylane_icans.benchmarks.laws.rows import ADAM, Row
from pennylane_icans.cli import main

#: Between them they have every family, every spelling, and noise.
SAMPLE = (3, 14, 19, 34, 38, 49, 54, 65, 69, 70, 78, 79, 89)
#: Depth-1 QAOA on a triangle under a squared loss, whose further run has 1e3 shots.
CHEAP = 65


def test_the_sample_covers_the_families_and_spellings():
    families, spellings = zip(*map(problems.family_and_spelling, SAMPLE))
    assert set(families) == set(problems.FAMILIES)
    assert set(spellings) == set(problems.SPELLINGS)


def test_each_family_meets_each_of_its_spellings_with_each_further_run():
    met = {(*problems.family_and_spelling(n), runs.further_run(n)) for n in range(405)}
    pairs = [len(f.spellings) * (5 if f.has_gradient else 2) for f in problems.FAMILIES.values()]
    assert len(met) == sum(pairs)


def test_a_number_determines_its_problem():
    first, _, again = laws.problem(49), laws.problem(3), laws.problem(49)
    assert repr(first) == repr(again)
    assert first.exact(first.start + 0.1) == again.exact(again.start + 0.1)
    with pytest.raises(ValueError, match="number=-1 must be a whole number"):
        laws.problem(-1)


@pytest.mark.parametrize("number", SAMPLE)
def test_the_exact_cost_is_pennylanes_and_a_perfect_optimizer_breaks_no_law(number):
    problem = laws.problem(number)
    rng = np.random.default_rng(0)
    radian = problem.spelling.radian
    x = problem.start + radian * rng.normal(0, 0.3, problem.start.size)
    if problems.has_gradient(number):
        assert problem.exact(x) == pytest.approx(problem.cost(x), abs=1e-9 * problem.spread)
    else:
        values = [problem.cost(x) for _ in range(100)]
        assert abs(np.mean(values) - problem.exact(x)) < 4 * np.std(values) / 10

    move = 1e-6 * radian * rng.normal(size=x.size)
    gradient = autograd.grad(problem.spelling.write(problem.plain_exact))(x)
    difference = problem.exact(x + move) - problem.exact(x - move)
    assert 2 * gradient @ move == pytest.approx(difference, rel=1e-4)

    perfect = runs.scored(problem, "perfect", "", [problem.descent_from_start.params])
    perfect = replace(perfect, value=perfect.end, standard_error=0.0)
    assert perfect.left < 1e-4
    every_run = {run: replace(perfect, run=run) for run in (*runs.RUNS, *runs.LOOP_ROWS.values())}
    assert verdicts.breaches(every_run, every_run) == []


def test_descent_stays_in_its_basin_and_passes_kinks():
    def two_basins(x):  # A barrier at 0.4 hides a far deeper basin.
        return float(-np.cos(6 * x[0]) - 4 * x[0]), 6 * np.sin(6 * x) - 4

    end = descent.descend(two_basins, np.array([-0.5]))
    assert end == pytest.approx(np.arcsin(2 / 3) / 6, abs=1e-4)

    def crease(x):
        return 10 * qml.numpy.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2

    end = descent.descend(autograd.value_and_grad(crease), np.array([-1.0, 0.3]))
    assert end == pytest.approx([1, 1], abs=1e-2)


def test_planted_parameters_get_the_scores_that_their_costs_give():
    problem = laws.problem(CHEAP)
    minimum = problem.descent_from_start
    halfway = (problem.start + minimum.params) / 2
    fall = problem.exact(problem.start) - minimum.value
    stays, stops, returns = (
        runs.scored(problem, "planted", "", path)
        for path in ([], [halfway], [minimum.params, problem.start])
    )
    assert (stays.left, stays.rise) == (pytest.approx(1), 0)
    assert stops.left == pytest.approx((problem.exact(halfway) - minimum.value) / fall)
    assert (returns.left, returns.best_step) == (pytest.approx(1), minimum.value)


def test_a_result_that_is_stuck_beyond_a_clip_leaves_what_the_bounds_allow():
    problem = laws.problem(49)
    bounds = Bounds(problem.start - 0.4, problem.start + 0.4)
    stuck = problem.start - np.sign(problem.descent_from_start.params - problem.start)
    assert not autograd.grad(problem.spelling.write(problem.plain_exact))(stuck).any()
    lowest = minimize(problem.exact, problem.start, bounds=bounds).fun
    assert problem.descent_from_start.value == pytest.approx(lowest, abs=1e-5)
    assert runs.scored(problem, "planted", "", [stuck]).left > 0.5


def planted(run, left=0.001, **changes):
    """A row of a cost that falls from 10 to 0, with a true value."""
    fields = {"problem": 0, "optimizer": "rule", "spread": 4.0, "start": 10.0, "method": "gradient"}
    fields |= {"lowest_from_start": 0.0, "lowest_from_end": 0.0, "best_step": 0.0}
    fields |= {"end": 10 * left, "value": 10 * left, "standard_error": 0.1}
    return Row(run=run, **fields | changes)


def broken(*default, adam=()):
    found = verdicts.breaches({row.run: row for row in default}, {row.run: row for row in adam})
    return [breach.law for breach in found]


@pytest.mark.parametrize(
    ("law", "kept", "passed", "others", "adam"),
    [
        ("no harm", planted("1e3", 1.019), planted("1e3", 1.021), [], []),
        ("no harm", planted("loop-10", 1.019), planted("loop-10", 1.021), [], []),
        (
            "more is better",
            planted("3e6", 0.034),
            planted("3e6", 0.036),
            [planted("3e4", 0.02)],
            [],
        ),
        ("more is better", planted("1e8", 0.006), planted("1e8", 0.007), [planted("3e6")], []),
        (
            "more is better",
            planted("loop-100", 0.006),
            planted("loop-100", 0.007),
            [planted("loop-10"), planted("loop-30", 0.006)],
            [],
        ),
        ("a floor", planted("3e4", 0.31), planted("3e4", 0.33), [], [planted("3e4", 0.1)]),
        ("a floor", planted("1e8", 0.022), planted("1e8", 0.024), [], [planted("3e6")]),
        ("a floor", planted("ibm", 0.022), planted("ibm", 0.024), [], [planted("ibm")]),
        ("spelling", planted("3e6", 0.022), planted("3e6", 0.024), [planted("plain")], []),
        ("a true value", planted("3e4", 0, value=0.39), planted("3e4", 0, value=-0.41), [], []),
        ("a true value", planted("loop-10", value=None), planted("3e4", value=None), [], []),
        ("every run ends", planted("plain", failure="x"), planted("3e4", 2, failure="x"), [], []),
    ],
)
def test_each_threshold_from_both_sides(law, kept, passed, others, adam):
    assert broken(kept, *others, adam=adam) == []
    assert broken(passed, *others, adam=adam) == [law]


def test_the_fall_reaches_to_the_lower_minimum_and_is_never_zero():
    other_basin = planted("3e4", end=-8.0, lowest_from_end=-10.0)
    assert (other_basin.fall, other_basin.left) == (20, 0.1)
    assert planted("3e4", end=5.0, lowest_from_end=5.0).left == 0
    at_minimum = planted("3e4", 0, start=0.0, end=1e-9, standard_error=0.0)
    assert at_minimum.fall == 0.04
    assert broken(at_minimum) == []
    assert broken(replace(at_minimum, end=0.001)) == ["no harm", "a true value"]


def test_a_short_fall_alone_is_no_cliff():
    clipped = planted("3e6", start=1.0, end=0.1, value=0.1)
    assert clipped.left == 0.1
    assert broken(clipped, planted("plain", 0.01)) == []


def test_a_run_that_raises_or_goes_on_does_not_end(monkeypatch):
    problem = laws.problem(CHEAP)
    monkeypatch.setattr(runs.Budget, "most_steps", 2)
    row = runs.run_to_budget(problem, "rule", "3e4")
    assert (row.failure, row.end) == ("it was stopped after 2 steps", row.start)
    monkeypatch.setattr(icans.AutoCANSOptimizer, "step", lambda *_: 1 / 0)
    failures = [row.failure for row in runs.run_loop(problem, "rule")]
    assert failures == ["ZeroDivisionError: division by zero"] * 3


@pytest.mark.parametrize(("left", "expected"), [(0.019, []), (0.021, ["plain"])])
def test_the_plain_spelling_runs_only_where_there_can_be_a_cliff(left, expected, monkeypatch):
    def run_to_budget(problem, optimizer, run):
        assert (problem.start.size, run) == (2, "3e6")
        return planted(run)

    monkeypatch.setattr(runs, "run_to_budget", run_to_budget)
    known = [planted("3e6", left, problem=11)]
    assert [row.run for row in sweep.complete(11, "rule", ["plain"], known)] == expected


def test_the_report_counts_planted_rows():
    found = [
        *(planted("3e4", 0.01, problem=0), planted("3e6", 0.1, problem=0, method="model")),
        *(planted("3e4", 0.04, problem=9, value=0.7), planted("3e6", 1e-9, problem=9)),
        *(planted("3e4", 0.5, problem=number, optimizer=ADAM) for number in (0, 9)),
        planted("3e4", 0.3, problem=0, optimizer="a rule that ran on one problem"),
    ]
    text = report(found, "rule")
    for line in (
        "Problems that break a law: 1 of 2 (50.0%).",
        "| more is better | 1 of 2 (50.0%) |",
        "| no harm | 0 of 2 (0.0%) |",
        "| hardware-efficient | 1 of 2 (50.0%) |",
        "| plain | 1 of 1 (100.0%) |\n| unused | 0 of 1 (0.0%) |",
        "| gradient | 2 of 3 (66.7%) |\n| model | 1 of 1 (100.0%) |",
        "| rule | 0.02 | 0.00316 |\n| Adam | 0.5 |  |\n\n",
        "more is better: 3e6 leaves 0.1 against 0.01 at 3e4",
    ):
        assert line in text


def test_the_command_resumes_and_reuses_adams_rows(tmp_path, capsys):
    path = tmp_path / "rows.jsonl"
    bench = f"bench --preset laws --first {CHEAP} --seeds 1 --workers 1 --out {path}".split()
    assert main([*bench, "--runs", "3e4"]) == 0
    printed = capsys.readouterr().out
    default, adam = rows.read_rows(path)
    assert (default.optimizer, adam.optimizer) == (rows.current_rule(), ADAM)
    assert (adam.plan, round(adam.steps, -2)) == ("paper", 100)
    assert 29_000 < adam.shots <= 30_000
    assert main(["report", str(path)]) == 0
    assert capsys.readouterr().out == printed

    path.write_text(path.read_text() + path.read_text()[:70])
    with warnings.catch_warnings(action="always"):
        assert main([*bench, "--runs", "3e4", "1e3", "--rule", "next"]) == 0
    assert "is torn" in capsys.readouterr().err
    _, _, again, tiny = rows.read_rows(path)
    assert replace(again, optimizer=default.optimizer, seconds=default.seconds) == default
    assert (tiny.optimizer, tiny.run) == ("next", "1e3")
    assert len(path.read_text().splitlines()) == 4


def test_rows_of_other_editions_are_not_reused_and_other_files_are_refused(tmp_path):
    path = tmp_path / "rows.jsonl"
    rows.append_rows(path, [planted("3e4", edition=problems.EDITION - 1), planted("3e6")])
    assert rows.read_rows(path) == [planted("3e6")]
    newer = json.dumps({"format": rows.FORMAT, "version": 2})
    for text, message in (("my notes", "Line 1"), (newer, "it has version 2")):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            sweep.sweep([CHEAP], "rule", runs.RUNS, path, 1)
        assert path.read_text() == text


def test_the_laws_use_only_public_names():
    for path in Path(laws.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pennylane_icans"):
                assert node.module.startswith(laws.__name__), path.name
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "icans":
                assert node.attr in icans.__all__, path.name
