"""The square of a norm or another root is differentiable where the root is zero."""

from importlib import import_module

import numpy as np
import pennylane as qml
import pytest
from framework_cases import FRAMEWORKS, array

import pennylane_icans as icans
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import trace

#: Functions of a 2 by 2 matrix, each beside the polynomial that is its square.
ROOTS = {
    "norm": (lambda xp, d: xp.linalg.norm(d), lambda d: (d * d).sum()),
    "ord=2": (lambda xp, d: xp.linalg.norm(d[0], 2), lambda d: (d[0] * d[0]).sum()),
    "axis": (lambda xp, d: xp.linalg.norm(d, axis=1), lambda d: (d * d).sum()),
    "entry": (lambda xp, d: xp.linalg.norm(d, axis=0)[1], lambda d: (d * d)[:, 1].sum()),
    "multiple": (lambda xp, d: 3 * xp.linalg.norm(d) / 2, lambda d: 2.25 * (d * d).sum()),
    "nested": (lambda xp, d: xp.linalg.norm(xp.linalg.norm(d, axis=1)), lambda d: (d * d).sum()),
    "abs": (lambda xp, d: abs(d), lambda d: (d * d).sum()),
    "complex": (lambda xp, d: abs(d[0] + 2j * d[1]), lambda d: (d[0] ** 2 + 4 * d[1] ** 2).sum()),
    "sqrt": (lambda xp, d: xp.sqrt(d + d * d), lambda d: (d + d * d).sum()),
    "power": (lambda xp, d: (d * d) ** 0.5, lambda d: (d * d).sum()),
    "std": (
        lambda xp, d: xp.std(d, axis=0, **{"correction" if "torch" in str(xp) else "ddof": 1}),
        lambda d: ((d[0] - d[1]) ** 2).sum() / 2,
    ),
}
SQUARES = (lambda xp, r: r**2, lambda xp, r: r**2.0, lambda xp, r: xp.square(r), lambda _, r: r * r)


def namespace(framework):
    names = {"autograd": "pennylane.numpy", "jax": "jax.numpy", "torch": "torch"}
    return import_module(names[framework])


@qml.qnode(qml.device("default.qubit", seed=0))
def z(x):
    qml.RY(x, 0)
    return qml.expval(qml.Z(0))


def outer(framework, function):
    """The classical part of ``function(z, x)``, for four measured values and parameters at 0."""
    arguments = Arguments([array(framework, np.zeros(4))])

    def cost(x):
        return function(z(x).reshape((2, 2)), x.reshape((2, 2))) + x.sum()

    return trace(cost, arguments, {}, arguments.x).layout.outer


def derivatives(found):
    m = np.zeros(4)
    second = [found.sensitivity(m, np.eye(4))]
    if found.has_terms:
        second.append(found.classical_curvature(m)(np.arange(4.0)))
    return np.concatenate([found.degree, found.value(m + 0.3), *found.gradient(m), *second], None)


@pytest.mark.parametrize(
    ("framework", "name"),
    # JAX compiles each case, and turns every norm and std into the same sqrt primitive.
    [(framework, name) for framework in ("autograd", "torch") for name in ROOTS]
    + [("jax", name) for name in ("entry", "multiple", "complex", "power")],
)
def test_a_squared_root_has_the_derivatives_of_its_polynomial(framework, name):
    xp, (root, polynomial) = namespace(framework), ROOTS[name]
    square = SQUARES[list(ROOTS).index(name) % len(SQUARES)]
    found = outer(framework, lambda m, x: sum(square(xp, root(xp, d)).sum() for d in (m, x)))
    expected = outer("autograd", lambda m, x: polynomial(m) + polynomial(x))
    np.testing.assert_allclose(derivatives(found), derivatives(expected), atol=1e-5)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_other_norms_and_powers_keep_their_values(framework):
    xp, m = namespace(framework), np.array([0.3, -0.5, 0.9, 0.2])
    spectral = [(lambda xp, d: xp.linalg.norm(d, 2) ** 2, np.inf)]
    for function, degree in [
        *(spectral if framework != "autograd" else []),  # Autograd has no derivative for it.
        (lambda xp, d: xp.linalg.norm(d[0], 1) ** 2, np.inf),
        (lambda xp, d: xp.linalg.norm(d) ** 3, np.inf),
        (lambda xp, d: (1 / xp.linalg.norm(d)) ** 2, np.inf),
        (lambda xp, d: xp.linalg.norm(d[0]) * xp.linalg.norm(d[1]), np.inf),
        (lambda xp, d: xp.linalg.norm(d) ** 4, 4),
    ]:
        found = outer(framework, lambda d, _, function=function: function(xp, d))
        assert found.value(m) == pytest.approx(function(np, m.reshape(2, 2)), rel=1e-5)
        assert found.degree == degree


def test_a_torch_root_that_was_changed_in_place_is_squared_as_it_is():
    found = outer("torch", lambda m, x: sum((d.abs().add_(1) ** 2).sum() for d in (m, x)))
    assert found.value(np.ones(4)) == pytest.approx(20)


def test_a_torch_norm_that_is_squared_in_place_is_quadratic():
    def squared_in_place(m, _):
        root = m.norm()
        root **= 2
        return root

    expected = outer("autograd", lambda m, _: (m * m).sum())
    np.testing.assert_allclose(derivatives(outer("torch", squared_in_place)), derivatives(expected))


def test_a_torch_regulariser_counts_at_zero():
    arguments = Arguments([array("torch", np.zeros(2))])
    traced = trace(lambda x: z(x[0]) + (x * x).sum(), arguments, {}, arguments.x)
    assert traced.layout.outer.term_parameters.tolist() == [0, 1]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_squared_distance_is_minimized(framework):
    target = array(framework, [1.0, -1.0], trained=False)

    def cost(x):
        return namespace(framework).linalg.norm(z(x) - target) ** 2

    start, optimizer = array(framework, [1.0, 1.3]), icans.AutoCANSOptimizer(seed=0)
    result = icans.minimize(cost, start, optimizer=optimizer, shot_budget=5000)
    assert cost(result.params) < 0.01
