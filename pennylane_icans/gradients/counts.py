"""Means, variances and resamples of the shots of a block's unshifted circuits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.block import Block
from pennylane_icans.circuits.readout import Classes
from pennylane_icans.tracing.readings import Estimates

#: A scatter below this part of the sum of squares is rounding: every shot scored the same.
_ROUNDING = 1e-13


def mean_and_scatter(
    total: np.ndarray, squares: np.ndarray, shots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn sums of scores and of their squares into means and sums of squared deviations."""
    mean = total / np.maximum(shots, 1)
    scatter = squares - total * mean
    scatter[scatter <= _ROUNDING * squares] = 0.0
    return mean, scatter


def variance_of_mean(scatter: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Return the unbiased variance of a mean, from the squared deviations of its shots."""
    return scatter / np.maximum(shots * (shots - 1.0), 1.0)


@dataclass(frozen=True, eq=False)
class Counts:
    """How often each class of outcomes came up in some circuits of a block.

    Attributes:
        counts: (copies, rows, classes). The unshifted circuits are one row.
        shots: (copies, rows, groups)
        chances: if a row's shots were drawn among its groups, the chance of each group
    """

    block: Block
    classes: Classes
    counts: np.ndarray
    shots: np.ndarray
    chances: np.ndarray | None = None

    def rows(self, rows: slice) -> Counts:
        """Return the counts of some of the rows."""
        chances = None if self.chances is None else self.chances[:, rows]
        return Counts(self.block, self.classes, self.counts[:, rows], self.shots[:, rows], chances)

    def sums(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sum of the scores, that of their squares, and the shots, for each group.

        ``scores`` is (copies, n, classes), and broadcasts against the rows. The terms of a group
        are added shot by shot, so their covariance counts. Shots that were drawn among the groups
        are one sample, which stands in the place of the first group.
        """
        scored = self.counts * scores
        total = self.classes.by_setting(scored)
        squares = self.classes.by_setting(scored * scores)
        if self.chances is None:
            return total, squares, self.shots

        def in_first_group(of_groups: np.ndarray) -> np.ndarray:
            is_first = np.arange(of_groups.shape[2]) == 0
            return of_groups.sum(axis=2, keepdims=True) * is_first

        weight = self._inverse_chances()
        return (
            in_first_group(total * weight),
            in_first_group(squares * weight**2),
            in_first_group(self.shots),
        )

    def variance(self, scores: np.ndarray) -> np.ndarray:
        """Return (copies, n): the variance of the mean score, over all groups together."""
        total, squares, shots = self.sums(scores)
        _, scatter = mean_and_scatter(total, squares, shots)
        return variance_of_mean(scatter, shots).sum(axis=2)

    def _inverse_chances(self) -> np.ndarray:
        assert self.chances is not None
        return np.divide(1.0, self.chances, out=np.zeros(self.shots.shape), where=self.chances > 0)

    def excess(self, counts: np.ndarray) -> np.ndarray:
        """Return what some counts add to the class probabilities, beyond equal outcomes."""
        classes = self.classes
        if self.chances is None:
            of_one_shot = 1.0 / np.maximum(self.shots, 1)
        else:
            shots_of_row = self.shots.sum(axis=2, keepdims=True)
            of_one_shot = self._inverse_chances() / np.maximum(shots_of_row, 1)
        prior_counts = classes.by_setting(counts)[..., classes.setting] * classes.prior
        return (counts - prior_counts) * of_one_shot[..., classes.setting]

    def to_features(self, probabilities: np.ndarray) -> np.ndarray:
        """Turn a last axis of class probabilities into one of features, without their offsets."""
        flat = probabilities.reshape(-1, probabilities.shape[-1]) @ self.classes.values.T
        return flat.reshape(*probabilities.shape[:-1], self.classes.values.shape[0])

    def features(self, smooth: bool = False) -> np.ndarray:
        """Return the (copies, features) of a single row.

        ``smooth`` adds one shot that is spread over all outcomes, so that no probability is zero.
        """
        if smooth:  # Plain counts are used, as reweighted ones can leave a probability's range.
            shots = self.shots[..., self.classes.setting]
            excess = (self.counts - shots * self.classes.prior) / (shots + 1.0)
        else:
            excess = self.excess(self.counts)
        offsets = self.block.circuit.readout.offsets
        return self.to_features(excess[:, 0] + self.classes.prior) + offsets

    def is_measured(self) -> np.ndarray:
        """Return (copies, features): whether a single row ran every group that a feature needs."""
        ran = self.shots[:, 0] > 0  # (copies, groups)
        if self.chances is not None:  # A group that could have been drawn has had its turn.
            ran = (self.chances[:, 0] > 0) & ran.any(axis=1, keepdims=True)
        is_missing = ~ran[:, self.classes.setting]  # (copies, classes)
        return is_missing @ abs(self.classes.values).T == 0

    def feature_noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw (copies, features) with a mean of zero and the covariance of ``features()``."""
        n_features = self.classes.values.shape[0]
        if n_features == 1:  # Only its sign need be random.
            scores = self.classes.scores(np.ones((1, 1)))
            variance = self.variance(scores[None])
            return np.sqrt(variance) * rng.choice([-1.0, 1.0], size=variance.shape)

        # Each count moves by its root, and then all move back so that the shots stay the same.
        change = np.sqrt(self.counts) * rng.choice([-1.0, 1.0], size=self.counts.shape)
        if self.chances is None:
            total_change = self.classes.by_setting(change)[..., self.classes.setting]
            shots = self.shots[..., self.classes.setting]
        else:
            total_change = change.sum(axis=2, keepdims=True)
            shots = self.shots.sum(axis=2, keepdims=True)
        centred = change - self.counts * total_change / np.maximum(shots, 1)
        unbiased = centred * np.sqrt(shots / np.maximum(shots - 1.0, 1.0))
        return self.to_features(self.excess(unbiased)[:, 0])

    def resampled(self, rng: np.random.Generator, part: float = 1.0) -> Counts:
        """Draw the counts of another experiment with ``part`` of the shots (Poisson bootstrap).

        One more shot is spread over all outcomes, so that those which never came up can do so.
        """
        counts = rng.poisson(part * (self.counts + self.classes.prior))
        return replace(self, counts=counts, shots=self.classes.by_setting(counts))

    def plus(self, other: Counts) -> Counts:
        """Pool two experiments on the same circuits."""
        shots = self.shots + other.shots
        if other.classes is self.classes:
            return replace(self, counts=self.counts + other.counts, shots=shots)

        # A group that is too wide to list its outcomes has the classes that its shots showed.
        # So the classes of both experiments are put side by side, group by group.
        our_values = sparse.csc_array(self.classes.values)
        their_values = sparse.csc_array(other.classes.values)
        tables, priors, counts = [], [], []
        for ours, theirs in zip(self.classes.spans, other.classes.spans):
            tables.append(sparse.hstack([our_values[:, ours], their_values[:, theirs]]))
            priors.append(np.append(self.classes.prior[ours], other.classes.prior[theirs]) / 2)
            counts += [self.counts[..., ours], other.counts[..., theirs]]
        return Counts(self.block, Classes(tables, priors), np.concatenate(counts, axis=2), shots)


def read_features(blocks: Sequence[Block], measured: Sequence[Counts], size: int) -> Estimates:
    """Return the features that were measured one by one, and NaN for the others."""

    def read(smooth: bool) -> np.ndarray:
        features = np.full(size, np.nan)
        for block in blocks:
            if not block.circuit.readout.settings:  # Its features are constants.
                block.store(features, block.circuit.readout.offsets)
        for counts in measured:
            if counts.block.unfold is None:
                means = np.where(counts.is_measured(), counts.features(smooth), np.nan)
                counts.block.store(features, means)
        return features

    return Estimates(plain=read(smooth=False), smooth=read(smooth=True))
