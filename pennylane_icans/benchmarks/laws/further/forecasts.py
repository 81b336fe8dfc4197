"""``icans bench --preset forecasts``: do real runs end where a forecast says that they will?"""

import time
import warnings
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

import pennylane_icans as icans
from pennylane_icans.benchmarks.laws import problems
from pennylane_icans.benchmarks.laws.problems import Problem

#: Each forecast is asked for an error of this share of the problem's fall.
SHARE_OF_FALL = 0.03
REAL_RUNS = 7
#: A forecast holds if the median error of the real runs is between these multiples of that.
LEAST_RATIO = 0.25
MOST_RATIO = 1.5


class Outcome(NamedTuple):
    """One forecast, and how real runs with its shots went.

    Attributes:
        seconds: the CPU time of the forecast
        ratio: the median of what exact descent still gains from those runs, over the asked error
        ratio_to_start: the same with all errors taken from where descent from the start ends
        refusal: why there was no forecast
    """

    number: int
    seconds: float
    shots: int = 0
    ratio: float | None = None
    ratio_to_start: float | None = None
    refusal: str = ""

    @property
    def holds(self) -> bool:
        """Whether the real runs bear the forecast out."""
        return _is_near(self.ratio)


def _is_near(ratio: float | None) -> bool:
    return ratio is not None and LEAST_RATIO <= ratio <= MOST_RATIO


def check(number: int) -> Outcome:
    """Forecast a problem. Real runs with other seeds are scored on the problem's own simulator."""
    problem = problems.problem(number)
    error = SHARE_OF_FALL * problem.fall
    began = time.process_time()
    try:
        shots = icans.forecast(
            problem.new_cost(), problem.start, error=error, seed=number, progress=False
        ).shots
    except ValueError as refusal:
        return Outcome(number, time.process_time() - began, refusal=str(refusal))
    seconds = time.process_time() - began
    ends = [_real_end(problem, shots, seed) for seed in range(REAL_RUNS)]
    left = median(value - minimum for value, minimum in ends)
    above = median(value for value, _ in ends) - problem.descent_from_start.value
    return Outcome(number, seconds, shots, left / error, above / error)


def _real_end(problem: Problem, shots: int, seed: int) -> tuple[float, float]:
    """Return the exact cost at the result of a run, and where exact descent from there ends."""
    params = problem.start
    if shots:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cost = problem.new_cost()
            result = icans.minimize(cost, params, shot_budget=shots, seed=seed, progress=False)
        params = result.params
    return problem.exact(params), problem.descend(params).value


def report(numbers: Iterable[int]) -> Iterator[str]:
    """Yield the lines of the report, each as soon as it is known."""
    head = ["problem", "shots", "CPU seconds", "median error over the asked", "holds"]
    yield _row(head)
    yield _row(["---"] * len(head))
    outcomes = []
    for number in numbers:
        outcome = check(number)
        outcomes.append(outcome)
        yield _row(
            [
                f"{number} {', '.join(problems.family_and_spelling(number))}",
                f"{outcome.shots:,}",
                f"{outcome.seconds:.0f}",
                outcome.refusal or f"{outcome.ratio:.2f}",
                "yes" if outcome.holds else "no",
            ]
        )
    held = sum(outcome.holds for outcome in outcomes)
    held_to_start = sum(_is_near(outcome.ratio_to_start) for outcome in outcomes)
    yield f"\nForecasts that hold: {held} of {len(outcomes)}."
    yield f"With every error taken from the minimum below the start: {held_to_start}."
    yield f"The median forecast took {median(o.seconds for o in outcomes):.0f} CPU seconds."


def _row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
