"""What is known of the measured values of one call of a cost, and the looks that add to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.tracing.graph import GraphNode, journal, replay, topological_order

#: How far a number is moved, to see whether the result of the cost depends on it.
_NUDGE = 1e-5


class Estimates(NamedTuple):
    """The features, NaN where they were not measured. ``smooth`` has no probability of zero."""

    plain: np.ndarray
    smooth: np.ndarray


class NeedsValue(BaseException):
    """A cost needs a number where nothing may run. No handler in a cost is meant to catch it."""


class NotMeasured(ValueError):
    """A value that a cost kept has no estimate."""


class Readings:
    """The estimates that stand behind the lazy values of one call.

    Args:
        look: measures all that has been recorded so far; it returns None where nothing may run
        nudge: the direction in which numbers that leave the graph are moved

    Attributes:
        has_branched: whether the cost has had an estimate as anything but text
        constants: once a number has left the graph, the constants that have entered it since
    """

    def __init__(self, look: Callable[[], Estimates | None]) -> None:
        self.look: Callable[[], Estimates | None] | None = look
        self.looked = Estimates(np.zeros(0), np.zeros(0))
        self.from_step: Callable[[], Estimates] | None = None
        self.has_branched = False
        self.constants: list[bytes] | None = None
        self.nudge, self._taken = 0, 0

    def find(self, node: GraphNode) -> Any:
        """The estimate of a node, from a look if need be and allowed; otherwise None."""
        order = topological_order([node])
        value = _evaluate(order, self.looked)
        if value is None and self.look and (looked := self.look()):
            self.looked = looked
            value = _evaluate(order, looked)
        if value is None and self.from_step:
            value = _evaluate(order, self.from_step())
        return value

    def decide(self, node: GraphNode) -> Any:
        """The estimate of a node, for a use that has no derivative."""
        value = self.find(node)
        if value is None and self.look:
            raise NeedsValue
        if value is None:
            raise NotMeasured(
                "This value was kept by the cost but not measured: the step needed only shifted "
                "circuits. Take float() of it inside the cost, or use step_and_cost."
            )
        self.has_branched = True
        return value

    def take(self, node: GraphNode) -> Any:
        """The estimate of a node, as a number that the graph can no longer follow."""
        value = self.decide(node)
        if self.look is None or is_discrete(value):
            return value
        if self.constants is None:
            self.constants = journal.constants = []
        if self.nudge:
            places = self._taken + np.arange(np.size(value)).reshape(np.shape(value))
            self._taken += places.size
            value = value + self.nudge * _NUDGE * (1 + abs(value)) * (1.5 + np.sin(places))
        return value

    def freeze_comparisons(self, end: GraphNode) -> None:
        """Hold comparisons at what the looks gave, so that they agree with the branches taken."""
        for node in topological_order([end]):
            if node.index is None and is_discrete(node.value):
                value = _evaluate(topological_order([node]), self.looked)
                if value is not None:
                    node.fix(value)


def is_discrete(value: Any) -> bool:
    """Whether a value is a truth value or a whole number, or an array of them."""
    return isinstance(value, bool | int) or getattr(value, "dtype", np.dtype(float)).kind in "biu"


def _evaluate(order: list[GraphNode], estimates: Estimates) -> Any:
    for node in order:
        if node.index is not None and np.size(node.index):
            recorded = np.max(node.index) < len(estimates.plain)
            if not recorded or np.isnan(estimates.plain[node.index]).any():
                return None
    with np.errstate(all="ignore"):
        for features in (*estimates, *_nearby(estimates.smooth)):
            value = order[-1].to_numpy(replay(order, features)[order[-1]])
            if isinstance(value, tuple | list) or np.isfinite(value).all():
                return value
    raise ValueError(
        "The cost looks at a value that is not finite at the sampled measurements. Keep the "
        "arguments of its logarithms and roots above zero, and check its data."
    )


def _nearby(features: np.ndarray) -> list[np.ndarray]:
    """Features a little to either side, for a function that is singular just at these."""
    step = 1e-2 * (1.5 + np.sin(np.arange(len(features))))
    return [features + step, features - step]
