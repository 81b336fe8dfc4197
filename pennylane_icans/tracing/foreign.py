"""What the front ends for JAX and Torch share.

As in autograd, the cost runs once. What it does with measured values is recorded as a graph of the
framework's own operations, which the framework replays and differentiates once there are samples.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import LateEntries, Trace
from pennylane_icans.circuits.outer import Outer
from pennylane_icans.limits import MAX_JACOBIAN, check_limit
from pennylane_icans.tracing.call import CostCall
from pennylane_icans.tracing.graph import GraphNode, SparseJacobian
from pennylane_icans.tracing.recording import Look

#: The rows of a Jacobian are worked out this many at a time.
JACOBIAN_BATCH = 64
#: A backward pass is tried on cotangents of these sizes, to see that it is linear in them.
_PROBE_SIZES = (2.0**-12, 2.0**12)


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


class AngleDerivatives(NamedTuple):
    """The derivatives of the flattened angles by the parameters.

    Attributes:
        jacobian: returns the given rows, which ascend, with the numbers that they have among all
        is_affine: whether they are constant
    """

    jacobian: Callable[[np.ndarray], SparseJacobian]
    is_affine: bool


class Use(NamedTuple):
    """A trained angle in one call of a circuit; see ``Front.differentiate``."""

    angle: Any
    slot: int
    copies: np.ndarray
    entries: list[Any]


class ForeignCall(CostCall):
    """A call of a cost whose gate angles are all differentiated together when it has returned."""

    def __init__(self, x: np.ndarray, look: Look | None) -> None:
        super().__init__(x, look)
        self.uses: list[Use] = []

    def differentiate(
        self, tape: Any, angles: dict[int, Any], copies: np.ndarray, entries: list[Any]
    ) -> None:
        self.uses += [Use(angle, slot, copies, entries) for slot, angle in angles.items()]

    def derivatives(self, angles: list[Any]) -> AngleDerivatives:
        """Prepare to differentiate the flattened angles."""
        raise NotImplementedError

    def rows_of_jacobian(
        self, products: Callable[[np.ndarray], np.ndarray], size: int, wanted: np.ndarray
    ) -> SparseJacobian:
        """Work out some rows, a few at a time, by a backward pass that ``products`` runs."""
        parts, count = [], 0
        for first in range(0, len(wanted), JACOBIAN_BATCH):
            chosen = wanted[first : first + JACOBIAN_BATCH]
            basis = np.zeros((len(chosen) + len(_PROBE_SIZES), size))
            basis[np.arange(len(chosen)), chosen] = 1
            mixtures = np.outer(_PROBE_SIZES, np.sin(1.0 + 2.4 * np.arange(len(chosen))))
            basis[len(chosen) :, chosen] = mixtures
            dense, mixed = np.vsplit(products(basis), [len(chosen)])
            _check_derivatives(dense, mixtures, mixed)
            rows, columns = np.nonzero(dense)
            parts.append((chosen[rows], columns, dense[rows, columns]))
            what, count = "derivatives of gate angles by parameters", count + len(rows)
            check_limit(count, MAX_JACOBIAN, what, "Use minibatches, or freeze some layers.")
        return SparseJacobian(*map(np.concatenate, zip(*parts)))

    def finish(self, end: GraphNode, make_outer: Callable[[], Outer]) -> Trace:
        if angles := list({id(use.angle): use.angle for use in self.uses}.values()):
            jacobian, self.angles_are_affine = self.derivatives(angles)
            firsts = np.cumsum([0, *(math.prod(angle.shape) for angle in angles)])
            spans = {id(angle): firsts[k : k + 2] for k, angle in enumerate(angles)}
            whole = cache(partial(jacobian, np.arange(firsts[-1])))
            by_block: dict[int, list[Use]] = {}
            for use in self.uses:
                by_block.setdefault(id(use.entries), []).append(use)
            for uses in by_block.values():
                own = [spans[id(use.angle)] for use in uses]
                find = partial(_entries, jacobian, whole, uses, own)
                uses[0].entries.append(LateEntries([use.slot for use in uses], find))
        return super().finish(end, make_outer)


def _entries(
    jacobian: Callable[[np.ndarray], SparseJacobian],
    whole: Callable[[], SparseJacobian],
    uses: list[Use],
    spans: list[np.ndarray],
    is_wanted: np.ndarray,
) -> list[tuple]:
    """Return the entries of the wanted copies of a block. ``spans`` holds each angle's rows."""
    kept = [
        (use, span[0], span[1]) for use, span in zip(uses, spans) if is_wanted[use.copies].any()
    ]
    if not kept:
        return []
    wanted = (
        first + (np.flatnonzero(is_wanted[use.copies]) if stop - first > 1 else np.arange(1))
        for use, first, stop in kept
    )
    rows, columns, slopes = (
        whole() if is_wanted.all() else jacobian(np.unique(np.hstack([*wanted])))
    )
    found = []
    for (_, slot, copies, _), first, stop in kept:
        own = slice(*np.searchsorted(rows, [first, stop]))
        copy = copies[rows[own] - first] if stop - first > 1 else copies[is_wanted[copies], None]
        found.append((copy, slot, columns[own], slopes[own]))
    return found


def _check_derivatives(rows: np.ndarray, mixtures: np.ndarray, mixed: np.ndarray) -> None:
    """Refuse rows of a Jacobian that are not finite, or that do not add up as a backward pass."""
    if not np.isfinite(rows).all():
        raise ValueError(
            "The derivative of a gate's angle is not finite at these parameters. Start from a "
            "point where the cost is differentiable."
        )
    scale = np.abs(mixtures) @ np.abs(rows)
    margin = (
        0.02 * scale + 1e-3 * (scale.max(axis=1) + 1e-2 * np.abs(mixtures).max(axis=1))[:, None]
    )
    if (np.isfinite(mixed) & (np.abs(mixed - mixtures @ rows) > margin)).any():
        raise ValueError(
            "A hook or a custom derivative between the parameters and a gate is not linear in the "
            "gradient, as clipping is not. It would turn shot noise into a bias, and leave the "
            "variance unknown. Remove it: a step limits its own length."
        )
