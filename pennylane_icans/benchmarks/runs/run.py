"""One run of a sweep: one optimizer on one seed of one task."""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any, NamedTuple, Protocol

from pennylane_icans.benchmarks.runs.contenders import Contender
from pennylane_icans.benchmarks.runs.store import Row
from pennylane_icans.benchmarks.tasks.models import Problem
from pennylane_icans.errors import ShotBudgetExhausted

_POINTS_A_DECADE = 8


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
    """All that determines a row."""

    task: Source
    contender: Contender
    seed: int
    budget: int

    @property
    def key(self) -> str:
        """A digest of the task, the settings and the seed."""
        label, cls, settings = self.contender
        identity = [self.task.identity, label, cls.__name__, settings, self.seed, self.budget]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]

    def __str__(self) -> str:
        task = f"{self.task.name} (noise {self.task.noise})"
        return f"{self.contender.label} on {task}, seed {self.seed}"


def budgets(most: int) -> list[int]:
    """The budgets at which a run is scored: zero, then evenly in the logarithm from 100."""
    exponents = range(2 * _POINTS_A_DECADE, math.ceil(_POINTS_A_DECADE * math.log10(most)) + 1)
    grid = (round(10 ** (exponent / _POINTS_A_DECADE)) for exponent in exponents)
    return [0, *(shots for shots in grid if shots < most), most]


def run(job: Job) -> Row:
    """At each budget, score the parameters after the last whole step that fits within it."""
    cost, args, error = job.task.problem(job.seed)
    optimizer = job.contender.build([job.seed, 1])
    grid = budgets(job.budget)
    points: list[tuple[float, int, int, int]] = []
    steps, spent = 0, optimizer._total
    with optimizer._limited(job.budget, may_shrink=False):
        while len(points) < len(grid):
            try:
                output = optimizer.step(cost, *args)
                reached = optimizer.total_shots_used if optimizer.shots_used else math.inf
            except ShotBudgetExhausted:
                reached = math.inf
            if reached > grid[len(points)]:
                point = float(f"{error(*args):.8g}"), steps, spent.circuits, spent.calls
                points += [point] * sum(shots < reached for shots in grid[len(points) :])
            if reached < math.inf:
                args = (output,) if len(args) == 1 else tuple(output)
                steps, spent = steps + 1, optimizer._total
    errors, step_counts, circuits, calls = map(list, zip(*points))
    return Row(
        key=job.key,
        task=job.task.name,
        noise=job.task.noise,
        optimizer=job.contender.label,
        settings=job.contender.settings,
        seed=job.seed,
        floor=job.task.floor,
        shots=grid,
        error=errors,
        steps=step_counts,
        circuits=circuits,
        device_calls=calls,
    )
