"""What the second derivatives of the classical part add to a gradient's variance and curvature.

The features from the unshifted circuits are noisy. Where the classical part is not linear, that
noise enters the weights of the gradient, and the part's own curvature adds to that of the circuits.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Block, Layout
from pennylane_icans.gradients.counts import Counts
from pennylane_icans.gradients.drawn import DrawnOuter
from pennylane_icans.limits import FEW_TERMS

#: The most products with the Hessian of the classical part in one step.
_PROBES = FEW_TERMS
#: Up to so many features or parameters, all derivatives of one by the other are worked out.
#: Beyond that, the noise of the features is followed along ``_PROBES`` random directions.
_MOST_DIRECTIONS = 32
#: That is also done beyond so many such derivatives.
_MOST_SLOPES = 1 << 20


class GateSlopes(NamedTuple):
    """The derivatives of a block's features by its angles, as (copies, gates, features)."""

    block: Block
    slopes: np.ndarray

    def along(self, of_features: np.ndarray) -> np.ndarray:
        """Return (copies, gates): the derivatives of a weighted sum of all the features."""
        return np.einsum("cgf,cf->cg", self.slopes, of_features[self.block.features])


class SecondOrder:
    """The classical part around the measured features.

    Args:
        gate_slopes: those of each block that has a trained gate
        draw_noise: returns features with a mean of zero and the covariance of the measured ones
        draw_signs: returns so many random signs
    """

    def __init__(
        self,
        layout: Layout,
        features: np.ndarray,
        gate_slopes: Sequence[GateSlopes],
        draw_noise: Callable[[], np.ndarray],
        draw_signs: Callable[[int], np.ndarray],
    ) -> None:
        self._layout = layout
        self._features = features
        self._gate_slopes = gate_slopes
        self._draw_noise = draw_noise
        self._draw_signs = draw_signs

    def add_variance(self, variance: np.ndarray, unshifted: Sequence[Counts]) -> None:
        """Add to that of the gradient what the noise of the features brings (the delta method)."""
        if self._is_probed:
            variance += self._probed_variance()
            return
        for counts in unshifted:
            weights = self._sensitivity[counts.block.features].transpose(0, 2, 1)
            copies, parameters, features = weights.shape
            scores = counts.classes.scores(weights.reshape(-1, features))
            variance += counts.variance(scores.reshape(copies, parameters, -1)).sum(axis=0)

    def curvature(self) -> np.ndarray:
        """Return each parameter's curvature through the features: the Gauss-Newton term."""
        if self._is_probed:
            return self._probed_curvature()
        return (self._feature_slopes * self._sensitivity).sum(axis=0)

    @property
    def _is_probed(self) -> bool:
        """Whether the derivatives of all features by all parameters are too many to work out."""
        outer = self._layout.outer
        size = self._layout.size
        directions = outer.n_features if outer.has_own_derivatives else min(outer.n_features, size)
        is_large = directions > _MOST_DIRECTIONS or outer.n_features * size > _MOST_SLOPES
        return is_large or outer.has_slow_terms or isinstance(outer, DrawnOuter)

    @cached_property
    def _feature_slopes(self) -> np.ndarray:
        """(features, parameters): the derivative of every feature."""
        slopes = np.zeros((self._layout.outer.n_features, self._layout.size))
        for block, by_angle in self._gate_slopes:
            of_gates = by_angle.reshape(-1, block.features.shape[1])
            place = block.features[block.copy], block.parameter[:, None]
            np.add.at(slopes, place, block.slope[:, None] * of_gates[block.gate])
        return slopes

    @cached_property
    def _sensitivity(self) -> np.ndarray:
        """(features, parameters): how each partial derivative depends on the features."""
        return self._layout.outer.sensitivity(self._features, self._feature_slopes)

    def _probed_variance(self) -> np.ndarray:
        outer = self._layout.outer
        count = 1 if outer.has_slow_terms else _PROBES
        noises = np.array([self._draw_noise() for _ in range(count)])
        weight_changes, direct_changes = outer.gradient_change(self._features, noises)
        changes = np.array(direct_changes)
        for of_weights, change in zip(weight_changes, changes):
            for slopes in self._gate_slopes:
                block = slopes.block
                change += block.to_parameters(slopes.along(of_weights), block.slope, len(change))
        return np.mean(changes**2, axis=0)

    def _probed_curvature(self) -> np.ndarray:
        """Estimate it within each copy, from the Hessian's product with random signs."""
        layout = self._layout
        curvature = np.zeros(layout.size)
        if layout.linear is not None:
            return curvature
        signs = self._draw_signs(len(self._features))
        (product,), _ = layout.outer.gradient_change(self._features, signs[None])
        for slopes in self._gate_slopes:
            of_gates = slopes.along(signs) * slopes.along(product)
            curvature += slopes.block.to_parameters(of_gates, slopes.block.slope**2, layout.size)
        return curvature


def classical_curvature(
    layout: Layout, features: np.ndarray, draw_signs: Callable[[int], np.ndarray]
) -> np.ndarray:
    """Return the diagonal of the Hessian at fixed features. It is exact for a few parameters.

    More of them share a probe, with random signs so that they add no bias (Hutchinson).
    """
    product = layout.outer.classical_curvature(features)
    parameters = layout.outer.term_parameters
    signs = draw_signs(len(parameters)) if len(parameters) > _PROBES else np.ones(len(parameters))
    diagonal = np.zeros(layout.size)
    for first in range(min(_PROBES, len(parameters))):
        probe = np.zeros(layout.size)
        probe[parameters[first::_PROBES]] = signs[first::_PROBES]
        diagonal += probe * product(probe)
    return diagonal
