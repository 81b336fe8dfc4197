"""One pass through the stages: what a rule may ask to have measured, within the budgets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.budget import Budget
from pennylane_icans.gradients.estimate import GradientEstimate, Measured, gather
from pennylane_icans.gradients.moments import Sample, read_features
from pennylane_icans.gradients.values import read_values
from pennylane_icans.limits import MAX_STEP_SHOTS, check_step_shots
from pennylane_icans.planning.allotment import Variances, allot
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.lean import lean
from pennylane_icans.planning.plan import Demand, Plan, batches, look_batches, plan, value_batches
from pennylane_icans.sampling.circuit import Batch, Tally
from pennylane_icans.sampling.ledger import Bill, Ledger
from pennylane_icans.sampling.sampler import Order, Sampler
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.readings import Estimates, NeedsValue
from pennylane_icans.tracing.recording import Recorded
from pennylane_icans.tracing.trace import trace

T = TypeVar("T")
#: The search for the largest step that fits ends within this many shots a circuit.
_RESOLUTION = 1e-3


class Terms(NamedTuple):
    """The conditions under which a step runs.

    Attributes:
        budgets: all of them are kept
        may_shrink: whether a step that does not fit them may be scaled down
        exact: whether it is not even scaled down to the limit on the shots of a step
        before_sending: gets the bill of what is about to run, and may raise to prevent that
        is_dry: whether looks are only billed, and added to what ``before_sending`` gets
        spends_all: whether the run is meant to use up its budgets
    """

    budgets: tuple[Budget, ...] = ()
    may_shrink: bool = True
    exact: bool = False
    before_sending: Callable[[Bill], None] | None = None
    is_dry: bool = False
    spends_all: bool = True


@dataclass
class Step:
    """The cost, the terms and the ledger of the step in progress.

    Attributes:
        wants_value: whether the caller asked for the cost as well
        earlier: all that was spent before, from which the budgets count on
        unfinished: the part of that which failed attempts at this step spent
        variances: what the lean plan knows of the noise of each circuit; ``gradient`` adds to it
        is_sampled: whether all that the step has asked for so far has come back
    """

    cost: Callable[..., Any]
    arguments: Arguments
    kwargs: dict[str, Any]
    sampler: Sampler
    wants_value: bool = False
    terms: Terms = field(default_factory=Terms)
    earlier: Bill = field(default_factory=Bill)
    unfinished: Bill = field(default_factory=Bill)
    variances: Variances = field(default_factory=Variances)
    ledger: Ledger = field(default_factory=Ledger)
    is_sampled: bool = False
    _not_run: Bill = field(default_factory=Bill)

    def trace(self, x: np.ndarray, shots: int) -> Trace:
        """Trace the cost at ``x``. If it looks at a value, each circuit gets ``shots``."""
        try:
            return trace(self.cost, self.arguments, self.kwargs, x, partial(self._look, shots))
        except NeedsValue:
            shots, circuits, calls = self._not_run
            raise ValueError(
                "The cost needs a measured value as a number, so what it sends next is not known "
                f"before that has run (shots: {shots:,}, circuits: {circuits:,}, jobs: {calls:,}). "
                "Quote the cost without its logging and branches, and add that for each look."
            ) from None

    def _look(self, shots: int, recorded: Recorded, size: int) -> Estimates | None:
        def build(factor: float) -> tuple[None, list[Batch]]:
            return None, look_batches(recorded, max(2, int(shots * factor)))

        _, order = self._fit(build, lambda: shots)
        if self.terms.is_dry and not self._broken(order.bill):
            self._not_run = self._not_run.plus(order.bill)
            return None
        tallies = iter(self._send(order))
        found = [
            (block, Sample(block, next(tallies)) if block.circuit.readout.settings else None)
            for block, _ in recorded
        ]
        return read_features(found, size)

    def gradient(
        self, traced: Trace, demand: Demand, value_at: Trace | None = None
    ) -> tuple[GradientEstimate, Measured]:
        """Measure ``demand``, scaled down to fit if need be.

        With ``value_at``, the value of the estimate is that of this other trace.
        """
        if self.wants_value and not demand.unshifted:
            demand = demand._replace(unshifted=int(demand.shots.max()))
        ((planned, measured),), value = self.measure([(traced, demand)], value_at)
        estimate = measured.estimate(planned, self.unfinished.plus(self.ledger.spent))
        if demand.lean:
            self.variances = self.variances.plus(measured.variances())
        return estimate if value is None else replace(estimate, value=value), measured

    def measure(
        self, wanted: Sequence[tuple[Trace, Demand]], value_at: Trace | None = None
    ) -> tuple[list[tuple[Plan, Measured]], float | None]:
        """The samples for each trace and demand, from one job, and the cost at ``value_at``."""
        first = wanted[0][1]
        if first.lean:
            wanted = [(lean(traced), demand) for traced, demand in wanted]
            value_at = value_at and lean(value_at)

        def build(factor: float) -> tuple[list[Plan], list[Batch]]:
            plans, parts = [], []
            for traced, demand in wanted:
                plans.append(self._plan(traced, demand.scaled(factor)))
                parts += batches(traced, plans[-1], self.sampler.generator)
            extra = value_batches([value_at], plans[0].demand.unshifted) if value_at else []
            return plans, parts + extra

        plans, order = self._fit(build, lambda: first.shots.max(initial=first.unshifted))
        for shipment, _ in order.shipments:
            shipment.check_most(first.most)
        tallies = iter(self._send(order))
        found = [
            (planned, gather(traced.layout, planned, tallies, self.sampler))
            for (traced, _), planned in zip(wanted, plans)
        ]
        return found, read_values([value_at], list(tallies), self.sampler)[0] if value_at else None

    def _plan(self, traced: Trace, demand: Demand) -> Plan:
        if demand.lean:
            return allot(traced.layout, demand, self.variances, self.sampler.generator)
        return plan(traced.layout, demand)

    def quote(self, traced: Trace, demand: Demand) -> Bill:
        """What ``gradient`` would spend if there were no budget."""
        traced, mark = lean(traced) if demand.lean else traced, self.sampler.mark()
        wanted = batches(traced, self._plan(traced, demand), self.sampler.generator)
        self.sampler.rewind(mark)
        return self.bill(wanted)

    def values(self, traces: Sequence[Trace], shots: int) -> tuple[list[float], int]:
        """The cost at each trace, and the shots that each circuit got."""

        def build(factor: float) -> tuple[int, list[Batch]]:
            each = max(2, int(shots * factor))
            return each, value_batches(traces, each)

        each, order = self._fit(build, lambda: shots)
        tallies = self._send(order)
        if order.shipments:
            each = max(int(tally.shots.max()) for tally in tallies)
        return read_values(traces, tallies, self.sampler), each

    def record(
        self, gradient: np.ndarray, shots: np.ndarray, value: float | None
    ) -> GradientEstimate:
        """The record of a step that estimated no variance."""
        spent = self.unfinished.plus(self.ledger.spent)
        return GradientEstimate(gradient, np.full(len(shots), np.nan), shots, *spent, value)

    def bill(self, wanted: Sequence[Batch]) -> Bill:
        """What some batches would spend."""
        return self.sampler.order(wanted).bill

    def steps_left(self, each: Bill) -> float:
        """How many steps of one size the budgets still hold; infinite if there are none."""
        left = [math.inf]
        for budget in self.terms.budgets:
            left.append(budget.shots_left(self._total) / max(each.shots, 1))
            if price := budget.prices.of(*each):
                left.append(budget.price_left(self._total) / price)
        return min(left)

    def steps_in_all(self, each: Bill) -> float:
        """How many such steps the whole budgets hold; infinite unless the run plans for them."""
        if not self.terms.may_shrink or (spent := self.part_spent) >= 1:
            return math.inf
        return self.steps_left(each) / (1 - spent)

    @property
    def horizon(self) -> float | None:
        """``part_spent``, if the run is meant to end when its budget does."""
        terms = self.terms
        return self.part_spent if terms.budgets and terms.may_shrink and terms.spends_all else None

    @property
    def part_spent(self) -> float:
        """How much of the tightest budget is gone, from 0 to 1."""
        return max((budget.part(self._total) for budget in self.terms.budgets), default=0.0)

    @property
    def _total(self) -> Bill:
        return self.earlier.plus(self.ledger.spent).plus(self._not_run)

    def _broken(self, bill: Bill) -> Budget | None:
        for budget in self.terms.budgets:
            if not budget.allows(self._total.plus(bill)):
                return budget
        return None

    def _fits(self, bill: Bill) -> bool:
        return bill.shots <= MAX_STEP_SHOTS and not (self.terms.may_shrink and self._broken(bill))

    def _fit(
        self, build: Callable[[float], tuple[T, list[Batch]]], most: Callable[[], float]
    ) -> tuple[T, Order]:
        """The largest scaled-down order that fits, or the smallest one if none does."""
        mark = self.sampler.mark()
        made, wanted = build(1.0)
        order = self.sampler.order(wanted)
        if self.terms.exact or self._fits(order.bill):
            return made, order

        def attempt(factor: float) -> tuple[T, Order]:
            self.sampler.rewind(mark)
            made, wanted = build(factor)
            return made, self.sampler.order(wanted)

        low, high = 0.0, float(self._fits(attempt(0.0)[1].bill))
        while (high - low) * most() > _RESOLUTION:
            middle = (low + high) / 2
            low, high = (middle, high) if self._fits(attempt(middle)[1].bill) else (low, middle)
        return attempt(low)

    def _send(self, order: Order) -> list[Tally]:
        self.is_sampled = False
        if budget := self._broken(order.bill):
            raise ShotBudgetExhausted(budget.refusal(self._total, order.bill))
        check_step_shots(order.bill.shots)
        if self.terms.before_sending:
            self.terms.before_sending(order.bill.plus(self._not_run))
        tallies = self.sampler.run(order, self.ledger)
        self.is_sampled = True
        return tallies
