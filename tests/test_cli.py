"""The commands, as a user types them."""

import csv
import re
import subprocess
import sys

import numpy as np
import pytest

from pennylane_icans import estimate_gradient
from pennylane_icans.baselines import GradientDescentOptimizer
from pennylane_icans.benchmarks.runs.presets import PRESETS, jobs
from pennylane_icans.benchmarks.runs.store import read_rows
from pennylane_icans.benchmarks.tasks.models import Task
from pennylane_icans.cli import main

EXTRAS = (
    "numba",
    "matplotlib",
    "qiskit",
    "qiskit_aer",
    "qiskit_ibm_runtime",
    "distributed",
    "loky",
)


def without_extras(code):
    block = f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))\n"
    return subprocess.run([sys.executable, "-c", block + code], capture_output=True, text=True)


def test_the_demo_reaches_the_ground_energy_on_the_core_install():
    out = without_extras("from pennylane_icans.cli import main; main(['demo'])").stdout
    assert -6 <= float(re.search(r"final energy +(\S+)", out)[1]) < -5.7
    assert "exact ground energy  -6.0000" in out


def test_each_missing_extra_gives_its_install_command():
    uses = {
        "qiskit": "icans.noise.melbourne()",
        "fast": "qml.device('icans.qubit')",
        "bench": "MinimizeResult(0, 0, '', []).plot()",
        "dask": "sweep([Job(Task('compile'), Contender.named('CANS'), 0, 99)], scheduler='x')",
    }
    code = """
import pennylane as qml, pennylane_icans as icans
from pennylane_icans.optimizers.result import MinimizeResult
from pennylane_icans.benchmarks.runs.presets import Contender, Job, Task
from pennylane_icans.benchmarks.runs.sweep import sweep
"""
    code += "".join(f"try: {use}\nexcept ImportError as e: print(e)\n" for use in uses.values())
    assert re.findall(r'pip install "\.\[(\w+)\]"', without_extras(code).stdout) == list(uses)


def test_importing_loads_no_extra():
    code = f"""
import sys, pennylane
before = set(sys.modules)
import pennylane_icans
print(sorted({{name.split('.')[0] for name in set(sys.modules) - before}} & {{*{EXTRAS}, 'tqdm'}}))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize("command", ["demo", "bench", "report", "speed"])
def test_help(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert len(capsys.readouterr().out.split()) > 40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bench --tasks ising-40", "'ising-40' is unknown"),
        ("bench --tasks h2:melbourne", "three qubits"),
        ("bench --optimizers Adam", "'Adam' is unknown"),
        ("bench --only h2", "'h2' is no task, optimizer or budget of this preset"),
        ("bench --preset suite --only h2 1e7", "No cell of this preset has"),
        ("bench --preset laws --only h2", "--only does not apply to --preset laws"),
        ("bench --first 0", "--first does not apply to --preset quick"),
        ("bench --preset laws --shots 1e4", "--shots does not apply to --preset laws"),
        ("bench --preset laws --seeds 2 --families cvar", "None of these problems"),
        ("bench --preset laws --problems 3 --seeds 2", "replaces the range"),
        ("report", "Run icans bench first"),
        ("speed quickly", "'quickly' is unknown"),
        ("demo --shots 10", "needs 504 shots"),
    ],
)
def test_bad_input(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_bench_then_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bench = (
        "bench --tasks compile h2 ising-4 ising-5 --seeds 3 --shots 1e4 --workers 1 --optimizers"
    )
    assert main([*bench.split(), "AutoCANS", "iCANS1", "iCANS2", "Adam-100"]) == 0
    assert main(["report", "--format", "svg"]) == 0
    names = sorted(path.name for path in (tmp_path / "icans-report").iterdir())
    assert names == ["convergence.svg", "cumulative.svg", "report.md", "scaling.svg", "summary.csv"]

    rows = [
        r
        for r in read_rows("icans-results.jsonl")
        if (r.task, r.optimizer) == ("compile", "iCANS1")
    ]
    mean = sum(row.error[-1] for row in rows) / 3
    cells = csv.DictReader((tmp_path / "icans-report/summary.csv").read_text().splitlines())
    (cell,) = (c for c in cells if list(c.values())[:4] == ["compile", "none", "iCANS1", "10000"])
    assert float(cell["mean_error"]) == pytest.approx(mean, rel=1e-3)
    report = (tmp_path / "icans-report/report.md").read_text()
    assert re.search(rf"{mean:.3g} \(\S+\)\** \[0\.0410\]", report)
    assert "† [0.8814]" in report
    assert all(word in report for word in ("geometric mean", "chemical accuracy", "per site"))


def test_bench_runs_only_the_named_cells_of_a_preset(tmp_path, capsys):
    bench = "bench --preset suite --only h2 AutoCANS 1e4 ibm --seeds 2 --workers 1 --out"
    assert main([*bench.split(), str(tmp_path / "rows")]) == 0
    rows = read_rows(tmp_path / "rows")
    cells = sorted((row.task, row.optimizer, row.budgets[-1], row.seed) for row in rows)
    assert cells == [("h2", "AutoCANS", budget, seed) for budget in (60, 1e4) for seed in (0, 1)]
    assert {row.key for row in rows} < {job.key for job in jobs(PRESETS["suite"])}
    assert capsys.readouterr().out.count("| AutoCANS | 2 |") == 2


def test_bench_on_aer_agrees_with_the_fast_noise(tmp_path):
    """One step ends within 4.5 deviations of the fast mode's."""
    bench = "bench --tasks heisenberg:melbourne --optimizers GD-1000 --seeds 1 --shots 3e5 --aer"
    assert main([*bench.split(), "--workers", "1", "--out", str(tmp_path / "rows")]) == 0
    (row,) = read_rows(tmp_path / "rows")
    assert (row.noise, row.steps[-1]) == ("melbourne-aer", 1)
    cost, args, error = Task("heisenberg", "melbourne").problem(0)
    optimizers = (GradientDescentOptimizer(shots=1000, seed=seed) for seed in range(200))
    errors = [error(optimizer.step(cost, *args)) for optimizer in optimizers]
    assert abs(row.error[-1] - np.mean(errors)) < 4.5 * np.std(errors)


def test_the_gradient_of_a_task_on_aer_is_the_fast_one_and_not_the_noiseless_one():
    def estimate(noise, shots):
        cost, args, _ = Task("heisenberg", noise).problem(0)
        return estimate_gradient(cost, *args, shots=shots, seed=0)

    aer, chi_squared = estimate("melbourne-aer", 1000), {}
    for noise in ("melbourne", "none"):
        squares = (aer.gradient - estimate(noise, 10**7).gradient) ** 2
        chi_squared[noise] = np.mean(squares / (aer.variance / aer.shots))
    assert chi_squared["melbourne"] < 1 + 4.5 * np.sqrt(2 / 42) < chi_squared["none"] / 3


def test_speed_prints_ratios(capsys):
    assert main(["speed", "shots", "--rounds", "2"]) == 0
    ratio = r"\| icans.qubit, 1e6 shots \| icans.qubit, 10 shots \| [\d.]+ \| [\d.]+ to [\d.]+ \|"
    assert re.search(ratio, capsys.readouterr().out)
