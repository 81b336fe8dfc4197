"""The size of AutoCANS's steps, from the prices and the budget."""

from __future__ import annotations

import math
from typing import NamedTuple

from pennylane_icans.gradients.step import Step
from pennylane_icans.rules.auto.shots import worthwhile
from pennylane_icans.sampling.ledger import Bill, Prices

#: The s of the step whose bill is scaled to any other. Rounding hardly matters at that size.
PROBE = 256
#: A budget is split into at least so many steps, by drawing circuits if need be.
FEWEST_STEPS = 40
#: And into so many, if what limits them is the price of their circuits.
FEWEST_DEAR_STEPS = 8
#: The last steps of a budget are made equal, so that none is left with only a few shots.
LAST_STEPS = 8
#: No such step has less than this part of the least shots.
LEAST_PART = 0.3


class Pace(NamedTuple):
    """What a step costs, and what follows for its size.

    Attributes:
        shots: those of a step with an s of one
        overhead: its circuits and jobs
        circuits: the most shifted circuits that it should run
    """

    step: Step
    prices: Prices
    shots: float
    overhead: Bill
    circuits: float

    @classmethod
    def of(cls, step: Step, prices: Prices, probe: Bill, may_draw: bool) -> Pace:
        """From the bill of a step with an s of ``PROBE``."""
        overhead, circuits = Bill(0, probe.circuits, probe.calls), math.inf
        further = Bill(0, probe.circuits, max(0, probe.calls - 1))
        if may_draw and prices.of(*further):
            # Fewer circuits are no gain once the job itself is most of the price.
            part = max(
                step.steps_in_all(further) / FEWEST_DEAR_STEPS, prices.job / prices.of(*further)
            )
            if part < 1:
                circuits = part * probe.circuits
                overhead = Bill(0, round(circuits), 1 + round(part * further.calls))
        return cls(step, prices, probe.shots / PROBE, overhead, circuits)

    @property
    def worthwhile(self) -> float:
        """The least s that is worth the overhead."""
        return worthwhile(self.prices.of(*self.overhead), self.prices.shot * self.shots)

    @property
    def affordable(self) -> float:
        """The s at which the budget holds ``FEWEST_STEPS``."""
        return self.step.steps_in_all(Bill(math.ceil(self.shots))) / FEWEST_STEPS

    def evened(self, s: float) -> float:
        """The s near ``s`` at which a whole number of steps uses up the budget."""
        bill = self.overhead._replace(shots=round(s * self.shots))
        left, price_of_s = self.step.steps_left(bill), self.prices.shot * self.shots
        if not (price_of_s and left < LAST_STEPS):
            return s
        for steps in range(max(1, round(left)), 0, -1):
            even = s + (left / steps - 1) * self.prices.of(*bill) / price_of_s
            if even >= LEAST_PART * s:
                return even
        return s
