"""What AutoCANS has learnt about the rows of a data set, whether it draws them or the user does."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.observation import RATE, SMALLEST, TINY


class Rows(NamedTuple):
    """Running averages of the two sources of noise, and the data of the last step.

    Attributes:
        row_noise: the variance of the gradient from drawing a single row
        shot_noise: that from one shot a circuit on a single row
        are_coupled: 1 once the cost has proved to be no sum over its rows
        angles: a few of those that the last step's circuits had, at the parameters ``point``
        turnover: the share of the recent steps whose data were new
    """

    row_noise: float = 0.0
    shot_noise: float = 0.0
    are_coupled: int = 0
    angles: np.ndarray = np.zeros(0)
    point: np.ndarray = np.zeros(0)
    turnover: float = 0.0

    def after_draw(self, row_noise: float, shot_noise: float) -> Rows:
        """Return the averages with one more step of drawn rows."""
        old, new = (1 - RATE) * np.array(self[:2]), RATE * np.array([row_noise, shot_noise])
        row_noise, shot_noise = (old + new).tolist()
        return self._replace(row_noise=row_noise, shot_noise=shot_noise)

    def best_shots(self, circuit_price: float) -> float:
        """Return the shots a circuit that buy the least variance, if a circuit costs so many.

        Rows times ``circuit_price + shots`` buys ``(row_noise + shot_noise / shots) / rows``.
        """
        rows = max(self.row_noise, SMALLEST * self.shot_noise)
        return math.sqrt(circuit_price * (self.shot_noise + TINY) / (rows + TINY))
