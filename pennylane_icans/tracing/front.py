"""The interface between the recording of circuits and the framework that a cost is written in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class Front(Protocol):
    """The front end for autograd, JAX or Torch, during one call of a cost."""

    def is_trained(self, value: Any) -> bool:
        """Return whether a gate parameter or a coefficient depends on the trained parameters."""

    def is_measured(self, value: Any) -> bool:
        """Return whether a gate parameter depends on the result of another QNode."""

    def number(self, value: Any) -> Any:
        """Convert a gate parameter or a coefficient to a NumPy array or a number."""

    def each_tape(self, tape: Any, record: Callable[[Any], Any]) -> Any:
        """Return ``record(tape)``. Under ``jax.vmap``, record one tape for each row of data."""

    def measured(self, index: Any) -> Any:
        """Return a lazy array that stands for the measured values with these indices."""

    def differentiate(
        self, tape: Any, angles: dict[int, Any], copies: np.ndarray, entries: list[Any]
    ) -> None:
        """Have the Jacobian of a tape's trained angles appended to ``entries``, now or later.

        ``angles`` maps the position of each trained angle in the circuit to its value. ``copies``
        numbers the tape, or each row of its broadcast, among the calls of the same circuit. An
        entry holds four arrays that broadcast: copy, position, parameter index and derivative.
        It may also be ``LateEntries``.
        """


class OtherFramework(BaseException):
    """Raised when a cost with no trained argument turns out to use the named framework."""


def nested_gradient_error(how: str) -> ValueError:
    """Return the error for a cost that itself differentiates a QNode."""
    return ValueError(
        f"The cost differentiates a QNode ({how} inside the cost), which cannot be followed. "
        "Write the shifted QNode calls out in the cost instead."
    )
