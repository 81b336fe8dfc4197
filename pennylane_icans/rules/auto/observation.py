"""What the parts of AutoCANS are told."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: Keeps a divisor from zero without giving the cost a scale.
TINY = 1e-280


class Observation(NamedTuple):
    """What a step measured at the iterate.

    Attributes:
        s: the typical shots of a circuit, which may be a fraction if circuits are drawn
        noise: the variance of the gradient
        variance: what that would be with one shot a circuit
        frequency: each parameter's squared frequency, zero if it is unused
        gates: the effective number of gates that each parameter feeds
        value_bias: what the noise of the measurements is thought to have added to the value
        spent: the part of the budget that is gone after this step; None if none is known
        is_dear: whether prices or ``min_shots`` gave the step more shots than it asked for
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
    value_bias: float = 0.0
    spent: float | None = None
    is_dear: bool = False
