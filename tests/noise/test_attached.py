"""Noise on a device or a QNode is followed, or the run is refused. It is never dropped."""

import numpy as np
import pennylane as qml
import pytest
from pennylane.devices import DefaultMixed, DefaultQubit

import pennylane_icans as icans

START = np.array([0.7, 1.1])
SHOTS = 20_000
#: Each measurement, with the cost that is made of its result.
MEASUREMENTS = {
    "expval": (lambda: qml.expval(qml.Z(0) + 0.5 * qml.X(0) @ qml.Z(1)), lambda r: r),
    "var": (lambda: qml.var(qml.Z(0)), lambda r: r),
    "probs": (lambda: qml.probs([0, 1]), lambda r: r[0] - r[3]),
    "several": (lambda: (qml.expval(qml.Z(0)), qml.probs(1)), lambda r: r[0] + r[1][0]),
}


def on_each_wire(gate, value):
    def noise(op, **_):
        for wire in op.wires:
            gate(value, wire)

    return noise


def overrotate(op, **_):
    qml.RY(0.4 * op.parameters[0], op.wires)


def depolarize_by_angle(op, **_):
    qml.DepolarizingChannel(0.3 * op.parameters[0] ** 2, op.wires)


def readout(gate, *values):
    """A different error for each kind of measurement."""
    kinds = map(qml.noise.meas_eq, (qml.expval, qml.var, qml.probs))
    return {kind: on_each_wire(gate, value) for kind, value in zip(kinds, values)}


IS_RY = qml.noise.op_eq(qml.RY)
IS_LARGE = qml.BooleanFn(lambda op: op.name == "RY" and op.parameters[0] > 0.5)
READS_Z = qml.BooleanFn(lambda m: m.obs is not None and m.obs.name == "PauliZ")
COHERENT = qml.NoiseModel({IS_RY: overrotate}, meas_map=readout(qml.RY, 0.5, 0.9, -0.6))
MODELS = {
    "readout": qml.NoiseModel({}, meas_map=readout(qml.BitFlip, 0.2, 0.3, 0.1)),
    "by observable": qml.NoiseModel({}, meas_map={READS_Z: on_each_wire(qml.BitFlip, 0.25)}),
    "by angle": qml.NoiseModel({IS_RY: depolarize_by_angle}),
    "above an angle": qml.NoiseModel({IS_LARGE: on_each_wire(qml.AmplitudeDamping, 0.4)}),
    "coherent": COHERENT,
}


def gates(x):
    qml.RY(x[0], 0)
    qml.RX(x[1], 1)
    qml.CNOT([0, 1])


def cost_on(device, measurement="expval", transform=lambda qnode: qnode, body=gates, **options):
    measure, reduce = MEASUREMENTS[measurement]

    def circuit(x):
        body(x)
        return measure()

    qnode = transform(qml.QNode(circuit, device, **options))
    return lambda x: reduce(qnode(x))


def mixed():
    return qml.device("default.mixed", wires=2, seed=1)


def check(cost, exact=None, runs=(("auto", "paper"), ("device", "lean")), shots=SHOTS):
    """Compare with the QNode's own value and its central differences, within 4.5 errors."""
    exact = exact or cost
    slopes = [(exact(START + h) - exact(START - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    for sampling, plan in runs:
        found = icans.estimate_gradient(cost, START, shots=shots, sampling=sampling, plan=plan)
        assert (abs(found.gradient - slopes) <= 4.5 * np.sqrt(found.variance / shots) + 1e-7).all()
    value = icans.estimate_value(cost, START, shots=shots, sampling=runs[0][0])
    assert abs(value.value - exact(START)) <= 4.5 * value.standard_error


def test_readout_noise_on_the_device_shrinks_the_value_and_the_gradient():
    device = qml.add_noise(mixed(), MODELS["readout"])
    cost = qml.QNode(lambda x: (gates(x), qml.expval(qml.Z(0)))[1], device)
    check(cost, lambda x: 0.6 * np.cos(x[0]))


@pytest.mark.parametrize("measurement", MEASUREMENTS)
@pytest.mark.parametrize("model", MODELS)
def test_a_noise_model_on_the_device(model, measurement):
    check(cost_on(qml.add_noise(mixed(), MODELS[model]), measurement))


@pytest.mark.parametrize("level", ["user", "device"])
@pytest.mark.parametrize("model", ["readout", "by angle"])
def test_a_noise_model_on_the_qnode(model, level):
    check(cost_on(mixed(), "several", lambda q: qml.add_noise(q, MODELS[model], level=level)))


def test_a_noise_model_on_the_quantum_function():
    noisy = qml.add_noise(lambda x: (gates(x), qml.expval(qml.Z(0)))[1], COHERENT)
    check(qml.QNode(noisy, mixed()))


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "icans.qubit"])
def test_transforms_on_other_simulators(name):
    device = qml.add_noise(qml.device(name, wires=2, seed=1), COHERENT)
    cost = cost_on(qml.noise.insert(device, qml.RX, 0.3), "several", diff_method=None)
    check(cost, runs=(("auto", "lean"), ("device", "paper")))


@pytest.mark.parametrize("position", ["start", "end", "all"])
def test_noise_is_inserted_after_the_gates_that_the_device_runs(position):
    def body(x):  # The device keeps the product whole, although it has no shift rule.
        qml.prod(qml.RY(x[0], 0), qml.RX(x[1], 0))
        qml.QFT([0, 1])

    device = qml.device("icans.qubit", wires=2, seed=1)
    check(cost_on(qml.noise.insert(device, qml.AmplitudeDamping, 0.3, position), body=body))


@pytest.mark.parametrize("method", [None, "tree-traversal"])
def test_noise_on_the_device_with_a_mid_circuit_measurement(method):
    def body(x):
        gates(x)
        qml.cond(qml.measure(1), qml.Hadamard)(0)

    device = qml.add_noise(qml.device("default.qubit", seed=1), COHERENT)
    check(cost_on(device, body=body, mcm_method=method))


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.remote", "braket.local.qubit"])
def test_a_noise_model_on_a_plugin(name):
    pytest.importorskip("braket.pennylane_plugin" if "braket" in name else "pennylane_qiskit")
    options = {"seed_simulator": 1} if name == "qiskit.aer" else {}
    if name == "qiskit.remote":
        options["backend"] = pytest.importorskip("qiskit_aer").AerSimulator(seed_simulator=1)
    device = qml.add_noise(qml.device(name, wires=2, **options), COHERENT)
    exact = cost_on(qml.add_noise(mixed(), COHERENT), "several")
    check(cost_on(device, "several"), exact, [("auto", "lean")], shots=2000)


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.remote"])
def test_a_plugins_own_noise_model(name):
    aer = pytest.importorskip("qiskit_aer")
    model = aer.noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.8, 0.2], [0.2, 0.8]])
    backend = aer.AerSimulator(noise_model=model, seed_simulator=1)
    cost = qml.QNode(
        lambda x: (gates(x), qml.expval(qml.Z(0)))[1], qml.device(name, wires=2, backend=backend)
    )
    check(cost, lambda x: 0.6 * np.cos(x[0]), [("auto", "lean")], shots=2000)


@pytest.mark.parametrize("name", ["default.mixed", "lightning.qubit"])
def test_noise_on_the_device_with_a_broadcast_over_data(name):
    def body(x):
        qml.RX(np.array([0.2, 0.9]), 0)
        gates(x)

    device = qml.add_noise(qml.device(name, wires=2, seed=1), COHERENT)
    rows = cost_on(device, body=body, diff_method=None)
    check(lambda x: rows(x)[0] - 2 * rows(x)[1])


def test_a_noise_model_from_qiskit():
    noise = pytest.importorskip("qiskit_aer.noise")
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.3), ["ry"])
    check(cost_on(qml.add_noise(mixed(), qml.from_qiskit_noise(model)), "several"))


class NoisyPreprocessing(DefaultMixed):
    def preprocess(self, execution_config=None):
        pipeline, config = super().preprocess(execution_config)
        return qml.add_noise(pipeline, COHERENT), config


class NoisyExecution(DefaultQubit):
    def execute(self, circuits, execution_config=None):
        noisy, _ = qml.noise.insert(circuits, qml.RY, 0.8)
        return super().execute(noisy, execution_config)


def test_a_subclass_that_adds_noise_as_it_preprocesses():
    device = NoisyPreprocessing(2, seed=1)
    check(cost_on(device, "several"))
    check(cost_on(qml.noise.insert(device, qml.BitFlip, 0.1)))


def test_gates_are_not_taken_to_commute_on_a_subclass_that_adds_noise_as_it_executes():
    def body(x):  # Without the noise, the second angle could not change the result.
        qml.RY(x[0], 0)
        qml.RZ(x[1], 0)

    check(cost_on(NoisyExecution(2, seed=1), "probs", body=body), runs=[("auto", "lean")])


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_noise_on_the_device_in_other_frameworks(framework):
    pytest.importorskip(framework)
    cost = cost_on(qml.add_noise(mixed(), COHERENT))
    start = qml.math.asarray(START, like=framework)
    start = start.requires_grad_() if framework == "torch" else start
    found = icans.estimate_gradient(cost, start, shots=SHOTS)
    error = abs(np.asarray(found.gradient) - qml.grad(cost)(qml.numpy.array(START)))
    assert (error <= 4.5 * np.sqrt(np.asarray(found.variance) / SHOTS)).all()


def damped_by_angle():
    def damp(op, **_):
        qml.AmplitudeDamping(0.3 * op.parameters[0], op.wires)

    return qml.add_noise(mixed(), qml.NoiseModel({IS_RY: damp}))


def transformed_melbourne():
    pytest.importorskip("pennylane_qiskit")
    return qml.add_noise(icans.noise.melbourne((0, 1), fast=True), COHERENT)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: qml.device("default.mixed", readout_prob=0.2), r"readout_prob=0\.2.*meas_map"),
        (damped_by_angle, "AmplitudeDamping .* no parameter-shift rule"),
        (transformed_melbourne, "noise of its own .* Apply the transform to the QNode"),
    ],
)
def test_noise_that_cannot_be_followed_is_refused_before_a_shot(make, words):
    device = make()
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=words):
        icans.estimate_gradient(cost_on(device), START)
    assert not tracker.totals
