"""The comparison of the paper, on a cost of your own."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pennylane_icans import compat
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.reports.tables import error_table
from pennylane_icans.benchmarks.runs.contenders import Contender
from pennylane_icans.benchmarks.runs.processes import require_carrier
from pennylane_icans.benchmarks.runs.run import Job
from pennylane_icans.benchmarks.runs.store import Row
from pennylane_icans.benchmarks.runs.sweep import sweep
from pennylane_icans.benchmarks.tasks.base import Problem
from pennylane_icans.benchmarks.tasks.exact import exact_value
from pennylane_icans.errors import number_between, require, whole_number
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.spending.budget import check_price_budget
from pennylane_icans.spending.ledger import Prices, checked_prices
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.fingerprint import identify
from pennylane_icans.tracing.trace import TracedOnce

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Comparison:
    """The outcome of :func:`compare`. Printing it gives a Markdown table of mean errors.

    Args:
        rows: one for each finished run, by optimizer and then by seed. A row has the label of its
            ``optimizer`` and its ``seed``. Its lists ``shots``, ``error``, ``steps``, ``circuits``
            and ``device_calls`` have an entry for each budget, of which the first is zero.
        failures: a message for each run that failed

    Example:
        >>> from pennylane_icans.benchmarks import compare
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = compare(cost, 0.0, ["iCANS1"], shot_budget=200, seeds=1, minimum=-1, workers=1)
        >>> (row,) = result.rows
        >>> row.shots, row.error[0], result.failures
        ([0, 100, 133, 178, 200], 2.0, [])
    """

    rows: list[Row] = field(repr=False)
    failures: list[str]

    def __str__(self) -> str:
        return "\n\n".join(error_table(panel) for panel in summarise(self.rows))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the mean error against the budget, with bands of one standard error.

        Args:
            ax: the Matplotlib axes to draw on; by default, those of a new figure

        Returns:
            The axes, with a line for each optimizer.

        Raises:
            ImportError: if Matplotlib, which comes with the ``bench`` extra, is missing
        """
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

    This is the comparison of Kübler, Arrasmith, Cincio and Coles, Quantum 4, 263 (2020). The error
    at a budget is the exact cost above ``minimum``, after the last whole step that fits within it.
    Each seed gives all optimizers the same start. A run that fails does not stop the others: it
    gives a warning, and a message in the result.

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

    Returns:
        A :class:`Comparison`, with a row for each run.

    Raises:
        TypeError: if an optimizer is neither one of this package's nor a name
        ValueError: if a name is unknown, two labels are the same, a number is out of its range, or
            only one of ``prices`` and ``price_budget`` is given; if the device has no exact cost
            and there is no ``score``; or if ``path`` is in use or holds something else
        ImportError: if the ``bench`` extra is missing, or with a ``scheduler`` the ``dask`` extra

    Example:
        >>> from pennylane_icans.benchmarks import compare
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     qml.RY(x[1], 1)
        ...     return qml.expval(qml.Z(0) + qml.Z(1))
        >>> result = compare(
        ...     cost,
        ...     start=lambda rng: rng.uniform(1, 2, size=2),
        ...     optimizers={"default": "AutoCANS", "published": icans.ICANSOptimizer()},
        ...     shot_budget=2000,
        ...     seeds=2,
        ...     minimum=-2,
        ...     workers=1,
        ... )
        >>> [(row.optimizer, row.error[-1] < 0.1) for row in result.rows]
        [('default', True), ('default', True), ('published', True), ('published', True)]
    """
    budget: float = whole_number("shot_budget", shot_budget, 1)
    seeds = whole_number("seeds", seeds, 1)
    if price_budget is not None:
        budget = number_between("price_budget", price_budget, 0)
        check_price_budget(budget, checked_prices(prices), None)
    elif prices is not None:
        raise ValueError(
            f"prices={prices!r} needs a price_budget, at which each run ends. Pass one."
        )
    minimum = number_between("minimum", minimum, -np.inf)
    pickled = require_carrier("cloudpickle", "bench", "A comparison").dumps((cost, start, score))
    task = _UserTask(name, pickled, minimum, trace_once)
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
    if isinstance(optimizers, Mapping):
        labelled = list(optimizers.items())
    else:
        labelled = [("", optimizer) for optimizer in optimizers]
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
    settings = Controls(optimizer).settings
    changed = [f"{name}={value}" for name, value in settings.items() if value != defaults[name]]
    name = type(optimizer).__name__.removesuffix("Optimizer")
    return f"{name}({', '.join(changed)})" if changed else name


@dataclass(frozen=True)
class _UserTask:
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
        cost, start, score = require_carrier("cloudpickle", "bench", "A comparison").loads(
            self.pickled
        )
        rng = np.random.default_rng(seed)
        args = start(rng) if callable(start) else start
        args = args if isinstance(args, tuple) else (args,)
        arguments = Arguments(args)
        _, devices = identify(cost, arguments, {}, arguments.x)
        for device in devices:
            if generator := compat.device_generator(device):
                reseeded = type(generator.bit_generator)(rng.integers(2**63))
                generator.bit_generator.state = reseeded.state
        cost = TracedOnce(cost, *args) if self.trace_once else cost
        scored = score or (lambda *at: exact_value(cost, *at))
        return Problem(cost, args, lambda *at: float(scored(*at)) - self.minimum)
