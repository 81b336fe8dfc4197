"""Choose a rival's settings for one cell, on seeds that no reported run uses."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from pennylane_icans import formats
from pennylane_icans.benchmarks.rivals.grids import SHOTS, TUNABLE, cell_name
from pennylane_icans.benchmarks.runs.run import Job, run
from pennylane_icans.errors import require
from pennylane_icans.optimizers.quote import quote
from pennylane_icans.spending.ledger import Prices

SEEDS = range(1000, 1008)
#: A neighbour replaces the best setting if its mean error is below this part of that one's.
_BETTER = 0.97
#: After so many seeds, a neighbour is dropped if it has over so many times the error on them.
_HOPELESS = {2: 2.0, 4: 1.25}
_ROUNDS = 3


def search(job: Job) -> dict[str, float]:
    """Walk along one axis of the grid after another, for as long as the mean error falls."""
    cls, _, grid = TUNABLE[job.contender.label]
    shots, first = _shots(job)
    grid = {"shots": shots, **grid}
    start = (shots.index(first), *(grid[name].index(getattr(cls, name)) for name in list(grid)[1:]))

    def settings(place: tuple[int, ...]) -> dict[str, float]:
        return {name: values[k] for (name, values), k in zip(grid.items(), place)}

    @cache
    def error(place: tuple[int, ...], seed: int) -> float:
        contender = job.contender._replace(settings={**job.contender.settings, **settings(place)})
        row = run(job._replace(contender=contender, seed=seed, final=True))
        return row.error[-1] - (job.task.floor or 0)

    best = start
    for _ in range(_ROUNDS):
        for axis, values in enumerate(grid.values()):
            for direction in (1, -1):
                for k in range(
                    best[axis] + direction, len(values) if direction > 0 else -1, direction
                ):
                    if not _beats(error, other := (*best[:axis], k, *best[axis + 1 :]), best):
                        break
                    best = other
    return settings(best)


def _beats(error: Callable[..., float], other: tuple, best: tuple) -> bool:
    for count, most in (*_HOPELESS.items(), (len(SEEDS), _BETTER)):
        own, known = (sum(error(place, seed) for seed in SEEDS[:count]) for place in (other, best))
        if own >= most * known:
            return False
    return True


def _shots(job: Job) -> tuple[tuple[int, ...], int]:
    """The shots that keep a run within the rival's steps, and those to begin with."""
    cost, (x,), _ = job.task.problem(SEEDS[0])
    prices, contender = job.prices or Prices(shot=1), job.contender
    bill = quote(cost, x, optimizer=contender._replace(settings={"shots": 2}).build(0))
    overhead = prices.of(0, bill.circuits, bill.device_calls)
    # A cost on samples gives a circuit at least the shots of its QNode.
    each = prices.shot * np.maximum(bill.circuits * np.array(SHOTS), bill.shots)
    steps, most = job.budget / (overhead + each), TUNABLE[contender.label].steps * max(x.size, 4)
    allowed = (steps <= most) & ((steps >= 1) | (np.array(SHOTS) == 2))
    wanted = np.log(each / overhead * 2 if overhead else steps / most * 4)
    first = np.where(allowed, np.abs(wanted), np.inf).argmin()
    return tuple(np.array(SHOTS)[allowed].tolist()), SHOTS[first]


def tune(jobs: Sequence[Job], path: Path, workers: int | None = None) -> Iterator[str]:
    """Add to a file of settings those that it lacks for the jobs, and name each as it is found."""
    found = json.loads(formats.read_text(path)) if path.exists() else {}
    cells = {
        (job.contender.label, cell_name(job.task.name, job.task.noise, job.budget, job.prices)): job
        for job in jobs
        if job.contender.label in TUNABLE
    }
    left = {key: job for key, job in cells.items() if key[1] not in found.get(key[0], ())}
    with require("loky", "bench", "Tuning").ProcessPoolExecutor(workers) as pool:
        for (label, cell), settings in zip(left, pool.map(search, left.values())):
            found.setdefault(label, {})[cell] = settings
            formats.write_atomically(path, _text(found))
            yield f"{label} on {cell}: {settings}"


def _text(found: dict[str, dict]) -> str:
    """JSON with one line for each cell."""
    parts = (
        ",\n".join(f'  "{cell}": {json.dumps(cells[cell])}' for cell in sorted(cells))
        for cells in found.values()
    )
    return "{\n" + ",\n".join(f' "{n}": {{\n{part}\n }}' for n, part in zip(found, parts)) + "\n}\n"
