"""The method of ``adapt``: rounds of screening and training, and then training to the end.

A round screens the pool with ever more shots, until some gates are clearly worth adding. It adds
them at their measured best angles, trains all the angles briefly, and drops what has become
useless. So each round spends only what it takes to see the next gains.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.adaptive.ansatz import Ansatz, Grown
from pennylane_icans.adaptive.beliefs import CLEAR_SLOPE, Beliefs
from pennylane_icans.adaptive.screening import (
    Screening,
    ScreeningSize,
    focused_screening,
    lean_screening,
)
from pennylane_icans.adaptive.training import Training, TrainingMethod, may_focus
from pennylane_icans.methods.base import MeasuredGradient, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.descent.shots import LEAST_UNSHIFTED
from pennylane_icans.molecules.focused import FocusedPlan
from pennylane_icans.planning.requests import GradientRequest, Request
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.spending.pacer import Tariff, Wish, pace

#: The circuit grows within this first part of the budget.
GROWTH_PART = 0.55
#: The first screening has this part of the budget, and at least these shots.
FIRST_PART = 0.002
FEWEST_SHOTS = 500
#: A screening has so many times the shots of one that found no gate, and of one that did.
AFTER_NONE = 2.5
AFTER_SOME = 1.25
#: The training of a round spends so many times what its last screening did.
TRAINING_MULTIPLE = 2.0
#: Two gates that turn by more than these radians, and share a wire, are added in different rounds.
LARGE_ANGLE = 0.3
_ONLY_REPEATS = "each gate of the pool would only repeat one that is there"
_NEEDED_FOR_TRAINING = "the rest of the budget was needed for training; a larger one may find more"


class Places(NamedTuple):
    """What is kept of each grown gate.

    Attributes:
        frequency: the highest with which it turns the cost
        least_angle: an angle that the screening which added it could not have told from zero
        angles: those at which the beliefs were last brought up to date
    """

    frequency: np.ndarray = np.zeros(0)
    least_angle: np.ndarray = np.zeros(0)
    angles: np.ndarray = np.zeros(0)


class State(NamedTuple):
    """Where the growth stands. The gates themselves are in the parameters.

    Attributes:
        shots: those of the next screening; zero before the first
        training: the latest training. It is in progress unless it is over.
        why_stopped: why the circuit grows no further; empty while it may
        final_steps: the steps of training since then
    """

    beliefs: Beliefs = Beliefs()
    places: Places = Places()
    shots: float = 0.0
    training: Training = Training()
    why_stopped: str = ""
    final_steps: int = 0


@dataclass(frozen=True)
class GrowthMethod(Method[State]):
    """Grows a circuit of at most ``max_gates``, whose parameters are those of ``Ansatz.cost``."""

    ansatz: Ansatz
    max_gates: int

    def initial_state(self, size: int) -> State:
        return State(Beliefs.of_nothing(len(self.ansatz.pool)))

    def template(self, size: int, stored: Any) -> State:
        return State(training=TrainingMethod().template(size, stored["training"]))

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return np.zeros(size, dtype=np.int64)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint | None]:
        if state.training.is_over:
            return state, TracePoint(given, LEAST_UNSHIFTED)
        training, trace_point = TrainingMethod().prepare(state.training, given)
        return state._replace(training=training), trace_point

    def ask(self, state: State, view: View) -> tuple[State, Request]:
        if state.training.is_over:
            grown = Grown.of(view.given)
            state, request = self._next_screening(state, grown, view)
            if request:
                return state, request
            training = TrainingMethod().begun(view.given, view.funds, part=None)
            state = state._replace(training=training)
        training, of_training = TrainingMethod().ask(state.training, view)
        return state._replace(training=training), of_training

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        if isinstance(request.selection, Screening):
            return self._after_screening(state, request.selection, request.point, measured)
        outcome = TrainingMethod().tell_gradient(state.training, request, measured)
        state = state._replace(training=outcome.state)
        params = outcome.params
        if state.why_stopped:
            state = state._replace(final_steps=state.final_steps + 1)
        elif outcome.state.is_over:
            state, params = self._after_round(state, params)
        return Outcome(params, state, outcome.report._replace(why=""))

    def _next_screening(
        self, state: State, grown: Grown, view: View
    ) -> tuple[State, GradientRequest | None]:
        """Ask for a screening, or return a state that says why there is none."""
        if why_full := self._why_full(grown):
            return state._replace(why_stopped=why_full), None
        candidates = state.beliefs.contenders(self._is_offered(grown))
        if not len(candidates):
            return state._replace(why_stopped=_ONLY_REPEATS), None

        funds = view.funds
        first_shots = max(FIRST_PART * _whole_shots(funds), FEWEST_SHOTS)
        size = ScreeningSize(state.shots or first_shots, math.inf)
        request = self._request(grown, candidates, size, view)
        bill = view.quote(request)
        if funds.prices:
            circuits = max(bill.circuits, 1)
            wish = Wish(size.shots / circuits, view.plan.min_shots, can_thin=True)
            paced = pace(wish, Tariff(circuits, overhead=bill._replace(shots=0)), funds)
            size = ScreeningSize(paced.size * circuits, paced.most_circuits)
            request = self._request(grown, candidates, size, view)
            bill = view.quote(request)
        if len(grown.indices) and not _affords(funds, bill, times=1.0):
            return state._replace(why_stopped=self._why_no_more(state, grown)), None
        return state._replace(shots=size.shots), request

    def _is_offered(self, grown: Grown) -> np.ndarray:
        """A gate may come again, but only after another one has acted on its wires."""
        is_offered = np.ones(len(self.ansatz.pool), dtype=bool)
        for index in grown.indices.tolist():
            is_offered |= self.ansatz.overlaps[index]
            is_offered[index] = False
        return is_offered

    def _request(
        self, grown: Grown, candidates: np.ndarray, size: ScreeningSize, view: View
    ) -> GradientRequest:
        plan = view.plan
        assert isinstance(plan, FocusedPlan)
        screening = None
        if may_focus(view):
            errors = plan.audit(view.given.size).pooled().assumed_errors()
            screening = focused_screening(self.ansatz, grown, candidates, size, plan, errors)
        screening = screening or lean_screening(self.ansatz, grown, candidates, size, plan)
        return screening.request(view.given)._replace(with_curvature_variance=True)

    def _why_full(self, grown: Grown) -> str:
        is_full = len(grown.indices) >= self.max_gates
        return f"max_gates allows no more than {self.max_gates}" if is_full else ""

    def _why_no_more(self, state: State, grown: Grown) -> str:
        beliefs = state.beliefs
        if not state.training.was_last:
            hope = (beliefs.gain(sigmas=2.0) * self._is_offered(grown)).max()
            return (
                "no further gate stands out from the shot noise within this budget. Any one would "
                f"lower the cost by at most about {hope:.2g}, but several together may gain more"
            )
        return _NEEDED_FOR_TRAINING

    def _after_screening(
        self, state: State, screening: Screening, x: np.ndarray, measured: MeasuredGradient
    ) -> Outcome[State]:
        """Take in a screening, and add the gates that it shows to be worth it."""
        frequency = screening.frequency
        beliefs = _with_measurement(state.beliefs, screening, measured)
        grown = Grown.of(x)
        funds = measured.funds
        spent = Bill(measured.total_shots, sum(map(np.count_nonzero, screening.shots)), 1)
        can_wait = _affords(funds, spent, times=TRAINING_MULTIPLE + AFTER_SOME)
        is_offered = self._is_offered(grown) & (measured.shots > 0)
        # Large turns on the same wires change each other's slopes.
        are_large = np.abs(np.outer(beliefs.best_angle, beliefs.best_angle)) > LARGE_ANGLE**2
        conflicts = screening.conflicts | (can_wait & are_large & self.ansatz.overlaps)
        chosen = beliefs.chosen(is_offered, conflicts, can_wait)
        chosen = chosen[: self.max_gates - len(grown.indices)]

        unknown = np.full(x.size, np.nan)
        report = Report(unknown, unknown, np.zeros(x.size, dtype=np.int64), None, "screening")
        if not chosen:
            training = state.training._replace(was_last=0)
            state = State(beliefs, state.places, AFTER_NONE * state.shots, training)
            return Outcome(x, state, report)

        radians = beliefs.best_angle[chosen]
        grown = Grown(
            indices=np.append(grown.indices, chosen),
            angles=np.append(grown.angles, radians / frequency[chosen]),
        )
        amplitude = np.maximum(beliefs.amplitude, beliefs.slope.standard_error)
        least_radians = CLEAR_SLOPE / 2 * beliefs.slope.standard_error / amplitude
        added = Places(frequency, least_radians / frequency, np.zeros(len(frequency)))
        places = Places(*(np.append(old, new[chosen]) for old, new in zip(state.places, added)))
        params = grown.table(x.size)
        part = TRAINING_MULTIPLE * _part_of_budget(funds, spent)
        state = State(
            beliefs=beliefs.without(screening.conflicts[chosen].sum(axis=0) > 0),
            places=places,
            shots=AFTER_SOME * state.shots,
            training=TrainingMethod().begun(params, funds, part if can_wait else None),
            why_stopped="" if can_wait else self._why_full(grown) or _NEEDED_FOR_TRAINING,
        )
        return Outcome(params, state, report)

    def _after_round(self, state: State, x: np.ndarray) -> tuple[State, np.ndarray]:
        """Drop the gates whose angles have all but vanished, and age what is known of the pool."""
        grown = Grown.of(x)
        places = state.places
        is_kept = np.abs(grown.angles) >= places.least_angle
        if not is_kept.any():
            is_kept = ~is_kept
        move = np.linalg.norm(places.frequency * (grown.angles * is_kept - places.angles))
        grown = Grown(grown.indices[is_kept], grown.angles[is_kept])
        state = state._replace(
            beliefs=state.beliefs.after_move(float(move)),
            places=Places(places.frequency[is_kept], places.least_angle[is_kept], grown.angles),
        )
        return state, grown.table(x.size)


def _with_measurement(
    beliefs: Beliefs, screening: Screening, measured: MeasuredGradient
) -> Beliefs:
    """Add what a screening has shown. An idle gate counts as measured, with no slope."""
    frequency = screening.frequency
    is_measured = measured.shots > 0
    least_variance = screening.least_variance / measured.request.fraction**2
    slope = beliefs.slope.plus(
        measured.gradient / frequency,
        (measured.variance + least_variance) / frequency**2,
        is_measured | screening.is_idle,
    )
    curvature = beliefs.curvature.plus(
        measured.curvature / frequency**2,
        measured.curvature_variance / frequency**4 + least_variance / frequency**2,
        is_measured,
    )
    return Beliefs(slope, curvature)


def _whole_shots(funds: Funds) -> float:
    """Return the shots that the budgets would buy if nothing else were billed; 0 for no limit."""
    shots = funds.steps_in_all(Bill(1))
    return shots if shots < math.inf else 0.0


def _part_of_budget(funds: Funds, bill: Bill) -> float:
    return max(budget.fraction_used(budget.start.plus(bill)) for budget in funds.budgets)


def _affords(funds: Funds, bill: Bill, times: float) -> bool:
    """Tell whether the part of the budget for growing still holds a bill so many times."""
    return funds.fraction_used + times * _part_of_budget(funds, bill) <= GROWTH_PART
