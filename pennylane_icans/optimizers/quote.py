"""``quote``: what the next step will send and cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pennylane_icans.driver.driver import Call
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.spending.budget import Conditions
from pennylane_icans.spending.ledger import Prices, checked_prices, price_of
from pennylane_icans.tracing.arguments import Arguments


@dataclass(frozen=True)
class Quote:
    """What one step will spend.

    Attributes:
        shots: over all its circuits
        circuits: the circuits in its jobs, repeats included
        device_calls: its jobs or tasks
        price: what those cost; None without prices
    """

    shots: int
    circuits: int
    device_calls: int
    price: float | None

    def __str__(self) -> str:
        words = (
            f"{_counted(self.shots, 'shot')} in {_counted(self.circuits, 'circuit')} and "
            f"{_counted(self.device_calls, 'job')}"
        )
        if self.price is None:
            return words
        return f"{words}, at a price of {price_in_words(self.price)}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def price_in_words(price: float) -> str:
    """Round a price to three digits, or to a whole number if it has more."""
    return f"{price:,.0f}" if price >= 100 else f"{price:.3g}"


def quote(
    cost: Callable[..., Any],
    *args: Any,
    optimizer: ShotOptimizer | None = None,
    prices: Prices | None = None,
    kwargs: dict[str, Any] | None = None,
) -> Quote:
    """Say what ``optimizer.step(cost, *args, **kwargs)`` will spend, without running a circuit.

    Args:
        cost: anything that ``step`` takes
        *args: its arguments
        optimizer: it is left as it was. By default, the one that :func:`minimize` would make.
        prices: by default, those of the optimizer
        kwargs: the keyword arguments of ``cost``

    Returns:
        The shots, circuits, jobs and price of that step.

    Raises:
        ShotBudgetExhausted: if not even the smallest step fits in the optimizer's budget
        ValueError: if what the cost sends depends on a number that has yet to be measured

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> opt = icans.ICANSOptimizer(min_shots=100)
        >>> icans.quote(cost, 1.0, optimizer=opt, prices=icans.Prices(shot=0.01, job=3))
        Quote(shots=200, circuits=2, device_calls=1, price=5.0)
    """
    prices = checked_prices(prices)
    controls = Controls(AutoCANSOptimizer() if optimizer is None else optimizer)
    prices = controls.prices_of_run(prices)
    bill = controls.quote(Call(cost, Arguments(args), kwargs or {}), Conditions(prices=prices))
    return Quote(bill.shots, bill.circuits, bill.calls, price_of(bill, prices))
