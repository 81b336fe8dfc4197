"""The parts of AutoCANS in their order. A part is left out by starting with an idle one."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.answer import Answer
from pennylane_icans.methods.descent.average import Average
from pennylane_icans.methods.descent.guard import Guard
from pennylane_icans.methods.descent.metric import Metric
from pennylane_icans.methods.descent.observation import TINY, Observation
from pennylane_icans.methods.descent.roughness import Roughness
from pennylane_icans.methods.descent.schedule import Schedule
from pennylane_icans.methods.descent.secant import Secants
from pennylane_icans.methods.descent.shots import GROWTH, Shots
from pennylane_icans.methods.descent.start import Start


class State(NamedTuple):
    """The point at which the next step measures, and the state of each part."""

    iterate: np.ndarray
    metric: Metric
    guard: Guard
    roughness: Roughness
    schedule: Schedule
    secants: Secants
    average: Average
    start: Start
    answer: Answer
    shots: Shots


def initial_state(size: int) -> State:
    """Return the state before the first step."""
    zero = np.zeros(size)
    return State(
        zero,
        Metric(0, 0.0, zero, 0.0, zero, zero),
        Guard(),
        Roughness(zero),
        Schedule(),
        Secants(),
        Average(zero),
        Start(zero),
        Answer(zero, zero),
        Shots(),
    )


def update(state: State, seen: Observation) -> State:
    """Move the iterate down the measured gradient, and return the state after that step."""
    metric = state.metric.after(seen)
    stiffness, has_failed = metric.stiffness, state.guard.has_failed(seen)
    guard = state.guard.after(seen, metric.size)
    roughness = state.roughness.after(seen, stiffness)
    effective_shots = roughness.effective_shots(seen, metric)
    # A step with spare shots counts only as far as its gradient is noise: descent is not yet over.
    settled = _noise_share(seen, stiffness) if seen.has_spare_shots else 1.0
    schedule = state.schedule._replace(clock=state.schedule.clock + settled * effective_shots)
    per_shot = schedule.stepsize_per_shot(metric.noise, metric.total_shots, seen.budget_used)
    stepsize = per_shot * effective_shots * roughness.damping
    largest = guard.largest_stepsize(seen.gates)

    secants = state.secants.after(state.iterate, seen)
    change, of_parameters = secants.move(seen, stiffness, stepsize, largest, guard.gain), None
    if change is None:
        stepsize = min(stepsize, largest)
        of_parameters = stepsize / stiffness
        change = -of_parameters * seen.gradient
    iterate, guard = state.iterate + change, guard.expecting(seen, change, of_parameters)

    # After a step that failed, the iterates that led to it count for half.
    retention = state.average.retention(seen, metric, stepsize) / (1 + has_failed)
    average = state.average.after(iterate, seen.shots, retention)
    start = state.start.after(seen, metric, state.answer, has_failed)
    returned = start.shrunk(average.mean, metric, stiffness)
    answer = state.answer.after(seen, state.iterate, returned, retention)
    shots = state.shots.after(metric.total_shots, per_shot, largest)
    return State(
        iterate,
        metric,
        guard,
        roughness,
        schedule,
        secants,
        average,
        start,
        answer,
        shots,
    )


def _noise_share(seen: Observation, stiffness: np.ndarray) -> float:
    """Return the part of the squared gradient that its noise explains."""
    noise, square = (seen.noise / stiffness).sum(), (seen.gradient**2 / stiffness).sum()
    return float(noise / square) if noise < square else 1.0


def value(state: State) -> tuple[float, float]:
    """Return the cost at the returned parameters, and its standard error.

    As far as they were taken back to the start, the value that was measured there counts.
    """
    answer, start, mean = state.answer, state.start, state.average.mean
    if start.value is None:
        return answer.value, answer.standard_error
    taken_back, move = (
        state.metric.frequency @ (x - mean) ** 2 for x in (answer.returned, start.point)
    )
    weight, gap = min(1.0, taken_back / (move + TINY)), start.value - answer.value
    errors = answer.standard_error * (1 - weight), math.sqrt(start.noise) * weight
    return answer.value + weight * gap, math.hypot(*errors, weight * (1 - weight) * gap)


def continue_from(state: State, given: np.ndarray) -> State:
    """Take up parameters that the user changed, as early in the schedule as the change needs."""
    metric, average, returned = state.metric, state.average, state.answer.returned
    changed = (given != returned) | (metric.steps == 0)
    if not np.count_nonzero(changed):
        return state
    iterate, start, mean = (
        np.where(changed, given, old) for old in (state.iterate, state.start.point, average.mean)
    )
    # This is a chord and not an arc, so that wrapping an angle is no change.
    distance = np.sum((2 * np.sin(np.sqrt(metric.frequency) * (given - returned) / 2)) ** 2)
    shots = given.size / max(float(distance), TINY)
    return state._replace(
        iterate=iterate,
        metric=metric._replace(total_shots=min(metric.total_shots, shots)),
        guard=state.guard._replace(target=None, lowest=None),
        schedule=state.schedule._replace(clock=min(state.schedule.clock, shots)),
        secants=type(state.secants)(),
        average=average._replace(mean=mean, weight=min(average.weight, shots)),
        start=state.start._replace(point=start),
        answer=state.answer._replace(returned=given, weight=min(state.answer.weight, shots)),
        shots=state.shots._replace(wanted=min(state.shots.wanted, GROWTH * shots)),
    )
