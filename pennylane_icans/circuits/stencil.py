"""The parameter shifts of all the trained gates of a circuit, as flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Shifts
from pennylane_icans.circuits.shift_rules import ShiftRule


class Stencil:
    """Lists every shift of every trained gate, with its coefficient in the gate's derivative.

    Attributes:
        slots: the place of each gate's angle in the circuit
        gate: the gate of each shift
        starts: the first shift of each gate
        second: the coefficient of each shift in the second derivative
    """

    def __init__(self, slots: Sequence[int], rules: Sequence[ShiftRule]) -> None:
        def joined(parts: Any) -> np.ndarray:
            return np.concatenate([np.zeros(0), *parts])

        self.slots = np.array(slots, dtype=np.int64)
        self.rules = rules
        self.gate = np.repeat(np.arange(len(rules)), [len(rule.shift) for rule in rules])
        self.starts = np.searchsorted(self.gate, np.arange(len(rules)))
        self.coefficient = joined(rule.coefficient for rule in rules)
        self.bandwidth = np.array([rule.bandwidth for rule in rules])
        self.second = joined(rule.second[:-1] for rule in rules)
        self.shifts = Shifts(
            self.slots[self.gate],
            joined(rule.scale for rule in rules),
            joined(rule.shift for rule in rules),
        )

    def by_gate(self, of_shifts: np.ndarray) -> np.ndarray:
        """Sum an array of shape (copies, shifts, ...) over the shifts of each gate."""
        return np.add.reduceat(of_shifts, self.starts, axis=1) if len(self.starts) else of_shifts
