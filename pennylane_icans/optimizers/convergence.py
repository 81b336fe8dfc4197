"""Decides when to test a run for convergence, and measures what that test needs.

A test stays at one point. It measures the gradient there and to either side of each parameter,
in rounds of growing size, until the bound on what descent can gain is clearly above the precision
or below it. It then probes the directions that have no clear curvature for a lower cost.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pennylane_icans.circuits.frequencies import (
    local_frequencies,
    parameter_scales,
    sinusoid_frequencies,
)
from pennylane_icans.driver.requests import measure, quote
from pennylane_icans.driver.step import Step
from pennylane_icans.driver.values import ValueMeasurement
from pennylane_icans.errors import ShotBudgetExhausted, warn
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import STEP_RESAMPLES
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.methods.surrogate.method import suits_values
from pennylane_icans.optimizers.local_model import LocalModel
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.tracing.undifferentiated import Kind

#: The Hessian is the change of the gradient over this many radians to either side, which is wrong
#: by up to RESOLUTION. Along a single sinusoid a quarter period is used, and is exact.
WIDTH, RESOLUTION = 0.4, 0.03
#: The fewest shots a circuit of each of those gradients.
FEWEST_SHOTS = 4
#: The first round of a test costs about this part of the run so far, and the test at most PATIENCE.
FIRST_ROUND, PATIENCE = 0.15, 6.0
#: A round multiplies the shots by at most this.
MOST_GROWTH = 6.0
#: The rounds are sized to give this part of the precision at a true minimum.
AIM = 0.75
#: The sides need no more shots once every curvature is this many times its blur.
CLEAR = 4.0
#: A probe refutes convergence if it is lower by this part of the precision.
FALL = 0.8
#: The lowest so many probes are measured again.
FINALISTS = 3
MOST_PARAMETERS = 500


class ConvergenceTest:
    """Tests whether what descent can still gain is below ``precision``.

    Args:
        size: the number of parameters
        prices: by which tests are weighed against the run
    """

    def __init__(self, precision: float, size: int, prices: Prices) -> None:
        self._precision, self._prices = precision, prices
        #: The price of the tests so far, and what the steps must have cost before the next one.
        self._tests_price = self._due_at = 0.0
        if size > MOST_PARAMETERS:
            self._due_at = math.inf
            warn(
                f"precision= tests convergence for up to {MOST_PARAMETERS} parameters, and there "
                f"are {size:,}. The run will use its whole budget, and then measure the value."
            )

    def is_due(self, spent: Bill) -> bool:
        """Tell whether a run that has spent so much should call ``has_converged`` now."""
        return self._prices.of(*spent) - self._tests_price >= self._due_at

    def has_converged(self, step: Step, spent: Bill) -> bool:
        """Test the parameters of ``step``, unless that is too dear for a run that spent so much."""
        steps_price = self._prices.of(*spent) - self._tests_price
        self._due_at = 2 * steps_price
        try:
            return self._passes(step, steps_price)
        except ShotBudgetExhausted:
            self._due_at = math.inf
        except ValueError:  # The cost is not defined all around this point, so no test can tell.
            pass
        finally:
            self._tests_price += self._prices.of(*step.account.ledger.spent)
            self._due_at = max(self._due_at, self._tests_price)
        return False

    def _passes(self, step: Step, steps_price: float) -> bool:
        around = _Surroundings(step)
        if not len(around.used):
            return False
        unit = around.quote()
        if (smallest := self._price(unit, FEWEST_SHOTS)) > steps_price:
            self._due_at = smallest
            return False
        shots = FEWEST_SHOTS * max(1.0, FIRST_ROUND * steps_price / smallest)
        with_sides = True
        while (model := around.measure(shots, with_sides)).gain() >= self._precision:
            with_sides = model.curvature[0] < CLEAR * model.blur
            if model.gain(sigmas=-1.5) > AIM * self._precision:
                return False
            factor = 1.5
            while model.gain_at_a_minimum(factor) > AIM * self._precision and factor < 1e6:
                factor *= 1.2
            # A Hessian that shows no curvature yet says nothing of what the test will need.
            needed = around.shots * (factor if model.is_curved.any() else MOST_GROWTH)
            shots = min(needed, MOST_GROWTH * around.shots) - around.shots
            whole = unit._replace(shots=round(unit.shots * (needed - around.shots) / FEWEST_SHOTS))
            is_too_soon = self._price(unit, needed) > PATIENCE * steps_price
            if is_too_soon or step.account.funds.steps_left(whole) < 1 or not around.can_improve:
                return False
        return self._finds_nothing_lower(step, around.probes(model))

    def _price(self, unit: Bill, shots: float) -> float:
        return self._prices.of(unit.shots * shots / FEWEST_SHOTS, unit.circuits, unit.calls)

    def _finds_nothing_lower(self, step: Step, probes: np.ndarray) -> bool:
        """Measure all probes roughly, and those that may be lower than the centre more closely."""
        if not len(probes):
            return True
        measurement, left = ValueMeasurement(step, [step.arguments.x, *probes]), range(len(probes))
        for error, finalists in ((2.0, 2 * FINALISTS), (0.8, FINALISTS), (0.35, FINALISTS)):
            if not measurement.refine(error * self._precision, [0, *(k + 1 for k in left)]):
                return False
            centre = measurement.value(0)
            values = {k: measurement.value(k + 1) for k in left}
            fall = {k: centre.value - values[k].value - FALL * self._precision for k in left}
            doubt = {
                k: 2 * math.hypot(centre.standard_error, values[k].standard_error) for k in left
            }
            if any(fall[k] > doubt[k] for k in left):
                return False
            undecided = sorted((k for k in left if fall[k] > -doubt[k]), key=lambda k: -fall[k])
            if not (left := undecided[:finalists]):  # type: ignore[assignment]
                return True
        return all(fall[k] < 0 for k in left)


class _Surroundings:
    """The gradients at a point and to either side of each parameter, pooled over rounds.

    Attributes:
        used: the parameters that the cost may depend on near the point
        shots: those that the centre has had, over the number of sides
    """

    def __init__(self, step: Step) -> None:
        self._step, self._x, self.shots, self.can_improve = step, step.arguments.x, 0.0, True
        layout = step.layout(self._x, FEWEST_SHOTS)
        frequency, gates = parameter_scales(layout)
        # Differences of values take fewer circuits than shifting each of many gates.
        traced = step.trace(self._x, FEWEST_SHOTS) if step.kind is Kind.DIFFERENTIABLE else None
        self._by_values = suits_values(CostStructure(lambda: layout, traced), self._x.size)
        if self._by_values:
            frequency, gates = local_frequencies(layout) ** 2, np.ones(layout.size)
        sinusoid = sinusoid_frequencies(layout)
        # An angle such as x * y has no slope at zero, and still depends on its parameters.
        may_hide = not layout.angles_are_affine or layout.outer.has_branched
        self.used = np.flatnonzero((frequency > 0) | may_hide)
        is_exact = (sinusoid > 0) & (not (may_hide or self._by_values))
        squared = np.where(is_exact, sinusoid**2, frequency * gates + (frequency == 0))
        self._unit, is_exact = 1 / np.sqrt(squared[self.used]), is_exact[self.used]
        self._width = np.where(is_exact, math.pi / 2, WIDTH)
        self._relative_error = 0.0 if is_exact.all() else RESOLUTION
        moves = np.eye(self._x.size)[self.used] * (self._width * self._unit)[:, None]
        self._points = [self._x, *(self._x + moves), *(self._x - moves)]
        self._sums = np.zeros((2, len(self._points), len(self.used)))
        self._weights = np.zeros((len(self._points), 1))

    def _requests(self, shots: float) -> list[Request]:
        counts = [shots * 2 * len(self.used), *[shots] * (len(self._points) - 1)]
        most = self._step.plan.max_shots or math.inf
        pairs = [(point, round(max(2, min(n, most)))) for point, n in zip(self._points, counts)]
        if not self._by_values:
            return [GradientRequest(point, np.full(point.size, n)) for point, n in pairs]
        moves = np.eye(self._x.size)[self.used] * (WIDTH * self._unit)[:, None]
        return [ValuesRequest([*(point + moves), *(point - moves)], n) for point, n in pairs]

    def _gradient(self, measured: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives by the used parameters, in radians, and their variances."""
        if not self._by_values:
            slope, noise = measured[0].gradient()
            return slope[self.used] * self._unit, noise[self.used] * self._unit**2
        found = [point.value_with_error(STEP_RESAMPLES) for point in measured]
        up, down = np.reshape([own.value for own in found], (2, -1))
        noise = np.reshape([own.variance + own.bias**2 for own in found], (2, -1)).sum(axis=0)
        span = 2 * math.sin(WIDTH)
        return (up - down) / span, noise / span**2

    def quote(self) -> Bill:
        """Return the bill of a round with ``FEWEST_SHOTS``."""
        centre, side = (quote(self._step, request) for request in self._requests(FEWEST_SHOTS)[:2])
        sides = len(self._points) - 1
        return Bill(centre.shots + sides * side.shots, (1 + sides) * centre.circuits, centre.calls)

    def measure(self, shots: float, with_sides: bool) -> LocalModel:
        """Run one more round as one job, and return the model that all rounds give."""
        shots = min(shots, self._step.plan.max_shots or math.inf)
        requests = self._requests(shots)[: None if with_sides else 1]
        measured = measure(self._step, requests)
        found = np.array(list(map(self._gradient, measured)))
        self._step.learn([point for point in measured[0][:1] if isinstance(point, Samples)])
        self._sums[:, : len(found)] += found.transpose(1, 0, 2) * [[[shots]], [[shots**2]]]
        self._weights[: len(found)] += shots
        self.shots += shots
        self.can_improve = bool(self._sums[1].any())
        slopes, noises = self._sums[0] / self._weights, self._sums[1] / self._weights**2
        up, down = slice(1, 1 + len(self.used)), slice(1 + len(self.used), None)
        span = 2 * np.sin(self._width)[:, None]
        hessian, noise = (slopes[up] - slopes[down]) / span, (noises[up] + noises[down]) / span**2
        return LocalModel.of(slopes[0], noises[0], hessian, noise, self._relative_error)

    def probes(self, model: LocalModel) -> np.ndarray:
        """Return the points at which to look for a lower cost."""
        moves = model.probes(self._step.generator())
        points = np.tile(self._x, (len(moves), 1))
        points[:, self.used] += moves * self._unit
        return points
