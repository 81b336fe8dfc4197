"""The referee of a run. It decides what is returned, and measures the value of that.

No method judges its own result. Now and then, the cost at the latest parameters is *checked*, in
the next step's job and on shots that the method never sees. At the end, an earlier point whose
check was clearly lower challenges the last one, and the winner is measured anew.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple

import numpy as np

from pennylane_icans.driver.step import Step
from pennylane_icans.driver.values import ValueMeasurement
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.pool import Pool
from pennylane_icans.gradients.value import Value
from pennylane_icans.planning.requests import Selection
from pennylane_icans.spending.budget import Budget
from pennylane_icans.spending.ledger import Bill, Prices

#: The referee's shares of a budget: for the start, for the checks on the way, and for the end.
START_SHARE = 0.005
CHECK_SHARE = 0.015
END_SHARE = 0.03
#: With a precision to reach, the end gets this share.
PRECISION_SHARE = 0.1
#: If one more job would take more than this part of the budget, none is kept for the end.
_MOST_SHARE = 0.25
#: A check is due once the run has spent so many times what it had at the one before.
_SPACING = 1.25
#: One value counts as above another beyond this many standard errors.
_SIGMAS = 2.5
#: The lowest of many checks is often that far down by chance. Without a duel, it takes this many.
_CONCLUSIVE_SIGMAS = 5.0


class Check(NamedTuple):
    """The cost at the parameters after a step, where step 0 is the start.

    Attributes:
        spent: all that the run had spent once it was measured
    """

    step: int
    spent: Bill
    value: Value


class Verdict(NamedTuple):
    """The step whose parameters a run returns, and the cost there if it is known."""

    step: int
    value: Value | None


class EndedRun(NamedTuple):
    """What the referee needs of a run that has ended.

    Attributes:
        steps: how many it took
        point: returns the parameters after a step
        measuring: opens an attempt that may spend the run's budget up to the given part of it
        selection: the part of the cost that the latest step measured, if it was not all
        is_one_job: whether one job has proved enough to measure the cost
    """

    steps: int
    point: Callable[[int], np.ndarray]
    measuring: Callable[[float], AbstractContextManager[Step]]
    selection: Selection | None
    is_one_job: bool


def is_above(one: Value, other: Value, sigmas: float = _SIGMAS) -> bool:
    """Tell whether one value is clearly higher than another."""
    margin = sigmas * math.hypot(one.standard_error, other.standard_error)
    return one.value > other.value + margin


def end_share(budget: Budget, overhead: Bill) -> float:
    """Return the part of a budget to keep for a last job with such circuits; none if too dear."""
    share = END_SHARE + budget.fraction_used(budget.start.plus(overhead))
    return share if share <= _MOST_SHARE else 0.0


class Referee:
    """Keeps the checks of a run, and draws the verdict from them.

    Attributes:
        checks: in the order of their steps
    """

    def __init__(self, checks: Sequence[Check] = ()) -> None:
        self.checks = list(checks)

    def allowance(self, budget: Budget, steps: int, spent: Bill) -> Budget | None:
        """Return what a check may spend in the next step, or None if none is due.

        The first step has none, so that it costs what was quoted. The second checks the start.
        """
        if not steps:
            return None
        if steps == 1:
            return budget.scaled(START_SHARE)._replace(start=Bill())
        before = self.checks[-1].spent if self.checks else Bill()
        if spent.shots < _SPACING * before.shots:
            return None
        since = spent.minus(before)
        prices = budget.prices
        price = CHECK_SHARE * prices.of(*since) if prices != Prices() else None
        return Budget(int(CHECK_SHARE * since.shots), price, prices)

    def add(self, check: Check) -> None:
        """Keep a check. Of two on the same step, the more precise one counts."""
        same = [earlier for earlier in self.checks if earlier.step == check.step]
        if all(check.value.standard_error < earlier.value.standard_error for earlier in same):
            others = [earlier for earlier in self.checks if earlier.step != check.step]
            self.checks = sorted([*others, check])

    def running_estimate(self, spent: Bill) -> Value | None:
        """Return the cost near the latest parameters, from the checks of the run's second half.

        The run has moved on since, so a fall that came before them widens the error bar.
        """
        recent = [check for check in self.checks if 2 * check.spent.shots >= spent.shots]
        recent = [check for check in recent if check.step]
        if not recent:
            return None
        pools = (Pool.of(check.value, max(check.spent.shots, 1)) for check in recent)
        estimate = sum(pools, Pool()).value()
        earlier = self.checks[max(0, len(self.checks) - len(recent) - 1)].value
        noise = earlier.standard_error**2 + estimate.standard_error**2
        squared_fall = max(0.0, (earlier.value - estimate.value) ** 2 - noise)
        error = math.sqrt(estimate.standard_error**2 + squared_fall)
        return estimate._replace(standard_error=error)

    def conclusively_below(self, value: Value) -> Check | None:
        """Return a check that is so far below ``value`` that it needs no duel, if there is one."""
        return self._lowest_below(value, _CONCLUSIVE_SIGMAS)

    def _lowest_below(self, value: Value, sigmas: float) -> Check | None:
        lower = [check for check in self.checks if is_above(value, check.value, sigmas)]
        return min(lower, key=_upper_bound, default=None)

    def measure_end(self, run: EndedRun, used: float) -> Verdict:
        """Spend the budget beyond the part ``used`` on the value, after a duel if one is needed."""
        winner = run.steps
        rival = self._lowest_below(self.checks[-1].value, _SIGMAS) if self.checks else None
        if rival:
            points = [run.point(winner), run.point(rival.step)]
            values = _measure(run, points, (1 + used) / 2)
            if values and is_above(values[0], values[1]):
                winner = rival.step
        values = _measure(run, [run.point(winner)], 1.0)
        return Verdict(winner, values[0] if values else None)

    def measure_to_precision(self, run: EndedRun, precision: float) -> Verdict:
        """Measure the end to a precision, and the start as closely as it takes to compare them."""
        last = run.steps
        with run.measuring(1.0) as step, suppress(ShotBudgetExhausted):
            measurement = ValueMeasurement(step, [run.point(last), run.point(0)])
            measurement.refine(math.inf)
            measurement.refine(precision, [0])
            for multiple in (4, 2, 1):
                if not is_above(measurement.value(1), measurement.value(0)):
                    measurement.refine(multiple * precision, [1])
            self.add(Check(0, Bill(), measurement.value(1)))
            return Verdict(last, measurement.value(0))
        return Verdict(last, None)


def _upper_bound(check: Check) -> float:
    return check.value.value + _SIGMAS * check.value.standard_error


def _measure(run: EndedRun, points: list[np.ndarray], up_to: float) -> list[Value]:
    """Return the cost at some points, or nothing if the budget cannot pay for that."""
    with run.measuring(up_to) as step, suppress(ShotBudgetExhausted):
        selection = run.selection and run.selection.for_values(step.account.funds, len(points))
        measurement = ValueMeasurement(step, points, selection)
        measurement.spend_all(run.is_one_job)
        return [measurement.value(index) for index in range(len(points))]
    return []
