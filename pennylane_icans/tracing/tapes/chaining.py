"""Lets the result of one QNode be the angle of another.

A look estimates the angle, and the circuit is recorded there and at the angle's parameter shifts.
Its result is then their Taylor polynomial in the lazy angle, which the chain rule passes through
as through any other classical part.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.tracing.front import Front
from pennylane_icans.tracing.tapes.gates import Gates

#: Looks up the lazy features of one recorded call by index or slice.
Features = Callable[[Any], Any]


def through_measured_angles(
    gates: Gates,
    slots: list[int],
    angles: np.ndarray,
    centre: Features,
    record: Callable[[np.ndarray], Features],
    front: Front,
) -> Features:
    """Return the features of a circuit as functions of the measured angles in ``slots``.

    Args:
        angles: (copies, slots): all its angles, with estimates for the measured ones
        centre: its features at those angles
        record: records the circuit at other angles, with nothing trained
    """
    parts = []
    for slot in slots:
        rule, angle, shifted = gates.rules[slot], gates.angles[slot], []
        for scale, shift in zip(rule.scale, rule.shift):
            moved = angles.copy()
            moved[:, slot] = scale * moved[:, slot] + shift
            shifted.append(record(moved))
        estimate = front.number(angle)
        if qml.math.get_interface(angle) == "torch":
            estimate = angle.new_tensor(estimate)
        parts.append((rule, angle - estimate, shifted))

    def features(which: Any) -> Any:
        total = unshifted = centre(which)
        for rule, change, shifted in parts:
            values = [own(which) for own in shifted]
            slope = sum(value * float(c) for value, c in zip(values, rule.coefficient))
            bend = sum(value * float(c) for value, c in zip([*values, unshifted], rule.second))
            if change.ndim and isinstance(which, slice):
                change = change[:, None]
            total = total + (slope + bend * change / 2) * change
        return total

    return features
