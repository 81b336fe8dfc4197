"""The tuned rivals, their stored settings, and the report of the suite."""

import json
from dataclasses import replace

import pytest

from pennylane_icans.benchmarks.reports import suite
from pennylane_icans.benchmarks.reports.report import write_report
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.rivals.grids import SHOTS, TUNABLE, chosen
from pennylane_icans.benchmarks.runs import tuning
from pennylane_icans.benchmarks.runs.presets import PRESETS, Grid, jobs
from pennylane_icans.benchmarks.runs.run import run
from pennylane_icans.benchmarks.runs.store import Row, RowFile
from pennylane_icans.benchmarks.runs.sweep import sweep
from pennylane_icans.benchmarks.suite import final_grids
from pennylane_icans.benchmarks.suites import SUITES, TASKS
from pennylane_icans.cli import main


def test_every_cell_has_settings_from_the_grid_and_from_other_seeds():
    for preset in ("suite", "named"):
        assert max(job.seed for job in jobs(PRESETS[preset])) < min(tuning.SEEDS)
    for name, cells in chosen().items():
        grid = {"shots": SHOTS, **TUNABLE[name].grid}
        assert all(cell[axis] in grid[axis] for cell in cells.values() for axis in grid)
    with pytest.raises(ValueError, match="has not been tuned for compile:none 123 shots"):
        jobs([Grid(("compile",), ("Adam-tuned",), 1, 123)])


@pytest.mark.parametrize("name", TUNABLE)
def test_a_rival_descends_within_its_budget(name):
    task = {"Adam-rows-tuned": "logistic", "MGD-tuned": "maxcut-1"}.get(name, "compile")
    rows = map(run, jobs([Grid((task,), (name,), 3, 10**5)]))
    assert min(row.error[-1] / row.error[0] for row in rows) < 0.5


def test_tuning_finds_the_stored_settings(tmp_path):
    wanted = jobs([Grid(("h2",), ("SPSA-tuned",), 1, 10**4)], tuned=False)
    assert tuning.search(wanted[0]) == chosen()["SPSA-tuned"]["h2:none 10000 shots"]
    (path := tmp_path / "settings.json").write_text(json.dumps(chosen()))
    assert not list(tuning.tune(wanted, path, 1))


@pytest.mark.slow
def test_the_report_keeps_the_halves_apart(tmp_path):
    names = "AutoCANS", "AutoCANS-no-nothing", "AutoCANS-no-average", "AutoCANS-v1", "Adam-tuned"
    grids = [Grid(("h2", "born"), names, 2, shots, final=True) for shots in (10**4, 10**5)]
    rows = sweep(jobs(grids), workers=1).rows
    cell = suite.cells(summarise(rows), "AutoCANS")[0]
    first = {
        n: sum(row.error[-1] - row.floor for row in rows[:10] if row.optimizer == n) for n in names
    }
    assert (cell.task, cell.budget) == ("h2", "1e4")
    assert cell.ratio == pytest.approx(first["AutoCANS"] / min(first[n] for n in names[3:]))
    assert tmp_path / "suite.png" in write_report(rows, tmp_path)
    text = (tmp_path / "report.md").read_text("utf-8")
    assert text.count("Geometric mean of 2 cells") == 2
    assert "| average | 4 |" in text
    assert "| nothing |" not in text


def test_the_report_gives_each_kind_of_problem_its_own_ratio(tmp_path, capsys):
    errors = {  # of AutoCANS, of AutoCANS on the paper's plan, and of the rival
        "compile": (1.0, 2.0, 2.0),
        "esu2": (1.0, 16.0, 8.0),
        "h2": (0.1, 3.0, 1.0),
    }
    file = RowFile(tmp_path / "rows")
    for task, ends in errors.items():
        for name, end in zip(("AutoCANS", "AutoCANS-paper", "Adam-tuned"), ends):
            curves = [0, 10**4], [20.0, end], [0, 1], [0, 1], [0, 1]
            file.append(Row(task + name, task, "none", name, {"rule": 3}, 0, 0.0, *curves))
    assert main(["report", str(file.path), "--out", str(tmp_path)]) == 0
    for text in capsys.readouterr().out, (tmp_path / "report.md").read_text("utf-8"):
        assert "| general circuits | 2 | 0.25 | 0.25 |  | 1.41 |" in text
        assert "| molecules | 1 | 0.10 | 0.10 |  | 3.00 |" in text


def test_the_ablations_share_their_method_and_plan_with_their_baseline():
    assert all(grid.optimizers[0] == "AutoCANS-no-nothing" for grid in PRESETS["ablation"])
    names = "AutoCANS-no-nothing", "AutoCANS-lean", "AutoCANS-no-average"
    baseline, lean, variant = map(run, jobs([Grid(("h2",), names, 1, 10**4, final=True)]))
    assert baseline.error == lean.error != variant.error


@pytest.mark.parametrize(("task", "budget"), [("heisenberg", 1e4), ("h2", "ibm"), ("qaoa", 1e4)])
def test_an_ablation_that_removes_nothing_equals_its_baseline_exactly(task, budget):
    names = "AutoCANS-lean", "AutoCANS-no-nothing", "AutoCANS-no-drift"  # No rule has a drift now.
    whole, *ablated = map(run, jobs(final_grids((task,), names, 1, [budget])))
    assert whole.steps[-1] > 1
    for row in ablated:
        assert (
            replace(row, key=whole.key, optimizer=whole.optimizer, settings=whole.settings) == whole
        )


def test_no_task_is_defined_in_two_families():
    assert sum(len(family.tasks) for family in SUITES.values()) == len(TASKS)
