"""Tells the noise of drawing rows from that of the shots, to split a price between the two."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.datasets.drawing import RowDraw
from pennylane_icans.methods.base import MeasuredGradient
from pennylane_icans.methods.descent.observation import RATE, SMALLEST, TINY
from pennylane_icans.planning.requests import GradientRequest


class RowNoise(NamedTuple):
    """Running averages of the gradient's variance from each source, in units of the stiffness.

    Attributes:
        of_a_row: the variance from drawing a single row
        of_a_shot: that from one shot a circuit on a single row
    """

    of_a_row: float = 0.0
    of_a_shot: float = 0.0

    def after(
        self,
        draw: RowDraw,
        request: GradientRequest,
        measured: MeasuredGradient,
        stiffness: np.ndarray,
    ) -> RowNoise:
        """Return the averages with one more step of drawn rows."""
        if draw.rows == draw.data_set.size:
            return self
        whole = float(measured.variance @ (1 / stiffness)) * draw.rows
        of_shots = float(measured.shot_variance @ (1 / stiffness)) * draw.rows
        # Rows are drawn without replacement, so their noise vanishes as the draw grows.
        of_a_row = (whole - of_shots) / (1 - draw.rows / draw.data_set.size)
        of_a_shot = of_shots * int(request.shots[0])
        return RowNoise(
            of_a_row=(1 - RATE) * self.of_a_row + RATE * of_a_row,
            of_a_shot=(1 - RATE) * self.of_a_shot + RATE * of_a_shot,
        )

    def best_shots(self, circuit_price: float) -> float:
        """Return the shots a circuit that buy the least variance, if a circuit costs so many.

        Rows times ``circuit_price + shots`` buys ``(of_a_row + of_a_shot / shots) / rows``.
        """
        of_a_row = max(self.of_a_row, SMALLEST * self.of_a_shot)
        return math.sqrt(circuit_price * (self.of_a_shot + TINY) / (of_a_row + TINY))
