"""A run of ``minimize`` in progress: its steps, its history and its checkpoint."""

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.driver.driver import Call
from pennylane_icans.driver.step import Step
from pennylane_icans.driver.turns import CheckOrder, Extras, TakenStep
from pennylane_icans.errors import ShotBudgetExhausted, warn
from pennylane_icans.gradients.estimate import Samples, StepEstimate
from pennylane_icans.gradients.value import Value
from pennylane_icans.optimizers.checkpoint import Checkpoint
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.convergence import ConvergenceTest
from pennylane_icans.optimizers.explaining.course import Reading
from pennylane_icans.optimizers.interrupts import uninterrupted
from pennylane_icans.optimizers.referee import (
    END_SHARE,
    PRECISION_SHARE,
    Check,
    EndedRun,
    Referee,
    Verdict,
    end_share,
)
from pennylane_icans.optimizers.result import Ending, Limits, MinimizeResult, StepRecord
from pennylane_icans.spending.budget import Budget, Conditions
from pennylane_icans.spending.ledger import Bill, Prices, price_of
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.identity import Problem, digests_of


class Run:
    """Takes the steps of ``minimize``, and keeps its history and checkpoint level with them.

    Attributes:
        budget: the limits on the run, counted from what the optimizer had spent before it
        ending: how the run ended, once it has
    """

    def __init__(
        self,
        call: Call,
        controls: Controls,
        limits: Limits,
        prices: Prices | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._call = call
        self._controls = controls
        self._prices = prices
        self._checkpoint = checkpoint
        self.history: list[StepRecord] = []
        self.ending: Ending | None = None
        self._start = call.arguments.x
        self._referee = Referee()
        #: The part of the budget that is kept for the end. The first step settles it.
        self._reserve = END_SHARE if controls.is_refereed else 0.0
        earlier = controls.total
        if checkpoint:
            saved = checkpoint.open(controls, prices, limits)
            self.history = saved.history
            self._start = saved.start
            self._referee = Referee(saved.checks)
            self._reserve = self._reserve if saved.reserve is None else saved.reserve
            earlier = saved.earlier
            self.ending = saved.ending
        # The referee needs its share of whichever budget runs out first.
        limits = limits.within(controls.shots_left_after(earlier))
        self._limits = limits
        if self.ending and not self.ending.stands_for(limits):
            self.ending = None
        self.budget = Budget(limits.shot_budget, limits.price_budget, prices or Prices(), earlier)

        #: The optimizer's progress as of the last record of the history, and what those cost.
        self._recorded_progress = controls.progress
        self._recorded = Bill()
        for record in self.history:
            self._recorded = self._recorded.plus(record.bill)
        self._latest: TakenStep | None = None
        self._first_trace: Trace | None = None

        self._test: ConvergenceTest | None = None
        if limits.precision is not None:
            # Tests are weighed against steps in the unit of the budget.
            test_prices = Prices(shot=1)
            if prices and limits.price_budget is not None:
                test_prices = prices
            self._test = ConvergenceTest(limits.precision, self._start.size, test_prices)

    @property
    def spent(self) -> Bill:
        """All that the run has spent, before a resume too."""
        return self._controls.total.minus(self.budget.start)

    @property
    def price(self) -> float | None:
        """What that has cost."""
        return price_of(self.spent, self._prices)

    @property
    def _x(self) -> np.ndarray:
        """The parameters after the run's latest step, whether that is recorded yet or not."""
        progress = self._controls.progress
        has_stepped = self.history or progress is not self._recorded_progress
        return progress.x if progress and has_stepped else self._call.arguments.x

    def step(self) -> tuple[StepRecord, bool]:
        """Take a step, and return its record and whether the run has converged.

        What a test for convergence spends is billed to the step before it. If its jobs are saved in
        a checkpoint, that step has been recorded by then, and they go to the step after it.
        """
        steps = len(self.history)
        reserve = PRECISION_SHARE if self._test else self._reserve
        conditions = self._conditions(1 - reserve)._replace(spends_all=not self._test)
        call = self._call_at(self._x)
        checked_step = 0 if self._judged_steps == 1 else steps  # The second step checks the start.
        try:
            taken = self._controls.take_step(call, conditions, self._extras(checked_step))
        except ShotBudgetExhausted:
            if steps or not reserve:
                raise
            # A budget that holds a single step is better spent on that than on the referee.
            taken = self._controls.take_step(call, self._conditions(1.0), Extras())
        with uninterrupted():
            self._observe(taken, checked_step)
        has_converged = False
        spent = self.spent
        if self._test and self._test.is_due(spent):
            exact_sizes = conditions._replace(may_shrink=False)
            with self._controls.measuring(self._call_at(self._x), exact_sizes) as step:
                has_converged = self._test.has_converged(step, spent)
        self.save()
        return self.history[-1], has_converged

    @property
    def _judged_steps(self) -> int:
        """The steps so far whose costs the referee may compare with each other."""
        return len(self.history)

    def _extras(self, checked_step: int) -> Extras:
        """Order a check of the parameters after a step, if one is due."""
        if not self._controls.is_refereed:
            return Extras()
        allowance = self._referee.allowance(self.budget, self._judged_steps, self._recorded)
        return Extras(check=CheckOrder(self.point(checked_step), allowance) if allowance else None)

    def _observe(self, taken: TakenStep, checked_step: int) -> None:
        """Hand the referee what a step has measured for it."""
        self._latest = taken
        value = taken.check
        if not self.history:
            self._first_trace = taken.trace
            value = self._value_beside_gradient(taken, self._start)
            if self._controls.is_refereed:
                self._reserve = end_share(self.budget, Bill(circuits=taken.value_circuits, calls=1))
        if value:
            self._referee.add(Check(checked_step, self.spent, value))

    def _value_beside_gradient(
        self, taken: TakenStep, at: np.ndarray | None = None
    ) -> Value | None:
        """Return the cost where a step took its gradient, if it measured that, and ``at`` there."""
        samples = taken.points[0]
        if not (isinstance(samples, Samples) and samples.has_value and taken.trace):
            return None
        is_there = at is None or np.array_equal(samples.request.point, at)
        return samples.value_with_error() if is_there else None

    def finish(self, reason: str) -> None:
        """Have the referee settle what the run returns, and its value."""
        last = len(self.history)
        precision = self._limits.precision
        verdict = Verdict(last, None)
        if reason in ("budget", "converged"):
            ended = self._ended_run()
            if precision:
                verdict = self._referee.measure_to_precision(ended, precision)
            elif self._reserve:
                verdict = self._referee.measure_end(ended, self._fraction_used)
        if verdict.value is None:
            verdict = Verdict(last, self._running_estimate())

        # A fall that only the last steps gave back shows no sooner than here.
        end = verdict.value
        if end is None and self._latest:
            end = self._value_beside_gradient(self._latest)
        rival = self._referee.conclusively_below(end) if end else None
        if rival and rival.step != verdict.step and self._is_unchanged():
            verdict = Verdict(rival.step, rival.value)
        value = verdict.value
        is_precise = value and precision and value.standard_error <= precision
        if reason == "converged" and not (is_precise and verdict.step == last):
            reason = "budget"  # Only a precise value at the tested point counts as converged.
        self.ending = self._ending(reason, verdict)

    def _ended_run(self) -> EndedRun:
        if self._latest:
            selection = self._latest.request.selection
        else:  # The run was resumed after its last step.
            selection = self._controls.next_selection(self._call_at(self._x))
        is_one_job = any(record.device_calls == 1 for record in self.history)
        return EndedRun(len(self.history), self.point, self._measuring, selection, is_one_job)

    def _ending(self, reason: str, verdict: Verdict) -> Ending:
        value = verdict.value
        return Ending(
            reason=reason,
            value=value.value if value else None,
            standard_error=value.standard_error if value else None,
            returned_step=verdict.step,
            limits=self._limits,
        )

    @property
    def _fraction_used(self) -> float:
        return self.budget.fraction_used(self._controls.total)

    def _running_estimate(self) -> Value | None:
        """Return the cost at the latest parameters as well as it is known without another shot."""
        if not (self._controls.is_refereed and self.history):
            return None
        estimate = self._referee.running_estimate(self._recorded)
        record = self.history[-1]
        if estimate or record.value is None or record.standard_error is None:
            return estimate
        # The value of the latest step is from before its move, which the slope says may matter.
        move = self.point(len(self.history)) - self.point(len(self.history) - 1)
        progress = self._controls.progress
        change = float(np.nan_to_num(progress.last_step.gradient) @ move) if progress else 0.0
        error = float(np.hypot(record.standard_error, change))
        return Value(
            record.value, variance=record.standard_error**2, bias=0.0, standard_error=error
        )

    def result(self, reason: str | None = None) -> MinimizeResult:
        """Return the result of the run, or with a ``reason``, what it has so far."""
        ending = self.ending
        if reason is not None or ending is None:
            value = self._running_estimate()
            ending = self._ending(reason or "error", Verdict(len(self.history), value))
        if ending.returned_step < len(self.history):
            _warn_of_earlier_result(ending.returned_step)
        latest = self.history[-1] if self.history else None
        start = next((check.value for check in self._referee.checks if not check.step), None)
        progress = self._controls.progress
        returned = self.point(ending.returned_step)
        box = self._controls.box(self._call)
        return MinimizeResult(
            params=self._call.arguments.output(returned),
            shots_used=self.spent.shots,
            reason=ending.reason,
            history=self._billed_history(),
            price=self.price,
            value=ending.value,
            standard_error=ending.standard_error,
            method=progress.last_step.method if progress and latest else None,
            plan=latest.plan if latest else None,
            _start=Reading(start.value, start.standard_error) if start else None,
            _returned_step=ending.returned_step,
            _on_bounds=box.count_on_bounds(returned) if box else 0,
            _implied_falls=self._controls.implied_falls(self._start),
        )

    def _billed_history(self) -> list[StepRecord]:
        """Return the history, with what the referee spent at the end on the last step's bill."""
        rest = self.spent.minus(self._recorded)
        if not (self.ending and self.history and any(rest)):
            return self.history
        last = self.history[-1]
        bill = last.bill.plus(rest)
        amended = replace(
            last,
            shots_used=bill.shots,
            total_shots_used=self.spent.shots,
            circuits=bill.circuits,
            device_calls=bill.calls,
            price=price_of(bill, self._prices),
            job_ids=(*last.job_ids, *self._controls.unrecorded_job_ids),
        )
        return [*self.history[:-1], amended]

    def describe(self) -> str:
        """Return what the progress bar says of the latest step."""
        record = self.history[-1]
        parts = [f"step {record.step}"]
        if record.value is not None:
            parts.append(f"cost {record.value:.4g}")
        if self.price is not None:
            parts.append(f"price {self.price:.4g}")
        if record.method:
            parts += [f"{record.method} method", f"{record.plan} plan"]
        return ", ".join(parts)

    def point(self, step: int) -> np.ndarray:
        """Return the parameters after a step as a flat vector. Step 0 is the start."""
        if step == len(self.history):
            return self._x
        if step == 0:
            return self._start
        return self._call.flat(self.history[step - 1].params)

    def _is_unchanged(self) -> bool:
        """Tell whether the cost is still the one that the first step measured.

        A resumed run has no first trace, and its checkpoint has compared the costs already.
        """
        problem = Problem(*self._call, self._start)
        first = self._first_trace
        return not problem.is_random() and (first is None or digests_of(first) == problem.probe(0))

    def _call_at(self, x: np.ndarray) -> Call:
        return self._call._replace(arguments=Arguments(tuple(self._call.arguments.at(x))))

    def _conditions(self, part_of_budget: float) -> Conditions:
        return Conditions((self.budget.scaled(part_of_budget),), self._prices)

    def _measuring(self, part_of_budget: float) -> AbstractContextManager[Step]:
        return self._controls.measuring(self._call_at(self._x), self._conditions(part_of_budget))

    def save(self) -> None:
        """Add the optimizer's latest step to the history if it is new, and write the checkpoint."""
        with uninterrupted():
            progress = self._controls.progress
            if progress is not None and progress is not self._recorded_progress:
                self._recorded_progress = progress
                self.history.append(self._record(progress.x, progress.last_step))
                self._recorded = self.spent
            if self._checkpoint:
                self._checkpoint.save(
                    self.history, self._referee.checks, self._reserve, self.ending
                )

    def _record(self, x: np.ndarray, estimate: StepEstimate) -> StepRecord:
        spent = self.spent.minus(self._recorded)
        return StepRecord(
            step=len(self.history) + 1,
            params=self._call.arguments.output(x),
            shots=estimate.shots,
            shots_used=spent.shots,
            total_shots_used=self.spent.shots,
            circuits=spent.circuits,
            device_calls=spent.calls,
            gradient_norm=float(np.linalg.norm(np.nan_to_num(estimate.gradient))),
            value=estimate.value,
            price=price_of(spent, self._prices),
            job_ids=(*estimate.job_ids, *self._controls.take_job_ids()),
            standard_error=estimate.standard_error,
            method=estimate.method,
            plan=estimate.plan,
            why=estimate.why,
        )


def _warn_of_earlier_result(step: int) -> None:
    earlier = f"its step {step}" if step else "its start"
    result = f"from step {step}" if step else "the start"
    warn(
        f"The run measured that it ended above {earlier}, so the result is {result}. "
        "The parameters that it ended on are in result.history[-1].params. Give it a "
        "larger budget, or a smaller step size."
    )
