"""Prepares a state whose amplitudes are trained, with gates that have a parameter-shift rule.

The usual decomposition takes angles from norms and phases, which have no derivative at an amplitude
of zero. Here it prepares the present state from plain numbers, as a unitary ``U``. The derivative
comes from rotations before it, by angles that are zero now and linear in ``U^dagger state``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pennylane as qml
from scipy.linalg import hadamard

from pennylane_icans.limits import check_limit
from pennylane_icans.operators import parameters
from pennylane_icans.tracing.front import Front

TRAINABLE_STATES = (qml.StatePrep, qml.MottonenStatePreparation)
#: ``U`` is held as a matrix for each row, and each amplitude takes a gate.
_MOST_WIRES = 8


def trained_state(op: Any, front: Front) -> list[Any]:
    """Return gates that take wires in the state zero to the state of ``op``, to first order."""
    wires, (state,) = op.wires.tolist(), parameters(op)
    check_limit(
        len(wires), _MOST_WIRES, "wires with trained amplitudes", "Train rotations instead."
    )
    now = np.asarray(front.number(state))
    if qml.math.get_interface(state) == "torch" and not state.is_complex():
        state = state.double()
    gates, unitary = _preparation(now / np.linalg.norm(now, axis=-1, keepdims=True), wires)
    real, imaginary = qml.math.real(state), qml.math.imag(state) if np.iscomplexobj(now) else None

    def times(matrix: np.ndarray, part: Any) -> Any:
        like = part.new_tensor(matrix) if hasattr(part, "new_tensor") else matrix
        return qml.math.sum(part[..., None] * like, axis=-2)

    overlaps = {"Y": times(unitary.real, real)}
    if imaginary is not None:
        overlaps["Y"] = overlaps["Y"] + times(unitary.imag, imaginary)
        overlaps["X"] = times(unitary.imag, real) - times(unitary.real, imaginary)
    rotations = []
    for letter, overlap in overlaps.items():
        angles = 2 * overlap / overlaps["Y"][..., :1]
        for k in range(1, now.shape[-1]):
            flipped = [wire for wire, bit in zip(wires, f"{k:0{len(wires)}b}") if bit == "1"]
            word = letter + "X" * (len(flipped) - 1)
            rotations.append(qml.PauliRot(angles[..., k], word, flipped))
    return rotations + gates


def _preparation(state: np.ndarray, wires: list[Any]) -> tuple[list[Any], np.ndarray]:
    """Return the gates that prepare a state, by multiplexed rotations, and their matrix."""
    rows, size, is_complex = state.shape[:-1], state.shape[-1], np.iscomplexobj(state)
    gates, unitary = [], np.broadcast_to(np.eye(size), (*rows, size, size))
    for level in range(len(wires)):
        halves = state.reshape(*rows, 2**level, 2, -1)
        is_signed = level == len(wires) - 1 and not is_complex
        sizes = halves[..., 0] if is_signed else np.linalg.norm(halves, axis=-1)
        half = np.arctan2(sizes[..., 1], sizes[..., 0])
        gates += _multiplexed(qml.RY, 2 * half, wires[: level + 1])
        turn = np.array([[np.cos(half), -np.sin(half)], [np.sin(half), np.cos(half)]])
        parts = unitary.reshape(*rows, 2**level, 2, -1)
        unitary = np.einsum("ab...c,...cbk->...cak", turn, parts).reshape(*rows, size, size)
    for level in range(len(wires)) if is_complex else ():
        phases = np.angle(state).reshape(*rows, 2**level, 2, -1).mean(axis=-1)
        gates += _multiplexed(qml.RZ, phases[..., 1] - phases[..., 0], wires[: level + 1])
    return gates, unitary * np.exp(1j * np.angle(state))[..., None] if is_complex else unitary


def _multiplexed(gate: Any, angles: np.ndarray, wires: list[Any]) -> list[Any]:
    """Turn the last wire by the angle that the others select, with CNOTs along a Gray code."""
    *controls, target = wires
    count = angles.shape[-1]
    codes = [k ^ (k >> 1) for k in range(count)]
    turns, gates = angles @ hadamard(count) / count, []
    for code, following in zip(codes, [*codes[1:], 0]):
        gates.append(gate(turns[..., code][()], target))
        if controls:
            gates.append(qml.CNOT([controls[-(code ^ following).bit_length()], target]))
    return gates
