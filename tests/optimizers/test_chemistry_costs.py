"""Costs as chemists write them, on the focused plan. Errors are exact, in mHa."""

import re

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans.benchmarks.chemistry.systems import error_of, system
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.driver.requests import measure
from pennylane_icans.driver.step import Step
from pennylane_icans.molecules.falls import implied_falls
from pennylane_icans.molecules.focused import FocusedPlan, GradientSize
from pennylane_icans.molecules.newton import Measurement
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import TracedOnce

DEVICE = qml.device("icans.qubit")


class Costs:
    """The QNodes of one molecule."""

    def __init__(self, name):
        self.exact = system(name)
        self.molecule = molecule = self.exact.molecule
        self.zeros = np.zeros(len(molecule.excitations))
        self.spin = qml.qchem.spin2(molecule.electrons, molecule.qubits)
        self.energy = self.measuring(molecule.hamiltonian)

    def measuring(self, *observables, then=lambda: None):
        def circuit(x):
            self.molecule.ansatz(x)
            then()
            results = tuple(map(qml.expval, observables))
            return results if len(results) > 1 else results[0]

        return qml.QNode(circuit, DEVICE)

    def overlap_with(self, angles):
        molecule = self.molecule
        undo = qml.adjoint(lambda: molecule.ansatz(angles))
        return self.measuring(
            qml.Projector([0] * molecule.qubits, range(molecule.qubits)), then=undo
        )

    def error(self, x):
        return error_of(self.exact, self.exact.all_gates, x[: len(self.zeros)])

    def errors(self, cost, start, shots, seeds):
        runs = (icans.minimize(cost, start, shot_budget=shots, seed=seed) for seed in range(seeds))
        return np.array([self.error(run.params) for run in runs])


@pytest.fixture(scope="module")
def h3():
    return Costs("h3+")


@pytest.fixture(scope="module")
def h4():
    return Costs("h4")


def written_as(name, costs):
    energy = costs.energy
    qubits = range(costs.molecule.qubits)
    spin = costs.measuring(costs.spin)
    parity = qml.prod(*map(qml.Z, qubits))
    verified = costs.measuring((costs.molecule.hamiltonian @ parity).simplify(), parity)
    overlap = costs.overlap_with(np.full(len(costs.zeros), 1.5))
    spin_elsewhere = costs.measuring(costs.spin, then=lambda: qml.Z(0))
    return {
        "a penalty": lambda x: energy(x) + 0.2 * spin(x),
        "a penalty on another circuit": lambda x: energy(x) + 0.2 * spin_elsewhere(x),
        "a squared penalty": lambda x: energy(x) + spin(x) ** 2,
        "one QNode twice": lambda x: energy(x) + 0.1 * (energy(x) + 2) ** 2,
        "a ratio": lambda x: np.divide(*verified(x)),
        "an overlap": lambda x: energy(x) + 0.01 * overlap(x),
        "a regulariser": lambda x: energy(x) + 1e-3 * pnp.sum(x**2),
        "zero noise": qml.noise.mitigate_with_zne(
            energy, [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
        ),
    }[name]


WRITINGS = [
    *("a penalty", "a penalty on another circuit", "a squared penalty", "one QNode twice"),
    *("a ratio", "an overlap", "a regulariser", "zero noise"),
]


@pytest.mark.parametrize("name", WRITINGS)
def test_a_function_of_expectation_values_keeps_the_focused_plan(h3, name):
    cost = written_as(name, h3)
    result = icans.minimize(cost, h3.zeros, shot_budget=300_000, seed=0)
    assert {record.plan for record in result.history} == {"focused"}
    assert h3.error(result.params) < 1.6
    assert abs(result.value - exact_value(cost, result.params)) < 4 * result.standard_error


@pytest.mark.parametrize("name", WRITINGS)
def test_its_focused_gradient_and_curvature_are_true(h3, name):
    cost = written_as(name, h3)
    x = np.random.default_rng(0).normal(0, 0.05, len(h3.zeros))
    step = Step(cost, Arguments((x,)), {}, Sampler("auto", 0), FocusedPlan())
    request = step.plan.focus(step.trace(x, 2), x, GradientSize(1e9, 1e18), step.generator)
    ((samples,),) = measure(step, [request])
    gradient, variance = samples.gradient()
    moves = 1e-3 * np.eye(len(x))
    up, down = (
        np.array([exact_value(cost, x + side * move) for move in moves]) for side in (1, -1)
    )
    assert (np.abs(gradient - (up - down) / 2e-3) < 4.5 * np.sqrt(variance) + 1e-6).all()
    curvature = (up + down - 2 * exact_value(cost, x)) / 1e-6
    assert samples.curvature() == pytest.approx(curvature, rel=0.1, abs=0.02)


def test_a_parameter_that_feeds_no_gate_goes_to_its_own_minimum(h3):
    def cost(x):
        return h3.energy(x[:-1]) + 1e-3 * (x[-1] - 30) ** 2

    result = icans.minimize(cost, np.append(h3.zeros, 0), shot_budget=100_000, seed=0)
    assert (result.plan, result.params[-1]) == ("focused", pytest.approx(30, abs=1e-3))
    assert h3.error(result.params) < 1.6


def test_a_penalty_in_a_second_qnode_costs_nothing(h4):
    spin = h4.measuring(h4.spin)
    both = h4.measuring(h4.molecule.hamiltonian, h4.spin)
    one = h4.errors(lambda x: sum(both(x)), h4.zeros, 100_000, seeds=4)
    two = h4.errors(lambda x: h4.energy(x) + spin(x), h4.zeros, 100_000, seeds=4)
    assert two.mean() < 1.5 * one.mean()
    assert two.max() < h4.error(h4.zeros) / 3


def test_the_first_excited_state_is_found_by_deflation(h4):
    exact = h4.exact
    overlap = h4.overlap_with(exact.trained(exact.all_gates, h4.zeros))
    start = h4.zeros.copy()
    start[h4.molecule.excitations.index([3, 5])] = np.pi
    result = icans.minimize(
        lambda x: h4.energy(x) + 2 * overlap(x), start, shot_budget=10**6, seed=0
    )
    # The ansatz itself ends 6 mHa above that state.
    assert 0 < exact.energy(exact.all_gates, result.params) - exact.levels[1] < 0.009


@pytest.mark.parametrize("options", [{"plan": "focused"}, {"method": "gradient"}])
@pytest.mark.filterwarnings("error")
def test_the_focused_plan_is_used_when_it_or_its_method_is_asked_for(h3, options):
    spin = h3.measuring(h3.spin)
    optimizer = icans.AutoCANSOptimizer(seed=0, **options)
    optimizer.step(lambda x: h3.energy(x) + spin(x), h3.zeros)
    assert optimizer.last_step.plan == "focused"


def test_a_focused_plan_that_cannot_be_given_says_why(h3):
    obstacles = {
        "angles are too large": (h3.energy, h3.zeros + 2),
        "not linear in the parameters": (lambda x: h3.energy(pnp.sin(x)), h3.zeros),
        "other than sums of Pauli words": (h3.overlap_with(h3.zeros + 0.1), h3.zeros),
        "weighs a measurement": (lambda x: x[-1] * h3.energy(x[:-1]), np.append(h3.zeros, 1)),
    }
    for why, (cost, start) in obstacles.items():
        optimizer = icans.AutoCANSOptimizer(seed=0, plan="focused")
        with pytest.warns(UserWarning, match=f'plan="focused" cannot be used.*{why}'):
            optimizer.step(cost, start)
        assert optimizer.last_step.plan == "lean"
    with pytest.warns(UserWarning, match="measures only values"):
        icans.AutoCANSOptimizer(plan="focused", method="model")


def test_a_small_budget_ends_below_a_single_step(h4):
    cost = TracedOnce(h4.energy, h4.zeros)
    one_step = [h4.error(icans.AutoCANSOptimizer(seed=k).step(cost, h4.zeros)) for k in range(12)]
    assert h4.errors(cost, h4.zeros, 10_000, seeds=12).mean() < np.mean(one_step)


@pytest.mark.parametrize("start", ["free_angles", "mp2_angles"])
def test_a_small_budget_does_not_spoil_a_good_start(h4, start):
    angles = getattr(h4.exact, start)()
    errors = h4.errors(TracedOnce(h4.energy, angles), angles, 10_000, seeds=12)
    assert errors.mean() < h4.error(angles) + 2 * errors.std() / np.sqrt(len(errors) - 1)


def test_the_gradients_show_a_fall_that_the_values_are_too_noisy_for(h4):
    result = icans.minimize(h4.energy, h4.zeros, shot_budget=300_000, seed=0)
    fall = (h4.error(h4.zeros) - h4.error(result.params)) / 1e3
    implied = float(re.search(r"imply a fall of about ([\d.]*\d)", result.summary())[1])
    assert implied == pytest.approx(fall, abs=0.015)  # three standard errors
    (line,) = (line for line in result.plot().lines if "gradients imply" in line.get_label())
    first, *_, last = line.get_ydata()
    assert (first - last, last) == pytest.approx((implied, result.value), abs=1e-3)


def test_no_fall_is_implied_over_a_long_move_or_from_another_start():
    def falls(length, start):
        points = np.array([0.0, length])
        history = Measurement(points, points - length, np.full(2, 1e-6), np.ones(2), np.ones(2))
        return implied_falls(history, np.array([start]), frequency=np.ones(1)).tolist()

    assert falls(0.5, start=0.0) == [[1, 0], [2, 0.125]]
    assert falls(2.0, start=0.0) == falls(0.5, start=0.1) == []


def test_the_angles_that_cost_no_shot_have_their_known_errors(h4):
    assert h4.error(h4.zeros) == pytest.approx(67.9, abs=0.1)
    assert h4.error(h4.exact.mp2_angles()) == pytest.approx(11.4, abs=0.1)
    assert h4.error(h4.exact.free_angles()) == pytest.approx(2.2, abs=0.1)
    x = np.linspace(-1, 1, len(h4.zeros))
    assert h4.exact.energy(h4.exact.all_gates, x) == pytest.approx(h4.energy(x))


@pytest.mark.slow
def test_h4_converges_to_chemical_accuracy_and_says_so(h4):
    cost = TracedOnce(h4.energy, h4.zeros)
    options = {"shot_budget": 15_000_000, "precision": 1.6e-3}
    results = [icans.minimize(cost, h4.zeros, seed=seed, **options) for seed in range(5)]
    converged = [result for result in results if result.reason == "converged"]
    assert len(converged) >= 3
    assert max(h4.error(result.params) for result in converged) < 1.6
