"""SciPy's searches without gradients, one evaluation of the cost a step."""

from __future__ import annotations

import threading
import weakref
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Rival
from pennylane_icans.driver.step import Step

#: The most evaluations. SciPy's own time for each grows fast with the parameters.
_MOST_EVALUATIONS = 100_000


class _Abandoned(Exception):
    """The run has ended before the search."""


def _search(method: str, options: dict, x: np.ndarray, points: Any, values: Any) -> None:
    """SciPy calls the cost, so it runs in a thread and hands each point over. It restarts."""
    from scipy.optimize import minimize

    def cost(point: np.ndarray) -> float:
        points.put(np.array(point))
        if (value := values.get()) is None:
            raise _Abandoned
        return value

    try:
        with suppress(_Abandoned):
            while True:
                x = minimize(cost, x, method=method, options=options).x
    except Exception as error:
        points.put(error)


class COBYLA(Rival):
    """Returns the point with the lowest estimate. ``stepsize`` is the first trust radius."""

    stepsize = 1.0

    def method(self, size: int) -> tuple[str, dict[str, Any]]:
        """SciPy's name for it, and its options."""
        return "COBYLA", {"rhobeg": self.stepsize, "maxiter": _MOST_EVALUATIONS}

    def move(self, step: Step, state: Any) -> np.ndarray:
        if not hasattr(state, "points"):
            state.points, state.values, state.lowest = SimpleQueue(), SimpleQueue(), np.inf
            arguments = *self.method(state.x.size), state.x, state.points, state.values
            threading.Thread(target=_search, args=arguments, daemon=True).start()
            weakref.finalize(self, state.values.put, None)
            state.point = state.points.get()
        if isinstance(point := state.point, Exception):
            raise point
        (value,) = self.values(step, [point], self.shots)
        state.values.put(value)
        state.point = state.points.get()
        if value >= state.lowest:
            return state.x
        state.lowest = value
        return point


class Powell(COBYLA):
    """Line searches along conjugate directions. ``stepsize`` is their tolerance."""

    stepsize = 0.1

    def method(self, size: int) -> tuple[str, dict[str, Any]]:
        return "Powell", {"xtol": self.stepsize, "maxfev": _MOST_EVALUATIONS}
