"""The cost at one point, to a number of shots or to a standard error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.estimate import Measured
from pennylane_icans.gradients.step import Step
from pennylane_icans.limits import MAX_STEP_SHOTS
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.plan import Demand
from pennylane_icans.sampling.ledger import Bill

#: The shots a circuit of a first round, which finds out where the noise is.
PILOT = 64
#: With so few pilots' worth of shots, a single round is better.
_FEWEST_PILOTS = 8
#: A round aims this far above the shots that seem needed, and at most at so many times those run.
_MARGIN, _MOST_GROWTH = 1.05, 16


@dataclass(frozen=True)
class ValueEstimate:
    """A cost from finite shots.

    Attributes:
        value: the estimate
        standard_error: its standard error
        shots_used: all the shots that ran
        circuits: the circuits that they were spread over
        device_calls: the jobs or tasks that a device billed
    """

    value: float
    standard_error: float
    shots_used: int
    circuits: int
    device_calls: int


def measure_value(
    step: Step, precision: float, is_lean: bool, most: int | None = None
) -> ValueEstimate:
    """Measure in rounds, until the standard error is ``precision`` or the budget is gone.

    Raises:
        ShotBudgetExhausted: if not even one round fits
    """
    layout, angles = step.trace(step.arguments.x, PILOT)
    traced = Trace(replace(layout, blocks=[block.untrained() for block in layout.blocks]), angles)
    demand = Demand(np.zeros(layout.size, dtype=np.int64), PILOT, most=most, lean=is_lean)
    each = max(1, step.quote(traced, demand).shots) / PILOT
    rounds: list[tuple[float, float, float]] = []
    # The bias of a cost that is no polynomial falls with a round's shots, so small ones count less.
    power, wanted, done = 1 + (layout.outer.degree > 2), float(PILOT), 0.0
    if not precision and _left(step, each) < _FEWEST_PILOTS * PILOT:
        wanted = math.inf
    while True:
        size = max(2, math.ceil(min(wanted, _left(step, each), most or math.inf)))
        before = step.ledger.spent.shots
        try:
            ((_, measured),), _ = step.measure([(traced, demand._replace(unshifted=size))])
        except ShotBudgetExhausted:
            if not rounds:
                raise
            break
        ran = (step.ledger.spent.shots - before) / each
        rounds.append((ran**power or 1.0, *_value_and_variance(measured)))
        done, error = done + ran, _pooled(rounds)[1]
        if error <= precision or not ran or _left(step, each) < max(2, done / PILOT):
            break
        if is_lean:
            step.variances = step.variances.plus(measured.variances())
        needed = done * (error / precision) * (error / precision) if precision else math.inf
        if min(needed, _left(step, each)) * each > MAX_STEP_SHOTS:
            raise ValueError(
                f"precision={precision:g} needs about {needed * each:.2g} shots, and the limit is "
                f"{MAX_STEP_SHOTS:,}. The {step.ledger.spent.shots:,} so far gave "
                f"{_pooled(rounds)[0]:.6g} ± {error:.2g}. Ask for less, or limit the shots."
            )
        wanted = min(_MARGIN * needed - done, _MOST_GROWTH * done if precision else math.inf)
    return ValueEstimate(*_pooled(rounds), *step.ledger.spent)


def _left(step: Step, each: float) -> float:
    """The shots a circuit that the budgets still hold."""
    return step.steps_left(Bill(1)) / each


def _value_and_variance(measured: Measured) -> tuple[float, float]:
    """An outcome that no shot showed may still have the chance of one shot, so that is added."""
    bias = measured.value_bias()
    variance = bias**2
    for index, sample in measured.samples.items():
        spread = sample.block.circuit.readout.spread(sample.block.weights(measured.weights))
        variance += measured.row_moments[index][1][:, -1].sum()
        variance += ((spread / np.maximum(sample.shots[:, -1], 1)) ** 2).sum()
    variance = max(variance, measured.value_scatter())
    if not math.isfinite(value := measured.value() - bias):
        raise ValueError(
            "The cost is not finite at the sampled values of its measurements. Keep logarithms, "
            "roots and divisors away from zero, or use more shots."
        )
    return value, float(variance)


def _pooled(rounds: list[tuple[float, float, float]]) -> tuple[float, float]:
    weights, values, variances = np.array(rounds).T
    weights /= weights.sum()
    return float(weights @ values), math.sqrt(weights**2 @ variances)
