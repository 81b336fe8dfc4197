"""The parameter shifts of all the trained gates of a circuit, as flat arrays."""

from collections.abc import Iterable, Sequence

import numpy as np

from pennylane_icans.circuits.circuit import Shifts
from pennylane_icans.circuits.shift_rules import ShiftRule


class Stencil:
    """Lists every shift of every trained gate, with its coefficient in the gate's derivative.

    Attributes:
        slots: the place of each gate's angle in the circuit
        gate: the gate of each shift
        starts: the first shift of each gate
        coefficient: the coefficient of each shift in the derivative
        second: the coefficient of each shift in the second derivative
        bandwidth: that of each gate's rule
    """

    def __init__(self, slots: Sequence[int], rules: Sequence[ShiftRule]) -> None:
        self.slots = np.array(slots, dtype=np.int64)
        self.rules = rules
        self.gate = np.repeat(np.arange(len(rules)), [len(rule.shift) for rule in rules])
        self.starts = np.searchsorted(self.gate, np.arange(len(rules)))
        self.coefficient = _joined(rule.coefficient for rule in rules)
        self.bandwidth = np.array([rule.bandwidth for rule in rules])
        self.second = _joined(rule.second[:-1] for rule in rules)
        self.shifts = Shifts(
            slot=self.slots[self.gate],
            scale=_joined(rule.scale for rule in rules),
            shift=_joined(rule.shift for rule in rules),
        )

    def by_gate(self, of_shifts: np.ndarray) -> np.ndarray:
        """Sum an array of shape (copies, shifts, ...) over the shifts of each gate."""
        if not len(self.starts):
            return of_shifts
        return np.add.reduceat(of_shifts, self.starts, axis=1)


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Concatenate any number of vectors, even none."""
    return np.concatenate([np.zeros(0), *parts])
