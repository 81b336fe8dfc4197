"""The comparison of the paper, on a cost of your own."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pennylane_icans import compat
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.reports.tables import error_table
from pennylane_icans.benchmarks.runs.contenders import Contender
from pennylane_icans.benchmarks.runs.run import Job
from pennylane_icans.benchmarks.runs.store import Row
from pennylane_icans.benchmarks.runs.sweep import sweep
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.benchmarks.tasks.models import Problem
from pennylane_icans.errors import number_between, require, whole_number
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.spending.budget import check_price_budget
from pennylane_icans.spending.ledger import Prices, checked_prices
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.fingerprint import identify
from pennylane_icans.tracing.trace import TracedOnce


@dataclass(frozen=True)
class Comparison:
    """The outcome of :func:`compare`. Printing it gives a Markdown table of mean errors.

    Attributes:
        rows: one for each finished run
        failures: a message for each run that failed
    """

    rows: list[Row] = field(repr=False)
    failures: list[str]

    def __str__(self) -> str:
        return "\n\n".join(error_table(panel) for panel in summarise(self.rows))

    def plot(self, ax: Any = None) -> Any:
        """Plot the mean error against the budget, with bands of one standard error."""
        from pennylane_icans.benchmarks.reports.plots import draw_curves

        if ax is None:
            _, ax = require("matplotlib.pyplot", "bench", "Plotting").subplots(layout="constrained")
        for panel in summarise(self.rows):
            draw_curves(ax, panel)
        ax.legend()
        return ax


def compare(
    cost: Callable[..., Any],
    start: Any,
    optimizers: Sequence[Any] | Mapping[str, Any],
    *,
    shot_budget: int = 100_000,
    seeds: int = 10,
    minimum: float = 0.0,
    score: Callable[..., float] | None = None,
    name: str = "cost",
    trace_once: bool = False,
    path: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
    prices: Prices | None = None,
    price_budget: float | None = None,
) -> Comparison:
    """Run several optimizers on a cost over many seeds, and score them at growing budgets.

    Args:
        cost: anything that ``step`` takes
        start: the first parameters (a tuple for several arguments), or a function that draws
            them from a ``numpy.random.Generator``
        optimizers: optimizers, whose settings are copied, or names as in ``icans bench``. A
            mapping gives them labels.
        shot_budget: the shots of each run
        seeds: the number of runs of each optimizer
        minimum: the lowest value of the cost, from which errors are measured
        score: a function of the arguments to use in place of the exact cost
        name: the name of the task in stored rows
        trace_once: trace the cost only once, which is several times faster. Its circuits and
            data must never change.
        path: a file to store rows in. A rerun skips the rows that it holds.
        workers: the number of processes; by default one for each core
        scheduler: a ``distributed.Client``, or the address of a Dask scheduler, to run on
        progress: whether to show a progress bar; by default, in a terminal or a notebook
        prices: what a provider would bill. AutoCANS adapts to them.
        price_budget: the price of each run. It replaces ``shot_budget``, in the scores too.
    """
    budget: float
    budget, seeds = whole_number("shot_budget", shot_budget, 1), whole_number("seeds", seeds, 1)
    if price_budget is not None:
        budget = number_between("price_budget", price_budget, 0)
        check_price_budget(budget, checked_prices(prices), None)
    elif prices is not None:
        raise ValueError(
            f"prices={prices!r} needs a price_budget, at which each run ends. Pass one."
        )
    minimum = number_between("minimum", minimum, -np.inf)
    pickled = require("cloudpickle", "bench", "A comparison").dumps((cost, start, score))
    task = _OwnTask(name, pickled, minimum, trace_once)
    contenders = _contenders(optimizers)
    jobs = [
        Job(task, contender, seed, budget, prices)
        for contender in contenders
        for seed in range(seeds)
    ]
    rows, failures = sweep(jobs, path, workers=workers, scheduler=scheduler, progress=progress)
    if failures:
        warnings.warn(f"{len(failures)} runs failed. The first: {failures[0]}", stacklevel=2)
    return Comparison(rows, failures)


def _contenders(optimizers: Sequence[Any] | Mapping[str, Any]) -> list[Contender]:
    contenders: list[Contender] = []
    labelled = (
        optimizers.items() if isinstance(optimizers, Mapping) else [("", o) for o in optimizers]
    )
    for label, optimizer in labelled:
        if isinstance(optimizer, str):
            contender = Contender.named(optimizer)
        elif isinstance(optimizer, ShotOptimizer):
            contender = Contender.like(_label(optimizer), optimizer)
        else:
            raise TypeError(
                f"{optimizer!r} does not count its shots. Pass instances of this package's "
                "optimizers, or their names."
            )
        contenders.append(contender._replace(label=label or contender.label))
    labels = [contender.label for contender in contenders]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"The optimizers {labels} must be at least one, and all different.")
    return contenders


def _label(optimizer: ShotOptimizer) -> str:
    """The name of the class, with the settings that are not its defaults."""
    defaults = Controls(type(optimizer)()).settings  # type: ignore[call-arg]
    changed = [f"{k}={v}" for k, v in Controls(optimizer).settings.items() if v != defaults[k]]
    name = type(optimizer).__name__.removesuffix("Optimizer")
    return f"{name}({', '.join(changed)})" if changed else name


@dataclass(frozen=True)
class _OwnTask:
    """Each run unpickles its own copy of the cost, so that no run changes another's device."""

    name: str
    pickled: bytes
    minimum: float
    trace_once: bool
    noise: str = "none"
    floor: None = None

    @cached_property
    def identity(self) -> Any:
        cost, args, error = self.problem(0)
        arguments = Arguments(args)
        digests, devices = identify(cost, arguments, {}, arguments.x)
        # The first error tells apart devices with other noise, and other ways of scoring.
        return [self.name, digests, [device.name for device in devices], f"{error(*args):.8g}"]

    def problem(self, seed: int) -> Problem:
        cost, start, score = require("cloudpickle", "bench", "A comparison").loads(self.pickled)
        rng = np.random.default_rng(seed)
        args = start(rng) if callable(start) else start
        args = args if isinstance(args, tuple) else (args,)
        arguments = Arguments(args)
        for device in identify(cost, arguments, {}, arguments.x)[1]:
            if generator := compat.device_generator(device):
                generator.bit_generator.state = type(generator.bit_generator)(
                    rng.integers(2**63)
                ).state
        cost = TracedOnce(cost, *args) if self.trace_once else cost
        scored = score or (lambda *at: exact_value(cost, *at))
        return Problem(cost, args, lambda *at: float(scored(*at)) - self.minimum)
