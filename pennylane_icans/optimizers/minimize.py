"""Run an optimizer to a shot budget."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted, whole_number
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.checkpoint import Checkpoint
from pennylane_icans.optimizers.result import MinimizeResult, StepRecord
from pennylane_icans.progress import progress_bar
from pennylane_icans.tracing.arguments import Arguments

#: A run ends after this many steps in a row without a shot, or it would never reach its budget.
_MOST_IDLE_STEPS = 200


def minimize(
    cost: Callable[..., Any],
    *args: Any,
    shot_budget: int = 100_000,
    optimizer: ShotOptimizer | None = None,
    kwargs: dict[str, Any] | None = None,
    callback: Callable[[StepRecord], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MinimizeResult:
    """Minimise a cost until the shots run out. No shot goes to monitoring.

    Ctrl-C ends the run and returns the result so far.

    Args:
        cost: a QNode, or a function that autograd can differentiate and that calls QNodes
        *args: its arguments, as for ``step``
        shot_budget: the most shots that the run may spend, those before a resume included
        optimizer: one of this package's; by default an :class:`AutoCANSOptimizer`
        kwargs: the keyword arguments of ``cost``
        callback: gets the :class:`StepRecord` of each step, and stops the run by returning True
        checkpoint: a file to save the run in after every step. If it exists, the run resumes.
        progress: whether to show a progress bar; by default, in a terminal or a notebook

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = icans.minimize(cost, np.array([1.0]), shot_budget=5000)
        >>> result.reason, bool(cost(result.params) < -0.99)
        ('budget', True)
    """
    budget = whole_number("shot_budget", shot_budget, 0)
    optimizer = AutoCANSOptimizer() if optimizer is None else optimizer
    if not isinstance(optimizer, ShotOptimizer):
        raise TypeError(
            f"optimizer={optimizer!r} does not count its shots. Pass an instance of one of this "
            "package's optimizers, such as icans.ICANSOptimizer()."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback={callback!r} is not callable. Pass a function of one argument.")
    run = _Run(cost, Arguments(args), kwargs or {}, optimizer, checkpoint)
    bar = progress_bar(budget, "shot", progress, run.shots_used)
    try:
        with bar, optimizer._limited(run.earlier_shots + budget):
            reason = _loop(run, callback, bar)
    except KeyboardInterrupt:
        reason = "interrupted"
    finally:
        run.catch_up()  # Shots that a failed step spent are saved too.
    return MinimizeResult(run.arguments.output(run.x), run.shots_used, reason, run.history)


def _loop(run: _Run, callback: Callable[[StepRecord], Any] | None, bar: Any) -> str:
    idle = 0
    while idle < _MOST_IDLE_STEPS:
        try:
            record = run.step()
        except ShotBudgetExhausted:
            if not run.shots_used:
                raise
            return "budget"
        idle = 0 if record.shots_used else idle + 1
        value = "" if record.value is None else f", cost {record.value:.4g}"
        bar.set_postfix_str(f"step {record.step}{value}", refresh=False)
        bar.update(record.shots_used)
        if callback is not None and callback(record):
            return "callback"
    return "no shots"


class _Run:
    """Keeps the history and the checkpoint level with the optimizer."""

    def __init__(
        self,
        cost: Callable[..., Any],
        arguments: Arguments,
        kwargs: dict[str, Any],
        optimizer: ShotOptimizer,
        path: str | os.PathLike[str] | None,
    ) -> None:
        self.cost, self.arguments, self.kwargs, self.optimizer = cost, arguments, kwargs, optimizer
        self.history: list[StepRecord] = []
        self.earlier_shots = optimizer.total_shots_used
        self._checkpoint = None
        if path is not None:
            self._checkpoint = Checkpoint(path, cost, arguments, kwargs, optimizer)
            self.history = self._checkpoint.open()
            self.earlier_shots = self._checkpoint.earlier_shots
        self._recorded = optimizer._progress
        self.x = self._recorded.x if self._recorded and self.history else arguments.x

    @property
    def shots_used(self) -> int:
        return self.optimizer.total_shots_used - self.earlier_shots

    def step(self) -> StepRecord:
        self.optimizer._step(self.cost, tuple(self.arguments.at(self.x)), self.kwargs, None, False)
        self.catch_up()
        return self.history[-1]

    def catch_up(self) -> None:
        with _uninterrupted():
            latest = self.optimizer._progress
            if latest is not None and latest is not self._recorded:
                self._recorded, self.x, estimate = latest, latest.x, latest.last_step
                record = StepRecord(
                    step=len(self.history) + 1,
                    params=self.arguments.output(self.x),
                    shots=estimate.shots,
                    shots_used=estimate.shots_used,
                    total_shots_used=self.shots_used,
                    circuits=estimate.circuits,
                    device_calls=estimate.device_calls,
                    gradient_norm=float(np.linalg.norm(np.nan_to_num(estimate.gradient))),
                    value=estimate.value,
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
