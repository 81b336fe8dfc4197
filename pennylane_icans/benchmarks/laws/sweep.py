"""Give many problems the runs that a file does not hold yet."""

from collections.abc import Collection, Generator, Sequence
from concurrent.futures import as_completed
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

from pennylane_icans.benchmarks.laws import problems, runs, verdicts
from pennylane_icans.benchmarks.laws.further import bounded
from pennylane_icans.benchmarks.laws.rows import Row, append_rows, read_rows
from pennylane_icans.benchmarks.laws.spellings import REWRITES

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("NUMBA", "OMP", "OPENBLAS", "MKL")}


def complete(
    number: int, rule: str, names: Collection[str], known: Sequence[Row], is_bounded: bool = False
) -> list[Row]:
    """Return the rows that one problem lacks for the named runs."""
    rows = {(row.optimizer, row.run): row for row in known}
    problem = cache(lambda: (bounded if is_bounded else problems).problem(number))
    for optimizer, run in runs.planned(number, rule, names):
        if run != runs.LOOP:
            if (optimizer, run) not in rows:
                rows[optimizer, run] = runs.run_to_budget(problem(), optimizer, run)
        elif not all((optimizer, name) in rows for name in runs.LOOP_ROWS.values()):
            rows |= {(optimizer, row.run): row for row in runs.run_loop(problem(), optimizer)}

    _, spelling = problems.family_and_spelling(number)
    lacks_plain = runs.PLAIN in names and spelling in REWRITES and (rule, runs.PLAIN) not in rows
    large = rows.get((rule, runs.LARGE))
    if lacks_plain and large and verdicts.needs_plain_run(large) and (plain := problem().plain):
        rows[rule, runs.PLAIN] = replace(
            runs.run_to_budget(plain, rule, runs.LARGE), run=runs.PLAIN
        )
    known_keys = {row.key for row in known}
    return [row for row in rows.values() if row.key not in known_keys]


def sweep(
    numbers: Sequence[int],
    rule: str,
    names: Collection[str],
    path: Path,
    workers: int | None,
    is_bounded: bool = False,
) -> list[Row]:
    """Append each problem's rows as it finishes, and return all of the file's on these problems."""
    import filelock
    from tqdm import tqdm

    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(f"{path}.lock", blocking=False).acquire()
    except filelock.Timeout:
        raise ValueError(
            f"The rows {path} are in use by another run. Wait for it to end, or pass another --out."
        ) from None
    with lock:
        stored = read_rows(path, is_bounded) if path.exists() else []
        known = {number: [row for row in stored if row.problem == number] for number in numbers}
        rows = [row for row in stored if row.problem in known]
        with closing(_completions(known, rule, names, workers, is_bounded)) as completions:
            for new in tqdm(completions, total=len(known), unit="problem", disable=None):
                append_rows(path, new)
                rows += new
    return rows


def _completions(
    known: dict[int, list[Row]],
    rule: str,
    names: Collection[str],
    workers: int | None,
    is_bounded: bool,
) -> Generator[list[Row]]:
    if workers == 1:
        yield from (
            complete(number, rule, names, rows, is_bounded) for number, rows in known.items()
        )
        return
    import loky

    pool = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD)
    try:
        futures = [
            pool.submit(complete, n, rule, names, rows, is_bounded) for n, rows in known.items()
        ]
        yield from (future.result() for future in as_completed(futures))
    finally:
        pool.shutdown(kill_workers=True)
