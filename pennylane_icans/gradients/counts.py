"""Means, variances and resamples of the shots of a block's unshifted circuits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.layout import Block
from pennylane_icans.circuits.readout import Classes
from pennylane_icans.tracing.readings import Estimates


def mean_and_scatter(
    total: np.ndarray, squares: np.ndarray, shots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn sums of scores and of their squares into means and sums of squared deviations."""
    mean = total / np.maximum(shots, 1)
    scatter = squares - total * mean
    scatter[scatter <= 1e-13 * squares] = 0.0  # This is rounding: every shot scored the same.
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
        total, squares = self.classes.by_setting(scored), self.classes.by_setting(scored * scores)
        if self.chances is None:
            return total, squares, self.shots
        weight, first = self._inverse_chances(), np.arange(self.shots.shape[2]) == 0
        parts = total * weight, squares * weight**2, self.shots
        total, squares, shots = (part.sum(axis=2, keepdims=True) * first for part in parts)
        return total, squares, shots

    def variance(self, scores: np.ndarray) -> np.ndarray:
        """Return (copies, n): the variance of the mean score, over all groups together."""
        total, squares, shots = self.sums(scores)
        return variance_of_mean(mean_and_scatter(total, squares, shots)[1], shots).sum(axis=2)

    def _inverse_chances(self) -> np.ndarray:
        assert self.chances is not None
        return np.divide(1.0, self.chances, out=np.zeros(self.shots.shape), where=self.chances > 0)

    def excess(self, counts: np.ndarray) -> np.ndarray:
        """Return what some counts add to the class probabilities, beyond equal outcomes."""
        classes, weight = self.classes, 1.0 / np.maximum(self.shots, 1)
        if self.chances is not None:
            weight = self._inverse_chances() / np.maximum(self.shots.sum(axis=2, keepdims=True), 1)
        prior = classes.by_setting(counts)[..., classes.setting] * classes.prior
        return (counts - prior) * weight[..., classes.setting]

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
        ran = self.shots[:, 0] > 0
        if self.chances is not None:
            ran = (self.chances[:, 0] > 0) & ran.any(axis=1, keepdims=True)
        return ~ran[:, self.classes.setting] @ abs(self.classes.values).T == 0

    def feature_noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw (copies, features) with a mean of zero and the covariance of ``features()``."""
        if self.classes.values.shape[0] == 1:  # Only its sign need be random.
            variance = self.variance(self.classes.scores(np.ones((1, 1)))[None])
            return np.sqrt(variance) * rng.choice([-1.0, 1.0], size=variance.shape)
        signed = np.sqrt(self.counts) * rng.choice([-1.0, 1.0], size=self.counts.shape)
        if self.chances is None:
            total = self.classes.by_setting(signed)[..., self.classes.setting]
            shots = self.shots[..., self.classes.setting]
        else:
            total, shots = signed.sum(axis=2, keepdims=True), self.shots.sum(axis=2, keepdims=True)
        centred = signed - self.counts * total / np.maximum(shots, 1)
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
        if other.classes is self.classes:
            return replace(self, counts=self.counts + other.counts, shots=self.shots + other.shots)
        # A group that is too wide to list its outcomes has the classes that its shots showed.
        pairs = list(zip(self.classes.spans, other.classes.spans))
        first, second = (
            sparse.csc_array(self.classes.values),
            sparse.csc_array(other.classes.values),
        )
        classes = Classes(
            [sparse.hstack([first[:, a], second[:, b]]) for a, b in pairs],
            [np.append(self.classes.prior[a], other.classes.prior[b]) / 2 for a, b in pairs],
        )
        parts = [part for a, b in pairs for part in (self.counts[..., a], other.counts[..., b])]
        return Counts(self.block, classes, np.concatenate(parts, axis=2), self.shots + other.shots)


def read_features(blocks: Sequence[Block], measured: Sequence[Counts], size: int) -> Estimates:
    """Return the features that were measured one by one, and NaN for the others."""
    estimates = Estimates(np.full(size, np.nan), np.full(size, np.nan))
    for m, smooth in zip(estimates, (False, True)):
        for block in blocks:
            if not block.circuit.readout.settings:
                block.store(m, block.circuit.readout.offsets)
        for counts in measured:
            if counts.block.unfold is None:
                found = np.where(counts.is_measured(), counts.features(smooth), np.nan)
                counts.block.store(m, found)
    return estimates
