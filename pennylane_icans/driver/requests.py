"""Measures and prices requests, whether the cost returns expectation values or raw samples."""

import math
from collections.abc import Sequence

import numpy as np

from pennylane_icans.driver.job import Task
from pennylane_icans.driver.repeats import Repeats, WholeRepeats, add_repeats, tasks_for
from pennylane_icans.driver.step import DryStep, Step
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import STEP_RESAMPLES, Value
from pennylane_icans.methods.base import TracePoint
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import Request, ValuesRequest
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.undifferentiated import Kind

#: What came back for one point. Both kinds can estimate the cost there.
Point = Samples | Repeats


def measure(step: Step, requests: Sequence[Request]) -> list[list[Point]]:
    """Run some requests as one job, and return what each point of each request gave."""
    if on_samples := _on_samples(step, requests):
        repeats = [[Repeats(step, x) for x in request.points] for request in on_samples]
        wanted = [
            (point, request.shots)
            for points, request in zip(repeats, on_samples)
            for point in points
        ]
        add_repeats(step, wanted)
        return [list(points) for points in repeats]
    tasks = [step.tasks(request) for request in requests]
    samples = iter(step.run([task for of_request in tasks for task in of_request]))
    return [[next(samples) for _ in of_request] for of_request in tasks]


def rehearse(step: DryStep, requests: Sequence[Request]) -> None:
    """Add to a dry step's account what the first job of ``measure`` would spend."""
    if on_samples := _on_samples(step, requests):
        step.sampler.check_raw_samples()
        tasks = [
            task
            for request in on_samples
            for x in request.points
            for task in _tasks_on_samples(step, x, request.shots)
        ]
        step.rehearse(tasks, _whole_repeats(step))
    else:
        step.rehearse([task for request in requests for task in step.tasks(request)])


def quote(step: Step, request: Request, like: TracePoint | None = None) -> Bill:
    """Return what a request would spend if there were no budget.

    With ``like``, every point is priced as that one, so that the cost need not be called again.
    """
    if isinstance(request, ValuesRequest):
        first = like or TracePoint(request.points[0], request.shots)
        if step.find_kind(first.point, first.look_shots) is Kind.SAMPLED:
            tasks = _tasks_on_samples(step, first.point, request.shots)
            return step.quote(tasks * len(request.points), WholeRepeats())
    traced = step.trace(like.point, like.look_shots) if like else None
    return step.quote(step.tasks(request, traced))


def value_of(point: Point, with_errors: bool) -> Value:
    """Estimate the cost at a point of a step. Errors that are not asked for are NaN."""
    if with_errors:
        return point.value_with_error(STEP_RESAMPLES)
    return Value(point.value(), math.nan, math.nan, math.nan)


def _on_samples(step: Step, requests: Sequence[Request]) -> list[ValuesRequest]:
    """Return the requests if they ask for values of a cost on samples, and otherwise none."""
    first = requests[0]
    if not isinstance(first, ValuesRequest):
        return []
    if step.find_kind(first.points[0], first.shots) is not Kind.SAMPLED:
        return []
    return [request for request in requests if isinstance(request, ValuesRequest)]


def _tasks_on_samples(step: Step, x: np.ndarray, shots: int) -> list[Task]:
    return tasks_for(Repeats(step, x).first, shots, step.plan.max_shots)


def _whole_repeats(step: Step) -> Plan:
    return WholeRepeats(max_shots=step.plan.max_shots)
