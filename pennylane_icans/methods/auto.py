"""The method of AutoCANS: a shortcut opens the run where it pays, and gradient descent takes over.

Gradient descent works on every cost that has a gradient, but needs many shots for each of its many
circuits. A shortcut needs fewer, and rests on a model of the cost that may be wrong. So descent
takes over once the budget affords it, or when the shortcut's predictions fail.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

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
from pennylane_icans.spending.pacer import FEWEST_STEPS, PROBE_SHOTS, Tariff

#: The name of the method that takes over.
DESCENT = "gradient"
#: A budget affords descent if it holds so many shots for each circuit of a gradient.
AMPLE_FOR_DESCENT = 5000.0
#: A shortcut then has this part of it. After a failure, that part of those shots is enough.
OPENING = 0.1
#: A shortcut has failed after so many wrong predictions.
MOST_FAILURES = 3
_ASKED_FOR = "it was asked for"
_NO_SHORTCUT = "the methods for QAOA and for molecules do not suit this cost"


class Candidate(NamedTuple):
    """A method that may be chosen.

    Attributes:
        make: makes it from ``min_shots`` and ``max_shots``
        reason: says why it should open a run on the cost in view, or returns "" if it should not
        yields_to_budget: tells whether descent is better there, once the budget affords that
    """

    make: Callable[[int, int | None], Method]
    reason: Callable[[View], str] = lambda view: ""
    yields_to_budget: Callable[[View], bool] = lambda view: True


class State(NamedTuple):
    """The method that runs, with its own state.

    Attributes:
        method: its name, or "auto" until the first step has chosen one. A variant of a public
            method is named "public:variant".
        of_method: that method's own state
        why: the reason for that choice, until a step has reported it
        shots: those that all the steps have had
        opens_until: the part of the budget at which a shortcut ends. It is 1 if the shortcut is to
            keep the run, and 0 until that is settled.
        signature: a few numbers that change if the cost does, as of the latest step
        steady_steps: for how many steps that has been the same
        origin: the parameters at which a shortcut opened the run
    """

    method: str
    of_method: Any = None
    why: str = ""
    shots: float = 0.0
    opens_until: float = 0.0
    signature: np.ndarray = np.zeros(0)
    steady_steps: int = 0
    origin: np.ndarray = np.zeros(0)


@dataclass(frozen=True)
class AutoMethod(Method[State]):
    """Chooses as the run goes: among all candidates, or the variants of the one that is named."""

    candidates: Mapping[str, Candidate]
    choice: str = "auto"
    min_shots: int = 2
    max_shots: int | None = None

    def _method(self, name: str) -> Method:
        return self.candidates[name].make(self.min_shots, self.max_shots)

    @property
    def _allowed(self) -> list[str]:
        return [name for name in self.candidates if self.choice in ("auto", _public(name))]

    def initial_state(self, size: int) -> State:
        if len(self._allowed) > 1:
            return State("auto")
        return State(self.choice, self._method(self.choice).initial_state(size), _ASKED_FOR)

    def template(self, size: int, stored: Any) -> State:
        return State("", self._method(stored["method"]).initial_state(size))

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return self._method(state.method).next_shots(state.of_method, size)

    def implied_falls(self, state: State, start: np.ndarray) -> np.ndarray:
        return self._method(state.method).implied_falls(state.of_method, start)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        at_given = TracePoint(given, LEAST_UNSHIFTED, needs_gradient=False)
        if state.method == "auto":
            return state, at_given._replace(needs_gradient=self.choice == DESCENT)
        of_method, trace_point = self._method(state.method).prepare(state.of_method, given)
        return state._replace(of_method=of_method), trace_point or at_given

    def ask(self, state: State, view: View) -> tuple[State, Request]:
        if state.method == "auto":
            state = self._opened(view)
        state = self._with_signature(state, view)
        if state.method != DESCENT and DESCENT in self._allowed and view.structure.has_gradient:
            state = self._handed_over_if_due(state, view)
        if state.method != DESCENT and 0 < state.opens_until < 1:
            budgets = tuple(budget.scaled(state.opens_until) for budget in view.funds.budgets)
            view = replace(view, funds=view.funds._replace(budgets=budgets))
        of_method, request = self._method(state.method).ask(state.of_method, view)
        return state._replace(of_method=of_method), request

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        outcome = self._method(state.method).tell_gradient(state.of_method, request, measured)
        return self._wrapped(state, outcome, measured.total_shots)

    def tell_values(
        self, state: State, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[State]:
        outcome = self._method(state.method).tell_values(state.of_method, request, measured)
        return self._wrapped(state, outcome, measured.total_shots)

    def _wrapped(self, state: State, outcome: Outcome, shots: int) -> Outcome[State]:
        report = outcome.report._replace(method=_public(state.method), why=state.why)
        state = state._replace(of_method=outcome.state, why="", shots=state.shots + shots)
        return Outcome(outcome.params, state, report)

    def _opened(self, view: View) -> State:
        """Choose the method of the first step."""
        reasons = ((name, self.candidates[name].reason(view)) for name in self._allowed)
        fallback = DESCENT, _NO_SHORTCUT if self.choice == "auto" else _ASKED_FOR
        name, why = next(((name, why) for name, why in reasons if why), fallback)
        method = self._method(name)
        # Every method begins at the given parameters, so the view serves it as it is.
        of_method, _ = method.prepare(method.initial_state(view.given.size), view.given)
        return State(name, of_method, why, origin=view.given if name != DESCENT else np.zeros(0))

    def _with_signature(self, state: State, view: View) -> State:
        """Tell the method if the cost is no longer the one that it has measured."""
        signature = view.structure.signature
        pairs = zip(signature.tolist(), state.signature.tolist())  # Either may be empty.
        if all(abs(now - before) <= 1e-6 * abs(before) for now, before in pairs):
            return state._replace(signature=signature, steady_steps=state.steady_steps + 1)
        # A cost that changes in every other step is one on minibatches.
        is_lasting = state.steady_steps > 2
        of_method = self._method(state.method).after_change(state.of_method, is_lasting)
        return state._replace(of_method=of_method, signature=signature, steady_steps=1)

    def _handed_over_if_due(self, state: State, view: View) -> State:
        """Let descent take over if the shortcut has had its part of the shots, or has failed."""
        is_descent_better = self.candidates[state.method].yields_to_budget(view)
        has_failed = self._method(state.method).failures(state.of_method) >= MOST_FAILURES
        if not (is_descent_better or has_failed):
            return state
        funds = view.funds
        probe = GradientRequest(view.given, np.full(view.given.size, PROBE_SHOTS), PROBE_SHOTS)
        tariff = Tariff.of(view.quote(probe), PROBE_SHOTS)
        # The shortcut's shots are counted as if descent had spent them on its own circuits.
        shots_a_circuit = state.shots / max(tariff.unit_shots, 1)
        shots_of_an_opening = OPENING * AMPLE_FOR_DESCENT

        def affords(shots: float) -> bool:
            """Tell whether descent can still give each circuit so many shots, in enough steps."""
            return funds.steps_left(tariff.bill(shots / FEWEST_STEPS)) >= FEWEST_STEPS

        used = funds.planned_fraction_used
        if used is None:
            is_opening_over = shots_a_circuit >= shots_of_an_opening and affords(shots_a_circuit)
        else:
            state = _with_planned_opening(state, used, affords(AMPLE_FOR_DESCENT))
            # The shortcut's last step falls a little short of the end that it has planned for.
            is_opening_over = used >= (1 - OPENING) * state.opens_until and state.opens_until < 1
        if is_descent_better and is_opening_over:
            why = "the budget affords its gradients"
        elif has_failed and affords(shots_of_an_opening):
            why = "the predictions of the method before it failed"
        else:
            return state
        origin = state.origin if state.origin.size else view.given
        of_method = self._method(DESCENT).taking_over(origin, view.given, shots_a_circuit)
        return state._replace(method=DESCENT, of_method=of_method, why=why)


def _public(name: str) -> str:
    return name.partition(":")[0]


def _with_planned_opening(state: State, used: float, affords_descent: bool) -> State:
    """Settle the part of the budget at which the shortcut ends, where ``used`` is gone already."""
    was_to_keep_the_run = state.opens_until == 1
    # If so little is used, the budget may have been raised since.
    if state.opens_until and not (was_to_keep_the_run and used < OPENING):
        return state
    return state._replace(opens_until=used + OPENING * (1 - used) if affords_descent else 1.0)
