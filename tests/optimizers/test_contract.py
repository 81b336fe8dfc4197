"""What every optimizer promises: PennyLane's step, a hard budget, and state that can be saved."""

import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, run, vqe
from hypothesis import given, settings
from hypothesis import strategies as st
from pennylane import numpy as pnp
from stored_runs import lost_in

import pennylane_icans as icans

every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)
DATA = Path(__file__).parents[1] / "data"


@every_optimizer
def test_it_descends_and_counts(name):
    cost, optimizer, x = vqe(), OPTIMIZERS[name](seed=0), START
    assert isinstance(optimizer, qml.GradientDescentOptimizer)
    with qml.Tracker(cost.device) as tracker:
        while optimizer.total_shots_used < 30_000:
            x, value = optimizer.step_and_cost(cost, x)
    assert tracker.totals["shots"] == optimizer.total_shots_used
    assert cost(x) < cost(START) - 1.5
    assert abs(value - cost(x)) < 1
    assert optimizer.next_shots.shape == optimizer.last_step.shots.shape == (3,)


@every_optimizer
def test_arguments_come_back_as_they_went_in(name):
    cost = vqe()

    def step(function, *args, **kwargs):
        return OPTIMIZERS[name](seed=0).step(function, *args, **kwargs)

    assert type(step(cost, START)) is np.ndarray
    assert step(cost, np.array([0, 1, 2])).dtype == float
    assert isinstance(step(lambda x: cost([x, 1, 1]), 0.3), float)
    row = step(lambda x: cost(x[0]), pnp.array([START]))
    assert (row.shape, row.requires_grad) == ((1, 3), True)

    data, first = pnp.array([1.0], requires_grad=False), pnp.array(0.4)
    mixed = lambda a, data, b, cost, shots: cost([a * data[0], b[0], b[1] + shots])  # noqa: E731
    a, same, b = step(mixed, first, data, pnp.array(START[1:]), cost=cost, shots=0.0)
    assert (a.shape, b.shape, first) == ((), (2,), 0.4)
    assert same is data
    np.testing.assert_array_equal([a, *b], step(cost, START))


@pytest.mark.parametrize(
    ("args", "kwargs", "message"),
    [
        ([np.array([0, np.nan, 0])], {}, r"nan at index \(1,\)"),
        ([START + 0j], {}, "complex128"),
        ([pnp.array(START, requires_grad=False)], {}, "Nothing is trainable"),
        ([START, START], {}, "Nothing is trainable"),
        ([], {}, "Nothing is trainable"),
        ([np.zeros(4)], {}, r"\(4,\).*\(3,\).*reset"),
        ([START], {"grad_fn": abs}, "grad_fn"),
    ],
)
def test_bad_arguments_change_nothing(args, kwargs, message):
    cost, optimizer = vqe(), icans.ICANSOptimizer()
    optimizer.step(cost, START)
    before = optimizer.state_dict()
    with qml.Tracker(cost.device) as tracker, pytest.raises((ValueError, TypeError), match=message):
        optimizer.step(cost, *args, **kwargs)
    assert not tracker.totals
    assert optimizer.state_dict() == before


@pytest.mark.parametrize(
    "options",
    [
        *({"stepsize": value} for value in (0, -1, np.nan, "big")),
        *({"min_shots": value} for value in (1, 2.5, True)),
        *({"max_shots": 1}, {"mu": 1}, {"b": -1}, {"lipschitz": 0}, {"variant": 3}),
        *({"shot_budget": -1}, {"sampling": "fast"}, {"term_sampling": "all"}, {"seed": -1}),
    ],
    ids=str,
)
def test_bad_settings_are_named(options):
    ((name, value),) = options.items()
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        icans.ICANSOptimizer(**options)


def test_a_step_size_at_the_bound_is_refused_with_both_numbers():
    optimizer = icans.ICANSOptimizer(0.8)
    with pytest.raises(ValueError, match=r"stepsize=0\.8 must be below 2/L = 0\.8 \(L = 2\.5"):
        optimizer.step(vqe(), START)
    assert (optimizer.total_shots_used, optimizer.lipschitz) == (0, None)
    optimizer.stepsize = 0.7
    optimizer.step(vqe(), START)
    with pytest.raises(ValueError, match=r"2/L = 0\.2 "):
        icans.ICANSOptimizer(0.3, lipschitz=10)


@every_optimizer
@settings(max_examples=12)
@given(budget=st.integers(0, 3000), seed=st.integers(0, 99), with_cost=st.booleans())
def test_the_budget_is_hard_and_nearly_used_up(name, budget, seed, with_cost):
    cost, optimizer, x = vqe(), OPTIMIZERS[name](shot_budget=budget, seed=seed), START
    with qml.Tracker(cost.device) as tracker, pytest.raises(icans.ShotBudgetExhausted):
        for _ in range(budget + 1):
            x = optimizer.step_and_cost(cost, x)[0] if with_cost else optimizer.step(cost, x)
    assert budget - 48 < tracker.totals.get("shots", 0) == optimizer.total_shots_used <= budget


@every_optimizer
@settings(max_examples=6)
@given(steps=st.integers(0, 12), seed=st.integers(0, 2**70))
def test_state_survives_json(name, steps, seed):
    cost, optimizer = vqe(), OPTIMIZERS[name](seed=seed)
    x = run(optimizer, cost, START, steps)
    other = type(optimizer)()
    other.load_state_dict(json.loads(json.dumps(optimizer.state_dict(), allow_nan=False)))
    assert other.state_dict() == optimizer.state_dict()
    np.testing.assert_array_equal(run(other, cost, x, 4), run(optimizer, cost, x, 4))
    assert other.state_dict() == optimizer.state_dict()


def holds(state, earlier):
    if not isinstance(earlier, dict):
        return state == earlier
    return all(holds(state[name], value) for name, value in earlier.items())


@every_optimizer
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_stored_state_opens(name, version):
    stored = json.loads((DATA / f"optimizers-v{version}.json").read_text())[name]
    optimizer = type(OPTIMIZERS[name]())()
    optimizer.load_state_dict(stored)
    loaded = optimizer.state_dict()
    assert holds(loaded, {**stored, "version": 5, "progress": {}})
    assert not lost_in(stored["progress"], loaded["progress"])
    if name == "AutoCANS" and version < 3:
        assert optimizer.method == loaded["progress"]["state"]["method"] == "gradient"
    optimizer.step(vqe(), np.array(stored["progress"]["x"]))
    assert optimizer.total_shots_used > stored["total"]["shots"] > 0


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.update(version=6), "version 6, which is newer"),
        (lambda state: state.update(optimizer="CANSOptimizer"), "belongs to CANSOptimizer"),
        (lambda state: state.update(paid={"key": {"012": 1}}), "damaged"),
        (lambda state: state.update(tickets=[{"id": "job-1"}]), "damaged: tickets"),
        (lambda state: state.update(layouts={"device": {"pattern": [-1]}}), "damaged: layouts"),
        (lambda state: state["calibration"].update(spent="all"), "damaged: calibration"),
        (lambda state: state.update(job_ids=[7]), "damaged: job_ids"),
        (lambda state: state.pop("generator"), "damaged"),
        (lambda state: state["total"].update(shots=-1), "damaged"),
        (lambda state: state["settings"].update(mu=2), "mu=2"),
        (lambda state: state["progress"]["state"]["rule"]["chi"].pop(), "chi must be a list of 3"),
        (lambda state: state["progress"]["state"]["rule"].update(xi=[1, None, 1]), "xi holds None"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(damage, message):
    source, target = icans.ICANSOptimizer(), icans.ICANSOptimizer(0.05)
    source.step(vqe(), START)
    state, before = source.state_dict(), target.state_dict()
    damage(state)
    with pytest.raises(ValueError, match=message):
        target.load_state_dict(state)
    assert target.state_dict() == before


@every_optimizer
def test_reset_starts_again(name):
    cost, optimizer = vqe(), OPTIMIZERS[name](seed=3)
    first = run(optimizer, cost, START, 5)
    optimizer.reset()
    assert (optimizer.total_shots_used, optimizer.last_step, optimizer.next_shots) == (
        0,
        None,
        None,
    )
    np.testing.assert_array_equal(run(optimizer, cost, START, 5), first)


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "icans.qubit"])
def test_a_seeded_device_alone_repeats_a_run(device):
    ends = [run(icans.ICANSOptimizer(), vqe(device, seed=s), START, 5).tolist() for s in (1, 1, 2)]
    assert ends[0] == ends[1] != ends[2]


@pytest.mark.parametrize("cls", [icans.ICANSOptimizer, icans.AutoCANSOptimizer])
def test_a_classifier_trains_on_the_defaults(cls):
    rng = np.random.default_rng(0)
    labels = np.repeat([1.0, -1.0], 20)
    rows = rng.normal(0, 0.3, (40, 2)) + np.outer(labels, [0.7, -0.5])

    @qml.qnode(qml.device("icans.qubit", seed=0))
    def model(weights, rows):
        qml.AngleEmbedding(rows, [0, 1], rotation="Y")
        qml.StronglyEntanglingLayers(weights, [0, 1])
        return qml.expval(qml.Z(0))

    def loss(weights, bias, batch):
        return pnp.mean((model(weights, rows[batch]) + bias - labels[batch]) ** 2)

    def accuracy():
        return np.mean(np.sign(model(weights, rows) + bias) == labels)

    optimizer, weights, bias = cls(), pnp.array(rng.normal(0, 0.1, (1, 2, 3))), pnp.array(0.0)
    assert accuracy() < 0.8
    while optimizer.total_shots_used < 100_000:
        weights, bias = optimizer.step(loss, weights, bias, batch=rng.choice(40, 5))
    print(f"accuracy {accuracy():.3f} on {optimizer.total_shots_used} shots")
    assert accuracy() >= 0.9


@every_optimizer
@pytest.mark.parametrize("method", ["compute_grad", "apply_grad"])
def test_an_inherited_method_says_what_to_use(name, method):
    cost = vqe()
    with qml.Tracker(cost.device) as tracker, pytest.raises(NotImplementedError, match="Use step"):
        getattr(OPTIMIZERS[name](), method)(cost, (START,), {})
    assert not tracker.totals


def test_autocans_says_that_it_needs_no_step_size():
    for args, kwargs in ([0.4], {}), ([], {"stepsize": 0.4}):
        with pytest.raises(ValueError, match=r"needs no step size, and got \w+=0\.4"):
            icans.AutoCANSOptimizer(*args, **kwargs)
    assert icans.AutoCANSOptimizer(1e3).max_shots == 1000
