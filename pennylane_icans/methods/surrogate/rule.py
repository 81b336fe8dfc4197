"""The model method as a pure rule: where to measure next, and where to move once told.

It measures around a centre, fits a Gaussian process to all that it has measured, and moves the
centre to where that model is surely lowest within a trust region. The next step shows whether the
cost fell as the model predicted, and the region shrinks or grows by that.
"""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.box import Box
from pennylane_icans.methods.descent.guard import CUT, PROMISE
from pennylane_icans.methods.descent.observation import SIGMAS
from pennylane_icans.methods.surrogate.clipping import HAIR
from pennylane_icans.methods.surrogate.process import Data, Kernel, Process

#: The model holds at most so many points. The nearest and most precise are kept.
MOST_POINTS = 320
#: Points lie about SPAN * shots ** (-1/6) of the kernel's lengths from the centre.
#: That weighs noise against the cubic term, as for a central difference.
SPAN = 1.35
#: They lie at most so many lengths from it.
WIDEST = 0.55
#: The largest radius of the trust region, in lengths.
TRUST = 1.2
#: One shot counts as at least so noisy, over ``scale``. Equal samples do not make a value exact.
LEAST_NOISE = 0.2
#: After a move that did not fall short, the trust region is at least so many times as long.
WIDENING = 1.3


class Promise(NamedTuple):
    """What the model predicted of its latest move.

    Attributes:
        origin: where the move began
        fall: how much lower the cost was to be at its end
    """

    origin: np.ndarray = np.zeros(0)
    fall: float = 0.0


class State(NamedTuple):
    """The centre, the measured points and their model. Points stand in a flat array, in turn.

    Attributes:
        lengths: those that the gates suggest for each parameter; the kernel's are multiples
        radius: that of the trust region, as a part of the largest
        failures: the moves that clearly fell short of their promise
        shots: those that each circuit has had, summed over the steps
        offset: a typical value of the cost
        scale: a typical change of it
        noise: the variance of each value
        step: the number of the step that measured it
    """

    centre: np.ndarray = np.zeros(0)
    lengths: np.ndarray = np.zeros(0)
    kernel: Kernel = Kernel(np.zeros(0))
    radius: float = 1.0
    promise: Promise = Promise()
    failures: int = 0
    steps: int = 0
    shots: float = 0.0
    offset: float = 0.0
    scale: float = 0.0
    points: np.ndarray = np.zeros(0)
    values: np.ndarray = np.zeros(0)
    noise: np.ndarray = np.zeros(0)
    step: np.ndarray = np.zeros(0)

    def in_model_units(self, points: np.ndarray) -> np.ndarray:
        """Return parameters as the model sees them: in lengths, from the centre."""
        return (points - self.centre) / self.lengths

    def measurements(self) -> Data:
        """Return the measurements in the units of the model."""
        return Data(
            points=self.in_model_units(self.points.reshape(-1, len(self.centre))),
            values=(self.values - self.offset) / self.scale,
            noise=self.noise / self.scale**2,
            step=self.step,
        )

    def predict(self, points: np.ndarray) -> np.ndarray:
        """Return the model's cost at some points, one a row."""
        model = Process(self.kernel, self.measurements())
        return self.offset + self.scale * model.means(self.in_model_units(points))


class Update(NamedTuple):
    """The next state, and the model's gradient at the old centre with each entry's variance."""

    state: State
    gradient: np.ndarray
    variance: np.ndarray


def initial_state(start: np.ndarray, lengths: np.ndarray) -> State:
    """Return the state before the first step."""
    return State(start, lengths, Kernel(np.zeros(len(start))))


def continue_from(state: State, given: np.ndarray) -> State:
    """Take up parameters that the user changed. All that was measured still holds."""
    if np.all(np.abs(given - state.centre) < HAIR * state.lengths):
        return state._replace(centre=given)
    return state._replace(centre=given, promise=Promise())


def without_points(state: State) -> State:
    """Forget what was measured of a cost that has since changed."""
    fresh = initial_state(state.centre, state.lengths)
    return fresh._replace(kernel=state.kernel, steps=state.steps, shots=state.shots)


def next_points(state: State, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Return the centre, and a point to either side of it along random orthogonal directions."""
    size = len(state.centre)
    directions, _ = np.linalg.qr(rng.normal(size=(size, size)))
    span = min(WIDEST, SPAN * shots ** (-1 / 6))
    moves = span * directions * state.lengths * state.kernel.lengths
    return state.centre + np.vstack([np.zeros(size), moves, -moves])


def update(
    state: State,
    points: np.ndarray,
    values: np.ndarray,
    noise: float,
    shots: float,
    box: Box | None = None,
) -> Update:
    """Take in the values of a step, each with the variance ``noise`` from so many ``shots``."""
    rounding = 1e-12 * float(np.abs(values).max())
    if not state.scale:  # One shot varies about as much as the landscape does.
        scale = math.sqrt(max(noise * shots, values.var()))
        state = state._replace(offset=float(values.mean()), scale=scale * (scale > rounding))
    noise = max(noise, (LEAST_NOISE * state.scale) ** 2 / shots)
    is_lowest = values <= np.append(state.values, values).min() + rounding
    state = _with_points(state, points, values, noise)
    state = state._replace(steps=state.steps + 1, shots=state.shots + shots)
    zero = np.zeros(len(state.centre))
    if not state.scale:  # All values so far are equal and exact, so there is nothing to fit.
        return Update(state, zero, zero)
    if is_lowest[0] and is_lowest.sum() > max(2, len(values) / 2):
        return Update(_on_floor(state, points[is_lowest]), zero, noise / state.lengths**2)

    data = state.measurements()
    model = Process(state.kernel.fitted(data), data)
    slope, slope_variance = model.gradient(zero)
    unit = state.scale / state.lengths
    return Update(_moved(state, model, box), slope * unit, slope_variance * unit**2)


def _moved(state: State, model: Process, box: Box | None) -> State:
    """Judge the latest move by the model that now has its points, and make the next."""
    origin = np.zeros(len(state.centre))
    radius = state.radius
    failures = state.failures
    if state.promise.fall:
        before = state.in_model_units(state.promise.origin)
        fall, variance = model.fall(before, origin)
        length = float(np.linalg.norm(before / model.kernel.lengths)) / TRUST
        radius = min(1.0, max(radius, WIDENING * length))
        if fall + SIGMAS * math.sqrt(variance) < PROMISE * state.promise.fall:
            radius = CUT * length
            failures += 1
            if fall < 0:
                origin = before
    limits = box.in_units(state.centre, state.lengths) if box else None
    target = model.lowest_near(origin, TRUST * radius, limits)
    promised, _ = model.fall(origin, target)
    centre = state.centre + target * state.lengths
    return state._replace(
        centre=box.clip(centre) if box else centre,
        kernel=model.kernel,
        radius=radius,
        promise=Promise(state.centre + origin * state.lengths, promised),
        failures=failures,
    )


def _on_floor(state: State, points: np.ndarray) -> State:
    """Move to the middle of the points that all gave the lowest value so far.

    A cost such as CVaR is flat once enough samples are optimal. A smooth model would see dips
    along the rim of that floor, and lead the run off it.
    """
    middle = points.mean(axis=0)
    return state._replace(centre=middle, promise=Promise())


def _with_points(state: State, points: np.ndarray, values: np.ndarray, noise: float) -> State:
    """Add the points of a step. Beyond ``MOST_POINTS``, drop the old ones that tell the least."""
    count = len(values)
    points = np.vstack([state.points.reshape(-1, points.shape[1]), points])
    values = np.append(state.values, values)
    noises = np.append(state.noise, np.full(count, noise))
    step = np.append(state.step, np.full(count, state.steps))
    squared_distance = ((state.in_model_units(points) / state.kernel.lengths) ** 2).sum(axis=1)
    age = (state.steps - step) / MOST_POINTS
    uselessness = squared_distance + np.log(noises + noise + 1e-300) + age
    uselessness[-count:] = -np.inf
    kept = np.sort(np.argsort(uselessness)[:MOST_POINTS])
    return state._replace(
        points=points[kept].ravel(), values=values[kept], noise=noises[kept], step=step[kept]
    )
