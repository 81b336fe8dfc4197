"""What the tracer follows, what it refuses, and that it never reuses a stale trace."""

import functools
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import autograd
import numpy as np
import pennylane as qml
import pytest
from helpers import HAMILTONIAN, START, run, vqe
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans.tracing.trace import TracedOnce

DEVICE = qml.device("default.qubit", wires=2)
energy = vqe(DEVICE)


def on_device(gates, measure=lambda: qml.expval(qml.Z(0))):
    @qml.qnode(DEVICE)
    def circuit(x):
        gates(x)
        return measure()

    return circuit


def rotate(x):
    qml.RX(x[0], 0)


class Opaque(qml.operation.Operation):
    @staticmethod
    def compute_matrix(angle):
        return qml.RX.compute_matrix(angle**2)


def in_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(energy, x).result() + energy(x)


def executes(x):
    tape = qml.tape.QuantumScript([qml.RX(x[0], 0)], [qml.expval(qml.Z(0))])
    return qml.execute([tape], DEVICE)[0]


REFUSED = {
    "a vector": (on_device(rotate, lambda: qml.probs(0)), "must return a scalar"),
    "a tuple": (lambda x: (energy(x), energy(x)), "must return a scalar"),
    "samples": (on_device(rotate, lambda: qml.sample(qml.Z(0))), "returns sample"),
    "counts": (on_device(rotate, qml.counts), "returns counts"),
    "a state": (on_device(rotate, qml.state), "returns state"),
    "an entropy": (on_device(rotate, lambda: qml.vn_entropy(0)), "returns vnentropy"),
    "no QNode": (lambda x: pnp.sum(x**2), "no QNode result"),
    "no shift rule": (on_device(lambda x: Opaque(x[0], 0)), "Opaque .* no parameter-shift rule"),
    "a trained matrix": (
        on_device(lambda x: qml.QubitUnitary(qml.RY.compute_matrix(x[0]), 0)),
        "no parameter-shift rule",
    ),
    "a trained state that is undone": (
        on_device(lambda x: qml.adjoint(qml.AmplitudeEmbedding(x[:2], 0, normalize=True))),
        "no parameter-shift rule",
    ),
    "postselection": (
        on_device(lambda x: (rotate(x), qml.measure(0, postselect=1))),
        "postselects",
    ),
    "a classical shadow": (on_device(rotate, lambda: qml.classical_shadow([0])), "classicalshadow"),
    "a qutrit": (
        qml.QNode(
            lambda x: (qml.TRY(x[0], 0), qml.expval(qml.GellMann(0, 3)))[1],
            type("Qutrits", (qml.devices.NullQubit,), {"name": "default.qutrit"})(1),
        ),
        "qutrits",
    ),
    "a root of a general gate": (
        on_device(lambda x: qml.pow(qml.Rot(*x, 0), 0.5)),
        "no parameter-shift rule",
    ),
    "trained terms that do not commute": (
        on_device(lambda x: qml.evolve(qml.dot(x[:2], [qml.X(0), qml.Z(0)]), x[2])),
        "no parameter-shift rule",
    ),
    "a median": (lambda x: pnp.median(pnp.array([energy(x), energy(2 * x)])), "cannot different"),
    "a plain parameter": (lambda x: energy(x) * math.exp(x[0]), "cannot be followed"),
    "a spectral norm": (lambda x: pnp.linalg.norm(energy(x) * np.eye(2), 2), "linalg.svd"),
    "a nested gradient": (lambda x: autograd.grad(energy)(x)[0], "differentiates a QNode"),
    "qml.execute": (executes, "qml.execute"),
    "another thread": (in_thread, "another thread"),
    "parameter * operator": (
        qml.QNode(lambda x: qml.expval(x[0] * qml.Z(0)), DEVICE),
        r"Write operator \* parameter",
    ),
    "NaN angle": (lambda x: energy(x + np.nan), "finite"),
    "NaN label": (lambda x: (energy(x) - np.nan) ** 2, "NaN"),
    "not Hermitian": (on_device(rotate, lambda: qml.expval(1j * qml.X(0))), "finite and real"),
    "a gradient transform": (qml.gradients.param_shift(energy), "return a derivative"),
    "no bound": (lambda x: -pnp.log(1 + on_device(rotate)(x)), "Pass lipschitz="),
    "a constant": (on_device(rotate, lambda: qml.expval(qml.I(0))), "it is constant"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_before_any_shot_and_nothing_changes(name):
    cost, message = REFUSED[name]
    call, optimizer = qml.QNode.__call__, icans.ICANSOptimizer()
    before = optimizer.state_dict()
    with qml.Tracker(DEVICE) as tracker, pytest.raises(ValueError, match=message):
        optimizer.step(cost, START)
    assert not tracker.totals
    assert optimizer.state_dict() == before
    assert qml.QNode.__call__ is call
    assert not qml.QueuingManager.recording()
    assert energy(START) == pytest.approx(0.87562417)


def exact_gradient(cost, x, **kwargs):
    return icans.estimate_gradient(cost, x, shots=10**8, kwargs=kwargs, seed=0).gradient


@pytest.mark.parametrize("device", ["default.qubit", "icans.qubit"])
def test_a_cost_that_changes_between_calls_is_traced_anew(device):
    closure = {"matrix": np.eye(2), "weights": np.array([1.0, 0.5]), "gate": qml.RX, "wire": 0}

    @qml.qnode(qml.device(device, wires=2))
    def cost(x, data=0.1, word="XY", flip=False):
        qml.QubitUnitary(closure["matrix"], 0)
        qml.RY(data, 1)
        closure["gate"](x[0] * data, closure["wire"])
        qml.PauliRot(x[1], word, [0, 1])
        qml.ctrl(qml.RY, 0, control_values=[flip])(x[2], 1)
        return qml.expval(qml.dot(closure["weights"], [qml.Z(0), qml.X(1)]))

    def check(**kwargs):
        expected = qml.grad(cost)(pnp.array(START), **kwargs)
        np.testing.assert_allclose(exact_gradient(cost, START, **kwargs), expected, atol=2e-3)

    for kwargs in ({}, {"data": 1.3}, {"word": "ZY"}, {"flip": True}, {"data": 0.0}):
        check(**kwargs)
    closure["matrix"][:] = [[0, 1], [1, 0]]
    check()
    closure["weights"][1] = -2
    check()
    for change in ({"gate": qml.RY}, {"wire": 1}, {"matrix": np.eye(2)}):
        closure.update(change)
        check(data=0.9)


def test_the_cost_runs_once_a_step_and_a_kept_parameter_is_a_constant():
    seen = []

    def cost(x):
        seen.append(x)
        return energy(x) + pnp.sum((x - seen[0]) ** 2) + energy(seen[0]) * (len(seen) > 1)

    exact_gradient(cost, START)
    expected = qml.grad(energy)(pnp.array(START + 1)) + 2
    np.testing.assert_allclose(exact_gradient(cost, START + 1), expected, atol=2e-3)
    assert len(seen) == 2


@pytest.mark.parametrize(
    "options",
    [
        {"shots": 7},
        {"shots": (2, 3, 5)},
        {"cache": {}},
        *({"diff_method": method} for method in (None, "adjoint", "backprop", "finite-diff")),
    ],
    ids=str,
)
@pytest.mark.parametrize("sampling", ["auto", "device"])
def test_the_settings_of_a_qnode_are_overridden_and_left_alone(options, sampling):
    cost = vqe("default.qubit", **options)
    before = {**vars(cost), **cost.execute_kwargs, "device shots": cost.device.shots}
    estimate = functools.partial(
        icans.estimate_gradient, cost, START, shots=2000, sampling=sampling
    )
    first, second = estimate(), estimate()
    assert first.shots_used == 2 * 3 * 3 * 2000
    assert (first.gradient != second.gradient).any()
    np.testing.assert_allclose(first.gradient, qml.grad(energy)(pnp.array(START)), atol=0.1)
    assert {**vars(cost), **cost.execute_kwargs, "device shots": cost.device.shots} == before
    assert not options.get("cache")


def shots_of(cost, x=START, shots=10):
    return icans.estimate_gradient(cost, x, shots=shots).shots_used


def test_shot_counts():
    assert shots_of(energy) == shots_of(lambda x: 3 - 2 * energy(x) + x[0] ** 2) == 2 * 3 * 3 * 10
    assert shots_of(lambda x: energy(x) ** 2) == 2 * 3 * 3 * 10 + 3 * 10
    assert shots_of(energy, shots=[2, 3, 4]) == 2 * 3 * 9
    assert shots_of(on_device(lambda x: qml.RX(x[0] + x[1], 0)), shots=[5, 9, 50]) == 2 * 9
    assert shots_of(on_device(lambda x: qml.CRX(x[0], [1, 0]))) == 4 * 10
    two = on_device(rotate, lambda: (qml.expval(qml.Z(0)), qml.expval(qml.X(0))))
    assert shots_of(lambda x: two(x)[0]) == 2 * 10


def test_a_users_grouping_is_honoured():
    apart = qml.Hamiltonian([1.0, 1.0], [qml.Z(0), qml.Z(1)])
    assert shots_of(vqe(DEVICE, apart)) == 60
    apart.grouping_indices = ((0,), (1,))
    assert shots_of(vqe(DEVICE, apart)) == 120


def test_traced_once_takes_the_same_steps():
    cost = vqe()
    ends = [
        run(icans.ICANSOptimizer(seed=1), c, START, 20) for c in (cost, TracedOnce(cost, START))
    ]
    np.testing.assert_allclose(*ends, atol=1e-12)
    with pytest.raises(ValueError, match="cannot be traced once"):
        TracedOnce(lambda x: cost(x**2), START)


def test_two_optimizers_and_a_plain_qnode_in_three_threads():
    def optimize(device, sampling):
        cost, optimizer = vqe(device), icans.ICANSOptimizer(sampling=sampling, max_shots=20)
        return run(optimizer, lambda x: (cost(x) + 3) ** 2, START, 25).tolist()

    def call_plainly():
        values = set()
        while not finished.is_set():
            values.add(float(plain(START)))
        return values

    plain, finished = vqe("default.qubit", HAMILTONIAN), threading.Event()
    runs = [("default.qubit", "device"), ("icans.qubit", "auto")]
    alone = [optimize(*options) for options in runs]
    with ThreadPoolExecutor(3) as pool:
        third = pool.submit(call_plainly)
        try:
            together = list(pool.map(lambda options: optimize(*options), runs))
        finally:
            finished.set()
    assert together == alone
    assert third.result() == {float(plain(START))}
