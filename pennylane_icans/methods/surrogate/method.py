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
from pennylane_icans.spending.ledger import Bill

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
#: Jobs and circuits take at most this part of a price.
OVERHEAD = 0.5
#: Without a budget, the shots a circuit of step k are FIRST_SHOTS * (1 + k / STEPS) ** 3.
FIRST_SHOTS = 32
#: The shots a circuit of the step whose bill is scaled to any other.
_PROBE_SHOTS = 4096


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
        """Return the shots a circuit that spread what is left of the budget over its steps."""
        account, used, prices = view.funds, view.funds.planned_fraction_used, view.funds.prices
        shots = _unplanned_shots(state)
        if used is None and not prices:
            return shots
        points = [state.centre] * (2 * len(state.centre) + 1)
        probe = view.quote(ValuesRequest(points, self._clipped(_PROBE_SHOTS)))
        unit, overhead = probe.shots / self._clipped(_PROBE_SHOTS), probe._replace(shots=0)
        if used is None:  # The shots of a step should be worth its job.
            assert prices is not None
            price = prices.of(*overhead) * (1 - OVERHEAD) / OVERHEAD
            return max(shots, price / max(prices.shot * unit, price / _PROBE_SHOTS, 1e-300))
        unused = max(1 - used, 1e-9)
        ample_steps = account.steps_left(Bill(1)) / unused / max(unit, 1) / AMPLE_SHOTS
        useful = min(STEPS_A_PARAMETER * len(state.centre), MOST_STEPS)
        steps = max(STEPS, min(math.sqrt(STEPS * ample_steps), useful))
        growth = GROWTH ** (1 / steps)
        steps = int(max(1, min(steps, OVERHEAD * account.steps_in_price(overhead) / unused)))
        # A run whose budget was raised has had its steps, and goes by the part that is used.
        reached = math.log1p(used * (growth**steps - 1)) / math.log(growth)
        left = max(1, steps - state.steps, round(steps - reached))
        left = int(max(1, min(left, account.steps_in_price(overhead) - 1)))
        total = account.shots_left(Bill(0, left * probe.circuits, left * probe.calls))
        share = (growth - 1) / (growth**left - 1)
        return _PROBE_SHOTS if total == math.inf else total * share / max(unit, 1)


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
