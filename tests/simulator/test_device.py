"""icans.qubit as an ordinary PennyLane device."""

import cases
import numpy as np
import pennylane as qml
import pytest
from helpers import START, vqe

import pennylane_icans as icans


@pytest.mark.parametrize("name", ["Hamiltonian", "inserted noise", "mid-circuit measurement"])
def test_plain_calls_and_gradients(name):
    cost, args, _ = cases.build(name, "icans.qubit")
    value, gradient = cases.exact(name)
    assert cost(*args) == pytest.approx(value)
    np.testing.assert_allclose(qml.grad(cost)(*args), gradient, atol=1e-7)
    assert qml.set_shots(cost, 400)(*args) == pytest.approx(value, abs=0.4)


def test_it_samples_as_the_stock_simulator_does():
    values = [vqe(name, seed=5, shots=100)(START) for name in ("icans.qubit", "default.qubit")]
    assert values[0] == values[1]


def test_pure_and_noisy_tapes_in_one_batch():
    measure = [qml.expval(qml.Z(0))]
    pure = qml.tape.QuantumScript([qml.X(0)], measure)
    noisy = qml.tape.QuantumScript([qml.BitFlip(0.25, 0)], measure)
    results = qml.execute([pure, noisy, pure], qml.device("icans.qubit"))
    assert results == pytest.approx([-1, 0.5, -1])


@pytest.mark.parametrize(
    ("device", "sampling", "executions"),
    [("icans.qubit", "auto", 18), ("icans.qubit", "device", 18), ("default.qubit", "auto", 18)],
)
def test_what_a_tracker_sees(device, sampling, executions):
    cost = vqe(device)
    with qml.Tracker(cost.device) as tracker:
        icans.estimate_gradient(cost, START, shots=10, sampling=sampling)
    totals = tracker.totals
    assert (totals["shots"], totals["batches"], totals["executions"]) == (180, 1, executions)
