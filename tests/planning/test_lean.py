"""The lean plan is exact, keeps its circuits few, and stays unbiased when it draws them."""

from itertools import pairwise
from unittest import mock

import cases
import generated
import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, check_moments, run, vqe
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_icans as icans
from pennylane_icans.benchmarks.tasks import chains, circuits
from pennylane_icans.benchmarks.tasks.models import Task
from pennylane_icans.driver.requests import measure
from pennylane_icans.driver.step import Step
from pennylane_icans.driver.turns import measure_gradient
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import Draw, GradientRequest
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import Arguments

WIRES, W = 6, np.array([0.37, 1.21, -0.83, 2.1])
GATES = (
    *(qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.CRY, qml.CRZ, qml.IsingZZ, qml.IsingXY),
    *(qml.SingleExcitation, qml.H, qml.S, qml.T, qml.X, qml.CZ, qml.CNOT, qml.SWAP),
)
wires = st.integers(0, WIRES - 1)
gates = st.lists(
    st.tuples(st.sampled_from(GATES), wires, st.integers(0, 3)), min_size=4, max_size=24
)
words = st.dictionaries(wires, st.sampled_from("XYZ"), min_size=1, max_size=2)


def step_of(cost, args, seed=0, plan=LeanPlan):
    return Step(cost, Arguments(args), {}, Sampler("auto", seed), plan())


@pytest.mark.filterwarnings("ignore:Casting complex values")  # In the gradient of the reference.
@settings(max_examples=120)
@given(gates, st.lists(words, min_size=1, max_size=7), st.sampled_from(["default", "icans"]))
def test_the_expected_gradient_is_exact(drawn, terms, device):
    def circuit(w):
        qml.RY(w[0], 0)
        for gate, wire, k in drawn:
            gate(*[w[k]] * gate.num_params, [wire, (wire + 1) % WIRES][: gate.num_wires])
        operators = [qml.pauli.PauliWord(word).operation() for word in terms]
        return qml.expval(qml.dot(1.0 + np.arange(len(terms)), operators))

    exact = qml.grad(qml.QNode(circuit, qml.device("default.qubit")))(qml.numpy.array(W))
    cost = qml.QNode(circuit, qml.device(f"{device}.qubit"))
    with generated.expected_counts():
        found = icans.estimate_gradient(cost, W, shots=10**7, plan="lean")
    np.testing.assert_allclose(found.gradient, exact, rtol=0, atol=1e-9)


def chain(qubits, device="icans.qubit"):
    @qml.qnode(qml.device(device))
    def cost(x):
        circuits.brickwork(x, qubits)
        return qml.expval(circuits.ising(qubits))

    return cost, np.random.default_rng(0).uniform(0, 6, circuits.brickwork_size(qubits))


def test_circuits_do_not_grow_with_the_qubits():
    optimizer = icans.ICANSOptimizer(plan="lean")
    narrow, wide = (
        icans.quote(*chain(n, "null.qubit"), optimizer=optimizer).circuits for n in (24, 50)
    )
    assert wide <= 1.25 * narrow < 300


def test_fewer_shots_give_the_same_variance():
    found = (
        icans.estimate_gradient(*chain(12), shots=300, seed=0, plan=p) for p in ("paper", "lean")
    )
    paper, lean = (e.shots_used * (e.variance / e.shots).sum() for e in found)
    assert paper > 3 * lean


def test_the_exact_score_of_long_chains():
    cost, x = chain(8, "default.qubit")
    assert chains.energy(x, 8) == pytest.approx(cost(x))
    assert chains.ground_energy(8) == pytest.approx(
        np.linalg.eigvalsh(circuits.ising(8).matrix())[0]
    )


@qml.qnode(qml.device("icans.qubit"))
def shared(w):
    """Gates of one parameter share circuits, and their terms are correlated."""
    qml.H(0)
    for pair in pairwise(range(4)):
        qml.CNOT(pair)
    for wire in range(4):
        qml.RY(w[0], wire)
        qml.RX(w[1], wire)
    return qml.expval(qml.dot([1, 1, 1, 1, 0.3, 0.1], [*map(qml.Z, range(4)), qml.X(0), qml.Y(1)]))


@pytest.mark.parametrize("part", [1.0, 0.1])
@pytest.mark.parametrize("name", ["shared", "h2", "Hamiltonian", "broadcast over data"])
@pytest.mark.slow
def test_packed_and_drawn_circuits_have_no_bias_and_the_stated_variance(name, part):
    if name in cases.CASES:
        (cost, args, _), exact = cases.build(name, "icans.qubit"), cases.exact(name)[1]
    else:
        cost, x = (shared, W[:2]) if name == "shared" else (Task("h2").problem(0).cost, W[:3])
        args, exact = (x,), generated.central_differences(cost, x)
    request = GradientRequest(Arguments(args).x, np.full(len(exact), 3), draw=Draw(part))
    found = [measure_gradient(step_of(cost, args, seed), request) for seed in range(500)]
    check_moments(found, exact, is_linear=name not in cases.NONLINEAR)
    whole = measure_gradient(step_of(cost, args), request._replace(draw=None))
    assert part == 1 or name == "shared" or found[0].circuits < whole.circuits


def test_curvature_comes_from_the_same_circuits():
    cost, x = chain(6)
    with generated.expected_counts():
        request = GradientRequest(x, np.full(x.size, 100), 100)
        found = (measure(step_of(cost, (x,), plan=p), [request])[0][0] for p in (Plan, LeanPlan))
        np.testing.assert_allclose(*(samples.curvature() for samples in found), atol=1e-9)


def test_a_molecule_takes_a_step_on_a_small_budget():
    cost, (x,), _ = Task("h4").problem(0)
    result = icans.minimize(cost, x, shot_budget=2000)
    assert len(result.history) > 2
    assert result.shots_used <= 2000 < icans.quote(cost, x, optimizer=icans.ICANSOptimizer()).shots


@pytest.mark.slow
def test_noise_does_not_carry_a_warm_start_away():
    cost, (x,), error = Task("h4").problem(0)
    for seed in range(3):
        optimizer = icans.AutoCANSOptimizer(seed=seed)
        result = icans.minimize(cost, x, optimizer=optimizer, shot_budget=10_000)
        assert error(result.params) < 1.05 * error(x)


def test_commuting_groups_are_measured_as_the_user_asked():
    terms = [pauli(0) @ pauli(1) for pauli in (qml.X, qml.Y, qml.Z)]
    found = []
    for grouping in ("qwc", "commuting"):
        cost = vqe(observable=qml.Hamiltonian([1.0, -2.0, 0.5], terms, grouping_type=grouping))
        found.append(icans.estimate_gradient(cost, START, shots=10**8, seed=0, plan="lean"))
    assert found[1].circuits <= 6 < found[0].circuits
    np.testing.assert_allclose(
        found[1].gradient, generated.central_differences(cost, START), atol=2e-3
    )


@pytest.mark.parametrize("name", ["iCANS1", "CANS", "gCANS", "GD", "Adam"])
def test_every_gradient_optimizer_takes_the_plan(name):
    cost, optimizer = vqe(), OPTIMIZERS[name](plan="lean", seed=0)
    assert cost(run(optimizer, cost, START, 10)) < cost(START) - 0.1
    assert optimizer.state_dict()["settings"]["plan"] == "lean"
    with pytest.raises(ValueError, match=r"plan='thin'.*paper.*lean"):
        OPTIMIZERS[name](plan="thin")


@pytest.mark.parametrize("name", sorted(set(cases.CASES) - cases.NOISY - {"uneven frequencies"}))
def test_lightning_gets_the_probabilities_sampler(name):
    cost, args, devices = cases.build(name, "lightning.qubit")
    with devices[0].tracker as tracker:
        found = icans.estimate_gradient(cost, *args, shots=10**5, seed=0, plan="lean")
    assert len(devices) > 1 or tracker.totals["shots"] == found.shots_used
    error = np.abs(found.gradient - cases.exact(name)[1])
    assert (error <= 4.5 * np.sqrt(found.variance / found.shots) + 1e-4).all()


def test_planning_is_done_once_for_a_structure():
    (cost, x), optimizer = chain(5), icans.AutoCANSOptimizer(seed=0)
    x = optimizer.step(cost, x)
    with mock.patch("pennylane_icans.planning.lean.plan.reach", side_effect=AssertionError):
        assert not np.array_equal(optimizer.step(cost, x), x)
