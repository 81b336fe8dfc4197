"""The gradient method's update, as a chain of parts that each keep their own state.

The *iterate* follows the noisy gradients, and its running average is what the user gets.
"""

from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.average import Average
from pennylane_icans.methods.descent.edges import Edges
from pennylane_icans.methods.descent.guard import Guard
from pennylane_icans.methods.descent.metric import Metric
from pennylane_icans.methods.descent.observation import SIGMAS, TINY, WINDOW, Observation
from pennylane_icans.methods.descent.roughness import Roughness
from pennylane_icans.methods.descent.schedule import Schedule
from pennylane_icans.methods.descent.secant import Secants, has_time_to_explore
from pennylane_icans.methods.descent.shots import Shots
from pennylane_icans.methods.descent.start import Start, with_curvature_of_kinks
from pennylane_icans.spending.pacer import GROWTH


class State(NamedTuple):
    """The point at which the next step measures, and the state of each part.

    Attributes:
        has_changed: 1 if the cost has changed since the latest step
    """

    iterate: np.ndarray
    metric: Metric
    guard: Guard
    roughness: Roughness
    schedule: Schedule
    secants: Secants
    average: Average
    start: Start
    shots: Shots
    edges: Edges = Edges()
    has_changed: int = 0

    @property
    def returned(self) -> np.ndarray:
        """The parameters that the latest step returned."""
        return self.average.mean


def initial_state(size: int) -> State:
    """Return the state before the first step."""
    zero = np.zeros(size)
    return State(
        iterate=zero,
        metric=Metric(0, 0.0, zero, 0.0, zero, zero),
        guard=Guard(),
        roughness=Roughness(zero),
        schedule=Schedule(),
        secants=Secants(),
        average=Average(zero),
        start=Start(),
        shots=Shots(),
    )


def update(state: State, seen: Observation) -> State:
    """Take in a gradient at the iterate, and return the state after that step."""
    if not state.edges.inside.size:
        state = state._replace(edges=Edges.at(state.iterate))
    if state.has_changed:
        state = _after_change(state, seen)
    in_bowl = with_curvature_of_kinks(seen)
    metric = state.metric.after(in_bowl)
    if not state.start.is_held:
        return _descend(state, _projected(seen, state.iterate), metric)
    start = state.start.after(_projected(in_bowl, state.iterate), metric)
    if not start.is_warm:
        metric = state.metric.after(seen)
    if start.is_held:  # The next step doubles the shots at the start.
        shots = state.shots._replace(wanted=start.shots)
        return state._replace(metric=metric, start=start, shots=shots)
    # After a warm start, no step may be noisier than one that follows so many shots.
    schedule = state.schedule._replace(earliest=start.shots if start.is_warm else 0.0)
    state = state._replace(start=type(start)(is_held=0), schedule=schedule)
    return _descend(state, start.pooled(_projected(seen, state.iterate)), metric)


def _projected(seen: Observation, iterate: np.ndarray) -> Observation:
    """Take out the slopes that lead across a bound."""
    if seen.box is None:
        return seen
    return seen._replace(gradient=seen.box.projected(seen.gradient, iterate))


def _descend(state: State, measured: Observation, metric: Metric) -> State:
    """Move the iterate down the gradient."""
    # A slope that leads across an edge is no descent that is still to come.
    is_blocked = state.edges.is_blocked(measured)
    seen = measured
    if is_blocked.any():
        seen = measured._replace(gradient=np.where(is_blocked, 0.0, measured.gradient))
    stiffness = metric.stiffness
    guard = state.guard.after(seen, metric.size)
    roughness = state.roughness.after(seen, stiffness)
    effective_shots = roughness.effective_shots(seen, metric)
    # A step with spare shots counts only as far as its gradient is noise: descent is not yet over.
    noise_share = _noise_share(seen, stiffness) if seen.has_spare_shots else 1.0
    schedule = state.schedule._replace(clock=state.schedule.clock + noise_share * effective_shots)
    used_for_heat = seen.budget_used if seen.may_have_valleys else None
    per_shot = schedule.stepsize_per_shot(metric.noise, metric.total_shots, used_for_heat)
    stepsize = per_shot * effective_shots * roughness.damping
    largest = guard.largest_stepsize(seen.gates)

    # This is 1 on a slope far above the noise, and 0 once the noise explains much of it.
    slope_clarity = max(0.0, 1 - SIGMAS * noise_share)
    eagerness = slope_clarity * has_time_to_explore(metric.steps, seen.budget_used)
    secants = state.secants.after(state.iterate, seen)
    change = secants.move(seen, stiffness, stepsize, largest, guard.gain, eagerness)
    parameter_stepsizes = None
    if change is None:
        stepsize = min(stepsize, largest)
        parameter_stepsizes = stepsize / stiffness
        change = -parameter_stepsizes * seen.gradient
    if is_blocked.any():
        toward_edge = -min(stepsize, largest) / stiffness * measured.gradient
        change = np.where(is_blocked, toward_edge, change)
    edges, change = state.edges.after(state.iterate, measured, change)
    iterate = state.iterate + change
    if seen.box:
        iterate = seen.box.clip(iterate)
        change = iterate - state.iterate

    # On a clear slope the earlier iterates are higher, and a mean of them would only lag.
    retention = (1 - slope_clarity) * state.average.retention(seen, metric, stepsize)
    if state.guard.has_failed(seen):  # The iterates that led to that count for half.
        retention /= 2
    if not edges.taken_back.any():  # Otherwise the cost may rise, and no step size is to blame.
        guard = guard.expecting(seen, change, parameter_stepsizes)
    return state._replace(
        iterate=iterate,
        metric=metric,
        guard=guard,
        roughness=roughness,
        schedule=schedule,
        secants=secants,
        average=state.average.after(iterate, seen.shots, retention).within(seen.box),
        shots=state.shots.after(metric.total_shots, largest / per_shot, seen.circuits),
        edges=edges,
    )


def _noise_share(seen: Observation, stiffness: np.ndarray) -> float:
    """Return the part of the squared gradient that its noise explains."""
    noise = (seen.noise / stiffness).sum()
    square = (seen.gradient**2 / stiffness).sum()
    return float(noise / square) if noise < square else 1.0


def continue_from(state: State, given: np.ndarray) -> State:
    """Take up parameters that the user changed, as early in the schedule as the change needs."""
    if not state.metric.steps:
        return state._replace(iterate=given, average=state.average._replace(mean=given))
    is_changed = given != state.returned
    if not is_changed.any():
        return state
    # These are chords and not arcs, so that a whole period of a parameter's gates is no change.
    chords = 2 * np.sin(np.sqrt(state.metric.frequency) * (given - state.returned) / 2)
    state = _rewound(state, float(chords @ chords))
    return state._replace(
        iterate=np.where(is_changed, given, state.iterate),
        edges=Edges(),
        average=state.average._replace(mean=given),
    )


def _after_change(state: State, seen: Observation) -> State:
    """Take up a changed cost, whose gradient shows how far the minimum has moved."""
    metric = state.metric.after(seen)
    squared_slopes = np.maximum(_projected(seen, state.iterate).gradient ** 2 - seen.noise, 0.0)
    squared_distance = float(squared_slopes / metric.stiffness**2 @ metric.frequency)
    way_back = state.edges.way_back(state.iterate, seen)
    squared_distance += float(way_back @ way_back) * float(metric.frequency.max())
    return _rewound(state, squared_distance)._replace(has_changed=0)


def _rewound(state: State, squared_distance: float) -> State:
    """Set all counts of shots back to where a run is about so far from its minimum, in radians."""
    shots = len(state.iterate) / max(squared_distance, TINY)
    return state._replace(
        metric=state.metric._replace(total_shots=min(state.metric.total_shots, shots)),
        guard=state.guard._replace(target=None, lowest=None),
        schedule=state.schedule._replace(
            clock=min(state.schedule.clock, shots), earliest=min(state.schedule.earliest, shots)
        ),
        secants=type(state.secants)(),
        average=state.average._replace(weight=min(state.average.weight, shots)),
        start=state.start._replace(shots=min(state.start.shots, shots)),
        shots=state.shots._replace(wanted=min(state.shots.wanted, GROWTH * shots)),
    )


def taking_over(origin: np.ndarray, point: np.ndarray, shots: float) -> State:
    """Return the state of a run that another method has brought from ``origin`` to ``point``.

    It goes on as if it had spent those ``shots`` a circuit itself, with the heat that the budget
    plans for then. The first gradient shows whether the point is as good as that.
    """
    state = initial_state(len(point))
    return state._replace(
        iterate=point,
        metric=state.metric._replace(total_shots=shots),
        schedule=Schedule(clock=shots),
        average=Average(point, WINDOW * shots),
        start=Start(is_held=0),
        shots=Shots(wanted=GROWTH * shots),
        edges=Edges.at(origin),
        has_changed=1,
    )
