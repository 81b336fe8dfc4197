"""The ``icans`` command."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from pennylane_icans import __version__
from pennylane_icans.benchmarks.demo import demo
from pennylane_icans.benchmarks.laws import command as laws
from pennylane_icans.benchmarks.laws.rows import holds_law_rows
from pennylane_icans.benchmarks.reports import tables
from pennylane_icans.benchmarks.reports.report import write_report
from pennylane_icans.benchmarks.reports.suite import kinds_table
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.rivals.grids import SETTINGS_FILE
from pennylane_icans.benchmarks.runs import contenders, presets
from pennylane_icans.benchmarks.runs.processes import require_carrier
from pennylane_icans.benchmarks.runs.store import read_rows
from pennylane_icans.benchmarks.runs.sweep import sweep
from pennylane_icans.benchmarks.runs.tuning import tune
from pennylane_icans.benchmarks.speed import parts as speed
from pennylane_icans.benchmarks.tasks import models
from pennylane_icans.errors import (
    MissingExtra,
    ShotBudgetExhausted,
    number_between,
    one_of,
    require,
    whole_number,
)
from pennylane_icans.spending.ledger import Prices

_RESULTS = Path("icans-results.jsonl")
#: The options of ``icans bench`` that do not apply to the laws.
_GRID_OPTIONS = (
    "only",
    "tasks",
    "optimizers",
    "shots",
    "prices",
    "price_budget",
    "aer",
    "scheduler",
)
_ONLY_HELP = "keep the preset's cells with these tasks, optimizers and budgets (1e5, ibm)"


def _count(text: str, least: int = 1) -> int:
    try:
        return whole_number("value", float(text), least)
    except ValueError:
        message = f"{text!r} is not a whole number of at least {least}, such as 100 or 1e5"
        raise argparse.ArgumentTypeError(message) from None


def _prices(text: str) -> Prices:
    if text in presets.PRICE_MODELS:
        return presets.PRICE_MODELS[text].prices
    try:
        shot, circuit, job = map(float, text.split(","))
        return Prices(shot, circuit, job)
    except ValueError:
        names = " or ".join(presets.PRICE_MODELS)
        message = f"{text!r} is not {names}, nor three prices of at least 0 such as 3.5e-4,0,2"
        raise argparse.ArgumentTypeError(message) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="icans", description="Shot-frugal optimizers for PennyLane."
    )
    parser.add_argument("--version", action="version", version=f"pennylane-icans {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: object, name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=run.__doc__)
        sub.set_defaults(run=run)
        return sub

    add = command(_demo, "demo", "run the paper's Heisenberg VQE").add_argument
    add(
        "--noise",
        choices=("none", "melbourne"),
        default="none",
        help="melbourne runs on Qiskit Aer",
    )
    add("--shots", type=_count, help="the budget (default: 1e5, or 1e4 with noise)")
    add(
        "--seed", type=lambda text: _count(text, 0), default=0, help="seeds the start and the shots"
    )

    bench = command(_bench, "bench", "run tasks x optimizers x seeds, and store the rows")
    laws.add_options(bench)
    add = bench.add_argument
    names = (*presets.PRESETS, laws.PRESET, laws.FORECASTS)
    add("--preset", choices=names, default="quick", help=presets.HELP)
    add("--only", nargs="+", metavar="WORD", help=_ONLY_HELP)
    add("--tasks", nargs="+", metavar="TASK", help=f"{models.NAMES}; add :melbourne for noise")
    add("--optimizers", nargs="+", metavar="NAME", help=contenders.NAMES)
    add("--seeds", type=_count, help="runs of each optimizer on each task")
    add("--shots", type=_count, help="the budget of each run, such as 1e6")
    add(
        "--prices",
        type=_prices,
        metavar="SHOT,CIRCUIT,JOB",
        help=f"score against a price: three prices, or {' or '.join(presets.PRICE_MODELS)}",
    )
    add(
        "--price-budget",
        type=float,
        help="the price of each run (default: 60 for ibm, 600 for latency)",
    )
    add("--aer", action="store_true", help="simulate the noise on qiskit.aer, which is far slower")
    add("--out", type=Path, help=f"the file of rows (default: {_RESULTS})")
    add("--workers", type=_count, help="processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")

    add = command(_tune, "tune", "choose the settings of a preset's tuned rivals").add_argument
    add("--preset", choices=presets.PRESETS, default="suite", help="(default: %(default)s)")
    add("--only", nargs="+", metavar="WORD", help=_ONLY_HELP)
    add("--out", type=Path, default=SETTINGS_FILE, help="the file (default: %(default)s)")
    add("--workers", type=_count, help="processes (default: one for each core)")

    add = command(_report, "report", "make tables and plots from stored rows").add_argument
    add(
        "rows",
        nargs="?",
        type=Path,
        default=_RESULTS,
        help="the file of rows (default: %(default)s)",
    )
    add("--out", type=Path, default="icans-report", help="the folder (default: %(default)s)")
    add("--format", choices=("png", "svg"), default="png", help="of the plots (default: png)")
    add("--rule", help="for rows of the laws: the version of the default (default: the last)")

    add = command(_speed, "speed", "time a step against PennyLane's own optimizer").add_argument
    choices = ", ".join(speed.PARTS)
    add(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"all, or some of: {choices} (default: the first three)",
    )
    add("--rounds", type=_count, default=5, help="turns that each call gets (default: 5)")
    return parser


def _demo(options: argparse.Namespace) -> int:
    """Minimise the energy of the paper's Heisenberg triangle with iCANS, showing the progress."""
    noisy = options.noise != "none"
    demo(noisy, options.shots or (10**4 if noisy else 10**5), options.seed)
    return 0


def _bench(options: argparse.Namespace) -> int:
    """Run a preset; the options replace parts of it. The same command resumes a stopped sweep."""
    require("numba", "bench", "icans bench")
    unused = {laws.PRESET: _GRID_OPTIONS, laws.FORECASTS: _GRID_OPTIONS + laws.NOT_FOR_FORECASTS}
    for name in unused.get(options.preset, laws.OPTIONS):
        value = getattr(options, name)
        if value is not None and value is not False:
            option = "--" + name.replace("_", "-")
            raise ValueError(f"{option} does not apply to --preset {options.preset}. Leave it out.")
    if options.preset == laws.FORECASTS:
        return laws.bench_forecasts(options)
    if options.preset != laws.PRESET:
        return _bench_grids(options)
    require_carrier("loky", "bench", "icans bench --preset laws")
    return laws.bench(options)


def _chosen_grids(options: argparse.Namespace) -> list[presets.Grid]:
    return presets.only(presets.PRESETS[options.preset], options.only or ())


def _bench_grids(options: argparse.Namespace) -> int:
    out = options.out or _RESULTS
    changes = {
        name: value for name in presets.Grid._fields if (value := getattr(options, name, None))
    }
    if options.price_budget is not None:
        number_between("--price-budget", options.price_budget, 0)
    elif options.prices:
        budgets = {named.prices: named.budget for named in presets.PRICE_MODELS.values()}
        changes["price_budget"] = budgets.get(options.prices)
    grids = [grid._replace(**changes) for grid in _chosen_grids(options)]
    if options.shots and any(grid.prices for grid in grids):
        raise ValueError("A run with prices ends at --price-budget. Leave --shots out.")
    jobs = presets.jobs(grids, options.aer)
    if not jobs:
        raise ValueError(
            "These optimizers run on none of these cells: SOFF applies only to free rotations, and "
            "a tuned rival only where it has settings. Choose another optimizer."
        )
    if any(job.task.noise != "none" for job in jobs):
        require("pennylane_qiskit", "qiskit", "Melbourne's noise")
    print(f"Runs: {len({job.key for job in jobs}):,}, stored in {out}", file=sys.stderr)
    start = time.monotonic()
    rows, failures = sweep(jobs, out, workers=options.workers, scheduler=options.scheduler)
    print("\n\n".join([*map(tables.error_table, summarise(rows)), tables.LEGEND]))
    for failure in failures:
        print(f"failed: {failure}", file=sys.stderr)
    seconds = time.monotonic() - start
    print(
        f"\nRows: {len(rows):,}, after {seconds:,.0f} s. Next: icans report {out}",
        file=sys.stderr,
    )
    return 1 if failures else 0


def _tune(options: argparse.Namespace) -> int:
    """Search each rival's grid in each cell. The package holds the file that this writes."""
    jobs = presets.jobs(_chosen_grids(options), tuned=False)
    for line in tune(jobs, options.out, options.workers):
        print(line, flush=True)
    return 0


def _report(options: argparse.Namespace) -> int:
    """Write Markdown tables, a CSV summary and plots from the rows that icans bench stored."""
    if options.rows.is_file() and holds_law_rows(options.rows):
        print(laws.report_on_file(options.rows, options.rule))
        return 0
    if options.rule:
        raise ValueError(f"--rule is for rows of the laws, which {options.rows} does not hold.")
    rows = read_rows(options.rows) if options.rows.exists() else []
    if not rows:
        raise ValueError(f"There are no rows in {options.rows}. Run icans bench first.")
    if by_kind := kinds_table(summarise(rows)):
        print(f"The error of AutoCANS over that of the best rival:\n\n{by_kind}\n")
    print(*write_report(rows, options.out, options.format), sep="\n")
    return 0


def _speed(options: argparse.Namespace) -> int:
    """Time our step and its peers in turns, and print the ratios with their spread."""
    require("numba", "bench", "icans speed")
    names = [one_of("PART", name, ("all", *speed.PARTS)) for name in options.parts]
    for name in speed.PARTS if "all" in names else names or list(speed.PARTS)[:3]:
        print(f"## {speed.PARTS[name].__doc__}\n", flush=True)
        print(speed.PARTS[name](options.rounds), end="\n\n", flush=True)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"icans: {message}", file=sys.stderr
            )
            return options.run(options)
    except (ValueError, OSError, MissingExtra, ShotBudgetExhausted) as error:
        print(f"icans: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("icans: interrupted", file=sys.stderr)
        return 130
