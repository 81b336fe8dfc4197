"""What the rivals share: named settings, a move that is written as a coroutine, a tail average."""

from collections.abc import Generator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from pennylane_icans.methods.base import (
    MeasuredGradient,
    MeasuredValues,
    Method,
    Outcome,
    Report,
    TracePoint,
    View,
)
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest

#: Yields one request, is sent what that measured, and returns a result.
type Measuring[T] = Generator[Request, Any, T]


@dataclass
class Search:
    """The state of a rival. It is changed in place, and so cannot be saved.

    Attributes:
        x: the iterate
        steps: the steps before the one in progress
        memory: whatever else the rival keeps
        mean: the average of the iterates in the tail, which rests on ``weight`` shots
        move: the step in progress, which waits for its measurement
        spent: the shots of the run before that step
    """

    x: np.ndarray
    steps: int = 0
    memory: SimpleNamespace = field(default_factory=SimpleNamespace)
    mean: np.ndarray | float = 0.0
    weight: int = 0
    move: Measuring[np.ndarray] | None = None
    spent: int = 0


class Rival(ShotOptimizer):
    """A rule for one run to a known budget. Its settings are its class attributes.

    Attributes:
        tail: the last part of the budget, over which the returned parameters are averaged
    """

    _SETTINGS = ()
    shots: int = 100
    tail: float = 0.0

    def __init__(self, seed: Any = None, **settings: Any) -> None:
        super().__init__(None, "auto", seed)
        for name, value in settings.items():
            setattr(self, name, value)

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        """Ask for one measurement, with ``gradient`` or ``values``, and return the next iterate."""
        raise NotImplementedError

    def gradient(
        self, x: np.ndarray, shots: int | np.ndarray, with_value: bool = False
    ) -> Measuring[MeasuredGradient]:
        """Measure the parameter-shift gradient, with the shots of all parameters or of each."""
        unshifted_shots = int(np.max(shots)) if with_value else 0
        return (yield GradientRequest(x, np.full(x.size, shots), unshifted_shots))

    def values(self, points: Any, shots: int) -> Measuring[np.ndarray]:
        """Measure the cost at some points in one job."""
        measured: MeasuredValues = yield ValuesRequest(points, shots)
        return measured.means

    def _method(self) -> Method:
        return _RivalMethod(self)


@dataclass(frozen=True)
class _RivalMethod(Method[Search]):
    """Runs a rival's move up to its request in ``ask``, and from there to its end in ``tell``."""

    rival: Rival

    def initial_state(self, size: int) -> Search:
        return Search(np.zeros(size))

    def next_shots(self, state: Search, size: int) -> np.ndarray:
        return np.full(size, self.rival.shots)

    def prepare(self, state: Search, given: np.ndarray) -> tuple[Search, TracePoint | None]:
        return state if state.steps else Search(given), None

    def ask(self, state: Search, view: View) -> tuple[Search, Request]:
        state.spent = view.funds.total.shots
        state.move = self.rival.move(state, view)
        return state, next(state.move)

    def tell_gradient(
        self, state: Search, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[Search]:
        return self._moved(state, measured)

    def tell_values(
        self, state: Search, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[Search]:
        return self._moved(state, measured)

    def _moved(self, state: Search, measured: MeasuredGradient | MeasuredValues) -> Outcome[Search]:
        assert state.move is not None
        try:
            state.move.send(measured)
        except StopIteration as finished:
            state.x = finished.value
        state.steps += 1
        shots = measured.funds.total.shots - state.spent
        if shots and measured.funds.fraction_used > 1 - self.rival.tail:
            state.weight += shots
            state.mean = state.mean + shots / state.weight * (state.x - state.mean)
        unknown = np.full(state.x.size, np.nan)
        report = Report(unknown, unknown, self.next_shots(state, state.x.size), None)
        return Outcome(np.asarray(state.mean) if state.weight else state.x, state, report)
