"""The one routine that turns counts into a value of the cost with an error bar.

The cost is a function of *features*, the expectation values and probabilities that its circuits
measure. If it is linear in them, the variance of the shots gives its error bar. Otherwise their
noise also biases it, and both the bias and the error bar are found by resampling the counts.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_icans.gradients.counts import Counts

#: The resamples behind an error bar that is reported on its own.
RESAMPLES = 160
#: The resamples behind that of one step, which is averaged with many others.
STEP_RESAMPLES = 6
#: Resamples with this part of the shots have three times the noise. They show far-off thresholds.
FEW_SHOTS = 1 / 9
#: An outcome that never came up may still be expected this often (Agresti and Coull, 1998).
_UNSEEN = 2
#: An error bar is widened for heavy tails, until its interval holds this part of the resamples.
_COVERAGE = 0.95
#: That interval reaches so many standard errors to either side, as for a normal distribution.
_COVERAGE_SIGMAS = 1.96

#: Computes the cost from the (copies, features) of each of its blocks of circuits.
CostOfFeatures = Callable[[list[np.ndarray]], float]


class Value(NamedTuple):
    """An estimate of the cost.

    Attributes:
        value: the estimate itself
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
    checksums = [zlib.crc32(of_block.counts.tobytes()) for of_block in counts]
    return np.random.default_rng(checksums)


def estimate_cost(
    counts: Sequence[Counts],
    cost_of: CostOfFeatures,
    weights: Sequence[np.ndarray],
    degree: float,
    resamples: int = RESAMPLES,
) -> Value:
    """Estimate a function of measured features, by resampling the counts where it is not linear.

    Args:
        counts: those of the unshifted circuits, for each block
        cost_of: computes the cost from the (copies, features) of each of ``counts``
        weights: the derivatives of the cost by those features
        degree: the degree of the cost in the features; infinite if it is no polynomial
        resamples: how often to resample the counts

    Raises:
        ValueError: if the value or its error bar is not finite
    """
    variance = 0.0
    unseen_variance = 0.0
    for of_block, weights_of_block in zip(counts, weights):
        first_order = _first_order_variances(of_block, weights_of_block)
        variance += first_order.seen
        unseen_variance += first_order.unseen

    smooth = degree == math.inf  # A logarithm, say, must get no probability of zero.
    features = [of_block.features(smooth) for of_block in counts]
    with np.errstate(all="ignore"):
        estimate = _Estimate(cost_of(features))
        if degree > 1 and counts:
            bootstrap = _Bootstrap(counts, cost_of, smooth, resamples)
            estimate = bootstrap.corrected(estimate.value, features, is_quadratic=degree == 2)
            if estimate.spread == 0 and variance == 0:
                estimate = estimate._replace(spread=bootstrap.spread_of_far_changes(estimate.value))

    standard_error = math.sqrt(max(variance, estimate.spread**2) + unseen_variance)
    if not math.isfinite(estimate.value + standard_error):
        raise ValueError(
            "The cost is not finite at the sampled values of its measurements. Keep logarithms, "
            "roots and divisors away from zero, or use more shots."
        )
    return Value(float(estimate.value), float(variance), estimate.bias, standard_error)


class _Estimate(NamedTuple):
    """A value of the cost, with what resampling has shown of it.

    Attributes:
        value: the value, without its bias
        bias: the correction that was subtracted, unless that is exact on average
        spread: the standard error that the resamples suggest
    """

    value: float
    bias: float = 0.0
    spread: float = 0.0


class _Bootstrap:
    """Evaluates a cost on counts that other experiments like the real one could have given."""

    def __init__(
        self, counts: Sequence[Counts], cost_of: CostOfFeatures, smooth: bool, resamples: int
    ) -> None:
        self._counts = counts
        self._cost_of = cost_of
        self._smooth = smooth
        self._resamples = resamples
        self._rng = generator_for(counts)

    def corrected(self, value: float, features: list[np.ndarray], is_quadratic: bool) -> _Estimate:
        """Take the bias out of ``value``, which is the cost at the measured ``features``."""
        resampled = self._resampled_costs()
        if not math.isfinite(value) and len(resampled):  # It is singular just at these counts.
            value = float(np.median(resampled))
        if is_quadratic:
            # More noise of the same size adds the same bias once more, on average.
            unbiased = 2 * value - self._mean_with_more_noise(features)
            return _Estimate(unbiased, spread=resampled.std())
        if len(resampled) == 0:
            return _Estimate(value)

        # The median leaves a threshold alone, where the mean would move it off its values.
        bias = float(np.median(resampled)) - value
        unbiased = value - bias
        root_mean_square = math.sqrt(np.mean((resampled - value) ** 2))
        from_tails = np.quantile(np.abs(resampled - unbiased), _COVERAGE) / _COVERAGE_SIGMAS
        return _Estimate(unbiased, bias, spread=max(root_mean_square, from_tails))

    def spread_of_far_changes(self, value: float) -> float:
        """Return a small standard error for a cost that is constant here, but not further off."""
        noisier = self._resampled_costs(FEW_SHOTS)
        if len(noisier) == 0:
            return 0.0
        return math.sqrt(np.mean((noisier - value) ** 2) / self._resamples)

    def _resampled_costs(self, part_of_shots: float = 1.0) -> np.ndarray:
        """Return the cost of each resample at which it is finite."""
        costs = np.array([self._resampled_cost(part_of_shots) for _ in range(self._resamples)])
        return costs[np.isfinite(costs)]

    def _resampled_cost(self, part_of_shots: float) -> float:
        """Return the cost of one resample."""
        drawn = [of_block.resampled(self._rng, part_of_shots) for of_block in self._counts]
        return self._cost_of([of_block.features(self._smooth) for of_block in drawn])

    def _mean_with_more_noise(self, features: list[np.ndarray]) -> float:
        """Average the cost over opposite draws of the noise, whose first orders cancel."""
        costs = []
        for _ in range(self._resamples // 2):
            noises = [of_block.feature_noise(self._rng) for of_block in self._counts]
            for sign in (1, -1):
                moved = [means + sign * noise for means, noise in zip(features, noises)]
                costs.append(self._cost_of(moved))
        return float(np.mean(costs))


class _Variances(NamedTuple):
    """What one block adds to the variance of the cost, to first order.

    Attributes:
        seen: the variance that the shots show
        unseen: what outcomes that never came up could add
    """

    seen: float
    unseen: float


def _first_order_variances(counts: Counts, weights: np.ndarray) -> _Variances:
    """Return the variances of a weighted sum of one block's features."""
    classes = counts.classes
    readout = counts.block.circuit.readout
    shots = counts.shots[:, 0]  # (copies, groups)
    finite_weights = np.where(np.isfinite(weights), weights, 0.0)
    scores = classes.scores(finite_weights)  # (copies, classes): what each outcome adds to the sum

    # At worst, the unseen outcome of a group is the one that lies farthest from its mean.
    mean = classes.by_setting(counts.counts[:, 0] * scores) / np.maximum(shots, 1)
    distance = np.abs(scores - mean[:, classes.setting])
    farthest = np.maximum.reduceat(distance, classes.starts, axis=1)
    if readout.is_wide:  # Its classes are only those that came up.
        farthest = np.maximum(farthest, readout.spread(weights))
    effect_of_one_shot = farthest / (shots + 2 * _UNSEEN)
    return _Variances(
        seen=counts.variance(scores[:, None]).sum(),
        unseen=_UNSEEN * (effect_of_one_shot**2).sum(),
    )
