"""What recording a circuit needs to know of the framework that a cost is written in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class Front(Protocol):
    """The front end of one framework, during one call of a cost."""

    def is_trained(self, value: Any) -> bool:
        """Whether a gate parameter or a coefficient depends on the parameters of this call."""

    def number(self, value: Any) -> Any:
        """Such a value as a NumPy array or a number."""

    def each_tape(self, tape: Any, record: Callable[[Any], Any]) -> Any:
        """The result of ``record`` for a tape, which may stand for one tape a row of data."""

    def measured(self, index: Any) -> Any:
        """What the cost gets for the features with these places."""

    def differentiate(
        self, tape: Any, angles: dict[int, Any], copies: np.ndarray, entries: list[tuple]
    ) -> None:
        """See to it that ``entries`` gets the Jacobian of the trained angles of a tape, by slot.

        An entry is (copy, slot, parameter, slope), as arrays that broadcast.
        """


class Elsewhere(BaseException):
    """A cost with no trained argument turns out to be written in the named framework."""


def differentiates(how: str) -> ValueError:
    """The error for a derivative of a QNode inside the cost."""
    return ValueError(
        f"The cost differentiates a QNode ({how} inside the cost), which cannot be followed. "
        "Write the shifted QNode calls out in the cost instead."
    )


def feeds_a_circuit() -> ValueError:
    """The error for a measured value that is used as an angle or a coefficient."""
    return ValueError(
        "The cost feeds a measured value into a circuit, so that circuit cannot be planned "
        "before the other has run. Use qml.measure and qml.cond in one QNode instead."
    )
