"""What the front ends for JAX and Torch share.

As in autograd, the cost runs once. What it does with measured values is recorded as a graph of the
framework's own operations, which the framework replays and differentiates once there are samples.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pennylane_icans.limits import MAX_JACOBIAN, check_limit
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.outer import Outer
from pennylane_icans.tracing.call import CostCall
from pennylane_icans.tracing.graph import GraphNode, SparseJacobian
from pennylane_icans.tracing.recording import Look

#: The rows of a Jacobian are worked out this many at a time.
JACOBIAN_BATCH = 64


class Operation(GraphNode):
    """A node that applies ``fun`` to its ``parents``, or picks the features at ``index``."""

    def __init__(
        self,
        fun: Any = None,
        parents: Sequence[Operation] = (),
        degree: float = 1,
        is_discrete: bool = False,
        index: Any = None,
    ) -> None:
        self.fun, self.parents, self.index = fun, tuple(parents), index
        self.argnums, self.args, self.kwargs = tuple(range(len(parents))), tuple(parents), {}
        self.degree = math.inf if is_discrete else degree
        self.value = is_discrete or 0.0  # Only its type is ever read.

    def to_numpy(self, value: Any) -> Any:
        return np.asarray(value.detach() if hasattr(value, "detach") else value)


class ForeignCall(CostCall):
    """A call of a cost whose gate angles are all differentiated together when it has returned."""

    def __init__(self, x: np.ndarray, look: Look | None) -> None:
        super().__init__(x, look)
        self._uses: list[tuple[Any, int, np.ndarray, list[tuple]]] = []

    def differentiate(
        self, tape: Any, angles: dict[int, Any], copies: np.ndarray, entries: list[tuple]
    ) -> None:
        self._uses += [(angle, slot, copies, entries) for slot, angle in angles.items()]

    def jacobian(self, angles: list[Any]) -> tuple[SparseJacobian, bool]:
        """Return the Jacobian of the flattened angles, row by row, and whether it is constant."""
        raise NotImplementedError

    def finish(self, end: GraphNode, make_outer: Callable[[], Outer]) -> Trace:
        if angles := list({id(use[0]): use[0] for use in self._uses}.values()):
            (rows, columns, slopes), self.angles_are_affine = self.jacobian(angles)
            if not np.isfinite(slopes).all():
                raise ValueError(
                    "The derivative of a gate's angle is not finite at these parameters. Start "
                    "from a point where the cost is differentiable."
                )
            first_rows = np.cumsum([0, *(math.prod(angle.shape) for angle in angles)])
            bounds = np.searchsorted(rows, first_rows)
            position = {id(angle): k for k, angle in enumerate(angles)}
            for angle, slot, copies, entries in self._uses:
                own = slice(*bounds[(k := position[id(angle)]) : k + 2])
                is_batch = math.prod(angle.shape) > 1
                copy = copies[rows[own] - first_rows[k]] if is_batch else copies[:, None]
                entries.append((copy, slot, columns[own], slopes[own]))
        return super().finish(end, make_outer)


def check_jacobian_size(entries: int) -> None:
    """Refuse a Jacobian of the angles that would not fit in memory."""
    what = "derivatives of gate angles by parameters"
    check_limit(entries, MAX_JACOBIAN, what, "Use smaller minibatches, or freeze some layers.")
