"""Finds the rows of a loss over a data set, and makes a smaller cost of a random few of them.

If the loss is a sum over its rows, then so is its change from any fixed features, the *baseline*.
The change that ``n`` of ``N`` rows make, times ``N / n``, is an estimate of that without bias.
Terms that belong to no row, such as a regulariser, are part of the baseline and stay exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import MANY_ROWS, Layout, Trace
from pennylane_icans.gradients.drawn import DrawnOuter

#: A row may call so many circuits. More different readouts than these are terms, and no data.
_MOST_CIRCUITS = 10
#: The bisections with which every row is taken towards its lowest loss.
_BISECTIONS = 4
#: Rounding may move a derivative by this part of the largest.
_ROUNDING = 1e-5
#: The drawn rows are dealt into so many groups, whose scatter gives the variance of the draw.
_GROUPS = 8


class DataSet(NamedTuple):
    """A traced loss that is a sum over ``size`` rows.

    Attributes:
        row: the row of each feature
        baseline: features at which each row adds little, so that the draw adds little noise
    """

    trace: Trace
    size: int
    row: np.ndarray
    baseline: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def find(cls, traced: Trace, rng: np.random.Generator) -> DataSet | None:
        """Return the data set of a trace, or None if it has few rows or they act on each other."""
        layout = traced.layout
        if not may_have_rows(traced):
            return None
        edges = [_edge_features(layout, rng) for _ in range(2)]
        inside = layout.prior_features + 0.3 * (edges[0] - layout.prior_features)
        slopes = layout.outer.gradient(inside)[0]
        for size, row in _groupings(layout):
            half = (rng.random(size) < 0.5)[row]
            if _is_same(slopes, layout.outer.gradient(np.where(half, inside, edges[1]))[0], half):
                baseline = _baseline(layout, row)
                is_sum = layout.outer.degree < np.inf or _is_sum_at_extremes(
                    layout, row, inside, slopes, edges[0]
                )
                is_finite = np.isfinite(np.hstack(layout.outer.gradient(baseline))).all()
                return cls(traced, size, row, baseline) if is_sum and is_finite else None
        return None

    def draw(self, count: int, rng: np.random.Generator) -> RowDraw:
        """Draw ``count`` rows without replacement."""
        layout, group = self.trace.layout, np.full(self.size, -1)
        group[rng.choice(self.size, count, replace=False)] = np.arange(count) % _GROUPS
        outer = DrawnRows(layout.outer, self.baseline, group[self.row], np.bincount(group + 1))
        blocks, angles = [], []
        for block, own in zip(layout.blocks, self.trace.angles):
            if len(copies := np.flatnonzero(outer.group[block.features[:, 0]] >= 0)):
                blocks.append(block.of_copies(copies))
                angles.append(own[copies])
        linear = layout.linear and outer.gradient(np.zeros(outer.n_features))
        affine, needs_features = layout.angles_are_affine, layout.needs_features
        drawn: Any = outer
        part = Trace(Layout(blocks, drawn, layout.size, affine, linear, needs_features), angles)
        return RowDraw(self, count, part)


class RowDraw(NamedTuple):
    """So many ``rows`` of a data set, which a request selects, with their ``trace``."""

    data_set: DataSet
    rows: int
    trace: Trace

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        """Return these rows, or as many new ones from a trace at other parameters."""
        if whole is self.data_set.trace:
            return self.trace
        data = DataSet.find(whole, generator())
        return data.draw(min(self.rows, data.size), generator()).trace if data else whole


class DrawnRows(DrawnOuter):
    """The classical part of the drawn rows. It stands in for the ``Outer`` of the whole loss.

    Args:
        group: for each feature, the group of its row, or -1 if that was not drawn
        counts: the rows that were not drawn, and then those of each group
    """

    def __init__(
        self, whole: Any, baseline: np.ndarray, group: np.ndarray, counts: np.ndarray
    ) -> None:
        self._whole, self._baseline, self.group = whole, baseline, group
        self._is_drawn, self._shares = group >= 0, counts[1:] / counts[1:].sum()
        self._weight = counts.sum() / counts[1:].sum()
        self.used = whole.used & self._is_drawn

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    @cached_property
    def _base_value(self) -> float:
        return self._whole.value(self._baseline)

    @cached_property
    def _base_gradient(self) -> np.ndarray:
        return self._whole.gradient(self._baseline)[1]

    def _filled(self, m: np.ndarray, group: int | None = None) -> np.ndarray:
        return np.where(self._is_drawn if group is None else self.group == group, m, self._baseline)

    def value(self, m: np.ndarray) -> float:
        change = self._whole.value(self._filled(m)) - self._base_value
        return self._base_value + self._weight * change

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        base = self._base_gradient if self.has_terms else 0.0
        by_features, direct = self._whole.gradient(self._filled(m))
        return self._weight * by_features * self._is_drawn, base + self._weight * (direct - base)

    def gradient_change(self, m: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._whole.gradient_change(self._filled(m), changes * self._is_drawn)
        return self._weight * found[0] * self._is_drawn, self._weight * found[1]

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        base, here = (
            self._whole.classical_curvature(at) for at in (self._baseline, self._filled(m))
        )
        return lambda dx: (old := base(dx)) + self._weight * (here(dx) - old)

    def values(self, m: np.ndarray) -> np.ndarray:
        """Return what each group adds to the value."""
        found = [self._whole.value(self._filled(m, k)) for k in range(len(self._shares))]
        return self._weight * (np.array(found) - self._base_value)

    def classical_gradients(self, m: np.ndarray) -> np.ndarray:
        """Return (groups, parameters): what each adds to the gradient through classical terms."""
        parts = np.zeros((len(self._shares), len(self._base_gradient)))
        for k in range(len(parts)) if self.has_terms else ():
            parts[k] = self._whole.gradient(self._filled(m, k))[1] - self._base_gradient
        return self._weight * parts

    def variance_with_draw(self, of_shots: Any, parts: np.ndarray) -> Any:
        """Return the whole variance of a sum, from the ``parts`` that the groups add to it.

        Their scatter holds the noise of the shots as well. Only the share of the rows in it
        vanishes as more of them are drawn.
        """
        deviations = parts - np.multiply.outer(self._shares, parts.sum(axis=0))
        scatter = (deviations**2).sum(axis=0) / (1 - self._shares @ self._shares)
        return scatter + (of_shots - scatter) / self._weight


def may_have_rows(traced: Trace) -> bool:
    """Tell whether a cost reads the same few observables from many circuits, for the step alone."""
    layout = traced.layout
    if sum(len(block.features) for block in layout.blocks) <= MANY_ROWS:
        return False
    readouts = {id(block.circuit.readout) for block in layout.blocks}
    return len(readouts) <= _MOST_CIRCUITS and not layout.outer.needs_all_rows


def _groupings(layout: Layout) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a number of rows and the row of each feature, for one circuit a row and for several."""
    copy, start = np.zeros(layout.outer.n_features, dtype=np.int64), 0
    for block in layout.blocks:
        copy[block.features] = np.arange(start, start := start + len(block.features))[:, None]
    for circuits in range(1, _MOST_CIRCUITS + 1):
        size, left = divmod(start, circuits)
        if size > MANY_ROWS and not left:
            yield size, copy % size
            if circuits > 1:
                yield size, copy // circuits


def _edge_features(layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """Return features near those of one random outcome of each circuit."""
    m = layout.prior_features.copy()
    for block in layout.blocks:
        block.store(m, block.circuit.readout.random_features(len(block.features), rng))
    return m + rng.uniform(0.05, 0.1, len(m)) * (layout.prior_features - m)


def _is_same(slopes: np.ndarray, others: np.ndarray, which: np.ndarray) -> bool:
    """Tell whether some derivatives, which must not all be zero, have stayed as they were."""
    change = np.abs(others - slopes)[which].max(initial=0)
    return bool(change < _ROUNDING * np.abs(slopes[which]).max(initial=0))


def _is_sum_at_extremes(
    layout: Layout, row: np.ndarray, inside: np.ndarray, slopes: np.ndarray, edge: np.ndarray
) -> bool:
    """Watch one row while all the others go to their highest loss, and then to their lowest.

    A function of the total, such as a clamp, may show only there.
    """
    low, high = edge.copy(), edge.copy()
    for block in layout.blocks:
        own = edge[block.features]
        low[block.features], high[block.features] = own.min(axis=0), own.max(axis=0)
    watched = row == row[np.argmax(np.abs(slopes))]
    m = np.where(slopes > 0, high, low)
    for turn in range(2 + _BISECTIONS):
        found = layout.outer.gradient(np.where(watched, inside, m))[0]
        if not _is_same(slopes, found, watched):
            return False
        if turn:
            low, high = np.where(found < 0, m, low), np.where(found > 0, m, high)
        m = (low + high) / 2
    return True


def _baseline(layout: Layout, row: np.ndarray) -> np.ndarray:
    """Return the features that minimise each row of a quadratic loss, and else the prior ones.

    A squared error is zero there, and so is its gradient, as for a row that a minibatch leaves out.
    """
    m, outer = layout.prior_features, layout.outer
    direction, last = np.zeros(len(m)), np.array(np.inf)
    for _ in range(min(3, np.bincount(row).max()) if outer.degree == 2 else 0):
        slopes = outer.gradient(m)[0]  # These are conjugate gradients, for all rows at once.
        square = np.bincount(row, slopes**2)
        direction, last = np.nan_to_num(square / last)[row] * direction - slopes, square
        unit = direction / (np.abs(direction).max() or 1.0)
        bend = np.bincount(row, unit * (outer.gradient(m + unit)[0] - slopes))
        fall = -np.bincount(row, unit * slopes)
        m = m + np.where(bend > _ROUNDING * fall, fall / bend, 0.0)[row] * unit
    return m
