"""Choose a rival's settings for one cell, on seeds that no reported run uses."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from pennylane_icans import formats
from pennylane_icans.benchmarks.rivals.grids import SHOTS, TUNABLE, cell_name
from pennylane_icans.benchmarks.runs.processes import require_carrier
from pennylane_icans.benchmarks.runs.run import Job, run
from pennylane_icans.optimizers.quote import quote
from pennylane_icans.spending.ledger import Prices

SEEDS = range(1000, 1008)
#: A neighbour replaces the best setting if its mean error is below this part of that one's.
_BETTER = 0.97
#: After so many seeds, a neighbour is dropped if it has over so many times the error on them.
_HOPELESS = {2: 2.0, 4: 1.25}
_ROUNDS = 3
#: For each axis of a grid, the index of a value.
Place = tuple[int, ...]


def search(job: Job) -> dict[str, float]:
    """Walk along one axis of the grid after another, for as long as the mean error falls."""
    rival = TUNABLE[job.contender.label]
    shots, first_shots = _shots(job)
    grid = {"shots": shots, **rival.grid}
    defaults = (values.index(getattr(rival.cls, name)) for name, values in rival.grid.items())

    def settings(place: Place) -> dict[str, float]:
        return {name: values[index] for (name, values), index in zip(grid.items(), place)}

    @cache
    def error(place: Place, seed: int) -> float:
        contender = job.contender.with_settings(settings(place))
        row = run(job._replace(contender=contender, seed=seed, final=True))
        return row.error[-1] - (job.task.floor or 0)

    best = (shots.index(first_shots), *defaults)
    for _ in range(_ROUNDS):
        for axis, values in enumerate(grid.values()):
            for direction in (1, -1):
                while 0 <= best[axis] + direction < len(values):
                    neighbour = (*best[:axis], best[axis] + direction, *best[axis + 1 :])
                    if not _beats(error, neighbour, best):
                        break
                    best = neighbour
    return settings(best)


def _beats(error: Callable[[Place, int], float], neighbour: Place, best: Place) -> bool:
    for count, largest_ratio in (*_HOPELESS.items(), (len(SEEDS), _BETTER)):
        of_neighbour = sum(error(neighbour, seed) for seed in SEEDS[:count])
        of_best = sum(error(best, seed) for seed in SEEDS[:count])
        if of_neighbour >= largest_ratio * of_best:
            return False
    return True


def _shots(job: Job) -> tuple[tuple[int, ...], int]:
    """The shots that keep a run within the rival's steps, and those to begin with."""
    cost, (x,), _ = job.task.problem(SEEDS[0])
    prices = job.prices or Prices(shot=1)
    bill = quote(cost, x, optimizer=job.contender._replace(settings={"shots": 2}).build(0))
    overhead = prices.of(0, bill.circuits, bill.device_calls)
    shots = np.array(SHOTS)
    # A cost on samples gives a circuit at least the shots of its QNode.
    price_of_shots = prices.shot * np.maximum(bill.circuits * shots, bill.shots)
    steps = job.budget / (overhead + price_of_shots)
    most_steps = TUNABLE[job.contender.label].steps * max(x.size, 4)
    is_allowed = (steps <= most_steps) & ((steps >= 1) | (shots == 2))
    # Begin where shots cost half of the overhead; without one, at a quarter of the most steps.
    over_aim = price_of_shots / overhead * 2 if overhead else steps / most_steps * 4
    first = np.where(is_allowed, np.abs(np.log(over_aim)), np.inf).argmin()
    return tuple(shots[is_allowed].tolist()), SHOTS[first]


def tune(jobs: Sequence[Job], path: Path, workers: int | None = None) -> Iterator[str]:
    """Add to a file of settings those that it lacks for the jobs, and name each as it is found."""
    found = json.loads(formats.read_text(path)) if path.exists() else {}
    cells = {
        (job.contender.label, cell_name(job.task.name, job.task.noise, job.budget, job.prices)): job
        for job in jobs
        if job.contender.label in TUNABLE
    }
    left = {key: job for key, job in cells.items() if key[1] not in found.get(key[0], ())}
    with require_carrier("loky", "bench", "Tuning").ProcessPoolExecutor(workers) as pool:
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
