"""The compiled sweep computes the same probabilities as the stock simulators."""

import os
import subprocess
import sys
from pathlib import Path

import cases
import numpy as np
import pennylane as qml
import pytest

import pennylane_icans as icans
from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.broadcast import Broadcast
from pennylane_icans.sampling.sampler import engine_for
from pennylane_icans.simulator import statevector
from pennylane_icans.simulator.sweep import Sweep
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import trace

#: What the sweep hands on to the probabilities sampler.
HANDED_ON = {"mid-circuit measurement", "mid-circuit statistics", "trained channel"}


def batches(cost, *args):
    arguments = Arguments(args)
    layout, angles = trace(cost, arguments, {}, arguments.x)
    for block, rows in zip(layout.blocks, angles):
        shape = len(rows), len(block.stencil.gate) + 1, len(block.circuit.readout.settings)
        yield Batch(block.circuit, block.device, rows, block.stencil.shifts, np.ones(shape, int))


def assert_same(batch, reference):
    engine = engine_for(batch)
    assert isinstance(engine, Sweep)
    stock = batch._replace(device=reference)
    assert isinstance(engine_for(stock), Broadcast)
    expected = engine_for(stock).probabilities(stock)
    np.testing.assert_allclose(engine.probabilities(batch), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", sorted(set(cases.CASES) - HANDED_ON))
def test_every_case(name):
    cost, args, _ = cases.build(name, "icans.qubit")
    for batch in batches(cost, *args):
        assert_same(batch, qml.device("default.mixed" if name in cases.NOISY else "default.qubit"))


@pytest.mark.parametrize("name", sorted(HANDED_ON))
def test_what_the_sweep_cannot_express_is_broadcast(name):
    cost, args, _ = cases.build(name, "icans.qubit")
    assert all(isinstance(engine_for(batch), Broadcast) for batch in batches(cost, *args))


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_random_circuits(seed, noisy):
    gates = [qml.RX, qml.RY, qml.PhaseShift, qml.Rot, qml.U2, qml.CRY, qml.CRot, qml.IsingXY]
    gates += [qml.SingleExcitationPlus, qml.OrbitalRotation, qml.Toffoli, qml.ISWAP, qml.T]

    @qml.qnode(qml.device("icans.qubit"))
    def circuit(x):
        rng, used = np.random.default_rng(seed), 0
        qml.QFT([2, 0, 1])
        for gate in rng.permutation(gates):
            wires = rng.permutation(4)[: gate.num_wires].tolist()
            gate(*x[used : used + gate.num_params], wires=wires)
            used += gate.num_params
            if noisy:
                qml.AmplitudeDamping(0.1, wires[0])
        return qml.expval(qml.X(0) @ qml.Y(3) + 0.4 * qml.Z(0) + qml.Y(1))

    (batch,) = batches(circuit, np.random.default_rng(seed).uniform(-7, 7, 16))
    assert_same(batch, qml.device("default.mixed" if noisy else "default.qubit"))


def test_a_real_circuit_in_two_threads(monkeypatch):
    monkeypatch.setattr(statevector, "_THREADED_WORK", 0)
    monkeypatch.setattr(statevector, "_available_threads", lambda: 2)

    @qml.qnode(qml.device("icans.qubit"))
    def circuit(x):
        qml.BasicEntanglerLayers(x, range(5), rotation=qml.RY)
        return qml.expval(qml.X(0) @ qml.X(4) + qml.Z(0))

    (batch,) = batches(circuit, np.random.default_rng(0).normal(size=(8, 5)))
    assert_same(batch, qml.device("default.qubit"))
    assert engine_for(batch)._program._threads == 2


def test_the_last_bits_of_the_probabilities_do_not_change_a_draw(monkeypatch):
    @qml.qnode(qml.device("icans.qubit"))
    def cost(x):  # The shifted circuits have outcomes of probability 0 and 1/2.
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(qml.Z(0) + 0.3 * qml.Z(1))

    exact, gradients = Sweep.probabilities, set()
    for rng in map(np.random.default_rng, range(8)):

        def nudged(sweep, batch, rng=rng):
            p = exact(sweep, batch)
            return np.abs(p + 1e-16 * rng.integers(-1, 2, p.shape))

        monkeypatch.setattr(Sweep, "probabilities", nudged)
        gradients.add(tuple(icans.estimate_gradient(cost, np.zeros(2), seed=0).gradient))
    assert len(gradients) == 1


PRINT_BITS = """
from test_sweep import batches, engine_for
from pennylane_icans.benchmarks.tasks.models import Task

for task in Task("ising-10"), Task("heisenberg", "melbourne"):
    cost, (start,), _ = task.problem(0)
    (batch,) = batches(cost, start)
    print(hash(tuple(engine_for(batch).probabilities(batch).ravel().tolist())))
"""


@pytest.mark.slow
def test_kernels_give_the_same_bits_when_compiled_and_when_loaded(tmp_path):
    pytest.importorskip("pennylane_qiskit")
    here = Path(__file__).parent
    path = os.pathsep.join(map(str, (here, here.parent)))
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": path}
    compiled = subprocess.check_output([sys.executable, "-c", PRINT_BITS], env=env)
    assert any(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output([sys.executable, "-c", PRINT_BITS], env=env) == compiled
