"""Benchmark costs that are not linear in their measurements. Each is made for a device."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.benchmarks.tasks import circuits

Cost = Callable[[Any], Any]
CLASSIFIER_SHAPE, SOLVER_SHAPE, BORN_SHAPE = (3, 2, 2), (2, 2), (3, 3)


def classifier(device: Any, rng: np.random.Generator) -> Cost:
    """The squared loss of a two-qubit model that reads its data anew in each layer.

    Its twelve points, the same for every seed, are labelled by whether they lie in a disc.
    """
    points = np.random.default_rng(0).uniform(-1, 1, (12, 2))
    labels = np.where((points**2).sum(axis=1) < 2 / np.pi, 1.0, -1.0)

    @qml.qnode(device)
    def model(angles: Any) -> Any:
        for layer in range(len(angles)):
            for qubit in range(2):
                qml.RX(np.pi / 2 * points[:, qubit], qubit)
                qml.RY(angles[layer, qubit, 0], qubit)
                qml.RZ(angles[layer, qubit, 1], qubit)
            qml.CNOT([1, 0])
        return qml.expval(qml.Z(0))

    return lambda angles: qml.math.mean((model(angles) - labels) ** 2)


def linear_solver(device: Any, rng: np.random.Generator) -> Cost:
    """The local cost of Bravo-Prieto et al., arXiv:1909.05820: a ratio of Hadamard tests.

    It is zero where ``(1 + 0.4 Z X) x`` is parallel to the uniform superposition.
    """
    weight, ancilla = 0.4, 2

    @qml.qnode(device)
    def test(angles: Any, factors: str) -> Any:
        circuits.real_layers(angles)
        qml.Hadamard(ancilla)
        for factor in factors:
            if factor == "A":
                qml.CZ([ancilla, 0])
            qml.CNOT([ancilla, 1 if factor == "A" else int(factor)])
        qml.Hadamard(ancilla)
        return qml.expval(qml.Z(ancilla))

    def cost(angles: Any) -> Any:
        overlap = sum(
            test(angles, j)
            + 2 * weight * test(angles, f"A{j}")
            + weight**2 * test(angles, f"A{j}A")
            for j in "01"
        )
        return 0.5 - 0.25 * overlap / (1 + weight**2 + 2 * weight * test(angles, "A"))

    return cost


def born_machine(device: Any, rng: np.random.Generator) -> Cost:
    """The total-variation distance from the distribution of the same circuit at random angles."""

    @qml.qnode(device)
    def distribution(angles: Any) -> Any:
        circuits.real_layers(angles)
        return qml.probs(range(BORN_SHAPE[1]))

    target = np.asarray(distribution(rng.uniform(0, 2 * np.pi, BORN_SHAPE)))
    return lambda angles: qml.math.sum(qml.math.abs(distribution(angles) - target)) / 2
