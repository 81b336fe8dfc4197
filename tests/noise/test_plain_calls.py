"""A plain call on a fast noisy device equals ``default.mixed`` on every noisy gate in turn."""

from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeTorino

import pennylane_icans as icans
from pennylane_icans.noise.channels import BackendNoise
from pennylane_icans.simulator import device as device_module
from pennylane_icans.simulator import tapes

MATRIX = np.diag([1.0, -2, 0.5, 3]) + np.eye(4)[::-1] / 2


@pytest.fixture(scope="module")
def device():
    return icans.noise.melbourne(range(4), seed=0, fast=True)


def gate_by_gate():
    return mock.patch.object(device_module, "with_noise", tapes.gate_by_gate)


def never_gate_by_gate():
    return mock.patch.object(tapes, "gate_by_gate", side_effect=AssertionError("the slow path"))


def body(x):
    qml.RY(x, 2)
    qml.CRX(2 * x, [2, 0])  # It is routed through the wire 1.
    qml.Rot(x, 0.0, -x, 0)
    qml.adjoint(qml.U2(x, 7.0, 0))
    qml.QubitUnitary(qml.matrix(qml.RX(0.4, 0)), 2)


def with_feedback():
    qml.cond(qml.measure(2), qml.X)(0)
    return qml.probs(wires=[0])


MEASUREMENTS = {
    "sum": lambda: qml.expval(qml.Z(0) + 0.5 * qml.X(0) @ qml.Y(2) + 2 * qml.I(0)),
    "several": lambda: (qml.expval(qml.X(2)), qml.var(qml.Y(0)), qml.probs(wires=[2, 0])),
    "matrix": lambda: qml.expval(qml.Hermitian(MATRIX, [2, 0])),
    "all wires": qml.probs,
    "idle wire": lambda: qml.probs(wires=[1]),
    "basis": lambda: qml.probs(op=qml.X(2) @ qml.Y(0)),
    "state": qml.state,
    "density matrix": lambda: qml.density_matrix([2, 0]),
    "purity": lambda: qml.purity([0]),
    "feedback": with_feedback,
    "mid-circuit result": lambda: qml.expval(qml.measure(0)),
}


def flat(result):
    return np.concatenate([np.ravel(part) for part in qml.pytrees.flatten(result)[0]])


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_every_measurement_at_every_angle(device, name):
    circuit = qml.QNode(lambda x: (body(x), MEASUREMENTS[name]())[1], device)
    for x in 0.0, -4.3, np.array([0.3, np.pi]):
        with gate_by_gate():
            expected = circuit(x)
        with never_gate_by_gate():
            np.testing.assert_allclose(flat(circuit(x)), flat(expected), atol=1e-12)


@pytest.mark.parametrize(
    "measure", [qml.sample, lambda: qml.counts(qml.X(2)), lambda: qml.expval(qml.Y(0) + qml.Z(0))]
)
def test_a_seed_gives_the_same_shots_and_a_tracker_counts_them(measure):
    def run():
        device = icans.noise.melbourne(seed=4, fast=True)
        circuit = qml.QNode(lambda: (body(0.7), measure())[1], device, shots=(20, 30))
        with qml.Tracker(device) as tracker:
            return flat(circuit()).tolist(), tracker.totals

    with gate_by_gate():
        expected, _ = run()
    results, totals = run()
    assert results == expected
    assert totals["batches"] == 1 and totals["shots"] == 50 * totals["simulations"]


@pytest.mark.filterwarnings("ignore:Casting complex values")  # from default.mixed
def test_what_has_no_transfer_matrix_runs_gate_by_gate():
    class Dephasing:
        def gate(self, op):
            return [op, qml.PauliError("ZZZZ", 0.25, wires=range(4))]

        def readout(self, wires):
            return []

    @qml.qnode(qml.device("icans.qubit", wires=4, noise=Dephasing()))
    def circuit():
        qml.Hadamard(0)
        return qml.expval(qml.X(0))

    assert circuit() == pytest.approx(0.5)


def test_a_gate_that_cannot_run_is_refused_before_the_batch_begins():
    device = icans.noise.melbourne((0, 1, 9), fast=True)
    batch = [qml.tape.QuantumScript([op], [qml.probs(0)], 10) for op in (qml.X(0), qml.CZ([0, 2]))]
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match="are not coupled"):
        qml.execute(batch, device)
    assert not tracker.totals


@pytest.mark.slow
def test_a_plain_call_translates_no_gate_that_an_estimate_has():
    @qml.qnode(icans.noise.from_backend(FakeTorino(), [73, 82, 81, 80, 92, 99], seed=0, fast=True))
    def cost(x):
        qml.BasisState(np.array([1, 1, 0, 0, 0, 0]), range(6))
        qml.DoubleExcitation(x[0], [0, 1, 4, 5])
        return qml.expval(qml.Z(0) + qml.X(0) @ qml.X(1) @ qml.Y(4) @ qml.Y(5))

    estimates = [icans.estimate_value(cost, np.full(1, x), shots=10**7) for x in (1.0, 2.5)]
    translation = mock.patch.object(BackendNoise, "gate", side_effect=AssertionError("translated"))
    with translation, never_gate_by_gate():
        values = [cost(np.full(1, x)) for x in (1.0, 2.5)]
    for value, estimate in zip(values, estimates):
        assert abs(value - estimate.value) < 4.5 * estimate.standard_error < 0.01
