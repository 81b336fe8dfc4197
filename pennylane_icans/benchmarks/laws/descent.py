"""Exact descent to the bottom of the basin that a point lies in.

It is BFGS with a line search for the weak Wolfe conditions, which also converges at kinks (Lewis
and Overton, Mathematical Programming 141, 135). SciPy's searches stop at a kink, and take long
steps into other basins, whose depth would then count as left by the optimizer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: No step is longer than this, in radians.
_LONGEST_STEP = 0.25
#: A pass ends when so many steps together gain less than the tolerance.
_PATIENCE = 10
_TOLERANCE = 1e-7
_MOST_STEPS = 2000
_MOST_PASSES = 10
_MOST_TRIALS = 30
#: The constants of the Wolfe conditions.
_DECREASE = 1e-4
_CURVATURE = 0.9

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Point(NamedTuple):
    params: np.ndarray
    value: float
    gradient: np.ndarray


def descend(function: ValueAndGradient, start: np.ndarray) -> np.ndarray:
    """Return where descent ends. The parameters and the function must be of order one.

    It begins anew until that gains nothing, so a descent from its own end stays there.
    """
    point = _Point(start, *function(start))
    for _ in range(_MOST_PASSES):
        before = point.value
        point = _bfgs(function, point)
        if before - point.value < _TOLERANCE:
            break
    return point.params


def _bfgs(function: ValueAndGradient, point: _Point) -> _Point:
    identity = np.eye(point.params.size)
    inverse_hessian = identity
    values = [point.value]
    for _ in range(_MOST_STEPS):
        following = _line_search(function, point, -inverse_hessian @ point.gradient)
        if following is None:
            break
        move = following.params - point.params
        change = following.gradient - point.gradient
        curvature = move @ change
        if curvature > 1e-8 * np.linalg.norm(move) * np.linalg.norm(change):
            projector = identity - np.outer(move, change) / curvature
            inverse_hessian = projector @ inverse_hessian @ projector.T
            inverse_hessian += np.outer(move, move) / curvature
        point = following
        values.append(point.value)
        if len(values) > _PATIENCE and values[-1 - _PATIENCE] - point.value < _TOLERANCE:
            break
    return point


def _line_search(function: ValueAndGradient, point: _Point, direction: np.ndarray) -> _Point | None:
    """Return a lower point along a direction, or None if there is none."""
    slope = point.gradient @ direction
    if not slope < -(_TOLERANCE**2):
        return None
    longest = _LONGEST_STEP / np.linalg.norm(direction)
    too_short, too_long = 0.0, np.inf
    length = min(1.0, longest)
    lower = None
    for _ in range(_MOST_TRIALS):
        params = point.params + length * direction
        trial = _Point(params, *function(params))
        if trial.value < point.value + _DECREASE * length * slope:
            lower = trial
            if length == longest or trial.gradient @ direction > _CURVATURE * slope:
                break
            too_short = length
        else:
            too_long = length
        length = (too_short + too_long) / 2 if too_long < np.inf else min(2 * length, longest)
    return lower
