"""Costs as people write them get the gradient that they mean."""

import collections
import math
import pickle
from contextlib import nullcontext

import autograd
import generated
import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans import patches

DEVICE = qml.device("default.qubit", seed=3)
ROWS = np.array([0.2, 1.0, 2.5])


def qnode(body):
    return qml.QNode(body, DEVICE)


@qnode
def p(angle):
    qml.RY(angle, 0)
    return qml.probs(0)


@qnode
def z(first, second=0.0):
    qml.RY(first, 0)
    qml.RX(second, 0)
    return qml.expval(qml.Z(0))


def one_target_for_all_rows(w):
    target, loss = np.zeros(2), 0
    for label, row in enumerate(ROWS[::2]):
        target.fill(0)
        target[label] = 1
        loss += pnp.sum((p(row + w) - target) ** 2)
    return loss


def one_scale_for_all_rows(w):
    scale, loss = np.ones(()), 0
    for row in ROWS:
        scale[...] = row
        loss += z(scale * w)
    return loss


def masked_hinge(w):
    margins = 0.5 - np.array([1, -1, -1]) * z(ROWS + w)
    return sum(margins[margins > 0]) + z(w) / 10


def with_an_idle_wire(w):
    return qnode(lambda: (qml.RY(w, 0), (qml.probs(), qml.expval(qml.Z(1))))[1])()[0][1]


def behind_a_control(gate):
    def body(w):
        qml.H(2)
        gate(w)
        return qml.expval(qml.X(2))

    return qnode(body)


FIELD = qml.Hamiltonian([0.7, -0.4], [qml.X(0) @ qml.X(1), qml.Z(0)])
FROZEN = pnp.array([0.1, 0.5], requires_grad=False)
#: Each with its derivative at 0.3.
COSTS = {
    "a reused target": (one_target_for_all_rows, 0.039),
    "a reused scale": (one_scale_for_all_rows, -ROWS @ np.sin(0.3 * ROWS)),
    "a masked hinge": (masked_hinge, -0.993),
    "batch_params": (lambda w: pnp.sum(qml.batch_params(z)(FROZEN, w + FROZEN.numpy())), None),
    "batch_input": (lambda w: pnp.sum(qml.batch_input(z, argnum=0)(FROZEN, w)), -0.553),
    "an idle wire": (with_an_idle_wire, 0.0),
    "a product": (lambda w: pnp.prod(pnp.array([z(w, 1.3), z(w, 1.5)])), -0.011),
    "a quotient": (lambda w: z(w) / z(0.9), -math.sin(0.3) / math.cos(0.9)),
    "a fixed controlled rotation": (
        behind_a_control(lambda w: (qml.ctrl(qml.PauliRot(0.3, "XY", [0, 1]), 2), qml.RY(w, 2))),
        -0.292,
    ),
    "a wrapped evolution": (
        behind_a_control(lambda w: qml.adjoint(qml.ctrl(qml.evolve(FIELD, w), 2))),
        -math.sqrt(0.65) * math.sin(0.3 * math.sqrt(0.65)),
    ),
    "a root": (behind_a_control(lambda w: qml.pow(qml.RY(w, 2), 0.5)), -math.sin(0.15) / 2),
    "exp of a sum": (
        qnode(lambda w: (qml.exp(qml.X(0) + qml.Z(1), -1j * w), qml.expval(qml.Z(0)))[1]),
        -1.129,
    ),
    "a shadow": (qnode(lambda w: (qml.RY(w, 0), qml.shadow_expval(qml.Z(0)))[1]), -math.sin(0.3)),
    "a floored logarithm": (lambda w: -pnp.log(p(w + 0.4)[0] + 1e-3), 0.365),
    "a flat branch": (lambda w: max(0, -z(w)), 0.0),
    "a classical branch": (lambda w: w**2 if z(w) > 0 else z(w), 0.6),
    "sorting": (lambda w: sorted([z(w), z(w + 1)])[0], -math.sin(1.3)),
    "an argmax": (lambda w: z(ROWS + w)[pnp.argmax(z(-ROWS))], -math.sin(0.5)),
    "allclose": (lambda w: 0 if qml.math.allclose(z(w), 0) else z(w), -math.sin(0.3)),
    "an unwrapped test": (lambda w: z(w) * (qml.math.toarray(z(w)) > 0), -math.sin(0.3)),
}


@pytest.mark.parametrize("name", COSTS)
def test_the_gradient_is_right_and_few_shots_do_not_end_a_run(name):
    cost, expected = COSTS[name]
    if expected is None:
        expected = (cost(pnp.array(0.3001)) - cost(pnp.array(0.2999))) / 2e-4
    with generated.expected_counts():
        found = icans.estimate_gradient(cost, 0.3, shots=10**7)
    assert found.gradient[0] == pytest.approx(expected, abs=6e-4)
    w = 0.3
    optimizer = icans.AutoCANSOptimizer(seed=0) if "quot" in name else icans.ICANSOptimizer(seed=0)
    is_flat = name == "a flat branch"
    if "idle" not in name:
        with pytest.warns(UserWarning, match="zero by construction") if is_flat else nullcontext():
            for _ in range(20):
                w = optimizer.step(cost, w)
    assert np.isfinite(w)


def test_a_floored_logarithm_gets_its_largest_second_derivative_as_l():
    optimizer = icans.ICANSOptimizer()
    optimizer.step(COSTS["a floored logarithm"][0], 0.3)
    assert 500 <= optimizer.lipschitz < 1500


def assigned(w):
    out = np.zeros(1)
    out[0] = z(w)
    return out[0] + z(w)


@pytest.mark.parametrize(
    "cost",
    [
        lambda w: float(z(w)),
        lambda w: math.exp(z(w)) + z(w),
        lambda w: z(w) * autograd.tracer.getval(z(w)),
        lambda w: z(w) + w * z(w).item(),
        lambda w: z(w, float(z(w))),
        assigned,
    ],
)
def test_a_number_that_flows_into_the_result_is_refused_and_its_shots_count(cost):
    optimizer = icans.ICANSOptimizer()
    with qml.Tracker(DEVICE) as tracker, pytest.raises(ValueError, match="computes its result"):
        optimizer.step(cost, 0.3)
    assert optimizer.total_shots_used == tracker.totals["shots"] > 0


@pytest.mark.parametrize("sampling", ["auto", "device"])
def test_a_look_is_one_batch_of_what_is_new_and_is_counted(sampling, capsys):
    def cost(w):
        first, second = z(w), p(w)[0]
        print(f"{first:.2f}", second, np.shape(second), len(p(w)))
        return first + z(2 * w) + (second if float(second) > 0 else 0)

    with qml.Tracker(DEVICE) as tracker:
        found = icans.estimate_gradient(cost, 0.3, shots=1000, sampling=sampling)
    assert (found.shots_used, found.device_calls) == (tracker.totals["shots"], 2) == (8000, 2)
    printed = capsys.readouterr().out.split()
    assert list(map(float, printed[:2])) == pytest.approx([0.955, 0.978], abs=0.04)


def test_reading_a_type_is_no_look():
    def cost(w):
        value = qml.math.stack([z(w), qml.math.cast_like(1.0, z(w))])
        assert (pnp.shape(value), value.dtype, pnp.iscomplexobj(value)) == ((2,), float, False)
        return qml.math.dot(value, np.array([1.0, 2.0]))

    assert icans.estimate_gradient(cost, 0.3, shots=10).shots_used == 20


@pytest.mark.parametrize("budget", [7, 50, 333])
def test_looks_keep_the_budget_and_a_run_with_them_resumes(budget, tmp_path):
    def run(shots, **options):
        optimizer = icans.ICANSOptimizer(seed=1)
        cost = COSTS["sorting"][0]
        return icans.minimize(cost, 0.3, shot_budget=shots, optimizer=optimizer, **options)

    with qml.Tracker(DEVICE) as tracker:
        first = run(budget + 1, checkpoint=tmp_path / "run")
    assert budget - 8 < first.shots_used == tracker.totals["shots"] <= budget + 1
    assert run(1000, checkpoint=tmp_path / "run").history[0].params == first.history[0].params


def test_a_quote_includes_a_printed_value_and_refuses_to_guess_a_branch():
    def cost(w):
        lines.append(f"{z(w):.3f}")
        return z(w)

    lines, optimizer = [], icans.ICANSOptimizer()
    quoted = icans.quote(cost, 0.3, optimizer=optimizer)
    optimizer.step(cost, 0.3)
    assert (quoted.shots, quoted.device_calls) == (optimizer.shots_used, 2)
    assert lines[0] == "<not measured>" and abs(float(lines[1])) <= 1
    with pytest.raises(ValueError, match="not known before that has run"):
        icans.quote(COSTS["sorting"][0], 0.3)


def test_a_kept_value_is_an_estimate_or_says_that_it_is_none():
    def cost(w):
        kept.append(1 - p(w)[1])
        return kept[-1]

    kept, optimizer = [], icans.ICANSOptimizer(min_shots=10**4)
    optimizer.step(cost, 1.0)
    assert f"{kept[0]:.3f}" == str(kept[0]) == "<not measured>"
    for use in (float, bool, lambda value: value + 1, pnp.sin, pickle.dumps):
        with pytest.raises(ValueError, match="not measured"):
            use(kept[0])
    _, value = optimizer.step_and_cost(cost, 1.0)
    assert float(kept[1]) == pytest.approx(value) == pytest.approx(0.77, abs=0.02)
    assert type(2 * kept[1]) is np.float64 and kept[1] > 0.5
    assert pickle.loads(pickle.dumps(kept[1])) == np.mean(kept[1:])


Pair = collections.namedtuple("Pair", "a b")


def test_parameters_may_be_nested():
    def cost(tree, scale=1.0):
        return scale * z(tree["y"][0][1], tree["x"].b) + tree["x"].a ** 2

    tree = {"y": [pnp.array([0.1, 0.4]), "label"], "x": Pair(pnp.array(0.5), pnp.array(0.7))}
    found = icans.estimate_gradient(cost, tree, 2.0, shots=10**7).gradient
    expected = [0, -2 * np.sin(0.4) * np.cos(0.7), 1.0, -2 * np.cos(0.4) * np.sin(0.7)]
    np.testing.assert_allclose(found, expected, atol=3e-3)
    moved = icans.minimize(cost, tree, shot_budget=500).params
    assert list(moved) == ["y", "x"] and type(moved["x"]) is Pair and moved["y"][1] == "label"
    assert moved["y"][0].requires_grad and moved["x"].a < tree["x"].a == 0.5
    assert type(icans.AutoCANSOptimizer().step(lambda w: z(*w), (0.3, np.array(0.2)))) is tuple


def test_a_container_beside_a_trainable_argument_is_data():
    def cost(w, data):
        return z(w, data[0])

    optimizer, data = icans.ICANSOptimizer(), [pnp.array(0.2)]
    with pytest.warns(UserWarning, match="Argument 1 is a list .* stays frozen"):
        assert optimizer.step(cost, pnp.array(0.3), data)[1] is data
    optimizer.step(cost, pnp.array(0.3), [np.array(0.2)])


@pytest.mark.parametrize(
    ("owner", "name", "value", "words"),
    [
        (qml.workflow.execution, "run", None, "workflow.execution.run is gone"),
        (qml, "execute", lambda *_: [0.0], "qml.execute no longer"),
        (autograd.numpy, "negative", lambda box: -box._value, "autograd's primitives"),
    ],
)
def test_a_changed_library_is_named_at_the_first_step(owner, name, value, words, monkeypatch):
    monkeypatch.setattr(owner, name, value) if value else monkeypatch.delattr(owner, name)
    patches.check.cache_clear()
    with pytest.raises(RuntimeError, match=f"cannot work with PennyLane .*{words}"):
        icans.ICANSOptimizer().step(z, 0.3)
