"""Hard limits on shots and on their price, and the account of what a step may still spend."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pennylane_icans.spending.ledger import Bill, Ledger, Prices


class Budget(NamedTuple):
    """Limits on what is spent beyond ``start``. None is no limit."""

    shots: int | None = None
    price: float | None = None
    prices: Prices = Prices()
    start: Bill = Bill()

    def allows(self, total: Bill) -> bool:
        """Tell whether a total is within the limits."""
        if self.shots is not None and total.shots - self.start.shots > self.shots:
            return False
        return self.price is None or self.prices.of(*total.minus(self.start)) <= self.price

    def fraction_used(self, total: Bill) -> float:
        """Return how much of the tighter limit a total takes up."""
        spent = total.minus(self.start)
        pairs = (spent.shots, self.shots), (self.prices.of(*spent), self.price)
        return max((used / limit for used, limit in pairs if limit), default=0.0)

    def scaled(self, factor: float) -> Budget:
        """Return the same limits times a factor."""
        shots, price = self.shots and int(factor * self.shots), self.price and factor * self.price
        return self._replace(shots=shots, price=price)

    def shots_left(self, total: Bill) -> float:
        """Return the shots that remain after ``total``, if they were all that is billed."""
        left = float("inf") if self.shots is None else self.shots - total.minus(self.start).shots
        if self.prices.shot:
            left = min(left, self.price_left(total) / self.prices.shot)
        return max(left, 0)

    def price_left(self, total: Bill) -> float:
        """Return the price that remains after ``total``."""
        if self.price is None:
            return float("inf")
        return max(self.price - self.prices.of(*total.minus(self.start)), 0.0)

    def refusal(self, total: Bill, step: Bill) -> str:
        """Say why the smallest step, which would follow ``total``, does not fit."""
        if self.shots is not None and not Budget(self.shots, start=self.start).allows(
            total.plus(step)
        ):
            left = max(self.shots - total.minus(self.start).shots, 0)
            return (
                f"The smallest step needs {step.shots:,} shots, and {left:,} are left of "
                "the shot budget. Raise shot_budget to go on."
            )
        return (
            f"The smallest step costs {self.prices.of(*step):.6g} (shots: {step.shots:,}, "
            f"circuits: {step.circuits:,}, jobs: {step.calls:,}, at {self.prices}), and "
            f"{self.price_left(total):.6g} is left of price_budget={self.price:g}. Raise "
            "price_budget to go on."
        )


class Conditions(NamedTuple):
    """What the caller of a step demands of it.

    Attributes:
        budgets: all of them are kept
        may_shrink: whether a step that does not fit them may be scaled down
        is_exact: whether it is not even scaled down to the limit on the shots of a step
        before_sending: gets the bill of what is about to run, and may raise to prevent that
        is_dry_run: whether looks are only billed, and added to what ``before_sending`` gets
        spends_all: whether the run is meant to use up its budgets
    """

    budgets: tuple[Budget, ...] = ()
    may_shrink: bool = True
    is_exact: bool = False
    before_sending: Callable[[Bill], None] | None = None
    is_dry_run: bool = False
    spends_all: bool = True


@dataclass
class Account:
    """What a step has spent, and what its budgets still hold.

    Attributes:
        earlier: all that was spent before the step
        failed_attempts: the part of that which earlier attempts at this step spent
        ledger: what this attempt has spent
        not_run: what a dry run would have spent so far
        prepaid: the part of ``earlier`` whose results this attempt has yet to use. The step is
            planned as if that were still to be spent, so that it asks for the same again.
        own_prices: those of the optimizer, if it has any
    """

    conditions: Conditions = field(default_factory=Conditions)
    earlier: Bill = field(default_factory=Bill)
    failed_attempts: Bill = field(default_factory=Bill)
    ledger: Ledger = field(default_factory=Ledger)
    not_run: Bill = field(default_factory=Bill)
    prepaid: Bill = field(default_factory=Bill)
    own_prices: Prices | None = None

    @property
    def total(self) -> Bill:
        """All that counts against the budgets."""
        return self.earlier.plus(self.ledger.spent).plus(self.not_run)

    @property
    def _planned_total(self) -> Bill:
        return self.total.minus(self.prepaid) if any(self.prepaid) else self.total

    @property
    def prices(self) -> Prices | None:
        """The prices that the user gave, to the run or to the optimizer."""
        given = (budget.prices for budget in self.conditions.budgets if budget.prices != Prices())
        return next(given, self.own_prices)

    @property
    def price_left(self) -> float:
        """What the tightest price budget still holds; infinity if there is none."""
        return min(
            (own.price_left(self.total) for own in self.conditions.budgets), default=math.inf
        )

    def use_prepaid(self, bill: Bill) -> None:
        """Note that results for which an earlier attempt paid ``bill`` are used, or are void."""
        self.prepaid = Bill(*(max(0, part) for part in self.prepaid.minus(bill)))

    @property
    def step_bill(self) -> Bill:
        """All that the attempts at this step have spent."""
        return self.failed_attempts.plus(self.ledger.spent)

    @property
    def fraction_used(self) -> float:
        """How much of the tightest budget is gone, from 0 to 1."""
        budgets = self.conditions.budgets
        return max((budget.fraction_used(self._planned_total) for budget in budgets), default=0.0)

    @property
    def planned_fraction_used(self) -> float | None:
        """The same if the run is meant to end when its budget does, and otherwise None."""
        budgets, may_shrink, *_, spends_all = self.conditions
        return self.fraction_used if budgets and may_shrink and spends_all else None

    def steps_left(self, each: Bill) -> float:
        """Return how many steps of one size the budgets still hold; infinity without a budget."""
        left, total = [math.inf], self._planned_total
        for budget in self.conditions.budgets:
            left.append(budget.shots_left(total) / max(each.shots, 1))
            if price := budget.prices.of(*each):
                left.append(budget.price_left(total) / price)
        return min(left)

    def steps_in_price(self, overhead: Bill) -> float:
        """Return how often what is left of the prices would pay for some jobs and circuits."""
        priced = [(budget, budget.prices.of(*overhead)) for budget in self.conditions.budgets]
        return min(
            (b.price_left(self._planned_total) / price for b, price in priced if price),
            default=math.inf,
        )

    def shots_left(self, overhead: Bill) -> float:
        """Return the shots that the budgets hold once some jobs and circuits have been paid for."""
        total = self._planned_total.plus(overhead)
        return min(
            (budget.shots_left(total) for budget in self.conditions.budgets), default=math.inf
        )

    def steps_in_all(self, each: Bill) -> float:
        """Return how many such steps the whole budgets hold, if the run may plan for them."""
        if not self.conditions.may_shrink or (used := self.fraction_used) >= 1:
            return math.inf
        return self.steps_left(each) / (1 - used)

    def broken_by(self, bill: Bill) -> Budget | None:
        """Return a budget that spending ``bill`` would exceed, if there is one."""
        for budget in self.conditions.budgets:
            if not budget.allows(self.total.plus(bill)):
                return budget
        return None


def check_price_budget(budget: float | None, prices: Prices | None, shots: int | None) -> None:
    """Refuse a budget that cannot be counted, or that would never end a run."""
    if budget is not None and prices is None:
        raise ValueError(
            f"price_budget={budget:g} needs prices to count in. Pass "
            "prices=icans.Prices(shot=..., circuit=..., job=...), or use shot_budget."
        )
    if budget is not None and shots is None and prices == Prices():
        raise ValueError(
            f"At {prices} everything is free, so price_budget={budget:g} would never run out. "
            "Give a price above zero, or pass shot_budget."
        )
