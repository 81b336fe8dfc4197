"""Run an optimizer to a budget of shots or of their price."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

from pennylane_icans.driver.driver import Call
from pennylane_icans.errors import ShotBudgetExhausted, number_between, whole_number
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.checkpoint import Checkpoint
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.result import Limits, MinimizeResult, StepRecord
from pennylane_icans.optimizers.run import Run
from pennylane_icans.progress import Status, progress_bar
from pennylane_icans.sampling.remote.courier import Watch
from pennylane_icans.spending.budget import check_price_budget
from pennylane_icans.spending.ledger import Prices, checked_prices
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
    precision: float | None = None,
    seed: Any = None,
    bounds: Any = None,
) -> MinimizeResult:
    """Minimise a cost until a budget runs out, or to a precision.

    Ctrl-C ends the run and returns the result so far. Any other exception that ends it holds
    that result as its ``partial_result``.

    Args:
        cost: a QNode, or a function in autograd, JAX or Torch that calls QNodes
        *args: its arguments, as for ``step``
        shot_budget: the most shots that the run may spend, those before a resume included. If
            neither budget is given, they are those of the checkpoint, or else 100,000 shots.
        optimizer: one of this package's; by default an :class:`AutoCANSOptimizer`
        kwargs: the keyword arguments of ``cost``
        callback: gets the :class:`StepRecord` of each step, and stops the run by returning True
        checkpoint: a file to save the run in after every step, and before every job that goes to
            a service. If it exists, the run resumes; one that has finished returns its result.
        progress: whether to show a progress bar; by default, in a terminal or a notebook
        prices: what the provider bills; by default those of the checkpoint or the optimizer.
            AutoCANS adapts to them.
        price_budget: the most that the run may cost at those prices
        precision: stop at a local minimum, once a test shows that descent can gain less than
            this, and measure the value to this standard error, all within the budget
        seed: seeds the default optimizer. None takes a seed from the device.
        bounds: ``(low, high)``, each a number, None, or shaped like the trained parameters. Every
            returned point is inside, though shifted circuits may pass a bound.

    Returns:
        The parameters with their value and its error bar, what the run has spent, and its history.

    Raises:
        ShotBudgetExhausted: if not even the first step fits in the budget
        ValueError: if a setting is out of its range, the cost is not supported, or the checkpoint
            is of another run

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = icans.minimize(cost, np.array([1.0]), shot_budget=5000)
        >>> result.reason, bool(cost(result.params) < -0.99)
        ('budget', True)
    """
    limits = checked_limits(shot_budget, price_budget, precision)
    if seed is not None and optimizer is not None:
        raise ValueError(
            f"seed={seed!r} seeds the default optimizer, and optimizer= replaces that. Pass the "
            f"seed to your own, as in {type(optimizer).__name__}(seed={seed!r})."
        )
    options = RunOptions(limits, prices, checkpoint, callback, progress)
    call = Call(cost, Arguments(args), kwargs or {})
    controls = Controls(AutoCANSOptimizer(seed=seed) if optimizer is None else optimizer)
    with controls.bounded(call, bounds):
        return carry_out(Run, call, controls, options)


class RunOptions(NamedTuple):
    """The arguments that ``minimize`` shares with other whole runs."""

    limits: Limits
    prices: Prices | None
    checkpoint: str | os.PathLike[str] | None
    callback: Callable[[Any], Any] | None
    progress: bool | None


def checked_limits(
    shot_budget: int | None, price_budget: float | None, precision: float | None = None
) -> Limits:
    """Return the limits of a run, as the user gave them."""
    if shot_budget is not None:
        shot_budget = whole_number("shot_budget", shot_budget, 0)
    if price_budget is not None:
        price_budget = number_between("price_budget", price_budget, 0, low_allowed=True)
    if precision is not None:
        precision = number_between("precision", precision, 0)
    return Limits(shot_budget, price_budget, precision)


def carry_out(
    run_class: type[Run], call: Call, controls: Controls, options: RunOptions
) -> MinimizeResult:
    """Start or resume a run, and take it to its end. Whatever ends it, nothing is lost."""
    limits, prices, checkpoint, callback, progress = options
    if callback is not None and not callable(callback):
        raise TypeError(f"callback={callback!r} is not callable. Pass a function of one argument.")
    prices = checked_prices(prices)
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            saved = stack.enter_context(Checkpoint(checkpoint, call))
        prices = controls.prices_of_run(prices or (saved.prices if saved else None))
        if saved:
            limits = limits.with_budgets_of(saved.limits)
        limits = limits.with_budgets_of(Limits(_DEFAULT_SHOTS))
        check_price_budget(limits.price_budget, prices, limits.shot_budget)
        run = run_class(call, controls, limits, prices, saved)
        status = Status(progress)
        stack.enter_context(controls.watched(Watch(run.save if saved else None, status)))
        if run.ending is None:
            try:
                try:
                    _run_to_end(run, callback, progress, status)
                except KeyboardInterrupt:
                    run.save()
                    run.finish("interrupted")
                finally:
                    run.save()  # What a failed step spent is saved too.
            except Exception as error:
                if run.history or run.spent.shots:
                    _attach(error, run.result("error"))
                raise
        return run.result()


def _attach(error: Exception, result: MinimizeResult) -> None:
    error.partial_result = result  # type: ignore[attr-defined]
    error.add_note(
        f"The run had finished {len(result.history):,} steps and spent {result.shots_used:,} "
        "shots. The partial_result of this exception holds their parameters and history."
    )


def _run_to_end(
    run: Run, callback: Callable[[StepRecord], Any] | None, show: bool | None, status: Status
) -> None:
    """Take the steps and have the referee settle the result, under one progress bar."""
    is_in_shots = run.budget.shots is not None
    total = run.budget.shots if is_in_shots else run.budget.price

    def used() -> float:
        return run.spent.shots if is_in_shots else run.price or 0.0

    with progress_bar(total or 0, "shot" if is_in_shots else "price", show, used()) as bar:
        status.bar = bar

        def show_progress() -> None:
            if run.history:
                bar.set_postfix_str(run.describe(), refresh=False)
            bar.update(used() - bar.n)

        run.finish(_take_steps(run, callback, show_progress))
        show_progress()


def _take_steps(
    run: Run, callback: Callable[[StepRecord], Any] | None, after_step: Callable[[], None]
) -> str:
    """Step until something ends the run, and return the reason."""
    idle_steps = 0
    while idle_steps < _MOST_IDLE_STEPS:
        try:
            record, has_converged = run.step()
        except ShotBudgetExhausted:
            if not (run.history or run.spent.shots):
                raise
            return "budget"
        idle_steps = 0 if record.shots_used else idle_steps + 1
        after_step()
        if callback is not None and callback(record):
            return "callback"
        if has_converged:
            return "converged"
    return "no shots"
