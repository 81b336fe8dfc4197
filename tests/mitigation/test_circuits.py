"""The circuits of a calibration are in the gates, and on the qubits, of the device."""

import numpy as np
import pennylane as qml
import pytest
from braket.pennylane_plugin.ops import GPi2, PRx
from pennylane_ionq.ops import GPI2
from stand_ins import BraketService, IonQService
from stand_ins.amazon import FORTE, NATIVE, gates_in
from stand_ins.runs import START, turns

import pennylane_icans as icans


def assert_near(estimate, expected):
    assert abs(estimate.value - expected) < 4.5 * estimate.standard_error < 0.4


@pytest.mark.parametrize("set_size", [0, 100])
def test_a_calibration_needs_no_identity_gate_and_stays_on_its_qubits(set_size):
    service = BraketService(set_size=set_size, gates=FORTE, native=NATIVE["Rigetti"])
    cost = turns(service.device(2, disable_qubit_rewiring=True))
    estimate = icans.estimate_value(cost, START, shots=3000, readout_mitigation=True)
    assert_near(estimate, (np.cos(2) + 1) * np.cos(0.5))
    assert {"rz"} in map(gates_in, service.sources)
    assert all("$0" in source and "q[" not in source for source in service.sources)


@pytest.mark.parametrize(
    ("machine", "gate", "expected"),
    [
        ("Rigetti", lambda x: qml.RX(x, 0), np.cos(2)),
        ("IQM", lambda x: PRx(x, 0.3, 0), np.cos(2)),
        ("IonQ", lambda x: GPi2(x, 0), 0),
    ],
)
def test_a_verbatim_calibration_holds_only_native_gates(machine, gate, expected):
    service = BraketService(native=NATIVE[machine])

    @qml.qnode(service.device(2, verbatim=True))
    def cost(x):
        gate(x)
        return qml.expval(qml.Z(0) + qml.Z(1))

    assert_near(icans.estimate_value(cost, 2.0, shots=3000, readout_mitigation=True), expected + 1)
    native = {name.lower() for name in NATIVE[machine]}
    assert all(gates_in(source) <= native for source in service.sources)


def test_a_calibration_in_ionqs_native_gates():
    with IonQService().device(wires=2, gateset="native") as device:
        cost = qml.QNode(lambda x: (GPI2(x, 0), qml.expval(qml.Z(0) + qml.Z(1)))[1], device)
        assert_near(icans.estimate_value(cost, 0.1, shots=3000, readout_mitigation=True), 1)
