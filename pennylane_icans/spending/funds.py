"""What the budgets hold at one moment. A method may read it, and cannot spend from it."""

import math
from typing import NamedTuple

from pennylane_icans.spending.budget import Budget
from pennylane_icans.spending.ledger import Bill, Prices


class Funds(NamedTuple):
    """The budgets and prices of a run, and what it has spent.

    Attributes:
        total: all that counts against the budgets so far
        may_plan: whether the run may size its steps by the budgets, or must act as if it had none
        spends_all: whether the run is meant to use them up
    """

    budgets: tuple[Budget, ...] = ()
    prices: Prices | None = None
    total: Bill = Bill()
    may_plan: bool = True
    spends_all: bool = True

    @property
    def fraction_used(self) -> float:
        """How much of the tightest budget is gone, from 0 to 1."""
        return max((budget.fraction_used(self.total) for budget in self.budgets), default=0.0)

    @property
    def planned_fraction_used(self) -> float | None:
        """The same if the run is meant to end when its budget does, and otherwise None."""
        is_planned = self.budgets and self.may_plan and self.spends_all
        return self.fraction_used if is_planned else None

    def shots_left(self, overhead: Bill = Bill()) -> float:  # noqa: B008 - a tuple
        """Return the shots that the budgets hold once some jobs and circuits have been paid for."""
        total = self.total.plus(overhead)
        return min((budget.shots_left(total) for budget in self.budgets), default=math.inf)

    def steps_left(self, each: Bill) -> float:
        """Return how many steps of one size the budgets still hold; infinity without a budget."""
        return min(self.shots_left() / max(each.shots, 1), self.steps_in_price(each))

    def steps_in_price(self, each: Bill) -> float:
        """Return how often what is left of the budgets of price would pay for a bill."""
        steps = math.inf
        for budget in self.budgets:
            if price := budget.prices.of(*each):
                steps = min(steps, budget.price_left(self.total) / price)
        return steps

    def steps_in_all(self, each: Bill) -> float:
        """Return how many such steps the whole budgets hold, if the run may plan for them."""
        used = self.fraction_used
        if not self.may_plan or used >= 1:
            return math.inf
        return self.steps_left(each) / (1 - used)
