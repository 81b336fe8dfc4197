"""Trains the angles of the grown gates, on a part of the budget or on all that is left.

New gates begin at their own best angles, so the circuit is near a minimum, and the Newton rule
opens. As under AutoCANS, the gradient method takes over if that fails.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.adaptive.ansatz import Grown
from pennylane_icans.methods import auto
from pennylane_icans.methods.base import MeasuredGradient, Method, Outcome, TracePoint, View
from pennylane_icans.methods.descent.method import GradientMethod
from pennylane_icans.molecules.method import FIRST_PART, NewtonMethod, may_have_valleys
from pennylane_icans.molecules.point import excitations_so_far, why_not_focus
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.requests import GradientRequest, Request
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill

#: The first step of the training within a round takes this part of it, so that there are three.
FIRST_PART_IN_ROUND = 0.25
#: Such a training is over once it has spent this part of what it was given.
NEARLY_ALL = 0.85
#: Beyond so many expected excitations, the prediction of the focused plan is of no use.
MOST_EXCITATIONS = 2.0
_NEWTON = "gradient:newton"


class Training(NamedTuple):
    """One training of the angles.

    Attributes:
        of_method: the state of the method that runs
        began_at: all that had been spent before it
        part: its part of the budget; zero if it has all the rest
        is_over: 1 once it has spent that part
        was_last: 1 if no screening has come since
    """

    of_method: auto.State = auto.State("auto")
    began_at: Bill = Bill()
    part: float = 0.0
    is_over: int = 1
    was_last: int = 0

    def funds_within(self, funds: Funds) -> Funds:
        """Return the funds of a run as this training is to see them."""
        if self.part:
            budgets = [b.scaled(self.part)._replace(start=self.began_at) for b in funds.budgets]
        else:
            budgets = [budget.rest_after(self.began_at) for budget in funds.budgets]
        return funds._replace(budgets=tuple(budgets))


def may_focus(view: View) -> bool:
    """Tell whether the grown gates leave the state near enough to a basis state."""
    traced = view.structure.trace
    return traced is not None and excitations_so_far(traced) <= MOST_EXCITATIONS


class TrainingMethod(Method[Training]):
    """Runs the methods of AutoCANS on the funds of one training."""

    def begun(self, x: np.ndarray, funds: Funds, part: float | None) -> Training:
        """Return a new training at ``x``, on a part of the budget or with None on the rest."""
        of_method = auto.State(_NEWTON, NewtonMethod().initial_state(x.size), origin=x)
        return Training(of_method, funds.total, part or 0.0, is_over=0, was_last=1)

    def template(self, size: int, stored: Any) -> Training:
        if stored["of_method"]["method"] == "auto":
            return Training()
        return Training(_method(Training()).template(size, stored["of_method"]))

    def prepare(self, state: Training, given: np.ndarray) -> tuple[Training, TracePoint | None]:
        of_method, trace_point = _method(state).prepare(state.of_method, given)
        return state._replace(of_method=of_method), trace_point

    def ask(self, state: Training, view: View) -> tuple[Training, Request]:
        plan = view.plan
        if not may_focus(view):
            plan = LeanPlan(plan.min_shots, plan.max_shots, plan.memory)
        view = replace(view, funds=state.funds_within(view.funds), plan=plan)
        of_method, request = _method(state).ask(state.of_method, view)
        return state._replace(of_method=of_method), request

    def tell_gradient(
        self, state: Training, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[Training]:
        funds = state.funds_within(measured.funds)
        measured = measured._replace(funds=funds)
        outcome = _method(state).tell_gradient(state.of_method, request, measured)
        is_spent = funds.fraction_used >= NEARLY_ALL or not funds.shots_left()
        state = state._replace(of_method=outcome.state, is_over=int(state.part > 0 and is_spent))
        # Only the angles are trained. Rounding must not change which gates they belong to.
        grown = Grown.of(state.of_method.origin)
        grown = grown._replace(angles=outcome.params[: len(grown.indices)])
        return Outcome(grown.table(outcome.params.size), state, outcome.report)


def _method(training: Training) -> auto.AutoMethod:
    first_part = FIRST_PART_IN_ROUND if training.part else FIRST_PART

    def newton(min_shots: int, max_shots: int | None) -> Method:
        return NewtonMethod(min_shots, max_shots, first_part)

    def is_descent_better(view: View) -> bool:
        """Only the last training is long enough for it. It follows valleys, and cannot focus."""
        traced = view.structure.trace
        if training.part or traced is None:
            return False
        return may_have_valleys(view) or bool(why_not_focus(traced))

    candidates = {
        _NEWTON: auto.Candidate(newton, yields_to_budget=is_descent_better),
        auto.DESCENT: auto.Candidate(GradientMethod),
    }
    return auto.AutoMethod(candidates)
