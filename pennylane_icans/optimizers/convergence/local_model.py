"""Bounds the *gain*, how much lower descent can still bring the cost, from its local shape.

That shape is a measured gradient and Hessian, both in radians of the gates. Along a direction of
slope ``g`` and clear curvature ``h``, the gain is ``g**2 / (2 h)``. Along one with no clear
curvature a small slope may go on for long, so it counts in full and not by its square. Neither
shows what happens at third or higher order there, so the model also proposes points to probe.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.box import Box

#: A curvature is clear if it is so many times its uncertainty away from zero.
CLEAR_RATIO = 1.5
#: One that is not clear may thus really be so many times its uncertainty.
LARGEST_HIDDEN_RATIO = CLEAR_RATIO + 1
#: A slope without curvature is taken to go on for this many radians.
SLOPE_REACH = 1.2
#: The largest angle, in radians, by which a probe along one axis turns a parameter.
AXIS_PROBE_ANGLE = 1.4
#: The same for the probes in random directions, which take these angles in turn.
RANDOM_PROBE_ANGLES = (2.4, 0.6, 1.4)
#: The random directions for each flat axis.
DIRECTIONS_PER_AXIS = 2
#: There are so many more if several axes are flat, and so can be mixed.
EXTRA_DIRECTIONS = 5
#: A random direction starts from entries of either sign, with sizes between this and one.
SMALLEST_ENTRY = 0.8
#: The error of finite differences is divided by this when deciding whether an axis is flat.
FLAT_ERROR_DIVISOR = 10
#: A slope presses a parameter against its bound if it is so many standard errors from zero.
PRESSING_SIGMAS = 3.0


class Estimate(NamedTuple):
    """A measured array, and the variance of each of its entries."""

    mean: np.ndarray
    variance: np.ndarray


class LocalModel(NamedTuple):
    """The cost around a point, along the eigenvectors of its Hessian.

    Attributes:
        axes: those eigenvectors, one a column, by rising curvature
        curvature: the second derivative along each axis
        squared_slope: the square of the first derivative along each axis
        slope_variance: the variance of that derivative
        shot_error: how far shot noise may have moved any curvature
        difference_error: how far finite differences may have moved it
        gain_at_bounds: what the parameters that stand at a bound can still gain. They have no axis.
    """

    axes: np.ndarray
    curvature: np.ndarray
    squared_slope: np.ndarray
    slope_variance: np.ndarray
    shot_error: float
    difference_error: float
    gain_at_bounds: float = 0.0

    @classmethod
    def of(cls, gradient: Estimate, hessian: Estimate, relative_error: float) -> LocalModel:
        """Make the model from measurements.

        Args:
            gradient: the gradient at the point
            hessian: its Hessian, with every row measured separately
            relative_error: the error of finite differences, as a part of the largest curvature
        """
        symmetric = (hessian.mean + hessian.mean.T) / 2
        curvature, axes = np.linalg.eigh(symmetric)
        return cls(
            axes=axes,
            curvature=curvature,
            squared_slope=(gradient.mean @ axes) ** 2,
            slope_variance=gradient.variance @ axes**2,
            shot_error=_eigenvalue_error(hessian),
            difference_error=relative_error * float(np.abs(curvature).max()),
        )

    @classmethod
    def within(
        cls, room: Box, gradient: Estimate, hessian: Estimate, relative_error: float
    ) -> LocalModel:
        """Make the model without the parameters that a clear slope presses against a bound.

        Args:
            room: the bounds on the move of each parameter, in radians
        """
        size = np.abs(gradient.mean)
        margin = PRESSING_SIGMAS * np.sqrt(gradient.variance)
        distance = np.where(gradient.mean > 0, -room.low, room.high).clip(0, math.pi)
        # On the way to the bound the slope may fall by the curvature, and must still point there.
        is_pressed = size - margin > distance * np.abs(hessian.mean).sum(axis=1)
        is_pressed &= distance < SLOPE_REACH
        is_pressed |= room.low == room.high
        free = np.flatnonzero(~is_pressed)
        of_free = cls(np.zeros((0, 0)), np.zeros(0), np.zeros(0), np.zeros(0), 0.0, 0.0)
        if free.size:
            pairs = np.ix_(free, free)
            of_free = cls.of(
                Estimate(gradient.mean[free], gradient.variance[free]),
                Estimate(hessian.mean[pairs], hessian.variance[pairs]),
                relative_error,
            )
        axes = np.zeros((len(size), free.size))
        axes[free] = of_free.axes
        gain = float(((size + margin) * distance)[is_pressed].sum())
        return of_free._replace(axes=axes, gain_at_bounds=gain)

    @property
    def _curvature_uncertainty(self) -> float:
        """How wrong a curvature may be. On the way to the bottom it changes by about the slope."""
        squared_length = self.squared_slope.sum() - self.slope_variance.sum()
        slope = math.sqrt(max(0.0, squared_length))
        return self.shot_error + self.difference_error + slope

    @property
    def is_curved(self) -> np.ndarray:
        """Whether the cost clearly curves upward along each axis."""
        return self.curvature > CLEAR_RATIO * self._curvature_uncertainty

    def gain(self, sigmas: float = 1.0) -> float:
        """Return a bound on the gain, so many standard errors above or below the estimate.

        Either bound is infinite at a saddle. The upper one is so too where nothing curves at all.
        """
        if not self.curvature.size:
            return self.gain_at_bounds
        return self.gain_at_bounds + self._gain_along_axes(sigmas)

    def _gain_along_axes(self, sigmas: float) -> float:
        is_saddle = self.curvature[0] < -CLEAR_RATIO * self._curvature_uncertainty
        if is_saddle:
            return math.inf
        if sigmas > 0 and not self.is_curved.any():
            return math.inf
        curved_gain = self._gain_along_curved_axes(sigmas)
        other_slope = self._slope_along_other_axes(sigmas)
        if sigmas < 0:
            # Those axes may turn out to curve. This is the fall of a sinusoid to its bottom.
            hidden_curvature = LARGEST_HIDDEN_RATIO * self._curvature_uncertainty
            return curved_gain + math.hypot(other_slope, hidden_curvature) - hidden_curvature
        return curved_gain + SLOPE_REACH * other_slope

    def _gain_along_curved_axes(self, sigmas: float) -> float:
        """Bound the sum of ``g**2 / (2 h)`` over the axes with a clear curvature."""
        is_curved = self.is_curved
        variance = self.slope_variance[is_curved]
        # A smaller curvature gives a larger gain, so it moves against the bound.
        margin = math.copysign(self._curvature_uncertainty, sigmas) / 2
        weight = 0.5 / (self.curvature[is_curved] - margin)
        # The root of the gain is the length of a vector, whose noisiest entry gives its error.
        root = math.sqrt(weight @ self.squared_slope[is_curved])
        standard_error = math.sqrt((weight * variance).max(initial=0))
        gain = max(0.0, root + sigmas * standard_error) ** 2
        if sigmas < 0:  # Noise adds its variance to every squared slope.
            return gain - weight @ variance
        return gain

    def _slope_along_other_axes(self, sigmas: float) -> float:
        """Bound the length of the gradient within the axes that have no clear curvature."""
        is_other = ~self.is_curved
        variance = self.slope_variance[is_other]
        squared_length = max(0.0, self.squared_slope[is_other].sum() - variance.sum())
        standard_error = math.sqrt(2 * variance @ variance)
        return math.sqrt(max(0.0, squared_length + sigmas * standard_error))

    def gain_at_a_minimum(self, shot_factor: float) -> float:
        """Return the upper bound that a true minimum of this shape gives on more shots."""
        variance = self.slope_variance / shot_factor
        is_above_noise = self.curvature > self.shot_error / 2
        at_minimum = self._replace(
            curvature=self.curvature * is_above_noise,
            squared_slope=variance,  # At a minimum, a measured slope is all noise.
            slope_variance=variance,
            shot_error=self.shot_error / math.sqrt(shot_factor),
            gain_at_bounds=0.0,
        )
        return at_minimum.gain()

    def probes(self, rng: np.random.Generator) -> np.ndarray:
        """Return moves, one a row, along each axis that is not curved and mixtures of flat ones.

        Each move is followed by its opposite.
        """
        along_axes = [(axis, AXIS_PROBE_ANGLE) for axis in self.axes[:, ~self.is_curved].T]
        at_random = zip(self._random_flat_directions(rng), itertools.cycle(RANDOM_PROBE_ANGLES))
        moves = []
        for direction, angle in [*along_axes, *at_random]:
            if direction.any():
                move = angle * direction / np.abs(direction).max()
                moves += [move, -move]
        return np.reshape(moves, (-1, len(self.axes)))

    def _random_flat_directions(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Draw moves of all parameters at once, and project them onto the axes that are flat."""
        most_curvature = CLEAR_RATIO * self.shot_error + self.difference_error / FLAT_ERROR_DIVISOR
        flat_axes = self.axes[:, self.curvature <= most_curvature]
        size, flat_count = flat_axes.shape
        count = DIRECTIONS_PER_AXIS * flat_count
        if flat_count > 1:
            count += EXTRA_DIRECTIONS
        directions = []
        for _ in range(count):
            signs = rng.choice([-1.0, 1.0], size)
            move = signs * rng.uniform(SMALLEST_ENTRY, 1.0, size)
            directions.append(flat_axes @ (flat_axes.T @ move))
        return directions


def _eigenvalue_error(hessian: Estimate) -> float:
    """Return how far noise may have moved an eigenvalue of the Hessian's symmetric part.

    A symmetric matrix of noise has a norm of about twice the length of its longest row. The noise
    of a random cost is missing from the variances, but shows in the asymmetry.
    """
    # An entry is the mean of two measurements, except on the diagonal.
    of_means = (hessian.variance + hessian.variance.T) / 4
    variance = of_means + np.diag(np.diag(hessian.variance)) / 2
    from_variances = 2 * math.sqrt(variance.sum(axis=1).max())
    from_asymmetry = float(np.linalg.norm(hessian.mean - hessian.mean.T, 2)) / 2
    return max(from_variances, from_asymmetry)
