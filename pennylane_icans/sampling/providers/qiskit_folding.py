"""Fold the angles of ``rzz`` gates into the range from 0 to pi/2, which IBM's machines require.

With ``angle = k pi + rest``, the gate is ``rzz(rest)`` followed by ``rz(k pi)`` on both qubits, up
to a phase. If the rest is negative, an X before and after on one qubit changes its sign. All three
are parameters, so that every row of angles runs the same gates.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import ParameterVector

#: The name of the new parameters. It sorts after that of the circuit's own.
FOLDS = "fold"


class Folded(NamedTuple):
    """A transpiled circuit with three new parameters for each ``rzz``, and their former angles."""

    circuit: Any
    angles: list[Any]


def fold(circuit: Any, has_rx: bool) -> Folded:
    """Rewrite the ``rzz`` gates of a transpiled circuit. Without ``rx``, ``sx`` makes the X."""
    folded, angles = circuit.copy_empty_like(), []
    new = iter(ParameterVector(FOLDS, 3 * circuit.count_ops()["rzz"]))

    def flip(turn: Any, qubit: Any) -> None:
        if has_rx:
            folded.rx(turn, qubit)
        else:  # This is X at a turn of pi, and Z at none, which the second flip undoes.
            folded.sx(qubit), folded.rz(np.pi - turn, qubit), folded.sx(qubit)

    for instruction in circuit:
        if instruction.name != "rzz":
            folded.append(instruction)
            continue
        angles.append(instruction.params[0])
        (rest, turn, whole), qubits = (next(new) for _ in range(3)), instruction.qubits
        flip(turn, qubits[0])
        folded.rzz(rest, *qubits)
        flip(turn, qubits[0])
        folded.rz(whole, qubits)
    return Folded(folded, angles)


def fold_values(angles: np.ndarray) -> np.ndarray:
    """Return the (rows, 3 gates) values of the new parameters, from the (rows, gates) angles."""
    turns = np.rint(angles / np.pi)
    rest = angles - np.pi * turns
    values = np.minimum(np.abs(rest), np.pi / 2), np.pi * (rest < 0), np.pi * (turns % 2)
    return np.stack(values, axis=2).reshape(len(angles), -1)
