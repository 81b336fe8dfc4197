"""What is JAX's own: pytrees, dtypes and its transformations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from framework_cases import ROWS, WEIGHTS, check_close, layer, own_gradient

import pennylane_icans as icans
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import trace

DEVICE, X = qml.device("default.qubit", seed=0), jnp.asarray(ROWS)


@qml.qnode(DEVICE)
def model(w, row):
    layer(w, row)
    return qml.expval(qml.Z(0))


@qml.qnode(DEVICE)
def templates(w, row):
    qml.AngleEmbedding(row, [0, 1])
    qml.StronglyEntanglingLayers(jnp.stack([w, w**2])[None], [0, 1])
    return qml.probs([0, 1])


@qml.qnode(DEVICE)
def trained_coefficients(w, scale):
    layer(w, ROWS[0])
    return qml.expval(qml.dot([scale * w[0], 0.5], [qml.X(0), qml.Z(1)]))


@qml.qnode(DEVICE)
def constant_arrays(w):
    qml.BasisState(jnp.array([1, 0]), [0, 1])
    qml.QubitUnitary(jnp.array([[0.0, 1.0], [1.0, 0.0]]), 1)
    layer(w, X[0])
    return qml.expval(qml.Hermitian(jnp.array([[1.0, 2.0], [2.0, 0.0]]), 0))


@jax.custom_vjp
def doubled_slope(value):
    return value


doubled_slope.defvjp(lambda value: (value, None), lambda _, slope: (2 * slope,))


clipped = jax.custom_vjp(lambda value: value)
clipped.defvjp(lambda value: (value, None), lambda _, slope: (jnp.clip(slope, -0.1, 0.1),))


def closed_over(w):
    def of_row(row):
        return qml.QNode(lambda: (layer(w, row), qml.expval(qml.Z(0)))[1], DEVICE)()

    return jnp.sum(jax.vmap(of_row)(X) ** 2)


COSTS = {
    "templates under vmap": lambda w: jax.vmap(templates, (None, 0))(w, X)[:, 1].sum(),
    "nested vmap": lambda w: jnp.var(
        jax.vmap(jax.vmap(model, (None, 0)), (0, None))(jnp.stack([w, -2 * w]), X)
    ),
    "vmap over columns": lambda w: jax.vmap(model, (None, 1))(w, X.T * w[0]).sum(),
    "closed over": closed_over,
    "coefficients": lambda w: jax.vmap(trained_coefficients, (None, 0))(w, X[:, 0]).sum(),
    "constant arrays": constant_arrays,
    "scan": lambda w: jax.lax.scan(lambda total, row: (total + model(w, row), None), 0.0, X)[0],
    "relu and softmax": lambda w: jax.nn.log_softmax(jax.nn.relu(model(jax.nn.elu(w), X) * w))[0],
    "own derivative": lambda w: doubled_slope(model(doubled_slope(w), X[0])),
    "stop_gradient": lambda w: (z := model(w, X[0])) * jax.lax.stop_gradient(z + w[0]),
    "where": lambda w: jnp.where((z := model(w, X)) > 0.3, z, -2 * z).sum(),
    "at": lambda w: jnp.zeros(2).at[1].set(model(w.at[0].add(w[1]), X[0])) @ w[1:],
    "norm": lambda w: jnp.linalg.norm(model(w, X)) ** 2 + 0.1 * jnp.sum(w**2),
    "sort": lambda w: jnp.sort(model(w, X))[1],
    "cond": lambda w: jax.lax.cond((z := model(w, X[0])) > -2, jnp.sin, jnp.cos, z),
    "chained": lambda w: (model(w * model(w, X[1]), X) ** 2).sum(),
    "random key": lambda w: model(w + jax.random.normal(jax.random.key(0), (3,)), X[0]),
    "branch on a parameter": lambda w: model(w if w[0] > 0 else -w, X[0]),
}


@pytest.mark.parametrize("name", COSTS)
def test_the_gradient_is_that_of_jax(name):
    w = jnp.asarray(WEIGHTS)
    estimate = icans.estimate_gradient(COSTS[name], w, shots=10**8, seed=0, plan="lean")
    check_close(estimate, own_gradient("jax", COSTS[name], w))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Net:
    weights: jax.Array
    counter: jax.Array


def test_pytrees_keep_their_structure_and_dtypes():
    params = {
        "z": jnp.ones((), jnp.float16),
        "a": Net(jnp.asarray(WEIGHTS), jnp.array(3)),
        "b": 0.1,
    }

    def cost(p, rows, scale):
        return jnp.mean((scale * p["z"] * model(p["a"].weights, rows) + p["b"]) ** 2)

    optimizer = icans.AutoCANSOptimizer(seed=0)
    new, rows = optimizer.step(cost, params, ROWS, scale=jnp.array(2.0))
    assert rows is ROWS
    assert jax.tree.structure(new) == jax.tree.structure(params)
    assert jax.tree.map(jnp.result_type, new) == jax.tree.map(jnp.result_type, params)
    assert new["a"].counter == 3
    assert len(optimizer.last_step.gradient) == 5


def test_custom_derivatives_that_print_alike_are_kept_apart():
    w = jnp.asarray(WEIGHTS)
    exact = own_gradient("jax", lambda w: model(w, X[0]), w)
    for factor in (1.0, -0.5):
        backward, forward = jax.custom_vjp(lambda v: v), jax.custom_jvp(lambda v: v)
        backward.defvjp(lambda v: (v, None), lambda _, slope, k=factor: (k * slope,))
        forward.defjvp(lambda v, change, k=factor: (v[0], k * change[0]))
        for rule in (backward, forward):
            found = icans.estimate_gradient(lambda w, f=rule: f(model(w, X[0])), w, shots=10**8)
            check_close(found, factor * exact)


def test_a_cond_is_compiled_once():
    def cost(w):
        return jax.lax.cond((z := model(w, X[0])) > 0, lambda v: v**2, lambda v: -v, z)

    optimizer, w = icans.AutoCANSOptimizer(seed=0), jnp.asarray(WEIGHTS)
    w, programs = optimizer.step(cost, w), []
    for _ in range(2):
        programs.append(trace(cost, Arguments([w]), {}, np.asarray(w, float)).layout.outer._program)
    assert len({program._key for program in programs}) == 1


def test_data_by_position_is_trained_with_a_warning():
    with pytest.warns(UserWarning, match="positions 0, 1 .* by keyword"):
        found = icans.estimate_gradient(model, jnp.asarray(WEIGHTS), X[0])
    assert len(found.gradient) == 5


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_device_with_a_key_draws_fresh_shots(name):
    circuit = qml.QNode(model.func, qml.device(name, wires=2, seed=jax.random.PRNGKey(0)))
    own = qml.set_shots(circuit, 50)(WEIGHTS, ROWS[0])
    options = {"shots": 50, "sampling": "device", "kwargs": {"row": ROWS[0]}}
    first, second = (icans.estimate_gradient(circuit, WEIGHTS, **options) for _ in range(2))
    assert first.gradient.tolist() != second.gradient.tolist()
    assert qml.set_shots(circuit, 50)(WEIGHTS, ROWS[0]) == own


@pytest.mark.slow
def test_double_precision():
    with jax.experimental.enable_x64():
        w = jnp.asarray(WEIGHTS)
        new = icans.AutoCANSOptimizer(seed=0).step(COSTS["norm"], w)
        assert new.dtype == jnp.float64
        estimate = icans.estimate_gradient(COSTS["norm"], w, shots=10**8, seed=0)
        check_close(estimate, own_gradient("jax", COSTS["norm"], w))


def test_a_logged_value_is_measured(capsys):
    kept = []

    def cost(w):
        kept.append(z := model(w, X[0]))
        jax.debug.print("{}", z)
        return z

    icans.estimate_gradient(cost, jnp.asarray(WEIGHTS), shots=10**6, seed=0)
    exact = model(WEIGHTS, ROWS[0])
    for logged in (capsys.readouterr().out, kept[0], kept[0] + 0):
        assert float(logged) == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda step, w: jax.jit(lambda w: step(constant_arrays, w))(w), "inside jax.jit"),
        (lambda step, w: jax.jit(lambda: step(constant_arrays, WEIGHTS))(), "inside jax.jit"),
        (lambda step, w: step(lambda w: jax.grad(constant_arrays)(w)[0], w), "inside jax.grad"),
        (lambda step, w: step(jax.checkpoint(constant_arrays), w), "jax.checkpoint"),
        (lambda step, w: step(lambda w: w[0] * float(constant_arrays(w)), w), "cannot follow"),
        (lambda step, w: step(lambda w: constant_arrays(clipped(w)), w), "not linear in the"),
        (lambda step, w: step(lambda w: (constant_arrays(w), w), w), "return the loss alone"),
        (lambda step, w: step(lambda w: jnp.mean(model(w, ROWS)), WEIGHTS), "jnp.asarray"),
        (lambda step, w: step(lambda w: w[:1][model(w, ROWS[:1]) > 0].sum(), w), "jnp.where"),
        (lambda step, w: step(lambda w: jnp.unique(model(w, ROWS)).sum(), w), "pass size="),
        (lambda step, w: step(constant_arrays, w + 0j), "only real numbers"),
    ],
)
def test_refusals_come_before_any_shot(call, message):
    with qml.Tracker(DEVICE) as tracker, pytest.raises((TypeError, ValueError), match=message):
        call(icans.AutoCANSOptimizer().step, jnp.asarray(WEIGHTS))
    assert not tracker.totals


def test_a_function_with_no_second_derivative():
    def cost(w):
        return jax.lax.igamma(2 + model(w, ROWS[0]), 1 + w[0] ** 2)

    w = jnp.asarray(WEIGHTS)
    found = icans.estimate_gradient(cost, w, shots=10**6, seed=0)
    check_close(found, own_gradient("jax", cost, w))
    assert np.isfinite(icans.AutoCANSOptimizer(seed=0).step(cost, w)).all()


@pytest.mark.parametrize(
    ("of_row", "error"),
    [
        (lambda row: row[row > 0].sum(), jax.errors.NonConcreteBooleanIndexError),
        (lambda row: jnp.unique(row).sum(), jax.errors.ConcretizationTypeError),
        (lambda row: row[0] if row[1] > 0 else row[1], jax.errors.TracerBoolConversionError),
    ],
)
def test_a_fault_in_the_users_own_vmap_keeps_the_words_of_jax(of_row, error):
    def cost(w):
        return jnp.clip(model(w, ROWS[0]), 0, 1) + jax.vmap(of_row)(jnp.asarray(ROWS)).sum()

    with pytest.raises(error):
        icans.estimate_gradient(cost, jnp.asarray(WEIGHTS))


def test_a_coefficient_of_many_operations_and_a_list_of_indices():
    """The Hamiltonian of a molecule with trained coordinates has both."""

    def cost(w):
        scale = w[jnp.argwhere(w > 1).tolist()[0][0]]
        for _ in range(160):
            scale = jnp.sin(scale) * 1.1
        return trained_coefficients(w, scale)

    w = jnp.asarray(WEIGHTS)
    check_close(icans.estimate_gradient(cost, w, shots=10**8, seed=0), own_gradient("jax", cost, w))
    assert icans.ICANSOptimizer().step(cost, w).shape == (3,)
