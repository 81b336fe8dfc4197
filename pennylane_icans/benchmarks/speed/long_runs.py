"""How the time of an AutoCANS step grows with the length of a run and the size of a data set."""

from collections.abc import Callable

from pennylane_icans.benchmarks.speed.timing import race, stepper
from pennylane_icans.benchmarks.suites import TASKS
from pennylane_icans.optimizers.auto import AutoCANSOptimizer


def _step_after(steps: int, task: str) -> Callable[[], None]:
    problem = TASKS[task].problem(0)
    step = stepper(problem.cost, problem.args[0], AutoCANSOptimizer(max_shots=100, seed=0))
    for _ in range(steps):
        step()
    return step


def surrogate(rounds: int) -> str:
    """The model method on QAOA with 10 parameters, early and late in a run"""
    calls = {f"step {steps:,}": _step_after(steps, "maxcut-5") for steps in (1000, 20)}
    return race(calls, [("step 1,000", "step 20")], rounds)


def rows(rounds: int) -> str:
    """AutoCANS on the regression task, with its loss over all rows"""
    many = "20,000 rows"
    few = "2,000 rows"
    calls = {many: _step_after(0, "regression-20000"), few: _step_after(0, "regression")}
    return race(calls, [(many, few)], rounds)
