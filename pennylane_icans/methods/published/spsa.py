"""Simultaneous perturbation stochastic approximation (Spall, 1992)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.base import MeasuredValues, Method, Outcome, Report, TracePoint, View
from pennylane_icans.planning.requests import ValuesRequest


class State(NamedTuple):
    """Where the run stands in its schedule.

    Attributes:
        k: the number of the latest step
        A: the stability constant, a tenth of the steps of the whole run
        point: the parameters that the step in progress perturbs
        perturbation: what it adds to them and subtracts from them
    """

    k: int = 0
    A: float = 0.0
    point: np.ndarray = np.zeros(0)
    perturbation: np.ndarray = np.zeros(0)


@dataclass(frozen=True)
class SPSA(Method[State]):
    """Steps along the slope in one random direction. ``SPSAOptimizer`` explains the settings."""

    maxiter: int | None = None
    shots: int = 100
    alpha: float = 0.602
    gamma: float = 0.101
    c: float = 0.2
    a: float | None = None

    def initial_state(self, size: int) -> State:
        return State()

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return np.full(size, self.shots)

    def learning_rate(self, state: State) -> float:
        """Return that of step ``state.k``."""
        a = self.a or 0.05 * (state.A + 1) ** self.alpha
        return a / (state.A + state.k) ** self.alpha

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint | None]:
        """Only the first step needs a trace, to price the run."""
        return state, None if state.k else TracePoint(given, self.shots, needs_gradient=False)

    def ask(self, state: State, view: View) -> tuple[State, ValuesRequest]:
        x = view.given
        k = state.k + 1
        stability = state.A if state.k else self._steps_of_run(view) / 10
        signs = np.sign(view.generator().random(x.size) - 0.5)
        perturbation = self.c / k**self.gamma * signs
        request = ValuesRequest([x + perturbation, x - perturbation], self.shots)
        return State(k, stability, x, perturbation), request

    def tell_values(
        self, state: State, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[State]:
        up, down = measured.means
        gradient = (up - down) / 2 / state.perturbation
        unknown = np.full(gradient.size, np.nan)
        report = Report(gradient, unknown, np.full(gradient.size, measured.shots), None)
        return Outcome(state.point - self.learning_rate(state) * gradient, state, report)

    def _steps_of_run(self, view: View) -> int:
        if self.maxiter:
            return self.maxiter
        steps = view.funds.steps_left(view.quote(ValuesRequest([view.given] * 2, self.shots)))
        if steps == math.inf:
            raise ValueError(
                "SPSA's schedule depends on the length of the run, and maxiter=None. Pass "
                "maxiter or shot_budget, or use icans.minimize."
            )
        return int(steps)
