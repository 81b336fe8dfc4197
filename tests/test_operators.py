"""Descriptions and cache keys tell operators apart, and descriptions hold in any process."""

import itertools
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from scipy.sparse import csr_matrix

from pennylane_icans.circuits.circuit import UNSHIFTED, Batch, Circuit
from pennylane_icans.circuits.grouping import ReadoutBuilder
from pennylane_icans.operators import (
    cache_key,
    describe,
    parameters,
    with_parameters,
    without_ladders,
)
from pennylane_icans.sampling.remote.receipts import circuit_keys

FLIP = np.array([[0.0, 1], [1, 0]])


def custom(rotation):
    class Turn(qml.operation.Operation):
        @staticmethod
        def compute_decomposition(angle, wires):
            return [rotation(angle, wires)]

    return Turn(0.0, 0)


class Holder(qml.operation.Operation):
    def __init__(self, held):
        super().__init__(wires=0)
        self.held = held


def scaled(factor):
    return lambda t: factor * np.sin(t)


def distinct_operators():
    return [
        *(qml.RX(0.1, 0), qml.RX(0.2, 0), qml.RX(0.1, "a"), qml.RY(0.1, 0)),
        *(qml.PauliRot(0.1, word, [0, 1]) for word in ("XY", "YX")),
        *(qml.PCPhase(0.1, dim, [0, 1]) for dim in (1, 2)),
        *(qml.pow(qml.RX(0.1, 0), z) for z in (2, 3)),
        *(qml.ctrl(qml.IsingXX(0.1, [0, 1]), 2, [value]) for value in (0, 1)),
        *(qml.MultiControlledX([0, 1, 2], values) for values in ([0, 1], [1, 0])),
        *(qml.SemiAdder(x, y, [4, 5]) for x, y in (([0], [1, 2, 3]), ([0, 1], [2, 3]))),
        *(qml.QubitUnitary(m, 0) for m in (FLIP, -FLIP, csr_matrix(FLIP), csr_matrix(np.eye(2)))),
        *(qml.evolve(qml.X(0) + c * qml.Z(1), 0.1) for c in (0.5, 0.6)),
        *(qml.X(0) @ qml.Y(1), qml.X(0) @ qml.Z(1), qml.X(0) + qml.Y(1)),
        *(custom(qml.RX), custom(qml.RY)),
        *map(Holder, (scaled(1), scaled(2), lambda t: t, lambda t: -t, np.sin, np.cos)),
        *map(Holder, (partial(max, 1), partial(max, 2), {"a", "b"}, {"a", "c"}, object())),
    ]


def distinct_values():
    a, b = qml.measure(0), qml.measure(0)
    measured = [*a.measurements, *b.measurements]
    conditions = ([*measured, qml.ops.Conditional(c, qml.X(1))] for c in (a, b, ~a, a & b, a | b))
    readings = qml.expval(qml.Z(0)), qml.var(qml.Z(0)), qml.probs(0), qml.probs(1), qml.expval(a)
    return [*distinct_operators(), *conditions, *readings, qml.measure(0, reset=True)]


def leaves(description):
    if isinstance(description, list | tuple):
        return [leaf for part in description for leaf in leaves(part)]
    return [description]


def test_different_values_have_different_plain_descriptions():
    descriptions = list(map(describe, distinct_values()))
    assert len(set(map(repr, descriptions))) == len(descriptions)
    for leaf in leaves(descriptions):
        assert np.asarray(leaf).dtype != object or leaf is None


def test_another_process_gives_the_same_descriptions():
    script = f"""import runpy
module = runpy.run_path({__file__!r})
print(module["describe"](module["distinct_values"]()))"""
    environment = {**os.environ, "PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == str(describe(distinct_values()))


def test_different_operators_have_different_cache_keys():
    for a, b in itertools.combinations(map(cache_key, distinct_operators()), 2):
        assert a != b


@pytest.mark.parametrize("op", distinct_operators()[:25], ids=lambda op: op.name)
def test_a_rebuilt_operator_has_the_same_cache_key(op):
    assert cache_key(with_parameters(op, parameters(op))) == cache_key(op)


def test_the_times_of_a_pulse_are_part_of_it():
    pytest.importorskip("jax")
    pulses = [qml.evolve(qml.pulse.constant * qml.X(0))([0.1], t) for t in (1.0, 2.0)]
    assert cache_key(pulses[0]) != cache_key(pulses[1])
    assert repr(describe(pulses[0])) != repr(describe(pulses[1]))


@pytest.mark.skipif(not qml.CNOT([0, 1]).hyperparameters, reason="PennyLane's gates have changed")
def test_the_key_of_a_paid_circuit_is_the_released_one():
    builder = ReadoutBuilder()
    builder.expectation([(1.0, qml.pauli.PauliWord({0: "X", "a": "Y"}))])
    gates = qml.RY(0.0, 0), qml.CNOT([0, "a"]), qml.QubitUnitary(np.eye(2), 0)
    circuit = Circuit(gates, ((0, 0),), builder.build(), None)
    batch = Batch(circuit, None, np.array([[0.5]]), UNSHIFTED, np.ones((1, 1, 1), int))
    assert circuit_keys([batch], "machine") == ["4a146cb68ff9874ad9428473-0"]


@pytest.mark.parametrize(
    "gate",
    [
        qml.FermionicSingleExcitation(0.7, [3, 1, 2, 0]),
        qml.FermionicDoubleExcitation(0.7, [0, 1, 2], [3, 6, 4, 5]),
    ],
    ids=lambda gate: gate.name,
)
def test_an_excitation_of_fermions_is_the_same_without_its_ladders(gate):
    parts = qml.tape.QuantumScript(without_ladders(gate))
    assert np.allclose(qml.matrix(parts, wire_order=gate.wires), qml.matrix(gate))
