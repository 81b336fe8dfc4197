"""The gradient method: parameter-shift gradients at a noisy iterate, whose average is returned."""

import math
from dataclasses import dataclass

import numpy as np

from pennylane_icans.limits import PILOT_SHOTS
from pennylane_icans.methods.base import MeasuredGradient, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.observation import SMALLEST, Observation
from pennylane_icans.methods.descent.shots import LEAST_UNSHIFTED
from pennylane_icans.methods.published.rules import MOST_SHOTS
from pennylane_icans.planning.requests import Draw, GradientRequest
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.spending.pacer import FEWEST_STEPS, PROBE_SHOTS, Pace, Tariff, Wish, pace


@dataclass(frozen=True)
class GradientMethod(Method[chain.State]):
    """Sizes the steps of the rule in ``chain.py``, and hands it what they measure."""

    min_shots: int = 2
    max_shots: int | None = None

    def initial_state(self, size: int) -> chain.State:
        return chain.initial_state(size)

    def next_shots(self, state: chain.State, size: int) -> np.ndarray:
        return self.request(state, max(state.shots.wanted, state.shots.floor)).shots

    def after_change(self, state: chain.State, is_lasting: bool) -> chain.State:
        return state._replace(has_changed=1) if is_lasting else state

    def taking_over(self, origin: np.ndarray, point: np.ndarray, shots: float) -> chain.State:
        return chain.taking_over(origin, point, shots)

    def prepare(self, state: chain.State, given: np.ndarray) -> tuple[chain.State, TracePoint]:
        state = chain.continue_from(state, given)
        shots = max(state.shots.wanted, state.shots.floor)
        return state, TracePoint(state.iterate, self._unshifted_shots(state, shots))

    def ask(self, state: chain.State, view: View) -> tuple[chain.State, GradientRequest]:
        state = self.fitted_to(state, view)
        can_draw = view.plan.can_draw
        floor = state.shots.floor
        paced = Pace(max(state.shots.wanted, floor), floor)
        # Without prices the floor depends only on the whole budget, so one quote serves the run.
        if view.funds.prices or not state.metric.steps:
            probe = view.quote(self.request(state, PROBE_SHOTS, is_capped=False))
            wish = Wish(state.shots.wanted, self.min_shots, can_thin=can_draw)
            paced = pace(wish, Tariff.of(probe, PROBE_SHOTS), view.funds)
        least = SMALLEST if can_draw else self.min_shots
        shots = min(max(paced.size, least), self.most_shots)
        floor = float(min(max(paced.floor, SMALLEST), self.most_shots))
        draw = Draw(min(1.0, shots / self.min_shots), paced.most_circuits)
        request = self.request(state, shots)._replace(draw=draw)
        if state.start.is_held and not state.metric.steps:
            unshifted_shots = max(request.unshifted_shots, self._first_unshifted_shots(view))
            request = request._replace(unshifted_shots=unshifted_shots)
        return state._replace(shots=state.shots._replace(asked=shots, floor=floor)), request

    def tell_gradient(
        self, state: chain.State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[chain.State]:
        state = chain.update(state, self.observation(state, request, measured))
        return Outcome(state.returned, state, Report.of(measured))

    def fitted_to(self, state: chain.State, view: View) -> chain.State:
        """Size the unshifted circuits for the cost in view."""
        shots = state.shots.for_cost(view.structure.trained_gates, view.structure.degree)
        return state._replace(shots=shots)

    def observation(
        self, state: chain.State, request: GradientRequest, measured: MeasuredGradient
    ) -> Observation:
        """Put a measurement in the terms of the rule."""
        assert measured.value is not None
        shots = state.shots.asked
        ran = float(measured.shots.sum() / request.shots.sum())
        if measured.request.fraction < 1:  # Whole shots would hide the circuits that did not run.
            ran = max(measured.request.fraction / request.fraction, SMALLEST)
        asked = shots if request.selection else request.shots
        is_start_in_view = state.start.is_held or state.schedule.earliest
        return Observation(
            shots=shots * ran,
            gradient=measured.gradient,
            noise=measured.variance,
            single_shot_variance=measured.variance * asked * (request.fraction * ran),
            curvature=measured.curvature,
            value=measured.value.value,
            value_noise=measured.value.variance,
            frequency=measured.structure.squared_frequencies,
            gates=measured.structure.gates_fed,
            random_value=measured.structure.random_value if is_start_in_view else math.inf,
            budget_used=measured.funds.planned_fraction_used,
            has_spare_shots=state.shots.floor > max(state.shots.wanted, 2),
            shares=measured.structure.angle_shares,
            classical=measured.structure.classical_parameters,
            circuits=max(measured.total_shots, 1) / (shots * ran),
            may_have_valleys=not measured.structure.is_overparametrized,
            may_have_kinks=measured.structure.degree == math.inf,
            box=measured.box,
        )

    @property
    def most_shots(self) -> int:
        """The most shots of a circuit."""
        return self.max_shots or MOST_SHOTS

    def request(self, state: chain.State, shots: float, is_capped: bool = True) -> GradientRequest:
        """Ask for the gradient at the iterate, with so many shots for a typical circuit."""
        each = max(round(min(shots, self.most_shots) if is_capped else shots), self.min_shots)
        return GradientRequest(
            point=state.iterate,
            shots=np.full(len(state.iterate), each),
            unshifted_shots=self._unshifted_shots(state, shots),
            with_curvature=True,
        )

    def _unshifted_shots(self, state: chain.State, shots: float) -> int:
        least = state.shots.least_unshifted if state.metric.steps else LEAST_UNSHIFTED
        wanted = max(round(state.shots.unshifted_share * shots), least, self.min_shots)
        return min(wanted, self.most_shots)

    def _first_unshifted_shots(self, view: View) -> int:
        """Return those that show whether the start lies in a bowl, as far as a budget allows."""
        affordable = view.funds.steps_in_all(Bill(view.structure.value_circuits)) / FEWEST_STEPS
        return int(min(PILOT_SHOTS, affordable, self.most_shots))
