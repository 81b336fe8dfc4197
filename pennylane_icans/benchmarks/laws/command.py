"""The options of ``icans bench --preset laws``, and what it does with them."""

import argparse
import sys
import time
from pathlib import Path

from pennylane_icans.benchmarks.laws import problems, runs
from pennylane_icans.benchmarks.laws.further import forecasts
from pennylane_icans.benchmarks.laws.report import report
from pennylane_icans.benchmarks.laws.rows import ADAM, current_rule, read_rows
from pennylane_icans.benchmarks.laws.sweep import sweep

PRESET = "laws"
ROWS = Path("icans-laws.jsonl")
PROBLEMS = 90
#: The preset that checks forecasts on the same problems, and their default number.
FORECASTS = "forecasts"
FORECAST_PROBLEMS = 20
#: The options that ``add_options`` adds. Each is None unless it is given.
OPTIONS = ("first", "problems", "families", "spellings", "runs", "rule", "bounds")
#: The options of the laws that do not apply to forecasts.
NOT_FOR_FORECASTS = ("runs", "rule", "bounds", "out", "workers")


def _problem_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that no other preset has."""
    add = parser.add_argument_group(
        "the laws", f"--seeds is the number of problems (default: {PROBLEMS}); rows go to {ROWS}"
    ).add_argument
    add("--first", type=_problem_number, metavar="N", help="the first problem (default: 0)")
    add("--problems", nargs="+", type=_problem_number, metavar="N", help="in place of a range")
    for option, choices in (
        ("--families", problems.FAMILIES),
        ("--spellings", problems.SPELLINGS),
        ("--runs", runs.RUNS),
    ):
        add(option, nargs="+", choices=choices, metavar="NAME", help=f"only: {', '.join(choices)}")
    add("--rule", help="the name of this version of the default (default: a digest of the code)")
    add("--bounds", action="store_true", default=None, help="give the problems bounds that bind")


def _numbers(options: argparse.Namespace, count: int = PROBLEMS) -> list[int]:
    if options.problems and (options.first is not None or options.seeds):
        raise ValueError("--problems replaces the range of --first and --seeds. Leave them out.")
    first = options.first or 0
    numbers = []
    for number in options.problems or range(first, first + (options.seeds or count)):
        family, spelling = problems.family_and_spelling(number)
        is_chosen = (
            family in (options.families or problems.FAMILIES)
            and spelling in (options.spellings or problems.SPELLINGS)
            and runs.planned(number, "", options.runs or runs.RUNS)
        )
        if is_chosen:
            numbers.append(number)
    if not numbers:
        raise ValueError(
            "None of these problems has such a family, spelling and run. Raise --seeds, or "
            f"choose more. The run {runs.PLAIN} goes with {runs.LARGE}."
        )
    return numbers


def bench(options: argparse.Namespace) -> int:
    """Run the chosen problems, and print the report on all the rows that the file has for them."""
    rule = options.rule or current_rule()
    if rule == ADAM:
        raise ValueError(f"--rule {ADAM} is the name of the rows of the floor. Choose another.")
    path = (options.out or ROWS).expanduser()
    numbers = _numbers(options)
    began = time.monotonic()
    names = options.runs or runs.RUNS
    rows = sweep(numbers, rule, names, path, options.workers, bool(options.bounds))
    print(report(rows, rule))
    seconds = time.monotonic() - began
    print(f"\nRows: {len(rows):,} in {path}, after {seconds:,.0f} s.", file=sys.stderr)
    return 0


def bench_forecasts(options: argparse.Namespace) -> int:
    """Check a forecast on each of the chosen problems, and print the outcomes as they come."""
    for line in forecasts.report(_numbers(options, FORECAST_PROBLEMS)):
        print(line, flush=True)
    return 0


def report_on_file(path: Path, rule: str | None) -> str:
    """Return the report on a rule; by default, on the one that was stored last."""
    reports = []
    for is_bounded in (False, True):
        rows = read_rows(path, is_bounded)
        rules = [row.optimizer for row in rows if row.optimizer != ADAM]
        if rules:
            reports.append((rows, rule or rules[-1]))
    if not reports:
        raise ValueError(f"{path} has no rows of today's problems. Run icans bench --preset laws.")
    of_rule = [(rows, name) for rows, name in reports if any(row.optimizer == name for row in rows)]
    return "\n\n".join(report(rows, name) for rows, name in of_rule or reports)
