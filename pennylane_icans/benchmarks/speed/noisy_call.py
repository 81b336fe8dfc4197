"""The speed of a plain call of a QNode on a device with a backend's noise."""

from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans import noise
from pennylane_icans.benchmarks.speed.timing import race
from pennylane_icans.driver.api import estimate_value
from pennylane_icans.errors import require

#: A line of qubits on IBM's Torino, along which the excitation must be routed.
_QUBITS = 73, 82, 81, 80, 92, 99


def call(rounds: int) -> str:
    """A routed double excitation on six qubits with Torino's noise, at a new angle each time"""
    provider = require("qiskit_ibm_runtime.fake_provider", "qiskit", "This benchmark")

    @qml.qnode(noise.from_backend(provider.FakeTorino(), _QUBITS, seed=0, fast=True))
    def cost(x: np.ndarray) -> Any:
        qml.BasisState(np.array([1, 1, 0, 0, 0, 0]), range(6))
        qml.DoubleExcitation(x[0], [0, 1, 4, 5])
        return qml.expval(qml.Z(0) + qml.X(0) @ qml.X(1) @ qml.Y(4) @ qml.Y(5))

    rng = np.random.default_rng(0)
    sampled = qml.set_shots(cost, 1000)
    estimate = "estimate_value, 1,000 shots"
    plain = {
        "plain call, exact": lambda: cost(rng.random(1)),
        "plain call, 1,000 shots": lambda: sampled(rng.random(1)),
    }
    calls = {estimate: lambda: estimate_value(cost, rng.random(1), shots=1000), **plain}
    return race(calls, [(name, estimate) for name in plain], rounds)
