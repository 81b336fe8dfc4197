"""Decide when to test a run for convergence, and measure what that test needs."""

from __future__ import annotations

import math

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted, warn
from pennylane_icans.gradients.curvature import geometry
from pennylane_icans.gradients.step import Step
from pennylane_icans.planning.plan import Demand
from pennylane_icans.rules.remaining import RESOLUTION, Bowl
from pennylane_icans.sampling.ledger import Bill, Prices

#: The Hessian is the change of the gradient over this many radians to either side.
WIDTH = 0.4
#: The shots a circuit of each of those gradients in the first test.
FIRST_SHOTS = 4
#: A test that is expected to pass waits until it costs at most this many times the run so far.
PATIENCE = 1.5
#: Any other waits until it is at most this part of the run, as the tests that failed must be.
MOST_WASTE = 0.25
#: A Hessian foretells nothing if its blur is above this part of its largest curvature.
BLURRED = 0.4
#: The factor on the shots of the next test then, and the largest one otherwise.
BLIND_GROWTH, MOST_GROWTH = 8, 64
#: The next test is sized to give this part of the precision at a true minimum.
AIM = 0.7
MOST_PARAMETERS = 500


class Convergence:
    """Tests whether what descent can still gain is below ``precision``.

    Args:
        prices: by which tests are weighed against the run
        most: the most shots of a circuit
    """

    def __init__(
        self, precision: float, size: int, prices: Prices, is_lean: bool, most: int | None
    ) -> None:
        self._precision, self._size, self._prices = precision, size, prices
        self._is_lean, self._most = is_lean, most
        self._centre, self._side = 2.0 * size * FIRST_SHOTS, float(FIRST_SHOTS)
        self._unit: Bill | None = None
        self._wasted, self._patience = 0.0, MOST_WASTE
        if size > MOST_PARAMETERS:
            self._wasted = math.inf
            warn(
                f"precision= tests convergence for up to {MOST_PARAMETERS} parameters, and there "
                f"are {size:,}. The run will use its whole budget, and then measure the value."
            )

    def is_due(self, spent: Bill) -> bool:
        """Whether a run that has spent so much should call ``has_converged`` now."""
        so_far = self._prices.of(*spent)
        if self._wasted > MOST_WASTE * so_far:
            return False
        if self._unit is None:
            return True
        shots = (self._centre + 2 * self._size * self._side) / FIRST_SHOTS * self._unit.shots
        circuits = (1 + 2 * self._size) * self._unit.circuits
        return self._prices.of(round(shots), circuits, self._unit.calls) <= self._patience * so_far

    def has_converged(self, step: Step) -> bool:
        """Test the parameters of ``step``, in one job. The first call only finds out the price."""
        x = step.arguments.x
        centre = step.trace(x, FIRST_SHOTS)
        if self._unit is None:
            self._unit = step.quote(centre, self._demand(FIRST_SHOTS))
            return False
        frequency, gates = geometry(centre.layout)
        used = np.flatnonzero(frequency)
        if not len(used):
            return False
        unit = 1 / np.sqrt(frequency * gates)[used]
        wanted = [(centre, self._demand(self._centre))]
        for i, width in zip(used.tolist(), WIDTH * unit):
            for side in (width, -width):
                traced = step.trace(x + side * np.eye(1, x.size, i)[0], FIRST_SHOTS)
                wanted.append((traced, self._demand(self._side)))
        try:
            found, _ = step.measure(wanted)
        except ShotBudgetExhausted:
            self._wasted = math.inf
            return False
        slopes, noises = np.array([m.gradient() for _, m in found]).transpose(1, 0, 2)[..., used]
        slopes, noises, span = slopes * unit, noises * unit**2, 2 * math.sin(WIDTH)
        hessian, its_noise = slopes[1::2] - slopes[2::2], noises[1::2] + noises[2::2]
        bowl = Bowl.of(slopes[0], noises[0], hessian / span, its_noise / span**2)
        self._wasted += self._prices.of(*step.ledger.spent)
        self._grow(bowl)
        return bowl.gain() < self._precision

    def _grow(self, bowl: Bowl) -> None:
        factor, self._patience = float(BLIND_GROWTH), MOST_WASTE
        if bowl.blur < BLURRED * bowl.curvature[-1]:
            factor = 1.5
            while factor < MOST_GROWTH and bowl.hoped(factor) > AIM * self._precision:
                factor *= 1.2
            if factor < MOST_GROWTH:
                self._patience = PATIENCE
        self._centre *= factor
        # Beyond the resolution of finite differences, more shots tell no more of the curvature.
        enough = (bowl.blur / (RESOLUTION * abs(bowl.curvature[-1]) or math.inf)) ** 2
        self._side *= min(factor, max(1.0, enough)) if enough else factor

    def _demand(self, shots: float) -> Demand:
        each = round(min(shots, self._most or math.inf))
        return Demand(np.full(self._size, each), most=self._most, lean=self._is_lean)
