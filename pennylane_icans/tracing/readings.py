"""Supply numbers for a cost's lazy values, when it branches on them, prints them or keeps them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.tracing.graph import GraphNode, constant_log, replay, topological_order

#: How far a number is moved, to see whether the result of the cost depends on it.
_NUDGE = 1e-5


class Estimates(NamedTuple):
    """Estimates of all QNode outputs, NaN if unmeasured. ``smooth`` has no probability of zero."""

    plain: np.ndarray
    smooth: np.ndarray


class NeedsValue(BaseException):
    """Raised when a cost needs a number but no circuit may run. ``except Exception`` misses it."""


class NotMeasured(ValueError):
    """Raised when a value that a cost kept is used after a step that did not measure it."""


class EstimateLookup:
    """Finds the estimates behind the lazy values of one call of a cost.

    Attributes:
        look: runs the circuits recorded so far, or returns None if nothing may run. It is None
            once the cost has returned.
        from_looks: the estimates that ``look`` has given
        from_step: returns the estimates of the step itself, once that has run
        has_branched: whether the cost has used an estimate for anything but text
        constants: those that entered the graph after the cost first took an untracked estimate
        handed_out: weak references to the lazy values that the cost was given
        nudge: the direction, -1, 0 or 1, in which untracked estimates are moved
    """

    def __init__(self, look: Callable[[], Estimates | None]) -> None:
        self.look: Callable[[], Estimates | None] | None = look
        self.from_looks = Estimates(np.zeros(0), np.zeros(0))
        self.from_step: Callable[[], Estimates] | None = None
        self.has_branched = False
        self.constants: list[bytes] | None = None
        self.handed_out: list[Callable[[], Any]] = []
        self.nudge, self._taken = 0, 0

    def estimate_or_none(self, node: GraphNode) -> Any:
        """Return a node's estimate, running circuits if that is needed and allowed, or None."""
        order = topological_order([node])
        value = _evaluate(order, self.from_looks)
        if value is None and self.look and (from_looks := self.look()):
            self.from_looks = from_looks
            value = _evaluate(order, from_looks)
        if value is None and self.from_step:
            value = _evaluate(order, self.from_step())
        return value

    def estimate(self, node: GraphNode) -> Any:
        """Return a node's estimate for a use that has no derivative, such as a branch."""
        value = self.estimate_or_none(node)
        if value is None and self.look:
            raise NeedsValue
        if value is None:
            raise NotMeasured(
                "This value was kept by the cost but not measured: the step needed only shifted "
                "circuits. Take float() of it inside the cost, or use step_and_cost."
            )
        self.has_branched = True
        return value

    def untracked_estimate(self, node: GraphNode) -> Any:
        """Return a node's estimate as a plain number, and start to log what may depend on it."""
        value = self.estimate(node)
        if self.look is None or is_discrete(value):
            return value
        if self.constants is None:
            self.constants = constant_log.constants = []
        if self.nudge:
            places = self._taken + np.arange(np.size(value)).reshape(np.shape(value))
            self._taken += places.size
            value = value + self.nudge * _NUDGE * (1 + abs(value)) * (1.5 + np.sin(places))
        return value

    def freeze_comparisons(self, end: GraphNode) -> None:
        """Make each measured comparison a constant, so that replays agree with the branches."""
        for node in topological_order([end]):
            if node.index is None and is_discrete(node.value):
                value = _evaluate(topological_order([node]), self.from_looks)
                if value is not None:
                    node.make_constant(value)


def is_discrete(value: Any) -> bool:
    """Return whether a value is a boolean or an integer, or an array of them."""
    return isinstance(value, bool | int) or getattr(value, "dtype", np.dtype(float)).kind in "biu"


def _evaluate(order: list[GraphNode], estimates: Estimates) -> Any:
    """Return the last node's value at the estimates, or None if an input is not measured."""
    for node in order:
        if node.index is not None and np.size(node.index):
            recorded = np.max(node.index) < len(estimates.plain)
            if not recorded or np.isnan(estimates.plain[node.index]).any():
                return None
    with np.errstate(all="ignore"):
        for features in (*estimates, *_perturbed(estimates.smooth)):
            value = order[-1].to_numpy(replay(order, features)[order[-1]])
            if isinstance(value, tuple | list) or np.isfinite(value).all():
                return value
    raise ValueError(
        "The cost looks at a value that is not finite at the sampled measurements. Keep the "
        "arguments of its logarithms and roots above zero, and check its data."
    )


def _perturbed(features: np.ndarray) -> list[np.ndarray]:
    """Return values a little to either side, for a function that is singular just at these."""
    step = 1e-2 * (1.5 + np.sin(np.arange(len(features))))
    return [features + step, features - step]
