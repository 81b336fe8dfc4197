"""The gradient method on a data set: each step measures a random few of the rows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pennylane_icans.datasets.drawing import RowDraw
from pennylane_icans.datasets.finding import DataSet, may_have_rows
from pennylane_icans.datasets.minibatches import Turnover, limit_shots
from pennylane_icans.datasets.noise import RowNoise
from pennylane_icans.methods.base import MeasuredGradient, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.method import GradientMethod
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.spending.pacer import AMPLE_SHOTS, Tariff, Wish, pace

#: To the rule, a step on so many rows has the shots that each of its circuits gets.
UNIT_ROWS = 8
#: A variance needs two rows.
FEWEST_ROWS = 2
#: The first step tries so many random predictions, to see whether the rows act on each other.
FIRST_PROBES = 8


class State(NamedTuple):
    """The state of the gradient method, and what has been learnt about the data.

    Attributes:
        are_rows_coupled: 1 once the cost has proved to be no sum over its rows
    """

    descent: chain.State
    noise: RowNoise = RowNoise()
    turnover: Turnover = Turnover()
    are_rows_coupled: int = 0


@dataclass(frozen=True)
class RowsMethod(Method[State]):
    """Draws rows where a cost is a sum over many. On any other cost it is the gradient method."""

    descent: GradientMethod

    def initial_state(self, size: int) -> State:
        return State(self.descent.initial_state(size))

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return self.descent.next_shots(state.descent, size)

    def after_change(self, state: State, is_lasting: bool) -> State:
        descent = self.descent.after_change(state.descent, is_lasting)
        return state._replace(
            descent=descent, are_rows_coupled=0 if is_lasting else state.are_rows_coupled
        )

    def taking_over(self, origin: np.ndarray, point: np.ndarray, shots: float) -> State:
        return State(self.descent.taking_over(origin, point, shots))

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        descent, trace_point = self.descent.prepare(state.descent, given)
        return state._replace(descent=descent), trace_point

    def ask(self, state: State, view: View) -> tuple[State, GradientRequest]:
        traced = view.structure.trace
        if traced and view.plan.can_draw and not state.are_rows_coupled and may_have_rows(traced):
            # Every step probes anew, so a coupling that the first one misses shows soon after.
            probes = 1 if state.descent.metric.steps else FIRST_PROBES
            if data := DataSet.find(traced, view.generator(), probes):
                return self._ask_for_rows(state, view, data)
            state = state._replace(are_rows_coupled=1)
        if traced:
            state = state._replace(turnover=state.turnover.after(traced, state.descent.iterate))
        descent, request = self.descent.ask(state.descent, view)
        return state._replace(descent=descent), request

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        seen = self.descent.observation(state.descent, request, measured)
        descent = chain.update(state.descent, seen)
        noise = state.noise
        if isinstance(request.selection, RowDraw):
            noise = noise.after(request.selection, request, measured, descent.metric.stiffness)
        elif state.turnover.rate:
            descent = limit_shots(descent, state.turnover, seen.shots)
        state = state._replace(descent=descent, noise=noise)
        return Outcome(descent.returned, state, Report.of(measured))

    def _ask_for_rows(
        self, state: State, view: View, data: DataSet
    ) -> tuple[State, GradientRequest]:
        """Ask for the gradient on drawn rows. The size of such a step is called its effort."""
        method = self.descent
        descent = method.fitted_to(state.descent, view)
        shots = self._shots_of_a_row(state.noise, view.funds.prices)
        effort = max(descent.shots.wanted, descent.shots.floor)
        if view.funds.prices or not descent.metric.steps:
            some_rows = RowDraw.drawn(data, UNIT_ROWS, view.generator())
            probe = view.quote(method.request(descent, shots)._replace(selection=some_rows))
            tariff = Tariff(probe.shots / shots, probe.circuits / shots, Bill(calls=probe.calls))
            paced = pace(Wish(descent.shots.wanted, shots, can_thin=True), tariff, view.funds)
            effort = paced.size
            floor_rows = min(max(paced.floor * UNIT_ROWS / shots, FEWEST_ROWS), data.size)
            floor = float(floor_rows * shots / UNIT_ROWS)
            descent = descent._replace(shots=descent.shots._replace(floor=floor))
        rows = min(max(round(effort * UNIT_ROWS / shots), FEWEST_ROWS), data.size)
        if rows == data.size:
            shots = min(max(shots, round(effort * UNIT_ROWS / data.size)), method.most_shots)
        request = method.request(descent, shots)
        request = request._replace(selection=RowDraw.drawn(data, rows, view.generator()))
        if data.trace.layout.outer.degree > 2:  # Its bias must fall as the rows add up.
            least = min(math.isqrt(int(descent.metric.total_shots)), method.most_shots)
            request = request._replace(unshifted_shots=max(request.unshifted_shots, least))
        descent = descent._replace(shots=descent.shots._replace(asked=rows * shots / UNIT_ROWS))
        return state._replace(descent=descent), request

    def _shots_of_a_row(self, noise: RowNoise, prices: Prices | None) -> int:
        """Return the shots a circuit. Unless circuits have a price, a new row beats a new shot."""
        least = self.descent.min_shots
        if not (prices and prices.circuit):
            return least
        best = noise.best_shots(prices.circuit / prices.shot) if prices.shot else AMPLE_SHOTS
        return min(max(round(min(best, AMPLE_SHOTS)), least), self.descent.most_shots)
