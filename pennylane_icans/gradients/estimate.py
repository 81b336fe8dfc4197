"""From counts to the gradient and its variance, by the chain rule and the delta method."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pennylane_icans.gradients.moments import Sample, read_features
from pennylane_icans.gradients.packed import Derivatives, PackedSample
from pennylane_icans.planning.allotment import Variances
from pennylane_icans.planning.layout import Layout
from pennylane_icans.planning.plan import Plan, pool_weights
from pennylane_icans.sampling.circuit import Tally
from pennylane_icans.sampling.ledger import Bill
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import is_finite

#: A cost is singular where it is this much steeper than one standard error away.
_SINGULAR = 1e7
_TRIES = 16


@dataclass(frozen=True, eq=False)
class GradientEstimate:
    """A gradient from finite shots. The arrays are flat over the trainable scalars.

    Attributes:
        gradient: the estimated partial derivatives
        variance: the paper's S; the variance of ``gradient[i]`` is ``variance[i] / shots[i]``
        shots: the paper's s, the shots that each shifted circuit and measurement group got
        shots_used: all the shots that ran
        circuits: the circuits that they were spread over
        device_calls: the jobs or tasks that a device billed
        value: the estimated cost, if unshifted circuits ran; otherwise None
    """

    gradient: np.ndarray
    variance: np.ndarray
    shots: np.ndarray
    shots_used: int
    circuits: int
    device_calls: int
    value: float | None


def gather(layout: Layout, planned: Plan, tallies: Iterable[Tally], sampler: Sampler) -> Measured:
    """The samples of a plan, from the tallies of its batches."""
    samples: dict[int, Sample] = {}
    for index, tally in zip(layout.measuring, tallies):
        if planned.demand.lean:
            samples[index] = PackedSample(layout.blocks[index], tally, planned.gains[index])
            continue
        rows = tally.shots.shape[1]
        chances = pool_weights(layout, index, rows) if planned.demand.pooled else None
        samples[index] = Sample(layout.blocks[index], tally, chances)
    return Measured(layout, samples, sampler, planned.demand.part)


class Measured:
    """The samples of one step, and all that can be estimated from them.

    Args:
        part: the factor by which a lean step was scaled down
    """

    def __init__(
        self, layout: Layout, samples: dict[int, Sample], sampler: Sampler, part: float = 1.0
    ) -> None:
        self.layout, self.samples, self._sampler, self.part = layout, samples, sampler, part
        found = ((block, samples.get(index)) for index, block in enumerate(layout.blocks))
        layout.outer.remember(partial(read_features, found, layout.outer.n_features))

    @cached_property
    def features(self) -> np.ndarray:
        """The input of the outer function, from the unshifted circuits.

        A function that is no polynomial gets probabilities that are not zero, for a logarithm
        say. If it is singular just there, as at a divisor of zero, they move by their own noise.
        """
        m = np.zeros(self.layout.outer.n_features)
        for index, block in enumerate(self.layout.blocks):
            if index in self.samples:
                block.store(m, self.samples[index].features(self.layout.outer.degree == math.inf))
            else:
                block.store(m, block.circuit.readout.offsets)
        return self._regular(m) if self.layout.outer.degree == math.inf else m

    def _regular(self, m: np.ndarray) -> np.ndarray:
        def steepness(at: np.ndarray) -> float:
            slope = float(np.abs(self.layout.outer.gradient(at)[0]).sum())
            return slope if math.isfinite(slope) else math.inf

        rng, here = np.random.default_rng(0), steepness(m)
        for _ in range(_TRIES):
            moved = m + self._feature_noise(rng) * rng.uniform(0.5, 1.0, len(m))
            if (there := steepness(moved)) < math.inf:
                return moved if here > _SINGULAR * there > 0 or here == math.inf else m
        return m

    def _feature_noise(self, rng: np.random.Generator | None = None) -> np.ndarray:
        noise = np.zeros(self.layout.outer.n_features)
        for sample in self.samples.values():
            source = rng or self._sampler.generator(sample.block.device)
            sample.block.store(noise, sample.feature_noise(source))
        return noise

    def generator(self) -> np.random.Generator:
        """The source of the step's random draws."""
        return self._sampler.generator(self.layout.blocks[0].device)

    def _bias(self, function: Callable[[np.ndarray], Any], centre: Any) -> Any:
        """What the noise of the features adds, on average, to a quadratic function of them."""
        if self.layout.outer.degree != 2:
            return 0.0
        return self._second_order(function, centre)

    def _second_order(self, function: Callable[[np.ndarray], Any], centre: Any) -> Any:
        noise = self._feature_noise()
        return (function(self.features + noise) + function(self.features - noise)) / 2 - centre

    def value(self) -> float:
        """The cost. The plan must have given the unshifted circuits shots."""
        if self.layout.is_plain:
            return self.layout.prior_value + float(self.row_moments[0][0][0, -1])
        value = self.layout.outer.value(self.features)
        return value - self._bias(self.layout.outer.value, value)

    def value_bias(self) -> float:
        """What the noise of the features adds to ``value``, to second order."""
        if self.layout.outer.degree <= 2:
            return 0.0
        value = self.layout.outer.value
        with np.errstate(all="ignore"):
            bias = self._second_order(value, value(self.features))
        return bias if math.isfinite(bias) else 0.0

    def value_scatter(self) -> float:
        """The variance of ``value`` by trial, which also shows where a cost has no derivative."""
        if self.layout.outer.degree < math.inf:
            return 0.0
        with np.errstate(all="ignore"):
            noises = (self._feature_noise() for _ in range(_TRIES))
            values = np.array([self.layout.outer.value(self.features + noise) for noise in noises])
        values = values[np.isfinite(values)]
        return float(values.var()) if len(values) else 0.0

    @cached_property
    def _outer_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        if self.layout.linear is not None and not self.layout.needs_features:
            return self.layout.linear
        return self.layout.outer.gradient(self.features)

    @property
    def weights(self) -> np.ndarray:
        """The derivative of the cost by each feature."""
        return self._outer_gradient[0]

    def _direct(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivative through classical terms, and the variance that the delta method misses.

        For a trained scale inside a squared loss, it is itself quadratic in the features.
        """
        outer, centre = self.layout.outer, self._outer_gradient[1]
        if not outer.has_terms:
            return centre, np.zeros(self.layout.size)

        def direct(m: np.ndarray) -> np.ndarray:
            return outer.gradient(m)[1]

        bias = self._bias(direct, centre)
        if not np.any(np.abs(bias) > 1e-9 * np.abs(centre)):
            return centre, np.zeros(self.layout.size)
        m, u, v = self.features, self._feature_noise(), self._feature_noise()
        mixed = direct(m + u + v) - direct(m + u) - direct(m + v) + centre
        # Taking the bias out leaves only products of two different shots: s (s - 1) of the s^2.
        s = max(2, min(int(sample.shots[:, -1].max()) for sample in self.samples.values()))
        return centre - bias, mixed**2 / 2 * s / (s - 1)

    @cached_property
    def row_moments(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each block, the mean score of each row and its variance by setting."""
        moments = {}
        for index, sample in self.samples.items():
            scores = self.layout.scores[index]
            if scores is None:
                scores = sample.classes.scores(sample.block.weights(self.weights))
            moments[index] = sample.moments(scores[:, None, :])
        return moments

    @cached_property
    def packed(self) -> dict[int, Derivatives]:
        """The derivatives of each block that ran under the lean plan."""
        return {
            index: sample.derivatives(sample.block.weights(self.weights))
            for index, sample in self.samples.items()
            if isinstance(sample, PackedSample)
        }

    def variances(self) -> Variances:
        """What a lean step has found of the noise of its circuits."""
        scatters, freedoms = [np.zeros(0)], [np.zeros(0)]
        for (index, found), (shifted, read) in zip(self.packed.items(), self.layout.priors):
            shots = self.samples[index].shots[:, 0]
            scatter = np.hstack(
                [found.scatter, self.row_moments[index][1][:, 0] * shots * (shots - 1.0)]
            )
            prior = np.hstack([shifted, read])
            scatters.append((scatter / np.where(prior > 0, prior, np.inf)).sum(axis=0))
            freedoms.append(np.maximum(np.hstack([found.shots, shots]) - 1.0, 0).sum(axis=0))
        return Variances(np.concatenate(scatters), np.concatenate(freedoms))

    @cached_property
    def slopes(self) -> np.ndarray:
        """(features, parameters): the derivative of every feature."""
        slopes = np.zeros((self.layout.outer.n_features, self.layout.size))
        for sample in self.samples.values():
            block = sample.block
            if len(block.gate):
                of_gate = sample.feature_slopes().reshape(-1, block.features.shape[1])
                place = block.features[block.copy], block.parameter[:, None]
                np.add.at(slopes, place, block.slope[:, None] * of_gate[block.gate])
        return slopes

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """(features, parameters): how each partial derivative depends on the features."""
        return self.layout.outer.sensitivity(self.features, self.slopes)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the variance of each of its entries."""
        size = self.layout.size
        gradient, variance = self._direct()
        for index, sample in self.samples.items():
            block, stencil = sample.block, sample.block.stencil
            if isinstance(sample, PackedSample):
                slope, spread = self.packed[index][:2]
                variance += sample.shared_variance(self.packed[index], size)
            else:
                mean, noise = self.row_moments[index]
                slope = stencil.by_gate(mean[:, :-1] * stencil.coefficient)
                spread = stencil.by_gate(noise[:, :-1].sum(axis=2) * stencil.coefficient**2)
            gradient = gradient + block.to_parameters(slope, block.slope, size)
            variance += block.to_parameters(spread, block.slope**2, size)
        if self.layout.needs_features:
            variance += _feature_variance(list(self.samples.values()), self.sensitivity)
        if not is_finite(gradient + variance):
            raise ValueError(
                "The derivative of the cost is not finite at the sampled values of its "
                "measurements; the shots stay counted. Keep logarithms, roots and divisors away "
                "from zero, for example with np.log(p + 1e-3), or raise min_shots."
            )
        return gradient, np.maximum(variance, 0)

    def estimate(self, planned: Plan, spent: Bill) -> GradientEstimate:
        """The record of a step that ran ``planned``."""
        gradient, variance = self.gradient()
        value = self.value() if planned.demand.unshifted or self.layout.needs_features else None
        shots = self._as_run(planned)
        return GradientEstimate(gradient, variance * shots, shots, *spent, value)

    def _as_run(self, planned: Plan) -> np.ndarray:
        """Each parameter's shots, changed as a provider changed those of its circuits."""
        asked, size = planned.demand.shots, self.layout.size
        pairs = [(sample, planned.shots[index]) for index, sample in self.samples.items()]
        if planned.demand.lean:
            share = self.part
            if any((sample.ran != shots).any() for sample, shots in pairs):
                ran = np.concatenate([sample.ran[:, :-1] for sample, _ in pairs], axis=None)
                share = ran.sum() / max(1, np.count_nonzero(ran)) / asked.mean() or share
            return np.maximum(np.rint(asked * share), planned.demand.least).astype(np.int64)
        if planned.demand.pooled or all(sample.shots is shots for sample, shots in pairs):
            return asked
        ran, wanted = np.zeros((2, size))
        for sample, shots in pairs:
            block = sample.block
            for total, each in ((ran, sample.shots), (wanted, shots)):
                total += block.to_parameters(
                    block.stencil.by_gate(each[:, :-1].sum(axis=2)), 1, size
                )
        factor = np.divide(ran, wanted, out=np.ones(size), where=wanted > 0)
        return np.maximum(np.rint(asked * factor), 1).astype(np.int64)


def _feature_variance(samples: Sequence[Sample], sensitivity: np.ndarray) -> np.ndarray:
    """The variance that the unshifted circuits pass on to each partial derivative."""
    variance = np.zeros(sensitivity.shape[1])
    for sample in samples:
        weights = sensitivity[sample.block.features].transpose(0, 2, 1)
        scores = sample.classes.scores(weights.reshape(-1, weights.shape[2]))
        _, noise = sample.moments(scores.reshape(*weights.shape[:2], -1), slice(-1, None))
        variance += noise.sum(axis=(0, 2))
    return variance
