"""What "converged" and an error bar promise. ICANS_EXAMPLES=200 makes it a long run."""

import os
from functools import partial

import landscapes
import numpy as np
import pennylane as qml
import pytest
from landscapes import cosine, distribution, qnode
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.benchmarks.tasks.models import Task

EXAMPLES = int(os.environ.get("ICANS_EXAMPLES", 0))
pytestmark = pytest.mark.filterwarnings("ignore:The gradient of the cost is zero")


def rotations(observable, angles=list):
    @qnode
    def cost(x):
        for wire, angle in enumerate(angles(x)):
            qml.RY(angle, wire)
        return qml.expval(observable)

    return cost


@pytest.mark.slow
def test_runs_that_say_converged_are_at_a_local_minimum():
    verdicts = {kind: [] for kind in landscapes.LANDSCAPES}
    for seed in range(EXAMPLES or 10):
        cost, start, precision = landscapes.landscape(seed)
        result = icans.minimize(cost, start, precision=precision, shot_budget=200_000, seed=seed)
        gain = None
        if result.reason == "converged":
            gain = landscapes.gain_of_exact_descent(partial(exact_value, cost), result.params, seed)
        verdicts[landscapes.LANDSCAPES[seed % 5]].append(gain if gain is None else gain < precision)
    print(
        {
            k: f"{v.count(True)} right, {v.count(False)} wrong of {len(v)}"
            for k, v in verdicts.items()
        }
    )
    given = [verdict for own in verdicts.values() for verdict in own if verdict is not None]
    assert np.mean(given) >= 0.95
    assert verdicts["redundant"].count(True) > len(verdicts["redundant"]) / 2


@pytest.mark.parametrize(
    ("cost", "precision", "stationary", "minimum"),
    [
        (
            rotations(qml.Z(0) + qml.X(1), lambda x: [x[0], x[1] * x[2]]),
            0.02,
            [np.pi, 0, 0],
            [np.pi, 1, -np.pi / 2],
        ),
        (rotations(100 * qml.Z(0) + qml.Z(1)), 0.5, [np.pi, 0], [np.pi, np.pi]),
        (
            rotations(0.2 * qml.Z(0) - qml.Projector([1, 1], [1, 2])),
            0.02,
            [np.pi, 0, 0],
            [np.pi, np.pi, np.pi],
        ),
    ],
    ids=["the saddle of a product", "a maximum beside a penalty", "a plateau"],
)
def test_a_stationary_point_is_not_taken_for_a_minimum(cost, precision, stationary, minimum):
    def verdict_at(point):
        standing = icans.baselines.GradientDescentOptimizer(1e-12, shots=20_000, seed=1)
        options = {"optimizer": standing, "precision": precision, "shot_budget": 10**7}
        return icans.minimize(cost, pnp.array(point), **options).reason

    # The budget is enough for a verdict, so it is the point that fails the test.
    assert verdict_at(minimum) == "converged"
    assert verdict_at(stationary) == "budget"

    start = pnp.zeros(len(minimum))
    result = icans.minimize(cost, start, precision=precision, shot_budget=60_000, seed=1)
    if result.reason == "converged":
        assert cost(result.params) < cost(np.array(minimum)) + precision


def test_h2_converges_in_most_runs():
    cost, (x,), error = Task("h2").problem(0)
    results = [
        icans.minimize(cost, x, precision=1.6e-3, shot_budget=10**6, seed=seed)
        for seed in range(EXAMPLES // 10 or 2)
    ]
    right = [r.reason == "converged" and error(r.params) < 1.6e-3 for r in results]
    print(f"H2: {sum(right)} of {len(right)}, median {np.median([r.shots_used for r in results])}")
    assert np.mean(right) >= 0.9


def coverage(cost, x, seeds, **options):
    found = [icans.estimate_value(cost, x, seed=seed, **options) for seed in seeds]
    return [abs(own.value - float(cost(x))) <= 2 * own.standard_error + 1e-12 for own in found]


@pytest.mark.parametrize("kind", landscapes.COSTS)
@pytest.mark.slow
def test_the_error_bar_covers_each_kind_of_cost(kind):
    covered = []
    for seed in range(EXAMPLES // 10 or 5):
        cost, x, shots = landscapes.cost_of_kind(kind, seed)
        covered += coverage(cost, x, range(4 * seed, 4 * seed + 4), shots=shots)
    print(f"{kind}: {np.mean(covered):.0%} of {len(covered)}")
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize(
    ("cost", "x", "precision"),
    [
        (lambda x: cosine(x) ** 2, 1.45, 0.001),
        (qnode(lambda x: (qml.RY(x, 0), qml.var(qml.Z(0)))[1]), 1.45, 0.001),
        (lambda x: max(cosine(x), cosine(x + 0.1)), 1.5, 0.005),
    ],
    ids=["a square", "a variance", "a branch"],
)
def test_a_first_round_that_misleads_does_not_end_the_measurement(cost, x, precision):
    for seed in range(8):
        found = icans.estimate_value(cost, x, precision=precision, seed=seed)
        assert precision / 4 < found.standard_error <= precision
        assert abs(found.value - cost(x)) < 4 * found.standard_error


def test_the_error_bar_of_a_random_cost_includes_its_draws():
    rng, rows = np.random.default_rng(0), np.linspace(0, 3, 7)
    found = icans.estimate_value(lambda: cosine(rng.choice(rows)), shots=10**5, seed=0)
    assert 0.05 < found.standard_error > abs(found.value - np.cos(rows).mean()) / 3


def test_rounds_are_pooled_on_a_group_too_wide_to_list():
    pytest.importorskip("pennylane_qiskit")
    device = qml.device("qiskit.aer", wires=24, method="matrix_product_state", seed_simulator=1)
    observable = qml.sum(*map(qml.Z, range(24)))
    cost = qml.QNode(
        lambda: (qml.AngleEmbedding([1.0] * 24, range(24)), qml.expval(observable))[1], device
    )
    found = icans.estimate_value(cost, shots=1000)
    assert (found.device_calls, found.shots_used) == (2, 1000)
    assert abs(found.value - 24 * np.cos(1)) < 4 * found.standard_error < 0.7


@pytest.mark.slow
def test_the_result_of_a_cost_with_a_bias_is_measured():
    cost = lambda x: landscapes._entropy(distribution(x)) + 20 * pnp.sum((x - 1.2) ** 2)  # noqa: E731
    for seed in range(2):
        result = icans.minimize(cost, np.ones(7), shot_budget=20_000, seed=seed)
        assert abs(result.value - cost(result.params)) < 3 * result.standard_error < 0.4


def test_a_random_start_is_not_held_for_a_good_one():
    pairs = [p(i) @ p((i + 1) % 3) for p in (qml.X, qml.Y, qml.Z) for i in range(3)]
    hamiltonian = qml.sum(*pairs, *(3 * qml.Z(i) for i in range(3)))
    cost = qnode(lambda w: (qml.StronglyEntanglingLayers(w, range(3)), qml.expval(hamiltonian))[1])
    start = np.random.default_rng(1).uniform(0, 2 * np.pi, (3, 3, 3))
    for seed in range(12):
        options = {"shot_budget": 10**6, "callback": lambda record: record.step == 10}
        result = icans.minimize(cost, start, seed=seed, **options)
        assert np.linalg.norm(result.params - start) > 0.5
        assert abs(result.value - cost(result.params)) < 3 * result.standard_error


def test_a_run_that_ends_above_its_start_returns_the_start(tmp_path):
    cost, start = lambda x: (cosine(x) + 1) ** 2 + cosine(x), np.array(3.0)
    for _ in range(2):
        reckless = icans.baselines.GradientDescentOptimizer(15.0, shots=2000, seed=0)
        with pytest.warns(UserWarning, match="ended above its start"):
            result = icans.minimize(
                cost, start, optimizer=reckless, shot_budget=30_000, checkpoint=tmp_path / "run"
            )
        assert result.params == start and cost(result.history[-1].params) > cost(start) + 0.1
        assert abs(result.value - cost(start)) < 4 * result.standard_error


def test_a_cost_that_changed_is_not_compared_with_its_start():
    offsets = iter(range(10**6))
    result = icans.minimize(lambda x: cosine(x) + next(offsets), 1.0, shot_budget=2000, seed=0)
    assert result.params != 1.0


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (lambda x: 1.0 if cosine(x) > -0.9 else 0.0, "a comparison, a rounding or a branch"),
        (lambda x: pnp.mean(cosine(x) > 0) * 1.0, "a comparison, a rounding or a branch"),
        (lambda x: cosine(0.5) + 0 * x, "no trained gate"),
        (qnode(lambda x: (qml.RZ(x, 0), qml.expval(qml.Z(0)))[1]), "no trained gate"),
    ],
)
def test_a_cost_that_cannot_train_is_pointed_out_in_the_first_step(cost, cause):
    optimizer = icans.AutoCANSOptimizer(seed=0)
    with pytest.warns(UserWarning, match=f"zero by construction.*{cause}") as caught:
        optimizer.step(cost, optimizer.step(cost, pnp.array(0.3)))
    assert len(caught) == 1


def test_prices_and_a_seed_reach_the_optimizer():
    ibm, own = icans.Prices(shot=3.5e-4, job=2.0), icans.AutoCANSOptimizer(seed=1)
    given, default = (
        icans.minimize(cosine, np.array(1.0), prices=ibm, price_budget=30, **option)
        for option in ({"optimizer": own}, {"seed": 1})
    )
    assert (given.params, given.shots_used, own.prices) == (
        default.params,
        default.shots_used,
        None,
    )
    with pytest.raises(ValueError, match="Give the prices in one place"):
        icans.minimize(cosine, 1.0, prices=ibm, optimizer=type(own)(prices=icans.Prices(job=1)))
    with pytest.raises(ValueError, match="seed=1 seeds the default optimizer"):
        icans.minimize(cosine, 1.0, seed=1, optimizer=own)
