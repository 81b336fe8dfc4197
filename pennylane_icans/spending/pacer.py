"""Sizes the steps of the gradient method to suit the prices and the budget."""

from __future__ import annotations

import math
from typing import NamedTuple

from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill, Prices

#: The shots a circuit of the step whose bill is scaled to any other. Rounding hardly matters there.
PROBE_SHOTS = 256
#: A budget is split into at least so many steps, by drawing circuits if need be.
FEWEST_STEPS = 40
#: It is split into so many if the price of circuits limits them, and so many last ones are equal.
FEW_STEPS = 8
#: A step spends as much on shots as on jobs and circuits, and less beyond these shots a circuit.
AMPLE_SHOTS = 1000.0
#: Shots that are free count as if this many a circuit cost as much as the rest of a step.
FREE_SHOTS = 1e5


class Pace(NamedTuple):
    """What a step costs, and what follows for its size.

    Attributes:
        unit_shots: all the shots of a step that has one shot a circuit
        overhead: its circuits and jobs
        most_circuits: the most shifted circuits that it should run
    """

    funds: Funds
    prices: Prices
    unit_shots: float
    overhead: Bill
    most_circuits: float

    @classmethod
    def of(cls, funds: Funds, prices: Prices, probe: Bill, can_draw: bool) -> Pace:
        """Work it out from the bill of a step with ``PROBE_SHOTS`` a circuit."""
        overhead, circuits = Bill(0, probe.circuits, probe.calls), math.inf
        avoidable = Bill(0, probe.circuits, max(0, probe.calls - 1))
        if can_draw and (price := prices.of(*avoidable)):
            # Fewer circuits are no gain once the job itself is most of the price.
            part = max(funds.steps_in_all(avoidable) / FEW_STEPS, prices.job / price)
            if part < 1:
                circuits = part * probe.circuits
                overhead = Bill(0, round(circuits), 1 + round(part * avoidable.calls))
        return cls(funds, prices, probe.shots / PROBE_SHOTS, overhead, circuits)

    @property
    def min_economical_shots(self) -> float:
        """The shots a circuit at which they cost a fair part of what jobs and circuits do."""
        if not (overhead := self.prices.of(*self.overhead)):
            return 0.0
        even = overhead / max(self.prices.shot * self.unit_shots, overhead / FREE_SHOTS)
        return even / math.sqrt(1 + even / AMPLE_SHOTS)

    @property
    def max_affordable_shots(self) -> float:
        """The shots a circuit at which the budget holds ``FEWEST_STEPS``."""
        return self.funds.steps_in_all(Bill(math.ceil(self.unit_shots))) / FEWEST_STEPS

    def evened(self, shots: float) -> float:
        """Return the nearest shots a circuit at which a whole number of steps ends the budget."""
        bill = self.overhead._replace(shots=round(shots * self.unit_shots))
        left, price_of_one = self.funds.steps_left(bill), self.prices.shot * self.unit_shots
        if not (price_of_one and left < FEW_STEPS):
            return shots
        for steps in range(max(1, round(left)), 0, -1):
            even = shots + (left / steps - 1) * self.prices.of(*bill) / price_of_one
            if 2 * even >= shots:
                return even
        return shots
