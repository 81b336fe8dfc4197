"""One step in progress. It takes a rule's requests through tracing, planning and sampling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np

from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.driver.job import Job, Task
from pennylane_icans.driver.repeats import Repeats, WholeRepeats, add_repeats, tasks_for
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.counts import read_features
from pennylane_icans.gradients.estimate import GradientEstimate, Samples
from pennylane_icans.gradients.flat import warn_if_flat
from pennylane_icans.limits import MAX_STEP_SHOTS, check_step_shots
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.spending.budget import Account
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.arguments import Arguments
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


@dataclass(frozen=True, eq=False)
class StepEstimate(GradientEstimate):
    """What an optimizer's step measured.

    Attributes:
        job_ids: the service's name for each job that it billed; empty on a simulator
    """

    job_ids: tuple[str, ...] = ()


@dataclass
class Step:
    """Measures what a rule asks for, within the budgets, and counts what that spends.

    Attributes:
        wants_value: whether the user asked for the cost at the given parameters as well
        is_first: whether it is the first step of an optimizer
        is_sampled: whether all that the step has asked for so far has come back
        measured: the samples of each point of the latest job
        kind: that of the cost, once a request for values has shown it
    """

    cost: Callable[..., Any]
    arguments: Arguments
    kwargs: dict[str, Any]
    sampler: Sampler
    plan: Plan = field(default_factory=Plan)
    account: Account = field(default_factory=Account)
    wants_value: bool = False
    is_first: bool = False
    is_sampled: bool = False
    measured: list[Samples] = field(default_factory=list)
    kind: Kind = Kind.DIFFERENTIABLE
    _traces: dict[bytes, Trace] = field(default_factory=dict)

    def gradient(self, request: GradientRequest) -> GradientEstimate:
        """Measure a gradient in one job, and return the record of the step."""
        if self.wants_value and not request.unshifted_shots:
            request = request._replace(unshifted_shots=int(request.shots.max()))
        ((samples,),) = self.measure([request])
        gradient, variance = samples.gradient()
        value = samples.value() if samples.has_value else None
        self.plan.learn([samples])
        return self.record(gradient, variance, self.shots_as_run(samples), value)

    def values(self, request: ValuesRequest) -> tuple[list[float], int]:
        """Measure the cost at some points in one job. Also return the shots of a circuit."""
        (found,) = self.measure([request])
        return [point.value() for point in found], found[0].shots

    def measure(self, requests: Sequence[Request]) -> list[list[Any]]:
        """Run some requests as one job, and return what each point of each request gave.

        That is its ``Samples``, or for a cost on samples its ``Repeats``. Both estimate a value.
        """
        first = requests[0]
        if isinstance(first, ValuesRequest) and self._is_on_samples(first.points[0], first.shots):
            asked = cast(Sequence[ValuesRequest], requests)
            points = [[Repeats(self, x) for x in own.points] for own in asked]
            add_repeats(self, [(p, r.shots) for own, r in zip(points, asked) for p in own])
            return points
        tasks = list(map(self._tasks, requests))
        if self.is_first and isinstance(requests[0], GradientRequest):
            warn_if_flat(self.plan.pack(tasks[0][0].trace).layout)
        found = iter(self.run([task for own in tasks for task in own]))
        return [[next(found) for _ in own] for own in tasks]

    def quote(self, request: Request, look_shots: int | None = None) -> Bill:
        """Return what a request would spend if there were no budget.

        Looks at measured values do run. They get ``look_shots``, or the shots of the request.
        """
        if isinstance(request, GradientRequest):
            return self.quote_tasks(self._tasks(request))
        points, shots = request
        if self._is_on_samples(points[0], look_shots or shots):
            tasks = tasks_for(Repeats(self, points[0]).first, shots, self.plan.max_shots)
            return self.quote_tasks(tasks * len(points), WholeRepeats())
        return self.quote_tasks(
            [Task.for_value(self.trace(x, look_shots or shots), shots) for x in points]
        )

    def quote_tasks(self, tasks: Sequence[Task], plan: Plan | None = None) -> Bill:
        """Return what ``run`` would spend if there were no budget, and nothing were paid."""
        mark = self.sampler.mark()
        bill = Job(tasks, plan or self.plan, self.sampler).order.planned
        self.sampler.rewind(mark)
        return bill

    def record(
        self, gradient: np.ndarray, variance: Any, shots: np.ndarray, value: float | None
    ) -> StepEstimate:
        """Make the record of the step. ``variance`` is that of the gradient, or NaN."""
        bill, job_ids = self.account.step_bill, tuple(self.sampler.receipts.job_ids)
        return StepEstimate(gradient, variance * shots, shots, *bill, value, job_ids)

    def shots_as_run(self, samples: Samples) -> np.ndarray:
        """Return the shots that each parameter really got in a gradient."""
        planned, ran = (
            [own.shots for own in side] for side in (samples.allocations, samples.tallies)
        )
        return self.plan.shots_as_run(samples.layout, samples.request, planned, ran)

    def generator(self, traced: Trace | None = None) -> np.random.Generator:
        """Return the run's random generator. The device of a trace seeds it, if nothing has."""
        return self.sampler.generator(traced and traced.layout.blocks[0].device)

    def trace(self, x: np.ndarray, shots: int) -> Trace:
        """Trace the cost at ``x``, once a step. A look at a value gets ``shots`` a circuit."""
        if (key := x.tobytes()) not in self._traces:
            self._traces[key] = self.call_cost(x, partial(self._look, shots))
        return self._traces[key]

    def layout(self, x: np.ndarray, shots: int) -> Layout:
        """Return the circuits of the cost and how they depend on the parameters, for any kind."""
        self._is_on_samples(x, shots)
        if self.kind is Kind.DIFFERENTIABLE:
            return self.trace(x, shots).layout
        return layout_by_differences(self.kind, self.cost, self.arguments, self.kwargs, x)

    def _is_on_samples(self, x: np.ndarray, shots: int) -> bool:
        """Settle ``kind`` for a rule that needs no gradient, and tell whether it is on samples."""
        if self.kind is Kind.DIFFERENTIABLE:
            try:
                self.trace(x, shots)
            except ValueError as error:
                self.kind = kind_after(error, self.cost, self.arguments, self.kwargs, x)
        return self.kind is Kind.SAMPLED

    def call_cost(self, x: np.ndarray, look: Look) -> Trace:
        """Trace the cost anew. ``look`` supplies the measured values that it needs as numbers."""
        try:
            tracer = trace_at if self.kind is Kind.NO_SHIFT_RULE else trace
            return tracer(self.cost, self.arguments, self.kwargs, x, look)
        except NeedsValue:
            shots, circuits, calls = self.account.not_run
            raise ValueError(
                "The cost needs a measured value as a number, so what it sends next is not known "
                f"before that has run (shots: {shots:,}, circuits: {circuits:,}, jobs: {calls:,}). "
                "Quote the cost without its logging and branches, and add that for each look."
            ) from None

    def run(self, tasks: Sequence[Task], plan: Plan | None = None) -> list[Samples]:
        """Run traced circuits as one job, scaled down to fit the budgets if need be."""
        return self._send(self._largest_job_that_fits(tasks, plan or self.plan))

    def _tasks(self, request: Request) -> list[Task]:
        if isinstance(request, ValuesRequest):
            traces = (self.trace(x, request.shots) for x in request.points)
            return [Task.for_value(traced, request.shots) for traced in traces]
        shots = request.unshifted_shots or int(request.shots.max())
        return [Task(self.trace(request.point, shots), request)]

    def _look(self, shots: int, recorded: Recorded, size: int) -> Estimates | None:
        """Measure all the features that a cost has recorded, because it needs one as a number."""
        job = self._largest_job_that_fits(
            [Task.for_value(Trace.of_circuits(recorded, size), shots)], self.plan
        )
        if self.account.conditions.is_dry_run and not self.account.broken_by(job.order.bill):
            self.account.not_run = self.account.not_run.plus(job.order.bill)
            return None
        (samples,) = self._send(job)
        return read_features(samples.layout.blocks, samples.unshifted, size)

    def _largest_job_that_fits(self, tasks: Sequence[Task], plan: Plan) -> Job:
        """Search for it by bisection. If none fits, return the smallest."""
        mark, account, conditions = self.sampler.mark(), self.account, self.account.conditions
        if self.sampler.receipts.tickets and not conditions.is_dry_run:
            self._fetch(tasks)

        def fits(job: Job) -> bool:
            bills = [job.order.bill]
            if any(account.prepaid):  # A repeated step shrinks as its first attempt did.
                bills.append(job.order.planned.minus(account.prepaid))
            is_too_dear = conditions.may_shrink and any(map(account.broken_by, bills))
            return job.order.bill.shots <= MAX_STEP_SHOTS and not is_too_dear

        def shrunk(factor: float) -> Job:
            self.sampler.rewind(mark)
            smaller = [Task(traced, plan.shrink(own, factor)) for traced, own in tasks]
            return Job(smaller, plan, self.sampler)

        job = Job(tasks, plan, self.sampler)
        if conditions.is_exact or fits(job):
            return job
        most = max(own.shots.max(initial=own.unshifted_shots) for _, own in tasks)
        low, high = 0.0, float(fits(shrunk(0.0)))
        while (high - low) * most > _RESOLUTION:
            middle = (low + high) / 2
            low, high = (middle, high) if fits(shrunk(middle)) else (low, middle)
        return shrunk(low)

    def _fetch(self, tasks: Sequence[Task]) -> None:
        """Settle the jobs that earlier attempts left behind, before anything new is sent."""
        account, before, self.is_sampled = self.account, self.account.ledger.spent, False
        self.sampler.fetch((b.device for task in tasks for b in task.trace.layout.blocks), account)
        account.use_prepaid(before.minus(account.ledger.spent))

    def _send(self, job: Job) -> list[Samples]:
        account, bill = self.account, job.order.bill
        self.sampler.check(job.order, self.plan.max_shots, account.prices)
        self.is_sampled = False
        if budget := account.broken_by(bill):
            raise ShotBudgetExhausted(budget.refusal(account.total, bill))
        check_step_shots(bill.shots)
        if account.conditions.before_sending:
            account.conditions.before_sending(bill.plus(account.not_run))
        tallies = self.sampler.run(job.order, account)
        if any(account.prepaid):
            account.use_prepaid(job.order.planned.minus(bill))
        self.is_sampled = True
        self.measured = job.samples(tallies)
        return self.measured
