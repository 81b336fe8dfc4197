"""The optimizer and the run of ``adapt``: those of ``minimize``, for a circuit that changes."""

from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from pennylane_icans.adaptive.ansatz import Ansatz, Grown
from pennylane_icans.adaptive.method import GrowthMethod, State
from pennylane_icans.adaptive.result import AdaptRecord, AdaptResult
from pennylane_icans.adaptive.screening import Screening
from pennylane_icans.driver.turns import TakenStep
from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.base import Method
from pennylane_icans.molecules.focused import FocusedPlan
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.result import StepRecord
from pennylane_icans.optimizers.run import Run
from pennylane_icans.planning.plan import Plan, PlanMemory

#: Without ``max_gates``, a circuit grows to at most so many.
MOST_GATES = 128
_NO_GATE = (
    "no gate of the pool has a slope at the first state that stands out from the shot noise. Try "
    "another pool or first state"
)


class GrowingOptimizer(ShotOptimizer):
    """Runs the growth method on the cost of an ansatz.

    Args:
        pool: the description of the pool in a stored state; by default that of ``ansatz``
    """

    _SETTINGS = ("pool", "max_gates", "readout_mitigation")
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {}
    _IS_REFEREED = True

    def __init__(
        self,
        ansatz: Ansatz,
        max_gates: int | None,
        readout_mitigation: bool,
        seed: Any,
        pool: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
    ) -> None:
        super().__init__(shot_budget, sampling, seed, readout_mitigation)
        self.ansatz = ansatz
        self.max_gates = max_gates
        self.pool = pool or ansatz.description

    @property
    def start(self) -> np.ndarray:
        """The table of parameters of the circuit with no gate added."""
        return np.zeros((2, max(MOST_GATES, self.max_gates or 0)))

    def _method(self) -> Method:
        return GrowthMethod(self.ansatz, self.max_gates or MOST_GATES)

    def _plan(self, memory: PlanMemory) -> Plan:
        return FocusedPlan(memory=memory)

    def _constructor_arguments(self, settings: dict[str, Any]) -> dict[str, Any]:
        return {**super()._constructor_arguments(settings), "ansatz": self.ansatz}


class GrowthRun(Run):
    """A run whose referee waits until the circuit has stopped growing.

    On a noisy device each gate raises the cost by its own errors, so a shorter circuit would often
    win against a better one. The referee compares only angles of the final gates, and its start is
    those gates at zero.
    """

    @property
    def _ansatz(self) -> Ansatz:
        optimizer = self._controls.optimizer
        assert isinstance(optimizer, GrowingOptimizer)
        return optimizer.ansatz

    @property
    def _state(self) -> State:
        progress = self._controls.progress
        return progress.state if progress else State()

    @property
    def _judged_steps(self) -> int:
        return self._state.final_steps

    def point(self, step: int) -> np.ndarray:
        if step or not self.history:
            return super().point(step)
        grown = Grown.of(self._x)
        return grown._replace(angles=0 * grown.angles).table(self._x.size)

    def _value_beside_gradient(
        self, taken: TakenStep, at: np.ndarray | None = None
    ) -> Value | None:
        is_screening = isinstance(taken.request.selection, Screening)
        return None if is_screening else super()._value_beside_gradient(taken, at)

    def _running_estimate(self) -> Value | None:
        """A step that has dropped a gate measured another circuit than the one that it returns."""
        steps = len(self.history)
        before, now = (Grown.of(self.point(max(step, 0))).indices for step in (steps - 1, steps))
        return super()._running_estimate() if np.array_equal(before, now) else None

    def step(self) -> tuple[StepRecord, bool]:
        record, has_converged = super().step()
        return self._with_gates(record), has_converged

    def describe(self) -> str:
        return f"{len(Grown.of(self._x).indices)} gates, {super().describe()}"

    def result(self, reason: str | None = None) -> AdaptResult:
        plain = super().result(reason)
        grown = Grown.of(plain.params)
        history = [self._with_gates(record) for record in plain.history]
        found_nothing = plain.reason == "budget" and not len(grown.indices)
        return AdaptResult(
            **{**_fields_of(plain), "params": grown.angles, "history": history},
            gates=self._ansatz.gates(grown.placed),
            circuit=self._ansatz.qnode(grown),
            why_stopped=self._state.why_stopped or (_NO_GATE if found_nothing else ""),
        )

    def _with_gates(self, record: StepRecord) -> AdaptRecord:
        grown = Grown.of(record.params)
        of_gates = {"params": grown.angles, "shots": record.shots[: len(grown.indices)]}
        gates = tuple(self._ansatz.gates(grown.placed))
        return AdaptRecord(**{**_fields_of(record), **of_gates}, gates=gates)


def _fields_of(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}
