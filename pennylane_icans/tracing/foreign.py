"""What the front ends for JAX and Torch share.

As in autograd, the cost runs once. What it does with measured values is recorded as a graph of the
framework's own operations, which the framework replays and differentiates once there are samples.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_icans.circuits.jacobian import Entries, LateEntries
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.circuits.outer import Outer
from pennylane_icans.limits import MAX_JACOBIAN, check_limit
from pennylane_icans.tracing.call import CostCall
from pennylane_icans.tracing.front import EntryList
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
        self.fun = fun
        self.index = index
        self.parents = self.args = tuple(parents)
        self.argnums = tuple(range(len(parents)))
        self.kwargs = {}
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
    entries: EntryList


class ForeignCall(CostCall):
    """A call of a cost whose gate angles are all differentiated together when it has returned."""

    def __init__(self, x: np.ndarray, look: Look | None) -> None:
        super().__init__(x, look)
        self.uses: list[Use] = []

    def differentiate(
        self, tape: QuantumScript, angles: dict[int, Any], copies: np.ndarray, entries: EntryList
    ) -> None:
        self.uses += [Use(angle, slot, copies, entries) for slot, angle in angles.items()]

    def derivatives(self, angles: list[Any]) -> AngleDerivatives:
        """Prepare to differentiate the flattened angles."""
        raise NotImplementedError

    def rows_of_jacobian(
        self, products: Callable[[np.ndarray], np.ndarray], size: int, wanted: np.ndarray
    ) -> SparseJacobian:
        """Work out some rows, a few at a time, by a backward pass that ``products`` runs."""
        parts = []
        count = 0
        for first in range(0, len(wanted), JACOBIAN_BATCH):
            chosen = wanted[first : first + JACOBIAN_BATCH]
            # There is a unit vector for each chosen row, and then some mixtures of them as a check.
            cotangents = np.zeros((len(chosen) + len(_PROBE_SIZES), size))
            cotangents[np.arange(len(chosen)), chosen] = 1
            mixtures = np.outer(_PROBE_SIZES, np.sin(1.0 + 2.4 * np.arange(len(chosen))))
            cotangents[len(chosen) :, chosen] = mixtures
            dense, mixed = np.vsplit(products(cotangents), [len(chosen)])
            _check_derivatives(dense, mixtures, mixed)
            rows, columns = np.nonzero(dense)
            parts.append(SparseJacobian(chosen[rows], columns, dense[rows, columns]))
            count += len(rows)
            what = "derivatives of gate angles by parameters"
            check_limit(count, MAX_JACOBIAN, what, "Use minibatches, or freeze some layers.")
        return SparseJacobian(*map(np.concatenate, zip(*parts)))

    def finish(self, end: GraphNode, make_outer: Callable[[], Outer]) -> Trace:
        if self.uses:
            self._add_late_entries()
        return super().finish(end, make_outer)

    def _add_late_entries(self) -> None:
        """Give each block the means to work out the entries of its Jacobian."""
        angles = list({id(use.angle): use.angle for use in self.uses}.values())
        jacobian, self.angles_are_affine = self.derivatives(angles)
        rows_of: dict[int, range] = {}
        n_rows = 0
        for angle in angles:
            size = math.prod(angle.shape)
            rows_of[id(angle)] = range(n_rows, n_rows + size)
            n_rows += size
        whole = cache(partial(jacobian, np.arange(n_rows)))

        by_block: dict[int, list[Use]] = {}
        for use in self.uses:
            by_block.setdefault(id(use.entries), []).append(use)
        for uses in by_block.values():
            with_rows = [(use, rows_of[id(use.angle)]) for use in uses]
            find = partial(_entries, jacobian, whole, with_rows)
            uses[0].entries.append(LateEntries([use.slot for use in uses], find))


def _entries(
    jacobian: Callable[[np.ndarray], SparseJacobian],
    whole: Callable[[], SparseJacobian],
    uses: list[tuple[Use, range]],
    is_wanted: np.ndarray,
) -> list[Entries]:
    """Return the entries of the wanted copies of a block.

    Args:
        uses: each trained angle of the block, with its rows in the Jacobian. It has one for each
            of its copies if it is a batch, and else one for all.
    """
    uses = [(use, rows) for use, rows in uses if is_wanted[use.copies].any()]
    if not uses:
        return []
    if is_wanted.all():
        found = whole()
    else:
        wanted_rows = [
            rows.start + np.flatnonzero(is_wanted[use.copies]) if len(rows) > 1 else rows.start
            for use, rows in uses
        ]
        found = jacobian(np.unique(np.hstack(wanted_rows)))

    entries = []
    for use, rows in uses:
        of_angle = slice(*np.searchsorted(found.rows, [rows.start, rows.stop]))
        if len(rows) > 1:
            copy = use.copies[found.rows[of_angle] - rows.start]
        else:
            copy = use.copies[is_wanted[use.copies], None]
        entries.append(Entries(copy, use.slot, found.columns[of_angle], found.values[of_angle]))
    return entries


def _check_derivatives(rows: np.ndarray, mixtures: np.ndarray, mixed: np.ndarray) -> None:
    """Refuse rows of a Jacobian that are not finite, or that do not add up as a backward pass."""
    if not np.isfinite(rows).all():
        raise ValueError(
            "The derivative of a gate's angle is not finite at these parameters. Start from a "
            "point where the cost is differentiable."
        )
    scale = np.abs(mixtures) @ np.abs(rows)
    # The margin allows for rounding, also where large terms cancel.
    of_mixture = scale.max(axis=1) + 1e-2 * np.abs(mixtures).max(axis=1)
    margin = 0.02 * scale + 1e-3 * of_mixture[:, None]
    error = np.abs(mixed - mixtures @ rows)
    if (np.isfinite(mixed) & (error > margin)).any():
        raise ValueError(
            "A hook or a custom derivative between the parameters and a gate is not linear in the "
            "gradient, as clipping is not. It would turn shot noise into a bias, and leave the "
            "variance unknown. Remove it: a step limits its own length."
        )
