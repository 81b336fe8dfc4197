"""Means, variances and resamples of the shots of a block's circuits.

A *block* is all the *copies* of one circuit that differ only in their angles. Each copy runs in
*rows*, one for each parameter shift, and each row in measurement *groups*. Outcomes of a group that
have the same effect are counted together, as one *class*. The *features* are the expectation values
and probabilities that the cost reads, and a *score* is what one shot of a class adds to some sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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


class ScoreSums(NamedTuple):
    """Sums over the shots of each circuit. The last axis of each array is the group.

    Attributes:
        total: the sum of the scores
        squares: the sum of their squares
        shots: the number of shots
    """

    total: np.ndarray
    squares: np.ndarray
    shots: np.ndarray


@dataclass(frozen=True, eq=False)
class Counts:
    """How often each class of outcomes came up in some circuits of a block.

    Attributes:
        block: the block
        classes: the classes of all its groups, side by side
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

    def sums(self, scores: np.ndarray) -> ScoreSums:
        """Return the sum of the scores, that of their squares, and the shots, for each group.

        ``scores`` is (copies, n, classes), and broadcasts against the rows. The terms of a group
        are added shot by shot, so their covariance counts. Shots that were drawn among the groups
        are one sample, which stands in the place of the first group.
        """
        scored = self.counts * scores
        total = self.classes.by_setting(scored)
        squares = self.classes.by_setting(scored * scores)
        if self.chances is None:
            return ScoreSums(total, squares, self.shots)
        weight = self._inverse_chances()
        return ScoreSums(
            total=_in_first_group(total * weight),
            squares=_in_first_group(squares * weight**2),
            shots=_in_first_group(self.shots),
        )

    def variance(self, scores: np.ndarray) -> np.ndarray:
        """Return (copies, n): the variance of the mean score, over all groups together."""
        sums = self.sums(scores)
        _, scatter = mean_and_scatter(sums.total, sums.squares, sums.shots)
        return variance_of_mean(scatter, sums.shots).sum(axis=2)

    def _inverse_chances(self) -> np.ndarray:
        """Return the weight of a drawn shot in each group, and zero where none can be drawn."""
        assert self.chances is not None
        return np.divide(1.0, self.chances, out=np.zeros(self.shots.shape), where=self.chances > 0)

    def _for_each_class(self, of_groups: np.ndarray) -> np.ndarray:
        """Turn a last axis of groups into one of classes, each with the entry of its group."""
        return of_groups[..., self.classes.setting]

    def excess(self, counts: np.ndarray) -> np.ndarray:
        """Return what some counts add to the class probabilities, beyond equal outcomes."""
        if self.chances is None:
            weight_of_shot = 1.0 / np.maximum(self.shots, 1)
        else:
            shots_of_row = self.shots.sum(axis=2, keepdims=True)
            weight_of_shot = self._inverse_chances() / np.maximum(shots_of_row, 1)
        total_of_group = self._for_each_class(self.classes.by_setting(counts))
        if_equally_likely = total_of_group * self.classes.prior
        return (counts - if_equally_likely) * self._for_each_class(weight_of_shot)

    def to_features(self, probabilities: np.ndarray) -> np.ndarray:
        """Turn a last axis of class probabilities into one of features, without their offsets."""
        *leading_shape, n_classes = probabilities.shape
        features = probabilities.reshape(-1, n_classes) @ self.classes.values.T
        return features.reshape(*leading_shape, self._n_features)

    @property
    def _n_features(self) -> int:
        """The number of features of one copy."""
        return self.classes.values.shape[0]

    def features(self, smooth: bool = False) -> np.ndarray:
        """Return the (copies, features) of a single row.

        ``smooth`` adds one shot that is spread over all outcomes, so that no probability is zero.
        """
        if smooth:  # Plain counts are used, as reweighted ones can leave a probability's range.
            shots = self._for_each_class(self.shots)
            excess = (self.counts - shots * self.classes.prior) / (shots + 1.0)
        else:
            excess = self.excess(self.counts)
        probabilities = excess[:, 0] + self.classes.prior
        return self.to_features(probabilities) + self.block.circuit.readout.offsets

    def is_measured(self) -> np.ndarray:
        """Return (copies, features): whether a single row ran every group that a feature needs."""
        has_run = self.shots[:, 0] > 0  # (copies, groups)
        if self.chances is not None:  # A group that could have been drawn has had its turn.
            could_be_drawn = self.chances[:, 0] > 0
            has_run = could_be_drawn & has_run.any(axis=1, keepdims=True)
        is_missing = ~self._for_each_class(has_run)  # (copies, classes)
        missing_weight = is_missing @ abs(self.classes.values).T
        return missing_weight == 0

    def feature_noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw (copies, features) with a mean of zero and the covariance of ``features()``."""
        if self._n_features == 1:  # Only its sign need be random.
            scores = self.classes.scores(np.ones((1, 1)))
            variance = self.variance(scores[None])
            return np.sqrt(variance) * rng.choice([-1.0, 1.0], size=variance.shape)
        change_of_probabilities = self.excess(self._count_noise(rng))
        return self.to_features(change_of_probabilities[:, 0])

    def _count_noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a change of the counts with a mean of zero and their multinomial covariance."""
        # Each count moves by its root, and then all move back so that the shots stay the same.
        change = np.sqrt(self.counts) * rng.choice([-1.0, 1.0], size=self.counts.shape)
        if self.chances is None:
            total_change = self._for_each_class(self.classes.by_setting(change))
            shots = self._for_each_class(self.shots)
        else:
            total_change = change.sum(axis=2, keepdims=True)
            shots = self.shots.sum(axis=2, keepdims=True)
        centred = change - self.counts * total_change / np.maximum(shots, 1)
        bessel_correction = shots / np.maximum(shots - 1.0, 1.0)
        return centred * np.sqrt(bessel_correction)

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
        counts = []
        for ours, theirs in zip(self.classes.spans, other.classes.spans):
            counts.append(self.counts[..., ours])
            counts.append(other.counts[..., theirs])
        classes = _side_by_side(self.classes, other.classes)
        return Counts(self.block, classes, np.concatenate(counts, axis=2), shots)


def _in_first_group(of_groups: np.ndarray) -> np.ndarray:
    """Add up (copies, rows, groups) into the first group, and leave zeros in the others."""
    is_first = np.arange(of_groups.shape[2]) == 0
    return of_groups.sum(axis=2, keepdims=True) * is_first


def _side_by_side(first: Classes, second: Classes) -> Classes:
    """Return classes in which each group has those of ``first``, and then those of ``second``."""
    first_values = sparse.csc_array(first.values)
    second_values = sparse.csc_array(second.values)
    tables = []
    priors = []
    for in_first, in_second in zip(first.spans, second.spans):
        tables.append(sparse.hstack([first_values[:, in_first], second_values[:, in_second]]))
        priors.append(np.append(first.prior[in_first], second.prior[in_second]) / 2)
    return Classes(tables, priors)


def read_features(blocks: Sequence[Block], measured: Sequence[Counts], size: int) -> Estimates:
    """Return the ``size`` features of a cost, with NaN for those not measured one by one."""
    return Estimates(
        plain=_read_features(blocks, measured, size, smooth=False),
        smooth=_read_features(blocks, measured, size, smooth=True),
    )


def _read_features(
    blocks: Sequence[Block], measured: Sequence[Counts], size: int, smooth: bool
) -> np.ndarray:
    """Return one of the two vectors of ``read_features``."""
    features = np.full(size, np.nan)
    for block in blocks:
        readout = block.circuit.readout
        if not readout.settings:  # Its features are constants.
            block.store(features, readout.offsets)
    for counts in measured:
        is_folded = counts.block.unfold is not None  # Only a weighted sum of them was measured.
        if not is_folded:
            means = np.where(counts.is_measured(), counts.features(smooth), np.nan)
            counts.block.store(features, means)
    return features
