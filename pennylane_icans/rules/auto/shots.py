"""How many shots a step takes, and where they go."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto import momentum
from pennylane_icans.rules.auto.metric import Metric

#: A step takes at most this part of the shots so far.
GROWTH = 0.035
#: A parameter's variance counts beside this part of the mean of all, and a group's likewise.
PARAMETER_PRIOR, GROUP_PRIOR = 0.1, 0.05
#: For a cost that is linear in its measurements, the unshifted circuit gets this times sqrt(gates).
CURVATURE_SHARE = 0.4
#: Otherwise the gradient depends on it: it gets this for each gate, if the cost is a polynomial.
POLYNOMIAL_SHARE = 0.4
#: For any other cost its noise is also a bias: it gets this, and at least LEAST_UNSHIFTED shots.
#: So many also go to the first step of any cost, which judges whether the start is warm.
OTHER_SHARE, LEAST_UNSHIFTED = 1.0, 16
#: A dear step spends this part of its overhead on shots, and less beyond AMPLE shots a circuit.
SHOT_PART, AMPLE = 0.85, 1500.0
#: Shots that are free count as if this many a circuit cost as much as the rest of a step.
MOST_FREE = 1e5


class Shots(NamedTuple):
    """The next s, the least one, and the unshifted circuit's shots over s and at least."""

    s: float = 0.0
    floor: float = 2.0
    share: float = 1.0
    least_unshifted: int = 2

    def for_cost(self, gates: int, degree: float) -> Shots:
        """For a cost of some degree in its measurements, whose circuits shift ``gates`` gates."""
        if degree <= 1:
            return Shots(self.s, self.floor, CURVATURE_SHARE * math.sqrt(gates))
        if degree < math.inf:
            return Shots(self.s, self.floor, POLYNOMIAL_SHARE * gates)
        return Shots(self.s, self.floor, OTHER_SHARE * gates, LEAST_UNSHIFTED)

    def after(self, spent: float, per_shot: float, largest: float) -> Shots:
        """As many as the longest step needs. More shots a step mean fewer circuits and jobs."""
        return self._replace(s=min(largest / (1 - momentum.MOST) / per_shot, GROWTH * spent))


def of_parameters(metric: Metric) -> np.ndarray:
    """Factors on s with a mean of one, by what each parameter's noise adds to the cost."""
    if not np.count_nonzero(metric.variance):
        return np.ones(len(metric.variance))
    prior = PARAMETER_PRIOR * metric.variance.sum() / metric.size
    weight = (metric.frequency > 0) * np.sqrt((metric.variance + prior) / metric.stiffness)
    return weight / (weight.sum() / metric.size or 1.0)


def of_groups(metric: Metric) -> np.ndarray | None:
    """Under the paper's plan, a factor on the shots of each measurement group."""
    if not np.count_nonzero(metric.group_variance):
        return None
    deviation = np.sqrt(metric.group_variance)
    return GROUP_PRIOR + (1 - GROUP_PRIOR) * deviation / (deviation.sum() / len(deviation))


def worthwhile(overhead: float, price_of_s: float) -> float:
    """The s at which the shots of a step cost a fair part of what its jobs and circuits do."""
    if not overhead:
        return 0.0
    even = overhead / max(price_of_s, overhead / MOST_FREE)
    return SHOT_PART * even / math.sqrt(1 + even / AMPLE)
