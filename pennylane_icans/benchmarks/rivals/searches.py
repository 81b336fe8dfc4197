"""SciPy's searches without gradients, one evaluation of the cost a step."""

import threading
import weakref
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Measuring, Rival, Search
from pennylane_icans.methods.base import View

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

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        memory = search.memory
        if not hasattr(memory, "points"):
            memory.points = SimpleQueue()
            memory.values = SimpleQueue()
            memory.lowest = np.inf
            arguments = (*self.method(search.x.size), search.x, memory.points, memory.values)
            threading.Thread(target=_search, args=arguments, daemon=True).start()
            weakref.finalize(self, memory.values.put, None)
            memory.point = memory.points.get()
        point = memory.point
        if isinstance(point, Exception):
            raise point
        (value,) = yield from self.values([point], self.shots)
        memory.values.put(value)
        memory.point = memory.points.get()
        if value >= memory.lowest:
            return search.x
        memory.lowest = value
        return point


class Powell(COBYLA):
    """Line searches along conjugate directions. ``stepsize`` is their tolerance."""

    stepsize = 0.1

    def method(self, size: int) -> tuple[str, dict[str, Any]]:
        return "Powell", {"xtol": self.stepsize, "maxfev": _MOST_EVALUATIONS}
