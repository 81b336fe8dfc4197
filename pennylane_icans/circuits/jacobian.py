"""The derivatives of a block's angles by the parameters, held by the entries that are not zero."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

#: With more copies than these, the Jacobian is worked out only for the copies that are asked for.
MANY_ROWS = 64


class Entries(NamedTuple):
    """Some entries of a Jacobian, as four arrays that broadcast against each other.

    ``slope`` is the derivative by ``parameter`` of the angle in ``slot`` of the circuit ``copy``.
    """

    copy: ArrayLike
    slot: ArrayLike
    parameter: ArrayLike
    slope: ArrayLike


class LateEntries(NamedTuple):
    """Entries of a Jacobian that are worked out on demand.

    Attributes:
        slots: the angles that they belong to
        find: returns the entries of the copies that a boolean mask selects
    """

    slots: Sequence[int]
    find: Callable[[np.ndarray], list[Entries]]


class Jacobian(NamedTuple):
    """The entries of a Jacobian as three flat arrays, in ascending order of ``gate``.

    ``slope`` is the derivative of the angle of ``gate`` by ``parameter``. The trained gates are
    counted through all copies: gate ``k`` of copy ``c`` is ``c * gates + k``.
    """

    gate: np.ndarray
    parameter: np.ndarray
    slope: np.ndarray

    def whole(self) -> Jacobian:
        """Return the entries of all copies."""
        return self

    def of_copies(self, copies: np.ndarray, gates: int) -> Jacobian:
        """Return the entries of some copies, each of which has so many trained gates."""
        is_kept = np.isin(self.gate // gates, copies)
        return Jacobian(self.gate[is_kept], self.parameter[is_kept], self.slope[is_kept])


NO_ENTRIES = Jacobian(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))


class LazyJacobian:
    """Has the methods of a ``Jacobian``, and works out only the entries that they are asked for.

    Attributes:
        slots: the angles that may have entries, in ascending order
    """

    def __init__(self, entries: Sequence[Entries | LateEntries], copies: int) -> None:
        slots = [part.slots if isinstance(part, LateEntries) else part.slot for part in entries]
        self.slots = np.unique(np.concatenate(slots, axis=None))
        self._entries = list(entries)
        self._copies = copies
        self._whole: Jacobian | None = None

    def whole(self) -> Jacobian:
        """Return the entries of all copies. They are worked out once."""
        if self._whole is None:
            self._whole = self._work_out(np.arange(self._copies))
        return self._whole

    def of_copies(self, copies: np.ndarray, gates: int) -> Jacobian:
        """Return the entries of some copies, each of which has so many trained gates."""
        if self._whole is None:
            return self._work_out(copies)
        return self._whole.of_copies(copies, gates)

    def _work_out(self, copies: np.ndarray) -> Jacobian:
        is_wanted = np.zeros(self._copies, dtype=bool)
        is_wanted[copies] = True
        return _by_gate(_flattened(self._entries, is_wanted), self.slots)


def gather_jacobian(
    entries: Sequence[Entries | LateEntries], copies: int
) -> tuple[Jacobian | LazyJacobian, np.ndarray]:
    """Return the Jacobian that some entries make up, and the slots of its trained gates."""
    if copies > MANY_ROWS and entries:
        lazy = LazyJacobian(entries, copies)
        return lazy, lazy.slots
    flat = _flattened(entries, np.ones(copies, dtype=bool))
    slots = np.flatnonzero(np.bincount(flat.slot))
    return _by_gate(flat, slots), slots


class _FullEntries(NamedTuple):
    """``Entries`` whose four arrays have the same shape."""

    copy: np.ndarray
    slot: np.ndarray
    parameter: np.ndarray
    slope: np.ndarray


def _flattened(entries: Sequence[Entries | LateEntries], is_wanted: np.ndarray) -> _FullEntries:
    """Join the entries of the copies that a boolean mask selects."""
    known: list[Entries] = []
    for part in entries:
        known += part.find(is_wanted) if isinstance(part, LateEntries) else [part]

    are_all_wanted = is_wanted.all()
    tables = [[np.zeros(0, dtype=np.int64)] * len(Entries._fields)]
    for part in known:
        columns = list(np.broadcast_arrays(*part))
        if not are_all_wanted:
            is_kept = is_wanted[_FullEntries(*columns).copy]
            columns = [column[is_kept] for column in columns]
        tables.append(columns)
    return _FullEntries(*(np.concatenate(column, axis=None) for column in zip(*tables)))


def _by_gate(entries: _FullEntries, slots: np.ndarray) -> Jacobian:
    """Number the gates of all copies, and sort the entries by that number."""
    gate = entries.copy * len(slots) + np.searchsorted(slots, entries.slot)
    order = np.argsort(gate, kind="stable")
    return Jacobian(gate[order], entries.parameter[order], entries.slope[order].astype(float))
