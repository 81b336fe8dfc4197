"""The curvature of classical terms, where a framework cannot differentiate the cost twice."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from framework_cases import WEIGHTS

from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import trace

FEATURE = 0.3


@qml.qnode(qml.device("default.qubit"))
def circuit(angle):
    qml.RY(angle, 0)
    return qml.expval(qml.Z(0))


def loss_in_jax(measured, w):
    return jax.lax.igamma(2 + measured, 1 + w[0] ** 2) + (measured * w[1] - w[2]) ** 2


def loss_in_torch(measured, w):
    distance = torch.cdist((measured * w[:2])[None], torch.sin(w[1:])[None])
    return distance.sum() + torch.nn.functional.hardsigmoid(w).sum() + (w**3).sum()


def hessian_by_differences(loss, array):
    def at(w):
        return float(loss(array(FEATURE), array(w)))

    def mixed(u, v):
        along_u = at(WEIGHTS + u + v) - at(WEIGHTS - u + v)
        return along_u - (at(WEIGHTS + u - v) - at(WEIGHTS - u - v))

    size = 0.02
    steps = size * np.eye(len(WEIGHTS))
    return np.array([[mixed(u, v) for u in steps] for v in steps]) / (4 * size**2)


@pytest.mark.parametrize(
    ("loss", "array"), [(loss_in_jax, jnp.asarray), (loss_in_torch, torch.tensor)]
)
def test_differences_give_the_hessian_in_the_parameters(loss, array):
    arguments = Arguments([array(WEIGHTS)])
    outer = trace(lambda w: loss(circuit(w[0]), w), arguments, {}, arguments.x).layout.outer
    features = np.array([FEATURE])
    gradient = outer.gradient(features)

    times_hessian = outer.classical_curvature(features)
    found = [times_hessian(direction) for direction in np.eye(len(WEIGHTS))]

    assert outer.has_own_derivatives  # The framework's own second derivative did fail.
    np.testing.assert_allclose(found, hessian_by_differences(loss, array), atol=0.01)
    outer.gradient(features + 0.1)
    np.testing.assert_array_equal(np.hstack(outer.gradient(features)), np.hstack(gradient))
