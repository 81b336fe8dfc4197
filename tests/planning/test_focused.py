"""The prediction behind the focused plan, and what the plan measures because of it."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_icans as icans
from pennylane_icans.benchmarks.suites.molecules import molecule
from pennylane_icans.driver.requests import measure
from pennylane_icans.driver.step import Step
from pennylane_icans.molecules.focused import FocusedPlan, GradientSize
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import Arguments

H2 = molecule("h2").hamiltonian
HARTREE_FOCK = np.array([1, 1, 0, 0])
#: It has odd numbers of Ys as well, so that no phase can go wrong unseen.
COMPLEX = H2 + 0.1 * qml.Y(0) @ qml.X(2) + 0.07 * qml.X(1) @ qml.Z(2) @ qml.X(3) + 0.05 * qml.Y(3)


def by_hand(x):
    for wire in (0, 1):
        qml.X(wire)
    qml.DoubleExcitation(2 * x[0], [0, 1, 2, 3])
    qml.SingleExcitation(x[1] + 0.1, [0, 2])
    qml.SingleExcitation(-x[1], [1, 3])
    qml.adjoint(qml.SingleExcitationPlus(x[2], [1, 2]))


def through_cliffords(x):
    qml.BasisState(HARTREE_FOCK, range(4))
    qml.H(0), qml.CNOT([0, 3]), qml.S(3), qml.T(1)
    qml.RZ(x[0], 0)
    qml.adjoint(qml.S(3)), qml.CNOT([0, 3]), qml.H(0)
    qml.PauliRot(x[1], "XXXY", range(4))
    qml.evolve(qml.X(0) @ qml.Y(2) - qml.Y(0) @ qml.X(2), x[2])
    qml.CRY(x[3], [0, 3]), qml.RX(0.2, 1), qml.CNOT([1, 2]), qml.SWAP([0, 3])


ANSATZE = {
    "by hand": (by_hand, 3),
    "Cliffords": (through_cliffords, 4),
    "UCCSD": (
        lambda x: qml.UCCSD(x, range(4), [[0, 1, 2], [1, 2, 3]], [[[0, 1], [2, 3]]], HARTREE_FOCK),
        3,
    ),
    "kUpCCGSD": (lambda x: qml.kUpCCGSD(x.reshape(1, 6), range(4), init_state=HARTREE_FOCK), 6),
    "GateFabric": (lambda x: qml.GateFabric(x.reshape(2, 1, 2), range(4), HARTREE_FOCK), 4),
}


def qnode(ansatz, observable=H2, device="icans.qubit"):
    def circuit(x):
        ansatz(x)
        return qml.expval(observable)

    return qml.QNode(circuit, qml.device(device, seed=0))


def exact_gradient(cost, x):
    exact = qml.QNode(cost.func, qml.device("default.qubit"))
    return np.array([exact(x + 1e-6 * e) - exact(x - 1e-6 * e) for e in np.eye(len(x))]) / 2e-6


def focused(cost, x, aim, sampling="auto"):
    step = Step(cost, Arguments((x,)), {}, Sampler(sampling, 0), FocusedPlan())
    return step, step.plan.focus(step.trace(x, 2), x, aim, step.generator)


@pytest.mark.parametrize("name", ANSATZE)
def test_the_prediction_and_the_shots_agree_with_exact_differences(name):
    ansatz, size = ANSATZE[name]
    cost, x = qnode(ansatz, COMPLEX), np.random.default_rng(1).normal(0, 0.02, size)
    step, request = focused(cost, x, GradientSize(1e8, 1e18))
    exact = exact_gradient(cost, x)
    assert step.plan.name_for(request) == "focused"
    (part,) = request.selection.point.predicted
    assert part.prediction.slope.sum(axis=1) == pytest.approx(exact, abs=1e-3)
    gradient, variance = measure(step, [request])[0][0].gradient()
    assert (np.abs(gradient - exact) <= 4.5 * np.sqrt(variance) + 1e-8).all()
    assert variance.max() < 1e-4


def test_what_symmetry_drops_is_zero():
    h4 = molecule("h4")
    x = np.zeros(len(h4.excitations))
    x[[0, 5]] = 1.1, -0.8
    _, request = focused(qnode(h4.ansatz, h4.hamiltonian), x, GradientSize(1e4, 1e4))
    (part,) = request.selection.point.predicted
    is_allowed = part.is_allowed

    @qml.qnode(qml.device("lightning.qubit", wires=8))
    def state(x):
        h4.ansatz(x)
        return qml.state()

    here = state(x)
    tangents = np.array([state(x + 1e-5 * e) - state(x - 1e-5 * e) for e in np.eye(len(x))]) / 2e-5
    applied = np.array(
        [
            sum(c[0] * (word.to_mat(range(8), format="csr") @ here) for word, c in words.items())
            for words in part.analysis.bundles.words
        ]
    )
    slopes = 2 * (tangents @ applied.conj().T).real
    assert np.abs(slopes[~is_allowed]).max() < 1e-9 < np.abs(slopes[is_allowed]).max()
    assert is_allowed.mean() < 0.1


def test_a_device_is_sent_what_is_billed_and_far_fewer_circuits():
    h4 = molecule("h4")
    cost, x = qnode(h4.ansatz, h4.hamiltonian, "default.qubit"), np.zeros(len(h4.excitations))
    optimizer = icans.AutoCANSOptimizer(sampling="device", seed=0)
    quoted = icans.quote(cost, x, optimizer=optimizer)
    with qml.Tracker(cost.device) as tracker:
        moved = optimizer.step(cost, x)
    record = optimizer.last_step
    assert tracker.totals["shots"] == record.shots_used == quoted.shots
    lean = icans.quote(cost, x, optimizer=icans.AutoCANSOptimizer(plan="lean"))
    assert record.circuits < lean.circuits / 10
    assert not moved[record.shots == 0].any()
    assert cost(moved) < cost(x) - 0.03


def measured_first(x):
    qml.measure(3)
    by_hand(x)


def layers(x):
    for wire in range(3):
        qml.RY(x[wire], wire)
    qml.CZ([0, 1])


COMMUTING = qml.Hamiltonian(*H2.terms(), grouping_type="commuting")
NOTHING_TO_GO_ON = {
    "far from a basis state": (qnode(by_hand), [1.5, 2.0, -2.0]),
    "a superposition": (qnode(lambda x: (qml.H(0), by_hand(x))), [0.0] * 3),
    "no excitations": (qnode(layers, COMPLEX), [0.0] * 3),
    "a maximum": (qnode(by_hand, -H2 + 0.1 * qml.Z(3)), [0.0] * 3),
    "a measurement": (qnode(measured_first, device="default.qubit"), [0.0] * 3),
    "angles that are not linear": (qnode(lambda x: by_hand(qml.math.sin(x))), [0.0] * 3),
    "entangling groups": (qnode(by_hand, COMMUTING), [0.0] * 3),
}


@pytest.mark.parametrize("name", NOTHING_TO_GO_ON)
def test_with_nothing_to_go_on_it_is_the_lean_plan(name):
    cost, x = NOTHING_TO_GO_ON[name]
    auto, lean = (icans.AutoCANSOptimizer(seed=0, plan=plan) for plan in ("auto", "lean"))
    assert (auto.step(cost, np.array(x)) == lean.step(cost, np.array(x))).all()
    assert auto.last_step.circuits == lean.last_step.circuits


@pytest.mark.parametrize(
    "use",
    [
        lambda plan: icans.ICANSOptimizer(plan=plan),
        lambda plan: icans.baselines.AdamOptimizer(plan=plan),
        lambda plan: icans.estimate_gradient(qnode(by_hand), np.zeros(3), plan=plan),
        lambda plan: icans.estimate_value(qnode(by_hand), np.zeros(3), shots=100, plan=plan),
    ],
)
def test_a_rule_that_cannot_renew_the_plan_refuses_it(use):
    with pytest.raises(ValueError, match=r"plan='focused'.*AutoCANSOptimizer.*plan='lean'"):
        use("focused")
