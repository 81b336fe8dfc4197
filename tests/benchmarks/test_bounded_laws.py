"""The problems with bounds, their reference, and their rows."""

import json
from dataclasses import replace

import numpy as np
import pytest

from pennylane_icans import cli
from pennylane_icans.benchmarks import laws
from pennylane_icans.benchmarks.laws import runs
from pennylane_icans.benchmarks.laws.further import bounded
from pennylane_icans.benchmarks.laws.rows import append_rows, read_rows

#: QAOA with its parameters in other units than radians.
NUMBER = 20


def test_the_bounds_bind_and_no_move_inside_them_gains():
    problem = bounded.problem(NUMBER)
    end = problem.descent_from_start
    assert problem.contains(problem.start) and problem.contains(end.params) and problem.binding
    assert end.value > laws.problem(NUMBER).descent_from_start.value + 0.01 * problem.spread
    moves = np.random.default_rng(0).normal(0, 0.01, (50, end.params.size))
    near = np.clip(end.params + moves * problem.spelling.radian, problem.low, problem.high)
    assert min(map(problem.exact, near)) > end.value - 1e-6 * problem.spread


def test_a_run_that_leaves_the_bounds_fails(monkeypatch):
    problem = bounded.problem(NUMBER)
    monkeypatch.setattr(bounded.BoundedProblem, "keywords", {})
    assert "outside the bounds" in runs.run_to_budget(problem, "rule", runs.SMALL).failure


def test_rows_with_bounds_and_without_share_a_file_and_stay_apart(tmp_path, capsys):
    path = tmp_path / "rows.jsonl"
    with_bounds = runs.scored(bounded.problem(NUMBER), "rule", runs.SMALL, [])
    without = replace(with_bounds, is_bounded=False)
    append_rows(path, [without, with_bounds])
    assert read_rows(path) == [without] and read_rows(path, is_bounded=True) == [with_bounds]
    assert "is_bounded" not in json.loads(path.read_text().split("\n")[0])
    assert cli.main(["report", str(path)]) == 0
    titles = [line for line in capsys.readouterr().out.splitlines() if line.startswith("#")]
    assert titles == ["# The laws, for the rule rule", "# The laws under bounds, for the rule rule"]


@pytest.mark.parametrize("preset", ["quick", "forecasts"])
def test_only_the_laws_take_bounds(preset, capsys):
    assert cli.main(["bench", "--preset", preset, "--bounds"]) == 2
    assert "--bounds does not apply" in capsys.readouterr().err
