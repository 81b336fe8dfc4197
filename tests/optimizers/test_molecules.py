"""Whole runs on molecules, under the focused plan and the rule that goes with it."""

import json

import numpy as np
import pennylane as qml
import pytest

import pennylane_icans as icans
from pennylane_icans.benchmarks.suites.molecules import molecule
from pennylane_icans.benchmarks.tasks.chemistry import active_space, lowest_energy
from pennylane_icans.benchmarks.tasks.exact import exact_value, lowest_value
from pennylane_icans.benchmarks.tasks.models import Task, model
from pennylane_icans.molecules import audit, newton
from pennylane_icans.molecules.prediction import Predictor
from pennylane_icans.tracing.trace import TracedOnce

CHEMICAL_ACCURACY = 1.6e-3


def minimize(cost, x, shots, seed=0, **options):
    optimizer = icans.AutoCANSOptimizer(seed=seed, **options)
    return icans.minimize(cost, x, optimizer=optimizer, shot_budget=shots, progress=False)


def mean_error(task, shots, seeds):
    cost, (x,), error = Task(task).problem(0)
    return np.mean([error(minimize(cost, x, shots, seed).params) for seed in range(seeds)])


def qnode(ansatz, observable, device=None):
    def circuit(x):
        ansatz(x)
        return qml.expval(observable)

    return qml.QNode(circuit, device or qml.device("icans.qubit"))


@pytest.mark.slow
def test_h4_reaches_chemical_accuracy_with_a_million_shots():
    assert 0 < mean_error("h4-equilibrium", 10**6, 2) < CHEMICAL_ACCURACY


@pytest.mark.slow
def test_the_error_of_a_stretched_chain_goes_on_falling():
    errors = [mean_error("h4-stretched", shots, 1) for shots in (10**4, 10**6, 10**8)]
    assert 0 < 9 * errors[2] < 3 * errors[1] < errors[0] < 0.08


def test_the_audit_mends_a_prediction_that_is_wrong(monkeypatch):
    predict = Predictor.predict

    def blind_to_couplings(self, angles, weights):
        found = predict(self, angles, weights)
        return found._replace(slope=found.slope * self.is_direct[:, self.family])

    monkeypatch.setattr(Predictor, "predict", blind_to_couplings)
    errors = [mean_error("h4-stretched", shots, 1) for shots in (10**6, 10**8)]
    assert errors[1] < min(errors[0] / 5, 2e-4)
    monkeypatch.setattr(audit.Audit, "assumed_errors", lambda self: np.zeros_like(self.weights))
    assert mean_error("h4-stretched", 10**8, 1) > 20 * errors[1]


class Miscalibrated(qml.devices.DefaultQubit):
    """It adds a rotation to the Hartree-Fock state, which breaks a symmetry of the molecule."""

    def execute(self, circuits, execution_config=None):
        wrong = qml.SingleExcitation(0.4, [0, 2])
        tapes = [t.copy(operations=[*t.operations[:2], wrong, *t.operations[2:]]) for t in circuits]
        return super().execute(tapes, execution_config)


def test_a_device_that_breaks_a_symmetry_is_followed_to_its_own_minimum():
    h2 = molecule("h2")
    cost = qnode(h2.ansatz, h2.hamiltonian, Miscalibrated(wires=4, seed=0))
    result = minimize(cost, np.zeros(3), 300_000)
    assert result.params[1] == pytest.approx(-0.4, abs=0.05)
    assert cost(result.params) < model("h2").ground + 1e-3


@pytest.mark.slow
def test_the_value_lies_within_its_error_bar():
    cost, (x,), _ = Task("lih").problem(0)
    results = [minimize(cost, x, 20_000, seed) for seed in range(30)]
    misses = np.array([(r.value - exact_value(cost, r.params)) / r.standard_error for r in results])
    assert np.mean(np.abs(misses) < 2) >= 0.87  # A true 95% falls below this once in 60 times.
    assert misses.std() > 0.5


def test_repeated_layers_do_not_overshoot():
    h2, start = molecule("h2"), np.zeros((4, 1, 2))
    cost = qnode(lambda x: qml.GateFabric(x, range(4), np.array([1, 1, 0, 0])), h2.hamiltonian)
    errors = [cost(r.params) - model("h2").ground for r in minimize(cost, start, 10**4).history]
    assert max(errors) < 0.01
    assert errors[-1] < CHEMICAL_ACCURACY


def test_a_tapered_open_shell_reaches_its_ground_state():
    geometry = np.array([[0, 0, 1.8 * k] for k in range(3)])
    # The orbitals are those of the cation, since PennyLane's own solver needs a closed shell.
    cation = qml.qchem.Molecule(["H"] * 3, geometry, charge=1)
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(cation)
    generators = qml.symmetry_generators(hamiltonian)
    flips = qml.paulix_ops(generators, qubits)
    symmetry = generators, flips, qml.qchem.optimal_sector(hamiltonian, generators, 3)
    tapered = qml.taper(hamiltonian, *symmetry)
    singles, doubles = qml.qchem.excitations(3, qubits)
    gates = [
        qml.taper_operation(gate, *symmetry, wire_order=hamiltonian.wires, op_wires=wires)
        for gate, group in ((qml.DoubleExcitation, doubles), (qml.SingleExcitation, singles))
        for wires in group
    ]
    hartree_fock = qml.qchem.taper_hf(*symmetry, 3, qubits)

    def ansatz(x):
        qml.BasisState(hartree_fock, sorted(tapered.wires))
        for gate, angle in zip(gates, x):
            gate(angle)

    cost = TracedOnce(qnode(ansatz, tapered), start := np.zeros(len(gates)))
    result = minimize(cost, start, 10**6)
    assert len(result.history) < 25
    assert exact_value(cost, result.params) < qml.eigvals(tapered).real.min() + CHEMICAL_ACCURACY


def test_one_optimizer_follows_a_bond_that_stretches():
    optimizer, x = icans.AutoCANSOptimizer(seed=0, min_shots=10), np.zeros(3)
    for bond in (1.4, 2.6):
        h2 = active_space(["H", "H"], [(0, 0, 0), (0, 0, bond)], [], [0, 1], 2)
        cost = qnode(h2.ansatz, h2.hamiltonian)
        for _ in range(6):
            x = optimizer.step(cost, x)
        assert cost(x) < lowest_energy(h2, False) + CHEMICAL_ACCURACY


def test_a_sum_of_weighted_expectations_is_focused_too():
    h2, start = molecule("h2"), np.zeros(3)
    coefficients, words = h2.hamiltonian.terms()

    @qml.qnode(qml.device("icans.qubit"))
    def terms(x):
        h2.ansatz(x)
        return [qml.expval(word) for word in words]

    def kilocalories(x):
        return 627.5 * sum(c * term for c, term in zip(coefficients, terms(x)))

    result = minimize(kilocalories, start, 10**4)
    assert (result.method, result.plan) == ("gradient", "focused")
    assert result.history[0].shots.tolist()[1:] == [0, 0]
    assert kilocalories(result.params) < 627.5 * model("h2").ground + 0.5
    assert abs(result.value - kilocalories(result.params)) < 4 * result.standard_error


def test_a_stored_state_goes_on_alike():
    cost, (x,), _ = Task("lih").problem(0)
    first, second = icans.AutoCANSOptimizer(seed=3), icans.AutoCANSOptimizer()
    for _ in range(newton.MEMORY + 2):
        x = first.step(cost, x)
    second.load_state_dict(json.loads(json.dumps(first.state_dict(), allow_nan=False)))
    assert (first.step(cost, x) == second.step(cost, x)).all()
    assert first.state_dict() == second.state_dict()


def test_dear_circuits_are_few():
    cost, (x,), error = Task("h4-equilibrium").problem(0)
    prices = icans.Prices(shot=1e-5, circuit=0.1, job=4)
    optimizer = icans.AutoCANSOptimizer(seed=0, prices=prices)
    result = icans.minimize(cost, x, optimizer=optimizer, price_budget=300, progress=False)
    assert 280 < result.price <= 300
    assert len(result.history) < 12
    assert error(result.params) < 5e-3


def test_the_rule_learns_couplings_that_defeat_a_diagonal_newton_step():
    rng, size = np.random.default_rng(0), 6
    curvature = np.geomspace(1, 100, size)
    hessian = np.sqrt(np.outer(curvature, curvature)) * (0.4 + 0.6 * np.eye(size))
    best, state, ones = rng.normal(0, 0.03, size), newton.initial_state(size), np.ones(size)
    for _ in range(20):
        x = state.iterate
        gradient = rng.normal(hessian @ (x - best), 1e-4)
        seen = newton.Measurement(x, gradient, 1e-8 * ones, ones, shots=np.ones(1))
        state = newton.update(state, seen, curvature, 100 * ones, ones)
    assert state.iterate == pytest.approx(best, abs=3e-4)


def test_the_floor_of_a_task_is_that_of_its_circuit():
    cost, (x,), error = Task("h4-stretched").problem(0)
    lowest = lowest_energy(molecule("h4", True), False)
    assert lowest == pytest.approx(lowest_value(cost, [x]), abs=1e-7)
    assert error(x) == pytest.approx(exact_value(cost, x) - lowest)
