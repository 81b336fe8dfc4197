"""Sweeps give the same rows however they run."""

import os
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from distributed import Client, LocalCluster
from helpers import START, vqe

import pennylane_icans as icans
from pennylane_icans.benchmarks import compare
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.runs.contenders import Contender
from pennylane_icans.benchmarks.runs.presets import PRESETS, Grid, jobs
from pennylane_icans.benchmarks.runs.run import Job, run
from pennylane_icans.benchmarks.runs.store import RowFile, read_rows
from pennylane_icans.benchmarks.runs.sweep import sweep
from pennylane_icans.benchmarks.suites.molecules import molecule
from pennylane_icans.benchmarks.tasks.models import Task, model

GRID = Grid(("compile", "heisenberg"), ("iCANS1", "SPSA-100"), 10, 200_000)
ARGUMENTS = [
    "--tasks",
    *GRID.tasks,
    "--optimizers",
    *GRID.optimizers,
    "--seeds",
    "10",
    "--shots",
    "2e5",
]
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def expected():
    return sweep(jobs([GRID]), workers=1).rows


def by_key(rows):
    return sorted(rows, key=lambda row: row.key)


def wait_for_rows(path, count):
    deadline = time.monotonic() + 120
    while not (path.exists() and path.read_text().count("\n") >= count):
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_row_is_what_a_user_of_the_class_gets():
    row = run(Job(Task("heisenberg"), Contender.named("iCANS2", 0.1), 3, 20_000))
    cost, (x,), _ = Task("heisenberg").problem(3)
    optimizer, errors = icans.ICANSOptimizer(0.1, variant=2, seed=[3, 1]), {0: cost(x) + 6}
    while optimizer.total_shots_used <= 20_000:
        x = optimizer.step(cost.cost, x)
        errors[optimizer.total_shots_used] = cost(x) + 6
    within = [errors[max(spent for spent in errors if spent <= shots)] for shots in row.shots]
    np.testing.assert_allclose(row.error, within, rtol=1e-6)
    assert row.circuits[-1] == 252 * row.steps[-1] == 252 * row.device_calls[-1]


@pytest.mark.slow
def test_a_killed_pool_resumes_and_a_torn_line_loses_one_row(expected, tmp_path):
    path = tmp_path / "rows.jsonl"
    command = [sys.executable, "-m", "pennylane_icans", "bench", *ARGUMENTS, "--out", path]
    with subprocess.Popen(command, start_new_session=True) as process:
        wait_for_rows(path, 4)
        with pytest.raises(ValueError, match=r"rows\.jsonl is in use by another run"):
            sweep(jobs([GRID]), path)
        os.killpg(process.pid, 9)
    path.write_text(path.read_text().rstrip()[:-30])
    with pytest.warns(UserWarning, match="torn"):
        kept = read_rows(path)
    assert 3 <= len(kept) < len(expected)
    subprocess.run(command, check=True)
    assert read_rows(path)[: len(kept)] == kept
    assert by_key(read_rows(path)) == by_key(expected)


@pytest.mark.slow
def test_dask_with_a_worker_killed_midway(expected, tmp_path):
    path, seen = tmp_path / "rows.jsonl", []
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim = min(client.run(os.getpid).values())

        def kill():
            wait_for_rows(path, 4)
            os.kill(victim, 9)
            seen.append(path.read_text().count("\n"))

        killer = threading.Thread(target=kill)
        killer.start()
        assert sweep(jobs([GRID]), path, scheduler=cluster.scheduler_address) == (expected, [])
        killer.join()
        assert sweep(jobs([GRID])[:2], scheduler=client).rows == expected[:2]
    assert seen[0] < len(expected)


@pytest.mark.parametrize("how", ["raises", "dies"])
@pytest.mark.slow
def test_one_failed_run_does_not_sink_the_sweep(expected, how):
    @dataclass(frozen=True)
    class Broken(Task):
        def problem(self, seed):
            return os._exit(1) if how == "dies" else 1 / 0

    good = jobs([GRID])[:3]
    rows, (failure,) = sweep([good[0]._replace(task=Broken("heisenberg")), *good], workers=2)
    assert rows == expected[:3]
    assert failure.startswith("iCANS1 on heisenberg (noise none), seed 0")


def test_a_file_of_something_else_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    rows = (DATA / "rows-v1.jsonl").read_text()
    for text, message in (
        ("my notes\n", "Line 1"),
        (rows.replace('"version":1', '"version":3'), "version 3, which is newer"),
        (rows.replace("]}", "],}"), "Line 1"),
        (rows.replace('"compile"', "null"), "task"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            sweep(jobs([GRID]), path)
        assert path.read_text() == text


def test_the_rows_of_version_1_open_and_are_not_run_again(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text((DATA / "rows-v1.jsonl").read_text(), "utf-8-sig", newline="\r\n")
    rows = sweep(jobs([Grid(("compile",), ("iCANS1",), 2, 1000)]), path, workers=1).rows
    assert path.read_text() == (DATA / "rows-v1.jsonl").read_text()
    assert [row.seed for row in rows] == [0, 1]


def test_the_rows_of_version_2_open_and_are_not_run_again(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text(text := (DATA / "rows-v2.jsonl").read_text())
    grid = Grid(("compile",), ("iCANS1",), 1, 0, icans.Prices(shot=3.5e-4, job=2.0), 60.0)
    (row,) = sweep(jobs([grid]), path, workers=1).rows
    assert (path.read_text(), row.price[-1]) == (text, 60)


def test_rows_of_the_first_autocans_are_never_taken_for_todays(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text((DATA / "rows-v1-autocans.jsonl").read_text())
    old = read_rows(path)[0]
    grid = Grid((old.task,), ("AutoCANS", "AutoCANS-v1"), old.seed + 1, old.shots[-1])
    new, first = (row for row in sweep(jobs([grid]), path, workers=1).rows if row.seed == old.seed)
    assert first.error == pytest.approx(old.error, rel=1e-6) != new.error
    (panel,) = summarise([old, new])
    assert list(panel.curves) == ["AutoCANS", "AutoCANS-v1"]


def test_the_papers_rules_give_the_rows_of_the_first_release():
    tasks = "heisenberg", "h2", "qaoa", "compile:melbourne"
    names = "iCANS1", "iCANS2", "CANS", "gCANS", "Rosalin", "Adam-10", "SPSA-100", "SOFF-100"
    rows = sweep(jobs([Grid(tasks, names, 1, 20_000)]), workers=1).rows
    for row, stored in zip(
        by_key(rows), by_key(read_rows(DATA / "rows-v1-paper-rules.jsonl")), strict=True
    ):
        assert row.error == pytest.approx(stored.error, rel=1e-6, abs=1e-9)
        assert replace(row, error=stored.error) == stored


def test_a_row_torn_anywhere_is_dropped_and_the_others_keep_their_fields(tmp_path):
    path = tmp_path / "rows.jsonl"
    first, second = (DATA / "rows-v1.jsonl").read_text().splitlines()
    first = first.replace('"seed"', '"note":"mine","seed"') + "\n"
    second = second.replace("iCANS1", "K\\u00fcbler")
    for length in range(1, len(second)):
        path.write_text(first + second[:length])
        with pytest.warns(UserWarning, match="Line 2 .* is torn"):
            assert [row.seed for row in read_rows(path)] == [0]
    with pytest.warns(UserWarning, match="torn"):
        RowFile(path)
    assert path.read_text() == first


def test_compare_on_a_cost_of_ones_own(tmp_path):
    def run_it(cost, **options):
        optimizers = [icans.ICANSOptimizer(sampling="device", max_shots=9), "Adam-10"]
        return compare(cost, START, optimizers, seeds=2, shot_budget=1000, minimum=-2, **options)

    result = run_it(vqe("default.qubit"), path=tmp_path / "rows", workers=2)
    assert result.rows == run_it(vqe("default.qubit"), workers=1).rows
    first, second = result.rows[:2]
    assert first.error[0] == pytest.approx(vqe()(START) + 2)
    assert first.error[0] > first.error[-1] != second.error[-1]
    assert "| ICANS(max_shots=9) | 2 |" in str(result)
    assert [line.get_label() for line in result.plot().lines] == ["Adam-10", "ICANS(max_shots=9)"]
    run_it(lambda x: 2 * vqe()(x), path=tmp_path / "rows", workers=1)
    assert len(read_rows(tmp_path / "rows")) == 8


def test_a_molecule_does_not_depend_on_the_signs_of_its_orbitals(monkeypatch):
    expected, eigh = molecule("lih").hamiltonian.terms(), np.linalg.eigh

    def with_other_signs(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * (-1) ** np.arange(len(values))

    monkeypatch.setattr(qml.math.linalg, "eigh", with_other_signs, raising=False)
    assert molecule.__wrapped__("lih").hamiltonian.terms() == expected


def test_the_tasks():
    assert (model("heisenberg").ground, model("heisenberg").floor) == (-6, 0)
    assert model("h2").ground == pytest.approx(-1.1373, abs=1e-3)
    assert model("lih").ground == pytest.approx(-7.881, abs=2e-3)
    assert model("qaoa").ground == -10
    assert model("h2").floor == model("lih").floor == 0
    cost, (start,), error = Task("compile", "melbourne").problem(4)
    rng = np.random.default_rng(4)
    target = rng.uniform(0, 2 * np.pi, (2, *start.shape))[1]
    assert error(target) == pytest.approx(0, abs=1e-12)
    assert 0.2 < cost(target) < 0.6
    assert len(jobs(PRESETS["paper"])) == 4 * 8 * 100 + 5 * 8 * 10


def test_icans_reproduces_the_papers_compiling_cells():
    (panel,) = summarise(sweep(jobs([Grid(("compile",), ("iCANS1",), 40, 10**5)]), workers=1).rows)
    for shots in (10**3, 10**4, 10**5):
        mean, error = panel.curves["iCANS1"].at(shots)
        assert abs(mean - float(panel.paper("iCANS1", shots))) < 4 * error < mean
