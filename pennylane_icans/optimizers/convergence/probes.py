"""The last part of a test for convergence: looks for a lower cost at some distant points.

These *probes* lie along directions with no clear curvature, where a gradient and a Hessian cannot
show that the cost falls further on. All are measured roughly, and those that may be lower than the
centre are measured again more closely.
"""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.driver.step import Step
from pennylane_icans.driver.values import ValueMeasurement
from pennylane_icans.gradients.value import Value

#: A probe refutes convergence if it is lower than the centre by this part of the precision.
REFUTING_DROP = 0.8
#: A probe is decided once it is so many standard errors to either side of that.
DECIDING_SIGMAS = 2
#: The index of the centre among the measured points. The probes follow it.
_CENTRE = 0


class _Stage(NamedTuple):
    """One measurement of the probes that are left.

    Attributes:
        standard_error: that of each value, in units of the precision
        probes_kept: how many undecided probes go on from it, the lowest first
    """

    standard_error: float
    probes_kept: int


_STAGES = (
    _Stage(standard_error=2.0, probes_kept=6),
    _Stage(standard_error=0.8, probes_kept=3),
    _Stage(standard_error=0.35, probes_kept=3),
)


class _Comparison(NamedTuple):
    """A probe against the centre.

    Attributes:
        point: the index of the probe among the measured points
        excess_drop: how far it lies below the value that would refute convergence
        uncertainty: how far shot noise may have moved that
    """

    point: int
    excess_drop: float
    uncertainty: float


def finds_nothing_lower(step: Step, probes: np.ndarray, precision: float) -> bool:
    """Tell whether no probe is lower than the parameters of ``step`` by enough to matter.

    The answer is also False if the budget ends before the probes are measured well enough.
    """
    if len(probes) == 0:
        return True
    measurement = ValueMeasurement(step, [step.arguments.x, *probes])
    points = list(range(1, len(probes) + 1))
    for stage in _STAGES:
        is_precise = measurement.refine(stage.standard_error * precision, [_CENTRE, *points])
        if not is_precise:
            return False
        centre = measurement.value(_CENTRE)
        compared = [
            _compare(point, measurement.value(point), centre, precision) for point in points
        ]
        if any(probe.excess_drop > probe.uncertainty for probe in compared):
            return False
        undecided = [probe for probe in compared if probe.excess_drop > -probe.uncertainty]
        if not undecided:
            return True
        undecided.sort(key=lambda probe: -probe.excess_drop)
        kept = undecided[: stage.probes_kept]
        points = [probe.point for probe in kept]
    # What the last stage leaves undecided is judged by its estimate alone.
    return all(probe.excess_drop < 0 for probe in kept)


def _compare(point: int, probe: Value, centre: Value, precision: float) -> _Comparison:
    """Set the value at a probe against that at the centre."""
    drop = centre.value - probe.value
    standard_error = math.hypot(centre.standard_error, probe.standard_error)
    return _Comparison(
        point=point,
        excess_drop=drop - REFUTING_DROP * precision,
        uncertainty=DECIDING_SIGMAS * standard_error,
    )
