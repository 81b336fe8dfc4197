"""Means and variances of what the shots of one block scored."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pennylane_icans.planning.layout import Block
from pennylane_icans.sampling.circuit import Tally
from pennylane_icans.tracing.readings import Estimates


class Sample:
    """The counts of one block, with how they were drawn.

    Args:
        chances: if shots were pooled, (copies, rows, settings): the chance that each got one
    """

    def __init__(self, block: Block, tally: Tally, chances: np.ndarray | None = None) -> None:
        self.block, self.chances = block, chances
        self.counts, self.classes, self.shots, _ = tally
        #: (copies, rows, settings): the shots of all the circuits that ran.
        self.ran = tally.shots

    def moments(
        self, scores: np.ndarray, rows: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean score, and the unbiased variance of that mean by setting.

        ``scores`` is (copies, n, classes), and broadcasts against the rows. The terms of a setting
        are combined shot by shot, so their covariance counts. Pooled settings are one sample.
        """
        scored = self.counts[:, rows] * scores
        total = self.classes.by_setting(scored)
        squares = self.classes.by_setting(scored * scores)
        shots = self.shots[:, rows]
        if self.chances is not None:
            total = (total * self._inverse_chances[:, rows]).sum(axis=2, keepdims=True)
            squares = (squares * self._inverse_chances[:, rows] ** 2).sum(axis=2, keepdims=True)
            shots = shots.sum(axis=2, keepdims=True)
        mean = total / np.maximum(shots, 1)
        scatter = squares - total * mean
        scatter[scatter <= 1e-13 * squares] = 0.0  # rounding, where every shot scored the same
        return mean.sum(axis=2), scatter / np.maximum(shots * (shots - 1.0), 1.0)

    @cached_property
    def _inverse_chances(self) -> np.ndarray:
        assert self.chances is not None
        return np.divide(1.0, self.chances, out=np.zeros(self.shots.shape), where=self.chances > 0)

    @cached_property
    def _shot_weight(self) -> np.ndarray:
        """(copies, rows, settings): what one shot adds to the probability of its class."""
        if self.chances is None:
            return 1.0 / np.maximum(self.shots, 1)
        return self._inverse_chances / np.maximum(self.shots.sum(axis=2, keepdims=True), 1)

    def _centred(self, counts: np.ndarray, rows: slice) -> np.ndarray:
        """What the given counts add to the class probabilities, beyond the prior."""
        classes = self.classes
        prior = classes.by_setting(counts)[..., classes.setting] * classes.prior
        return (counts - prior) * self._shot_weight[:, rows][..., classes.setting]

    def _to_features(self, probabilities: np.ndarray) -> np.ndarray:
        flat = probabilities.reshape(-1, probabilities.shape[-1]) @ self.classes.values.T
        return flat.reshape(*probabilities.shape[:-1], self.classes.values.shape[0])

    def features(self, smooth: bool = False) -> np.ndarray:
        """(copies, features), from the unshifted row.

        ``smooth`` adds one shot that is spread over all outcomes, so that no probability is zero.
        """
        last = slice(-1, None)
        change = self._centred(self.counts[:, last], last)
        if smooth and self.chances is None:
            change *= (self.shots[:, last] / (self.shots[:, last] + 1.0))[..., self.classes.setting]
        elif smooth:  # Reweighted shots can leave the range of a probability; plain counts cannot.
            shots = self.shots[:, last][..., self.classes.setting]
            change = (self.counts[:, last] - shots * self.classes.prior) / (shots + 1.0)
        means = self._to_features(change[:, 0] + self.classes.prior)
        return means + self.block.circuit.readout.offsets

    def is_read(self) -> np.ndarray:
        """(copies, features): whether the unshifted row ran every setting that a feature needs."""
        ran = self.shots[:, -1] > 0
        if self.chances is not None:
            ran = (self.chances[:, -1] > 0) & ran.any(axis=1, keepdims=True)
        return ~ran[:, self.classes.setting] @ abs(self.classes.values).T == 0

    def feature_slopes(self) -> np.ndarray:
        """(copies, gates, features): the derivative of each feature by each gate's angle."""
        stencil, shifted = self.block.stencil, slice(None, -1)
        change = self._centred(self.counts[:, shifted], shifted)
        return self._to_features(stencil.by_gate(change * stencil.coefficient[:, None]))

    def feature_noise(self, rng: np.random.Generator) -> np.ndarray:
        """(copies, features): a random vector with the estimated covariance of ``features()``."""
        last = slice(-1, None)
        if self.classes.values.shape[0] == 1:  # Only its sign need be random.
            _, noise = self.moments(self.classes.scores(np.ones((1, 1)))[None], last)
            return np.sqrt(noise.sum(axis=2)) * rng.choice([-1.0, 1.0], size=(len(noise), 1))
        counts, shots = self.counts[:, last], self.shots[:, last]
        signed = np.sqrt(counts) * rng.choice([-1.0, 1.0], size=counts.shape)
        if self.chances is None:
            total = self.classes.by_setting(signed)[..., self.classes.setting]
            shots = shots[..., self.classes.setting]
        else:
            total, shots = signed.sum(axis=2, keepdims=True), shots.sum(axis=2, keepdims=True)
        signed = (signed - counts * total / np.maximum(shots, 1)) * np.sqrt(
            shots / np.maximum(shots - 1.0, 1.0)
        )
        return self._to_features(self._centred(signed, last)[:, 0])


def read_features(found: Iterable[tuple[Block, Sample | None]], size: int) -> Estimates:
    """The features that some blocks have measured one by one."""
    estimates = Estimates(np.full(size, np.nan), np.full(size, np.nan))
    for block, sample in found:
        for m, smooth in zip(estimates, (False, True)):
            if sample is None:
                block.store(m, block.circuit.readout.offsets)
            elif block.unfold is None:
                block.store(m, np.where(sample.is_read(), sample.features(smooth), np.nan))
    return estimates
