"""The model method: values at a few points a step, and a Gaussian process through all of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pennylane_icans.circuits.frequencies import local_frequencies, wire_frequencies
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.value import STEP_RESAMPLES, Value
from pennylane_icans.methods.base import Method, Outcome
from pennylane_icans.methods.descent.shots import LEAST_UNSHIFTED
from pennylane_icans.methods.published.rules import MOST_SHOTS
from pennylane_icans.methods.surrogate import rule as model
from pennylane_icans.planning.requests import ValuesRequest
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.undifferentiated import Kind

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


class ModelMethod(Method):
    """Connects the rule in ``methods/surrogate/rule.py`` to a step, and plans its shots."""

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

    def ask(self, step: Step, state: model.State) -> tuple[Any, ValuesRequest]:
        x = step.arguments.x
        state = model.continue_from(state, x)
        if not state.steps:
            layout = step.layout(x, FIRST_SHOTS)
            state = state._replace(lengths=LENGTH / local_frequencies(layout))
            step.sampler.generator(layout.blocks[0].device)
        shots = self._clipped(self._shots(step, state))
        return state, ValuesRequest(model.next_points(state, shots, step.generator()), shots)

    def tell(self, step: Step, state: model.State, request: Any, measured: list[Any]) -> Outcome:
        found = [point.value_with_error(STEP_RESAMPLES) for point in measured]
        # Each point's own variance would weigh lucky points up, so the step's points share theirs.
        noise = float(np.mean([own.variance + own.bias**2 for own in found]))
        noise = noise or float(np.mean([own.standard_error**2 for own in found]))
        values, shots = np.array([own.value for own in found]), measured[0].shots
        state, gradient, variance = model.update(state, request.points, values, noise, shots)
        record = step.record(gradient, variance, np.full(len(gradient), shots), values[0])
        return Outcome(state.returned, state, record)

    def _clipped(self, shots: float) -> int:
        return int(max(self.min_shots, min(shots, self.max_shots or MOST_SHOTS)))

    def _shots(self, step: Step, state: model.State) -> float:
        """Return the shots a circuit that spread what is left of the budget over its steps."""
        account, used = step.account, step.account.planned_fraction_used
        shots = _unplanned_shots(state)
        if used is None and not self.prices:
            return shots
        points = [state.centre] * (2 * len(state.centre) + 1)
        probe = step.quote(ValuesRequest(points, self._clipped(_PROBE_SHOTS)), look_shots=shots)
        unit, overhead = probe.shots / self._clipped(_PROBE_SHOTS), probe._replace(shots=0)
        if used is None:  # The shots of a step should be worth its job.
            assert self.prices is not None
            price = self.prices.of(*overhead) * (1 - OVERHEAD) / OVERHEAD
            return max(shots, price / max(self.prices.shot * unit, price / _PROBE_SHOTS, 1e-300))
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


def suits_model(step: Step) -> bool:
    """Tell whether a cost has no gradient, or few parameters that each drive a layer of gates."""
    x = step.arguments.x
    if x.size > MOST_PARAMETERS:
        return False
    layout = step.layout(x, LEAST_UNSHIFTED)
    if step.kind is not Kind.DIFFERENTIABLE:
        return True
    if any(len(block.features) > 1 for block in layout.blocks):
        return False  # Each point would pay for every row of a data set.
    on_wire, in_all = wire_frequencies(layout)
    return bool(on_wire.any() and np.mean(in_all[on_wire > 0] / on_wire[on_wire > 0]) >= WIDTH)


def _unplanned_shots(state: model.State) -> int:
    return round(FIRST_SHOTS * (1 + state.steps / STEPS) ** 3)
