"""What a step tells the parts of the gradient method, and the constants that several share."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.box import Box

#: Keeps a divisor from zero without giving the cost a scale.
TINY = 1e-280
#: No step size, fraction of a step's shots or relative noise is taken to be below this.
SMALLEST = 1e-3
#: A difference counts as real beyond this many standard errors.
SIGMAS = 2.0
#: The weight of a step in the averages that follow the last few steps.
RATE = 0.2
#: The slow averages run over about this last part of the shots.
WINDOW = 0.35
#: A step size that was cut grows back by this factor a step.
RECOVERY = 1.05


class Observation(NamedTuple):
    """What a step measured at the iterate.

    Attributes:
        shots: the typical shots of a circuit, which may be a fraction if circuits are drawn
        noise: the variance of the gradient
        single_shot_variance: what that would be with one shot a circuit
        value_noise: the variance of the value
        frequency: each parameter's squared frequency; zero if it is unused
        gates: the effective number of gates that each parameter feeds
        random_value: the cost if all outcomes were equally likely; infinite after a cold start
        budget_used: the part of the budget that is gone after this step, if the run plans for one
        has_spare_shots: whether prices or ``min_shots`` gave it more shots than the rule asked for
        shares: the part of an angle that each parameter counts for; empty if each counts as one
        classical: the parameters that feed no gate, and whose curvature is measured one by one
        circuits: all the shots of the step, over ``shots``
        may_have_valleys: False if the circuit has so many parameters that it has none
        may_have_kinks: whether the cost is no polynomial in its measurements
        box: the bounds on the parameters
    """

    shots: float
    gradient: np.ndarray
    noise: np.ndarray
    single_shot_variance: np.ndarray
    curvature: np.ndarray
    value: float
    value_noise: float
    frequency: np.ndarray
    gates: np.ndarray
    random_value: float = math.inf
    budget_used: float | None = None
    has_spare_shots: bool = False
    shares: np.ndarray = np.zeros(0)
    classical: np.ndarray = np.zeros(0, dtype=np.int64)
    circuits: float = math.inf
    may_have_valleys: bool = True
    may_have_kinks: bool = False
    box: Box | None = None
