"""Define what the simulator needs to know of a noisy machine."""

from collections.abc import Sequence
from typing import Any, Protocol


class Noise(Protocol):
    """How a noisy machine runs a circuit."""

    def gate(self, op: Any) -> list[Any]:
        """Return the gates and channels that the machine applies for ``op``."""

    def readout(self, wires: Sequence[Any]) -> list[Any]:
        """Return the channels that precede an ideal measurement of ``wires`` in the Z basis."""
