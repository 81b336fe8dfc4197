"""The parts of AutoCANS in their order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto import momentum
from pennylane_icans.rules.auto.answer import Answer
from pennylane_icans.rules.auto.average import Average
from pennylane_icans.rules.auto.guard import Guard
from pennylane_icans.rules.auto.metric import Metric
from pennylane_icans.rules.auto.observation import TINY, Observation
from pennylane_icans.rules.auto.roughness import Roughness
from pennylane_icans.rules.auto.schedule import Schedule
from pennylane_icans.rules.auto.secant import Secants
from pennylane_icans.rules.auto.shots import GROWTH, Shots


class State(NamedTuple):
    """The point at which the next step measures, and the state of each part."""

    iterate: np.ndarray
    metric: Metric
    guard: Guard
    roughness: Roughness
    schedule: Schedule
    velocity: np.ndarray
    secants: Secants
    average: Average
    answer: Answer
    shots: Shots


def initial_state(size: int) -> State:
    """Before the first step."""
    zero = np.zeros(size)
    return State(
        zero,
        Metric(0, 0.0, zero, 0.0, zero, zero, np.zeros(0)),
        Guard(),
        Roughness(zero),
        Schedule(0.0, zero, 0.0),
        zero,
        Secants(),
        Average(zero, zero, 0.0),
        Answer(zero, zero),
        Shots(),
    )


def update(state: State, seen: Observation, without: str = "") -> State:
    """The state after a step. ``without`` names a part to leave out, for an ablation."""
    metric = state.metric.after(seen, without != "own-curvature")
    h = np.where(metric.frequency > 0, metric.frequency, 1.0) * metric.stiffness
    if metric.steps == 1:
        state = state._replace(average=state.average.begun(seen, metric))
    guard = Guard() if without == "guard" else state.guard
    if guard.has_failed(seen):  # What led here is no guide.
        state = state._replace(velocity=np.zeros(len(h)), average=state.average.after_failure())
    guard = guard.after(seen, metric.size)
    largest = guard.largest(seen.gates)
    roughness = state.roughness if without == "roughness" else state.roughness.after(seen, h)
    worth, noise = roughness.worth(seen, metric), roughness.noise(seen, h)

    schedule = state.schedule.after(seen, h, worth, noise, without != "drift")
    per_shot = schedule.per_shot(
        metric.noise, metric.spent, None if without == "heat" else seen.spent
    )
    wanted = per_shot * worth * roughness.damping

    is_secant = seen.is_dear and without != "secant"
    secants = state.secants.after(state.iterate, seen) if is_secant else Secants()
    move, velocity = secants.move(seen, h, wanted, largest, guard.gain), np.zeros(len(h))
    if move is None:
        # Momentum may not make up for what the guard took.
        wanted = min(
            wanted, largest if without == "momentum" else momentum.longest(largest, guard.gain)
        )
        move, velocity = momentum.move(state.velocity, seen, h, noise, wanted, largest)
    iterate = state.iterate + move.change
    guard = guard.expecting(seen, move.change, move.target)

    kept = (without != "average") * state.average.kept(seen, metric, move.length, schedule.excess)
    average = state.average.after(iterate - move.lead, seen.s, kept)
    returned = average.mean if without == "warm-start" else average.held_back(metric, h)
    answer = state.answer.after(seen, state.iterate, returned, kept, schedule.excess > 1)
    shots = state.shots.after(metric.spent, per_shot, largest)
    return State(
        iterate, metric, guard, roughness, schedule, velocity, secants, average, answer, shots
    )


def restart(state: State, given: np.ndarray) -> State:
    """Go on from parameters that the user changed, as early in the schedule as the change needs."""
    metric, average, returned = state.metric, state.average, state.answer.returned
    changed = (given != returned) | (metric.steps == 0)
    if not np.count_nonzero(changed):
        return state
    iterate, start, mean = (
        np.where(changed, given, old) for old in (state.iterate, average.start, average.mean)
    )
    # A chord and not an arc, so that wrapping an angle is no change.
    distance = np.sum((2 * np.sin(np.sqrt(metric.frequency) * (given - returned) / 2)) ** 2)
    shots = given.size / max(float(distance), TINY)
    return state._replace(
        iterate=iterate,
        metric=metric._replace(spent=min(metric.spent, shots)),
        guard=Guard(state.guard.gain, state.guard.scatter),
        schedule=state.schedule._replace(clock=min(state.schedule.clock, shots)),
        velocity=np.where(changed, 0.0, state.velocity),
        secants=Secants(),
        average=average._replace(start=start, mean=mean, weight=min(average.weight, shots)),
        answer=state.answer._replace(returned=given, weight=min(state.answer.weight, shots)),
        shots=state.shots._replace(s=min(state.shots.s, GROWTH * shots)),
    )
