"""Fold the angles of ``rzz`` gates into the range from 0 to pi/2, which IBM's machines require.

With ``angle = k pi + rest``, the gate is ``rzz(rest)`` followed by ``rz(k pi)`` on both qubits, up
to a phase. If the rest is negative, an X before and after on one qubit changes its sign. All three
are parameters, so that every row of angles runs the same gates.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression, ParameterVector, QuantumCircuit, Qubit

#: The name of the new parameters. It sorts after that of the circuit's own.
FOLDS = "fold"


class Transpiled(NamedTuple):
    """A circuit in the gates of a backend.

    Attributes:
        folded_angles: the former angle of each ``rzz`` that now has three parameters of its own
    """

    circuit: QuantumCircuit
    folded_angles: Sequence[ParameterExpression | float] = ()


def fold(circuit: QuantumCircuit, has_rx: bool) -> Transpiled:
    """Rewrite the ``rzz`` gates of a transpiled circuit. Without ``rx``, ``sx`` makes the X."""
    folded = circuit.copy_empty_like()
    angles = []
    symbols = iter(ParameterVector(FOLDS, 3 * circuit.count_ops()["rzz"]))

    def flip(angle: ParameterExpression, qubit: Qubit) -> None:
        if has_rx:
            folded.rx(angle, qubit)
        else:  # This is X at an angle of pi, and Z at zero, which the second flip undoes.
            folded.sx(qubit)
            folded.rz(np.pi - angle, qubit)
            folded.sx(qubit)

    for instruction in circuit:
        if instruction.name != "rzz":
            folded.append(instruction)
            continue
        angles.append(instruction.params[0])
        rest, flip_angle, half_turns = islice(symbols, 3)
        qubits = instruction.qubits
        flip(flip_angle, qubits[0])
        folded.rzz(rest, *qubits)
        flip(flip_angle, qubits[0])
        folded.rz(half_turns, qubits)
    return Transpiled(folded, angles)


def fold_values(angles: np.ndarray) -> np.ndarray:
    """Return the (rows, 3 gates) values of the new parameters, from the (rows, gates) angles."""
    turns = np.rint(angles / np.pi)
    signed_rest = angles - np.pi * turns
    rest = np.minimum(np.abs(signed_rest), np.pi / 2)
    flip_angle = np.pi * (signed_rest < 0)
    half_turns = np.pi * (turns % 2)
    return np.stack([rest, flip_angle, half_turns], axis=2).reshape(len(angles), -1)
