"""A checkpoint knows its problem, and a finished run stays finished."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from landscapes import cosine, qnode
from pennylane import numpy as pnp

import pennylane_icans as icans

DATA = Path(__file__).parents[1] / "data"
#: Each thing that shapes the generated cost, with the values that it may have.
CHOICES = {
    "state": [0.2, 0.9],
    "word": ["XY", "YX", "ZX"],
    "control": [0, 1],
    "unitary": [0.3, 0.31],
    "power": [1, 2],
    "noise": [0.0, 0.05],
    "row": [0.4, 0.41],
    "exponent": [1, 2, 3],
    "target": [0.5, -0.5],
    "kind": ["Hermitian", "Projector", "Pauli"],
    "label": [1.0, -1.0],
    "penalty": [0.0, 0.001, 1.0],
    "offset": [0.0, 1e-3],
}
problems = st.fixed_dictionaries({k: st.sampled_from(v) for k, v in CHOICES.items()})


def make(p, logs=False, rng=None):
    target = np.array([0.5, p["target"], 0.5, 0.5])
    observable = {
        "Hermitian": qml.Hermitian(np.outer(target, target), [0, 1]),
        "Projector": -1 * qml.Projector(target, [0, 1]),
        "Pauli": p["target"] * qml.X(0) + qml.Z(1),
    }[p["kind"]]

    @qnode
    def circuit(x, row):
        qml.StatePrep([np.cos(p["state"]), np.sin(p["state"])], 0)
        qml.RY(row, 1)
        qml.PauliRot(x[0] ** p["exponent"], p["word"], [0, 1])
        qml.ctrl(qml.RY, 0, [p["control"]])(x[1], 1)
        qml.QubitUnitary(qml.RX.compute_matrix(p["unitary"]), 0)
        qml.pow(qml.SX(1), p["power"])
        qml.BitFlip(p["noise"], 1)
        return qml.expval(observable)

    def cost(x):
        value = circuit(x, p["row"] + (rng.choice([0.0, 1.0]) if rng else 0.0))
        if logs:
            float(value)
        return (value - p["label"]) ** 2 + p["penalty"] * pnp.sum(x**2) + p["offset"]

    return cost


def resume(cost, path):
    optimizer = icans.ICANSOptimizer(0.01, lipschitz=10, seed=0)
    return icans.minimize(cost, pnp.zeros(2), optimizer=optimizer, checkpoint=path, callback=bool)


@pytest.mark.filterwarnings("ignore:The cost takes a plain number", "ignore:The gradient of the")
@settings(max_examples=12)
@given(problems, st.sampled_from(list(CHOICES)), st.booleans(), st.booleans())
def test_a_changed_problem_is_refused_and_an_unchanged_one_is_not(p, name, logs, is_random):
    values = CHOICES[name]
    changed = {**p, name: values[values.index(p[name]) - 1]}
    x, rng = np.array([0.7, -0.4]), np.random.default_rng(0) if is_random else None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.json"
        resume(make(p, logs, rng), path)
        saved = path.read_bytes()
        # What a minibatch changes from call to call cannot be compared.
        if abs(make(p)(x) - make(changed)(x)) > 1e-9 and not (
            is_random and name in ("row", "exponent")
        ):
            with pytest.raises(ValueError, match="different problem"):
                resume(make(changed, logs, rng), path)
        assert path.read_bytes() == saved
        assert len(resume(make(p, not logs, rng), path).history) == 2


@pytest.mark.parametrize("budget", [2000, 20_000, 10**6])
def test_a_finished_run_gives_the_same_result_and_spends_nothing(budget, tmp_path):
    observable = qml.Z(0) + 0.5 * qml.X(0) + qml.Z(1)
    cost = qnode(lambda x: (qml.AngleEmbedding(x, [0, 1], "Y"), qml.expval(observable))[1])

    def run(**options):
        options = {"precision": 0.01, "shot_budget": budget, "seed": 0, **options}
        r = icans.minimize(cost, np.array([2.0, 2.0]), checkpoint=tmp_path / "run", **options)
        return r.reason, r.params.tolist(), r.value, r.standard_error, r.shots_used, len(r.history)

    first = run()
    assert first[0] == ("converged" if budget > 2000 else "budget")
    with qml.Tracker(cost.device) as tracker:
        assert run() == run() == first
    assert not tracker.totals
    assert run(precision=0.005, shot_budget=2 * 10**6)[4] > first[4]


@pytest.mark.parametrize("angle", [0.0, 0.1])
def test_a_released_checkpoint_on_a_device_with_noise_resumes(angle, tmp_path):
    for path in DATA.glob("checkpoint-v2-noisy.json*"):
        shutil.copy(path, tmp_path)
    device = qml.noise.insert(qml.device("default.mixed", wires=1), qml.BitFlip, 0.1)
    cost = qml.QNode(lambda x: cosine.func(x + angle), device)
    with pytest.raises(ValueError, match="different") if angle else contextlib.nullcontext():
        options = {"shot_budget": 600, "checkpoint": tmp_path / "checkpoint-v2-noisy.json"}
        assert icans.minimize(cost, np.array(1.0), **options).shots_used > 590
