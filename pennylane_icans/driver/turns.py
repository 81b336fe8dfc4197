"""Takes a method through one step: show it a view, measure what it asks for, and tell it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NoReturn, cast

import numpy as np

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.driver.requests import Point, measure, quote, rehearse, value_of
from pennylane_icans.driver.step import DryStep, Step
from pennylane_icans.gradients.estimate import Samples, StepEstimate
from pennylane_icans.gradients.flat import warn_if_flat
from pennylane_icans.gradients.value import Value
from pennylane_icans.methods.base import (
    MeasuredGradient,
    MeasuredValues,
    Method,
    Outcome,
    Report,
    State,
    TracePoint,
    View,
)
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.undifferentiated import Kind


@dataclass(frozen=True)
class Turn(Generic[State]):
    """A method with its state, and what the user wants of its next step.

    Attributes:
        latest_params: what the method's latest step returned; None before the first
        wants_value: whether to measure the cost at the given parameters as well
    """

    method: Method[State]
    state: State
    latest_params: np.ndarray | None = None
    wants_value: bool = False


@dataclass(frozen=True)
class TakenStep(Generic[State]):
    """A step that has succeeded.

    Attributes:
        request: what the method asked for
        points: what came back for each point of that
        plan: the name of the plan that served it
        trace: the whole cost at the point of a gradient
    """

    params: np.ndarray
    state: State
    record: StepEstimate
    request: Request
    points: list[Point]
    plan: str
    trace: Trace | None


def take_step(step: Step, turn: Turn[State]) -> TakenStep[State]:
    """Measure what a method asks for in one job, and return where it moves."""
    state, request, for_user = _ask(step, turn)
    points, *at_given = measure(step, [request, *for_user])
    outcome: Outcome[State]
    if isinstance(request, GradientRequest):
        gradient = _gradient(step, cast(Samples, points[0]))
        outcome = turn.method.tell_gradient(state, request, gradient)
    else:
        outcome = turn.method.tell_values(state, request, _values(step, request, points))
    samples = [point for point in points if isinstance(point, Samples)]
    if samples:
        step.learn(samples)
    report = outcome.report
    if at_given:
        report = report._replace(value=value_of(at_given[0][0], with_errors=False))
    return TakenStep(
        params=outcome.params,
        state=outcome.state,
        record=record_of(step, report),
        request=request,
        points=points,
        plan=step.plan.name_for(request),
        trace=step.trace(request.point, 0) if isinstance(request, GradientRequest) else None,
    )


def quote_step(step: DryStep, turn: Turn[State]) -> Bill:
    """Return what ``take_step`` would spend up to its first job, and spend nothing."""
    _, request, for_user = _ask(step, turn)
    rehearse(step, [request, *for_user])
    return step.account.ledger.spent


def measure_gradient(step: Step, request: GradientRequest) -> StepEstimate:
    """Measure one gradient for no method."""
    (samples,) = step.run(step.tasks(request))
    return record_of(step, Report.of(_gradient(step, samples)))


def record_of(step: Step, report: Report) -> StepEstimate:
    """Add to a report what its step has spent."""
    bill = step.account.step_bill
    return StepEstimate(
        gradient=report.gradient,
        variance=report.variance * report.shots,
        shots=report.shots,
        shots_used=bill.shots,
        circuits=bill.circuits,
        device_calls=bill.calls,
        value=report.value.value if report.value else None,
        job_ids=tuple(step.sampler.receipts.job_ids),
    )


def _ask(step: Step, turn: Turn[State]) -> tuple[State, Request, list[ValuesRequest]]:
    """Return the method's state and request, and any further request for the user's value."""
    given = step.arguments.x
    state, trace_point = turn.method.prepare(turn.state, given)
    state, request = turn.method.ask(state, _view(step, turn, trace_point))
    if turn.latest_params is None and isinstance(request, GradientRequest):
        (task,) = step.tasks(request)
        warn_if_flat(step.plan.pack(task.trace, request).layout)
    if not turn.wants_value:
        return state, request, []
    if isinstance(request, ValuesRequest):
        is_included = np.array_equal(request.points[-1], given)
        return state, request, [] if is_included else [ValuesRequest([given], request.shots)]
    shots = request.unshifted_shots or int(request.shots.max())
    if np.array_equal(request.point, given):
        return state, request._replace(unshifted_shots=shots), []
    return state, request, [ValuesRequest([given], shots, request.selection)]


def _view(step: Step, turn: Turn[State], trace_point: TracePoint | None) -> View:
    """Trace the cost where the method wants it, and make the view of it."""
    given = step.arguments.x
    structure = CostStructure(_not_traced)
    quote_of: Callable[[Request], Bill] = _not_traced
    generator: Callable[[], np.random.Generator] = step.generator
    if trace_point:
        x, look_shots, needs_gradient = trace_point
        has_gradient = needs_gradient or step.find_kind(x, look_shots) is Kind.DIFFERENTIABLE
        traced = step.trace(x, look_shots) if has_gradient else None
        structure = CostStructure(partial(step.layout, x, look_shots), traced)
        quote_of = partial(quote, step, like=trace_point)
        generator = partial(_seeded_generator, step, trace_point)
    return View(
        given=given,
        structure=structure,
        plan=step.plan,
        funds=step.account.funds,
        quote=quote_of,
        generator=generator,
        is_continued=turn.latest_params is not None and np.array_equal(turn.latest_params, given),
        wants_value=turn.wants_value,
    )


def _not_traced(*_: object) -> NoReturn:
    raise RuntimeError("The method named no TracePoint, so its view shows nothing of the cost.")


def _seeded_generator(step: Step, trace_point: TracePoint) -> np.random.Generator:
    """Return the run's generator. If it has no seed yet, the cost's device gives one."""
    if step.sampler.rng is not None:
        return step.sampler.rng
    layout = step.layout(trace_point.point, trace_point.look_shots)
    return step.sampler.generator(layout.blocks[0].device)


def _gradient(step: Step, samples: Samples) -> MeasuredGradient:
    """Turn the samples of a gradient into plain numbers."""
    request = samples.request
    gradient, variance = samples.gradient()
    value: Value | None = None
    if samples.has_value:
        value = value_of(samples, with_errors=request.with_curvature)
    return MeasuredGradient(
        request=request,
        gradient=gradient,
        variance=variance,
        shot_variance=samples.shot_variance,
        shots=step.shots_as_run(samples),
        total_shots=samples.total_shots,
        value=value,
        curvature=samples.curvature() if request.with_curvature else np.zeros(0),
        structure=CostStructure(lambda: samples.layout),
        funds=step.account.funds,
    )


def _values(step: Step, request: ValuesRequest, points: list[Point]) -> MeasuredValues:
    values = [value_of(point, request.with_errors) for point in points]
    return MeasuredValues(values, points[0].shots, step.account.funds)
