"""AutoCANS: every kind of cost, any scale, its guard, and parameters changed from outside."""

import cases
import numpy as np
import pennylane as qml
import pytest
from helpers import HAMILTONIAN, START, run, vqe
from hypothesis import given
from hypothesis import strategies as st

import pennylane_icans as icans
from pennylane_icans.benchmarks.reports.summary import ratio_to_icans, summarise
from pennylane_icans.benchmarks.runs.contenders import Contender
from pennylane_icans.benchmarks.runs.presets import PRICE_MODELS, Grid, jobs
from pennylane_icans.benchmarks.runs.sweep import sweep
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.observation import Observation


def minimize(cost, *args, budget=30_000, optimizer=None, **options):
    optimizer = optimizer or icans.AutoCANSOptimizer(seed=0, **options)
    return icans.minimize(cost, *args, shot_budget=budget, optimizer=optimizer)


@pytest.mark.parametrize("name", sorted(set(cases.CASES) - {"trained channel"}))
def test_it_lowers_every_kind_of_cost(name):
    cost, args, _ = cases.build(name, "icans.qubit")
    params = minimize(cost, *args, budget=10_000).params
    assert cost(*(params if len(args) > 1 else [params])) < cases.exact(name)[0] - 0.01


@pytest.mark.parametrize(("scale", "offset"), [(1000, 0), (0.001, 0), (1, 1e6)])
def test_scale_and_offset_change_nothing(scale, offset):
    changed = vqe(observable=scale * HAMILTONIAN + offset * qml.I(0))
    np.testing.assert_allclose(
        minimize(changed, START).params, minimize(vqe(), START).params, atol=1e-6
    )


def test_badly_scaled_parameters():
    circuit, scales = vqe(), np.array([100, 0.01, 1])
    best = circuit(minimize(circuit, START).params)
    assert (
        circuit(scales * minimize(lambda x: circuit(scales * x), START / scales).params)
        < best + 0.01
    )


@pytest.mark.filterwarnings("ignore:The run measured that it ended above")
@pytest.mark.slow
def test_the_guard_stops_a_divergence():
    @qml.qnode(qml.device("icans.qubit"))
    def cost(x):  # All parameters act together, which is the worst case for the step size.
        for angle in x:
            qml.RY(angle, 0)
        return qml.expval(qml.Z(0))

    errors = {}
    for name in ("AutoCANS", "AutoCANS-no-guard"):
        runs = (Contender.named(name).build(seed) for seed in range(4))
        results = [minimize(cost, np.full(60, 0.02), budget=20_000, optimizer=o) for o in runs]
        # The referee would return an earlier point of a run that diverged.
        errors[name] = np.mean([cost(result.history[-1].params) + 1 for result in results])
    assert errors["AutoCANS"] < 0.02 < errors["AutoCANS-no-guard"] / 10


def test_parameters_that_the_user_changed_are_taken_up():
    cost, optimizer = vqe(), icans.AutoCANSOptimizer(seed=0)
    x = minimize(cost, START, budget=300_000, optimizer=optimizer).params
    best = cost(x)

    wrapped = optimizer.step(cost, x + 2 * np.pi)
    np.testing.assert_allclose(wrapped, x + 2 * np.pi, atol=0.03)
    assert optimizer.last_step.shots.max() > 50

    moved, value = optimizer.step_and_cost(cost, START)
    assert np.abs(moved - START).max() < 0.7
    assert value > best + 1
    assert cost(minimize(cost, moved, optimizer=optimizer).params) < best + 0.03


@pytest.mark.slow
def test_step_and_cost_measures_the_parameters_that_were_passed():
    cost, errors = vqe(), []
    for seed in range(150):
        optimizer = icans.AutoCANSOptimizer(seed=seed)
        x = run(optimizer, cost, START, 8)
        errors.append(optimizer.step_and_cost(cost, x)[1] - cost(x))
    assert abs(np.mean(errors)) < 4 * np.std(errors) / np.sqrt(150)


def test_max_shots_holds_for_every_circuit():
    cost = vqe("default.qubit")
    with qml.Tracker(cost.device) as tracker:
        minimize(cost, START, budget=6000, max_shots=3, sampling="device")
    assert max(tracker.history["shots"]) == 3


def test_too_few_max_shots_are_refused_with_the_cause():
    with pytest.raises(ValueError, match=r"max_shots=1 .* a variance needs two samples"):
        icans.AutoCANSOptimizer(max_shots=1)


def observation(state, gradient, variance, curvature, frequency, **options):
    s, gates = max(2, state.shots.wanted), np.ones(3) * (frequency > 0)
    return Observation(
        s, gradient, variance / s, variance, curvature, 0.0, 1.0, frequency, gates, **options
    )


sizes = st.lists(st.just(0.0) | st.floats(1e-30, 1e30), min_size=3, max_size=3).map(np.array)
frequencies = st.lists(st.sampled_from([0, 1e-4, 1.0, 400]), min_size=3, max_size=3).map(np.array)


@given(
    st.lists(st.tuples(sizes, sizes, sizes, frequencies), min_size=1, max_size=10),
    st.booleans(),
    st.sampled_from([None, 0.01, 1.0]),
)
def test_any_history_gives_finite_steps_and_allocations(history, has_spare_shots, used_part):
    state = chain.initial_state(3)
    for gradient, variance, curvature, frequency in history:
        used = frequency > 0
        measured = gradient * used, variance * used, -curvature * used, frequency
        state = chain.update(
            state,
            observation(state, *measured, has_spare_shots=has_spare_shots, budget_used=used_part),
        )
        assert np.isfinite(state.returned).all()
        assert 0 <= state.shots.wanted <= 100


def test_many_updates_at_zero():
    state, zero = chain.initial_state(3), np.zeros(3)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        for _ in range(20_000):
            state = chain.update(state, observation(state, zero, zero, zero, zero + 1))
    assert not state.returned.any()
    assert np.isfinite(state.shots.wanted)


@qml.qnode(qml.device("icans.qubit"))
def pair(w):
    qml.RY(w[0], 0)
    qml.RY(w[1], 1)
    return qml.probs([0, 1])


@qml.qnode(qml.device("icans.qubit"))
def reference(angle):
    qml.RY(angle, 0)
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize("plan", ["lean", "paper"])
@pytest.mark.parametrize(
    ("cost", "start", "most"),
    [
        (lambda w: qml.math.sum(abs(pair(w) - [0.72, 0.18, 0.08, 0.02])), [0.2, 1.1], 0.05),
        (lambda w: (pair(w)[0] / reference(0.0) - 0.6) ** 2, [0.9, 0.9], 5e-4),
        (lambda w: (pair(w)[0] / reference(0.3) - 0.6) ** 2, [0.9, 0.9], 5e-4),
    ],
    ids=["a kink", "a normaliser", "a divisor that samples zero"],
)
@pytest.mark.slow
def test_costs_that_are_no_polynomial_reach_their_minimum(cost, start, most, plan):
    for seed in range(2):
        optimizer = icans.AutoCANSOptimizer(seed=seed, plan=plan)
        assert cost(minimize(cost, np.array(start), optimizer=optimizer).params) < most


def mean_errors(grid):
    (panel,) = summarise(sweep(jobs([grid]), workers=1).rows)
    return [panel.curves[name].error[:, -1].mean() for name in grid.optimizers]


@pytest.mark.slow
def test_heat_moves_along_valleys():
    hot, cold = mean_errors(Grid(("esu2",), ("AutoCANS", "AutoCANS-v1"), 6, 10**6, final=True))
    assert hot < 0.75 * cold


@pytest.mark.slow
def test_secants_make_use_of_dear_steps():
    names = "AutoCANS", "AutoCANS-no-secant"
    ours, plain = mean_errors(Grid(("heisenberg",), names, 8, 0, *PRICE_MODELS["latency"]))
    assert ours < 0.6 * plain


@pytest.mark.slow
def test_it_beats_icans():
    grid = Grid(("heisenberg", "h2"), ("AutoCANS", "iCANS1", "iCANS2"), 12, 10**5)
    for panel in summarise(sweep(jobs([grid]), workers=1).rows):
        assert ratio_to_icans(panel, "AutoCANS", 10**5)[0] < 0.8
