"""The derivatives by a block's gate angles, and their variances, from the sums of its readings."""

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.block import Block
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
        self.sums = sums
        self._block = block
        self._packing = block.packing
        self._is_drawn = weights is not None
        self._weights = 1.0 if weights is None else weights[:, block.packing.cell]
        self._mean, self.scatter = mean_and_scatter(sums.total, sums.squares, sums.shots)

    def gradient(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what the block adds to each partial derivative, and to its variance."""
        block = self._block
        gradient = block.to_parameters(self.by_angle(), block.slope, size)
        of_gates, covariance = self._noise()
        variance = block.to_parameters(of_gates, block.slope**2, size)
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
        block = self._block
        unshifted = (self._packing.mask @ self.sums.unshifted.T).T  # (copies, readings)
        coefficient = block.stencil.second[self._packing.shift]
        of_gates = block.by_gate((self._mean - unshifted) * self._weights * coefficient)
        return block.to_parameters(of_gates, block.slope**2, size) * block.coherence

    def curvature_variance(self, size: int) -> np.ndarray:
        """Return its variance, if each unshifted circuit is as noisy as the shifted ones."""
        block = self._block
        coefficient = block.stencil.second[self._packing.shift]
        of_readings = variance_of_mean(self.scatter, self.sums.shots) * coefficient**2
        of_shifted = block.to_parameters(block.by_gate(of_readings), block.slope**4, size)
        # Half of each of two shifts, less the unshifted circuit, has thrice their variance.
        return 3 * of_shifted * block.coherence**2

    def _noise(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the noise of ``by_angle``.

        Returns:
            The (copies, gates) variance, and the (copies, pairs) covariance of neighbouring
            readings if their products were summed.
        """
        packing = self._packing
        sums = self.sums
        # This has one over the chance of a circuit, and not its square: the draw adds the rest.
        factor = variance_of_mean(self._weights * packing.coefficient**2, sums.shots)
        variance = self._block.by_gate(self.scatter * factor)
        covariance = None
        if sums.products is not None:
            first, second = packing.neighbours
            joint_scatter = sums.products - sums.total[:, first] * self._mean[:, second]
            covariance = joint_scatter * factor[:, first]

        if self._is_drawn and self._mean.size:  # This is the estimator of Horvitz and Thompson.
            slope = self._mean * packing.coefficient  # (copies, readings)
            weighted = self._weights * (self._weights - 1) * slope
            drawn_together = self._over_shifts(slope)
            variance += np.maximum(self._block.by_gate(weighted * drawn_together), 0)
            if covariance is not None:
                covariance += weighted[:, first] * drawn_together[:, second]
        return variance, covariance

    def _over_shifts(self, readings: np.ndarray) -> np.ndarray:
        """Give each of (copies, readings) the sum over all the shifts of its gate in its group."""
        packing = self._packing
        copies, n_readings = readings.shape
        gate_and_group = packing.gate * packing.shape[1] + packing.group
        _, label_in_copy = np.unique(gate_and_group, return_inverse=True)
        label = label_in_copy + n_readings * np.arange(copies)[:, None]
        return np.bincount(label.ravel(), readings.ravel())[label]

    def _of_neighbours(self, covariance: np.ndarray, size: int) -> np.ndarray:
        """Return what the covariance of gates in one circuit adds to each parameter's variance."""
        block = self._block
        copies, gates = block.gate_shape
        all_gates = copies * gates
        jacobian = sparse.csr_array((block.slope, (block.gate, block.parameter)), (all_gates, size))

        first, second = block.packing.neighbours
        start_of_copy = np.arange(copies)[:, None] * gates
        rows = (start_of_copy + block.packing.gate[first]).ravel()
        columns = (start_of_copy + block.packing.gate[second]).ravel()
        matrix = sparse.csr_array((covariance.ravel(), (rows, columns)), (all_gates, all_gates))
        # This is the diagonal of J^T C J. The matrix holds each pair once, hence the 2.
        return 2 * jacobian.multiply(matrix @ jacobian).sum(axis=0)
