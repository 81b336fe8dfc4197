"""Finds out whether a loss is a sum over many rows, by probing its classical part.

In such a sum, the derivative by one row's features does not depend on those of any other row. The
probes are made-up features, and no circuit runs for them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import MANY_ROWS, Layout, Trace
from pennylane_icans.circuits.outer import Outer

#: A row may call so many circuits. More different readouts than these are terms, and no data.
_MOST_CIRCUITS = 10
#: The bisections with which every row is taken towards its lowest loss.
_BISECTIONS = 4
#: Rounding may move a derivative by this part of the largest.
_ROUNDING = 1e-5
#: The rounds of conjugate gradients that find the baseline of a quadratic loss.
_BASELINE_ROUNDS = 3


class _Range(NamedTuple):
    """The lowest and the highest value that an outcome gives each feature."""

    low: np.ndarray
    high: np.ndarray

    def at(self, position: np.ndarray) -> np.ndarray:
        """Return features from near the low end, for -1, to near the high end, for 1."""
        return (self.high + self.low) / 2 + 0.45 * position * (self.high - self.low)


class DataSet(NamedTuple):
    """A traced loss that is a sum over ``size`` rows.

    Attributes:
        row: the row of each feature
        baseline: features at which each row adds little, so that the draw adds little noise
        reach: about how far each feature can move the loss, which is far for an outlier
    """

    trace: Trace
    size: int
    row: np.ndarray
    baseline: np.ndarray
    reach: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def find(cls, traced: Trace, rng: np.random.Generator, probes: int = 1) -> DataSet | None:
        """Return the data set of a trace, or None if it has few rows or they act on each other.

        Args:
            probes: how many of the random predictions to try that could wake a coupling
        """
        if not may_have_rows(traced):
            return None
        layout = traced.layout
        outer = layout.outer
        prior = layout.prior_features
        outcome = _random_outcome(layout, rng)
        inside = prior + 0.3 * (outcome - prior)
        elsewhere = prior + rng.uniform(0.9, 0.95, len(prior)) * (
            _random_outcome(layout, rng) - prior
        )
        slopes = outer.gradient(inside)[0]
        for size, row in _groupings(layout):
            half = (rng.random(size) < 0.5)[row]
            if slopes[half].any() and _keep_their_slopes(outer, half, inside, elsewhere, slopes):
                break
        else:
            return None

        extent = _range_of(layout, outcome)
        # A polynomial has shown all its couplings by now. A hinge may have been off.
        if outer.degree == math.inf:
            if not _is_sum_at_extremes(outer, row, inside, slopes, extent):
                return None
            for _ in range(probes):
                position = _smooth_prediction(traced, rng)
                half = (rng.random(size) < 0.5)[row]
                if not _keep_their_slopes(outer, half, extent.at(position), extent.at(-position)):
                    return None
        baseline = _baseline(layout, row).clip(*extent)
        if not np.isfinite(np.hstack(outer.gradient(baseline))).all():
            return None
        return cls(traced, size, row, baseline, np.abs(slopes) * (extent.high - extent.low))


def may_have_rows(traced: Trace) -> bool:
    """Tell whether a cost reads the same few observables from many circuits, for the step alone."""
    layout = traced.layout
    if sum(len(block.features) for block in layout.blocks) <= MANY_ROWS:
        return False
    readouts = {id(block.circuit.readout) for block in layout.blocks}
    return len(readouts) <= _MOST_CIRCUITS and not layout.outer.needs_all_rows


def _groupings(layout: Layout) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a number of rows and the row of each feature, for one circuit a row and for several."""
    copy = np.zeros(layout.outer.n_features, dtype=np.int64)
    copies = 0
    for block in layout.blocks:
        copy[block.features] = copies + np.arange(len(block.features))[:, None]
        copies += len(block.features)
    for circuits in range(1, _MOST_CIRCUITS + 1):
        size, left_over = divmod(copies, circuits)
        if size > MANY_ROWS and not left_over:
            yield size, copy % size  # Each circuit runs on all the rows in turn.
            if circuits > 1:
                yield size, copy // circuits  # Each row runs all its circuits in turn.


def _random_outcome(layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """Return the features that one random outcome of each circuit gives."""
    features = layout.prior_features.copy()
    for block in layout.blocks:
        block.store(features, block.circuit.readout.random_features(len(block.features), rng))
    return features


def _range_of(layout: Layout, outcome: np.ndarray) -> _Range:
    """The many rows of a readout have shown all its outcomes between them."""
    by_readout: dict[int, list[np.ndarray]] = {}
    for block in layout.blocks:
        by_readout.setdefault(id(block.circuit.readout), []).append(block.features)
    extent = _Range(outcome.copy(), outcome.copy())
    for places in map(np.vstack, by_readout.values()):
        extent.low[places] = outcome[places].min(axis=0)
        extent.high[places] = outcome[places].max(axis=0)
    return extent


def _smooth_prediction(traced: Trace, rng: np.random.Generator) -> np.ndarray:
    """Return a position in the range of each feature that is a random smooth function of its data.

    Similar rows then agree, as under a real model, so the mean over a subgroup can go anywhere.
    """
    position = np.zeros(traced.layout.outer.n_features)
    for block, angles in zip(traced.layout.blocks, traced.angles):
        columns = block.features.shape[1]
        projection = (angles - angles.mean(axis=0)) @ rng.normal(size=(angles.shape[1], columns))
        projection /= projection.std(axis=0) + 1e-9
        position[block.features] = np.tanh(2 * (projection + rng.normal(size=columns)))
    return position


def _keep_their_slopes(
    outer: Outer,
    watched: np.ndarray,
    features: np.ndarray,
    others: np.ndarray,
    slopes: np.ndarray | None = None,
) -> bool:
    """Tell whether the watched features' derivatives stay as they are when the rest change.

    Args:
        slopes: the derivatives at ``features``, if they are known
    """
    before = outer.gradient(features)[0] if slopes is None else slopes
    after = outer.gradient(np.where(watched, features, others))[0]
    return _are_equal(before[watched], after[watched])


def _are_equal(slopes: np.ndarray, others: np.ndarray) -> bool:
    return bool(np.abs(others - slopes).max(initial=0) <= _ROUNDING * np.abs(slopes).max(initial=0))


def _is_sum_at_extremes(
    outer: Outer, row: np.ndarray, inside: np.ndarray, slopes: np.ndarray, extent: _Range
) -> bool:
    """Watch one row while all the others go to their highest loss, and then to their lowest.

    A function of the total, such as a clamp, may show only there.
    """
    low = extent.at(np.array(-1.0))
    high = extent.at(np.array(1.0))
    watched = row == row[np.argmax(np.abs(slopes))]
    features = np.where(slopes > 0, high, low)
    for turn in range(2 + _BISECTIONS):
        found = outer.gradient(np.where(watched, inside, features))[0]
        if not _are_equal(slopes[watched], found[watched]):
            return False
        if turn:
            low = np.where(found < 0, features, low)
            high = np.where(found > 0, features, high)
        features = (low + high) / 2
    return True


def _baseline(layout: Layout, row: np.ndarray) -> np.ndarray:
    """Return the features that minimise each row of a quadratic loss, and else the prior ones.

    A squared error is zero there, and so is its gradient, as for a row that a minibatch leaves out.
    """
    features = layout.prior_features
    outer = layout.outer
    if outer.degree != 2:
        return features
    # These are conjugate gradients, for all rows at once.
    direction = np.zeros(len(features))
    earlier_square = np.array(np.inf)
    for _ in range(min(_BASELINE_ROUNDS, int(np.bincount(row).max()))):
        slopes = outer.gradient(features)[0]
        square = np.bincount(row, slopes**2)
        direction = np.nan_to_num(square / earlier_square)[row] * direction - slopes
        earlier_square = square
        unit = direction / (np.abs(direction).max() or 1.0)
        curvature = np.bincount(row, unit * (outer.gradient(features + unit)[0] - slopes))
        fall = -np.bincount(row, unit * slopes)
        length = np.where(curvature > _ROUNDING * fall, fall / curvature, 0.0)
        features = features + length[row] * unit
    return features
