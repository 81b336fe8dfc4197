"""The two things that a rule can ask to have measured: a gradient, or values of the cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Draw(NamedTuple):
    """Allows a plan to run only some of a gradient's circuits, chosen at random.

    Attributes:
        fraction: the part of the requested shots that is really wanted
        most_circuits: the most shifted circuits to run
    """

    fraction: float = 1.0
    most_circuits: float = math.inf


class GradientRequest(NamedTuple):
    """Asks for the parameter-shift gradient at one point.

    Attributes:
        shots: for each parameter, the typical shots of each of its shifted circuits
        unshifted_shots: those of the unshifted circuits; 0 unless the cost's value is wanted
        draw: None has every circuit run
    """

    point: np.ndarray
    shots: np.ndarray
    unshifted_shots: int = 0
    draw: Draw | None = None

    @property
    def fraction(self) -> float:
        """The part of ``shots`` that is really wanted."""
        return self.draw.fraction if self.draw else 1.0


class ValuesRequest(NamedTuple):
    """Asks for the cost at several points, with about ``shots`` for each of their circuits."""

    points: Sequence[np.ndarray] | np.ndarray
    shots: int


Request = GradientRequest | ValuesRequest
