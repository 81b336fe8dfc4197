"""minimize and its checkpoints."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import stored_runs
from helpers import OPTIMIZERS, START, Machine, vqe
from pennylane import numpy as pnp

import pennylane_icans as icans

TESTS = Path(__file__).parents[1]


def minimize(path=None, budget=4000, name="iCANS1", cost=None, start=START, **options):
    options.setdefault("optimizer", OPTIMIZERS[name](seed=0))
    return icans.minimize(cost or vqe(), start, shot_budget=budget, checkpoint=path, **options)


def described(result):
    history = [{k: np.asarray(v).tolist() for k, v in vars(r).items()} for r in result.history]
    return result.params.tolist(), result.shots_used, history


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_default_spends_the_budget_and_nothing_else(capsys):
    cost = vqe()
    with qml.Tracker(cost.device) as tracker:
        result = icans.minimize(cost, START, shot_budget=20_000)
    assert result.reason == "budget"
    assert 19_950 < tracker.totals["shots"] == result.shots_used <= 20_000
    assert sum(record.shots_used for record in result.history) == result.shots_used
    assert result.history[-1].total_shots_used == result.shots_used
    assert cost(result.params) < -1.7
    assert capsys.readouterr() == ("", "")


def test_progress_and_plot(capsys):
    result = minimize(progress=True)
    assert f"step {len(result.history)}" in capsys.readouterr().err
    ax = result.plot()
    assert ax.lines[0].get_xdata()[-1] == result.shots_used
    assert "gradient" in ax.get_ylabel()
    assert minimize(name="AutoCANS").plot().get_ylabel() == "estimated cost"


def test_several_arguments_and_keywords(tmp_path):
    cost, frozen = vqe(), pnp.array(1.0, requires_grad=False)

    def run(**options):
        function = lambda x, a, y, sign: sign * a * cost([x, *y])  # noqa: E731
        args = pnp.array(0.4), frozen, pnp.array(START[1:])
        return icans.minimize(function, *args, kwargs={"sign": -1}, shot_budget=9000, **options)

    run(checkpoint=tmp_path / "c", callback=lambda record: record.step == 2)
    result = run(checkpoint=tmp_path / "c")
    x, a, y = result.params
    assert a is frozen is result.history[0].params[1]
    assert cost([x, *y]) > 1.6


def test_the_budget_is_that_of_the_run_and_the_optimizers_own_holds_too():
    optimizer = icans.ICANSOptimizer(shot_budget=1500)
    assert 964 < minimize(budget=1000, optimizer=optimizer).shots_used <= 1000
    assert 464 < minimize(budget=1000, optimizer=optimizer).shots_used <= 536
    with pytest.raises(icans.ShotBudgetExhausted, match="needs 36 shots, and 35 are left"):
        minimize(budget=35)
    with pytest.raises(TypeError, match="does not count its shots"):
        minimize(optimizer=qml.AdamOptimizer())


def test_a_cost_with_nothing_to_measure_ends():
    cost = vqe()
    result = minimize(cost=lambda x: cost(START) + pnp.sum(x**2))
    assert (result.reason, result.shots_used) == ("no shots", 0)


def test_ctrl_c_returns_the_result_so_far():
    device = Machine(failures={4}, error=KeyboardInterrupt)
    result = minimize(cost=vqe(device))
    assert (result.reason, len(result.history), result.shots_used) == (
        "interrupted",
        3,
        device.bill,
    )
    np.testing.assert_array_equal(result.params, result.history[-1].params)


def test_ctrl_c_while_saving_waits_for_the_save(tmp_path, monkeypatch, request):
    # A test run in the background of a shell starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    append = icans.formats.append_line
    with monkeypatch.context() as patch:
        patch.setattr(
            icans.formats,
            "append_line",
            lambda *a: (append(*a), signal.raise_signal(signal.SIGINT)),
        )
        assert minimize(tmp_path / "c").reason == "interrupted"
    assert described(minimize(tmp_path / "c")) == described(minimize())


def test_the_shots_of_a_failed_step_survive_in_the_checkpoint(tmp_path):
    device = Machine(failures={5}, max_circuits=6)
    with pytest.raises(ConnectionError):
        minimize(tmp_path / "c", 500, cost=vqe(device))
    assert minimize(tmp_path / "c", 500, cost=vqe(device)).shots_used == device.bill <= 500


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_stopped_run_resumes_to_the_same_end(name, tmp_path):
    stopped = minimize(tmp_path / "c", name=name, callback=lambda record: record.step == 3)
    assert (stopped.reason, len(stopped.history)) == ("callback", 3)
    expected = described(minimize(name=name))
    assert described(minimize(tmp_path / "c", name=name)) == expected
    assert described(minimize(tmp_path / "c", name=name)) == expected


SCRIPT = """
import sys
import stored_runs
from helpers import START, vqe
import pennylane_icans as icans
def tell(record):
    print(record.step, flush=True)
icans.minimize(vqe(sys.argv[2]), START, shot_budget=10**9, checkpoint=sys.argv[1], callback=tell,
               optimizer=icans.ICANSOptimizer(max_shots=40))
"""


@pytest.mark.parametrize("device", ["icans.qubit", "default.qubit"])
@pytest.mark.slow
def test_sigkill_at_arbitrary_moments(device, tmp_path):
    path, reported = tmp_path / "c", 0
    for delay in np.random.default_rng(0).uniform(0, 0.05, 4):
        command = [sys.executable, "-c", SCRIPT, path, device]
        with subprocess.Popen(command, cwd=TESTS, stdout=subprocess.PIPE) as process:
            first = int(process.stdout.readline())
            time.sleep(delay)
            process.kill()
            assert reported < first <= reported + 2
            reported = int([first, *process.stdout.read().split()][-1])
    ends = []
    for checkpoint in (path, None):
        optimizer = icans.ICANSOptimizer(max_shots=40)
        stop = lambda record: record.step >= reported + 10  # noqa: E731
        result = minimize(checkpoint, 10**9, cost=vqe(device), optimizer=optimizer, callback=stop)
        ends.append((described(result), optimizer.state_dict()))
    assert ends[0] == ends[1]


def test_saving_does_not_grow_with_the_run(tmp_path, monkeypatch):
    written, write = [], icans.formats._write
    monkeypatch.setattr(icans.formats, "_write", lambda *a: (written.append(len(a[2])), write(*a)))
    minimize(tmp_path / "c", 10**9, name="GD", callback=lambda record: record.step == 300)
    assert max(written[-20:]) < 1.2 * max(written[:20])


@pytest.fixture
def saved(tmp_path):
    minimize(tmp_path / "run.json", callback=lambda record: record.step == 5)
    return tmp_path / "run.json"


def edit(old, new, suffix=""):
    def damage(path):
        path = Path(f"{path}{suffix}")
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))

    return damage


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (edit('"version":5', '"version":7'), {}, "version 7, which is newer"),
        (edit('"k":5', '"k":6'), {}, "damaged"),
        (edit('"step":2', '"step":9', ".history"), {}, "history .* is damaged"),
        (lambda path: path.write_text(path.read_text()[:200]), {}, "damaged"),
        (lambda path: path.write_bytes(b"\x80\x04pickle"), {}, "damaged"),
        (lambda path: path.write_text(""), {}, "damaged"),
        (lambda path: path.write_text("[1]"), {}, "its format is"),
        (lambda path: Path(f"{path}.history").unlink(), {}, "history .* is missing"),
        (id, {"cost": vqe(observable=qml.Z(0))}, "different problem"),
        (id, {"cost": lambda x: 2 * vqe()(x)}, "different problem"),
        (id, {"cost": lambda x: vqe()(x + 1)}, "different problem"),
        (id, {"start": np.zeros(4)}, "different problem"),
        (id, {"name": "CANS"}, "belongs to ICANSOptimizer"),
        (id, {"name": "iCANS2"}, "variant=1, not variant=2"),
    ],
)
def test_a_refused_checkpoint_is_named_and_left_alone(saved, damage, options, message):
    damage(saved)
    before = files(saved.parent)
    with pytest.raises(ValueError, match=rf"run\.json cannot be resumed: .*{message}"):
        minimize(saved, **options)
    assert files(saved.parent) == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_checkpoint_saved_again_on_windows_opens(saved, encoding):
    history = Path(f"{saved}.history")
    saved.write_text(json.dumps(json.loads(saved.read_text()), indent=2), encoding, newline="\r\n")
    history.write_text(history.read_text() + '{"step":6,"par', encoding, newline="\r\n")
    assert described(minimize(saved)) == described(minimize())


def test_another_start_is_pointed_out(saved):
    with pytest.warns(UserWarning, match="began at other parameters"):
        minimize(saved, start=START + 1)


def test_a_cost_that_draws_its_own_minibatches_resumes(tmp_path):
    cost, rng = vqe(), np.random.default_rng(0)
    noisy = lambda x: cost(x + rng.normal(0, 0.01, 3))  # noqa: E731
    minimize(tmp_path / "c", 500, cost=noisy)
    assert minimize(tmp_path / "c", 1000, cost=noisy).shots_used > 960


@pytest.mark.parametrize(("file", "name"), [("v1", "iCANS1"), ("v1-autocans", "AutoCANS")])
def test_the_checkpoint_of_version_1_opens(tmp_path, file, name):
    for path in (TESTS / "data").glob(f"checkpoint-{file}.json*"):
        shutil.copy(path, tmp_path)
    lines = (tmp_path / f"checkpoint-{file}.json.history").read_text().splitlines()
    result = minimize(tmp_path / f"checkpoint-{file}.json", name=name)
    history = described(result)[2]
    added = {"price": None, "job_ids": [], "why": ""}
    added |= dict.fromkeys(["standard_error", "method", "plan"])
    assert history[: len(lines)] == [{**json.loads(line), **added} for line in lines]
    assert len(history) > len(lines)
    assert sum(record["shots_used"] for record in history) == result.shots_used
    assert vqe()(result.params) < -1.6


def test_the_checkpoint_of_version_2_opens(tmp_path):
    for path in (TESTS / "data").glob("checkpoint-v2.json*"):
        shutil.copy(path, tmp_path)
    first = json.loads((tmp_path / "checkpoint-v2.json.history").read_text().splitlines()[0])
    result = icans.minimize(
        vqe(), START, price_budget=60, checkpoint=tmp_path / "checkpoint-v2.json"
    )
    assert result.history[0].params.tolist() == first["params"]
    assert 55 < sum(record.price for record in result.history) == pytest.approx(result.price)


def test_the_checkpoint_of_version_3_opens_and_uses_what_was_paid_for(tmp_path):
    """It was saved when the last of a step's four jobs had failed."""
    for path in (TESTS / "data").glob("checkpoint-v3.json*"):
        shutil.copy(path, tmp_path)
    stored = json.loads((tmp_path / "checkpoint-v3.json").read_text())
    state, steps = stored["optimizer"], stored["history"]["steps"]
    assert state["paid"] and state["calibration"]["qubits"] and stored["start_value"]
    device, optimizer = Machine(max_circuits=6), icans.AutoCANSOptimizer(readout_mitigation=True)
    result = minimize(tmp_path / "checkpoint-v3.json", cost=vqe(device), optimizer=optimizer)
    assert result.shots_used == state["total"]["shots"] + device.bill <= 4000
    assert result.history[steps].device_calls == result.history[steps - 1].device_calls
    assert vqe()(result.params) < -1.6


@pytest.mark.parametrize("name", stored_runs.PROBLEMS)
@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_stored_run_of_each_method_opens_whole_and_goes_on(tmp_path, name, version):
    for path in (TESTS / "data").glob(f"checkpoint-v{version}-{name}.json*"):
        shutil.copy(path, tmp_path)
    path = tmp_path / f"checkpoint-v{version}-{name}.json"
    stored = json.loads(path.read_text())["optimizer"]
    optimizer = icans.AutoCANSOptimizer()
    optimizer.load_state_dict(stored)
    assert not stored_runs.lost_in(stored["progress"], optimizer.state_dict()["progress"])
    cost, start, minimum = stored_runs.PROBLEMS[name]()
    result = icans.minimize(cost, start, shot_budget=30_000, checkpoint=path)
    assert result.history[2].params.tolist() == stored["progress"]["x"]
    assert result.shots_used > 29_000
    assert cost(result.params) < minimum + 0.01


def test_a_released_run_that_has_ended_returns_its_result(tmp_path):
    for path in (TESTS / "data").glob("checkpoint-v3-ended.json*"):
        shutil.copy(path, tmp_path)
    cost, start, _ = stored_runs.qaoa()
    path = tmp_path / "checkpoint-v3-ended.json"
    result = icans.minimize(cost, start, shot_budget=3000, checkpoint=path)
    assert (result.value, result.shots_used) == (-2.9840156148088575, 3000)
    assert result.params == pytest.approx([0.74186628, 0.75781142])


@pytest.mark.slow
def test_a_second_process_is_refused_and_the_first_goes_on(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path / "c", "default.qubit"]
    options = {"cost": vqe("default.qubit"), "optimizer": icans.ICANSOptimizer(max_shots=40)}
    with subprocess.Popen(command, cwd=TESTS, stdout=subprocess.PIPE) as process:
        try:
            first = int(process.stdout.readline())
            with pytest.raises(ValueError, match=r"checkpoint \S+c is in use by another run"):
                minimize(tmp_path / "c", 10**9, **options)
            later = [int(process.stdout.readline()) for _ in range(30)]
        finally:
            process.kill()
    assert later == list(range(first + 1, first + 31))
    assert len(minimize(tmp_path / "c", 10**9, callback=bool, **options).history) > 31
    assert sorted(files(tmp_path)) == ["c", "c.history"]


@pytest.mark.parametrize("culprit", ["device", "cost", "callback", "disk"])
def test_a_failure_in_mid_run_carries_the_result_so_far(culprit, tmp_path, monkeypatch):
    device = Machine(failures={4} if culprit == "device" else (), error=OSError)
    circuit, write = vqe(device), icans.formats._write

    def fail_if(place, jobs=3):
        if culprit == place and device.jobs == jobs:
            raise OSError(place)

    def write_in_part(path, mode, text):
        if culprit == "disk" and device.jobs == 3:
            write(path, mode, text[:9])
        fail_if("disk")
        write(path, mode, text)

    def cost(x):
        fail_if("cost")
        return circuit(x)

    with monkeypatch.context() as patch, pytest.raises(OSError) as caught:
        patch.setattr(icans.formats, "_write", write_in_part)
        minimize(tmp_path / "c", cost=cost, callback=lambda _: fail_if("callback"))
    result = caught.value.partial_result
    assert "partial_result" in caught.value.__notes__[0]
    assert (result.reason, len(result.history), result.shots_used) == ("error", 3, device.bill)
    np.testing.assert_array_equal(result.params, result.history[-1].params)
    assert minimize(tmp_path / "c", 500, cost=vqe(Machine())).shots_used > 460


def test_a_resume_that_names_no_budget_keeps_that_of_the_checkpoint(tmp_path):
    prices = icans.Prices(shot=3.5e-4, job=2.0)
    path = tmp_path / "run"
    icans.minimize(vqe(), START, prices=prices, price_budget=15, checkpoint=path, callback=bool)
    result = icans.minimize(vqe(), START, checkpoint=path)
    assert result.reason == "budget"
    assert 12 < result.price <= 15


def test_a_resume_on_another_device_is_pointed_out(tmp_path):
    path = tmp_path / "run"
    minimize(path, cost=vqe("default.qubit"), callback=bool)
    with pytest.warns(UserWarning, match="on default.mixed.* last ran on default.qubit"):
        minimize(path, cost=vqe("default.mixed"), callback=bool)
