"""A Gaussian process that models the cost from noisy values (Rasmussen and Williams, 2006).

Its kernel is the squared exponential, with a length for each parameter. Two more terms stay at
zero unless the values call for them: a part of the cost that is new in each step, as on minibatches
or a drifting device, and noise beyond that of the shots, as from a cost that is random inside.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, lapack
from scipy.optimize import minimize

#: The standard deviations of the priors on the logarithms of each length alone, of all lengths
#: together and of the amplitude. No logarithm goes beyond BOUND.
LENGTH_DOUBT, COMMON_DOUBT, AMPLITUDE_DOUBT, BOUND = 0.2, 0.3, 1.0, 3.0
#: The iterations that each step gives to the likelihood. They go on from those of the step before.
ITERATIONS = 4
#: The variances, over the squared amplitude, that the two extra terms may have.
EXTRA_VARIANCES = np.array([0.0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0])
#: An extra term must raise the logarithm of the likelihood by this much.
EVIDENCE = 10.0
#: The least noise, over the squared amplitude, which keeps the kernel matrix well conditioned.
JITTER = 1e-9


class Data(NamedTuple):
    """What has been measured. Points and values are in units that make the kernel about one.

    Attributes:
        noise: the variance of each value
        step: the number of the step that measured it
    """

    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    step: np.ndarray


class Kernel(NamedTuple):
    """The fitted parameters of the process.

    Attributes:
        log_lengths: one for each parameter
        changing: the index in ``EXTRA_VARIANCES`` of the part that is new in each step
        random: that of the noise beyond the shots
    """

    log_lengths: np.ndarray
    log_amplitude: float = 0.0
    changing: int = 0
    random: int = 0

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the covariance of the lasting cost at two sets of points, without its offset."""
        one, other = one / np.exp(self.log_lengths), other / np.exp(self.log_lengths)
        squares = (one**2).sum(axis=1)[:, None] + (other**2).sum(axis=1) - 2 * one @ other.T
        return np.exp(2 * self.log_amplitude - np.maximum(squares, 0) / 2)

    def fitted(self, data: Data) -> Kernel:
        """Return a kernel near this one under which the data are more likely."""

        def kernel(logs: np.ndarray) -> Kernel:
            return self._replace(log_lengths=logs[:-1], log_amplitude=float(logs[-1]))

        of_lengths = LENGTH_DOUBT**2 * np.eye(len(self.log_lengths)) + COMMON_DOUBT**2
        precision = np.linalg.inv(block_diag(of_lengths, AMPLITUDE_DOUBT**2))

        def surprise(logs: np.ndarray) -> tuple[float, np.ndarray]:
            process = Surrogate(kernel(logs), data)
            pull = precision @ logs
            return process.surprise + logs @ pull / 2, process.surprise_gradient() + pull

        start = np.append(self.log_lengths, self.log_amplitude)
        options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS}
        bounds = [(-BOUND, BOUND)] * len(start)
        found = kernel(minimize(surprise, start, jac=True, bounds=bounds, options=options).x)
        # Within one step, a part that is new in each step looks like a larger amplitude.
        return found._with_best_extras(data) if np.ptp(data.step) else found

    def _with_best_extras(self, data: Data) -> Kernel:
        def score(kernel: Kernel) -> float:
            extras = bool(kernel.changing) + bool(kernel.random)
            return Surrogate(kernel, data).surprise + EVIDENCE * extras

        # From zero, only a variance above that of the shots could show.
        visible = np.median(data.noise) * np.exp(-2 * self.log_amplitude)
        first = min(int(np.searchsorted(EXTRA_VARIANCES, visible)) + 1, len(EXTRA_VARIANCES) - 1)
        best, lowest = self, score(self)
        for name in ("changing", "random"):
            level = getattr(best, name)
            for other in sorted({0, level - 1, level + 1} if level else {first, first + 2}):
                if 0 <= other < len(EXTRA_VARIANCES):
                    trial = best._replace(**{name: other})  # type: ignore[arg-type]
                    best, lowest = min((best, lowest), (trial, score(trial)), key=lambda p: p[1])
        return best


class Surrogate:
    """The process, given the data.

    Attributes:
        surprise: minus the logarithm of the likelihood of the data, up to a constant
    """

    def __init__(self, kernel: Kernel, data: Data) -> None:
        self.kernel, self._data, self._variance = kernel, data, np.exp(2 * kernel.log_amplitude)
        changing, random = EXTRA_VARIANCES[[kernel.changing, kernel.random]]
        self._varying = kernel.between(data.points, data.points)
        self._whole = self._varying + self._variance  # The offset is as uncertain as the rest.
        if changing:
            same_step = 1 + changing * (data.step[:, None] == data.step)
            self._varying, self._whole = self._varying * same_step, self._whole * same_step
        self._whole[np.diag_indices(len(data.noise))] += self._variance * (random + JITTER)
        self._factor = cho_factor(self._whole + np.diag(data.noise), lower=True, check_finite=False)
        self._weights = self._solved(data.values)
        self.surprise = data.values @ self._weights / 2 + np.log(np.diag(self._factor[0])).sum()

    def _solved(self, right: np.ndarray) -> np.ndarray:
        return cho_solve(self._factor, right, check_finite=False)

    def surprise_gradient(self) -> np.ndarray:
        """Return the derivatives of ``surprise`` by the logarithms of the lengths and amplitude."""
        inverse = np.tril(lapack.dpotri(self._factor[0], lower=True)[0])
        misfit = inverse + np.tril(inverse, -1).T - np.outer(self._weights, self._weights)
        weighted = misfit * self._varying
        points = self._data.points / np.exp(self.kernel.log_lengths)
        of_lengths = weighted.sum(axis=1) @ points**2 - (points * (weighted @ points)).sum(axis=0)
        return np.append(of_lengths, (misfit * self._whole).sum())

    def _covariances(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of the cost at a point with each datum, and its gradient."""
        covariance = self.kernel.between(point[None], self._data.points)[0]
        towards = (self._data.points - point) * np.exp(-2 * self.kernel.log_lengths)
        return covariance + self._variance, covariance[:, None] * towards

    def value(self, point: np.ndarray) -> tuple[float, float]:
        """Return the mean of the cost at a point, and its variance."""
        covariance, _ = self._covariances(point)
        variance = 2 * self._variance - covariance @ self._solved(covariance)
        return float(covariance @ self._weights), max(float(variance), JITTER * self._variance)

    def gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of the gradient at a point, and the variance of each entry."""
        _, slopes = self._covariances(point)
        prior = self._variance * np.exp(-2 * self.kernel.log_lengths)
        variance = prior - (slopes * self._solved(slopes)).sum(axis=0)
        return self._weights @ slopes, np.maximum(variance, JITTER * prior)

    def fall(self, start: np.ndarray, end: np.ndarray) -> tuple[float, float]:
        """Return how much lower the cost is at one point than at another, and its variance."""
        change = self._covariances(start)[0] - self._covariances(end)[0]
        prior = 2 * (self._variance - self.kernel.between(start[None], end[None]).item())
        variance = max(prior - change @ self._solved(change), JITTER * self._variance)
        return float(change @ self._weights), float(variance)

    def lowest_near(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """Return the point of the lowest mean, within ``radius`` lengths along each axis."""
        lengths, amplitude = np.exp(self.kernel.log_lengths), np.sqrt(self._variance)

        def mean(move: np.ndarray) -> tuple[float, np.ndarray]:
            covariance, slopes = self._covariances(centre + move * lengths)
            weights = self._weights / amplitude
            return covariance @ weights, lengths * (weights @ slopes)

        start, options = np.zeros(len(centre)), {"maxiter": 50, "ftol": 1e-14, "gtol": 1e-8}
        bounds = [(-radius, radius)] * len(start)
        return centre + lengths * minimize(mean, start, jac=True, bounds=bounds, options=options).x
