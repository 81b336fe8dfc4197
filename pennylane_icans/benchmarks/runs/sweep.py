"""Run many jobs, here, in a process pool or on a Dask cluster, and store rows as they finish."""

import os
import random
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from pennylane_icans import formats
from pennylane_icans.benchmarks.runs.processes import ONE_THREAD, require_carrier
from pennylane_icans.benchmarks.runs.run import Job, run
from pennylane_icans.benchmarks.runs.store import Row, RowFile
from pennylane_icans.errors import whole_number
from pennylane_icans.progress import progress_bar

Outcome = tuple[Job, Row | str]


class Sweep(NamedTuple):
    """The rows of the jobs that finished, in job order, and a message for each that failed."""

    rows: list[Row]
    failures: list[str]


def sweep(
    jobs: Sequence[Job],
    path: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Run the jobs whose rows ``path`` does not hold yet."""
    workers = None if workers is None else whole_number("workers", workers, 1)
    if path is None:
        return _sweep(jobs, None, workers, scheduler, progress)
    with formats.locked(Path(path).expanduser(), "results file"):
        return _sweep(jobs, RowFile(path), workers, scheduler, progress)


def _sweep(
    jobs: Sequence[Job],
    file: RowFile | None,
    workers: int | None,
    scheduler: Any,
    progress: bool | None,
) -> Sweep:
    rows = {row.key: row for row in file.rows} if file else {}
    wanted = {job.key: job for job in jobs}
    left = [job for key, job in wanted.items() if key not in rows]
    # Long and short runs are mixed, so that the time remaining is a fair estimate.
    random.Random(0).shuffle(left)
    failures = []
    bar = progress_bar(len(wanted), "run", progress, len(wanted) - len(left))
    with bar, closing(_outcomes(left, workers, scheduler)) as outcomes:
        for job, outcome in outcomes:
            if isinstance(outcome, str):
                failures.append(f"{job}: {outcome}")
                bar.set_postfix_str(f"{len(failures)} failed")
            else:
                rows[outcome.key] = outcome
                if file:
                    file.append(outcome)
            bar.update()
    return Sweep([rows[key] for key in wanted if key in rows], failures)


def _attempt(job: Job) -> Row | str:
    try:
        return run(job)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _outcomes(jobs: list[Job], workers: int | None, scheduler: Any) -> Generator[Outcome]:
    if not jobs or (scheduler is None and workers == 1):
        return ((job, _attempt(job)) for job in jobs)
    return _on_pool(jobs, workers) if scheduler is None else _on_dask(jobs, scheduler)


def _on_pool(jobs: list[Job], workers: int | None) -> Generator[Outcome]:
    """If a worker dies, the jobs in flight run again one by one, to find the one at fault."""
    loky = require_carrier("loky", "bench", "A sweep in several processes")
    size = min(workers or loky.cpu_count(), len(jobs))
    queue = deque(jobs)
    suspects: deque[Job] = deque()
    while queue or suspects:
        source = suspects or queue
        width = 1 if suspects else 2 * size
        running: dict[Future, Job] = {}
        pool = loky.ProcessPoolExecutor(min(size, width), env=ONE_THREAD, timeout=20)
        try:
            while source or running:
                while source and len(running) < width:
                    future = pool.submit(_attempt, source[0])
                    running[future] = source.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome = future.result()
                    yield running.pop(future), outcome
        except BrokenExecutor as error:
            if width == 1:
                yield from ((job, f"its worker died: {error}") for job in running.values())
            else:
                suspects.extend(running.values())
        finally:
            pool.shutdown(kill_workers=True)


def _on_dask(jobs: list[Job], scheduler: Any) -> Generator[Outcome]:
    distributed = require_carrier("distributed", "dask", "A sweep on a Dask cluster")
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(scheduler, timeout=10))
            except OSError as error:
                raise ValueError(
                    f"No Dask scheduler answers at {scheduler!r}. Check the address, or leave it "
                    "out to run on this machine."
                ) from error
        # Each job is wrapped, or Dask would look inside the tuple for work to do.
        futures = {client.submit(_Call(job), pure=False): job for job in jobs}
        stack.callback(client.cancel, list(futures))
        for future in distributed.as_completed(list(futures)):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = f"{type(error).__name__}: {error}"
            yield futures[future], outcome


class _Call:
    def __init__(self, job: Job) -> None:
        self._job = job

    def __call__(self) -> Row | str:
        return _attempt(self._job)
