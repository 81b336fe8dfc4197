"""From the counts of a request to the gradient, its variance, the curvature and the value.

The shifted circuits give the derivatives of the features. The chain rule through the classical part
turns those into the gradient, and the delta method into its variance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Tally
from pennylane_icans.circuits.layout import Block, Layout
from pennylane_icans.gradients.counts import Counts, mean_and_scatter, read_features
from pennylane_icans.gradients.derivatives import Derivatives, shares_parameters
from pennylane_icans.gradients.drawn import DrawnOuter
from pennylane_icans.gradients.scoring import CountTable, OutcomeList
from pennylane_icans.gradients.value import RESAMPLES, Value, estimate_cost
from pennylane_icans.planning.plan import Allocation, Generator
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.tracing.arguments import is_finite

#: A cost is singular where it is this much steeper than one standard error away.
_SINGULAR = 1e7
_TRIES = 16
#: The most products with the Hessian of the classical part in one step.
_PROBES = 4
#: Up to so many features or parameters, and derivatives of one by the other, all are worked out.
#: Beyond that, the noise of the features is followed along ``_PROBES`` random directions.
_MOST_DIRECTIONS, _MOST_SLOPES = 32, 1 << 20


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


@dataclass(frozen=True, eq=False)
class StepEstimate(GradientEstimate):
    """What an optimizer's step measured.

    Attributes:
        job_ids: the service's name for each job that it billed; empty on a simulator
    """

    job_ids: tuple[str, ...] = ()


class Samples:
    """The outcomes of the circuits at one point, and all that can be estimated from them.

    Args:
        request: what was asked for, after any shrinking to fit a budget
        allocations: the shots that were planned for each block that measures something
        tallies: what came back for each of them

    Attributes:
        unshifted: the counts of the unshifted circuits of each of those blocks
        shot_variance: once ``gradient`` has run, its variance without that from drawing rows
    """

    def __init__(
        self,
        layout: Layout,
        request: GradientRequest,
        allocations: Sequence[Allocation],
        tallies: Sequence[Tally],
        generator: Generator,
    ) -> None:
        self.layout, self.request, self._generator = layout, request, generator
        self.allocations, self.tallies = allocations, tallies
        self._blocks = [layout.blocks[index] for index in layout.measuring]
        self._counts = [
            Counts(block, tally.classes, tally.counts, tally.shots, allocation.chances)
            for block, allocation, tally in zip(self._blocks, allocations, tallies)
        ]
        self.unshifted = [counts.rows(slice(-1, None)) for counts in self._counts]
        size = layout.outer.n_features
        layout.outer.remember(partial(read_features, layout.blocks, self.unshifted, size))

    def plus(self, later: Samples) -> Samples:
        """Pool these samples of a value with those of a later round on the same circuits."""
        pooled = [mine.plus(theirs) for mine, theirs in zip(self.unshifted, later.unshifted)]
        tallies = [Tally(counts.counts, counts.classes, counts.shots) for counts in pooled]
        return type(later)(
            later.layout, later.request, later.allocations, tallies, later._generator
        )

    def with_shared_error(self, value: Value) -> Value:
        """Widen an estimate near this point by any error that all steps have in common."""
        return value

    @property
    def shots(self) -> int:
        """The mean shots of the unshifted circuits that ran."""
        ran = np.concatenate([np.zeros(0), *(own.shots[own.shots > 0] for own in self.unshifted)])
        return round(ran.mean()) if len(ran) else self.request.unshifted_shots

    @property
    def total_shots(self) -> int:
        """The shots of all its circuits together."""
        return sum(int(tally.shots.sum()) for tally in self.tallies)

    @property
    def has_value(self) -> bool:
        """Whether the unshifted circuits ran."""
        return bool(self.request.unshifted_shots or self.layout.needs_features)

    def value(self) -> float:
        """Return the cost without an error bar, which is quick. It has no bias up to degree two."""
        layout = self.layout
        if not layout.needs_features and all(own.chances is None for own in self.unshifted):
            scored = (own.counts[:, 0] * s for own, s in zip(self.unshifted, self._scores))
            return layout.prior_value + sum(
                float((own.classes.by_setting(part) / np.maximum(own.shots[:, 0], 1)).sum())
                for own, part in zip(self.unshifted, scored)
            )
        value = layout.outer.value(self.features)
        return value - self._quadratic_bias(layout.outer.value, value)

    def value_with_error(self, resamples: int = RESAMPLES) -> Value:
        """Return the cost with its error bar."""

        def cost_of(means: list[np.ndarray]) -> float:
            return self.layout.outer.value(self._joined(means))

        degree = self.layout.outer.degree
        found = estimate_cost(self.unshifted, cost_of, self._weights, degree, resamples)
        if not isinstance(outer := self.layout.outer, DrawnOuter):
            return found
        variance = float(outer.variance_with_draw(found.variance, outer.values(self.features)))
        error = math.sqrt(max(variance, found.standard_error**2 - found.variance + variance))
        return found._replace(variance=variance, standard_error=error)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and the variance of each of its entries."""
        gradient, variance = self._classical_gradient()
        for derivatives in self._derivatives:
            slope, noise = derivatives.gradient(self.layout.size)
            gradient, variance = gradient + slope, variance + noise
        if self.layout.needs_features and self._is_probed:
            variance += self._probed_variance()
        elif self.layout.needs_features:  # The noise of the unshifted circuits enters too.
            for counts in self.unshifted:
                weights = self._sensitivity[counts.block.features].transpose(0, 2, 1)
                scores = counts.classes.scores(weights.reshape(-1, weights.shape[2]))
                variance += counts.variance(scores.reshape(*weights.shape[:2], -1)).sum(axis=0)
        self.shot_variance = np.maximum(variance, 0)
        if isinstance(outer := self.layout.outer, DrawnOuter):
            variance = outer.variance_with_draw(variance, self._gradient_of_groups(outer))
        if not is_finite(gradient + variance):
            raise ValueError(
                "The derivative of the cost is not finite at the sampled values of its "
                "measurements; the shots stay counted. Keep logarithms, roots and divisors away "
                "from zero, for example with np.log(p + 1e-3), or raise min_shots."
            )
        return gradient, np.maximum(variance, 0)

    def angle_slopes(self) -> dict[int, np.ndarray]:
        """Return, by the index of each block, the cost's (copies, gates) derivatives by angles."""
        return {k: own.by_angle() for k, own in zip(self.layout.measuring, self._derivatives)}

    def curvature(self) -> np.ndarray:
        """Return each parameter's second derivative, without the cross terms between its gates."""
        size = self.layout.size
        curvature = sum((own.curvature(size) for own in self._derivatives), np.zeros(size))
        if self.layout.needs_features and self._is_probed:
            curvature += self._probed_curvature()
        elif self.layout.needs_features:
            curvature += (self._feature_slopes * self._sensitivity).sum(axis=0)
        if self.layout.outer.has_terms and not self.layout.outer.has_slow_terms:
            curvature += self._classical_curvature()
        curvature[~np.isfinite(curvature)] = 0.0
        return curvature

    def scatter(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each block's squared deviations and shots, for its readings and then its groups."""
        for counts, scores, shifted in zip(self.unshifted, self._scores, self._derivatives):
            total, squares, shots = (part[:, 0] for part in counts.sums(scores[:, None]))
            _, scatter = mean_and_scatter(total, squares, shots)
            yield np.hstack([shifted.scatter, scatter]), np.hstack([shifted.sums.shots, shots])

    @cached_property
    def features(self) -> np.ndarray:
        """The input of the classical part, from the unshifted circuits.

        A function that is no polynomial gets probabilities that are not zero, for a logarithm
        say. If it is singular just there, as at a divisor of zero, they move by their own noise.
        """
        smooth = self.layout.outer.degree == math.inf
        m = self._joined([counts.features(smooth) for counts in self.unshifted])
        return self._off_singularity(m) if smooth else m

    def _joined(self, means: list[np.ndarray]) -> np.ndarray:
        m = self.layout.prior_features.copy()
        for block, own in zip(self._blocks, means):
            block.store(m, own)
        return m

    def _off_singularity(self, m: np.ndarray) -> np.ndarray:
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
        for counts in self.unshifted:
            source = rng or self._generator(counts.block.device)
            counts.block.store(noise, counts.feature_noise(source))
        return noise

    def _quadratic_bias(self, function: Callable[[np.ndarray], Any], centre: Any) -> Any:
        """Return what the noise of the features adds, on average, to a quadratic function."""
        if self.layout.outer.degree != 2:
            return 0.0
        noise = self._feature_noise()
        return (function(self.features + noise) + function(self.features - noise)) / 2 - centre

    @cached_property
    def _outer_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        if self.layout.linear is not None and not self.layout.needs_features:
            return self.layout.linear
        return self.layout.outer.gradient(self.features)

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        """For each block, (copies, features): the derivative of the cost by each feature."""
        return [block.weights(self._outer_gradient[0]) for block in self._blocks]

    @cached_property
    def _scores(self) -> list[np.ndarray]:
        """For each block, (copies, classes): what an outcome adds to the cost, to first order."""
        fixed = (self.layout.scores[index] for index in self.layout.measuring)
        return [
            self.unshifted[k].classes.scores(self._weights[k]) if scores is None else scores
            for k, scores in enumerate(fixed)
        ]

    @cached_property
    def _outcomes(self) -> list[CountTable | OutcomeList]:
        return [
            CountTable(counts)
            if counts.counts.shape[1] == counts.shots.shape[1]
            else OutcomeList(counts.block, tally.hits, tally.shots, allocation.weights)
            for counts, tally, allocation in zip(self._counts, self.tallies, self.allocations)
        ]

    @cached_property
    def _derivatives(self) -> list[Derivatives]:
        parts = zip(self._blocks, self._outcomes, self._weights, self._scores, self.allocations)
        return [
            Derivatives(
                block, outcomes.sums(weights, scores, shares_parameters(block)), own.weights
            )
            for block, outcomes, weights, scores, own in parts
        ]

    @cached_property
    def _slopes_by_gate(self) -> list[tuple[Block, np.ndarray]]:
        """For each block with a trained gate, (copies, gates, features): their derivatives."""
        pairs = zip(self._blocks, self._outcomes)
        return [(block, own.feature_slopes()) for block, own in pairs if len(block.packing.gate)]

    @cached_property
    def _feature_slopes(self) -> np.ndarray:
        """(features, parameters): the derivative of every feature."""
        slopes = np.zeros((self.layout.outer.n_features, self.layout.size))
        for block, of_gate in self._slopes_by_gate:
            of_gate = of_gate.reshape(-1, block.features.shape[1])
            place = block.features[block.copy], block.parameter[:, None]
            np.add.at(slopes, place, block.slope[:, None] * of_gate[block.gate])
        return slopes

    @cached_property
    def _is_probed(self) -> bool:
        """Whether the derivatives of all features by all parameters are too many to work out."""
        outer, size = self.layout.outer, self.layout.size
        directions = outer.n_features if outer.has_own_derivatives else min(outer.n_features, size)
        is_large = directions > _MOST_DIRECTIONS or outer.n_features * size > _MOST_SLOPES
        return is_large or outer.has_slow_terms or isinstance(outer, DrawnOuter)

    def _probed_variance(self) -> np.ndarray:
        """Return what the noise of the features adds to the variance, from draws of that noise."""
        count = 1 if self.layout.outer.has_slow_terms else _PROBES
        noises = np.array([self._feature_noise() for _ in range(count)])
        of_weights, changes = self.layout.outer.gradient_change(self.features, noises)
        for weights, change in zip(of_weights, changes := np.array(changes)):
            for block, slopes in self._slopes_by_gate:
                by_gate = np.einsum("cgf,cf->cg", slopes, weights[block.features])
                change += block.to_parameters(by_gate, block.slope, self.layout.size)
        return np.mean(changes**2, axis=0)

    def _probed_curvature(self) -> np.ndarray:
        """Return the curvature that a nonlinear classical part adds, within each copy."""
        layout, curvature = self.layout, np.zeros(self.layout.size)
        if layout.linear is not None:
            return curvature
        signs = self._generator(layout.blocks[0].device).choice([-1.0, 1.0], len(self.features))
        (bends,), _ = layout.outer.gradient_change(self.features, signs[None])
        for block, slopes in self._slopes_by_gate:
            along, bent = (
                np.einsum("cgf,cf->cg", slopes, v[block.features]) for v in (signs, bends)
            )
            curvature += block.to_parameters(along * bent, block.slope**2, layout.size)
        return curvature

    @cached_property
    def _sensitivity(self) -> np.ndarray:
        """(features, parameters): how each partial derivative depends on the features."""
        return self.layout.outer.sensitivity(self.features, self._feature_slopes)

    def _gradient_of_groups(self, outer: DrawnOuter) -> np.ndarray:
        """Return (groups, parameters): what each group of the drawn rows adds to the gradient."""
        parts, size = outer.classical_gradients(self.features), self.layout.size
        for block, derivatives in zip(self._blocks, self._derivatives):
            place = outer.group[block.features[:, 0]][block.copy] * size + block.parameter
            slopes = block.slope * derivatives.by_angle().ravel()[block.gate]
            parts += np.bincount(place, slopes, parts.size).reshape(parts.shape)
        return parts

    def _classical_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient through classical terms, and the variance that first order misses.

        For a trained scale inside a squared loss, it is itself quadratic in the features.
        """
        outer, centre = self.layout.outer, self._outer_gradient[1]
        if not outer.has_terms:
            return centre, np.zeros(self.layout.size)

        def direct(m: np.ndarray) -> np.ndarray:
            return outer.gradient(m)[1]

        bias = self._quadratic_bias(direct, centre)
        if not np.any(np.abs(bias) > 1e-9 * np.abs(centre)):
            return centre, np.zeros(self.layout.size)
        m, u, v = self.features, self._feature_noise(), self._feature_noise()
        mixed = direct(m + u + v) - direct(m + u) - direct(m + v) + centre
        # Taking the bias out leaves only products of two different shots: s (s - 1) of the s^2.
        s = max(2, min(int(counts.shots.max()) for counts in self.unshifted))
        return centre - bias, mixed**2 / 2 * s / (s - 1)

    def _classical_curvature(self) -> np.ndarray:
        """Return the diagonal of the Hessian at fixed features. It is exact for a few parameters.

        More of them share a probe, with random signs so that they add no bias (Hutchinson).
        """
        outer, size = self.layout.outer, self.layout.size
        product, places = outer.classical_curvature(self.features), outer.term_parameters
        signs, diagonal = np.ones(len(places)), np.zeros(size)
        if len(places) > _PROBES:
            signs = self._generator(self.layout.blocks[0].device).choice([-1.0, 1.0], len(places))
        for first in range(min(_PROBES, len(places))):
            probe = np.zeros(size)
            probe[places[first::_PROBES]] = signs[first::_PROBES]
            diagonal += probe * product(probe)
        return diagonal
