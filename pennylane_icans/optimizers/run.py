"""A run of ``minimize`` in progress: its history, its checkpoint and the value of its result."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.driver.driver import Call
from pennylane_icans.driver.step import Step
from pennylane_icans.driver.turns import TakenStep
from pennylane_icans.driver.values import ValueMeasurement
from pennylane_icans.errors import ShotBudgetExhausted, warn
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import Value
from pennylane_icans.optimizers.checkpoint import Checkpoint
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.convergence import ConvergenceTest
from pennylane_icans.optimizers.result import Ending, MinimizeResult, StepRecord
from pennylane_icans.spending.budget import Budget, Conditions
from pennylane_icans.spending.ledger import Bill, Prices, price_of
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.identity import Problem, digests_of

#: The part of the budget that is kept for measuring the value: with a precision, and for a cost
#: whose value the small samples of the steps would give with a large bias.
_PRECISION_RESERVE, _BIAS_RESERVE = 0.1, 0.05
#: If one more job would take more than this part of the budget, none is kept for the bias.
_MOST_RESERVE = 0.25
#: An end counts as worse than the start beyond this many standard errors.
_SIGMAS = 2.5


class Run:
    """Takes the steps of ``minimize``, and keeps its history and checkpoint level with them.

    Attributes:
        budget: the limits on the run, counted from what the optimizer had spent before it
        ending: how the run ended, once it has
        plan: the name of the plan of its latest step
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        arguments: Arguments,
        kwargs: dict[str, Any],
        controls: Controls,
        prices: Prices | None,
        checkpoint: Checkpoint | None,
        limits: tuple[int | None, float | None, float | None],
    ) -> None:
        self._cost, self._arguments, self._kwargs = cost, arguments, kwargs
        self._controls, self._prices, self._checkpoint = controls, prices, checkpoint
        self._limits, (shot_budget, price_budget, self._precision) = limits, limits
        self.history = checkpoint.open(controls, prices) if checkpoint else []
        earlier = checkpoint.earlier if checkpoint else controls.total
        self.budget = Budget(shot_budget, price_budget, prices or Prices(), earlier)
        self._start = checkpoint.start if checkpoint else arguments.x
        self._start_value = checkpoint.start_value if checkpoint else None
        self.ending = checkpoint.ending if checkpoint else None
        if self.ending and not self.ending.stands_for(*limits):
            self.ending = None
        self._latest = controls.progress
        self._x = self._latest.x if self._latest and self.history else arguments.x
        self.plan: str | None = None
        self._first_trace: Trace | None = None
        self._latest_samples: Samples | None = None
        self._latest_point: Samples | None = None
        self._recorded = Bill()
        for record in self.history:
            spent = Bill(record.shots_used, record.circuits, record.device_calls)
            self._recorded = self._recorded.plus(spent)
        self._reserve, self._test = 0.0, None
        if self._precision is not None:
            weights = prices if price_budget is not None and prices else Prices(shot=1)
            self._reserve = _PRECISION_RESERVE
            self._test = ConvergenceTest(self._precision, arguments.x.size, weights)

    @property
    def spent(self) -> Bill:
        return self._controls.total.minus(self.budget.start)

    @property
    def price(self) -> float | None:
        return price_of(self.spent, self._prices)

    @property
    def method(self) -> str | None:
        """The method that AutoCANS has taken. An internal variant counts as its public name."""
        return self._controls.method_name

    def step(self) -> tuple[StepRecord, bool]:
        """Take a step, and return its record and whether the run has converged.

        What a test for convergence spends is billed to the step before it. If its jobs are saved in
        a checkpoint, that step has been recorded by then, and they go to the step after it.
        """
        budgets = (self.budget.scaled(1 - self._reserve),)
        conditions = Conditions(budgets, self._prices, spends_all=self._precision is None)
        args = tuple(self._arguments.at(self._x))
        self._observe(
            self._controls.take_step(Call(self._cost, Arguments(args), self._kwargs), conditions)
        )
        has_converged = False
        if self._test and self._test.is_due(spent := self.spent):
            with self._measuring(conditions._replace(may_shrink=False)) as step:
                has_converged = self._test.has_converged(step, spent)
        self.save()
        return self.history[-1], has_converged

    def _observe(self, taken: TakenStep) -> None:
        """Note what a step has measured of the cost, and whether the end will need measuring."""
        samples, self.plan = taken.points[0], taken.plan
        if not isinstance(samples, Samples):
            self._latest_samples = self._latest_point = None
            return
        is_at_one_point = len(samples.request.point) and samples.has_value
        self._latest_samples, self._latest_point = samples if is_at_one_point else None, samples
        if is_at_one_point and not self.history and np.array_equal(samples.request.point, self._x):
            self._start_value = samples.value_with_error()
            self._first_trace = taken.trace
        outer = samples.layout.outer
        if outer.degree > 2 or outer.has_branched:
            self._keep_for_bias(sum(int(np.count_nonzero(c.shots)) for c in samples.unshifted))

    def _keep_for_bias(self, circuits: int) -> None:
        if not self._reserve and self._controls.value:
            overhead = self.budget.fraction_used(self.budget.start.plus(Bill(0, circuits, 1)))
            reserve = max(_BIAS_RESERVE, 1.5 * overhead)
            self._reserve = reserve if reserve <= _MOST_RESERVE else 0.0

    def finish(self, reason: str) -> None:
        """Settle the value of the result, and whether the start is the better result."""
        value = self._controls.value if self.history else None
        if value and isinstance(self._latest_point, Samples):
            value = self._latest_point.with_shared_error(value)
        if self._reserve and reason in ("budget", "converged"):
            value = self._measure_value() or value
            if self._precision and not (value and value.standard_error <= self._precision):
                reason = "budget"
        end = value or (self._latest_samples and self._latest_samples.value_with_error())
        start = self._start_value
        returns_start = bool(start and end and self._is_above(end, start) and self._is_unchanged())
        value = start if returns_start else value
        mean, error = (value.value, value.standard_error) if value else (None, None)
        reason = "budget" if returns_start and reason == "converged" else reason
        self.ending = Ending(reason, mean, error, returns_start, *self._limits)

    def result(self, reason: str | None = None) -> MinimizeResult:
        """Return the result of the run, or with a ``reason``, what it has so far."""
        x, value = self._x, self._controls.value if self.history else None
        numbers: Any = (value.value, value.standard_error) if value else ()
        if reason is None:
            assert self.ending is not None
            reason, *numbers, returns_start = self.ending[:4]
            if returns_start:
                x = self._start
                warn(
                    "The run measured that it ended above its start, so the result is the start. "
                    "The parameters that it ended on are in result.history[-1].params. Give it a "
                    "larger budget, or a smaller step size."
                )
        params = self._arguments.output(x)
        result = MinimizeResult(
            params, self.spent.shots, reason, self.history, self.price, *numbers
        )
        return replace(result, method=self.method, plan=self.plan)

    def _measure_value(self) -> Value | None:
        """Measure the cost at the end. With a precision, measure the start as closely as needed."""
        with (
            self._measuring(Conditions((self.budget,), self._prices)) as step,
            suppress(ShotBudgetExhausted),
        ):
            if not self._precision:
                (measurement := ValueMeasurement(step, [step.arguments.x])).refine(0.0)
                return measurement.values[0]
            measurement = ValueMeasurement(step, [step.arguments.x, self._start])
            measurement.refine(math.inf)
            measurement.refine(self._precision, [0])
            for multiple in (4, 2, 1):
                if not self._is_above(measurement.values[1], measurement.values[0]):
                    measurement.refine(multiple * self._precision, [1])
            self._start_value = measurement.values[1]
            return measurement.values[0]
        return None

    @staticmethod
    def _is_above(one: Value, other: Value) -> bool:
        doubt = _SIGMAS * math.hypot(one.standard_error, other.standard_error)
        return one.value > other.value + doubt

    def _is_unchanged(self) -> bool:
        """Tell whether the cost is still the one that the first step measured."""
        problem = Problem(self._cost, self._arguments, self._kwargs, self._start)
        first = self._first_trace
        return not problem.is_random() and (first is None or digests_of(first) == problem.probe(0))

    def _measuring(self, conditions: Conditions) -> AbstractContextManager[Step]:
        latest = self._controls.progress
        args = self._arguments.at(latest.x if latest and latest is not self._latest else self._x)
        return self._controls.measuring(
            Call(self._cost, Arguments(tuple(args)), self._kwargs), conditions
        )

    def save(self) -> None:
        """Add the optimizer's latest step to the history if it is new, and write the checkpoint."""
        with _uninterrupted():
            latest = self._controls.progress
            if latest is not None and latest is not self._latest:
                self._latest, self._x, estimate = latest, latest.x, latest.last_step
                spent, self._recorded = self.spent.minus(self._recorded), self.spent
                record = StepRecord(
                    step=len(self.history) + 1,
                    params=self._arguments.output(self._x),
                    shots=estimate.shots,
                    shots_used=spent.shots,
                    total_shots_used=self.spent.shots,
                    circuits=spent.circuits,
                    device_calls=spent.calls,
                    gradient_norm=float(np.linalg.norm(np.nan_to_num(estimate.gradient))),
                    value=estimate.value,
                    price=price_of(spent, self._prices),
                    job_ids=(*estimate.job_ids, *self._controls.take_job_ids()),
                )
                self.history.append(record)
            if checkpoint := self._checkpoint:
                checkpoint.start_value, checkpoint.ending = self._start_value, self.ending
                checkpoint.save(self.history)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the block has ended."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
