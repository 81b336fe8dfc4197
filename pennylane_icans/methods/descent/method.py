"""The gradient method: parameter-shift gradients at a noisy iterate, whose average is returned."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pennylane_icans.circuits.frequencies import parameter_scales, parameter_shares
from pennylane_icans.datasets import method as rows
from pennylane_icans.datasets.rows import DataSet
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import STEP_RESAMPLES, Value
from pennylane_icans.methods.base import Method, Outcome
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.observation import SMALLEST, Observation
from pennylane_icans.methods.descent.shots import LEAST_UNSHIFTED
from pennylane_icans.methods.published.rules import MOST_SHOTS
from pennylane_icans.planning.requests import Draw, GradientRequest
from pennylane_icans.spending.ledger import Prices
from pennylane_icans.spending.pacer import PROBE_SHOTS, Pace

#: The part of a budget of shots that goes to the value at the start, to judge the start by.
START_SHARE = 0.01


class GradientMethod(Method):
    """Connects the chain in ``rules/auto`` to a step."""

    def initial_state(self, size: int) -> chain.State:
        return chain.initial_state(size)

    def next_shots(self, state: chain.State, size: int) -> np.ndarray:
        return self._request(state, max(state.shots.wanted, state.shots.floor)).shots

    def value(self, state: chain.State) -> Value | None:
        value, error = chain.value(state)
        return Value(value, error**2, state.answer.bias, error) if state.answer.weight else None

    def ask(self, step: Step, state: chain.State) -> tuple[Any, GradientRequest]:
        state = chain.continue_from(state, step.arguments.x)
        shots = max(state.shots.wanted, state.shots.floor)
        traced = step.trace(state.iterate, self._unshifted_shots(state, shots))
        layout = traced.layout
        gates = max(block.gate_shape[1] for block in layout.blocks)
        degree = max(layout.outer.degree, 1 + layout.needs_features)
        state = state._replace(shots=state.shots.for_cost(gates, degree))
        data, known = rows.find_data_set(step, traced, state.rows)
        if data:
            return self._ask_for_rows(step, state, data)
        state = state._replace(rows=rows.watch_data(known, traced, state.iterate))
        most_circuits, wanted = math.inf, state.shots.wanted
        if self.prices or not state.metric.steps:
            probe = step.quote(self._request(state, PROBE_SHOTS, is_capped=False))
            pace = Pace.of(step.account, self.prices or Prices(), probe, step.plan.can_draw)
            least = min(
                self.min_shots, pace.max_affordable_shots if step.plan.can_draw else math.inf
            )
            floor = min(max(least, pace.min_economical_shots, SMALLEST), self._most_shots)
            state = state._replace(shots=state.shots._replace(floor=float(floor)))
            shots, most_circuits = max(wanted, floor), pace.most_circuits
            if pace.min_economical_shots > max(least, wanted):
                shots = pace.evened(floor)
        least = SMALLEST if step.plan.can_draw else self.min_shots
        shots = min(max(shots, least), self._most_shots)
        request = self._request(state, shots)
        request = request._replace(draw=Draw(min(1.0, shots / self.min_shots), most_circuits))
        if not state.metric.steps:
            request = self._with_start_value(step, request)
        return (state, shots, None), request

    def _ask_for_rows(
        self, step: Step, state: chain.State, data: DataSet
    ) -> tuple[Any, GradientRequest]:
        """Draw rows, and have the step measure those in place of the whole cost."""
        shots = rows.shots_of_a_row(state.rows, self.prices, self.min_shots, self._most_shots)
        rng, key = step.generator(), state.iterate.tobytes()
        if self.prices or not state.metric.steps:
            step._traces[key] = data.draw(rows.UNIT_ROWS, rng)
            fewest = rows.fewest_rows(step, self.prices, step.quote(self._request(state, shots)))
            floor = min(fewest, data.size) * shots / rows.UNIT_ROWS
            state = state._replace(shots=state.shots._replace(floor=float(floor)))
        effort = max(state.shots.wanted, state.shots.floor)
        batch = rows.batch_for(effort, data.size, shots, self._most_shots)
        step._traces[key] = data.draw(batch.rows, rng)
        request = self._request(state, batch.shots)
        if data.trace.layout.outer.degree > 2:  # Its bias must fall as the rows add up.
            least = min(math.isqrt(int(state.metric.total_shots)), self._most_shots)
            request = request._replace(unshifted_shots=max(request.unshifted_shots, least))
        if step.wants_value and (given := step.arguments.x).tobytes() != key:
            at_given = DataSet.find(step.trace(given, request.unshifted_shots), rng)
            if at_given:
                step._traces[given.tobytes()] = at_given.draw(min(batch.rows, at_given.size), rng)
        return (state, batch.effort, batch), request

    def tell(self, step: Step, asked: Any, request: Any, measured: list[Samples]) -> Outcome:
        (state, shots, batch), (samples,) = asked, measured
        gradient, noise = samples.gradient()
        value, as_run = samples.value_with_error(STEP_RESAMPLES), step.shots_as_run(samples)
        ran = float(as_run.sum() / request.shots.sum())
        if samples.request.fraction < 1:  # Whole shots would hide the circuits that were not drawn.
            ran = max(samples.request.fraction / request.fraction, SMALLEST)
        seen = Observation(
            shots * ran,
            gradient,
            noise,
            noise * (shots if batch else request.shots) * (request.fraction * ran),
            samples.curvature(),
            value.value,
            value.variance,
            *parameter_scales(samples.layout),
            value_error=value.standard_error,
            value_bias=value.bias,
            budget_used=step.account.planned_fraction_used,
            has_spare_shots=state.shots.floor > max(state.shots.wanted, 2),
            shares=parameter_shares(samples.layout),
        )
        state = chain.update(state, seen)
        if batch:
            state = rows.after_draw(state, batch, samples, noise)
        elif state.rows.turnover:
            state = rows.limit_shots_on_minibatches(state, seen.shots)
        record = step.record(gradient, noise, as_run, value.value)
        return Outcome(state.answer.returned, state, record)

    @property
    def _most_shots(self) -> int:
        return self.max_shots or MOST_SHOTS

    def _unshifted_shots(self, state: chain.State, shots: float) -> int:
        least = state.shots.least_unshifted if state.metric.steps else LEAST_UNSHIFTED
        wanted = max(round(state.shots.unshifted_share * shots), least, self.min_shots)
        return min(wanted, self._most_shots)

    def _request(self, state: chain.State, shots: float, is_capped: bool = True) -> GradientRequest:
        each = max(round(min(shots, self._most_shots) if is_capped else shots), self.min_shots)
        unshifted = self._unshifted_shots(state, shots)
        return GradientRequest(state.iterate, np.full(len(state.iterate), each), unshifted)

    def _with_start_value(self, step: Step, request: GradientRequest) -> GradientRequest:
        """Give the first step's unshifted circuits ``START_SHARE`` of the budget of shots."""
        budgets = [b.shots for b in step.account.conditions.budgets if b.shots is not None]
        if not budgets or not step.account.conditions.may_shrink:
            return request
        layout = step.trace(request.point, request.unshifted_shots).layout
        circuits = sum(np.count_nonzero(spread) for spread in layout.unshifted_spreads)
        shots = min(int(START_SHARE * min(budgets) / max(1, circuits)), self._most_shots)
        return request._replace(unshifted_shots=max(request.unshifted_shots, shots))
