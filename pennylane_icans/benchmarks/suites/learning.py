"""Models that are trained by one loss over all the rows of a data set.

A teacher of the same form makes the noisy labels. The error is the distance from the teacher's
predictions, so its lowest value is zero, and a run starts at a random distance from the teacher.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

from pennylane_icans.benchmarks.rivals.minibatch import MinibatchAdam
from pennylane_icans.benchmarks.suite import Suite, Tunable, final_grids
from pennylane_icans.benchmarks.tasks.base import Model, Problem

ROWS = 2000
LABEL_NOISE = 0.2
START_DISTANCE = 0.6
#: Returns the predictions of some parameters on some rows of data.
Predictor = Callable[[Any, np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class Loss:
    """The mean loss of a model over all rows, or over those with the given numbers."""

    model: Predictor
    of_rows: Callable[[Any, np.ndarray], Any]
    inputs: np.ndarray
    labels: np.ndarray

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.labels)

    def __call__(self, x: Any, rows: Any = slice(None)) -> Any:
        return pnp.mean(self.of_rows(self.model(x, self.inputs[rows]), self.labels[rows]))


def _squared_error(output: Any, label: np.ndarray) -> Any:
    return (output - label) ** 2


def _cross_entropy(output: Any, label: np.ndarray) -> Any:
    """The output is a logit."""
    return pnp.logaddexp(0.0, output) - label * output


def _layers(angles: Any, inputs: Any, wires: int, measured: int) -> list[Any]:
    """Read the data anew in each layer, then turn every qubit twice and entangle them."""
    for layer in range(len(angles) // (2 * wires)):
        for wire in range(wires):
            first = 2 * (layer * wires + wire)
            qml.RX(inputs[:, wire], wire)
            qml.RZ(angles[first], wire)
            qml.RY(angles[first + 1], wire)
        for wire in reversed(range(wires - 1)):
            qml.CNOT([wire + 1, wire])
    return [qml.expval(qml.Z(wire)) for wire in range(measured)]


class _Learning(Model):
    """Each seed has its own teacher, data and start.

    Attributes:
        size: the number of parameters
        features: the numbers in a row of data
        is_regression: whether the labels are real and the loss is squared; if not, they are bits
    """

    kind = "data sets"
    size: ClassVar[int]
    features: ClassVar[int]
    is_regression: ClassVar[bool] = False

    def __init__(self, rows: int = ROWS) -> None:
        self.rows = rows

    @abstractmethod
    def predict(self, circuit: qml.QNode, x: Any, inputs: np.ndarray) -> Any:
        """Return a value or a logit for each row, from a QNode of ``_layers``."""

    def problem(self, seed: int) -> Problem:
        rng = np.random.default_rng(seed)
        student = partial(self.predict, qml.QNode(_layers, qml.device("icans.qubit", seed=seed)))
        exact = partial(self.predict, qml.QNode(_layers, qml.device("default.qubit")))
        teacher = rng.normal(size=self.size)
        start = teacher + START_DISTANCE * rng.normal(size=self.size)
        inputs = rng.uniform(-np.pi / 2, np.pi / 2, (self.rows, self.features))
        truth = np.asarray(exact(teacher, inputs))
        if self.is_regression:
            mean_labels = truth
            labels = truth + LABEL_NOISE * rng.normal(size=self.rows)
        else:
            mean_labels = 1 / (1 + np.exp(-truth))
            labels = 1.0 * (rng.random(self.rows) < mean_labels)
        of_rows = _squared_error if self.is_regression else _cross_entropy
        expected = Loss(exact, of_rows, inputs[:ROWS], mean_labels[:ROWS])
        lowest = float(expected(teacher))
        cost = Loss(student, of_rows, inputs, labels)
        return Problem(cost, (start,), lambda x: expected(x) - lowest)


class Regression(_Learning):
    """Two layers on three qubits, and a bias."""

    size = 13
    features = 3
    is_regression = True

    def predict(self, circuit: qml.QNode, x: Any, inputs: np.ndarray) -> Any:
        return circuit(x[:12], inputs, wires=3, measured=1)[0] + x[12] / 4


class Logistic(_Learning):
    """Three layers on two qubits."""

    size = 12
    features = 2

    def predict(self, circuit: qml.QNode, x: Any, inputs: np.ndarray) -> Any:
        return 4 * circuit(x, inputs, wires=2, measured=1)[0]


class Transfer(_Learning):
    """A linear layer and tanh before the circuit, and a linear layer after it."""

    features = 24
    size = 7 + 2 * features

    def predict(self, circuit: qml.QNode, x: Any, inputs: np.ndarray) -> Any:
        before = pnp.reshape(x[7:], (self.features, 2)) / np.sqrt(self.features)
        encoded = np.pi / 2 * pnp.tanh(pnp.dot(inputs, before))
        first, second = circuit(x[:4], encoded, wires=2, measured=2)
        return (2 + x[4]) * first + (2 + x[5]) * second + x[6]


_TASKS = {"regression": Regression(), "logistic": Logistic(), "transfer": Transfer()}
_LARGE = {f"{name}-{10 * ROWS}": type(task)(rows=10 * ROWS) for name, task in _TASKS.items()}
_SETTINGS = {
    "stepsize": (0.012, 0.025, 0.05, 0.1, 0.2, 0.4),
    "batch": (4, 8, 16, 32, 64, 128, 256),
}
_CONTENDERS = ("AutoCANS", "Adam-rows-tuned")

SUITE = Suite(
    tasks={**_TASKS, **_LARGE},
    untouched=(*_TASKS, *_LARGE),
    rivals={"Adam-rows-tuned": Tunable(MinibatchAdam, steps=160, grid=_SETTINGS)},
    presets={
        "learning": (
            *final_grids(tuple(_TASKS), _CONTENDERS, seeds=4, budgets=[1e5, 1e6]),
            *final_grids(tuple(_LARGE), ("AutoCANS",), seeds=4, budgets=[1e5]),
        )
    },
)
