"""The one routine that turns counts into a value of the cost with an error bar."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_icans.gradients.counts import Counts

#: The resamples behind an error bar that is reported on its own.
RESAMPLES = 160
#: And behind that of one step, which is averaged with many others.
STEP_RESAMPLES = 6
#: Resamples with this part of the shots have three times the noise. They show far-off thresholds.
FEW_SHOTS = 1 / 9
#: An outcome that never came up may still be expected this often (Agresti and Coull, 1998).
_UNSEEN = 2


class Value(NamedTuple):
    """An estimate of the cost.

    Attributes:
        variance: its variance from the shots, to first order
        bias: the correction that was subtracted, which may itself be off by as much
        standard_error: all that is uncertain, with the bias and outcomes that never came up
    """

    value: float
    variance: float
    bias: float
    standard_error: float


def generator_for(counts: Sequence[Counts]) -> np.random.Generator:
    """Seed a generator from the counts, so that an error bar takes no draws from the run."""
    return np.random.default_rng([zlib.crc32(own.counts.tobytes()) for own in counts])


def estimate_cost(
    counts: Sequence[Counts],
    cost_of: Callable[[list[np.ndarray]], float],
    weights: Sequence[np.ndarray],
    degree: float,
    resamples: int = RESAMPLES,
) -> Value:
    """Estimate a function of measured features, by resampling the counts where it is not linear.

    Args:
        counts: those of the unshifted circuits
        cost_of: computes the cost from the (copies, features) of each of ``counts``
        weights: the derivatives of the cost by those features
        degree: the degree of the cost in the features; infinite if it is no polynomial
    """
    variance, unseen = np.zeros(2) + sum(map(_first_order_variances, counts, weights))
    smooth = degree == math.inf
    features = [own.features(smooth) for own in counts]
    with np.errstate(all="ignore"):
        value, bias, spread = cost_of(features), 0.0, 0.0
        if degree > 1 and counts:
            rng = generator_for(counts)

            def resample(count: int, part: float = 1.0) -> np.ndarray:
                draws = ([c.resampled(rng, part) for c in counts] for _ in range(count))
                found = np.array([cost_of([c.features(smooth) for c in own]) for own in draws])
                return found[np.isfinite(found)]

            others = resample(resamples)
            if not math.isfinite(value) and len(others):  # It is singular just at these counts.
                value = float(np.median(others))
            if degree == 2:  # Opposite draws of the noise give the exact bias, on average.
                noises = ([c.feature_noise(rng) for c in counts] for _ in range(resamples // 2))
                moved = (
                    [m + sign * change for m, change in zip(features, noise)]
                    for noise in noises
                    for sign in (1, -1)
                )
                value, spread = 2 * value - np.mean(list(map(cost_of, moved))), others.std()
            elif len(others):
                # The median leaves a threshold alone, where the mean would move it off its values.
                bias = float(np.median(others)) - value
                scatter, value = math.sqrt(np.mean((others - value) ** 2)), value - bias
                spread = max(scatter, np.quantile(np.abs(others - value), 0.95) / 1.96)
            if not (spread or variance) and len(far := resample(resamples, FEW_SHOTS)):
                spread = math.sqrt(np.mean((far - value) ** 2) / resamples)
    error = math.sqrt(max(variance, spread**2) + unseen)
    if not math.isfinite(value + error):
        raise ValueError(
            "The cost is not finite at the sampled values of its measurements. Keep logarithms, "
            "roots and divisors away from zero, or use more shots."
        )
    return Value(float(value), float(variance), bias, error)


def _first_order_variances(counts: Counts, weights: np.ndarray) -> np.ndarray:
    """Return the variance that the shots show, and what outcomes that never came up could add."""
    classes, shots = counts.classes, counts.shots[:, 0]
    scores = classes.scores(np.where(np.isfinite(weights), weights, 0.0))
    mean = classes.by_setting(counts.counts[:, 0] * scores) / np.maximum(shots, 1)
    farthest = np.maximum.reduceat(np.abs(scores - mean[:, classes.setting]), classes.starts, 1)
    if counts.block.circuit.readout.is_wide:  # Its classes are only those that came up.
        farthest = np.maximum(farthest, counts.block.circuit.readout.spread(weights))
    unseen = _UNSEEN * ((farthest / (shots + 2 * _UNSEEN)) ** 2).sum()
    return np.array([counts.variance(scores[:, None]).sum(), unseen])
