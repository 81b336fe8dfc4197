"""The account of one attempt at a step: what it has spent, and what it still may."""

import math
from dataclasses import dataclass, field

from pennylane_icans.spending.budget import Budget, Conditions
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill, Ledger, Prices


@dataclass
class Account:
    """Counts the work of an attempt against the budgets.

    Attributes:
        earlier: all that was spent before the attempt
        failed_attempts: the part of that which earlier attempts at this step spent
        prepaid: the part of ``earlier`` whose results this attempt has yet to use. The step is
            planned as if that were still to be spent, so that it asks for the same again.
        ledger: what this attempt has spent
    """

    conditions: Conditions = field(default_factory=Conditions)
    earlier: Bill = field(default_factory=Bill)
    failed_attempts: Bill = field(default_factory=Bill)
    prepaid: Bill = field(default_factory=Bill)
    ledger: Ledger = field(default_factory=Ledger)

    @property
    def total(self) -> Bill:
        """All that counts against the budgets."""
        return self.earlier.plus(self.ledger.spent)

    @property
    def step_bill(self) -> Bill:
        """All that the attempts at this step have spent."""
        return self.failed_attempts.plus(self.ledger.spent)

    @property
    def prices(self) -> Prices | None:
        """The prices that the user gave, to the run or to the optimizer."""
        return self.conditions.prices

    @property
    def price_left(self) -> float:
        """What the tightest price budget still holds; infinity if there is none."""
        lefts = (budget.price_left(self.total) for budget in self.conditions.budgets)
        return min(lefts, default=math.inf)

    @property
    def funds(self) -> Funds:
        """What the step is to be planned by."""
        return Funds(
            budgets=self.conditions.budgets,
            prices=self.prices,
            total=self.total.minus(self.prepaid),
            may_plan=self.conditions.may_shrink,
            spends_all=self.conditions.spends_all,
        )

    def use_prepaid(self, bill: Bill) -> None:
        """Note that results for which an earlier attempt paid ``bill`` are used, or are void."""
        self.prepaid = Bill(*(max(0, part) for part in self.prepaid.minus(bill)))

    def broken_by(self, bill: Bill) -> Budget | None:
        """Return a budget that spending ``bill`` would exceed, if there is one."""
        total = self.total.plus(bill)
        return next((b for b in self.conditions.budgets if not b.allows(total)), None)
