"""AutoCANS as pure functions. docs/autocans.md explains each part under the same name.

Every constant is a pure number, so scaling or shifting the cost changes nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_TINY = 1e-280
#: Shots that are free count as if this many a circuit cost as much as the rest of a step.
_MOST_FREE_SHOTS = 1e5


class Constants(NamedTuple):
    """One setting for every problem."""

    heat: float = 0.7
    growth: float = 0.05
    tail: float = 0.35
    own_curvature: float = 0.35
    reheat: float = 1.0
    warm_start: float = 2.0
    shot_part: float = 0.7
    ample_shots: float = 300.0
    momentum: float = 0.6
    momentum_heat: float = 0.6
    average: bool = True
    by_parameter: bool = True
    by_group: bool = True
    guard: bool = True


class Observation(NamedTuple):
    """What a step measured at the iterate. ``noise`` is the variance of the gradient.

    ``frequency`` is each parameter's squared frequency, zero if it is unused, and ``gates`` the
    effective number of gates that it feeds.
    """

    s: float
    gradient: np.ndarray
    noise: np.ndarray
    variance: np.ndarray
    curvature: np.ndarray
    group_variance: np.ndarray
    value: float
    value_noise: float
    frequency: np.ndarray
    gates: np.ndarray


class State(NamedTuple):
    """``spent`` and ``clock`` are in shots a circuit. The clock runs back while there is drift."""

    k: int
    spent: float
    clock: float
    s: float
    start: np.ndarray
    iterate: np.ndarray
    mean: np.ndarray
    frequency: np.ndarray
    scale: float
    curvature: np.ndarray
    variance: np.ndarray
    group_variance: np.ndarray
    drift: np.ndarray
    drift_noise: float
    gain: float
    #: The cost that the next step should find at most, and the variance of that figure.
    target: float | None
    target_noise: float
    velocity: np.ndarray
    #: The least s, from the prices or the user.
    floor: float


def initial_state(size: int) -> State:
    """Before the first step."""
    zero = np.zeros(size)
    return State(
        k=0, spent=0.0, clock=0.0, s=2.0, start=zero, iterate=zero, mean=zero, frequency=zero,
        scale=0.0, curvature=zero, variance=zero, group_variance=np.zeros(0), drift=zero,
        drift_noise=0.0, gain=1.0, target=None, target_noise=0.0, velocity=zero, floor=2.0,
    )  # fmt: skip


def restart(state: State, returned: np.ndarray, given: np.ndarray) -> State:
    """Go on from parameters that the user changed, as early in the schedule as the change needs."""
    changed = (given != returned) | (state.k == 0)
    if not np.count_nonzero(changed):
        return state
    start, iterate, mean = (
        np.where(changed, given, old) for old in (state.start, state.iterate, state.mean)
    )
    # A chord and not an arc, so that wrapping an angle is no change.
    distance = np.sum((2 * np.sin(np.sqrt(state.frequency) * (given - returned) / 2)) ** 2)
    shots = given.size / max(float(distance), _TINY)
    return state._replace(
        start=start,
        iterate=iterate,
        mean=mean,
        target=None,
        velocity=np.where(changed, 0.0, state.velocity),
        spent=min(state.spent, shots),
        clock=min(state.clock, shots),
        s=min(state.s, max(2.0, shots / 20)),
    )


def worthwhile_shots(c: Constants, overhead: float, price_of_s: float) -> float:
    """The s at which the shots of a step cost a fair part of what its jobs and circuits do."""
    if not overhead:
        return 0.0
    even = overhead / max(price_of_s, overhead / _MOST_FREE_SHOTS)
    return round(c.shot_part * even / math.sqrt(1 + even / c.ample_shots))


def allocation(c: Constants, state: State) -> tuple[np.ndarray, int, np.ndarray | None]:
    """The shots of each parameter and of the unshifted circuit, and a factor for each group."""
    used = state.frequency > 0
    size = int(np.count_nonzero(used)) or len(used)
    shots, shares = np.full(len(used), state.s), None
    if c.by_parameter and np.count_nonzero(state.variance):
        weight = np.sqrt(
            (state.variance + 0.1 * (state.variance[used].sum() / size)) / _stiffness(c, state)
        )
        shots *= used * weight / (weight[used].sum() / size)
    if c.by_group and np.count_nonzero(state.group_variance):
        deviation = np.sqrt(state.group_variance)
        shares = 0.05 + 0.95 * deviation / (deviation.sum() / len(deviation))
    unshifted = max(2, round(0.6 * state.s * math.sqrt(size)))
    return np.maximum(np.rint(shots), 2).astype(np.int64), unshifted, shares


def update(c: Constants, state: State, seen: Observation) -> tuple[np.ndarray, State]:
    """The parameters to return, and the new state."""
    state = _learn(c, state, seen)
    g, used = seen.gradient, state.frequency > 0
    size = max(1, int(np.count_nonzero(used)))
    h = np.where(used, state.frequency, 1.0) * _stiffness(c, state)

    # Guard: halve the largest step when the cost clearly did not fall as the gradient promised.
    gain = min(1.0, 1.05 * state.gain)
    margin = 2 * math.sqrt(state.target_noise + seen.value_noise)
    if c.guard and state.target is not None and seen.value > state.target + margin:
        gain = max(state.gain / 2, 0.5 / math.sqrt(size))
    largest = gain / math.sqrt(max(1.0, float((seen.gates**1.5).sum())))

    # Drift: an averaged gradient above its own noise means that descent is not over.
    rate = min(0.5, 4 * seen.s / (state.clock + seen.s + 12))
    drift = (1 - rate) * state.drift + rate * g / np.sqrt(h)
    drift_noise = (1 - rate) ** 2 * state.drift_noise + rate**2 * float((seen.noise / h).sum())
    signal = float(drift @ drift)
    excess = 2.0 if signal > 3 * drift_noise else max(0.0, signal / (drift_noise + _TINY) - 1)
    clock = max(0.0, state.clock + seen.s * (1 - c.reheat * excess))

    # Anneal the step size per shot. More shots a step achieve that with fewer circuits.
    per_shot = c.heat * (clock + 12) ** -0.75
    stepsize = min(largest, per_shot * seen.s) / h
    # Momentum: where there are more shots than the largest step needs, they buy a longer one.
    spare = per_shot * seen.s * c.momentum_heat / largest if state.floor > 2 else 1.0
    beta = min(c.momentum, max(0.0, 1 - 1 / spare))
    velocity = beta * state.velocity - stepsize * g
    iterate = state.iterate - stepsize * g + beta * velocity
    promised = float(stepsize @ (g**2 - 2 * seen.noise))
    weight = _tail_weight(c, state.spent, seen.s)
    if state.floor > 2:  # There are few steps, so the mean may not lag while descent goes on.
        weight = min(1.0, weight * (1 + excess))
    mean = state.mean + weight * (iterate - beta * velocity - state.mean)
    state = state._replace(
        clock=clock,
        s=float(max(state.floor, round(min(largest / per_shot, c.growth * clock)))),
        velocity=velocity,
        iterate=iterate,
        mean=mean if c.average else iterate,
        drift=drift,
        drift_noise=drift_noise,
        gain=gain,
        target=seen.value - promised / 4 if promised > 0 else None,
        target_noise=seen.value_noise,
    )

    # Warm start: close to the start, a move that noise could explain is mostly taken back.
    move = state.mean - state.start
    near = c.warm_start * math.exp(-2 * float(state.frequency @ move**2))
    doubt = near * (state.variance * state.frequency / h) / h / state.spent
    return state.mean - move * doubt / (move**2 + doubt + _TINY), state


def _learn(c: Constants, state: State, seen: Observation) -> State:
    """Update the running averages, each parameter's in units of its squared frequency."""
    k, spent = state.k + 1, state.spent + seen.s
    fast, slow = max(0.2, 1 / k), _tail_weight(c, spent, seen.s)
    frequency = np.maximum(seen.frequency, (1 - slow) * state.frequency + slow * seen.frequency)
    used = frequency > 0
    per_unit, size = used / np.where(used, frequency, 1.0), max(1, int(np.count_nonzero(used)))
    curvature, noise = seen.curvature * per_unit, float(seen.noise @ per_unit) / size
    common = float(curvature.sum()) / size
    signal = max(0.0, float(seen.gradient**2 @ per_unit) / size - noise)
    # The amplitude of a sinusoid, from its slope and curvature.
    scale = math.sqrt(common**2 + signal + noise / 4)
    groups = seen.group_variance
    if groups.shape == state.group_variance.shape:
        groups = state.group_variance + slow * (groups - state.group_variance)
    return state._replace(
        k=k,
        spent=spent,
        frequency=frequency,
        scale=state.scale + fast * (scale - state.scale),
        curvature=state.curvature + min(slow, 0.2) * (curvature - common - state.curvature),
        variance=state.variance + slow * (seen.variance * per_unit - state.variance),
        group_variance=groups,
    )


def _tail_weight(c: Constants, spent: float, s: float) -> float:
    return min(1.0, s / (c.tail * spent))


def _stiffness(c: Constants, state: State) -> np.ndarray:
    """The common scale, moved part of the way to each parameter's own curvature."""
    own = np.maximum(state.curvature, -state.scale)
    return np.maximum(state.scale + c.own_curvature * own, _TINY**0.5)
