"""A run of ``minimize`` in progress: its history, its checkpoint and its answer."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.budget import Budget
from pennylane_icans.gradients.precision import measure_value
from pennylane_icans.gradients.step import Step, Terms
from pennylane_icans.optimizers.checkpoint import Checkpoint
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.convergence import Convergence
from pennylane_icans.optimizers.result import MinimizeResult, StepRecord
from pennylane_icans.sampling.ledger import Bill, Prices, price_of
from pennylane_icans.tracing.arguments import Arguments


class Run:
    """Keeps the history and the checkpoint level with the optimizer.

    Attributes:
        earlier: what the optimizer had spent before the run
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        arguments: Arguments,
        kwargs: dict[str, Any],
        controls: Controls,
        prices: Prices | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._cost, self._arguments, self._kwargs = cost, arguments, kwargs
        self._controls, self._prices, self._checkpoint = controls, prices, checkpoint
        self.history: list[StepRecord] = []
        self.earlier = controls.total
        if checkpoint:
            self.history = checkpoint.open(controls, prices)
            self.earlier = checkpoint.earlier
        self._latest = controls.progress
        self._x = self._latest.x if self._latest and self.history else arguments.x
        self._measured: tuple[float, float] | None = None
        self._recorded = Bill()
        for record in self.history:
            self._recorded = self._recorded.plus(
                Bill(record.shots_used, record.circuits, record.device_calls)
            )

    @property
    def spent(self) -> Bill:
        return self._controls.total.minus(self.earlier)

    @property
    def price(self) -> float | None:
        return price_of(self.spent, self._prices)

    def result(self, reason: str) -> MinimizeResult:
        params = self._arguments.output(self._x)
        answer = self._measured or (self._controls.answer if self.history else None) or ()
        return MinimizeResult(params, self.spent.shots, reason, self.history, self.price, *answer)

    def step(self, terms: Terms, test: Convergence | None) -> tuple[StepRecord, bool]:
        """The record of one more step, and whether the run has converged.

        What the test for that spends is billed to the step.
        """
        self._controls.step(self._cost, tuple(self._arguments.at(self._x)), self._kwargs, terms)
        has_converged = False
        if test and test.is_due(self.spent):
            with self._measuring(terms._replace(may_shrink=False)) as step:
                has_converged = test.has_converged(step)
        self.catch_up()
        return self.history[-1], has_converged

    def measure_value(self, precision: float, budget: Budget) -> bool:
        """Measure the cost at the end, and say whether the budget sufficed for the precision."""
        controls = self._controls
        try:
            with self._measuring(Terms((budget,))) as step:
                found = measure_value(step, precision, controls.is_lean, controls.max_shots)
        except ShotBudgetExhausted:
            return False
        self._measured = found.value, found.standard_error
        return found.standard_error <= precision

    def _measuring(self, terms: Terms) -> AbstractContextManager[Step]:
        latest = self._controls.progress
        args = self._arguments.at(latest.x if latest and latest is not self._latest else self._x)
        return self._controls.measuring(self._cost, tuple(args), self._kwargs, terms)

    def catch_up(self) -> None:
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
                )
                self.history.append(record)
            if self._checkpoint:
                self._checkpoint.save(self.history)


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
