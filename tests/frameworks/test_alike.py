"""JAX and Torch get the same gradients, circuits, jobs and checkpoints as autograd."""

import subprocess
import sys
import types

import numpy as np
import pennylane as qml
import pytest
from framework_cases import CASES, FRAMEWORKS, array, build, flat, own_gradient
from helpers import OPTIMIZERS, START, check_moments, vqe

import pennylane_icans as icans

foreign = pytest.mark.parametrize("framework", ["jax", "torch"])


def variant(way, name):
    if way in FRAMEWORKS:
        return way, *build(name, way)
    import jax

    if way == "vmap":
        return "jax", *build(name, "jax", mapped=lambda function: jax.vmap(function, (None, 0)))
    cost, params, _ = build(name, "jax", "default.qubit")
    (compiled := jax.jit(cost))(params)
    return "jax", compiled, params, _


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["jax", "warm jit", "vmap", "torch"])
def test_bias_variance_and_count(way, name):
    framework, cost, params, device = variant(way, name)
    exact = own_gradient(framework, *build(name, framework, "default.qubit")[:2])
    shots = 3000 if name == "cross-entropy" else 4
    with qml.Tracker(device) as tracker:
        found = [
            icans.estimate_gradient(cost, params, shots=shots, seed=seed, plan=plan)
            for seed in range(40)
            for plan in ("paper", "lean")
        ]
    check_moments(found, exact, is_linear=name == "VQE")
    assert sum(estimate.shots_used for estimate in found) == tracker.totals["shots"]
    precise = icans.estimate_gradient(cost, params, shots=10**8, seed=0)
    np.testing.assert_allclose(precise.gradient, exact, atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_all_three_send_the_same_circuits(name):
    sent = []
    for framework in FRAMEWORKS:
        cost, params, device = build(name, framework, "default.qubit")
        tapes, execute = [], device.execute
        device.execute = lambda batch, t=tapes, e=execute, **k: (t.extend(batch), e(batch, **k))[1]
        icans.AutoCANSOptimizer(sampling="device", seed=0).step(cost, params)
        shape = [(t.shots, [(op.name, op.wires) for op in t.operations]) for t in tapes]
        sent.append((shape, np.concatenate([t.get_parameters(False) for t in tapes])))
    for shape, angles in sent[1:]:
        assert shape == sent[0][0]
        np.testing.assert_allclose(angles, sent[0][1], atol=1e-6)


@foreign
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_steps_as_in_autograd(framework, name):
    ends = []
    for x in (START, array(framework, START)):
        optimizer, cost = OPTIMIZERS[name](seed=0), vqe()
        for _ in range(4):
            new, _ = optimizer.step_and_cost(cost, x)
            assert (type(new), new.dtype) == (type(x), x.dtype)
            x = new
        ends.append(flat([x]))
    np.testing.assert_allclose(*ends, atol=1e-4)


@foreign
def test_a_run_resumes_to_the_same_parameters(framework, tmp_path):
    def run(path, stop=None):
        cost, params, _ = build("hybrid", framework)
        options = {"optimizer": icans.AutoCANSOptimizer(seed=0), "checkpoint": tmp_path / path}
        return icans.minimize(
            cost, params, shot_budget=3000, callback=lambda r: r.step == stop, **options
        )

    assert run("parts", stop=3).reason == "callback"
    whole, resumed = run("whole"), run("parts")
    assert len(whole.history) == len(resumed.history) > 5
    assert flat(whole.params).tolist() == flat(resumed.params).tolist()
    assert whole.value == resumed.value


@foreign
def test_values_and_quotes(framework):
    cost, params, _ = build("squared loss", framework)
    exact = build("squared loss", "autograd")
    for found in (
        icans.estimate_value(cost, params, precision=0.01, seed=0),
        icans.estimate_value(lambda: cost(params), precision=0.01, seed=0),
    ):
        assert abs(found.value - exact[0](exact[1])) < 4 * found.standard_error <= 0.04
    assert icans.quote(cost, params) == icans.quote(*exact[:2])


@foreign
def test_the_variance_follows_a_stopped_gradient(framework):
    circuit, x = vqe(observable=qml.Z(0)), array(framework, START)

    def cost(x):
        return qml.math.detach(circuit(x + 0.5)) * circuit(x)

    found = [icans.estimate_gradient(cost, x, shots=200, seed=seed) for seed in range(80)]
    reported = np.mean([estimate.variance / estimate.shots for estimate in found], axis=0)
    ratio = reported / np.var([estimate.gradient for estimate in found], axis=0, ddof=1)
    np.testing.assert_allclose(np.log(ratio), 0, atol=3.5 * np.sqrt(2 / 80))


@foreign
def test_a_branch_on_a_measured_value_is_looked_at_and_counted(framework):
    circuit = vqe()

    def cost(x):
        energy = circuit(x)
        return 3 * energy if energy > -10 else -energy

    with qml.Tracker(circuit.device) as tracker:
        found = icans.estimate_gradient(cost, array(framework, START), shots=10**6, seed=0)
    plain = icans.estimate_gradient(circuit, START, shots=10**6, seed=0)
    np.testing.assert_allclose(found.gradient, 3 * plain.gradient, atol=0.02)
    assert found.shots_used == tracker.totals["shots"] > plain.shots_used


@foreign
def test_what_cannot_be_followed_is_refused_before_any_shot(framework):
    circuit, x = vqe("default.qubit"), array(framework, START)
    other = array({"jax": "torch", "torch": "jax"}[framework], START)
    tape = qml.tape.QuantumScript([], [qml.probs(0)], shots=1)
    refusals = [
        (lambda a, b: circuit(a), (x, other), "mixes"),
        (lambda a, b: circuit(a), (x, array("autograd", START)), "mixes"),
        (lambda a: a * circuit(a), (x,), "must return a scalar"),
        (lambda a: a.sum(), (x,), "depends on no QNode"),
        (lambda a: qml.execute([tape], circuit.device), (x,), "cannot be set or counted"),
        (circuit, (x * np.nan,), "must be finite"),
    ]
    with qml.Tracker(circuit.device) as tracker:
        for cost, args, message in refusals:
            with pytest.raises((TypeError, ValueError), match=message):
                icans.AutoCANSOptimizer().step(cost, *args)
    assert not tracker.totals


def test_catalyst_and_tensorflow_are_refused(monkeypatch):
    class QJIT:
        def __call__(self, x):
            raise AssertionError("it ran")

    monkeypatch.setitem(sys.modules, "catalyst", types.ModuleType("catalyst"))
    sys.modules["catalyst"].QJIT, compiled = QJIT, QJIT()
    for cost in (compiled, lambda x: 2 * compiled(x)):
        with pytest.raises(TypeError, match="qjit"):
            icans.minimize(cost, START)
    variable = type("Variable", (), {"__module__": "tensorflow.python", "dtype": float})()
    with pytest.raises(TypeError, match="TensorFlow"):
        icans.minimize(vqe(), variable)


@pytest.mark.slow
def test_neither_is_imported_until_it_is_used():
    """PennyLane itself imports JAX if it can."""
    program = """
import sys
import pennylane as qml, pennylane_icans as icans
cost = qml.QNode(lambda x: (qml.RY(x, 0), qml.expval(qml.Z(0)))[1], qml.device("default.qubit"))
assert icans.minimize(cost, 1.0, shot_budget=200).shots_used
assert not {"torch", "pennylane_icans.tracing.jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
