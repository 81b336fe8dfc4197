"""What estimates must know of a cost that stands for a larger one, as a random part of it."""

from abc import ABC, abstractmethod

import numpy as np


class DrawnOuter(ABC):
    """The classical part of such a cost. The draw adds a variance to that of the shots.

    What was drawn is dealt into a few groups, whose scatter gives that variance.

    Attributes:
        group: the group of each feature, or -1 if it was not drawn
    """

    group: np.ndarray

    @abstractmethod
    def values(self, m: np.ndarray) -> np.ndarray:
        """Return what each group adds to the value, at the features ``m``."""

    @abstractmethod
    def classical_gradients(self, m: np.ndarray) -> np.ndarray:
        """Return (groups, parameters): what each adds to the gradient through classical terms."""

    @abstractmethod
    def variance_with_draw[Variance: (float, np.ndarray)](
        self, of_shots: Variance, parts: np.ndarray
    ) -> Variance:
        """Return the whole variance of a sum, from the ``parts`` that the groups add to it."""

    @abstractmethod
    def largest_omission(self) -> float:
        """Return about how much any one thing that was not drawn could add to the value."""
