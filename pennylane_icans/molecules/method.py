"""The gradient method for a start near a basis state: few steps, each on a focused gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.base import MeasuredGradient, Method, Outcome, Report, TracePoint, View
from pennylane_icans.molecules import newton
from pennylane_icans.molecules.focused import Aim, FocusedPlan, TermChoice, can_focus
from pennylane_icans.planning.requests import Draw, GradientRequest
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill, Prices

#: A step has at least so many times ``min_shots`` for each trained gate, and for each group.
LEAST_A_GATE, LEAST_A_GROUP = 20, 3
#: A step takes this part of a budget, and ``GROWTH`` times what has been spent of it.
FIRST_PART, GROWTH = 0.015, 0.32
#: The first step is at most so many times the smallest, so a large budget buys more steps as well.
FIRST_MULTIPLE = 20.0
#: A step that would take more than this part of what is left takes all of it.
LAST_PART = 0.7
#: In a loop without a budget, a step takes this part of the shots so far.
SLOW_GROWTH = 0.035
#: A step costs at least so many times its job, and no more than this part of a budget for that.
JOB_MULTIPLE, LARGEST_PART = 3.0, 1 / 3
#: Circuits take at most this part of what a step pays beyond its job.
CIRCUIT_SHARE = 0.8
#: Where circuits are billed, a step takes at least this part of the budget.
PART_WITH_CIRCUITS = 0.12
#: Without a budget for their price, dear circuits are cut down to no fewer than these a gate.
CIRCUITS_A_GATE = 20
#: Where shots are free, a step has so many times the fewest.
FREE_SHOTS = 1e4
#: The plan may leave out what the shots of a run so many times as long could not show.
HORIZON = 6.0


class State(NamedTuple):
    """The state of the rule, with what the next step is sized by.

    Attributes:
        shots: those of each parameter in the latest step
        total_shots: those of all steps
        signature: a number that changes if the observable does, as along a dissociation curve
    """

    rule: newton.State
    shots: np.ndarray
    total_shots: float = 0.0
    signature: float = 0.0


@dataclass(frozen=True)
class NewtonMethod(Method[State]):
    """Connects the rule in ``molecules/newton.py`` to a step, and sizes the steps."""

    min_shots: int = 2
    max_shots: int | None = None

    def initial_state(self, size: int) -> State:
        return State(newton.initial_state(size), np.zeros(size, dtype=np.int64))

    def next_shots(self, state: State, size: int) -> np.ndarray:
        """The plan chooses them anew in each step, so those of the latest are the best guess."""
        return state.shots

    def value(self, state: State) -> Value | None:
        return Value(state.rule.value, state.rule.error**2, 0.0, state.rule.error)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        return state, TracePoint(given, 8 * self.min_shots)

    def ask(self, state: State, view: View) -> tuple[State, GradientRequest]:
        aim, part = self._aim(view, state)
        request = self._request(view, aim)
        for _ in range(3 if part < math.inf else 0):
            bill, shots_left = view.quote(request), view.funds.steps_left(Bill(1))
            fits = part * view.funds.steps_left(bill)
            if fits < 0.8:  # A provider may bill each circuit as a job, or raise its shots.
                aim = aim._replace(shots=aim.shots * fits, most_circuits=bill.circuits * fits)
            elif fits > 1.1 and bill.shots > 0.9 * aim.shots and shots_left < math.inf:
                more = part * (1 - 1 / fits) * shots_left  # Shots get what the circuits leave.
                aim = aim._replace(shots=aim.shots + more)
            else:
                break
            request = self._request(view, aim)
        return state, request

    def _request(self, view: View, aim: Aim) -> GradientRequest:
        """Ask for a gradient of some size: a focused one, or else one with even shots."""
        x, traced = view.given, view.structure.trace
        if traced and isinstance(view.plan, FocusedPlan):
            request = view.plan.focus(traced, x, aim, view.generator)
            if request:
                return request._replace(with_curvature=True)
        unit = view.quote(GradientRequest(x, np.full(len(x), 100), 100)).shots / 100
        each = aim.shots / max(unit, 1)
        shots = max(int(each), self.min_shots)
        draw = Draw(min(1.0, each / shots), aim.most_circuits)
        return GradientRequest(x, np.full(len(x), shots), shots, draw, with_curvature=True)

    def _aim(self, view: View, state: State) -> tuple[Aim, float]:
        """Return the size of the step, and the part of the remaining budget that it may take."""
        account, prices = view.funds, view.funds.prices or Prices()
        groups = view.structure.value_circuits
        gates = view.structure.trained_gates
        least = float(self.min_shots * (LEAST_A_GATE * gates + LEAST_A_GROUP * groups))
        if prices.shot:  # A step's shots should be worth its job and its unshifted circuits.
            least = max(least, (JOB_MULTIPLE - 1) * prices.of(0, 2 * groups, 1) / prices.shot)
        used = account.planned_fraction_used
        if used is not None and used < 1:
            shots, most, part = _size_within_budget(account, used, least)
        else:
            growth = GROWTH / 2 if account.budgets else SLOW_GROWTH
            shots, most, part = max(least, growth * state.total_shots), math.inf, math.inf
            if account.may_plan:
                shots = max(1.0, min(shots, account.steps_left(Bill(1))))
        if most == math.inf and prices.shot * prices.circuit:
            most = max(shots * prices.shot / prices.circuit, groups + CIRCUITS_A_GATE * gates)
        horizon = HORIZON * (state.total_shots + shots)
        if part < math.inf:
            horizon = min(horizon, state.total_shots + shots / part)
        return Aim(shots, horizon, most), part

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        value, shots, structure = measured.value, measured.shots, measured.structure
        assert value is not None
        spent = max(1, measured.total_shots)
        unseen = max(0.0, value.standard_error**2 - value.variance)
        numbers = np.array([[spent], [value.value], [value.variance], [unseen]])
        seen = newton.Measurement(
            request.point, measured.gradient, measured.variance, 1.0 * (shots > 0), *numbers
        )
        is_same = math.isclose(structure.signature, state.signature, rel_tol=1e-9)
        rule = state.rule if is_same else newton.initial_state(len(shots))
        # The gates of one parameter are taken to act together, as the parts of an excitation do.
        gates = structure.gates_fed
        alike = request.selection.alike if isinstance(request.selection, TermChoice) else 1.0
        curvature = measured.curvature * gates * alike
        frequency = np.sqrt(structure.squared_frequencies * gates)
        rule = newton.update(rule, seen, curvature, shots, frequency)
        state = State(rule, shots, state.total_shots + spent, structure.signature)
        return Outcome(rule.iterate, state, Report.of(measured))


def suits_newton(view: View) -> bool:
    """Tell whether the plan can focus on the cost in view."""
    traced = view.structure.trace
    return isinstance(view.plan, FocusedPlan) and traced is not None and can_focus(traced)


def _size_within_budget(account: Funds, used: float, least: float) -> tuple[float, float, float]:
    """Return a step's shots, its most circuits, and its part of what is left of the budgets."""
    priced = (budget for budget in account.budgets if budget.price is not None)
    lefts = [(budget.prices, budget.price_left(account.total)) for budget in priced]
    shots_left = account.steps_left(Bill(1))
    of_least = least / max(shots_left, 1) * (1 - used)
    smallest = [
        of_least,
        *(JOB_MULTIPLE * own.job / left * (1 - used) for own, left in lefts if left),
    ]
    smallest += [PART_WITH_CIRCUITS for own, _ in lefts if own.circuit]
    planned = min(FIRST_PART, FIRST_MULTIPLE * of_least) + GROWTH * used
    part = max(min(max(smallest), LARGEST_PART), planned) / (1 - used)
    part = part if part < LAST_PART else 1.0
    shots, most = part * shots_left, math.inf
    for own, left in lefts:
        spare = max(part * left - own.job, 0.0)
        if own.circuit:
            most, spare = (
                min(most, CIRCUIT_SHARE * spare / own.circuit),
                (1 - CIRCUIT_SHARE) * spare,
            )
        if own.shot:
            shots = min(shots, spare / own.shot)
    return FREE_SHOTS * least if shots == math.inf else max(1.0, shots), most, part
