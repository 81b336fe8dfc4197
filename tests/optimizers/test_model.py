"""The model method, and costs on samples and counts."""

import copy
import json

import numpy as np
import pennylane as qml
import pytest
from stand_ins import IBMService, no_waiting

import pennylane_icans as icans

SPINS = 5
RING = [(k, (k + 1) % SPINS) for k in range(SPINS)]
ENERGY = qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in RING))
START, LOWEST = np.array([0.3, 0.25]), -SPINS / 2
IBM = icans.Prices(shot=0.00035, job=2.0)


def layer(angles):
    for wire in range(SPINS):
        qml.Hadamard(wire)
    for edge in RING:
        qml.IsingZZ(angles[0], edge)
    for wire in range(SPINS):
        qml.RX(-angles[1], wire)


def ring(measure=lambda: qml.expval(ENERGY), device=None, **options):
    device = device or qml.device("icans.qubit", wires=SPINS, seed=0)
    return qml.QNode(lambda angles: (layer(angles), measure())[1], device, **options)


def energies(bits):
    return (1 - 2 * (bits ^ np.roll(bits, 1, axis=-1))).sum(axis=-1)


def cvar(device=None):
    samples = ring(lambda: qml.sample(wires=range(SPINS)), device, shots=100)
    return lambda angles: np.sort(energies(samples(angles)))[:90].mean()


def histogram_energy(device=None):
    counts = ring(lambda: qml.counts(wires=range(SPINS)), device, shots=100)

    def cost(angles):
        total = 0.0
        for bits, count in counts(angles).items():
            total += count * sum(1 if bits[a] == bits[b] else -1 for a, b in RING)
        return total / 100

    return cost


def jobs(result):
    return sum(record.device_calls for record in result.history)


def gap(angles):
    return float(ring()(np.asarray(angles))) - LOWEST


@pytest.mark.parametrize(
    "budget", [{"shot_budget": 20_000}, {"price_budget": 40, "prices": IBM}], ids=str
)
def test_a_layered_circuit_gets_the_model_and_one_job_a_step(budget):
    cost = ring()
    with qml.Tracker(cost.device) as tracker:
        result = icans.minimize(cost, START, seed=0, **budget)
    assert result.method == "model" and gap(result.params) < 0.03
    assert result.shots_used == tracker.totals["shots"] <= budget.get("shot_budget", np.inf)
    assert jobs(result) == tracker.totals["batches"] == len(result.history) + 1  # For the value.
    assert abs(result.value - gap(result.params) - LOWEST) < 4 * result.standard_error < 0.3


@pytest.mark.slow
def test_a_ring_of_40_qubits_descends_on_matrix_product_states():
    pytest.importorskip("pennylane_qiskit")
    edges = [(k, (k + 1) % 40) for k in range(40)]

    @qml.qnode(qml.device("qiskit.aer", wires=40, method="matrix_product_state", seed_simulator=1))
    def cost(angles):
        for wire in range(40):
            qml.Hadamard(wire)
        for gamma, beta in angles:
            for edge in edges:
                qml.IsingZZ(gamma, edge)
            for wire in range(40):
                qml.RX(-beta, wire)
        return qml.expval(qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in edges)))

    result = icans.minimize(cost, np.array([[0.2, 0.4], [0.4, 0.2]]), shot_budget=3000, seed=0)
    # The start is at -11.6, and two layers reach -2/3 an edge at best (Farhi et al., 2014).
    assert icans.estimate_value(cost, result.params, shots=300).value < 0.9 * -40 * 2 / 3


def test_without_a_budget_it_descends_and_keeps_its_quotes():
    cost, opt, x = ring(), icans.AutoCANSOptimizer(method="model", seed=0), START
    for _ in range(15):
        quote, before = icans.quote(cost, x, optimizer=opt), opt.total_shots_used
        x = opt.step(cost, x)
        assert quote.shots == opt.total_shots_used - before
    assert gap(x) < 0.05


def test_scale_and_offset_change_nothing():
    plain, other = ring(), ring()
    first = icans.minimize(plain, START, shot_budget=5000, seed=0)
    second = icans.minimize(lambda x: 64 * other(x) + 1000, START, shot_budget=5000, seed=0)
    assert np.allclose(first.params, second.params, atol=1e-4)


def test_a_stored_state_goes_on_as_the_original_does():
    cost, opt, x = ring(), icans.AutoCANSOptimizer(shot_budget=9000, seed=0), START
    for _ in range(4):
        x = opt.step(cost, x)
    restored = icans.AutoCANSOptimizer(shot_budget=9000, seed=0)
    restored.load_state_dict(json.loads(json.dumps(opt.state_dict())))
    twin = ring(device=copy.deepcopy(cost.device))
    assert np.allclose(restored.step(twin, x), opt.step(cost, x))


def test_a_precision_is_reached():
    result = icans.minimize(ring(), START, precision=0.05, shot_budget=10**7, seed=0)
    assert (result.history[0].method, result.reason) == ("model", "converged")
    assert gap(result.params) < 0.05


def test_a_precision_is_reached_on_samples():
    result = icans.minimize(histogram_energy(), START, precision=0.3, shot_budget=10**6, seed=0)
    assert result.reason == "converged" and gap(result.params) < 0.3


def test_the_best_angles_are_kept():
    best = np.array([np.pi / 4, np.pi / 4])
    assert gap(best) == pytest.approx(0, abs=1e-9)
    ends = [icans.minimize(ring(), best, shot_budget=3000, seed=seed).params for seed in range(5)]
    assert max(map(gap, ends)) < 0.1


def test_a_cost_that_changes_does_not_poison_the_model():
    first, opt, x = ring(), icans.AutoCANSOptimizer(method="model", seed=0), START
    for _ in range(8):
        x = opt.step(first, x)
    for _ in range(40):
        x = opt.step(lambda angles: first(angles - 0.3) + 5, x)
    assert gap(x - 0.3) < 0.05


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_it_takes_the_arrays_of_each_framework(framework):
    pytest.importorskip(framework)
    start = qml.math.array(START, like=framework)
    start = start.requires_grad_() if framework == "torch" else start
    result = icans.minimize(ring(), start, shot_budget=10_000, seed=0)
    assert result.method == "model" and type(result.params) is type(start)
    assert gap(qml.math.unwrap(result.params)) < 0.1


@pytest.mark.parametrize("make", [cvar, histogram_energy])
def test_a_cost_on_samples_is_one_job_a_step(make):
    device = qml.device("default.qubit", wires=SPINS, seed=0)
    with qml.Tracker(device) as tracker:
        result = icans.minimize(make(device), START, shot_budget=30_000, seed=0)
    assert result.method == "model" and gap(result.params) < 0.3
    assert result.shots_used == tracker.totals["shots"] <= 30_000
    assert jobs(result) == tracker.totals["batches"] == len(result.history) + 1  # For the value.


@pytest.mark.parametrize("start", [[0.3, 0.25], [0.75, 0.75]], ids=["above it", "on it"])
@pytest.mark.slow
def test_a_run_stays_on_the_flat_floor_of_a_cost(start):
    samples = ring(lambda: qml.sample(wires=range(SPINS)), shots=100)

    def best_half(angles):
        return 0.1 * np.sort(energies(samples(angles)))[:50].mean()

    opt, x = icans.AutoCANSOptimizer(max_shots=100, seed=0), np.array(start)
    for _ in range(80):  # By then the model has forgotten the start.
        x = opt.step(best_half, x)
    assert gap(x) < 0.5 and opt.last_step.value == pytest.approx(-0.3)


def test_a_cost_on_samples_is_one_job_a_step_at_ibm():
    service = IBMService()
    with no_waiting():
        result = icans.minimize(cvar(service.device(SPINS)), START, prices=IBM, price_budget=8)
    assert len(service.jobs) == jobs(result) == len(result.history) > 1
    assert result.shots_used == service.shots


@pytest.mark.parametrize("make", [cvar, histogram_energy])
def test_spsa_takes_samples(make):
    opt, cost, x = icans.baselines.SPSAOptimizer(10, shots=1000, seed=0), make(), START
    for _ in range(10):
        x = opt.step(cost, x)
    assert opt.state_dict()["total"]["calls"] == 10 and gap(x) < gap(START)


def test_soff_takes_samples():
    @qml.qnode(qml.device("default.qubit", seed=0), shots=100)
    def bits(x):
        qml.RY(x[0], 0)
        return qml.sample(wires=0)

    opt = icans.baselines.SOFFOptimizer(shots=2000, seed=0)
    x = opt.step(lambda x: sum(bit for (bit,) in bits(x).tolist()) / 100, np.array([1.0]))
    assert np.cos(x[0]) > 0.99


def test_the_value_of_a_histogram_has_an_honest_error():
    found = icans.estimate_value(histogram_energy(), START, shots=20_000)
    assert abs(found.value - gap(START) - LOWEST) < 4 * found.standard_error < 0.1


@pytest.mark.parametrize(
    "opt", [icans.ICANSOptimizer(), icans.AutoCANSOptimizer(method="gradient")], ids=type
)
def test_gradient_rules_refuse_samples_and_name_what_works(opt):
    with pytest.raises(ValueError, match='"model", SPSA or SOFF'):
        opt.step(cvar(), START)
    assert opt.total_shots_used == 0


def test_bad_requests_are_refused_before_anything_is_spent():
    with pytest.raises(ValueError, match="'newtonian'"):
        icans.AutoCANSOptimizer(method="newtonian")
    opt, energy = icans.AutoCANSOptimizer(method="model"), ring()
    with pytest.raises(ValueError, match="at most 40 parameters, and there are 50"):
        opt.step(lambda x: energy(x.reshape(2, 25).sum(axis=1)), np.zeros(50))
    with pytest.raises(ValueError, match="shots"):
        opt.step(lambda x: ring(lambda: qml.sample(wires=0))(x).mean(), START)
    assert opt.total_shots_used == 0


def test_a_gate_with_no_shift_rule_is_trained():
    @qml.qnode(qml.device("default.qubit", seed=0))
    def cost(x):
        cos, sin = qml.math.cos(x[0] / 2), qml.math.sin(x[0] / 2)
        qml.QubitUnitary(qml.math.stack([qml.math.stack(r) for r in ([cos, -sin], [sin, cos])]), 0)
        return qml.expval(qml.Z(0))

    result = icans.minimize(cost, np.array([2.0]), shot_budget=10_000, seed=0)
    assert result.method == "model" and cost(result.params) < -0.98
