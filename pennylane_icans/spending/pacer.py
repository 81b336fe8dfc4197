"""Turns a method's wish, the prices and the budgets into the size of a step.

A size is the shots of a typical circuit. It may be a fraction, if circuits are left out.
"""

import math
from typing import NamedTuple

from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill, Prices

#: The size of the step whose bill is scaled to any other. Rounding hardly matters there.
PROBE_SHOTS = 256
#: A budget is split into at least so many steps, by leaving circuits out if need be.
FEWEST_STEPS = 40
#: Where circuits are dear, they are left out until the budget holds so many steps. With fewer
#: than these left, the steps are made equal, so that the last is no small remnant.
FEW_STEPS = 8
#: A step spends as much on shots as on jobs and circuits, and less beyond these shots a circuit.
AMPLE_SHOTS = 1000.0
#: Shots that are free count as if this many a circuit cost as much as the rest of a step.
FREE_SHOTS = 1e5
#: Without a budget to plan for, a step takes at most this part of the shots so far.
GROWTH = 0.035
#: Beyond so many shots a circuit, that part falls.
LONG_RUN = 2500.0


class Wish(NamedTuple):
    """What a method would like, whatever it costs.

    Attributes:
        size: that of the next step
        least: the smallest size at which it runs all its circuits
        can_thin: whether it can leave circuits out, to go below ``least`` or to save their price
        steps: if not zero, a run that is to use up a budget does so in so many steps, and
            ``size`` is for other runs
        growth: how many times larger each of those steps is than the one before; above 1
    """

    size: float
    least: float
    can_thin: bool = False
    steps: float = 0.0
    growth: float = 1 + GROWTH


class Tariff(NamedTuple):
    """How the bill of a step depends on its size.

    Attributes:
        unit_shots: the shots that each unit of size adds
        unit_circuits: the circuits that it adds, where a larger step measures more rows of data
        overhead: the circuits and jobs that a step of any size has
    """

    unit_shots: float
    unit_circuits: float = 0.0
    overhead: Bill = Bill()

    @classmethod
    def of(cls, probe: Bill, size: float) -> Tariff:
        """Work it out from the bill of one step, for steps that all run the same circuits."""
        return cls(probe.shots / size, 0.0, probe._replace(shots=0))

    def bill(self, size: float) -> Bill:
        """Return the bill of a step."""
        scaled = Bill(round(size * self.unit_shots), round(size * self.unit_circuits))
        return self.overhead.plus(scaled)

    def unit_price(self, prices: Prices) -> float:
        """Return the price that each unit of size adds."""
        return prices.of(self.unit_shots, self.unit_circuits, 0)


class Pace(NamedTuple):
    """The size of the next step.

    Attributes:
        floor: the smallest size that suits the prices and the budgets
        most_circuits: the most circuits that the step should run
    """

    size: float
    floor: float
    most_circuits: float = math.inf


def unhurried_size(size_so_far: float) -> float:
    """Return the size that follows steps of this total, in a run with no end in sight.

    In the long run the total grows as the fourth power of the steps, as under the gradient method.
    """
    return GROWTH * size_so_far / max(1.0, size_so_far / LONG_RUN) ** 0.25


def pace(wish: Wish, tariff: Tariff, funds: Funds) -> Pace:
    """Return the size that comes nearest to a wish, and makes good use of the funds."""
    most_circuits = _most_circuits(tariff.overhead, funds) if wish.can_thin else math.inf
    tariff = _thinned(tariff, most_circuits)
    economical = _economical_size(tariff, funds.prices or Prices())
    least = wish.least
    if wish.can_thin:
        unit = Bill(math.ceil(tariff.unit_shots), math.ceil(tariff.unit_circuits))
        least = min(least, funds.steps_in_all(unit) / FEWEST_STEPS)
    size = wish.size
    if wish.steps and funds.planned_fraction_used is not None:
        size = _planned_size(wish, tariff, funds, economical)
    floor = max(least, economical)
    if economical > max(least, size):
        return Pace(_evened(economical, tariff, funds), floor, most_circuits)
    return Pace(max(size, floor), floor, most_circuits)


def _most_circuits(overhead: Bill, funds: Funds) -> float:
    """Return the most circuits a step at which the budget still pays for ``FEW_STEPS`` steps."""
    prices = funds.prices or Prices()
    avoidable = Bill(0, overhead.circuits, max(0, overhead.calls - 1))
    price = prices.of(*avoidable)
    if not price:
        return math.inf
    # Fewer circuits are no gain once the job itself is most of the price.
    part = max(funds.steps_in_all(avoidable) / FEW_STEPS, prices.job / price)
    return part * overhead.circuits


def _thinned(tariff: Tariff, most_circuits: float) -> Tariff:
    """Return the tariff of steps with at most so many circuits, and fewer jobs in proportion."""
    _, circuits, calls = tariff.overhead
    if most_circuits >= circuits:
        return tariff
    further_calls = round(most_circuits / circuits * max(0, calls - 1))
    return tariff._replace(overhead=Bill(0, round(most_circuits), 1 + further_calls))


def _economical_size(tariff: Tariff, prices: Prices) -> float:
    """Return the size at which the shots cost a fair part of what the jobs and circuits do."""
    overhead = prices.of(*tariff.overhead)
    if not overhead:
        return 0.0
    break_even = overhead / max(tariff.unit_price(prices), overhead / FREE_SHOTS)
    return break_even / math.sqrt(1 + break_even / AMPLE_SHOTS)


def _planned_size(wish: Wish, tariff: Tariff, funds: Funds, economical: float) -> float:
    """Return the first of the growing steps that use up what is left of the budgets."""
    growth = wish.growth
    # The steps form a geometric series, so the part of the budget that is gone tells their number.
    # That holds even if the budget was raised.
    steps_taken = math.log1p(funds.fraction_used * (growth**wish.steps - 1)) / math.log(growth)
    affordable = funds.steps_left(tariff.bill(economical)) if economical else math.inf
    steps_left = max(1, int(min(wish.steps - steps_taken + 0.5, affordable)))
    share = (growth - 1) / (growth**steps_left - 1)
    # The step pays for its overhead out of its share, as if all that is left went at that rate.
    _, circuits, calls = tariff.overhead
    shots = share * funds.shots_left(Bill(0, round(circuits / share), round(calls / share)))
    return shots / max(tariff.unit_shots, 1) if shots < math.inf else 0.0


def _evened(size: float, tariff: Tariff, funds: Funds) -> float:
    """Return the nearest size at which a whole number of steps ends the budget."""
    prices = funds.prices or Prices()
    bill = tariff.bill(size)
    steps_left = funds.steps_left(bill)
    unit_price = tariff.unit_price(prices)
    if not unit_price or steps_left >= FEW_STEPS:
        return size
    for steps in range(max(1, round(steps_left)), 0, -1):
        evened = size + (steps_left / steps - 1) * prices.of(*bill) / unit_price
        if evened >= size / 2:  # With fewer shots than that, a step is not worth its job.
            return evened
    return size
