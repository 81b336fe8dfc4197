"""A Gaussian process that models the cost from noisy values (Rasmussen and Williams, 2006).

Its kernel is the squared exponential, with a length for each parameter. Two more terms stay at
zero unless the values call for them: a part of the cost that is new in each step, as on minibatches
or a drifting device, and noise beyond that of the shots, as from a cost that is random inside.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, lapack
from scipy.optimize import Bounds, minimize

from pennylane_icans.box import Box

#: The standard deviations of the priors on the logarithm of each length alone, on that of all
#: lengths together, and on that of the amplitude.
LENGTH_PRIOR = 0.2
COMMON_PRIOR = 0.3
AMPLITUDE_PRIOR = 1.0
#: No logarithm goes beyond this.
BOUND = 3.0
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
        points: one a row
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

    @property
    def lengths(self) -> np.ndarray:
        """How far along each parameter the cost stays alike."""
        return np.exp(self.log_lengths)

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the covariance of the lasting cost at two sets of points, without its offset."""
        one = one / self.lengths
        other = other / self.lengths
        squared_distances = (one**2).sum(1)[:, None] + (other**2).sum(1) - 2 * one @ other.T
        return np.exp(2 * self.log_amplitude - np.maximum(squared_distances, 0) / 2)

    def fitted(self, data: Data) -> Kernel:
        """Return a kernel near this one under which the data are more likely."""
        of_lengths = LENGTH_PRIOR**2 * np.eye(len(self.log_lengths)) + COMMON_PRIOR**2
        prior_precision = np.linalg.inv(block_diag(of_lengths, AMPLITUDE_PRIOR**2))

        def kernel_of(logarithms: np.ndarray) -> Kernel:
            return self._replace(log_lengths=logarithms[:-1], log_amplitude=float(logarithms[-1]))

        def negative_log_posterior(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
            process = Process(kernel_of(logarithms), data)
            of_prior = prior_precision @ logarithms
            value = process.negative_log_likelihood + logarithms @ of_prior / 2
            return value, process.likelihood_gradient() + of_prior

        start = np.append(self.log_lengths, self.log_amplitude)
        best = minimize(
            negative_log_posterior,
            start,
            jac=True,
            bounds=[(-BOUND, BOUND)] * len(start),
            options={"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS},
        )
        # Within one step, a part that is new in each step looks like a larger amplitude.
        has_several_steps = np.ptp(data.step) > 0
        kernel = kernel_of(best.x)
        return kernel._with_best_extras(data) if has_several_steps else kernel

    def _with_best_extras(self, data: Data) -> Kernel:
        """Try the neighbouring variances of each extra term, and keep the likeliest."""

        def score(kernel: Kernel) -> float:
            extras = bool(kernel.changing) + bool(kernel.random)
            return Process(kernel, data).negative_log_likelihood + EVIDENCE * extras

        # From zero, only a variance above that of the shots could show.
        visible = np.median(data.noise) * np.exp(-2 * self.log_amplitude)
        first = min(int(np.searchsorted(EXTRA_VARIANCES, visible)) + 1, len(EXTRA_VARIANCES) - 1)
        best = self
        best_score = score(self)
        for term in ("changing", "random"):
            level = getattr(best, term)
            neighbours = {0, level - 1, level + 1} if level else {first, first + 2}
            for other in sorted(neighbours & set(range(len(EXTRA_VARIANCES)))):
                trial = best._replace(**{term: other})  # type: ignore[arg-type]
                trial_score = score(trial)
                if trial_score < best_score:
                    best = trial
                    best_score = trial_score
        return best


class Process:
    """The process, given the data.

    Attributes:
        negative_log_likelihood: that of the data, up to a constant
    """

    def __init__(self, kernel: Kernel, data: Data) -> None:
        self.kernel = kernel
        self._data = data
        self._variance = np.exp(2 * kernel.log_amplitude)
        #: The covariance of the data without the offset, which is as uncertain as all the rest.
        self._varying = kernel.between(data.points, data.points)
        self._covariance = self._varying + self._variance
        if kernel.changing:
            is_same_step = data.step[:, None] == data.step
            factor = 1 + EXTRA_VARIANCES[kernel.changing] * is_same_step
            self._varying = self._varying * factor
            self._covariance = self._covariance * factor
        extra_noise = self._variance * (EXTRA_VARIANCES[kernel.random] + JITTER)
        self._covariance[np.diag_indices(len(data.noise))] += extra_noise
        with_noise = self._covariance + np.diag(data.noise)
        self._factor = cho_factor(with_noise, lower=True, check_finite=False)
        self._weights = self._solved(data.values)
        half_log_determinant = np.log(np.diag(self._factor[0])).sum()
        self.negative_log_likelihood = data.values @ self._weights / 2 + half_log_determinant

    def _solved(self, right: np.ndarray) -> np.ndarray:
        return cho_solve(self._factor, right, check_finite=False)

    def likelihood_gradient(self) -> np.ndarray:
        """Differentiate that by the logarithms of the lengths and of the amplitude (eq. 5.9)."""
        lower = np.tril(lapack.dpotri(self._factor[0], lower=True)[0])
        misfit = lower + np.tril(lower, -1).T - np.outer(self._weights, self._weights)
        weighted = misfit * self._varying
        points = self._data.points / self.kernel.lengths
        of_lengths = weighted.sum(axis=1) @ points**2 - (points * (weighted @ points)).sum(axis=0)
        return np.append(of_lengths, (misfit * self._covariance).sum())

    def _covariances(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of the cost at a point with each datum, and its gradient."""
        covariance = self.kernel.between(point[None], self._data.points)[0]
        towards = (self._data.points - point) / self.kernel.lengths**2
        return covariance + self._variance, covariance[:, None] * towards

    def means(self, points: np.ndarray) -> np.ndarray:
        """Return the mean of the cost at some points, one a row."""
        return (self.kernel.between(points, self._data.points) + self._variance) @ self._weights

    def gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of the gradient at a point, and the variance of each entry."""
        _, slopes = self._covariances(point)
        prior = self._variance / self.kernel.lengths**2
        variance = prior - (slopes * self._solved(slopes)).sum(axis=0)
        return self._weights @ slopes, np.maximum(variance, JITTER * prior)

    def fall(self, start: np.ndarray, end: np.ndarray) -> tuple[float, float]:
        """Return how much lower the cost is at one point than at another, and its variance."""
        change = self._covariances(start)[0] - self._covariances(end)[0]
        prior = 2 * (self._variance - self.kernel.between(start[None], end[None]).item())
        variance = max(prior - change @ self._solved(change), JITTER * self._variance)
        return float(change @ self._weights), float(variance)

    def lowest_near(self, centre: np.ndarray, radius: float, box: Box | None) -> np.ndarray:
        """Return the lowest point within a ball of ``radius`` lengths and a box.

        Each counts by its mean plus one standard deviation. The mean alone is often lowest where
        the model merely guesses.
        """
        lengths = self.kernel.lengths
        amplitude = np.sqrt(self._variance)

        def upper_bound(move: np.ndarray) -> tuple[float, np.ndarray]:
            covariance, slopes = self._covariances(centre + move * lengths)
            solved = self._solved(covariance)
            variance = 2 * self._variance - covariance @ solved  # The offset has half of the prior.
            deviation = np.sqrt(max(variance, JITTER * self._variance))
            bound = covariance @ self._weights + deviation
            gradient = lengths * ((self._weights - solved / deviation) @ slopes)
            return bound / amplitude, gradient / amplitude

        ball = {
            "type": "ineq",
            "fun": lambda move: 1 - move @ move / radius**2,
            "jac": lambda move: -2 * move / radius**2,
        }
        options = {"maxiter": 100, "ftol": 1e-12}
        origin = np.zeros(len(centre))
        bounds = Bounds(*box.in_units(centre, lengths)) if box else None
        found = minimize(
            upper_bound, origin, jac=True, bounds=bounds, constraints=[ball], options=options
        )
        move = found.x
        move = move * min(1.0, radius / max(float(np.linalg.norm(move)), 1e-300))
        is_lower = upper_bound(move)[0] <= upper_bound(origin)[0]
        return centre + lengths * move if is_lower else centre
