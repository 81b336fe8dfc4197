"""The interface between the recording of circuits and the framework that a cost is written in."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_icans.circuits.jacobian import Entries, LateEntries

#: Collects the Jacobian of one block's angles, while the cost runs.
EntryList = list[Entries | LateEntries]
#: The last sentence of every ``NoShiftRule``.
WITHOUT_SHIFT_RULES = 'AutoCANSOptimizer(method="model") and SPSA need no shift rule.'


class Front(Protocol):
    """The front end for autograd, JAX or Torch, during one call of a cost."""

    def is_trained(self, value: Any) -> bool:
        """Return whether a gate parameter or a coefficient depends on the trained parameters."""

    def is_measured(self, value: Any) -> bool:
        """Return whether a gate parameter depends on the result of another QNode."""

    def number(self, value: Any) -> Any:
        """Convert a gate parameter or a coefficient to a NumPy array or a number."""

    def qnode_inputs(self, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
        """Return the arguments of a QNode call as its function should get them."""

    def each_tape(self, tape: QuantumScript, record: Callable[[QuantumScript], Any]) -> Any:
        """Return ``record(tape)``. Under ``jax.vmap``, record one tape for each row of data."""

    def measured(self, index: Any) -> Any:
        """Return a lazy array that stands for the measured values with these indices."""

    def differentiate(
        self, tape: QuantumScript, angles: dict[int, Any], copies: np.ndarray, entries: EntryList
    ) -> None:
        """Have the Jacobian of a tape's trained angles appended to ``entries``, now or later.

        ``angles`` maps the slot of each trained angle in the circuit to its value. ``copies``
        numbers the tape, or each row of its broadcast, among the calls of the same circuit.
        """


def is_any_trained(values: Iterable[Any], front: Front) -> bool:
    """Tell whether any of some values is trained. All are asked, since that also checks them."""
    return sum(map(front.is_trained, values)) > 0


class OtherFramework(BaseException):
    """Raised when a cost with no trained argument turns out to use the named framework."""


def nested_gradient_error(how: str) -> ValueError:
    """Return the error for a cost that itself differentiates a QNode."""
    return ValueError(
        f"The cost differentiates a QNode ({how} inside the cost), which cannot be followed. "
        "Write the shifted QNode calls out in the cost instead."
    )
