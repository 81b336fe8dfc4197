"""The cost without shot noise, and descent on it, against PennyLane's own exact values."""

import numpy as np
import pennylane as qml
import pytest
from helpers import START, vqe
from scipy.stats import binom

import pennylane_icans as icans
from pennylane_icans.box import Box
from pennylane_icans.driver.driver import Call
from pennylane_icans.forecasting import substitutes
from pennylane_icans.forecasting.descent import Minima, Point
from pennylane_icans.forecasting.exact import ExactCost
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.undifferentiated import kind_of


def exact_cost(cost, start=START, is_mitigated=False):
    call = Call(cost, Arguments((start,)), {})
    kind = kind_of(*call, call.arguments.x)
    return ExactCost(call, kind, substitutes.Substitutes(), is_mitigated)


def on_default_qubit(gates):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(x):
        gates(x)
        return qml.expval(qml.Z(0) + qml.X(1))

    return circuit


def with_channel():
    @qml.qnode(qml.device("default.mixed", wires=1))
    def cost(x):
        qml.Rot(*x, 0)
        qml.AmplitudeDamping(0.3, 0)
        return qml.expval(qml.Z(0) + qml.X(0))

    return cost


def with_readout_errors():
    flips = {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.BitFlip, 0.1)}
    device = qml.add_noise(qml.device("default.mixed", wires=2), qml.NoiseModel({}, flips))
    return vqe(device, qml.Z(0) + qml.Z(1))


def with_classical_part():
    energy = vqe("default.qubit")
    return lambda x: qml.math.log(3 + energy(x**2)) + x[0] * energy(x) ** 2


def with_branch():
    energy = vqe("default.qubit")
    return lambda x: 2 * energy(x) if energy(x) > 0 else energy(-x)


def teleported(x):
    qml.Rot(*x, 0)
    qml.cond(qml.measure(0), qml.RY)(x[0], 1)


def by_matrix(x):
    qml.QubitUnitary(qml.Rot.compute_matrix(*x), 0)


COSTS = {
    "energy": lambda: vqe("lightning.qubit"),
    "channel": with_channel,
    "readout errors": with_readout_errors,
    "noise on the device": lambda: vqe(icans.noise.melbourne(fast=True)),
    "classical part": with_classical_part,
    "branch": with_branch,
    "mid-circuit measurement": lambda: on_default_qubit(teleported),
    "no shift rule": lambda: on_default_qubit(by_matrix),
}


@pytest.mark.parametrize("name", COSTS)
def test_value_and_gradient_are_those_of_the_qnode(name):
    cost = COSTS[name]()
    x = START + 0.2
    value, gradient = exact_cost(cost).value_and_gradient(x)
    differences = [(cost(x + move) - cost(x - move)) / 2e-5 for move in 1e-5 * np.eye(3)]
    assert value == pytest.approx(cost(x), abs=1e-8)
    assert gradient == pytest.approx(differences, abs=1e-6)


@pytest.mark.parametrize("name", ["energy", "channel"])
def test_without_numba_pennylanes_simulators_stand_in(name, monkeypatch):
    monkeypatch.setattr(substitutes, "find_spec", lambda name: None)
    monkeypatch.delattr(substitutes.IcansQubit, "compile_sweep")
    cost = COSTS[name]()
    assert exact_cost(cost).at_start == pytest.approx(cost(START), abs=1e-8)


def test_under_mitigation_it_has_no_readout_errors():
    exact = exact_cost(with_readout_errors(), is_mitigated=True)
    ideal = vqe(observable=qml.Z(0) + qml.Z(1))
    assert exact.at_start == pytest.approx(ideal(START), abs=1e-6)


def test_a_qiskit_device_with_a_backends_noise_keeps_it():
    exact = exact_cost(vqe(icans.noise.melbourne()))
    assert exact.at_start == pytest.approx(vqe(icans.noise.melbourne(fast=True))(START), abs=1e-8)


def test_on_samples_it_is_the_mean_of_the_cost_and_not_its_limit():
    @qml.set_shots(20)
    @qml.qnode(qml.device("default.qubit"))
    def bits(x):
        qml.RY(x[0], 0)
        return qml.sample(wires=0)

    exact = exact_cost(lambda x: np.mean(bits(x)) ** 2, np.ones(1))
    chance = np.sin(0.5) ** 2
    mean = binom(20, chance).moment(2) / 20**2
    uncertainty = exact.uncertainty(np.ones(1))
    assert abs(exact.at_start - mean) < 3 * uncertainty < (mean - chance**2) / 2


def washboard(degrees):
    """Its minima lie a period apart, and each is lower than the one before."""
    turn = on_default_qubit(lambda x: qml.RY(np.pi / 180 * x[0], 0))
    return turn(degrees) - degrees[0] / 360


def minima_of(cost, start, box=None):
    exact = exact_cost(cost, start)
    return Minima(exact, box, error=1e-4), Point(start, exact.at_start)


def test_descent_stays_in_its_basin_whatever_the_units():
    minima, start = minima_of(washboard, np.array([-5.0]))
    bottom = 180 + np.degrees(np.arcsin(1 / (2 * np.pi)))
    assert minima.below(start).x == pytest.approx([bottom], abs=0.5)
    further_back = np.array([-20.0])
    end = minima.below(Point(further_back, washboard(further_back)))
    assert end.x == pytest.approx([bottom - 360], abs=0.5)


def test_descent_stops_at_a_bound():
    minima, start = minima_of(washboard, np.array([10.0]), Box(np.zeros(1), np.array([100.0])))
    assert minima.below(start).x == pytest.approx([100])


def test_descent_leaves_a_start_with_no_slope():
    minima, start = minima_of(on_default_qubit(lambda x: qml.RY(x[0], 0)), np.zeros(1))
    assert minima.below_start(start).value == pytest.approx(-1, abs=1e-5)
