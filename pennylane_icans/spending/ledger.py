"""Count the shots, circuits and jobs that have been spent, and price them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from pennylane_icans.errors import number_between


class Bill(NamedTuple):
    """An amount of work. A call is one job or task that a device bills."""

    shots: int = 0
    circuits: int = 0
    calls: int = 0

    def plus(self, other: Bill) -> Bill:
        """Return the sum of both amounts."""
        return Bill(self[0] + other[0], self[1] + other[1], self[2] + other[2])

    def minus(self, other: Bill) -> Bill:
        """Return what this amount holds beyond an earlier one."""
        return Bill(self[0] - other[0], self[1] - other[1], self[2] - other[2])


@dataclass
class Ledger:
    """The running total of the work that has really been billed."""

    spent: Bill = Bill()  # noqa: RUF009 - a tuple

    def add(self, bill: Bill) -> None:
        """Count work that has run, or that will be billed although it has not."""
        self.spent = self.spent.plus(bill)


@dataclass(frozen=True)
class Prices:
    """What a provider bills, in any one unit: seconds or money.

    Args:
        shot: the price of each shot
        circuit: of each circuit in a job
        job: of each job or task

    Example:
        >>> icans.Prices(shot=0.001, job=2).of(shots=500, circuits=10, device_calls=1)
        2.5
    """

    shot: float = 0.0
    circuit: float = 0.0
    job: float = 0.0

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, number_between(name, value, 0, low_allowed=True))

    def of(self, shots: float, circuits: float, device_calls: float) -> float:
        """Return the price of this much work."""
        return self.shot * shots + self.circuit * circuits + self.job * device_calls


class Purse(Protocol):
    """What sampling needs to know of the account that pays for a step."""

    ledger: Ledger

    @property
    def prices(self) -> Prices | None:
        """The prices that the user gave."""

    @property
    def price_left(self) -> float:
        """What the tightest price budget still holds; infinity if there is none."""


def checked_prices(prices: Any) -> Prices | None:
    """Return a ``prices`` argument, after checking its type."""
    if prices is not None and not isinstance(prices, Prices):
        raise TypeError(
            f"prices={prices!r} is no Prices. Pass icans.Prices(shot=..., circuit=..., job=...)."
        )
    return prices


def price_of(bill: Bill, prices: Prices | None) -> float | None:
    """Return the price of a bill, or None if there are no prices."""
    return None if prices is None else prices.of(*bill)
