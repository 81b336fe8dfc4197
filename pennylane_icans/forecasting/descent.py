"""Exact descent from a point to the bottom of its basin.

It is L-BFGS-B in legs. Each leg stays near its own start, so that no step jumps to another basin.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pennylane_icans.box import Box
from pennylane_icans.forecasting.exact import ExactCost

#: A leg turns no gate by more than this, in radians, and its first step is about so long.
_LEG = 0.5
_FIRST_STEP = 0.1
_MOST_LEGS = 40
#: Descent ends when so many steps gain less than this part of the error, or of all it has gained.
_PATIENCE = 10
_TOLERANCE = 0.003
#: A point this near to a known minimum in every angle is in its basin.
_NEAR = 0.15
#: Descent from the start begins about this far away, since it could not leave a saddle.
_NUDGE = 0.02


class Point(NamedTuple):
    """Flat parameters, and the exact cost there."""

    x: np.ndarray
    value: float


class Minima:
    """Finds the minimum below any point, well enough to measure errors of the size ``error``."""

    def __init__(self, cost: ExactCost, box: Box | None, error: float) -> None:
        self._cost = cost
        unbounded = np.full(cost.radians.size, np.inf)
        self._box = box or Box(-unbounded, unbounded)
        self._error = error
        self._known: list[Point] = []

    def below_start(self, start: Point) -> Point:
        """Return where descent ends from just beside the start."""
        nudge = np.random.default_rng(0).normal(0, _NUDGE, start.x.size) * self._cost.radians
        beside = self._box.clip(start.x + nudge)
        end = self._descend(Point(beside, self._cost.value(beside)), share_of_gain=0.0)
        return end if end.value < start.value else start

    def below(self, point: Point) -> Point:
        """Return where descent from a point ends."""
        return self._descend(point, share_of_gain=_TOLERANCE)

    def _descend(self, origin: Point, share_of_gain: float) -> Point:
        point = origin
        for _ in range(_MOST_LEGS):
            if known := self._known_near(point):
                return known
            gain = origin.value - point.value
            tolerance = max(_TOLERANCE * self._error, share_of_gain * gain)
            before = point
            point = self._leg(point, tolerance)
            if before.value - point.value < tolerance:
                break
        self._known.append(point)
        return point

    def _known_near(self, point: Point) -> Point | None:
        for known in self._known:
            distance = np.abs((known.x - point.x) / self._cost.radians).max()
            if distance < _NEAR and known.value <= point.value:
                return known
        return None

    def _leg(self, origin: Point, tolerance: float) -> Point:
        """Descend until that gains little, or has met the end of the leg or a known minimum."""
        radians = self._cost.radians
        _, slope = self._cost.value_and_gradient(origin.x)
        scale = np.linalg.norm(self._box.projected(slope, origin.x) * radians) / _FIRST_STEP
        if not scale:
            return origin
        reach = np.where(self._cost.turns_gates, _LEG, np.inf)
        allowed = self._box.in_units(origin.x, radians)
        lowest = origin
        values = [origin.value]

        def scaled(move: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal lowest
            if not move.any():
                return 0.0, slope * radians / scale
            x = self._box.clip(origin.x + move * radians)
            value, gradient = self._cost.value_and_gradient(x)
            if value < lowest.value:
                lowest = Point(x, value)
            return (value - origin.value) / scale, gradient * radians / scale

        def stop_if_done(move: np.ndarray) -> None:
            values.append(lowest.value)
            if self._known_near(lowest):
                raise StopIteration
            if len(values) > _PATIENCE:
                has_stalled = values[-1 - _PATIENCE] - lowest.value < tolerance
                if has_stalled or (np.abs(move) >= reach).any():
                    raise StopIteration

        optimize.minimize(
            scaled,
            np.zeros(origin.x.size),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(
                np.maximum(allowed.low, -reach), np.minimum(allowed.high, reach)
            ),
            callback=stop_if_done,
            options={"maxcor": 30, "maxls": 8, "gtol": 0, "ftol": 1e-3 * tolerance / scale},
        )
        return lowest
