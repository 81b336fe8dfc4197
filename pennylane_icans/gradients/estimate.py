"""From the counts of a request to the gradient, its variance, the curvature and the value.

The shifted circuits give the derivatives of the features. The chain rule through the classical part
turns those into the gradient, and the delta method into its variance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Tally
from pennylane_icans.circuits.layout import Layout
from pennylane_icans.gradients.counts import Counts, mean_and_scatter, read_features
from pennylane_icans.gradients.derivatives import Derivatives, shares_parameters
from pennylane_icans.gradients.drawn import DrawnOuter
from pennylane_icans.gradients.scoring import CountTable, OutcomeList
from pennylane_icans.gradients.second_order import GateSlopes, SecondOrder, classical_curvature
from pennylane_icans.gradients.value import RESAMPLES, Value, estimate_cost
from pennylane_icans.planning.plan import Allocation, Generator
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.tracing.arguments import is_finite

#: A cost is singular where it is this much steeper than one standard error away.
_SINGULAR = 1e7
#: So many draws of the noise are tried, to get off such a point.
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


@dataclass(frozen=True, eq=False)
class StepEstimate(GradientEstimate):
    """What an optimizer's step measured.

    Attributes:
        job_ids: the service's name for each job that it billed; empty on a simulator
        standard_error: that of ``value``, where the step worked it out
        method: the method of AutoCANS that took the step; None for other optimizers
        plan: its measurement plan
        why: in the first step of a method, why AutoCANS took that one; otherwise empty
    """

    job_ids: tuple[str, ...] = ()
    standard_error: float | None = None
    method: str | None = None
    plan: str | None = None
    why: str = ""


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
        self.layout = layout
        self.request = request
        self.allocations = allocations
        self.tallies = tallies
        self.shot_variance = np.zeros(0)
        self._generator = generator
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

    @property
    def shots(self) -> int:
        """The mean shots of the unshifted circuits that ran."""
        of_blocks = (counts.shots[counts.shots > 0] for counts in self.unshifted)
        ran = np.concatenate([np.zeros(0), *of_blocks])
        return round(ran.mean()) if len(ran) else self.request.unshifted_shots

    @property
    def unshifted_circuits(self) -> int:
        """The unshifted circuits that ran."""
        return sum(int(np.count_nonzero(counts.shots)) for counts in self.unshifted)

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
        has_drawn_groups = any(counts.chances is not None for counts in self.unshifted)
        if layout.needs_features or has_drawn_groups:
            value = layout.outer.value(self.features)
            return value - self._quadratic_bias(layout.outer.value, value)
        return layout.prior_value + sum(map(_mean_score, self.unshifted, self._scores))

    def value_with_error(self, resamples: int = RESAMPLES) -> Value:
        """Return the cost with its error bar."""
        outer = self.layout.outer

        def cost_of(means: list[np.ndarray]) -> float:
            return outer.value(self._joined(means))

        value = estimate_cost(self.unshifted, cost_of, self._weights, outer.degree, resamples)
        if not isinstance(outer, DrawnOuter):
            return value
        variance = float(outer.variance_with_draw(value.variance, outer.values(self.features)))
        beyond_variance = max(0.0, value.standard_error**2 - value.variance)
        error = math.sqrt(variance + beyond_variance + outer.largest_omission() ** 2)
        return value._replace(variance=variance, standard_error=error)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and the variance of each of its entries."""
        gradient, variance = self._classical_gradient()
        for derivatives in self._derivatives:
            of_block, variance_of_block = derivatives.gradient(self.layout.size)
            gradient = gradient + of_block
            variance = variance + variance_of_block
        if self.layout.needs_features:
            self._second_order.add_variance(variance, self.unshifted)
        self.shot_variance = np.maximum(variance, 0)
        outer = self.layout.outer
        if isinstance(outer, DrawnOuter):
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
        by_angle = (derivatives.by_angle() for derivatives in self._derivatives)
        return dict(zip(self.layout.measuring, by_angle))

    def curvature(self) -> np.ndarray:
        """Return each parameter's second derivative, without the cross terms between its gates."""
        layout = self.layout
        curvature = np.zeros(layout.size)
        for derivatives in self._derivatives:
            curvature += derivatives.curvature(layout.size)
        if layout.needs_features:
            curvature += self._second_order.curvature()
        if layout.outer.has_terms and not layout.outer.has_slow_terms:
            curvature += classical_curvature(layout, self.features, self._random_signs)
        curvature[~np.isfinite(curvature)] = 0.0
        return curvature

    def curvature_variance(self) -> np.ndarray:
        """Return about the variance that shots give to the curvature of a linear cost."""
        size = self.layout.size
        return sum((part.curvature_variance(size) for part in self._derivatives), np.zeros(size))

    def scatter(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each block's squared deviations and shots, for its readings and then its groups."""
        for counts, scores, shifted in zip(self.unshifted, self._scores, self._derivatives):
            total, squares, shots = (sums[:, 0] for sums in counts.sums(scores[:, None]))
            _, scatter = mean_and_scatter(total, squares, shots)
            yield np.hstack([shifted.scatter, scatter]), np.hstack([shifted.sums.shots, shots])

    @cached_property
    def features(self) -> np.ndarray:
        """The input of the classical part, from the unshifted circuits.

        A function that is no polynomial gets probabilities that are not zero, for a logarithm
        say. If it is singular just there, as at a divisor of zero, they move by their own noise.
        """
        if self.layout.outer.degree < math.inf:
            return self._joined([counts.features(smooth=False) for counts in self.unshifted])
        blocks = self.unshifted
        if self.request.with_curvature:
            blocks = list(map(_with_every_outcome, blocks))
        features = self._joined([counts.features(smooth=True) for counts in blocks])
        return self._off_singularity(features)

    def _joined(self, means: list[np.ndarray]) -> np.ndarray:
        """Put the (copies, features) of each block into one input of the classical part."""
        features = self.layout.prior_features.copy()
        for block, of_block in zip(self._blocks, means):
            block.store(features, of_block)
        return features

    def _off_singularity(self, features: np.ndarray) -> np.ndarray:
        def steepness(at: np.ndarray) -> float:
            slope = float(np.abs(self.layout.outer.gradient(at)[0]).sum())
            return slope if math.isfinite(slope) else math.inf

        rng = np.random.default_rng(0)
        here = steepness(features)
        for _ in range(_TRIES):
            moved = features + self._feature_noise(rng) * rng.uniform(0.5, 1.0, len(features))
            there = steepness(moved)
            if there < math.inf:
                is_singular = here == math.inf or here > _SINGULAR * there > 0
                return moved if is_singular else features
        return features

    def _feature_noise(self, rng: np.random.Generator | None = None) -> np.ndarray:
        """Draw features with a mean of zero and the covariance of the measured ones."""
        noise = np.zeros(self.layout.outer.n_features)
        for counts in self.unshifted:
            source = rng or self._generator(counts.block.device)
            counts.block.store(noise, counts.feature_noise(source))
        return noise

    def _random_signs(self, count: int) -> np.ndarray:
        return self._generator(self.layout.blocks[0].device).choice([-1.0, 1.0], count)

    def _quadratic_bias(self, function: Callable[[np.ndarray], Any], centre: Any) -> Any:
        """Return what the noise of the features adds, on average, to a quadratic function."""
        if self.layout.outer.degree != 2:
            return 0.0
        noise = self._feature_noise()
        return (function(self.features + noise) + function(self.features - noise)) / 2 - centre

    @cached_property
    def _outer_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the classical part by the features, and by the parameters."""
        if self.layout.linear is not None and not self.layout.needs_features:
            return self.layout.linear
        return self.layout.outer.gradient(self.features)

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        """For each block, (copies, features): the derivative of the cost by each feature."""
        by_features, _ = self._outer_gradient
        return [block.weights(by_features) for block in self._blocks]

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
        """The outcomes of each block, in the form in which they came back."""
        outcomes: list[CountTable | OutcomeList] = []
        for counts, tally, allocation in zip(self._counts, self.tallies, self.allocations):
            has_all_rows = counts.counts.shape[1] == counts.shots.shape[1]
            if has_all_rows:
                outcomes.append(CountTable(counts))
            else:
                outcomes.append(
                    OutcomeList(counts.block, tally.hits, tally.shots, allocation.weights)
                )
        return outcomes

    @cached_property
    def _derivatives(self) -> list[Derivatives]:
        derivatives = []
        for k, block in enumerate(self._blocks):
            sums = self._outcomes[k].sums(
                self._weights[k], self._scores[k], shares_parameters(block)
            )
            derivatives.append(Derivatives(block, sums, self.allocations[k].weights))
        return derivatives

    @cached_property
    def _second_order(self) -> SecondOrder:
        gate_slopes = [
            GateSlopes(block, outcomes.feature_slopes())
            for block, outcomes in zip(self._blocks, self._outcomes)
            if len(block.packing.gate)
        ]
        return SecondOrder(
            self.layout, self.features, gate_slopes, self._feature_noise, self._random_signs
        )

    def _gradient_of_groups(self, outer: DrawnOuter) -> np.ndarray:
        """Return (groups, parameters): what each group of the drawn rows adds to the gradient."""
        parts = outer.classical_gradients(self.features)
        for block, derivatives in zip(self._blocks, self._derivatives):
            group = outer.group[block.features[:, 0]][block.copy]
            place = group * self.layout.size + block.parameter
            slopes = block.slope * derivatives.by_angle().ravel()[block.gate]
            parts += np.bincount(place, slopes, parts.size).reshape(parts.shape)
        return parts

    def _classical_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient through classical terms, and the variance that first order misses.

        For a trained scale inside a squared loss, it is itself quadratic in the features.
        """
        outer = self.layout.outer
        _, centre = self._outer_gradient
        if not outer.has_terms:
            return centre, np.zeros(self.layout.size)

        def direct(features: np.ndarray) -> np.ndarray:
            return outer.gradient(features)[1]

        bias = self._quadratic_bias(direct, centre)
        if not np.any(np.abs(bias) > 1e-9 * np.abs(centre)):
            return centre, np.zeros(self.layout.size)
        m = self.features
        one = self._feature_noise()
        other = self._feature_noise()
        mixed = direct(m + one + other) - direct(m + one) - direct(m + other) + centre
        # Taking the bias out leaves only products of two different shots: s (s - 1) of the s^2.
        shots = max(2, min(int(counts.shots.max()) for counts in self.unshifted))
        return centre - bias, mixed**2 / 2 * shots / (shots - 1)


def _mean_score(counts: Counts, scores: np.ndarray) -> float:
    """Return the mean score of the shots of a single row, summed over its copies and groups."""
    totals = counts.classes.by_setting(counts.counts[:, 0] * scores)
    return float((totals / np.maximum(counts.shots[:, 0], 1)).sum())


def _with_every_outcome(counts: Counts) -> Counts:
    """Count each outcome that never came up once.

    The shots cannot tell a probability below that from zero. At a smaller one, a logarithm would
    show a curvature that is all noise, and so large that no step could leave the spot.
    """
    has_run = counts.shots[..., counts.classes.setting] > 0
    raised = np.maximum(counts.counts, has_run)
    return replace(counts, counts=raised, shots=counts.classes.by_setting(raised))
