"""``readout_mitigation=True`` gives the cost without readout errors, with a true error bar."""

import json
import os
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, vqe
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy import optimize
from stand_ins import BraketService, IBMService, IonQService, no_waiting, sampler_jobs
from stand_ins.runs import without_prices

import pennylane_icans as icans
from pennylane_icans.mitigation import calibrator

pytestmark = without_prices
#: ``ICANS_MITIGATION_SEEDS=400`` gives the figures that the manual quotes, printed under ``-s``.
SEEDS = int(os.environ.get("ICANS_MITIGATION_SEEDS", 60))
EXACT, ON = qml.device("default.qubit"), {"readout_mitigation": True}
ISING = qml.Z(0) @ qml.Z(1) + qml.Z(1) @ qml.Z(2) + qml.sum(*map(qml.X, range(3))) + qml.Z(0)
ANGLES = np.array([2.3, 2.7, 2.0])


class Misreading:
    """Perfect gates, and a readout that misreads 2% of the zeros and 8% of the ones."""

    def __init__(self, rates=(0.02, 0.08), by_wire=None):
        self.rates, self.by_wire = rates, by_wire or {}

    def gate(self, op):
        return [op]

    def readout(self, wires):
        rates = [self.by_wire.get(wire, self.rates) for wire in wires]
        return [damping(*own, wire) for own, wire in zip(rates, wires)]


def damping(zero, one, wire):
    chances = np.array([1 - zero, one, zero, 1 - one])
    return qml.QubitChannel(
        list(np.eye(4).reshape(4, 2, 2) * np.sqrt(chances)[:, None, None]), wire
    )


def misreading(wires=3, **options):
    return qml.device("icans.qubit", wires=wires, seed=0, noise=Misreading(**options))


def on_aer(wires=3, **options):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.08, 0.92]]))
    return qml.device("qiskit.aer", wires=wires, noise_model=model, seed_simulator=1, **options)


def with_meas_map(condition=None):
    def misread(measurement, **_):
        for wire in measurement.wires:
            qml.GeneralizedAmplitudeDamping(0.1, 0.2, wire)

    model = qml.NoiseModel({}, meas_map={condition or qml.noise.wires_in(range(3)): misread})
    return qml.add_noise(qml.device("default.mixed", wires=3, seed=0), model)


def layer(device, measure=lambda: qml.expval(ISING)):
    @qml.qnode(device)
    def circuit(x):
        for wire in range(3):
            qml.RY(x[wire], wire)
        qml.CZ([0, 1])
        qml.RX(0.3, 2)
        return measure()

    return circuit


def distribution(device):
    return layer(device, lambda: qml.probs(wires=[2, 0]))


def two_values(device):
    return layer(device, lambda: (qml.expval(qml.Z(0)), qml.expval(qml.X(1) @ qml.Z(2))))


def branching(device):
    def cost(x):
        first, second = two_values(device)(x)
        return second + 2 * first if first < 0 else -second

    return cost


MATRIX = np.diag([1.0, -2, 0.5, 3]) + np.eye(4)[::-1] / 2
COSTS = {
    "energy": layer,
    "probability": lambda device: lambda x: distribution(device)(x)[3],
    "matrix": lambda device: layer(device, lambda: qml.expval(qml.Hermitian(MATRIX, [2, 0]))),
    "variance": lambda device: layer(device, lambda: qml.var(qml.Z(1))),
    "square": lambda device: lambda x: (two_values(device)(x)[0] - 0.2) ** 2,
    "logarithm": lambda device: lambda x: -qml.math.sum(qml.math.log(distribution(device)(x))),
    "branch": branching,
}


def exact_gradient(cost, x):
    return qml.grad(cost)(qml.numpy.array(x))


def assert_near(found, expected):
    assert (np.abs(found.gradient - expected) < 4.5 * np.sqrt(found.variance / found.shots)).all()


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("plan", ["paper", "lean"])
def test_every_kind_of_cost_loses_its_bias(name, plan):
    cost, ideal = COSTS[name](misreading()), COSTS[name](EXACT)
    found = icans.estimate_value(cost, ANGLES, shots=2_000_000, plan=plan, seed=1, **ON)
    assert (
        abs(found.value - ideal(ANGLES))
        < 4.5 * found.standard_error
        < abs(cost(ANGLES) - ideal(ANGLES))
    )
    found = icans.estimate_gradient(cost, ANGLES, shots=300_000, plan=plan, seed=1, **ON)
    expected = exact_gradient(ideal, ANGLES)
    assert (
        np.abs(found.gradient - expected) <= 4.5 * np.sqrt(found.variance / 300_000) + 1e-9
    ).all()
    assert np.abs(found.gradient - expected).max() < 0.03 * np.abs(expected).max()


@pytest.mark.parametrize(
    "make",
    [on_aer, with_meas_map, lambda: with_meas_map(qml.noise.meas_eq(qml.expval)), misreading],
)
def test_any_device_is_corrected_in_the_steps_own_job(make):
    cost, ideal = layer(make()), layer(EXACT)
    with qml.Tracker(cost.device) as tracker:
        found = icans.estimate_gradient(cost, ANGLES, shots=20_000, sampling="device", **ON)
    assert_near(found, exact_gradient(ideal, ANGLES))
    assert found.device_calls == 1 and found.shots_used == tracker.totals["shots"]
    assert 0.9 <= 3 * 2 * 2 * found.shots.mean() / found.shots_used < 1
    x = np.full(3, 3.1)
    value, plain = (
        icans.estimate_value(cost, x, shots=200_000, readout_mitigation=on, seed=0)
        for on in (True, False)
    )
    assert abs(value.value - ideal(x)) < 4.5 * value.standard_error
    assert abs(plain.value - ideal(x)) > 9 * value.standard_error
    assert value.device_calls == plain.device_calls


@pytest.mark.parametrize("name", ["energy", "probability"])
def test_the_error_bar_covers_the_value_without_readout_errors(name):
    cost, truth = COSTS[name](misreading()), COSTS[name](EXACT)(ANGLES)
    found = [icans.estimate_value(cost, ANGLES, seed=seed, **ON) for seed in range(SEEDS)]
    scores = np.array([(own.value - truth) / own.standard_error for own in found])
    print(f"\n{name}: {np.mean(abs(scores) < 2):.1%} of {SEEDS} seeds within two standard errors")
    assert np.mean(abs(scores) < 2) >= 0.9 and 0.7 < scores.std() < 1.25
    assert max(own.shots_used for own in found) <= 10_000


@pytest.mark.parametrize("plan", ["paper", "lean"])
def test_the_variance_of_a_gradient_holds_that_of_the_calibration(plan):
    """Here each shifted circuit is certain, so nearly all the noise comes from the readout."""
    cost = layer(misreading(), lambda: qml.expval(qml.Z(0)))
    x = np.array([np.pi / 2, 0, 0])
    with mock.patch.object(calibrator, "SHARE", 0.01):
        found = [
            icans.estimate_gradient(cost, x, shots=[5000, 2, 2], plan=plan, seed=seed, **ON)
            for seed in range(80)
        ]
    slopes = np.array([own.gradient[0] for own in found])
    claimed = np.mean([own.variance[0] / own.shots[0] for own in found])
    assert abs(slopes.mean() + 1) < 4.5 * slopes.std() / np.sqrt(80)
    assert 0.6 < claimed / slopes.var() < 2


def calibration_share(optimizer):
    return optimizer.state_dict()["calibration"]["spent"] / optimizer.total_shots_used


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "model"])
def test_minimize_ends_at_the_minimum_without_readout_errors(method):
    """The errors move this cost's minimum, which a run without the correction shows."""

    def make(device):
        values = layer(device, lambda: (qml.expval(qml.Z(0)), qml.expval(qml.Z(2))))
        return lambda x: qml.math.sum((qml.math.stack(values([x[0], 0.0, x[1]])) + 0.5) ** 2)

    cost, ideal, ends = make(misreading()), make(EXACT), {}
    for on in (True, False):
        optimizer = icans.AutoCANSOptimizer(
            seed=0, method=method, min_shots=50, readout_mitigation=on
        )
        result = icans.minimize(
            cost, np.array([1.6, 2.5]), shot_budget=100_000, optimizer=optimizer
        )
        ends[on] = ideal(result.params)
        *steps, last = result.history
        assert {record.device_calls for record in steps} == {1}
        assert last.device_calls == 2  # One more job measures the value.
        assert (
            result.shots_used <= 100_000 and on * 0.05 <= calibration_share(optimizer) <= on * 0.1
        )
    print(f"\n{method}: the exact cost ends at {ends[True]:.2g}, and without at {ends[False]:.2g}")
    assert ends[True] < 0.003 and ends[False] > 0.015


@pytest.mark.parametrize("choice", [{"plan": "lean"}, {"plan": "auto"}, {"method": "model"}])
def test_the_result_of_minimize_has_a_true_error_bar(choice):
    cost, ideal, scores = layer(misreading()), layer(EXACT), []
    best = optimize.minimize(ideal, ANGLES)
    # ANGLES is near a hilltop, from which a run may descend to another minimum.
    start, lowest = (ANGLES + best.x) / 2, best.fun
    for seed in range(max(8, SEEDS // 20)):
        optimizer = icans.AutoCANSOptimizer(seed=seed, min_shots=100, **choice, **ON)
        result = icans.minimize(cost, start, shot_budget=40_000, optimizer=optimizer)
        scores.append((result.value - ideal(result.params)) / result.standard_error)
        assert ideal(result.params) < lowest + 0.06
    print(f"\n{choice}: {np.mean(np.abs(scores) < 2):.0%} of {len(scores)} within two errors")
    assert np.sqrt(np.mean(np.square(scores))) < 1.8


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_quotes_counts_and_saves_its_calibration(name):
    cost, optimizer, x = vqe(misreading(2)), OPTIMIZERS[name](seed=0, **ON), START
    with qml.Tracker(cost.device) as tracker:
        for _ in range(3):
            quote = icans.quote(cost, x, optimizer=optimizer)
            x = optimizer.step(cost, x)
            assert (quote.shots, quote.device_calls) == (optimizer.shots_used, 1)
    assert tracker.totals["shots"] == optimizer.total_shots_used
    other = type(optimizer)()
    other.load_state_dict(json.loads(json.dumps(optimizer.state_dict())))
    assert other.readout_mitigation and other.state_dict()["calibration"]["spent"] >= 100
    np.testing.assert_array_equal(other.step(cost, x), optimizer.step(cost, x))
    optimizer.reset()
    assert optimizer.state_dict()["calibration"]["qubits"] == {}


@pytest.mark.parametrize("steps_of_drift", [1, 30])
def test_the_calibration_follows_a_device_that_drifts(steps_of_drift):
    optimizer = icans.baselines.GradientDescentOptimizer(1e-9, shots=5000, seed=0, **ON)
    rates = [0.02] * 10 + [*np.linspace(0.02, 0.2, steps_of_drift + 1)[1:]]
    for rate in rates + [0.2] * (steps_of_drift // 3):
        cost = layer(misreading(rates=(0.02, rate)), lambda: qml.expval(qml.Z(0)))
        _, value = optimizer.step_and_cost(cost, ANGLES)
    assert abs(value - np.cos(ANGLES[0])) < 0.08 < abs(cost(ANGLES) - np.cos(ANGLES[0])) / 3


def test_a_real_machines_calibration_expires():
    service, optimizer = IBMService(), icans.ICANSOptimizer(**ON)
    cost, circuits = layer(service.device(3), lambda: qml.expval(qml.Z(0))), []
    with mock.patch.object(calibrator, "check_usable"):  # The stand-in reads at random.
        for now in (1e9, 1e9 + 60, 1e9 + 7200, 1e9 + 7260):
            with mock.patch("time.time", return_value=now):
                optimizer.step(cost, ANGLES)
            circuits.append(len(list(service.jobs.values())[-1].request.pubs))
    assert circuits == [3, 1, 1, 3]


@pytest.mark.slow
def test_a_fake_ibm_backend_loses_most_of_its_readout_bias_although_routing_moves_the_qubits():
    def energy(device):
        @qml.qnode(device)
        def cost(x):
            for wire in range(3):
                qml.RY(x[wire], wire)
            for pair in (0, 1), (1, 2), (2, 0):  # A line of qubits needs a swap for a ring.
                qml.CNOT(pair)
            return qml.expval(qml.Z(0) @ qml.Z(1) + qml.Z(1) @ qml.Z(2) + 0.5 * qml.X(2) + qml.Z(1))

        return cost

    def measured(backend, **options):
        settings = {"initial_layout": [1, 2, 3], "simulator": {"seed_simulator": 1}}
        device = qml.device(
            "qiskit.remote", wires=3, backend=backend, optimization_level=1, **settings
        )
        return icans.estimate_value(energy(device), np.full(3, 0.3), shots=60_000, **options).value

    backend = FakeManilaV2()
    gates_only = NoiseModel.from_backend(backend, readout_error=False)
    truth = measured(AerSimulator.from_backend(backend, noise_model=gates_only))
    plain = measured(backend)
    with sampler_jobs() as jobs:
        corrected = measured(backend, **ON)
    circuit = jobs[0][1][0][0]
    assert circuit.layout.final_index_layout() != circuit.layout.initial_index_layout(True)
    removed = 1 - abs(corrected - truth) / abs(plain - truth)
    print(
        f"\nreadout bias {plain - truth:.3f}, then {corrected - truth:.3f}: {removed:.0%} removed"
    )
    assert removed >= 0.8


class Unentangled(qml.devices.Device):
    """Samples any number of qubits that are only turned about Y or flipped, and misreads them."""

    rng = np.random.default_rng(0)

    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline()

    def execute(self, circuits, execution_config=None):
        results = []
        for tape in circuits:
            angles = np.zeros(len(self.wires))
            for op in tape.operations:
                angles[op.wires[0]] += op.data[0] if op.name == "RY" else np.pi
            ones = 0.02 + 0.9 * np.sin(angles[tape.measurements[0].wires.tolist()] / 2) ** 2
            results.append(self.rng.random((tape.shots.total_shots, len(ones))) < ones)
        return results


def test_a_hundred_qubits_need_two_calibration_circuits():
    device = Unentangled(wires=100)
    energy = qml.sum(*(qml.Z(k) @ qml.Z(k + 1) for k in range(99)))

    @qml.qnode(device)
    def cost(x):
        for wire in range(100):
            qml.RY(x[wire], wire)
        return qml.expval(energy)

    x = np.full(100, 2.8)
    found = icans.estimate_value(cost, x, shots=3000, **ON)
    assert abs(found.value - 99 * np.cos(2.8) ** 2) < 4.5 * found.standard_error < 8
    optimizer = icans.AutoCANSOptimizer(min_shots=100, plan="lean", **ON)
    optimizer.step(cost, x)
    assert optimizer.last_step.gradient[1:-1].mean() == pytest.approx(-np.sin(5.6), abs=0.05)
    assert len(optimizer.state_dict()["calibration"]["qubits"]) == 100


def test_wide_and_repeated_circuits_pool_their_rounds():
    def cost_on(device):
        @qml.qnode(device)
        def circuit(x):
            qml.AngleEmbedding(x, range(9), rotation="Y")
            return qml.probs(wires=range(9))

        return lambda x: qml.math.sum(circuit(x * np.array([[1.0], [0.9]]))[:, -1] ** 2)

    x = np.full(9, 2.9)
    found = icans.estimate_value(cost_on(on_aer(9)), x, shots=30_000, **ON)
    assert abs(found.value - cost_on(EXACT)(x)) < 4.5 * found.standard_error < 0.6
    assert found.device_calls > 1


def test_a_calibration_that_would_add_a_task_waits():
    service = BraketService(set_size=2)
    optimizer = icans.baselines.GradientDescentOptimizer(shots=400, **ON)
    cost = qml.QNode(lambda x: (qml.RY(x, 0), qml.expval(qml.Z(0)))[1], service.device(1))
    calls = [(optimizer.step(cost, 1.0), optimizer.last_step.device_calls)[1] for _ in range(5)]
    assert calls == [2, 1, 1, 1, 1] and optimizer.total_shots_used == service.shots


def test_an_interrupted_job_with_its_calibration_is_fetched_and_not_sent_again():
    service, optimizer = IonQService(), icans.ICANSOptimizer(min_shots=200, **ON)
    with service.device() as device, no_waiting():
        cost = qml.QNode(lambda x: (qml.RY(x, 0), qml.expval(qml.Z(0)))[1], device)
        optimizer.step(cost, 1.0)
        service.after = mock.Mock(side_effect=SystemExit)
        with pytest.raises(SystemExit):
            optimizer.step(cost, 1.0)
        service.after, other = mock.Mock(), icans.ICANSOptimizer()
        other.load_state_dict(json.loads(json.dumps(optimizer.state_dict())))
        assert other.step(cost, 1.0) == pytest.approx(1 + 0.1 * np.sin(1), abs=0.002)
    assert len(service.jobs) == 2 and other.total_shots_used == service.shots


def test_a_qubit_that_reads_at_random_is_refused():
    optimizer = icans.ICANSOptimizer(seed=0, **ON)
    with pytest.raises(ValueError, match=r"cannot correct qubit 1 of icans.qubit.* other qubits"):
        optimizer.step(layer(misreading(by_wire={1: (0.5, 0.5)})), ANGLES)
    assert optimizer.total_shots_used > 100
    optimizer.step(layer(misreading()), ANGLES)

    backend = FakeManilaV2()
    backend.target["measure"][(0,)].error = 0.5
    device = qml.device("qiskit.remote", wires=3, backend=backend, initial_layout=[0, 1, 2])
    with pytest.raises(ValueError, match=r"qubit 0 of fake_manila: the backend gives .* 50%"):
        icans.quote(layer(device), ANGLES, optimizer=optimizer)


@pytest.mark.parametrize(
    ("make", "measure", "message"),
    [
        (misreading, lambda: qml.expval(qml.measure(0)), "mid-circuit measurements"),
        (with_meas_map, lambda: qml.expval(qml.Hermitian(MATRIX, [0, 1])), "no error of single"),
        (lambda: EXACT, lambda: qml.probs(wires=range(11)), "11 wires of one qml.probs"),
    ],
)
def test_what_cannot_be_corrected_is_refused_before_any_shot(make, measure, message):
    circuit, optimizer = layer(make(), measure), icans.AutoCANSOptimizer(**ON)
    with pytest.raises(ValueError, match=message):
        optimizer.step(lambda x: qml.math.sum(circuit(x) ** 2), ANGLES)
    assert optimizer.total_shots_used == 0


def test_raw_samples_and_other_values_than_true_or_false_are_refused():
    circuit = qml.set_shots(layer(EXACT, lambda: qml.sample(wires=0)), 10)
    with pytest.raises(ValueError, match="cannot correct a cost on raw samples"):
        icans.estimate_value(lambda x: np.mean(circuit(x)), ANGLES, **ON)
    with pytest.raises(ValueError, match="readout_mitigation='yes' is unknown"):
        icans.AutoCANSOptimizer(readout_mitigation="yes")


def test_noise_that_no_calibration_can_see_is_pointed_out():
    cost = layer(qml.device("default.mixed"), lambda: (qml.BitFlip(0.1, 0), qml.expval(ISING))[1])
    with pytest.warns(UserWarning, match="corrects nothing here"):
        icans.estimate_value(cost, ANGLES, **ON)
    service = BraketService(native=["rx", "rz", "cz"])
    optimizer = icans.ICANSOptimizer(**ON)
    with pytest.warns(UserWarning, match="may calibrate other qubits"):
        icans.quote(layer(service.device(3)), ANGLES, optimizer=optimizer)
    icans.quote(layer(service.device(3, disable_qubit_rewiring=True)), ANGLES, optimizer=optimizer)
