"""A cost runs eagerly under ``torch.compile``, and other threads go on compiling meanwhile."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch
from framework_cases import check_close

import pennylane_icans as icans


@qml.qnode(qml.device("default.qubit", seed=0))
def cosine(angle):
    qml.RY(angle, 0)
    return qml.expval(qml.Z(0))


class CountingBackend:
    """A backend of ``torch.compile`` that counts how often its graphs run."""

    def __init__(self):
        self.runs = 0

    def __call__(self, graph, _):
        def run(*args):
            self.runs += 1
            return graph(*args)

        return run


@pytest.fixture(autouse=True)
def nothing_compiled():
    torch.compiler.reset()


def start():
    return torch.tensor(1.0, requires_grad=True)


def test_a_compiled_cost_runs_its_python():
    backend = CountingBackend()
    square = torch.compile(lambda value: value**2, backend=backend, fullgraph=True)
    square(torch.ones((), dtype=torch.float64))
    cost = torch.compile(lambda x: square(cosine(x)), backend=backend)
    check_close(icans.estimate_gradient(cost, start(), shots=10**7, seed=0), -np.sin(2))
    assert backend.runs == 1


@pytest.mark.parametrize("is_warm", [False, True])
def test_another_thread_runs_compiled_code_during_a_step(is_warm):
    backend = CountingBackend()
    net = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2))
    compiled = torch.compile(net, backend=backend, fullgraph=True)
    rows = torch.randn(4, 2)
    if is_warm:
        compiled(rows)

    def cost(x):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(compiled, rows).result()
        return cosine(x)

    steps = 12  # Torch gives up after eight compilations of one function.
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*global hooks")
        for _ in range(steps):
            icans.estimate_gradient(cost, start())
    assert backend.runs == net[1].num_batches_tracked == steps + is_warm


def test_steps_that_overlap_in_two_threads_leave_compilation_on():
    backend = CountingBackend()
    double = torch.compile(lambda value: 2 * value, backend=backend)
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def step(began, awaited):
        def cost(x):
            began.set()
            assert awaited.wait(60)
            return double(cosine(x))

        icans.estimate_gradient(cost, start())

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(step, first_began, second_began)
        assert first_began.wait(60)
        second = pool.submit(step, second_began, first_ended)
        first.result()
        first_ended.set()
        second.result()
    assert backend.runs == 0
    double(torch.ones(()))
    assert backend.runs == 1
