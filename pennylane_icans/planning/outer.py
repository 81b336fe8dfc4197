"""What the later stages need of the classical part of a cost, whichever front end traced it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class Outer(Protocol):
    """``F(m, x)``, where ``m`` is the flat vector of all features of all QNode calls.

    ``x`` enters through *classical terms*: biases, regularisers and trained coefficients.

    Attributes:
        degree: the degree of F in ``m``; infinite if F is not a polynomial
        used: which features F reads
        has_branched: whether F is the branch that the cost took on a measured value
    """

    degree: float
    n_features: int
    used: np.ndarray
    has_branched: bool

    def remember(self, estimates: Callable[[], Any]) -> None:
        """Offer the features that a step measured to the values that the cost has kept."""

    @property
    def has_terms(self) -> bool:
        """Whether F depends on the parameters other than through circuits."""

    @property
    def term_parameters(self) -> np.ndarray:
        """The parameters that enter a classical term."""

    def value(self, m: np.ndarray) -> float:
        """F at the features ``m``."""

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of F with respect to ``m`` and, through its terms, to ``x``."""

    def sensitivity(self, m: np.ndarray, slopes: np.ndarray, terms: bool = True) -> np.ndarray:
        """(features, columns): how the derivative of F along each column changes with ``m``.

        Column ``i`` moves the features by ``slopes[:, i]`` and, if ``terms``, parameter ``i`` by 1.
        """

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product of a vector with the Hessian of F in ``x``, at fixed features."""
