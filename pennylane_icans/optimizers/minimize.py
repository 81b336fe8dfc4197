"""Run an optimizer to a budget of shots or of their price."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted, number_between, whole_number
from pennylane_icans.gradients.budget import Budget, check_price_budget
from pennylane_icans.gradients.step import Terms
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import Controls, ShotOptimizer
from pennylane_icans.optimizers.checkpoint import Checkpoint
from pennylane_icans.optimizers.result import MinimizeResult, StepRecord
from pennylane_icans.progress import progress_bar
from pennylane_icans.sampling.ledger import Bill, Prices, checked_prices, price_of
from pennylane_icans.tracing.arguments import Arguments

#: A run ends after this many steps in a row without a shot, or it would never reach its budget.
_MOST_IDLE_STEPS = 200
_DEFAULT_SHOTS = 100_000


def minimize(
    cost: Callable[..., Any],
    *args: Any,
    shot_budget: int | None = None,
    optimizer: ShotOptimizer | None = None,
    kwargs: dict[str, Any] | None = None,
    callback: Callable[[StepRecord], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    prices: Prices | None = None,
    price_budget: float | None = None,
) -> MinimizeResult:
    """Minimise a cost until a budget runs out. No shot goes to monitoring.

    Ctrl-C ends the run and returns the result so far. Any other exception that ends it holds
    that result as its ``partial_result``.

    Args:
        cost: a QNode, or a function that autograd can differentiate and that calls QNodes
        *args: its arguments, as for ``step``
        shot_budget: the most shots that the run may spend, those before a resume included. It
            is 100,000 unless there is a ``price_budget``.
        optimizer: one of this package's; by default an :class:`AutoCANSOptimizer`
        kwargs: the keyword arguments of ``cost``
        callback: gets the :class:`StepRecord` of each step, and stops the run by returning True
        checkpoint: a file to save the run in after every step. If it exists, the run resumes.
        progress: whether to show a progress bar; by default, in a terminal or a notebook
        prices: what the provider bills; by default those of the checkpoint or the optimizer.
            The default optimizer adapts to them.
        price_budget: the most that the run may cost at those prices

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = icans.minimize(cost, np.array([1.0]), shot_budget=5000)
        >>> result.reason, bool(cost(result.params) < -0.99)
        ('budget', True)
    """
    if shot_budget is not None or price_budget is None:
        shot_budget = whole_number(
            "shot_budget", _DEFAULT_SHOTS if shot_budget is None else shot_budget, 0
        )
    if price_budget is not None:
        price_budget = number_between("price_budget", price_budget, 0, low_allowed=True)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback={callback!r} is not callable. Pass a function of one argument.")
    prices, arguments, kwargs = checked_prices(prices), Arguments(args), kwargs or {}
    controls = None if optimizer is None else Controls(optimizer)
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            saved = stack.enter_context(Checkpoint(checkpoint, cost, arguments, kwargs))
        prices = (
            prices or (saved.prices if saved else None) or (controls.prices if controls else None)
        )
        check_price_budget(price_budget, prices, shot_budget)
        controls = controls or Controls(AutoCANSOptimizer(prices=prices))
        run = _Run(cost, arguments, kwargs, controls, prices, saved)
        budget = Budget(shot_budget, price_budget, prices or Prices(), run.earlier)
        try:
            try:
                reason = _loop(run, budget, callback, progress)
            except KeyboardInterrupt:
                reason = "interrupted"
            finally:
                run.catch_up()  # What a failed step spent is saved too.
        except Exception as error:
            if run.history or run.spent.shots:
                _attach(error, run.result("error"))
            raise
    return run.result(reason)


def _attach(error: Exception, result: MinimizeResult) -> None:
    vars(error)["partial_result"] = result
    error.add_note(
        f"minimize had finished {len(result.history):,} steps and spent {result.shots_used:,} "
        "shots. The partial_result of this exception holds their parameters and history."
    )


def _loop(
    run: _Run, budget: Budget, callback: Callable[[StepRecord], Any] | None, show: bool | None
) -> str:
    def used() -> float:
        return run.spent.shots if budget.shots is not None else run.price or 0.0

    size, unit = (budget.shots, "shot") if budget.shots is not None else (budget.price, "price")
    idle, terms = 0, Terms((budget,))
    with progress_bar(size or 0, unit, show, used()) as bar:
        while idle < _MOST_IDLE_STEPS:
            try:
                record = run.step(terms)
            except ShotBudgetExhausted:
                if not (run.history or run.spent.shots):
                    raise
                return "budget"
            idle = 0 if record.shots_used else idle + 1
            value = "" if record.value is None else f", cost {record.value:.4g}"
            price = "" if run.price is None else f", price {run.price:.4g}"
            bar.set_postfix_str(f"step {record.step}{value}{price}", refresh=False)
            bar.update(used() - bar.n)
            if callback is not None and callback(record):
                return "callback"
    return "no shots"


class _Run:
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
        return MinimizeResult(params, self.spent.shots, reason, self.history, self.price)

    def step(self, terms: Terms) -> StepRecord:
        self._controls.step(self._cost, tuple(self._arguments.at(self._x)), self._kwargs, terms)
        self.catch_up()
        return self.history[-1]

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
