"""The method of AutoCANS, which chooses one of several others and runs that."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.base import (
    MeasuredGradient,
    MeasuredValues,
    Method,
    Outcome,
    TracePoint,
    View,
)
from pennylane_icans.methods.descent.shots import LEAST_UNSHIFTED
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest


class Candidate(NamedTuple):
    """A method that may be chosen.

    Attributes:
        make: makes it from ``min_shots`` and ``max_shots``
        suits: tells whether it should open a run on the cost in view
    """

    make: Callable[[int, int | None], Method]
    suits: Callable[[View], bool] = lambda view: True


class State(NamedTuple):
    """The name of the method that runs, and its own state. That is None until one is chosen."""

    method: str
    of_method: Any = None


@dataclass(frozen=True)
class AutoMethod(Method[State]):
    """Runs the method that ``choice`` names, or with ``"auto"`` the first candidate that suits."""

    candidates: Mapping[str, Candidate]
    choice: str = "auto"
    min_shots: int = 2
    max_shots: int | None = None

    def _method(self, name: str) -> Method:
        return self.candidates[name].make(self.min_shots, self.max_shots)

    def _started(self, name: str, size: int) -> State:
        return State(name, self._method(name).initial_state(size))

    def initial_state(self, size: int) -> State:
        return State("auto") if self.choice == "auto" else self._started(self.choice, size)

    def template(self, size: int, stored: Any) -> State:
        return self._started(stored["method"], size)

    def name(self, state: State) -> str:
        return state.method.partition(":")[0]

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return self._method(state.method).next_shots(state.of_method, size)

    def value(self, state: State) -> Value | None:
        return self._method(state.method).value(state.of_method)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint | None]:
        if state.method == "auto":
            return state, TracePoint(given, LEAST_UNSHIFTED, needs_gradient=False)
        of_method, trace_point = self._method(state.method).prepare(state.of_method, given)
        return state._replace(of_method=of_method), trace_point

    def ask(self, state: State, view: View) -> tuple[State, Request]:
        if state.method == "auto":
            name = next(name for name, method in self.candidates.items() if method.suits(view))
            # Every method begins at the given parameters, so the view serves it as it is.
            state, _ = self.prepare(self._started(name, view.given.size), view.given)
        of_method, request = self._method(state.method).ask(state.of_method, view)
        return state._replace(of_method=of_method), request

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        outcome = self._method(state.method).tell_gradient(state.of_method, request, measured)
        return Outcome(outcome.params, state._replace(of_method=outcome.state), outcome.report)

    def tell_values(
        self, state: State, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[State]:
        outcome = self._method(state.method).tell_values(state.of_method, request, measured)
        return Outcome(outcome.params, state._replace(of_method=outcome.state), outcome.report)
