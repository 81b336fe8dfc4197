"""Newton's method on a model of the gradient that is fitted to all the gradients so far.

It suits a start near a minimum, such as Hartree-Fock, where each parameter's own curvature says
most of what there is to know. In units of the root of that curvature, each partial derivative is
modelled as a constant, plus its parameter's own move, plus small couplings to the moves of the
others. The couplings have a normal prior, whose width the data choose (empirical Bayes). So an
angle moves only as far as the shots show that it should, and no measurement is used just once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

#: The steps that are kept apart. Beyond that, neighbours with few shots are merged.
MEMORY = 14
#: The widths that the prior of a parameter's couplings may have.
COUPLINGS = np.array([0.01, 0.03, 0.08, 0.2, 0.5])
#: A measured curvature may be wrong by this part of itself, beyond its shot noise.
CURVATURE_DOUBT = 0.25
#: The couplings change by this part of themselves over one radian.
BENDING = 0.5
#: The weight that a new measurement of a curvature leaves to the earlier ones.
RETENTION = 0.7
#: The least curvature of a parameter against the median, and of a direction against its parameters.
LEAST_CURVATURE, LEAST_EIGENVALUE = 0.1, 0.25
#: The longest step in radians. A larger change by the user starts a new model.
RADIUS = 0.8
#: The model's difference between the cost at two points may be wrong by this part of itself.
HEIGHT_DOUBT = 0.3


class Measurement(NamedTuple):
    """What one step measured. In a history, each field has one more axis in front.

    Attributes:
        noise: the variance of the gradient
        is_measured: 1 for each parameter that was shifted, and otherwise 0
        shots: all the shots of the step, as an array of one entry, like the fields below
        value_noise: the variance of the value
        value_unseen: what outcomes that never came up could add to it
    """

    point: np.ndarray = np.zeros(0)
    gradient: np.ndarray = np.zeros(0)
    noise: np.ndarray = np.zeros(0)
    is_measured: np.ndarray = np.zeros(0)
    shots: np.ndarray = np.zeros(0)
    value: np.ndarray = np.zeros(0)
    value_noise: np.ndarray = np.zeros(0)
    value_unseen: np.ndarray = np.zeros(0)


class State(NamedTuple):
    """The parameters that the last step returned, and all that is known around them.

    Attributes:
        history: the measurements, with each field flat
        curvature: the mean of each parameter's, with the weight ``curvature_shots``
        value: the cost at ``iterate``, with the standard error ``error``
    """

    iterate: np.ndarray
    curvature: np.ndarray
    curvature_shots: np.ndarray
    history: Measurement = Measurement()
    value: float = 0.0
    error: float = 0.0


def initial_state(size: int) -> State:
    """Return the state before the first step."""
    return State(*np.zeros((3, size)))


def update(
    state: State, seen: Measurement, curvature: np.ndarray, shots: np.ndarray, frequency: np.ndarray
) -> State:
    """Add a measurement, and move to where the fitted gradient is zero.

    Args:
        curvature: each parameter's second derivative, from so many ``shots`` a circuit
        frequency: each parameter's highest frequency, which turns its moves into radians
    """
    if np.linalg.norm(frequency * (seen.point - state.iterate)) > RADIUS:
        state = initial_state(len(seen.point))
    weight = np.where(shots > 0, RETENTION, 1.0) * state.curvature_shots + shots
    curvature = state.curvature + shots / np.maximum(weight, 1) * (curvature - state.curvature)
    steps = len(state.history.shots) + 1
    history = Measurement(*(np.append(*own).reshape(steps, -1) for own in zip(state.history, seen)))
    history = _merged(history) if steps > MEMORY else history

    iterate, heights = seen.point.copy(), np.zeros(len(history.shots))
    active = np.flatnonzero((weight > 0) & (frequency > 0))
    if curvature[active].any():
        frequency, doubt = frequency[active], 1 / weight[active]
        relative = np.abs(curvature[active]) / frequency**2
        least = LEAST_CURVATURE * np.median(relative[relative > 0.01 * relative.max()])
        unit = np.sqrt(np.maximum(relative, least) * (1 + doubt)) * frequency
        own = Measurement(*(field[:, active] for field in history[:4]))
        gradient, hessian = _fit(own, unit, frequency, CURVATURE_DOUBT**2 + doubt / 2)
        # Along one excitation the cost is a sinusoid, whose minimum is at this arc tangent.
        turn = np.arctan(-np.linalg.solve(hessian, gradient) / unit * frequency)
        move = turn / max(1.0, float(np.linalg.norm(turn)) / RADIUS) / frequency
        iterate[active] += move
        away = (own.point - iterate[active]) * unit
        heights = away @ (gradient + hessian @ (move * unit)) + (away @ hessian * away).sum(1) / 2
    flat = Measurement(*(field.ravel() for field in history))
    return State(iterate, curvature, weight, flat, *_value(flat, heights))


def _merged(history: Measurement) -> Measurement:
    """Replace the two neighbours with the fewest shots by their mean. The ends stay as they are."""
    shots = history.shots[:, 0]
    k = 1 + int(np.argmin(shots[1:-2] + shots[2:-1]))
    pair = Measurement(*(field[k : k + 2] for field in history))
    share = pair.shots / pair.shots.sum()
    own = share * pair.is_measured
    own /= np.maximum(own.sum(axis=0), 1e-300)
    # A parameter that only one of the two measured stood where that one says.
    of_point = np.where(own.any(axis=0), own, share)
    weights = of_point, own, own**2, own, 1.0, share, share**2, share**3
    return Measurement(
        *(
            np.vstack([field[:k], (weight * both).sum(axis=0), field[k + 2 :]])
            for field, both, weight in zip(history, pair, weights)
        )
    )


def _fit(
    history: Measurement, unit: np.ndarray, frequency: np.ndarray, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient at the latest point and its Jacobian, both in the given units.

    Each parameter has a Gaussian process over the steps for each width in ``COUPLINGS``.
    ``doubt`` is the relative variance of each parameter's own curvature.
    """
    moves, is_measured = (history.point - history.point[0]) * unit, history.is_measured.T
    rest, noise = (history.gradient / unit - moves).T * is_measured, (history.noise / unit**2).T
    steps, away = len(moves), moves - moves[-1]
    bent = BENDING**2 * (((history.point - history.point[-1]) * frequency) ** 2).sum(axis=1)
    of_own = moves.T[:, :, None] * moves.T[:, None, :] + _diagonal(bent * away.T**2)
    of_others = moves @ moves.T + np.diag(bent * (away**2).sum(axis=1))
    constant = _prior_of_constants(rest, noise, is_measured)
    signal = (constant[:, None, None] + doubt[:, None, None] * of_own)[None]
    signal = signal + COUPLINGS[:, None, None, None] ** 2 * of_others
    rounding = 1e-10 * signal.max(axis=(0, 2, 3))[:, None] + 1e-300
    covariance = signal * is_measured[:, :, None] * is_measured[:, None, :]
    covariance += _diagonal(noise * is_measured + rounding)
    dual = np.linalg.solve(covariance, rest[None, :, :, None])[..., 0]

    evidence = -((dual * rest).sum(axis=2) + np.linalg.slogdet(covariance)[1]) / 2
    likelihood, prior = np.exp(evidence - evidence.max(axis=0)), np.ones((len(COUPLINGS), 1))
    for _ in range(8):  # These are rounds of expectation maximisation for the share of each width.
        belief = prior * likelihood / (prior * likelihood).sum(axis=0)
        prior = belief.sum(axis=1, keepdims=True) + 0.5
    mean_dual = (belief[:, :, None] * dual).sum(axis=0)
    jacobian = np.einsum("w,wi,wit->it", COUPLINGS**2, belief, dual).reshape(-1, steps) @ moves
    jacobian += np.diag(1 + doubt * (mean_dual * moves.T).sum(axis=1))
    gradient = constant * mean_dual.sum(axis=1) + jacobian @ moves[-1]
    lowest = np.linalg.eigvalsh(jacobian + jacobian.T)[0] / 2
    return gradient, jacobian + max(0.0, LEAST_EIGENVALUE - lowest) * np.eye(len(unit))


def _diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[:, :, None] * np.eye(entries.shape[1])


def _prior_of_constants(rest: np.ndarray, noise: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """Return the variance of each slope at the start: what exceeds the noise, in it and in all."""
    weight = is_measured / (noise + 1e-12 * noise.max() + 1e-200)
    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    noise = (weight**2 * noise).sum(axis=1)
    excess = (weight * rest).sum(axis=1) ** 2 - noise
    return np.maximum(excess - noise, 0) + max(excess.mean(), 0.1 * float(np.median(noise)))


def _value(history: Measurement, heights: np.ndarray) -> tuple[float, float]:
    """Average the measured values, each less its height above the new point in the model.

    The weights follow the shots and not each step's own variance, which would bias the mean.
    """
    of_one_shot = np.mean(history.shots * history.value_noise) + 1e-200
    weight = 1 / (of_one_shot / history.shots + len(heights) * (HEIGHT_DOUBT * heights) ** 2)
    weight /= weight.sum()
    variance = weight**2 @ history.value_noise + weight**3 @ history.value_unseen
    error = math.hypot(math.sqrt(variance), HEIGHT_DOUBT * weight @ np.abs(heights))
    return float(weight @ (history.value - heights)), error
