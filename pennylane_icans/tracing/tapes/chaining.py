"""Lets the result of one QNode be the angle of another.

A look estimates the angle, and the circuit is recorded there and at the angle's parameter shifts.
Its result is then their Taylor polynomial in the lazy angle, which the chain rule passes through
as through any other classical part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pennylane_icans.circuits.shift_rules import ShiftRule
from pennylane_icans.tracing.front import Front
from pennylane_icans.tracing.tapes.gates import Gates

#: Looks up the lazy features of one recorded call by index or slice.
Features = Callable[[int | slice], Any]


class _MeasuredAngle(NamedTuple):
    """An angle that another QNode gave.

    Attributes:
        change: the lazy angle less its estimate, which is zero but has a derivative
        shifted: the features at each shift of its rule
    """

    rule: ShiftRule
    change: Any
    shifted: list[Features]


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
    measured = []
    for slot in slots:
        rule = gates.rules[slot]
        shifted = []
        for scale, shift in zip(rule.scale, rule.shift):
            moved = angles.copy()
            moved[:, slot] = scale * moved[:, slot] + shift
            shifted.append(record(moved))
        angle = gates.angles[slot]
        estimate = front.number(angle)
        if qml.math.get_interface(angle) == "torch":
            estimate = angle.new_tensor(estimate)
        measured.append(_MeasuredAngle(rule, angle - estimate, shifted))

    def features(which: int | slice) -> Any:
        unshifted = centre(which)
        total = unshifted
        for rule, change, shifted in measured:
            values = [at_shift(which) for at_shift in shifted]
            slope = _weighted_sum(values, rule.coefficient)
            curvature = _weighted_sum([*values, unshifted], rule.second)
            if change.ndim and isinstance(which, slice):  # Both have an axis of copies.
                change = change[:, None]
            total = total + (slope + curvature * change / 2) * change
        return total

    return features


def _weighted_sum(values: list[Any], weights: np.ndarray) -> Any:
    return sum(value * float(weight) for value, weight in zip(values, weights))
