"""One step in progress. It takes a rule's requests through tracing, planning and sampling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.budget import Account
from pennylane_icans.gradients.counts import read_features
from pennylane_icans.gradients.estimate import GradientEstimate, Samples
from pennylane_icans.gradients.flat import warn_if_flat
from pennylane_icans.gradients.job import Job, Task
from pennylane_icans.limits import MAX_STEP_SHOTS, check_step_shots
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest
from pennylane_icans.sampling.ledger import Bill
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.readings import Estimates, NeedsValue
from pennylane_icans.tracing.recording import Look, Recorded
from pennylane_icans.tracing.trace import trace

#: The search for the largest job that fits ends within this many shots a circuit.
_RESOLUTION = 1e-3


@dataclass
class Step:
    """Measures what a rule asks for, within the budgets, and counts what that spends.

    Attributes:
        wants_value: whether the user asked for the cost at the given parameters as well
        is_first: whether it is the first step of an optimizer
        is_sampled: whether all that the step has asked for so far has come back
        measured: the samples of each point of the latest job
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
        """Measure the cost at some points in one job. Also return the most shots of a circuit."""
        (found,) = self.measure([request])
        ran = (int(tally.shots.max()) for tally in found[0].tallies)
        return [samples.value() for samples in found], max(ran, default=request.shots)

    def measure(self, requests: Sequence[Request]) -> list[list[Samples]]:
        """Run some requests as one job, and return the samples of each point of each request."""
        tasks = list(map(self._tasks, requests))
        if self.is_first and isinstance(requests[0], GradientRequest):
            warn_if_flat(self.plan.pack(tasks[0][0].trace).layout)
        found = iter(self.run([task for own in tasks for task in own]))
        return [[next(found) for _ in own] for own in tasks]

    def quote(self, request: Request) -> Bill:
        """Return what a request would spend if there were no budget."""
        return self.quote_tasks(self._tasks(request))

    def quote_tasks(self, tasks: Sequence[Task]) -> Bill:
        """Return what ``run`` would spend if there were no budget."""
        mark = self.sampler.mark()
        bill = Job(tasks, self.plan, self.sampler).order.bill
        self.sampler.rewind(mark)
        return bill

    def record(
        self, gradient: np.ndarray, variance: Any, shots: np.ndarray, value: float | None
    ) -> GradientEstimate:
        """Make the record of the step. ``variance`` is that of the gradient, or NaN."""
        return GradientEstimate(gradient, variance * shots, shots, *self.account.step_bill, value)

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

    def call_cost(self, x: np.ndarray, look: Look) -> Trace:
        """Trace the cost anew. ``look`` supplies the measured values that it needs as numbers."""
        try:
            return trace(self.cost, self.arguments, self.kwargs, x, look)
        except NeedsValue:
            shots, circuits, calls = self.account.not_run
            raise ValueError(
                "The cost needs a measured value as a number, so what it sends next is not known "
                f"before that has run (shots: {shots:,}, circuits: {circuits:,}, jobs: {calls:,}). "
                "Quote the cost without its logging and branches, and add that for each look."
            ) from None

    def run(self, tasks: Sequence[Task]) -> list[Samples]:
        """Run traced circuits as one job, scaled down to fit the budgets if need be."""
        return self._send(self._largest_job_that_fits(tasks))

    def _tasks(self, request: Request) -> list[Task]:
        if isinstance(request, ValuesRequest):
            traces = (self.trace(x, request.shots) for x in request.points)
            return [Task.for_value(traced, request.shots) for traced in traces]
        shots = request.unshifted_shots or int(request.shots.max())
        return [Task(self.trace(request.point, shots), request)]

    def _look(self, shots: int, recorded: Recorded, size: int) -> Estimates | None:
        """Measure all the features that a cost has recorded, because it needs one as a number."""
        job = self._largest_job_that_fits(
            [Task.for_value(Trace.of_circuits(recorded, size), shots)]
        )
        if self.account.conditions.is_dry_run and not self.account.broken_by(job.order.bill):
            self.account.not_run = self.account.not_run.plus(job.order.bill)
            return None
        (samples,) = self._send(job)
        return read_features(samples.layout.blocks, samples.unshifted, size)

    def _largest_job_that_fits(self, tasks: Sequence[Task]) -> Job:
        """Search for it by bisection. If none fits, return the smallest."""
        mark, conditions = self.sampler.mark(), self.account.conditions

        def fits(job: Job) -> bool:
            is_too_dear = conditions.may_shrink and self.account.broken_by(job.order.bill)
            return job.order.bill.shots <= MAX_STEP_SHOTS and not is_too_dear

        def shrunk(factor: float) -> Job:
            self.sampler.rewind(mark)
            smaller = [Task(traced, self.plan.shrink(own, factor)) for traced, own in tasks]
            return Job(smaller, self.plan, self.sampler)

        job = Job(tasks, self.plan, self.sampler)
        if conditions.is_exact or fits(job):
            return job
        most = max(own.shots.max(initial=own.unshifted_shots) for _, own in tasks)
        low, high = 0.0, float(fits(shrunk(0.0)))
        while (high - low) * most > _RESOLUTION:
            middle = (low + high) / 2
            low, high = (middle, high) if fits(shrunk(middle)) else (low, middle)
        return shrunk(low)

    def _send(self, job: Job) -> list[Samples]:
        account, bill = self.account, job.order.bill
        for shipment, _ in job.order.shipments:
            shipment.check_most(self.plan.max_shots)
        self.is_sampled = False
        if budget := account.broken_by(bill):
            raise ShotBudgetExhausted(budget.refusal(account.total, bill))
        check_step_shots(bill.shots)
        if account.conditions.before_sending:
            account.conditions.before_sending(bill.plus(account.not_run))
        self.measured = job.samples(self.sampler.run(job.order, account.ledger))
        self.is_sampled = True
        return self.measured
