"""The derivatives by a block's gate angles, and their variances, from the sums of its readings."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.layout import Block
from pennylane_icans.gradients.counts import mean_and_scatter, variance_of_mean
from pennylane_icans.gradients.scoring import Sums


def shares_parameters(block: Block) -> bool:
    """Tell whether gates that are shifted in one circuit may have a parameter in common."""
    if block.packing.pack_size == 1:
        return False
    pairs = block.copy * (block.parameter.max() + 1) + block.parameter
    return len(np.unique(pairs)) < len(pairs)


class Derivatives:
    """Applies the parameter-shift rule to the readings of one block.

    Args:
        weights: if circuits were drawn, (copies, circuits): one over the chance of each

    Attributes:
        scatter: (copies, readings): the squared deviations of the shots from their mean
    """

    def __init__(self, block: Block, sums: Sums, weights: np.ndarray | None) -> None:
        self._block, self._packing, self.sums = block, block.packing, sums
        self._is_drawn = weights is not None
        self._weights = 1.0 if weights is None else weights[:, block.packing.cell]
        self._mean, self.scatter = mean_and_scatter(*sums[:3])

    def gradient(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what the block adds to each partial derivative, and to its variance."""
        block, packing, sums = self._block, self._packing, self.sums
        slope = self._mean * packing.coefficient
        # This has one over the chance of a circuit, and not its square: the draw adds the rest.
        factor = variance_of_mean(self._weights * packing.coefficient**2, sums.shots)
        variance, covariance = block.by_gate(self.scatter * factor), None
        if sums.products is not None:
            a, b = packing.neighbours
            covariance = (sums.products - sums.total[:, a] * self._mean[:, b]) * factor[:, a]
        if self._is_drawn and slope.size:  # This is the estimator of Horvitz and Thompson.
            spread, of_pack = self._weights * (self._weights - 1) * slope, self._over_shifts(slope)
            variance += np.maximum(block.by_gate(spread * of_pack), 0)
            if covariance is not None:
                covariance += spread[:, a] * of_pack[:, b]
        gradient = block.to_parameters(block.by_gate(slope * self._weights), block.slope, size)
        variance = block.to_parameters(variance, block.slope**2, size)
        if covariance is not None:
            variance += self._of_neighbours(covariance, size)
        return gradient, variance

    def by_angle(self) -> np.ndarray:
        """Return (copies, gates): the derivative of the cost by each angle."""
        return self._block.by_gate(self._mean * self._packing.coefficient * self._weights)

    def curvature(self, size: int) -> np.ndarray:
        """Return each parameter's second derivative, without the cross terms between its gates.

        For a rotation it is ``(f(+) + f(-)) / 2 - f(0)``, and one ``f(0)`` serves every gate.
        """
        block, packing = self._block, self._packing
        rise = self._mean - (packing.mask @ self.sums.unshifted.T).T
        second = block.by_gate(rise * self._weights * block.stencil.second[packing.shift])
        return block.to_parameters(second, block.slope**2, size)

    def _over_shifts(self, readings: np.ndarray) -> np.ndarray:
        """Give each reading the sum over all the shifts of its gate in its group."""
        packing = self._packing
        _, which = np.unique(packing.gate * packing.shape[1] + packing.group, return_inverse=True)
        which = which + readings.shape[1] * np.arange(len(readings))[:, None]
        return np.bincount(which.ravel(), readings.ravel())[which]

    def _of_neighbours(self, covariance: np.ndarray, size: int) -> np.ndarray:
        """Return what the covariance of gates in one circuit adds to each parameter's variance."""
        block, (copies, gates) = self._block, self._block.gate_shape
        offsets, count = np.arange(copies)[:, None] * gates, copies * gates
        jacobian = sparse.csr_array((block.slope, (block.gate, block.parameter)), (count, size))
        at = tuple((offsets + block.packing.gate[k]).ravel() for k in block.packing.neighbours)
        matrix = sparse.csr_array((covariance.ravel(), at), (count, count))
        return 2 * jacobian.multiply(matrix @ jacobian).sum(axis=0)
