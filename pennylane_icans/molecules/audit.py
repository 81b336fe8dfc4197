"""Checks the prediction of the focused plan against shots on the pairs that it left out.

The *miss* of a pair is the squared error of its predicted derivative, over the largest square that
the derivative could have. A larger miss makes the plan read more, and in the end everything.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.circuit import Tally
from pennylane_icans.circuits.layout import Block
from pennylane_icans.planning.plan import AuditMemory

#: The miss that is assumed even if the shots show none. So a long enough run reads every pair.
LEAST_MISS = 1e-5
#: Misses differ by about this much, so more shots on one pair say little more of the others.
_SCATTER = 0.01
#: The weight that each step leaves to the audits before it.
_MEMORY = 0.8
#: A miss counts as far as it exceeds so many standard errors: that of all parameters, and of one.
_SIGMAS_OF_ALL, _SIGMAS_OF_ONE = 1.5, 3.0


class Audit(NamedTuple):
    """Weighted sums of the measured misses, as (2, parameters), and the sums of their weights.

    Row 0 is for the pairs that symmetry forbids, which noise on a device can still bring about.
    """

    total: np.ndarray
    weight: np.ndarray

    @classmethod
    def stored_in(cls, memory: AuditMemory, size: int) -> Audit:
        """Read it from the memory of a plan, which is empty at first."""
        if not len(memory.weighted_errors) == len(memory.weights) == 2 * size:
            return cls(*np.zeros((2, 2, size)))
        return cls(memory.weighted_errors.reshape(2, size), np.abs(memory.weights).reshape(2, size))

    def as_memory(self) -> AuditMemory:
        """Return it in the form in which an optimizer stores it."""
        return AuditMemory(self.total.ravel(), self.weight.ravel())

    def miss(self) -> np.ndarray:
        """Return (2, parameters): each parameter's miss, or that of all if it is larger."""

        def beyond(total: np.ndarray, weight: np.ndarray, sigmas: float) -> np.ndarray:
            return (total - sigmas * np.sqrt(2 * weight)) / np.maximum(weight, 1.0)

        pooled = (part.sum(axis=1, keepdims=True) for part in self)
        found = np.maximum(beyond(*pooled, _SIGMAS_OF_ALL), beyond(*self, _SIGMAS_OF_ONE))  # type: ignore[call-arg]
        return np.maximum(found, 0.0) + np.array([[0.0], [LEAST_MISS]])

    def after(
        self, place: tuple[np.ndarray, np.ndarray], miss: np.ndarray, noise: np.ndarray
    ) -> Audit:
        """Add measured misses. ``noise`` is the part that shots were expected to add to each."""
        weight = 1 / (noise + _SCATTER) ** 2
        total, weights = (_MEMORY * part for part in self)
        np.add.at(total, place, weight * miss)
        np.add.at(weights, place, weight)
        return Audit(total, weights)


def draw_circuits(noise: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw up to ``count`` flat places of an array, with chances in proportion to its entries."""
    places = np.flatnonzero(noise)
    return places[np.argsort(rng.exponential(size=len(places)) / noise.flat[places])[:count]]


def measured_slopes(block: Block, tally: Tally, size: int) -> tuple[np.ndarray, ...]:
    """Return the derivative of every bundle that a step's circuits happened to measure.

    Returns:
        As (parameters, bundles): the derivatives, their variances, and what those variances would
        be if every shot had a variance of one. The last is zero where nothing was measured.
    """
    packing, stencil = block.packing, block.stencil
    (rows, groups), bundles = packing.shape, len(packing.term_group)
    sums = np.zeros((2, rows * bundles))
    for hits in tally.hits:
        place = ((hits.cell // groups * bundles)[:, None] + hits.term).ravel()
        for power, total in enumerate(sums, 1):
            total += np.bincount(
                place, (hits.value**power * hits.shots[:, None]).ravel(), len(total)
            )
    shots = tally.shots[0, :-1][:, packing.term_group]
    mean, square = sums.reshape(2, rows, bundles)[:, :-1] / np.maximum(shots, 1)
    factor = (stencil.coefficient * block.slope[stencil.gate])[:, None]
    parts = (
        factor * mean,
        factor**2 * (square - mean**2) / np.maximum(shots - 1, 1),
        factor**2 * (shots > 0) / np.maximum(shots, 1),
    )
    found = np.zeros((3, size, bundles))
    for total, part in zip(found, parts):
        np.add.at(total, block.parameter[stencil.gate], part)
    return tuple(found)
