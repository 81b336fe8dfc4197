"""Keeps noise from carrying the result away from a good start, such as Hartree-Fock."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.answer import Answer
from pennylane_icans.methods.descent.metric import Metric
from pennylane_icans.methods.descent.observation import SIGMAS, TINY, Observation

#: A move is shrunk only within about this many radians of the start.
NEAR = 0.7
#: A start is warm only if its mean curvature is so many standard errors above zero.
SURE = 4.0
#: From a warm start, the squared move of all parameters together is expected to be about this.
EXPECTED_MOVE = 0.2


class Start(NamedTuple):
    """The first parameters, and how far they are trusted.

    Attributes:
        is_warm: 1 while the start seems to lie close to the bottom of a bowl
        shrinks: 0 once a step has failed after any other start. Parameters then act together, so
            small moves may be real.
        value: the cost that the first step measured there, with the variance ``noise``
    """

    point: np.ndarray
    is_warm: int = 0
    shrinks: int = 1
    value: float | None = None
    noise: float = 0.0

    def after(self, seen: Observation, metric: Metric, answer: Answer, has_failed: bool) -> Start:
        """Judge the start in the first step. A clear fall of the cost later overturns that."""
        if metric.steps == 1:
            return type(self)(
                self.point, _is_warm(seen, metric), 1, seen.value, seen.value_error**2
            )
        is_warm = self.is_warm
        if is_warm and self.value is not None:
            doubt = math.sqrt(self.noise + answer.standard_error**2)
            is_warm = int(self.value - answer.level < SIGMAS * doubt)
        shrinks = is_warm if has_failed else self.shrinks
        return type(self)(self.point, is_warm, shrinks, self.value, self.noise)

    def shrunk(self, mean: np.ndarray, metric: Metric, stiffness: np.ndarray) -> np.ndarray:
        """Take back most of any move from the start that noise could explain."""
        move = mean - self.point
        variance = (metric.variance * metric.frequency / stiffness) / stiffness / metric.total_shots
        noise = self.is_warm * float(metric.frequency @ variance)
        clear = max(0.0, float(metric.frequency @ move**2) - (1 + SIGMAS) * noise)
        near = self.shrinks * math.exp(-clear / NEAR**2)
        of_each = move**2 / (move**2 + near * SIGMAS * variance + TINY)
        of_all = 1 - near * noise**2 / (noise**2 + max(EXPECTED_MOVE, clear) ** 2)
        return mean - move * (1 - of_each * of_all)


def _is_warm(seen: Observation, metric: Metric) -> int:
    """Tell whether the slopes, with their uncertainty, are far below a clear curvature."""
    used = metric.frequency > 0
    per_unit = 1 / metric.frequency[used]
    curvature, noise = seen.curvature[used] @ per_unit / metric.size, seen.noise[used] * per_unit
    square = seen.gradient[used] ** 2 @ per_unit - noise.sum()
    slope = SIGMAS**2 * max(0.0, square) + math.sqrt(2 * noise @ noise)
    slope = math.sqrt(slope / metric.size)
    return int(curvature > max(slope, SURE * seen.value_error))
