"""The device sampler on real devices: counts, seeds, caps, faults and limits."""

import cases
import numpy as np
import pennylane as qml
import pytest
from helpers import OPTIMIZERS, START, Machine, run, vqe

import pennylane_icans as icans
from pennylane_icans import limits


def qiskit(name, wires=2, **options):
    pytest.importorskip("pennylane_qiskit")
    return qml.device(name, wires=wires, **options)


def manila():
    return pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()


DEVICES = {
    **{
        name: lambda name=name: qml.device(name, wires=2, seed=0)
        for name in ("default.qubit", "default.mixed", "lightning.qubit", "icans.qubit")
    },
    "qiskit.aer": lambda: qiskit("qiskit.aer", seed_simulator=5),
    "qiskit.remote": lambda: qiskit(
        "qiskit.remote", backend=pytest.importorskip("qiskit_aer").AerSimulator(seed_simulator=5)
    ),
}
FAKE = {"fake backend": lambda: qiskit("qiskit.remote", backend=manila())}


@pytest.mark.parametrize("name", [*DEVICES, *FAKE])
def test_the_count_equals_the_trackers(name):
    device = {**DEVICES, **FAKE}[name]()
    cost, optimizer = vqe(device), icans.ICANSOptimizer(sampling="device", max_shots=9, mu=0.5)
    with qml.Tracker(device) as tracker:
        x = optimizer.step(cost, START)
        optimizer.step_and_cost(cost, x)
    assert optimizer.total_shots_used == tracker.totals["shots"] > 72
    assert (
        optimizer.shots_used
        == 6 * optimizer.last_step.shots.sum() + 3 * optimizer.last_step.shots.max()
    )
    assert tracker.totals["executions"] == 18 + optimizer.last_step.circuits == 39
    assert not device.shots


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("case", ["mixed terms", "Hermitian", "affine wrapper", "Sum"])
def test_the_gradient_is_right(name, case):
    cost, args = cases.CASES[case](lambda _: DEVICES[name]())
    found = icans.estimate_gradient(cost, *args, shots=[3000, 3001, 3002], sampling="device")
    error = np.abs(found.gradient - cases.exact(case)[1])
    assert (error <= 4.5 * np.sqrt(found.variance / found.shots) + 1e-9).all()


@pytest.mark.parametrize("name", ["default.mixed", "lightning.qubit", "qiskit.aer"])
@pytest.mark.parametrize("case", ["mid-circuit measurement", "mid-circuit statistics"])
def test_mid_circuit_measurements(name, case):
    if "qiskit" in name:
        pytest.importorskip("pennylane_qiskit")
    cost, args, (device,) = cases.build(case, name)
    with qml.Tracker(device) as tracker:
        found = icans.estimate_gradient(cost, *args, shots=3000, sampling="device")
    assert found.shots_used == tracker.totals["shots"]
    error = np.abs(found.gradient - cases.exact(case)[1])
    assert (error <= 4.5 * np.sqrt(found.variance / 3000)).all()


@pytest.mark.parametrize("name", DEVICES)
def test_a_seed_repeats_a_run_whose_steps_are_independent(name):
    def two_gradients():
        cost = vqe(DEVICES[name](), qml.Z(0) + qml.Z(1))
        found = [icans.estimate_gradient(cost, START, shots=500, sampling="device") for _ in "12"]
        return [estimate.gradient.tolist() for estimate in found]

    first, second = two_gradients()
    assert first != second
    assert two_gradients() == [first, second]


def test_the_circuits_of_one_step_are_independent_on_a_seeded_aer_device():
    device = qiskit("qiskit.aer", wires=1, seed_simulator=1)

    @qml.qnode(device)
    def cost(x):  # Every shifted circuit is a fair coin.
        qml.Hadamard(0)
        for angle in x:
            qml.RZ(angle, 0)
        return qml.expval(qml.Z(0))

    gradient = icans.estimate_gradient(cost, np.zeros(12), shots=400).gradient
    assert 0.4 < gradient.std() * np.sqrt(2 * 400) < 1.8
    assert device.run_args["seed_simulator"] == 1


def test_one_batch_a_step_for_each_device():
    cost, optimizer = vqe("default.qubit"), icans.ICANSOptimizer(sampling="device", max_shots=30)
    with qml.Tracker(cost.device) as tracker:
        run(optimizer, lambda x: cost(x) * cost(2 * x), START, 3)
    assert tracker.totals["batches"] == 3
    assert optimizer.last_step.device_calls == 1


def test_jobs_are_split_to_meet_a_devices_caps():
    device = Machine(max_shots=400, max_circuits=7)
    found = icans.estimate_gradient(vqe(device), START, shots=1001)
    assert found.shots_used == device.bill == 18 * 1001
    assert (found.circuits, found.device_calls) == (54, device.jobs) == (54, 8)
    expected = qml.grad(vqe())(qml.numpy.array(START))
    assert (np.abs(found.gradient - expected) < 4.5 * np.sqrt(found.variance / 1001)).all()


def test_the_cap_of_a_qiskit_backend_is_met():
    backend = manila()
    configuration = backend.configuration()
    configuration.max_shots, backend.configuration = 30, lambda: configuration
    device = qiskit("qiskit.remote", wires=2, backend=backend)
    with qml.Tracker(device) as tracker:
        icans.estimate_gradient(lambda x: vqe(device, qml.Z(0))([x, 0, 0]), 0.3, shots=50)
    assert tracker.history["shots"] == [25] * 4


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_fault_keeps_the_state_and_the_count_and_the_call_can_be_repeated(name):
    device = Machine(max_circuits=2)
    cost, optimizer = vqe(device), OPTIMIZERS[name]()
    x = optimizer.step(cost, START)
    before, spent = optimizer.state_dict()["progress"], optimizer.total_shots_used
    device.failures = {device.jobs + 2}
    with pytest.raises(ConnectionError):
        optimizer.step(cost, x)
    assert optimizer.state_dict()["progress"] == before
    assert spent < optimizer.total_shots_used == device.bill
    optimizer.step(cost, x)
    assert optimizer.total_shots_used == device.bill


def test_nothing_runs_if_one_of_two_devices_cannot():
    good, bad = Machine(), qml.device("default.qubit", wires=1)
    with pytest.raises(qml.exceptions.WireError):
        icans.estimate_gradient(lambda x: vqe(good)(x) + vqe(bad)(x), START)
    assert good.bill == 0


@pytest.mark.parametrize("sampling", ["auto", "device"])
def test_a_transform_on_the_device_that_multiplies_circuits_is_followed(sampling):
    folding, extrapolate = qml.noise.fold_global, qml.noise.richardson_extrapolate
    device = qml.noise.mitigate_with_zne(DEVICES["default.mixed"](), [1, 3], folding, extrapolate)
    cost = vqe(device)
    with qml.Tracker(device) as tracker:
        found = icans.estimate_gradient(cost, START, shots=5000, sampling=sampling)
    assert found.shots_used == tracker.totals["shots"]
    error = np.abs(found.gradient - qml.grad(vqe())(qml.numpy.array(START)))
    assert (error <= 4.5 * np.sqrt(found.variance / 5000)).all()


@pytest.mark.parametrize("term_sampling", [None, "weighted_random_sampling"])
def test_a_group_with_too_many_outcomes_to_list(term_sampling):
    device = qiskit("qiskit.aer", wires=26, method="matrix_product_state", seed_simulator=0)
    observable = qml.sum(*(qml.X(wire) for wire in range(26)), 9 * qml.Z(0))

    @qml.qnode(device)
    def cost(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 25)
        return qml.expval(observable)

    found = icans.estimate_gradient(cost, START[:2], shots=4000, term_sampling=term_sampling)
    expected = np.cos(START[:2]) - [9 * np.sin(START[0]), 0]
    assert (np.abs(found.gradient - expected) < 4.5 * np.sqrt(found.variance / 4000)).all()
    # The mean and variance of each group, in the two circuits that shift the last parameter.
    (cos0, cos1), (sin0, sin1) = np.cos(START[:2]), np.sin(START[:2])
    spread = np.array([24 + cos0**2 + sin1**2, 81 * sin0**2])
    variance = 0
    for mean in np.array([[sin0 + cos1, 9 * cos0], [sin0 - cos1, 9 * cos0]]):
        pooled = ((spread + mean**2) / [26 / 35, 9 / 35]).sum() - mean.sum() ** 2
        variance += (pooled if term_sampling else spread.sum()) / 4
    assert found.variance[1] == pytest.approx(variance, rel=0.1)


def test_limits_are_named():
    with pytest.raises(ValueError, match="trainable parameters is above the limit of 100,000"):
        icans.estimate_gradient(vqe(), np.zeros(limits.MAX_PARAMETERS + 1))
    for shots in (10**9, 10**30):
        with pytest.raises(ValueError, match="shots in one step is above the limit"):
            icans.estimate_gradient(vqe(), START, shots=shots)
    for device, wires, limit in (
        ("default.qubit", 40, 28),
        ("icans.qubit", 29, 28),
        ("default.mixed", 15, 14),
    ):

        @qml.qnode(qml.device(device, wires=wires))
        def wide(x, wires=wires):
            for wire in range(wires):
                qml.RX(x, wire)
            return qml.expval(qml.Z(0))

        with pytest.raises(ValueError, match=f"simulated qubits .* limit of {limit}"):
            icans.estimate_gradient(wide, 0.1)
