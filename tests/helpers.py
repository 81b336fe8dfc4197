"""Small problems and devices that many tests use."""

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultQubit

import pennylane_icans as icans

START = np.array([0.4, 1.1, -0.7])
#: L is 2.5, there are three groups, and a step at two shots costs 36.
HAMILTONIAN = qml.Hamiltonian([1.0, 0.5, 0.5, 0.5], [qml.Z(0), qml.X(0), qml.Y(0), qml.Z(1)])

OPTIMIZERS = {
    "iCANS1": icans.ICANSOptimizer,
    "iCANS2": lambda **options: icans.ICANSOptimizer(variant=2, **options),
    "Rosalin": lambda **options: icans.ICANSOptimizer(
        term_sampling="weighted_random_sampling", **options
    ),
    "CANS": icans.CANSOptimizer,
    "gCANS": icans.GCANSOptimizer,
    "AutoCANS": icans.AutoCANSOptimizer,
    "GD": lambda **options: icans.baselines.GradientDescentOptimizer(shots=10, **options),
    "Adam": lambda **options: icans.baselines.AdamOptimizer(shots=10, **options),
    "SPSA": lambda **options: icans.baselines.SPSAOptimizer(100, shots=10, **options),
    "SOFF": lambda **options: icans.baselines.SOFFOptimizer(shots=10, **options),
}


def vqe(device="icans.qubit", observable=HAMILTONIAN, seed=0, **options):
    device = qml.device(device, wires=2, seed=seed) if isinstance(device, str) else device

    @qml.qnode(device, **options)
    def cost(x):
        qml.RY(x[0], 0)
        qml.RX(x[1], 1)
        qml.CNOT([1, 0])
        qml.RX(x[2], 0)
        return qml.expval(observable)

    return cost


def run(optimizer, cost, x, steps):
    for _ in range(steps):
        x = optimizer.step(cost, x)
    return x


def check_moments(found, exact, is_linear):
    """The mean within 4.5 standard errors, and the variance within 4.5 of its own."""
    gradients = np.array([estimate.gradient for estimate in found])
    claimed = np.array([estimate.variance / estimate.shots for estimate in found])
    root = np.sqrt(len(found))
    bias = np.abs(gradients.mean(axis=0) - exact)
    assert (bias <= 4.5 * gradients.std(axis=0) / root + 1e-6).all()
    squares = (gradients - exact) ** 2
    most = 1 if is_linear else 2
    margin = (
        4.5
        * np.hypot(np.maximum(squares.std(axis=0), claimed.mean(axis=0)), claimed.std(axis=0))
        / root
    )
    assert (squares.mean(axis=0) <= claimed.mean(axis=0) + margin + 1e-9).all()
    assert (claimed.mean(axis=0) <= most * (squares.mean(axis=0) + margin) + 1e-9).all()


class Machine(DefaultQubit):
    """A device that keeps its own bill, enforces its caps, and fails on chosen jobs."""

    max_shots = max_circuits = None

    def __init__(self, failures=(), error=ConnectionError, **caps):
        super().__init__(wires=2, seed=0)
        vars(self).update(caps)
        self.failures, self.error, self.jobs, self.bill = set(failures), error, 0, 0

    def execute(self, circuits, execution_config=None):
        self.jobs += 1
        if self.jobs in self.failures:
            raise self.error("the line dropped")
        shots = [tape.shots.total_shots for tape in circuits]
        assert len(shots) <= (self.max_circuits or np.inf)
        assert max(shots) <= (self.max_shots or np.inf)
        self.bill += sum(shots)
        return super().execute(circuits, execution_config)
