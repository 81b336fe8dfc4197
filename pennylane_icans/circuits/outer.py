"""The interface to the classical part of a cost, which is the same for every framework."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class Outer(Protocol):
    """The cost as a function ``F(m, x)`` of the measured values ``m`` and the parameters ``x``.

    ``m`` holds the *features*: every expectation value and probability that the QNode calls
    return. ``x`` enters through *classical terms*, such as biases, regularisers and coefficients.

    Attributes:
        degree: the degree of F in ``m``; infinite if F is not a polynomial
        used: which features F reads
        has_branched: whether F is the branch that the cost took on a measured value
        has_slow_terms: whether each derivative by ``x`` takes long, so that few should be asked for
        has_own_derivatives: whether a gradient is stopped or has a custom rule
    """

    degree: float
    n_features: int
    used: np.ndarray
    has_branched: bool
    has_slow_terms: bool
    has_own_derivatives: bool

    def remember(self, estimates: Callable[[], Any]) -> None:
        """Give a step's estimates to any lazy values that the cost has kept, as for a log."""

    @property
    def needs_all_rows(self) -> bool:
        """Whether something beside the step uses every feature, such as a value kept for a log."""

    @property
    def has_terms(self) -> bool:
        """Whether F depends on the parameters directly, and not only through circuits."""

    @property
    def term_parameters(self) -> np.ndarray:
        """The indices of the parameters on which F depends directly."""

    def terms_weigh_features(self) -> bool:
        """Tell whether an F that is affine in ``m`` has a gradient by ``x`` that depends on it."""

    def value(self, m: np.ndarray) -> float:
        """Return F at the measured values ``m``."""

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the partial derivatives of F with respect to ``m`` and to ``x``."""

    def sensitivity(self, m: np.ndarray, slopes: np.ndarray, terms: bool = True) -> np.ndarray:
        """Return the gradient by ``m`` of F's derivative along each of several directions.

        Direction ``i`` moves ``m`` by ``slopes[:, i]`` and, if ``terms``, parameter ``i`` by 1. The
        result has the shape of ``slopes``.
        """

    def gradient_change(self, m: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how both parts of ``gradient`` change as ``m`` moves along each given row."""

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that multiplies a vector by the Hessian of F in ``x``, at fixed m."""


class SumOfFeatures:
    """The ``Outer`` of circuits whose classical part is not known yet, as during a look.

    It reads all features alike. Its degree is given as infinite, which is the only safe bound for
    the function that it stands for.
    """

    degree = math.inf
    has_branched = False
    has_slow_terms = False
    has_own_derivatives = False
    needs_all_rows = True
    has_terms = False

    def __init__(self, n_features: int) -> None:
        self.n_features = n_features
        self.used = np.ones(n_features, dtype=bool)
        self.term_parameters = np.arange(0)

    def remember(self, estimates: Callable[[], Any]) -> None:
        """Do nothing, as there are no lazy values."""

    def terms_weigh_features(self) -> bool:
        return False

    def value(self, m: np.ndarray) -> float:
        return float(m.sum())

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(self.n_features), np.zeros(0)

    def sensitivity(self, m: np.ndarray, slopes: np.ndarray, terms: bool = True) -> np.ndarray:
        return np.zeros(slopes.shape)

    def gradient_change(self, m: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(changes.shape), np.zeros((len(changes), 0))

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return np.zeros_like
