"""What the rivals share: named settings, a state of plain values, and a tail average."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.estimate import GradientEstimate
from pennylane_icans.methods.base import Outcome
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.planning.requests import GradientRequest, ValuesRequest


class Rival(ShotOptimizer):
    """A rule for one run to a known budget. Its state is changed in place and cannot be saved.

    Attributes:
        tail: the last part of the budget, over which the returned parameters are averaged
    """

    _SETTINGS = ()
    shots: int = 100
    tail: float = 0.0

    def __init__(self, seed: Any = None, **settings: Any) -> None:
        super().__init__(None, "auto", seed)
        self.__dict__.update(settings)

    def move(self, step: Step, state: Any) -> np.ndarray:
        """Return the iterate after ``state.x``. ``state.k`` counts the steps before."""
        raise NotImplementedError

    def gradient(self, step: Step, x: np.ndarray, shots: int) -> GradientEstimate:
        """Measure the parameter-shift gradient under the paper's plan."""
        return step.gradient(GradientRequest(x, np.full(x.size, shots)))

    def values(self, step: Step, points: Any, shots: int) -> np.ndarray:
        """Measure the cost at some points in one job."""
        return np.array(step.values(ValuesRequest(points, shots))[0])

    def _initial_state(self, size: int) -> Any:
        return SimpleNamespace(k=0, weight=0, mean=0.0)

    def _next_shots(self, state: Any) -> np.ndarray:
        return np.full(state.x.size, self.shots)

    def _advance(self, step: Step, state: Any) -> Outcome:
        if not state.k:
            state.x = step.arguments.x
        state.x = self.move(step, state)
        state.k += 1
        record = step.record(np.full(state.x.size, np.nan), np.nan, self._next_shots(state), None)
        if step.account.fraction_used <= 1 - self.tail or not record.shots_used:
            return Outcome(state.mean if state.weight else state.x, state, record)
        state.weight += record.shots_used
        state.mean = state.mean + record.shots_used / state.weight * (state.x - state.mean)
        return Outcome(state.mean, state, record)
