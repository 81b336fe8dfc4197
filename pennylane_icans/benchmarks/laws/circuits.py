"""A circuit as plain data, from which both a QNode and an exact simulation are made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

#: A function of an array that autograd can follow, such as a QNode, a loss or a whole cost.
Function = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Gate:
    """A gate or a channel.

    Attributes:
        parameter: the index of the parameter that turns it, if it is trained
        factor: its angle is that parameter times this
        fixed: its angle or probability, if it is not trained. An array has one for each data row.
    """

    kind: type[Operator]
    wires: tuple[int, ...]
    parameter: int | None = None
    factor: float = 1.0
    fixed: float | np.ndarray | None = None

    @property
    def reads_data(self) -> bool:
        """Whether it has an angle for each row of data."""
        return isinstance(self.fixed, np.ndarray)

    def angle(self, params: Any) -> Any:
        """Return its argument at these parameters; None for a gate that takes none."""
        if self.parameter is None:
            return self.fixed
        if self.factor == 1:
            return params[self.parameter]
        return self.factor * params[self.parameter]

    def operator(self) -> Operator:
        """Make the PennyLane operator of a gate that is not trained."""
        arguments = () if self.fixed is None else (self.fixed,)
        return self.kind(*arguments, wires=self.wires)


Layer = list[Gate]


@dataclass(frozen=True, eq=False)
class Circuit:
    """Layers of gates and one measurement.

    Attributes:
        observable: what it returns the expectation of; None for the probabilities of all wires
        samples: if not None, the QNode returns so many samples in place of those probabilities
        noise: the probability of depolarising, and of damping, on each qubit after each layer
    """

    qubits: int
    layers: list[Layer]
    observable: Operator | None = None
    samples: int | None = None
    noise: float = 0.0

    def gates(self) -> Iterator[Gate]:
        """Yield the gates in order, with the channels of the noise."""
        for layer in self.layers:
            yield from layer
            if self.noise:
                for wire in range(self.qubits):
                    yield Gate(qml.DepolarizingChannel, (wire,), fixed=self.noise)
                    yield Gate(qml.AmplitudeDamping, (wire,), fixed=self.noise)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return 1 + max(gate.parameter or 0 for gate in self.gates())

    def qnode(self, device: qml.devices.Device) -> qml.QNode:
        """Make the QNode that a user would write. Fixed gates and shared angles are made once."""
        gates = list(self.gates())
        fixed = [gate.operator() if gate.parameter is None else None for gate in gates]
        by_angle = {(gate.parameter, gate.factor): gate for gate in gates}

        def circuit(params: Any) -> Any:
            angles = {key: gate.angle(params) for key, gate in by_angle.items()}
            for gate, operator in zip(gates, fixed):
                if operator is None:
                    gate.kind(angles[gate.parameter, gate.factor], wires=gate.wires)
                else:
                    qml.apply(operator)
            if self.observable is not None:
                return qml.expval(self.observable)
            measure = qml.probs if self.samples is None else qml.sample
            return measure(wires=range(self.qubits))

        return qml.QNode(circuit, device, shots=self.samples)


@dataclass(frozen=True, eq=False)
class Term:
    """A circuit, and the function that turns its result into a cost.

    Attributes:
        loss: None if the result is the cost
        expected_loss: for a loss on samples, its expectation as a function of the probabilities
    """

    circuit: Circuit
    loss: Function | None = None
    expected_loss: Function | None = None

    def cost(self, device: qml.devices.Device) -> Function:
        """Make the cost on a device."""
        qnode = self.circuit.qnode(device)
        loss = self.loss
        return qnode if loss is None else lambda params: loss(qnode(params))


@dataclass(frozen=True, eq=False)
class Objective:
    """What a family draws: a cost, the same cost as a sum of two terms, and words for it."""

    whole: Term
    halves: tuple[Term, Term]
    description: str


def on_each(kind: type[Operator], qubits: int) -> Layer:
    """Return a gate with no angle on each qubit."""
    return [Gate(kind, (wire,)) for wire in range(qubits)]


def chain(qubits: int) -> list[tuple[int, int]]:
    """Return the pairs of neighbours on a line."""
    return [(wire, wire + 1) for wire in range(qubits - 1)]


def ring(qubits: int) -> list[tuple[int, int]]:
    """Return the pairs of neighbours on a circle."""
    return [*chain(qubits), (qubits - 1, 0)]


def rotation_layers(
    qubits: int, depth: int, rotations: tuple[type[Operator], ...], entangler: type[Operator]
) -> list[Layer]:
    """Return layers in which each rotation has its own parameter, with a chain between them."""
    parameters = iter(range(depth * qubits * len(rotations)))
    layers = []
    for level in range(depth):
        layer = [Gate(entangler, pair) for pair in chain(qubits)] if level else []
        for wire in range(qubits):
            layer += [Gate(rotation, (wire,), next(parameters)) for rotation in rotations]
        layers.append(layer)
    return layers


def qaoa_layers(qubits: int, depth: int, weights: dict[tuple[int, int], float]) -> list[Layer]:
    """Return the uniform superposition, then layers of ZZ couplings and of an X mixer."""
    layers = [on_each(qml.Hadamard, qubits)]
    for level in range(depth):
        couplings = [Gate(qml.IsingZZ, edge, 2 * level, weight) for edge, weight in weights.items()]
        mixer = [Gate(qml.RX, (wire,), 2 * level + 1, -1.0) for wire in range(qubits)]
        layers.append(couplings + mixer)
    return layers
