"""One run of a sweep: one optimizer on one seed of one task."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pennylane_icans.benchmarks.runs.contenders import Contender
from pennylane_icans.benchmarks.runs.store import Row
from pennylane_icans.benchmarks.tasks.base import Problem
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.spending.budget import Budget, Conditions
from pennylane_icans.spending.ledger import Bill, Prices

_POINTS_A_DECADE = 8
#: The parts of a price budget at which a run is scored.
_PRICE_POINTS = 20


class Source(Protocol):
    """A task: built in, or a user's own."""

    @property
    def name(self) -> str: ...
    @property
    def noise(self) -> str: ...
    @property
    def identity(self) -> Any: ...
    @property
    def floor(self) -> float | None: ...
    def problem(self, seed: int) -> Problem: ...


class Job(NamedTuple):
    """All that determines a row. With ``prices``, the budget is a price and not shots.

    A ``final`` run may plan for its budget, so it is scored there alone. Other runs do not know
    their budget of shots, and each point of their curves is what that many shots would give.
    """

    task: Source
    contender: Contender
    seed: int
    budget: float
    prices: Prices | None = None
    final: bool = False

    @property
    def key(self) -> str:
        """A digest of the task, the settings and the seed."""
        label, cls, settings = self.contender
        identity = [self.task.identity, label, cls.__name__, settings, self.seed, self.budget]
        identity += [vars(self.prices)] if self.prices else []
        identity += ["final"] if self.final else []
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]

    def __str__(self) -> str:
        task = f"{self.task.name} (noise {self.task.noise})"
        return f"{self.contender.label} on {task}, seed {self.seed}"


def budgets(most: int) -> list[int]:
    """The budgets at which a run is scored: zero, then evenly in the logarithm from 100."""
    exponents = range(2 * _POINTS_A_DECADE, math.ceil(_POINTS_A_DECADE * math.log10(most)) + 1)
    grid = (round(10 ** (exponent / _POINTS_A_DECADE)) for exponent in exponents)
    return [0, *(shots for shots in grid if shots < most), most]


class _Point(NamedTuple):
    """Where a run stood at a budget."""

    error: float
    steps: int
    spent: Bill


def _scored_budgets(job: Job) -> Sequence[float]:
    grid: Sequence[float]
    if job.prices:
        grid = np.linspace(0, job.budget, _PRICE_POINTS + 1).tolist()
    else:
        grid = budgets(int(job.budget))
    return [grid[0], grid[-1]] if job.final else grid


def _conditions(job: Job) -> Conditions:
    if job.prices:  # There may be only a few steps, so the last one shrinks to use what is left.
        return Conditions((Budget(price=job.budget, prices=job.prices),))
    return Conditions((Budget(int(job.budget)),), may_shrink=job.final)


def _points(job: Job, grid: Sequence[float]) -> list[_Point]:
    """At each budget, score the parameters after the last whole step that fits within it."""
    cost, args, error = job.task.problem(job.seed)
    controls = Controls(job.contender.build([job.seed, 1], job.prices))
    conditions = _conditions(job)
    prices = job.prices or Prices(shot=1)
    points: list[_Point] = []
    steps = 0
    spent = Bill()
    while len(points) < len(grid):
        try:
            output = controls.step(cost, args, {}, conditions)
            reached = prices.of(*controls.total) if controls.total != spent else math.inf
        except ShotBudgetExhausted:
            reached = math.inf
        if passed := sum(budget < reached for budget in grid[len(points) :]):
            points += [_Point(float(f"{error(*args):.8g}"), steps, spent)] * passed
        if reached < math.inf:
            args = (output,) if len(args) == 1 else tuple(output)
            steps += 1
            spent = controls.total
    return points


def run(job: Job) -> Row:
    """Run a job, and return its row."""
    grid = _scored_budgets(job)
    points = _points(job, grid)
    return Row(
        key=job.key,
        task=job.task.name,
        noise=job.task.noise,
        optimizer=job.contender.label,
        settings=job.contender.settings,
        seed=job.seed,
        floor=job.task.floor,
        shots=[point.spent.shots for point in points] if job.prices else list(map(int, grid)),
        error=[point.error for point in points],
        steps=[point.steps for point in points],
        circuits=[point.spent.circuits for point in points],
        device_calls=[point.spent.calls for point in points],
        prices=vars(job.prices) if job.prices else None,
        price=list(grid) if job.prices else None,
    )
