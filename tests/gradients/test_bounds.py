"""L and the default step size."""

import cases
import numpy as np
import pennylane as qml
import pytest
from helpers import START, run, vqe
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans.benchmarks.tasks.models import Task


def derived(cost, *args, **options):
    optimizer = icans.ICANSOptimizer(**options)
    optimizer.step(cost, *args)
    return optimizer.lipschitz, optimizer.stepsize


@pytest.mark.parametrize(
    ("name", "lipschitz"),
    [
        *(("one Pauli", 1), ("Hamiltonian", 2.5), ("identity offset", 2), ("Projector", 0.5)),
        *(("affine wrapper", 0.5), ("one of many probabilities", 0.5), ("regulariser", 2.7)),
        ("Hermitian", np.ptp(np.linalg.eigvalsh(cases.MATRIX)) / 2),
        ("zero-noise extrapolation", 2),
    ],
)
def test_lipschitz(name, lipschitz):
    cost, args, _ = cases.build(name)
    assert derived(cost, *args)[0] == pytest.approx(lipschitz)


@pytest.mark.parametrize(
    ("task", "expected"),
    [("compile", (0.5, 0.1)), ("heisenberg", (18, 1 / 18)), ("ising-6", (14, 1 / 14))],
)
def test_the_tasks_of_the_paper(task, expected):
    cost, args, _ = Task(task).problem(0)
    assert derived(cost, *args) == pytest.approx(expected)


def test_a_squared_loss():
    cost = vqe(observable=qml.Z(0))
    assert derived(lambda x: (cost(x) - 1) ** 2, START)[0] == pytest.approx(2 * 2 + 2)


@pytest.mark.parametrize(("gates", "scale"), [(1, 30), (12, 1)])
def test_the_default_allows_for_scaled_and_shared_parameters(gates, scale):
    @qml.qnode(qml.device("icans.qubit", seed=0))
    def cost(x):
        for _ in range(gates):
            qml.RY(scale * x, 0)
        return qml.expval(qml.Z(0))

    assert derived(cost, 0.1)[1] * (gates * scale) ** 2 <= 1
    assert cost(run(icans.ICANSOptimizer(min_shots=20, max_shots=100), cost, 0.05, 100)) < -0.97


def test_a_cost_that_grows_raises_l():
    cost, optimizer = vqe(), icans.ICANSOptimizer()
    for scale in (1, 100, 1):
        optimizer.step(lambda x, scale=scale: scale * cost(x), START)
    assert (optimizer.lipschitz, optimizer.stepsize) == pytest.approx((250, 1 / 250))


def test_a_cost_without_a_bound_runs_with_a_given_one():
    cost = vqe(observable=qml.Projector([0], [0]))
    loss = lambda x: -pnp.log(cost(x))  # noqa: E731
    end = run(icans.ICANSOptimizer(lipschitz=4, max_shots=50, seed=0), loss, START, 100)
    assert loss(end) < 0.1 < loss(START)
