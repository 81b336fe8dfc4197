"""One step in progress. It takes requests through tracing, planning and sampling."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pennylane_icans.box import Box
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.driver.job import Job, Task
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.counts import read_features
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.limits import MAX_STEP_SHOTS, check_step_shots
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest, Request
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.spending.account import Account
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.identity import Problem
from pennylane_icans.tracing.readings import Estimates, NeedsValue
from pennylane_icans.tracing.recording import Look, Recorded
from pennylane_icans.tracing.trace import trace
from pennylane_icans.tracing.undifferentiated import (
    Kind,
    kind_after,
    layout_by_differences,
    trace_at,
)

#: The search for the largest job that fits ends within this many shots a circuit.
_RESOLUTION = 1e-3


class Step:
    """Traces a cost and runs its circuits, within the budgets. All that is spent passes here.

    Attributes:
        plan: turns requests into circuits. ``learn`` replaces it by one that knows more.
        kind: what can be measured of the cost, as far as the step has found out
        is_sampled: whether all that the step has sent so far has come back
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        arguments: Arguments,
        kwargs: dict[str, Any],
        sampler: Sampler,
        plan: Plan,
        account: Account | None = None,
    ) -> None:
        self.cost = cost
        self.arguments = arguments
        self.kwargs = kwargs
        self.sampler = sampler
        self.plan = plan
        self.account = account or Account()
        self.kind = Kind.DIFFERENTIABLE
        self.is_sampled = False
        self._traces: dict[bytes, Trace] = {}

    @property
    def box(self) -> Box | None:
        """The bounds on the parameters, if there are any."""
        return self.account.conditions.box

    def trace(self, x: np.ndarray, look_shots: int) -> Trace:
        """Trace the cost at ``x``, once a step.

        If the cost needs a measured value as a number, that look gets ``look_shots`` a circuit.
        """
        key = x.tobytes()
        if key not in self._traces:
            self._traces[key] = self.call_cost(x, partial(self._look, look_shots))
        return self._traces[key]

    def call_cost(self, x: np.ndarray, look: Look) -> Trace:
        """Trace the cost anew. ``look`` supplies the measured values that it needs as numbers."""
        tracer = trace_at if self.kind is Kind.NO_SHIFT_RULE else trace
        return tracer(self.cost, self.arguments, self.kwargs, x, look)

    def find_kind(self, x: np.ndarray, look_shots: int) -> Kind:
        """Find out what can be measured of the cost, for a caller that needs no gradient."""
        if self.kind is Kind.DIFFERENTIABLE:
            try:
                self.trace(x, look_shots)
            except ValueError as error:
                self.kind = kind_after(error, self.cost, self.arguments, self.kwargs, x)
        return self.kind

    def problem_at(self, x: np.ndarray) -> Problem:
        """Examine the cost around a point, and find out its kind, without running a circuit."""
        problem = Problem(self.cost, self.arguments, self.kwargs, x)
        self.kind = problem.kind
        return problem

    def layout(self, x: np.ndarray, look_shots: int) -> Layout:
        """Return the circuits of the cost and how they depend on the parameters, for any kind."""
        if self.find_kind(x, look_shots) is Kind.DIFFERENTIABLE:
            return self.trace(x, look_shots).layout
        return layout_by_differences(self.kind, self.cost, self.arguments, self.kwargs, x)

    def generator(self, traced: Trace | None = None) -> np.random.Generator:
        """Return the run's random generator. The device of a trace seeds it, if nothing has."""
        return self.sampler.generator(traced.layout.blocks[0].device if traced else None)

    def tasks(self, request: Request, traced: Trace | None = None) -> list[Task]:
        """Return a task for each point of a request. ``traced`` may stand in for all points."""
        if isinstance(request, GradientRequest):
            look_shots = request.unshifted_shots or int(request.shots.max())
            whole = traced or self.trace(request.point, look_shots)
            return [Task(self._selected(whole, request), request)]
        wholes = (traced or self.trace(x, request.shots) for x in request.points)
        return [Task.for_value(self._selected(whole, request), request.shots) for whole in wholes]

    def _selected(self, whole: Trace, request: Request) -> Trace:
        if request.selection is None:
            return whole
        return request.selection.of(whole, partial(self.generator, whole))

    def quote(self, tasks: Sequence[Task], plan: Plan | None = None) -> Bill:
        """Return what ``run`` would spend if there were no budget, and nothing were paid."""
        mark = self.sampler.mark()
        bill = Job(tasks, plan or self.plan, self.sampler).order.planned
        self.sampler.rewind(mark)
        return bill

    def run(self, tasks: Sequence[Task], plan: Plan | None = None) -> list[Samples]:
        """Run some tasks as one job, scaled down to fit the budgets if need be."""
        if self.sampler.receipts.tickets:
            self._fetch(tasks)
        job = self._largest_job_that_fits(tasks, plan or self.plan)
        self._check(job)
        account = self.account
        bill = job.order.bill
        if account.conditions.before_sending:
            account.conditions.before_sending(bill)
        tallies = self.sampler.run(job.order, account)
        if any(account.prepaid):
            account.use_prepaid(job.order.planned.minus(bill))
        self.is_sampled = True
        return job.samples(tallies)

    def learn(self, measured: Sequence[Samples]) -> None:
        """Let the plan learn from some samples, for the jobs that follow."""
        self.plan = self.plan.after(measured)

    def shots_as_run(self, samples: Samples) -> np.ndarray:
        """Return the shots that each parameter really got in a gradient."""
        planned = [allocation.shots for allocation in samples.allocations]
        ran = [tally.shots for tally in samples.tallies]
        return self.plan.shots_as_run(samples.layout, samples.request, planned, ran)

    def _look(self, shots: int, recorded: Recorded, size: int) -> Estimates | None:
        """Measure all the features that a cost has recorded, because it needs one as a number."""
        (samples,) = self.run([_task_of_look(shots, recorded, size)])
        return read_features(samples.layout.blocks, samples.unshifted, size)

    def _largest_job_that_fits(self, tasks: Sequence[Task], plan: Plan) -> Job:
        """Search for it by bisection. If none fits, return the smallest."""
        mark = self.sampler.mark()

        def shrunk(factor: float) -> Job:
            self.sampler.rewind(mark)
            smaller = [Task(task.trace, plan.shrink(task.request, factor)) for task in tasks]
            return Job(smaller, plan, self.sampler)

        job = Job(tasks, plan, self.sampler)
        if self.account.conditions.is_exact or self._fits(job):
            return job
        requests = (task.request for task in tasks)
        most = max(request.shots.max(initial=request.unshifted_shots) for request in requests)
        low = 0.0
        high = 1.0 if self._fits(shrunk(0.0)) else 0.0
        while (high - low) * most > _RESOLUTION:
            middle = (low + high) / 2
            if self._fits(shrunk(middle)):
                low = middle
            else:
                high = middle
        return shrunk(low)

    def _fits(self, job: Job) -> bool:
        account = self.account
        bills = [job.order.bill]
        if any(account.prepaid):  # A repeated step shrinks as its first attempt did.
            bills.append(job.order.planned.minus(account.prepaid))
        is_too_dear = account.conditions.may_shrink and any(map(account.broken_by, bills))
        return job.order.bill.shots <= MAX_STEP_SHOTS and not is_too_dear

    def _fetch(self, tasks: Sequence[Task]) -> None:
        """Settle the jobs that earlier attempts left behind, before anything new is sent."""
        self.is_sampled = False
        before = self.account.ledger.spent
        devices = (block.device for task in tasks for block in task.trace.layout.blocks)
        self.sampler.fetch(devices, self.account)
        self.account.use_prepaid(before.minus(self.account.ledger.spent))

    def _check(self, job: Job) -> None:
        """Refuse a job that a device, a budget or the limit on shots does not allow."""
        bill = job.order.bill
        self.sampler.check(job.order, self.plan.max_shots, self.account.prices)
        self.is_sampled = False
        if budget := self.account.broken_by(bill):
            raise ShotBudgetExhausted(budget.refusal(self.account.total, bill))
        check_step_shots(bill.shots)


class DryStep(Step):
    """A step that sends nothing. Its account is a scratch one, which adds up what it would."""

    def rehearse(self, tasks: Sequence[Task], plan: Plan | None = None) -> None:
        """Add to the account what ``run`` would spend, or refuse as that would."""
        job = self._largest_job_that_fits(tasks, plan or self.plan)
        self._check(job)
        self.account.ledger.add(job.order.bill)

    def _look(self, shots: int, recorded: Recorded, size: int) -> None:
        self.rehearse([_task_of_look(shots, recorded, size)])

    def call_cost(self, x: np.ndarray, look: Look) -> Trace:
        try:
            return super().call_cost(x, look)
        except NeedsValue:
            shots, circuits, calls = self.account.ledger.spent
            raise ValueError(
                "The cost needs a measured value as a number, so what it sends next is not known "
                f"before that has run (shots: {shots:,}, circuits: {circuits:,}, jobs: {calls:,}). "
                "Quote the cost without its logging and branches, and add that for each look."
            ) from None


def _task_of_look(shots: int, recorded: Recorded, size: int) -> Task:
    return Task.for_value(Trace.of_circuits(recorded, size), shots)
