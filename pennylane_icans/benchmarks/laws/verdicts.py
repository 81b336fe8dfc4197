"""Which laws the rows of one problem break."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

from pennylane_icans.benchmarks.laws import runs
from pennylane_icans.benchmarks.laws.rows import Row

NO_HARM = "no harm"
MORE_IS_BETTER = "more is better"
FLOOR = "a floor"
SPELLING = "spelling"
TRUE_VALUE = "a true value"
ENDS = "every run ends"
LAWS = (NO_HARM, MORE_IS_BETTER, FLOOR, SPELLING, TRUE_VALUE, ENDS)


class Limit(NamedTuple):
    """A run may leave ``factor`` times what another does, plus ``margin``."""

    factor: float
    margin: float

    def is_passed(self, left: float, other: float) -> bool:
        """Tell whether a run leaves more than that."""
        return left > self.factor * other + self.margin


MOST_RISE = 0.02
WITH_MORE = Limit(1.5, 0.005)
FAR_BEHIND = Limit(3.0, 0.02)
MOST_STANDARD_ERRORS = 4
#: A value that is within this share of the fall is true, even with an error bar of zero.
ROUNDING = 1e-6
#: In each series, a later run has more to spend.
_SERIES = ((runs.TINY, runs.SMALL, runs.LARGE, runs.HUGE), tuple(runs.LOOP_ROWS.values()))
#: The rows of one optimizer on one problem, by the name of their run.
Rows = Mapping[str, Row]


class Breach(NamedTuple):
    """A broken law, and the numbers that show it."""

    law: str
    evidence: str


def is_within(row: Row, standard_errors: float) -> bool:
    """Tell whether a run reported a value, and the exact cost is so near to it."""
    if row.value is None or row.standard_error is None:
        return False
    return abs(row.value - row.end) <= standard_errors * row.standard_error + ROUNDING * row.fall


def needs_plain_run(large: Row) -> bool:
    """Tell whether the run with the large budget leaves enough to be far behind any other."""
    return large.failure is None and FAR_BEHIND.is_passed(large.left, 0.0)


def breaches(default: Rows, adam: Rows) -> list[Breach]:
    """Return every breach by the default. The run on the plain spelling is only a yardstick."""
    judged = {run: row for run, row in default.items() if run != runs.PLAIN}
    ended = {run: row for run, row in judged.items() if row.failure is None}
    return [
        *_harm(ended),
        *_worse_with_more(ended),
        *_behind_adam(ended, adam),
        *_cliff(ended.get(runs.LARGE), default.get(runs.PLAIN)),
        *_false_values(ended),
        *(Breach(ENDS, f"{run}: {row.failure}") for run, row in judged.items() if row.failure),
    ]


def _harm(rows: Rows) -> Iterator[Breach]:
    for run, row in rows.items():
        if row.rise > MOST_RISE:
            yield Breach(NO_HARM, f"{run} ends {row.rise:.2g} of the fall above its start")


def _behind(row: Row, other: Row, name: str) -> str:
    remark = ", though it ends lower" if row.end < other.end else ""
    return f"{row.run} leaves {row.left:.2g} against {other.left:.2g} {name}{remark}"


def _worse_with_more(rows: Rows) -> Iterator[Breach]:
    for series in _SERIES:
        for less, more in combinations([rows[run] for run in series if run in rows], 2):
            if WITH_MORE.is_passed(more.left, less.left):
                yield Breach(MORE_IS_BETTER, _behind(more, less, f"at {less.run}"))


def _behind_adam(rows: Rows, adam: Rows) -> Iterator[Breach]:
    for run, floor in runs.FLOORS.items():
        if run in rows and floor in adam and FAR_BEHIND.is_passed(rows[run].left, adam[floor].left):
            yield Breach(FLOOR, _behind(rows[run], adam[floor], "of Adam"))


def _cliff(written: Row | None, plain: Row | None) -> Iterator[Breach]:
    if written is None or plain is None:
        return
    # A clip shortens the fall, and the same shot noise would then be a larger share of it.
    shortening = (written.fall / written.spread) / (plain.fall / plain.spread)
    left = written.left * min(shortening, 1.0)
    if FAR_BEHIND.is_passed(left, plain.left):
        evidence = f"{written.run} leaves {left:.2g} against {plain.left:.2g} when spelled plainly"
        yield Breach(SPELLING, evidence)


def _false_values(rows: Rows) -> Iterator[Breach]:
    for run, row in rows.items():
        if run not in runs.BUDGETS or is_within(row, MOST_STANDARD_ERRORS):
            continue
        if row.value is None or row.standard_error is None:
            yield Breach(TRUE_VALUE, f"{run} reports no value with an error bar")
        else:
            reported = f"{row.value:.6g} ± {row.standard_error:.2g}"
            yield Breach(TRUE_VALUE, f"{run} reports {reported} for {row.end:.6g}")
