"""Small costs that are not linear in their measurements."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from pennylane_icans.benchmarks.suite import Suite
from pennylane_icans.benchmarks.tasks import circuits
from pennylane_icans.benchmarks.tasks.base import CircuitModel, Cost, random_angles


class _Loss(CircuitModel):
    kind = "nonlinear losses"
    shape: ClassVar[tuple[int, ...]]

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return random_angles(rng, self.shape)


class Classifier(_Loss):
    """The squared loss of a two-qubit model that reads its data anew in each layer.

    Its twelve points, the same for every seed, are labelled by whether they lie in a disc.
    """

    shape = (3, 2, 2)

    @cached_property
    def floor(self) -> float:
        return self.search_for_floor()

    def cost(self, device: Device, rng: np.random.Generator) -> Cost:
        points = np.random.default_rng(0).uniform(-1, 1, (12, 2))
        labels = np.where((points**2).sum(axis=1) < 2 / np.pi, 1.0, -1.0)

        @qml.qnode(device)
        def scores(angles: Any) -> Any:
            for layer in range(len(angles)):
                for qubit in range(2):
                    qml.RX(np.pi / 2 * points[:, qubit], qubit)
                    qml.RY(angles[layer, qubit, 0], qubit)
                    qml.RZ(angles[layer, qubit, 1], qubit)
                qml.CNOT([1, 0])
            return qml.expval(qml.Z(0))

        return lambda angles: qml.math.mean((scores(angles) - labels) ** 2)


class LinearSolver(_Loss):
    """The local cost of Bravo-Prieto et al., arXiv:1909.05820: a ratio of Hadamard tests.

    It is zero where ``(1 + 0.4 A) x`` is parallel to the uniform superposition, with A = Z X.
    """

    shape = (2, 2)

    def cost(self, device: Device, rng: np.random.Generator) -> Cost:
        weight = 0.4
        ancilla = 2

        @qml.qnode(device)
        def test(angles: Any, factors: str) -> Any:
            """Measure the real part of a product, in which a digit is X on that qubit."""
            circuits.real_layers(angles)
            qml.Hadamard(ancilla)
            for factor in factors:
                if factor == "A":
                    qml.CZ([ancilla, 0])
                    qml.CNOT([ancilla, 1])
                else:
                    qml.CNOT([ancilla, int(factor)])
            qml.Hadamard(ancilla)
            return qml.expval(qml.Z(ancilla))

        def cost(angles: Any) -> Any:
            overlap = sum(
                test(angles, qubit)
                + 2 * weight * test(angles, f"A{qubit}")
                + weight**2 * test(angles, f"A{qubit}A")
                for qubit in "01"
            )
            return 0.5 - 0.25 * overlap / (1 + weight**2 + 2 * weight * test(angles, "A"))

        return cost


class BornMachine(_Loss):
    """The total-variation distance from the distribution of the same circuit at random angles."""

    shape = (3, 3)

    def cost(self, device: Device, rng: np.random.Generator) -> Cost:
        _, qubits = self.shape

        @qml.qnode(device)
        def distribution(angles: Any) -> Any:
            circuits.real_layers(angles)
            return qml.probs(range(qubits))

        target = np.asarray(distribution(random_angles(rng, self.shape)))
        return lambda angles: qml.math.sum(qml.math.abs(distribution(angles) - target)) / 2


SUITE = Suite(
    tasks={"classifier": Classifier(), "hadamard": LinearSolver(), "born": BornMachine()},
    untouched=("classifier", "born"),
)
