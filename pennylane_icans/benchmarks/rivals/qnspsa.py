"""QN-SPSA (Gacon et al., arXiv:2103.09232): SPSA in the geometry of the circuit's states."""

from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.benchmarks.rivals.base import Measuring, Search
from pennylane_icans.benchmarks.rivals.tuned import SPSA
from pennylane_icans.driver.driver import Call
from pennylane_icans.driver.requests import measure, value_of
from pennylane_icans.driver.turns import Extras, TakenStep
from pennylane_icans.methods.base import MeasuredValues, View
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.planning.requests import ValuesRequest
from pennylane_icans.spending.budget import Conditions
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import TracedOnce


def fidelity_call(call: Call) -> Call:
    """Return the fidelity of the cost's states at two points, as a cost of that pair of points.

    Its circuit prepares one state and undoes the other, on the cost's own device.
    """
    qnode = call.cost.cost if isinstance(call.cost, TracedOnce) else call.cost
    if not isinstance(qnode, qml.QNode):
        raise ValueError(
            "QN-SPSA needs the state of one circuit, and this cost is no QNode. Choose another "
            "optimizer."
        )
    (shape,) = call.arguments.shapes
    record = qml.tape.make_qscript(qnode.func)

    def fidelity(pair: Any) -> Any:
        prepared = record(pair[0])
        for gate in prepared.operations:
            qml.apply(gate)
        for gate in reversed(record(pair[1]).operations):
            qml.adjoint(gate, lazy=False)
        return qml.expval(qml.Projector([0] * len(prepared.wires), prepared.wires))

    x = call.arguments.x.reshape(shape)
    pair = np.stack([x, x])
    return Call(TracedOnce(qml.QNode(fidelity, qnode.device), pair), Arguments((pair,)), {})


def fidelity_shifts(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the four shifts whose fidelities give a second difference along two perturbations."""
    return np.array([first + second, first, second - first, -first])


def metric_sample(first: np.ndarray, second: np.ndarray, fidelities: np.ndarray) -> np.ndarray:
    """Estimate the Fubini-Study metric, which is minus half of the fidelity's Hessian."""
    second_difference = fidelities @ [1, -1, -1, 1]
    hessian = second_difference / 2 / np.outer(first, second)
    return -(hessian + hessian.T) / 4


class QNSPSA(SPSA):
    """The tuned SPSA, preconditioned by the mean of random samples of the metric.

    An iteration is a job of four fidelities and a job of two values. With ``blocking``, a further
    step measures the cost before and after the move, and refuses a rise of two standard errors.
    A quote covers only the values.

    Attributes:
        regularization: what is added to the sizes of the metric's eigenvalues
    """

    stepsize = 0.05
    perturbation = 0.1
    regularization = 0.1
    blocking = False

    def __init__(self, seed: Any = None, **settings: Any) -> None:
        super().__init__(seed, **settings)
        self._fidelity: Call | None = None
        self._metric_sum = np.zeros((0, 0))
        self._metric_samples = 0
        self._proposal: np.ndarray | None = None

    @property
    def metric(self) -> np.ndarray:
        """The mean of the samples so far and of the identity, which steadies the first steps."""
        return self._metric_sum / (self._metric_samples + 1)

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        if self._proposal is not None:
            return (yield from self._checked(search.x, self._proposal))
        steps_an_iteration = 2 if self.blocking else 1
        descent = yield from self.descent(search, view, search.steps // steps_an_iteration + 1)
        eigenvalues, axes = np.linalg.eigh(self.metric)
        stiffness = np.abs(eigenvalues) + self.regularization
        moved = search.x + axes @ (descent @ axes / stiffness)
        if not self.blocking:
            return moved
        self._proposal = moved
        return search.x

    def _checked(self, x: np.ndarray, proposal: np.ndarray) -> Measuring[np.ndarray]:
        measured: MeasuredValues = yield ValuesRequest([x, proposal], self.shots, with_errors=True)
        self._proposal = None
        before, after = measured.values
        return x if after.value > before.value + 2 * before.standard_error else proposal

    def _step(self, call: Call, conditions: Conditions, extras: Extras) -> TakenStep:
        if self._proposal is None:
            self._sample_metric(call, conditions)
        return super()._step(call, conditions, extras)

    def _sample_metric(self, call: Call, conditions: Conditions) -> None:
        """Measure four fidelities around the iterate, on the run's account."""
        controls = Controls(self)
        x = controls.progress.state.x if controls.progress else call.arguments.x
        if self._fidelity is None:
            self._fidelity = fidelity_call(call)
            self._metric_sum = np.eye(x.size)
        signs = self._driver.sampler.generator(None).choice([-1.0, 1.0], (2, x.size))
        first, second = self.perturbation * signs
        pairs = [np.concatenate([x, x + shift]) for shift in fidelity_shifts(first, second)]
        with controls.measuring(self._fidelity, conditions) as step:
            (points,) = measure(step, [ValuesRequest(pairs, self.shots)])
        fidelities = np.array([value_of(point, with_errors=False).value for point in points])
        self._metric_sum += metric_sample(first, second, fidelities)
        self._metric_samples += 1
