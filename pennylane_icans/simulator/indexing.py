"""Locate wires in a flat state vector. The first wire is the most significant digit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_icans.circuits.readout import Readout


def offsets(chosen: Sequence[Any], wires: list[Any], base: int) -> np.ndarray:
    """Return the flat index of each basis state of the wires ``chosen``, with other digits zero."""
    result = np.zeros(1, dtype=np.int64)
    for wire in chosen:
        stride = base ** (len(wires) - 1 - wires.index(wire))
        result = np.add.outer(result, stride * np.arange(base)).ravel()
    return result


def class_labels(readout: Readout, wires: list[Any]) -> np.ndarray:
    """Return the class of each computational basis state, as (settings, basis states)."""
    states = np.arange(2 ** len(wires), dtype=np.int32)
    result = np.empty((len(readout.settings), len(states)), dtype=np.int32)
    for row, setting, labels, start in zip(
        result, readout.settings, readout.labels, readout.classes.starts
    ):
        outcome = np.zeros_like(states)
        for wire in setting.measurement.wires:
            outcome = 2 * outcome + (states >> (len(wires) - 1 - wires.index(wire)) & 1)
        row[:] = start + labels[outcome]
    return result
