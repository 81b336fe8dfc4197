"""The Newton rule as a method: few steps from near a basis state, each on a focused gradient.

A *focused* gradient leaves out the derivatives that are predicted to be too small to measure.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pennylane_icans.errors import warn
from pennylane_icans.methods.base import MeasuredGradient, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.classical import classical_minimum
from pennylane_icans.methods.descent.shots import LEAST_UNSHIFTED
from pennylane_icans.molecules import newton
from pennylane_icans.molecules.falls import implied_falls
from pennylane_icans.molecules.focused import FocusedPlan, GradientSize, TermChoice
from pennylane_icans.molecules.point import why_not_focus
from pennylane_icans.planning.requests import Draw, GradientRequest
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.spending.pacer import PROBE_SHOTS, Tariff, Wish, pace, unhurried_size

#: A step has at least so many times ``min_shots`` for each trained gate, and for each group.
LEAST_A_GATE = 20
LEAST_A_GROUP = 3
#: The first step takes this part of a budget, and each later one is ``GROWTH`` larger.
FIRST_PART = 0.015
GROWTH = 0.32
#: The first step is at most so many times the smallest, so a large budget buys more steps as well.
FIRST_MULTIPLE = 20.0
#: The plan may leave out what the shots of a run so many times as long could not show.
HORIZON = 6.0
#: While the moves are long, a step has this part of its planned shots.
TRAVELLING_PART = 0.2


class State(NamedTuple):
    """The state of the rule, with what the next step is sized by.

    Attributes:
        shots: those of each parameter in the latest step
        total_shots: those of all steps
        frequency: each parameter's highest, which turns its moves into radians; empty if unknown
    """

    rule: newton.State
    shots: np.ndarray
    total_shots: float = 0.0
    frequency: np.ndarray = np.zeros(0)


@dataclass(frozen=True)
class NewtonMethod(Method[State]):
    """Sizes the steps of the rule in ``newton.py``, and hands it what they measure."""

    min_shots: int = 2
    max_shots: int | None = None
    first_part: float = FIRST_PART

    def initial_state(self, size: int) -> State:
        return State(newton.initial_state(size), np.zeros(size, dtype=np.int64))

    def next_shots(self, state: State, size: int) -> np.ndarray:
        """The plan chooses them anew in each step, so those of the latest are the best guess."""
        return state.shots

    def after_change(self, state: State, is_lasting: bool) -> State:
        """The rule fits all its gradients together, so even a passing change spoils them."""
        return state._replace(rule=newton.initial_state(len(state.shots)))

    def failures(self, state: State) -> int:
        return state.rule.failures

    def implied_falls(self, state: State, start: np.ndarray) -> np.ndarray:
        if not state.frequency.size:
            return super().implied_falls(state, start)
        return implied_falls(state.rule.history, start, state.frequency)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        return state, TracePoint(given, LEAST_UNSHIFTED)

    def ask(self, state: State, view: View) -> tuple[State, GradientRequest]:
        """Focus a step, and again with the size that its bill calls for."""
        funds = view.funds
        state = _with_separate_parameters(state, view)
        wish = self._wish(state, view)
        shots = pace(wish, Tariff(unit_shots=1.0), funds).size
        if state.rule.is_travelling:  # Far from the minimum, many rough steps beat a few fine ones.
            shots = max(wish.least, TRAVELLING_PART * shots)
        size_wanted = self._gradient_size(state, view, shots)
        request = self._request(view, size_wanted)
        if not (funds.prices or funds.budgets):
            return state, request
        bill = view.quote(request)
        if funds.prices:
            circuits = max(bill.circuits, 1)
            wish_a_circuit = wish._replace(size=wish.size / circuits, least=wish.least / circuits)
            paced = pace(wish_a_circuit, Tariff(circuits, overhead=bill._replace(shots=0)), funds)
            size_wanted = self._gradient_size(
                state, view, paced.size * circuits, paced.most_circuits
            )
            request = self._request(view, size_wanted)
            bill = view.quote(request)
        if (
            bill.shots > (1 + GROWTH) * size_wanted.shots
        ):  # A provider raises the shots of small circuits.
            part = size_wanted.shots / bill.shots
            size_wanted = size_wanted._replace(
                shots=part * size_wanted.shots, most_circuits=part * bill.circuits
            )
            request = self._request(view, size_wanted)
        return state, request

    def _wish(self, state: State, view: View) -> Wish:
        """Return the wish for a step, with sizes that count all its shots together."""
        structure = view.structure
        unit_shots = (
            LEAST_A_GATE * structure.trained_gates + LEAST_A_GROUP * structure.value_circuits
        )
        least = self.min_shots * unit_shots
        whole_budget = view.funds.steps_in_all(Bill(1))
        first_part = self.first_part
        if 0 < whole_budget < math.inf:
            first_part = min(first_part, FIRST_MULTIPLE * least / whole_budget)
        size = unit_shots * unhurried_size(state.total_shots / unit_shots)
        if view.funds.budgets:  # Such a run may end at any step, so its steps grow half as fast.
            size = GROWTH / 2 * state.total_shots
        return Wish(
            size=size,
            least=min(least, whole_budget / 3),  # A fit needs a few steps, however small.
            can_thin=bool(view.funds.prices),
            steps=math.log1p(GROWTH / first_part) / math.log1p(GROWTH),
            growth=1 + GROWTH,
        )

    def _gradient_size(
        self, state: State, view: View, shots: float, most_circuits: float = math.inf
    ) -> GradientSize:
        funds = view.funds
        if funds.may_plan:
            shots = max(1.0, min(shots, funds.shots_left()))
        horizon = HORIZON * (state.total_shots + shots)
        if funds.planned_fraction_used is not None:
            horizon = min(horizon, state.total_shots + max(shots, funds.shots_left()))
        return GradientSize(shots, horizon, most_circuits)

    def _request(self, view: View, size_wanted: GradientSize) -> GradientRequest:
        """Ask for a gradient of some size: a focused one, or else one with even shots."""
        x = view.given
        traced = view.structure.trace
        if traced and isinstance(view.plan, FocusedPlan):
            request = view.plan.focus(traced, x, size_wanted, view.generator)
            if request:
                return request
        probe = view.quote(GradientRequest(x, np.full(len(x), PROBE_SHOTS), PROBE_SHOTS))
        each = size_wanted.shots / max(probe.shots / PROBE_SHOTS, 1)
        shots = max(int(each), self.min_shots)
        draw = Draw(min(1.0, each / shots), size_wanted.most_circuits)
        return GradientRequest(x, np.full(len(x), shots), shots, draw, with_curvature=True)

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        shots = measured.shots
        spent = max(1, measured.total_shots)
        seen = newton.Measurement(
            point=request.point,
            gradient=measured.gradient,
            noise=measured.variance,
            is_measured=1.0 * (shots > 0),
            shots=np.array([spent]),
        )
        if isinstance(request.selection, TermChoice):
            point = request.selection.point
            curvature = measured.curvature * point.alike
            frequency = point.frequency
        else:  # The gates of one parameter are taken to act together.
            gates = measured.structure.gates_fed
            curvature = measured.curvature * gates
            frequency = np.sqrt(measured.structure.squared_frequencies * gates)
        rule = newton.update(state.rule, seen, curvature, shots, frequency, measured.box)
        iterate = np.where(
            measured.structure.term_only_parameters, state.rule.iterate, rule.iterate
        )
        state = State(rule._replace(iterate=iterate), shots, state.total_shots + spent, frequency)
        return Outcome(iterate, state, Report.of(measured))


def _with_separate_parameters(state: State, view: View) -> State:
    """Put the parameters that feed no gate at the minimum of their own term, in the iterate."""
    separate = view.structure.term_only_parameters
    is_settled = len(state.rule.history.shots) and view.is_continued
    if is_settled or not separate.any():
        return state
    placed, _ = classical_minimum(view, separate)
    iterate = np.where(separate, placed, state.rule.iterate)
    return state._replace(rule=state.rule._replace(iterate=iterate))


def why_newton(view: View) -> str:
    """Say why the Newton rule should open a run, or return "" if it should not."""
    traced = view.structure.trace
    if traced is None or not isinstance(view.plan, FocusedPlan):
        return ""
    obstacle = why_not_focus(traced)
    classical = view.structure.term_only_parameters
    if not obstacle and classical.any():
        is_separate = view.structure.separate_parameters(view.given)
        if not is_separate[classical].all():
            obstacle = "a parameter that feeds no gate weighs a measurement or another parameter"
    if obstacle and view.plan.is_demanded:
        warn(
            f'plan="focused" cannot be used on this cost, since {obstacle}. The run takes the lean '
            'plan, which needs more shots on a molecule. Pass plan="auto" to accept that silently.'
        )
    return "" if obstacle else "excitations act on a basis state that lies near a minimum"


def may_have_valleys(view: View) -> bool:
    """Tell whether several parameters excite the same qubits, as in repeated layers.

    They can then undo each other, so some directions are all but flat. The Newton rule leaves
    those alone, and only descent with its planned noise moves along them.
    """
    traced = view.structure.trace
    if traced is None or not isinstance(view.plan, FocusedPlan):
        return True
    point = view.plan.point(traced)
    return point is None or (bool((point.alike > 1).any()) and not view.plan.is_demanded)
