"""The model method as a pure rule: where to measure next, and where to move once told.

It measures around a centre, fits a Gaussian process to all that it has measured, and moves the
centre to the lowest point of that model within a trust region.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.surrogate.process import Data, Kernel, Surrogate

#: The model holds at most so many points. The nearest and most precise are kept.
MOST_POINTS = 320
#: Points lie SPAN * shots ** (-1/6) of the kernel's lengths from the centre, and at most WIDEST.
#: That weighs noise against the cubic term, as for a central difference.
SPAN, WIDEST = 1.35, 0.55
#: The start is returned until the squared fall from it is so many times its variance.
DOUBT = 2.0
#: The centre moves by at most this many lengths along each parameter in a step.
TRUST = 0.9
#: One shot counts as at least so noisy, over ``scale``. Equal samples do not make a value exact.
LEAST_NOISE = 0.2


class State(NamedTuple):
    """The centre, the measured points (one after another in a flat array), and their model.

    Attributes:
        start: the parameters that the user last chose
        returned: the centre, taken back toward the start as far as the fall from there is in doubt
        lengths: those that the gates suggest for each parameter; the kernel's are multiples
        offset: a typical value of the cost, and ``scale`` a typical change of it
        shots: those that each circuit has had, summed over the steps
        value: the model's cost at ``returned``, with the variance ``variance``
    """

    centre: np.ndarray
    start: np.ndarray
    returned: np.ndarray
    lengths: np.ndarray
    kernel: Kernel
    steps: int = 0
    shots: float = 0.0
    offset: float = 0.0
    scale: float = 0.0
    value: float = 0.0
    variance: float = 0.0
    points: np.ndarray = np.zeros(0)
    values: np.ndarray = np.zeros(0)
    noise: np.ndarray = np.zeros(0)
    step: np.ndarray = np.zeros(0)

    def measurements(self) -> Data:
        """Return the measurements in the units of the model, with the centre as the origin."""
        points = (self.points.reshape(-1, len(self.centre)) - self.centre) / self.lengths
        values, noise = (self.values - self.offset) / self.scale, self.noise / self.scale**2
        return Data(points, values, noise, self.step)

    def predict(self, points: np.ndarray) -> np.ndarray:
        """Return the model's cost at some points, one a row."""
        model = Surrogate(self.kernel, self.measurements())
        means = [model.value(point)[0] for point in (points - self.centre) / self.lengths]
        return self.offset + self.scale * np.array(means)


def initial_state(size: int) -> State:
    """Return the state before the first step."""
    zero = np.zeros(size)
    return State(zero, zero, zero, np.ones(size), Kernel(zero))


def continue_from(state: State, given: np.ndarray) -> State:
    """Take up parameters that the user changed. All that was measured still holds."""
    if state.steps and np.array_equal(given, state.returned):
        return state
    return state._replace(centre=given, start=given, returned=given)


def next_points(state: State, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Return the centre, and a point to either side of it along random orthogonal directions."""
    directions, _ = np.linalg.qr(rng.normal(size=(len(state.centre),) * 2))
    span = min(WIDEST, SPAN * shots ** (-1 / 6))
    moves = span * directions * state.lengths * np.exp(state.kernel.log_lengths)
    return state.centre + np.vstack([np.zeros(len(moves)), moves, -moves])


def update(
    state: State, points: np.ndarray, values: np.ndarray, noise: float, shots: float
) -> tuple[State, np.ndarray, np.ndarray]:
    """Take in the values of a step, each with the variance ``noise`` from so many ``shots``.

    Returns:
        the new state, and the model's gradient at the old centre with the variance of each entry
    """
    rounding = 1e-12 * float(np.abs(values).max())
    if not state.scale:  # One shot varies about as much as the landscape does.
        scale = math.sqrt(max(noise * shots, values.var()))
        state = state._replace(offset=float(values.mean()), scale=scale * (scale > rounding))
    noise = max(noise, (LEAST_NOISE * state.scale) ** 2 / shots)
    is_lowest = values <= np.append(state.values, values).min() + rounding
    state = _remembered(state, points, values, noise)._replace(
        steps=state.steps + 1, shots=state.shots + shots
    )
    if not state.scale:  # All values so far are equal and exact, so there is nothing to fit.
        return state._replace(value=state.offset), 0 * state.centre, 0 * state.centre
    if is_lowest[0] and is_lowest.sum() > max(2, len(values) / 2):
        return _on_floor(state, points[is_lowest], values[0], noise)
    data, origin = state.measurements(), np.zeros(len(state.centre))
    model = Surrogate(state.kernel.fitted(data), data)
    slope, slope_variance = model.gradient(origin)
    move, start = model.lowest_near(origin, TRUST), (state.start - state.centre) / state.lengths
    fall, variance = model.fall(start, move)
    # This is the shrinkage of James and Stein. It keeps noise from spoiling a good start.
    taken_back = DOUBT * variance / max(max(fall, 0.0) ** 2, DOUBT * variance)
    returned = move + taken_back * (start - move)
    value, variance = model.value(returned)
    state = state._replace(
        centre=state.centre + move * state.lengths,
        returned=state.centre + returned * state.lengths,
        kernel=model.kernel,
        value=state.offset + state.scale * value,
        variance=state.scale**2 * variance,
    )
    unit = state.scale / state.lengths
    return state, slope * unit, slope_variance * unit**2


def _on_floor(
    state: State, points: np.ndarray, value: float, noise: float
) -> tuple[State, np.ndarray, np.ndarray]:
    """Move to the middle of the points that all gave the lowest value so far.

    A cost such as CVaR is flat once enough samples are optimal. A smooth model would see dips
    along the rim of that floor, and lead the run off it.
    """
    middle, variance = points.mean(axis=0), noise / state.lengths**2
    state = state._replace(centre=middle, start=middle, returned=middle)
    return state._replace(value=float(value), variance=noise), 0 * middle, variance


def _remembered(state: State, points: np.ndarray, values: np.ndarray, noise: float) -> State:
    """Add the points of a step. Beyond ``MOST_POINTS``, drop the old ones that tell the least."""
    points = np.vstack([state.points.reshape(-1, points.shape[1]), points])
    step = np.append(state.step, np.full(len(values), state.steps))
    values, noises = np.append(state.values, values), np.append(state.noise, [noise] * len(values))
    lengths = state.lengths * np.exp(state.kernel.log_lengths)
    distance = (((points - state.centre) / lengths) ** 2).sum(axis=1)
    doubt = distance + np.log(noises + noise + 1e-300) + (state.steps - step) / MOST_POINTS
    kept = np.sort(np.argsort(np.where(step == state.steps, -np.inf, doubt))[:MOST_POINTS])
    return state._replace(
        points=points[kept].ravel(), values=values[kept], noise=noises[kept], step=step[kept]
    )
