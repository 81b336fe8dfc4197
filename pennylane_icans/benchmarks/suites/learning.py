"""Models that are trained by one loss over all the rows of a data set.

A teacher of the same form makes the noisy labels. The error is the distance from the teacher's
predictions, so its lowest value is zero, and a run starts at a random distance from the teacher.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

from pennylane_icans.benchmarks.rivals.minibatch import MinibatchAdam
from pennylane_icans.benchmarks.suite import Grid, Problem, Suite, Tunable

ROWS, LABEL_NOISE, START_DISTANCE = 2000, 0.2, 0.6
TRANSFER_FEATURES = 24
#: Returns the predictions of some parameters on some rows of data.
Model = Callable[[Any, np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class Loss:
    """The mean loss of a model over all rows, or over those with the given numbers."""

    model: Model
    of_rows: Callable[[Any, np.ndarray], Any]
    inputs: np.ndarray
    labels: np.ndarray

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.labels)

    def __call__(self, x: Any, rows: Any = slice(None)) -> Any:
        return pnp.mean(self.of_rows(self.model(x, self.inputs[rows]), self.labels[rows]))


def _squared_error(prediction: Any, label: np.ndarray) -> Any:
    return (prediction - label) ** 2


def _cross_entropy(logit: Any, label: np.ndarray) -> Any:
    return pnp.logaddexp(0.0, logit) - label * logit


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


def _regression(circuit: Any, x: Any, inputs: np.ndarray) -> Any:
    return circuit(x[:12], inputs, 3, 1)[0] + x[12] / 4


def _classifier(circuit: Any, x: Any, inputs: np.ndarray) -> Any:
    return 4 * circuit(x, inputs, 2, 1)[0]


def _transfer(circuit: Any, x: Any, inputs: np.ndarray) -> Any:
    """A linear layer and tanh before the circuit, and a linear layer after it."""
    before = pnp.reshape(x[7:], (TRANSFER_FEATURES, 2)) / np.sqrt(TRANSFER_FEATURES)
    first, second = circuit(x[:4], np.pi / 2 * pnp.tanh(pnp.dot(inputs, before)), 2, 2)
    return (2 + x[4]) * first + (2 + x[5]) * second + x[6]


def _problem(form: Any, size: int, features: int, seed: int, rows: int = ROWS) -> Problem:
    rng = np.random.default_rng(seed)
    model = partial(form, qml.QNode(_layers, qml.device("icans.qubit", seed=seed)))
    exact = partial(form, qml.QNode(_layers, qml.device("default.qubit")))
    teacher = rng.normal(size=size)
    start = teacher + START_DISTANCE * rng.normal(size=size)
    inputs = rng.uniform(-np.pi / 2, np.pi / 2, (rows, features))
    truth = np.asarray(exact(teacher, inputs))
    of_rows: Callable[[Any, np.ndarray], Any]
    if form is _regression:
        of_rows, means = _squared_error, truth
        labels = truth + LABEL_NOISE * rng.normal(size=rows)
    else:
        of_rows, means = _cross_entropy, 1 / (1 + np.exp(-truth))
        labels = 1.0 * (rng.random(rows) < means)
    expected = Loss(exact, of_rows, inputs[:ROWS], means[:ROWS])
    lowest = float(expected(teacher))
    return Problem(Loss(model, of_rows, inputs, labels), (start,), lambda x: expected(x) - lowest)


_TASKS: dict[str, Callable[[int], Problem]] = {
    "regression": partial(_problem, _regression, 13, 3),
    "logistic": partial(_problem, _classifier, 12, 2),
    "transfer": partial(_problem, _transfer, 7 + 2 * TRANSFER_FEATURES, TRANSFER_FEATURES),
}
_LARGE = {f"{name}-20000": partial(task, rows=10 * ROWS) for name, task in _TASKS.items()}  # type: ignore[call-arg]
_SETTINGS = {
    "stepsize": (0.012, 0.025, 0.05, 0.1, 0.2, 0.4),
    "batch": (4, 8, 16, 32, 64, 128, 256),
}
SUITE = Suite(
    tasks={**_TASKS, **_LARGE},
    untouched=(*_TASKS, *_LARGE),
    rivals={"Adam-rows-tuned": Tunable(MinibatchAdam, 160, _SETTINGS)},
    presets={
        "learning": (
            *(
                Grid(tuple(_TASKS), ("AutoCANS", "Adam-rows-tuned"), 4, shots, final=True)
                for shots in (10**5, 10**6)
            ),
            Grid(tuple(_LARGE), ("AutoCANS",), 4, 10**5, final=True),
        )
    },
)
