"""Hard limits on shots and on their price, and what else a caller demands of a step."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pennylane_icans.box import Box
from pennylane_icans.spending.ledger import Bill, Prices


class Budget(NamedTuple):
    """Limits on what is spent beyond ``start``. None is no limit."""

    shots: int | None = None
    price: float | None = None
    prices: Prices = Prices()
    start: Bill = Bill()

    def allows(self, total: Bill) -> bool:
        """Tell whether a total is within the limits."""
        return self._allows_shots(total) and self._allows_price(total)

    def _allows_shots(self, total: Bill) -> bool:
        return self.shots is None or total.shots - self.start.shots <= self.shots

    def _allows_price(self, total: Bill) -> bool:
        return self.price is None or self.prices.of(*total.minus(self.start)) <= self.price

    def fraction_used(self, total: Bill) -> float:
        """Return how much of the tighter limit a total takes up."""
        spent = total.minus(self.start)
        of_shots = spent.shots / self.shots if self.shots else 0.0
        of_price = self.prices.of(*spent) / self.price if self.price else 0.0
        return max(of_shots, of_price)

    def scaled(self, factor: float) -> Budget:
        """Return the same limits times a factor."""
        return self._replace(
            shots=None if self.shots is None else int(factor * self.shots),
            price=None if self.price is None else factor * self.price,
        )

    def rest_after(self, total: Bill) -> Budget:
        """Return what is left once ``total`` is spent, as a budget of its own."""
        return self._replace(
            shots=None if self.shots is None else self.shots - total.minus(self.start).shots,
            price=None if self.price is None else self.price_left(total),
            start=total,
        )

    def shots_left(self, total: Bill) -> float:
        """Return the shots that remain after ``total``, if they were all that is billed."""
        left = math.inf if self.shots is None else self.shots - total.minus(self.start).shots
        if self.prices.shot:
            left = min(left, self.price_left(total) / self.prices.shot)
        return max(left, 0)

    def price_left(self, total: Bill) -> float:
        """Return the price that remains after ``total``."""
        if self.price is None:
            return math.inf
        return max(self.price - self.prices.of(*total.minus(self.start)), 0.0)

    def refusal(self, total: Bill, step: Bill) -> str:
        """Say why the smallest step, which would follow ``total``, does not fit."""
        if self.shots is not None and not self._allows_shots(total.plus(step)):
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
        prices: those that the user gave, to the run or to the optimizer
        may_shrink: whether a step that does not fit the budgets may be scaled down
        is_exact: whether it is not even scaled down to the limit on the shots of a step
        spends_all: whether the run is meant to use up its budgets
        before_sending: is shown the bill of each job that is about to run
        box: the bounds that the parameters must keep
    """

    budgets: tuple[Budget, ...] = ()
    prices: Prices | None = None
    may_shrink: bool = True
    is_exact: bool = False
    spends_all: bool = True
    before_sending: Callable[[Bill], None] | None = None
    box: Box | None = None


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
