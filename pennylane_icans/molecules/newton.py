"""Newton's method on a model of the gradient that is fitted to all the gradients so far.

It suits a start near a minimum, such as Hartree-Fock, where each parameter's own curvature says
most of what there is to know. In units of the root of that curvature, each partial derivative is
modelled as a constant, plus its parameter's own move, plus small couplings to the moves of the
others. The couplings have a normal prior, whose width the data choose (empirical Bayes). So an
angle moves only as far as the shots show that it should, and no measurement is used just once.
"""

from typing import NamedTuple

import numpy as np

from pennylane_icans.box import Box
from pennylane_icans.methods.descent.observation import SIGMAS

#: The steps that are kept apart. Beyond that, neighbours with few shots are merged.
MEMORY = 14
#: The widths that the prior of a parameter's couplings may have.
COUPLINGS = np.array([0.01, 0.03, 0.08, 0.2])
#: Narrow ones are believed first, as firmly as if so many parameters had shown them.
PRIOR_PARAMETERS = 8
#: A measured curvature may be wrong by this part of itself, beyond its shot noise.
CURVATURE_ERROR = 0.15
#: The couplings change by this part of themselves over one radian.
BENDING = 0.5
#: The weight that a new measurement of a curvature leaves to the earlier ones.
RETENTION = 0.7
#: The least curvature of a parameter, against the median.
LEAST_CURVATURE = 0.1
#: The least curvature of a direction, against that of its parameters.
LEAST_EIGENVALUE = 0.25
#: The longest step in radians. A larger change by the user starts a new model.
RADIUS = 0.8
#: A squared gradient should fall by this factor in a step, until it is so many times its noise.
STALL = 4.0
#: A slope is taken to be more than the common one only beyond so many standard errors.
CLEAR_SLOPE = 3.0


class Measurement(NamedTuple):
    """What one step measured. In a history, each field has one more axis in front.

    Attributes:
        noise: the variance of the gradient
        is_measured: 1 for each parameter that was shifted, and otherwise 0
        shots: all the shots of the step, as an array of one entry
    """

    point: np.ndarray = np.zeros(0)
    gradient: np.ndarray = np.zeros(0)
    noise: np.ndarray = np.zeros(0)
    is_measured: np.ndarray = np.zeros(0)
    shots: np.ndarray = np.zeros(0)


class State(NamedTuple):
    """The parameters that the last step returned, and all that is known around them.

    Attributes:
        curvature: the mean of each parameter's, with the weight ``curvature_shots``
        history: the measurements, with each field flat
        is_travelling: 1 if the latest move was long, so that the minimum may still be far
        failures: the latest steps in a row whose gradient was clearly not the predicted zero, and
            was not much smaller than the one before
    """

    iterate: np.ndarray
    curvature: np.ndarray
    curvature_shots: np.ndarray
    history: Measurement = Measurement()
    failures: int = 0
    is_travelling: int = 0


def initial_state(size: int) -> State:
    """Return the state before the first step."""
    return State(np.zeros(size), np.zeros(size), np.zeros(size))


def update(
    state: State,
    seen: Measurement,
    curvature: np.ndarray,
    shots: np.ndarray,
    frequency: np.ndarray,
    box: Box | None = None,
) -> State:
    """Add a measurement, and move to where the fitted gradient is zero.

    Args:
        curvature: each parameter's second derivative, from so many ``shots`` a circuit
        frequency: each parameter's highest frequency, which turns its moves into radians
    """
    if np.linalg.norm(frequency * (seen.point - state.iterate)) > RADIUS * (1 + 1e-9):
        state = initial_state(len(seen.point))
    retention = RETENTION**4 if state.is_travelling else RETENTION  # A long move changes them.
    weight = np.where(shots > 0, retention, 1.0) * state.curvature_shots + shots
    curvature = state.curvature + shots / np.maximum(weight, 1) * (curvature - state.curvature)
    steps = len(state.history.shots) + 1
    fields = zip(state.history, seen)
    history = Measurement(*(np.append(old, new).reshape(steps, -1) for old, new in fields))
    failures = state.failures + 1 if _has_stalled(history) else 0
    if steps > MEMORY:
        history = _merged(history)

    iterate = seen.point.copy()
    active = np.flatnonzero((weight > 0) & (frequency > 0))
    if curvature[active].any():
        of_active = Measurement(*(field[:, active] for field in history[:4]))
        room = box.in_units(iterate, np.ones(iterate.size)).of(active) if box else None
        iterate[active] += _move(
            of_active, curvature[active], weight[active], frequency[active], room
        )
    if box:
        iterate = box.clip(iterate)
    flat = Measurement(*(field.ravel() for field in history))
    is_travelling = np.linalg.norm(frequency * (iterate - seen.point)) > RADIUS / 4
    return State(iterate, curvature, weight, flat, failures, int(is_travelling))


def _has_stalled(history: Measurement) -> bool:
    """Tell whether the latest gradient is far above its noise, and over half the one before."""
    if len(history.shots) < 2:
        return False
    in_both = history.is_measured[-2:].all(axis=0)
    before, now = (history.gradient[-2:, in_both] ** 2).sum(axis=1)
    return bool(now > STALL * history.noise[-1, in_both].sum() and now > before / STALL)


def _move(
    history: Measurement,
    curvature: np.ndarray,
    shots: np.ndarray,
    frequency: np.ndarray,
    room: Box | None,
) -> np.ndarray:
    """Return the Newton step from the latest point.

    Args:
        shots: those that the curvature rests on
        room: the bounds on the move
    """
    amplitude = np.abs(curvature) / frequency**2
    typical = np.median(amplitude[amplitude > 0.01 * amplitude.max()])
    amplitude = np.maximum(amplitude, LEAST_CURVATURE * typical) * (1 + 1 / shots)
    unit = np.sqrt(amplitude) * frequency
    gradient, hessian = _fit(history, unit, frequency, CURVATURE_ERROR**2 + 0.5 / shots)
    step = -np.linalg.solve(hessian, gradient)
    if room:
        step = _within(room.in_units(np.zeros(step.size), 1 / unit), step, gradient, hessian)
    # Along one excitation the cost is a sinusoid, whose minimum is at this arc tangent.
    turn = np.arctan(step / unit * frequency)
    # At the top of a sinusoid there is no slope, and the way to its bottom is long.
    concavity = -curvature / frequency**2 - 2 * CLEAR_SLOPE * typical / np.sqrt(shots)
    top = np.argmax(concavity)
    if concavity[top] > 0 and np.linalg.norm(turn) < RADIUS / 2:
        turn[top] = np.copysign(RADIUS, turn[top])
    return turn / max(1.0, float(np.linalg.norm(turn)) / RADIUS) / frequency


def _within(box: Box, step: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Fix the parameters that a step takes across a bound on it, and solve again for the others."""
    is_free = np.ones(step.size, dtype=bool)
    while (has_crossed := is_free & (box.clip(step) != step)).any():
        is_free &= ~has_crossed
        step = np.where(is_free, 0.0, box.clip(step))
        slopes = (gradient + hessian @ step)[is_free]
        step[is_free] = -np.linalg.solve(hessian[np.ix_(is_free, is_free)], slopes)
    return step


def _merged(history: Measurement) -> Measurement:
    """Replace the two neighbours with the fewest shots by their mean. The ends stay as they are."""
    shots = history.shots[:, 0]
    first = 1 + int(np.argmin(shots[1:-2] + shots[2:-1]))
    pair = Measurement(*(field[first : first + 2] for field in history))
    by_shots = pair.shots / pair.shots.sum()
    weights = by_shots * pair.is_measured
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    # A parameter that only one of the two measured stood where that one says.
    of_point = np.where(weights.any(axis=0), weights, by_shots)
    mean = Measurement(
        point=(of_point * pair.point).sum(axis=0),
        gradient=(weights * pair.gradient).sum(axis=0),
        noise=(weights**2 * pair.noise).sum(axis=0),
        is_measured=pair.is_measured.max(axis=0),
        shots=pair.shots.sum(axis=0),
    )
    fields = zip(history, mean)
    return Measurement(*(np.vstack([old[:first], new, old[first + 2 :]]) for old, new in fields))


def _fit(
    history: Measurement, unit: np.ndarray, frequency: np.ndarray, curvature_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient at the latest point and its Jacobian, both in the given units.

    Each parameter has a Gaussian process over the steps for each width in ``COUPLINGS``.

    Args:
        curvature_variance: the relative variance of each parameter's own curvature
    """
    moves = (history.point - history.point[0]) * unit  # (steps, parameters)
    is_measured = history.is_measured.T  # (parameters, steps), as are the next two
    unexplained = (history.gradient / unit - moves).T * is_measured
    noise = (history.noise / unit**2).T
    of_constant = _prior_of_constants(unexplained, noise, is_measured)

    # The model is linear around the latest point. Steps that lie far from it fit it less well.
    away = moves - moves[-1]
    bent = BENDING**2 * (((history.point - history.point[-1]) * frequency) ** 2).sum(axis=1)
    of_own_move = moves.T[:, :, None] * moves.T[:, None, :] + _diagonal(bent * away.T**2)
    of_other_moves = moves @ moves.T + np.diag(bent * (away**2).sum(axis=1))
    signal = of_constant[:, None, None] + curvature_variance[:, None, None] * of_own_move
    signal = signal + COUPLINGS[:, None, None, None] ** 2 * of_other_moves
    rounding = 1e-10 * signal.max(axis=(0, 2, 3))[:, None] + 1e-300
    covariance = signal * is_measured[:, :, None] * is_measured[:, None, :]
    covariance += _diagonal(noise * is_measured + rounding)  # (widths, parameters, steps, steps)
    dual = np.linalg.solve(covariance, unexplained[None, :, :, None])[..., 0]

    log_evidence = -((dual * unexplained).sum(axis=2) + np.linalg.slogdet(covariance)[1]) / 2
    belief = _belief_in_widths(log_evidence)
    mean_dual = (belief[:, :, None] * dual).sum(axis=0)
    jacobian = np.einsum("w,wi,wit->it", COUPLINGS**2, belief, dual) @ moves
    jacobian += np.diag(1 + curvature_variance * (mean_dual * moves.T).sum(axis=1))
    gradient = of_constant * mean_dual.sum(axis=1) + jacobian @ moves[-1]
    lowest = np.linalg.eigvalsh(jacobian + jacobian.T)[0] / 2
    return gradient, jacobian + max(0.0, LEAST_EIGENVALUE - lowest) * np.eye(len(unit))


def _belief_in_widths(log_evidence: np.ndarray) -> np.ndarray:
    """Return (widths, parameters): posteriors, under a prior that expectation maximisation fits."""
    likelihood = np.exp(log_evidence - log_evidence.max(axis=0))
    counts = PRIOR_PARAMETERS / COUPLINGS[:, None] / (1 / COUPLINGS).sum()
    prior = counts
    for _ in range(8):
        belief = prior * likelihood / (prior * likelihood).sum(axis=0)
        prior = belief.sum(axis=1, keepdims=True) + counts
    return belief


def _diagonal(entries: np.ndarray) -> np.ndarray:
    """Turn each row into a diagonal matrix."""
    return entries[:, :, None] * np.eye(entries.shape[1])


def _prior_of_constants(
    slopes: np.ndarray, noise: np.ndarray, is_measured: np.ndarray
) -> np.ndarray:
    """Return the variance of each slope at the start: what clearly exceeds the noise.

    So at a good start, where the slopes are all but noise, the parameters stay where they are.
    """
    weight = is_measured / (noise + 1e-12 * noise.max() + 1e-200)
    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    noise_of_mean = (weight**2 * noise).sum(axis=1)
    squared_mean = (weight * slopes).sum(axis=1) ** 2
    excess = squared_mean - noise_of_mean
    uncertainty = np.sqrt(2 * noise_of_mean @ noise_of_mean) / len(excess)
    of_all = max(excess.mean() - SIGMAS * uncertainty, 0.1 * float(np.median(noise_of_mean)))
    # A slope of z standard errors then moves its parameter 1 - (CLEAR_SLOPE / z)^2 of the way.
    of_each = np.maximum(squared_mean / CLEAR_SLOPE**2 - noise_of_mean, 0)
    return of_each + of_all
