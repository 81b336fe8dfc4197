"""The same problems with bounds that bind, scored by SciPy's bounded descent."""

from dataclasses import dataclass, fields

import autograd
import numpy as np
from scipy import optimize

from pennylane_icans.benchmarks.laws import problems
from pennylane_icans.benchmarks.laws.problems import Descent, Problem

#: SciPy's descent goes in legs of at most this length, in radians, so that it stays in its basin.
_LEG = 0.5
_MOST_LEGS = 40
#: It ends with a leg that gains less than this part of the cost's spread.
_TOLERANCE = 1e-6
#: A parameter that descent moves by less than this, in radians, gets no bound in its way.
_LEAST_MOVE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedProblem(Problem):
    """A problem whose parameters must stay between ``low`` and ``high``, which may be infinite."""

    low: np.ndarray
    high: np.ndarray

    @property
    def keywords(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {"bounds": (self.low, self.high)}

    def contains(self, params: np.ndarray) -> bool:
        return bool(((self.low <= params) & (params <= self.high)).all())

    @property
    def binding(self) -> int:
        """The number of parameters that descent from the start leaves on a bound."""
        end = self.descent_from_start.params
        distance = np.minimum(end - self.low, self.high - end) / self.spelling.radian
        return int(np.count_nonzero(distance < 1e-9))

    @property
    def description(self) -> str:
        return f"{super().description}, {self.binding} on a bound at the minimum"

    def descend(self, params: np.ndarray) -> Descent:
        """Follow the exact gradient by L-BFGS-B. A clip inside the cost counts as bounds too."""
        spelling = self.spelling
        radian = spelling.radian
        exact = spelling.write(self.plain_exact)
        clip = np.inf if spelling.clip is None else (1 - 1e-9) * spelling.clip
        low = np.maximum(self.low, self.start - clip) / radian
        high = np.minimum(self.high, self.start + clip) / radian
        offset = self.exact(params)
        function = autograd.value_and_grad(lambda x: (exact(x * radian) - offset) / self.spread)

        angles = np.clip(np.asarray(params) / radian, low, high)
        value = 0.0
        for _ in range(_MOST_LEGS):
            leg = optimize.Bounds(np.maximum(low, angles - _LEG), np.minimum(high, angles + _LEG))
            with np.errstate(all="ignore"):  # A trial step may meet the logarithm of zero.
                found = optimize.minimize(function, angles, jac=True, method="L-BFGS-B", bounds=leg)
            gain = value - found.fun
            if gain > 0:
                angles = found.x
                value = found.fun
            if not gain > _TOLERANCE:
                break
        end = np.clip(angles * radian, self.low, self.high)
        return Descent(end, self.exact(end))


def problem(number: int) -> BoundedProblem:
    """Build the problem of a number, and put bounds in the way of its exact descent.

    The parameter that moves most, and each other with a chance of one half, is stopped part of the
    way. Behind each parameter is no bound, one at the start itself, or one within a radian.
    """
    free = problems.problem(number)
    rng = np.random.default_rng([number, 1])
    start = free.start
    radian = free.spelling.radian
    move = free.descent_from_start.params - start
    angle = np.abs(move / radian)

    is_stopped = (rng.random(start.size) < 0.5) & (angle > _LEAST_MOVE)
    is_stopped[angle.argmax()] = True
    part_of_way = rng.uniform(0.3, 0.8, start.size)
    ahead = np.where(is_stopped, part_of_way * np.abs(move), np.inf)
    is_open, is_at_start = rng.multinomial(1, [0.4, 0.2, 0.4], start.size).T[:2].astype(bool)
    behind = radian * rng.uniform(0.1, 1.0, start.size)
    behind[is_open] = np.inf
    behind[is_at_start] = 0.0

    shared = {field.name: getattr(free, field.name) for field in fields(Problem)}
    shared["plain"] = (
        None  # The plain spelling has other parameters, which these bounds do not fit.
    )
    return BoundedProblem(
        **shared,
        low=start - np.where(move < 0, ahead, behind),
        high=start + np.where(move < 0, behind, ahead),
    )
