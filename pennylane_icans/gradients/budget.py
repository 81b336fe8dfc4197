"""Hard limits on shots and on their price."""

from __future__ import annotations

from typing import NamedTuple

from pennylane_icans.sampling.ledger import Bill, Prices


class Budget(NamedTuple):
    """Limits on what is spent beyond ``start``. None is no limit."""

    shots: int | None = None
    price: float | None = None
    prices: Prices = Prices()
    start: Bill = Bill()

    def allows(self, total: Bill) -> bool:
        """Whether a total is within the limits."""
        if self.shots is not None and total.shots - self.start.shots > self.shots:
            return False
        return self.price is None or self.prices.of(*total.minus(self.start)) <= self.price

    def part(self, total: Bill) -> float:
        """How much of the tighter limit a total takes up."""
        spent = total.minus(self.start)
        pairs = (spent.shots, self.shots), (self.prices.of(*spent), self.price)
        return max((used / limit for used, limit in pairs if limit), default=0.0)

    def scaled(self, factor: float) -> Budget:
        """A part of the same limits."""
        shots, price = self.shots and int(factor * self.shots), self.price and factor * self.price
        return self._replace(shots=shots, price=price)

    def shots_left(self, total: Bill) -> float:
        """The shots that remain after ``total``, if they were all that is billed."""
        left = float("inf") if self.shots is None else self.shots - total.minus(self.start).shots
        if self.prices.shot:
            left = min(left, self.price_left(total) / self.prices.shot)
        return max(left, 0)

    def price_left(self, total: Bill) -> float:
        """The price that remains after ``total``."""
        if self.price is None:
            return float("inf")
        return max(self.price - self.prices.of(*total.minus(self.start)), 0.0)

    def refusal(self, total: Bill, step: Bill) -> str:
        """Why the smallest step, which would follow ``total``, does not fit."""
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
