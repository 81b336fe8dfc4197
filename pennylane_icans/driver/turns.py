"""Takes a method through one step: show it a view, measure what it asks for, and tell it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NoReturn, cast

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
    TracePoint,
    View,
)
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.planning.requests import GradientRequest, Request, ValuesRequest
from pennylane_icans.spending.budget import Budget
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.classical import ClassicalPart
from pennylane_icans.tracing.undifferentiated import Kind

#: A check needs so many shots a circuit for an error bar that means something.
_FEWEST_CHECK_SHOTS = 16
_CHECK_RESAMPLES = 40


class CheckOrder(NamedTuple):
    """A point at which the referee wants the cost, and what may be spent on that."""

    point: np.ndarray
    allowance: Budget


class Extras(NamedTuple):
    """What a step measures for others, in the job of the method.

    Attributes:
        value: whether to measure the cost at the given parameters for the user
        check: it is left out if its allowance is too small for an error bar
    """

    value: bool = False
    check: CheckOrder | None = None


@dataclass(frozen=True)
class Turn[State]:
    """A method with its state, and what the user wants of its next step.

    Attributes:
        latest_params: what the method's latest step returned; None before the first
    """

    method: Method[State]
    state: State
    latest_params: np.ndarray | None = None
    extras: Extras = Extras()  # noqa: RUF009 - a tuple


@dataclass(frozen=True)
class TakenStep[State]:
    """A step that has succeeded.

    Attributes:
        request: what the method asked for
        points: what came back for each point of that
        trace: the whole cost at the point of a gradient
        value_circuits: those that a value of the cost needs, as far as the step has seen
        check: the cost that the step measured for the referee, if it did
    """

    params: np.ndarray
    state: State
    record: StepEstimate
    request: Request
    points: list[Point]
    trace: Trace | None
    value_circuits: int
    check: Value | None


class _Asked[State](NamedTuple):
    """The method's state and request, and those that join it for the user and the referee."""

    state: State
    request: Request
    for_user: ValuesRequest | None = None
    for_referee: ValuesRequest | None = None

    @property
    def requests(self) -> list[Request]:
        return [request for request in (self.request, self.for_user, self.for_referee) if request]


def take_step[State](step: Step, turn: Turn[State]) -> TakenStep[State]:
    """Measure what a method asks for in one job, and return where it moves."""
    asked = _ask(step, turn)
    request = asked.request
    points, *extras = measure(step, asked.requests)
    outcome: Outcome[State]
    if isinstance(request, GradientRequest):
        gradient = _gradient(step, cast(Samples, points[0]))
        outcome = turn.method.tell_gradient(asked.state, request, gradient)
    else:
        outcome = turn.method.tell_values(asked.state, request, _values(step, request, points))
    samples = [point for point in points if isinstance(point, Samples)]
    if samples:
        step.learn(samples)
    report = outcome.report
    if asked.for_user:
        report = report._replace(value=value_of(extras[0][0], with_errors=False))
    box = step.box
    return TakenStep(
        params=box.clip(outcome.params) if box else outcome.params,
        state=outcome.state,
        record=_record(step, report, request),
        request=request,
        points=points,
        trace=step.trace(request.point, 0) if isinstance(request, GradientRequest) else None,
        value_circuits=samples[0].unshifted_circuits if samples else 1,
        check=extras[-1][0].value_with_error(_CHECK_RESAMPLES) if asked.for_referee else None,
    )


def quote_step[State](step: DryStep, turn: Turn[State]) -> Bill:
    """Return what ``take_step`` would spend up to its first job, and spend nothing."""
    rehearse(step, _ask(step, turn).requests)
    return step.account.ledger.spent


def next_request[State](step: DryStep, turn: Turn[State]) -> Request:
    """Return what the method would ask for."""
    return _ask(step, turn).request


def measure_gradient(step: Step, request: GradientRequest) -> StepEstimate:
    """Measure one gradient for no method."""
    (samples,) = step.run(step.tasks(request))
    return _record(step, Report.of(_gradient(step, samples)), request)


def _record(step: Step, report: Report, request: Request) -> StepEstimate:
    """Add to a report what its step has spent."""
    bill = step.account.step_bill
    value = report.value
    has_error = value and not math.isnan(value.standard_error)
    return StepEstimate(
        gradient=report.gradient,
        variance=report.variance * report.shots,
        shots=report.shots,
        shots_used=bill.shots,
        circuits=bill.circuits,
        device_calls=bill.calls,
        value=value.value if value else None,
        job_ids=tuple(step.sampler.receipts.job_ids),
        standard_error=value.standard_error if value and has_error else None,
        method=report.method,
        plan=step.plan.name_for(request),
        why=report.why,
    )


def _ask[State](step: Step, turn: Turn[State]) -> _Asked[State]:
    given = step.arguments.x
    state, trace_point = turn.method.prepare(turn.state, given)
    view = _view(step, turn, trace_point)
    state, request = turn.method.ask(state, view)
    if turn.latest_params is None and isinstance(request, GradientRequest):
        (task,) = step.tasks(request)
        warn_if_flat(step.plan.pack(task.trace, request).layout)
    for_user = None
    if turn.extras.value:
        request, for_user = _with_value(request, given)
    order = turn.extras.check
    return _Asked(state, request, for_user, _check(view, request, order) if order else None)


def _with_value(request: Request, given: np.ndarray) -> tuple[Request, ValuesRequest | None]:
    """Have a request measure the cost at the given parameters, or return a second that does."""
    if isinstance(request, ValuesRequest):
        is_included = np.array_equal(request.points[-1], given)
        return request, None if is_included else ValuesRequest([given], request.shots)
    shots = request.unshifted_shots or int(request.shots.max())
    if np.array_equal(request.point, given):
        return request._replace(unshifted_shots=shots), None
    return request, ValuesRequest([given], shots, request.selection)


def _check(view: View, request: Request, order: CheckOrder) -> ValuesRequest | None:
    """Return the largest request for a check that its allowance pays for."""
    allowance = order.allowance
    funds = Funds((allowance,))
    selection = request.selection and request.selection.for_values(funds, 1)
    fewest = max(view.plan.min_shots, _FEWEST_CHECK_SHOTS)
    circuits = _FEWEST_CHECK_SHOTS if selection else view.structure.value_circuits
    if funds.shots_left() < fewest * circuits:  # This spares most steps the quote.
        return None
    check = ValuesRequest([order.point], fewest, selection)
    bill = view.quote(check)
    overhead = Bill(0, bill.circuits, max(0, bill.calls - 1))
    multiple = funds.shots_left(overhead) / max(bill.shots, 1)
    if multiple < 1 or not allowance.allows(overhead):
        return None
    return check._replace(shots=int(min(fewest * multiple, view.plan.max_shots or math.inf)))


def _view[State](step: Step, turn: Turn[State], trace_point: TracePoint | None) -> View:
    """Trace the cost where the method wants it, and make the view of it."""
    given = step.arguments.x
    structure = CostStructure(_not_traced)
    quote_of: Callable[[Request], Bill] = _not_traced
    generator: Callable[[], np.random.Generator] = step.generator
    if trace_point:
        x, look_shots, needs_gradient = trace_point
        has_gradient = needs_gradient or step.find_kind(x, look_shots) is Kind.DIFFERENTIABLE
        traced = step.trace(x, look_shots) if has_gradient else None
        classical_part = ClassicalPart(step.cost, step.arguments, step.kwargs, step.kind)
        structure = CostStructure(partial(step.layout, x, look_shots), traced, x, classical_part)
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
        wants_value=turn.extras.value,
        box=step.box,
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
    curvature_variance = np.zeros(0)
    if request.with_curvature_variance:
        curvature_variance = samples.curvature_variance()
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
        box=step.box,
        curvature_variance=curvature_variance,
    )


def _values(step: Step, request: ValuesRequest, points: list[Point]) -> MeasuredValues:
    values = [value_of(point, request.with_errors) for point in points]
    total_shots = sum(point.total_shots for point in points)
    return MeasuredValues(values, points[0].shots, total_shots, step.account.funds, step.box)
