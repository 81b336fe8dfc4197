"""The two things that a method can ask to have measured: a gradient, or values of the cost."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.spending.funds import Funds


class Draw(NamedTuple):
    """Allows a plan to run only some of a gradient's circuits, chosen at random.

    Attributes:
        fraction: the part of the requested shots that is really wanted
        most_circuits: the most shifted circuits to run
    """

    fraction: float = 1.0
    most_circuits: float = math.inf


class Selection(Protocol):
    """A part of the cost that is measured in place of all of it, such as some rows of its data."""

    def of(self, whole: Trace, generator: Callable[[], np.random.Generator]) -> Trace:
        """Return the trace of that part, given a trace of the whole cost."""

    def for_values(self, funds: Funds, points: int) -> Selection | None:
        """Return the part on which some funds best measure so many values; None for the whole."""


class GradientRequest(NamedTuple):
    """Asks for the parameter-shift gradient at one point.

    Attributes:
        shots: for each parameter, the typical shots of each of its shifted circuits
        unshifted_shots: those of the unshifted circuits; 0 unless the cost's value is wanted
        draw: None has every circuit run
        selection: None measures the whole cost
        with_curvature: whether the curvature is wanted too, and an error bar on the value
        with_curvature_variance: whether the variance of that curvature is wanted as well
    """

    point: np.ndarray
    shots: np.ndarray
    unshifted_shots: int = 0
    draw: Draw | None = None
    selection: Selection | None = None
    with_curvature: bool = False
    with_curvature_variance: bool = False

    @property
    def fraction(self) -> float:
        """The part of ``shots`` that is really wanted."""
        return self.draw.fraction if self.draw else 1.0


class ValuesRequest(NamedTuple):
    """Asks for the cost at several points.

    Attributes:
        shots: the typical shots of each of their circuits
        selection: None measures the whole cost
        with_errors: whether error bars are wanted, which take time for a cost that is not linear
    """

    points: Sequence[np.ndarray] | np.ndarray
    shots: int
    selection: Selection | None = None
    with_errors: bool = False


Request = GradientRequest | ValuesRequest
