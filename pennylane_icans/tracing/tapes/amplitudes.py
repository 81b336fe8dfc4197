"""Prepares a state whose amplitudes are trained, with gates that have a parameter-shift rule.

The usual decomposition takes angles from norms and phases, which have no derivative at an amplitude
of zero. Here it prepares the present state from plain numbers, as a unitary ``U``. The derivative
comes from rotations before it, by angles that are zero now and linear in ``U^dagger state``.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.linalg import hadamard

from pennylane_icans.limits import check_limit
from pennylane_icans.operators import parameters
from pennylane_icans.tracing.front import Front

TRAINABLE_STATES = (qml.StatePrep, qml.MottonenStatePreparation, qml.MultiplexerStatePreparation)
#: ``U`` is held as a matrix for each row, and each amplitude takes a gate.
_MOST_WIRES = 8


def trained_state(op: Operator, front: Front) -> list[Operator]:
    """Return gates that take wires in the state zero to the state of ``op``, to first order."""
    wires = op.wires.tolist()
    check_limit(
        len(wires), _MOST_WIRES, "wires with trained amplitudes", "Train rotations instead."
    )
    (state,) = parameters(op)
    numbers = np.asarray(front.number(state))  # (amplitudes,) or (rows, amplitudes)
    normalised = numbers / np.linalg.norm(numbers, axis=-1, keepdims=True)
    gates, unitary = _preparation(normalised, wires)

    # The real part of U^dagger state is reached by words with a Y, and minus its imaginary part
    # by words of Xs alone.
    if qml.math.get_interface(state) == "torch" and not state.is_complex():
        state = state.double()
    real = qml.math.real(state)
    overlaps = {"Y": _times(real, unitary.real)}
    if np.iscomplexobj(numbers):
        imaginary = qml.math.imag(state)
        overlaps["Y"] = overlaps["Y"] + _times(imaginary, unitary.imag)
        overlaps["X"] = _times(real, unitary.imag) - _times(imaginary, unitary.real)

    rotations = []
    for letter, overlap in overlaps.items():
        angles = 2 * overlap / overlaps["Y"][..., :1]
        for basis_state in range(1, numbers.shape[-1]):
            bits = f"{basis_state:0{len(wires)}b}"
            flipped = [wire for wire, bit in zip(wires, bits) if bit == "1"]
            word = letter + "X" * (len(flipped) - 1)
            rotations.append(qml.PauliRot(angles[..., basis_state], word, flipped))
    return rotations + gates


def _times(vector: Any, matrix: np.ndarray) -> Any:
    """Return ``vector @ matrix`` for each row, in the framework of the vector."""
    factor = vector.new_tensor(matrix) if hasattr(vector, "new_tensor") else matrix
    return qml.math.sum(vector[..., None] * factor, axis=-2)


def _preparation(state: np.ndarray, wires: list[Hashable]) -> tuple[list[Operator], np.ndarray]:
    """Return the gates that prepare a state, by multiplexed rotations, and their matrix."""
    *rows, size = state.shape
    is_complex = np.iscomplexobj(state)
    gates = []
    unitary = np.broadcast_to(np.eye(size), (*rows, size, size))
    for level in range(len(wires)):
        # The axes are the earlier wires, this wire, and the later ones.
        halves = state.reshape(*rows, 2**level, 2, -1)
        is_signed = level == len(wires) - 1 and not is_complex
        norms = halves[..., 0] if is_signed else np.linalg.norm(halves, axis=-1)
        half_angle = np.arctan2(norms[..., 1], norms[..., 0])
        gates += _multiplexed(qml.RY, 2 * half_angle, wires[: level + 1])
        cos = np.cos(half_angle)
        sin = np.sin(half_angle)
        rotation = np.array([[cos, -sin], [sin, cos]])
        before = unitary.reshape(*rows, 2**level, 2, -1)
        unitary = np.einsum("ab...c,...cbk->...cak", rotation, before).reshape(*rows, size, size)
    if not is_complex:
        return gates, unitary
    for level in range(len(wires)):
        phases = np.angle(state).reshape(*rows, 2**level, 2, -1).mean(axis=-1)
        gates += _multiplexed(qml.RZ, phases[..., 1] - phases[..., 0], wires[: level + 1])
    return gates, unitary * np.exp(1j * np.angle(state))[..., None]


def _multiplexed(gate: type[Operator], angles: np.ndarray, wires: list[Hashable]) -> list[Operator]:
    """Turn the last wire by the angle that the others select, with CNOTs along a Gray code."""
    *controls, target = wires
    count = angles.shape[-1]
    gray_codes = [number ^ (number >> 1) for number in range(count)]
    turns = angles @ hadamard(count) / count
    gates = []
    for code, following in zip(gray_codes, [*gray_codes[1:], 0]):
        gates.append(gate(turns[..., code][()], target))
        if controls:
            changed_bit = (code ^ following).bit_length()  # The last control is bit 1.
            gates.append(qml.CNOT([controls[-changed_bit], target]))
    return gates
