"""The model method: values at a few points a step, and a Gaussian process through all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.base import MeasuredValues, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.published.rules import MOST_SHOTS
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.methods.surrogate import rule as model
from pennylane_icans.planning.requests import ValuesRequest
from pennylane_icans.spending.pacer import PROBE_SHOTS, Tariff, Wish, pace

#: With more parameters, the points that the model holds would be those of too few steps.
MOST_PARAMETERS = 40
#: ``method="auto"`` takes it if a parameter's gates are so many times those on one wire.
WIDTH = 2.0
#: The first length of the kernel along a parameter, in radians at its local frequency.
LENGTH = 1.05
#: A budget is split into so many steps, over which the shots grow by this factor.
STEPS, GROWTH = 14, 5.5
#: Beyond so many shots a circuit, a budget also buys more steps, to follow curved valleys.
AMPLE_SHOTS, STEPS_A_PARAMETER, MOST_STEPS = 300, 4, 60
#: Without a budget, the shots a circuit of step k are FIRST_SHOTS * (1 + k / STEPS) ** 3.
FIRST_SHOTS = 32


@dataclass(frozen=True)
class ModelMethod(Method[model.State]):
    """Connects the rule in ``methods/surrogate/rule.py`` to a step, and plans its shots."""

    min_shots: int = 2
    max_shots: int | None = None

    def initial_state(self, size: int) -> model.State:
        if size > MOST_PARAMETERS:
            raise ValueError(
                f'method="model" holds at most {MOST_PARAMETERS} parameters, and there are {size}. '
                'Use method="gradient", or SPSA if the cost has no gradient, or train fewer.'
            )
        return model.initial_state(size)

    def next_shots(self, state: model.State, size: int) -> np.ndarray:
        return np.full(size, self._clipped(_unplanned_shots(state)))

    def value(self, state: model.State) -> Value | None:
        return Value(state.value, state.variance, 0.0, math.sqrt(state.variance))

    def prepare(self, state: model.State, given: np.ndarray) -> tuple[model.State, TracePoint]:
        state = model.continue_from(state, given)
        look_shots = self._clipped(_unplanned_shots(state))
        return state, TracePoint(state.centre, look_shots, needs_gradient=False)

    def ask(self, state: model.State, view: View) -> tuple[model.State, ValuesRequest]:
        if not state.steps:
            state = state._replace(lengths=LENGTH / view.structure.local_frequencies)
        rng = view.generator()
        shots = self._clipped(self._shots(view, state))
        return state, ValuesRequest(model.next_points(state, shots, rng), shots, with_errors=True)

    def tell_values(
        self, state: model.State, request: ValuesRequest, measured: MeasuredValues
    ) -> Outcome[model.State]:
        found = measured.values
        # Each point's own variance would weigh lucky points up, so the step's points share theirs.
        noise = float(np.mean([value.variance + value.bias**2 for value in found]))
        noise = noise or float(np.mean([value.standard_error**2 for value in found]))
        points = np.asarray(request.points)
        state, gradient, variance = model.update(
            state, points, measured.means, noise, measured.shots
        )
        report = Report(gradient, variance, np.full(len(gradient), measured.shots), found[0])
        return Outcome(state.returned, state, report)

    def _clipped(self, shots: float) -> int:
        return int(max(self.min_shots, min(shots, self.max_shots or MOST_SHOTS)))

    def _shots(self, view: View, state: model.State) -> float:
        """Return the shots a circuit of the next step."""
        funds = view.funds
        if funds.planned_fraction_used is None and not funds.prices:
            return _unplanned_shots(state)
        size = len(state.centre)
        probe_shots = self._clipped(PROBE_SHOTS)
        probe = view.quote(ValuesRequest([state.centre] * (2 * size + 1), probe_shots))
        tariff = Tariff.of(probe, probe_shots)
        ample_steps = funds.steps_in_all(tariff.bill(AMPLE_SHOTS)._replace(circuits=0, calls=0))
        useful_steps = min(STEPS_A_PARAMETER * size, MOST_STEPS)
        steps = max(STEPS, min(math.sqrt(STEPS * ample_steps), useful_steps))
        wish = Wish(
            _unplanned_shots(state), self.min_shots, steps=steps, growth=GROWTH ** (1 / steps)
        )
        return pace(wish, tariff, funds).size


def suits_model(view: View) -> bool:
    """Tell whether a cost has no gradient, or few parameters that each drive a layer of gates."""
    return suits_values(view.structure, view.given.size)


def suits_values(structure: CostStructure, size: int) -> bool:
    """Tell whether values at several points serve better than parameter shifts."""
    if not structure.has_gradient:
        return True
    # On a data set, each point would pay for every row.
    return size <= MOST_PARAMETERS and structure.copies == 1 and structure.layer_width >= WIDTH


def _unplanned_shots(state: model.State) -> int:
    return round(FIRST_SHOTS * (1 + state.steps / STEPS) ** 3)
