"""The runs that a problem gets, and their scores."""

import math
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pennylane_icans as icans
from pennylane_icans.benchmarks.laws.circuits import Function
from pennylane_icans.benchmarks.laws.problems import Problem, has_gradient
from pennylane_icans.benchmarks.laws.rows import ADAM, Row


class Budget(NamedTuple):
    """A number of shots, or with ``prices`` a price."""

    amount: float
    prices: icans.Prices | None = None

    @property
    def most_steps(self) -> int:
        """The steps beyond which a run does not end: at least thrice what the default takes."""
        shots = self.amount / self.prices.shot if self.prices else self.amount
        return min(round(500 + 3 * math.sqrt(shots)), 15_000)


TINY, SMALL, LARGE, HUGE = "1e3", "3e4", "3e6", "1e8"
PRICED = ("ibm", "latency")
LOOP = "loop"
#: The run with the large budget, on the plain spelling of the same problem.
PLAIN = "plain"
BUDGETS = {
    **{name: Budget(float(name)) for name in (TINY, SMALL, LARGE, HUGE)},
    "ibm": Budget(60.0, icans.Prices(shot=3.5e-4, job=2.0)),
    "latency": Budget(600.0, icans.Prices(shot=1e-5, circuit=0.1, job=4.0)),
}
RUNS = (*BUDGETS, LOOP, PLAIN)
#: A loop is scored after so many steps, each time in a row with its own name.
LOOP_ROWS = {length: f"{LOOP}-{length}" for length in (10, 30, 100)}
#: For each run of the default that has a floor, the run of Adam that sets it.
FLOORS = {SMALL: SMALL, LARGE: LARGE, HUGE: LARGE, **{name: name for name in PRICED}}
_ADAM_STEPS = 100
#: Adam's run ends here if its steps grow cheaper, as they do beyond a clip.
_MOST_ADAM_STEPS = 150
_SCORED_STEPS = 20


def further_run(number: int) -> str:
    """Name the run that a problem gets beside those with the small and the large budget.

    On samples no step fits in 1e3 shots, and the largest budgets would call the cost too often.
    """
    rotation = (TINY, HUGE, *PRICED, LOOP) if has_gradient(number) else ("ibm", LOOP)
    return rotation[number % len(rotation)]


def scored(problem: Problem, optimizer: str, run: str, path: Sequence[np.ndarray]) -> Row:
    """Score a run that ended at the last of these parameters, or at its start if there are none."""
    end = path[-1] if path else problem.start
    stride = max(len(path) // _SCORED_STEPS, 1)
    return Row(
        problem=problem.number,
        description=problem.description,
        optimizer=optimizer,
        run=run,
        is_bounded=bool(problem.keywords),
        spread=problem.spread,
        start=problem.exact(problem.start),
        end=problem.exact(end),
        lowest_from_start=problem.descent_from_start.value,
        lowest_from_end=problem.descend(end).value,
        best_step=min(problem.exact(params) for params in [*path[::stride], end]),
    )


class _Attempt(NamedTuple):
    """What a call returned, or why it failed, with its CPU time and its first warning."""

    returned: Any
    failure: str | None
    seconds: float
    warning: str | None


def _attempt(call: Callable[[], Any]) -> _Attempt:
    began = time.process_time()
    returned = failure = None
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            returned = call()
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
    warning = str(seen[0].message) if seen else None
    return _Attempt(returned, failure, round(time.process_time() - began, 2), warning)


def _row(
    problem: Problem, optimizer: str, run: str, attempt: _Attempt, path: list[np.ndarray]
) -> Row:
    """Score an attempt. One that failed gave its user nothing, so it counts as its start."""
    failure = attempt.failure
    if not failure and not math.isfinite(problem.exact(path[-1])):
        failure = "the cost at its result is not finite"
    if not failure and not all(map(problem.contains, path)):
        failure = "it returned a point outside the bounds"
    row = scored(problem, optimizer, run, [] if failure else path)
    return replace(row, seconds=attempt.seconds, warning=attempt.warning, failure=failure)


def run_to_budget(problem: Problem, optimizer: str, run: str) -> Row:
    """Run ``minimize`` with Adam or with the default, and score its result."""
    budget = BUDGETS[run]
    cost = problem.new_cost()
    is_adam = optimizer == ADAM
    last_step = _MOST_ADAM_STEPS if is_adam else budget.most_steps + 1

    def minimize() -> Any:
        return icans.minimize(
            cost,
            problem.start,
            shot_budget=None if budget.prices else int(budget.amount),
            prices=budget.prices,
            price_budget=budget.amount if budget.prices else None,
            optimizer=_plain_adam(problem, cost, budget) if is_adam else None,
            seed=None if is_adam else problem.number,
            callback=lambda record: record.step >= last_step,
            progress=False,
            **problem.keywords,
        )

    attempt = _attempt(minimize)
    result = attempt.returned
    if result is None:
        return _row(problem, optimizer, run, attempt, [])
    if result.reason == "interrupted":
        raise KeyboardInterrupt
    if result.reason == "callback" and not is_adam:
        attempt = attempt._replace(failure=f"it was stopped after {budget.most_steps:,} steps")
    path = [*(record.params for record in result.history), result.params]
    return replace(
        _row(problem, optimizer, run, attempt, path),
        value=_finite(result.value),
        standard_error=_finite(result.standard_error),
        method=result.method,
        plan=result.plan,
        shots=int(result.shots_used),
        steps=len(result.history),
    )


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None


def _plain_adam(problem: Problem, cost: Function, budget: Budget) -> Any:
    """Return Adam, or SPSA on samples, with the shots that make about 100 steps.

    Under prices it takes fewer steps, so that circuits and jobs are at most half of the bill.
    """
    baselines = icans.baselines
    kind = baselines.AdamOptimizer if has_gradient(problem.number) else baselines.SPSAOptimizer
    probe = 2000
    bill = icans.quote(cost, problem.start, optimizer=kind(shots=probe, shot_budget=10**12))
    prices = budget.prices or icans.Prices(shot=1)
    overhead = bill.circuits * prices.circuit + bill.device_calls * prices.job
    for_shots = max(budget.amount / _ADAM_STEPS - overhead, overhead)
    shots = round(probe * for_shots / (bill.shots * prices.shot))
    return kind(shots=max(shots, 2), seed=problem.number)


def run_loop(problem: Problem, optimizer: str) -> Iterator[Row]:
    """Call the default's ``step`` with no budget, and score it at each length."""
    cost = problem.new_cost()
    default = icans.AutoCANSOptimizer(seed=problem.number, **problem.keywords)
    path = [problem.start]

    def step_to(length: int) -> None:
        while len(path) <= length:
            path.append(default.step(cost, path[-1]))

    for length, run in LOOP_ROWS.items():
        attempt = _attempt(partial(step_to, length))
        row = _row(problem, optimizer, run, attempt, path)
        yield replace(row, shots=int(default.total_shots_used), steps=len(path) - 1)


def planned(number: int, rule: str, runs: Collection[str]) -> list[tuple[str, str]]:
    """Return the optimizer and the name of each chosen run that a problem always gets."""
    of_default = [run for run in (SMALL, LARGE, further_run(number)) if run in runs]
    of_adam = dict.fromkeys(FLOORS[run] for run in of_default if run in FLOORS)
    return [(rule, run) for run in of_default] + [(ADAM, run) for run in of_adam]
