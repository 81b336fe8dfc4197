"""Makes a smaller cost of a random few of the rows of a data set.

If the loss is a sum over its rows, then so is its change from any fixed features, the *baseline*.
The change that ``n`` of ``N`` rows make, times ``N / n``, is an estimate of that without bias.
Terms that belong to no row, such as a regulariser, are part of the baseline and stay exact.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.datasets.finding import DataSet
from pennylane_icans.gradients.drawn import DrawnOuter
from pennylane_icans.spending.funds import Funds
from pennylane_icans.spending.ledger import Bill

#: The drawn rows are dealt into so many groups, whose scatter gives the variance of the draw.
_GROUPS = 8
#: The fewest shots a circuit of the rows that are drawn for a value.
_VALUE_SHOTS = 8


class RowDraw(NamedTuple):
    """So many ``rows`` of a data set, which a request selects.

    Attributes:
        trace: that of the rows, if they have been drawn
    """

    data_set: DataSet
    rows: int
    trace: Trace | None = None

    @classmethod
    def drawn(cls, data_set: DataSet, rows: int, rng: np.random.Generator) -> RowDraw:
        """Draw the rows now."""
        return cls(data_set, rows, _trace_of_rows(data_set, rows, rng))

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        """Return these rows, or as many new ones from a trace at other parameters."""
        is_same = whole is self.data_set.trace
        if is_same and self.trace:
            return self.trace
        data_set = self.data_set if is_same else DataSet.find(whole, generator())
        if data_set is None:
            return whole
        return _trace_of_rows(data_set, min(self.rows, data_set.size), generator())

    def for_values(self, funds: Funds, points: int) -> RowDraw | None:
        """Return as many rows as the funds pay for, or None if that is all of them."""
        layout = self.data_set.trace.layout
        circuits = sum(np.count_nonzero(spread) for spread in layout.unshifted_spreads)
        circuits_a_row = points * math.ceil(circuits / self.data_set.size)
        shots = float(_VALUE_SHOTS)
        if layout.outer.degree > 2:  # Its bias must fall as fast as its noise does.
            shots = max(shots, math.sqrt(min(funds.shots_left(), 1e18) / circuits_a_row))
        rows = funds.steps_left(Bill(math.ceil(shots * circuits_a_row), circuits_a_row))
        if rows >= self.data_set.size:
            return None
        return RowDraw(self.data_set, max(int(rows), _GROUPS))


def _trace_of_rows(data_set: DataSet, count: int, rng: np.random.Generator) -> Trace:
    """Return the trace of ``count`` rows, drawn without replacement."""
    layout = data_set.trace.layout
    group_of_row = np.full(data_set.size, -1)
    group_of_row[rng.choice(data_set.size, count, replace=False)] = np.arange(count) % _GROUPS
    outer: Any = DrawnRows(data_set, group_of_row)
    blocks = []
    angles = []
    for block, of_copies in zip(layout.blocks, data_set.trace.angles):
        copies = np.flatnonzero(outer.group[block.features[:, 0]] >= 0)
        if len(copies):
            blocks.append(block.of_copies(copies))
            angles.append(of_copies[copies])
    linear = outer.gradient(np.zeros(outer.n_features)) if layout.linear else None
    return Trace(replace(layout, blocks=blocks, outer=outer, linear=linear), angles)


class DrawnRows(DrawnOuter):
    """The classical part of the drawn rows. It stands in for the ``Outer`` of the whole loss.

    Args:
        group_of_row: the group of each row, or -1 if it was not drawn
    """

    def __init__(self, data_set: DataSet, group_of_row: np.ndarray) -> None:
        self._data_set = data_set
        self._whole = data_set.trace.layout.outer
        self._baseline = data_set.baseline
        self.group = group_of_row[data_set.row]
        self._is_drawn = self.group >= 0
        self.used = self._whole.used & self._is_drawn
        rows_of_groups = np.bincount(group_of_row[group_of_row >= 0])
        self._shares = rows_of_groups / rows_of_groups.sum()
        #: How many rows of the data set each drawn one stands for.
        self._weight = data_set.size / rows_of_groups.sum()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    @cached_property
    def _base_value(self) -> float:
        return self._whole.value(self._baseline)

    @cached_property
    def _base_gradient(self) -> np.ndarray:
        return self._whole.gradient(self._baseline)[1]

    def _filled(self, m: np.ndarray, group: int | None = None) -> np.ndarray:
        """Keep the features of the drawn rows, or of one group, and put the baseline elsewhere."""
        return np.where(self._is_drawn if group is None else self.group == group, m, self._baseline)

    def value(self, m: np.ndarray) -> float:
        change = self._whole.value(self._filled(m)) - self._base_value
        return self._base_value + self._weight * change

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        base = self._base_gradient if self.has_terms else 0.0
        by_features, direct = self._whole.gradient(self._filled(m))
        return self._weight * by_features * self._is_drawn, base + self._weight * (direct - base)

    def gradient_change(self, m: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_features, direct = self._whole.gradient_change(self._filled(m), changes * self._is_drawn)
        return self._weight * by_features * self._is_drawn, self._weight * direct

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        at_baseline = self._whole.classical_curvature(self._baseline)
        with_rows = self._whole.classical_curvature(self._filled(m))

        def product(vector: np.ndarray) -> np.ndarray:
            base = at_baseline(vector)
            return base + self._weight * (with_rows(vector) - base)

        return product

    def values(self, m: np.ndarray) -> np.ndarray:
        groups = range(len(self._shares))
        with_group = np.array([self._whole.value(self._filled(m, group)) for group in groups])
        return self._weight * (with_group - self._base_value)

    def classical_gradients(self, m: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(self._shares), len(self._base_gradient)))
        if self.has_terms:
            for group in range(len(parts)):
                parts[group] = self._whole.gradient(self._filled(m, group))[1] - self._base_gradient
        return self._weight * parts

    def variance_with_draw[Variance: (float, np.ndarray)](
        self, of_shots: Variance, parts: np.ndarray
    ) -> Variance:
        """The scatter of the groups holds the noise of the shots as well.

        Only the share of the rows in it vanishes as more of them are drawn.
        """
        deviations = parts - np.multiply.outer(self._shares, parts.sum(axis=0))
        scatter = (deviations**2).sum(axis=0) / (1 - self._shares @ self._shares)
        return scatter + (of_shots - scatter) / self._weight

    def largest_omission(self) -> float:
        return float(self._data_set.reach[~self._is_drawn].max(initial=0))
