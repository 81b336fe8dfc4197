"""Measure Pauli words that commute, but not qubit by qubit, through a Clifford circuit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Part, make_setting
from pennylane_icans.circuits.readout import Setting


class CliffordBasis(qml.operation.Operator):
    """The basis that some gates turn into the computational one."""

    def __init__(self, gates: Sequence[Any], wires: Sequence[Any]) -> None:
        super().__init__(wires=wires)
        self.gates = tuple(gates)

    def diagonalizing_gates(self) -> list[Any]:
        return list(self.gates)


class _Tableau:
    """Words as bits, turned by the rules of Aaronson and Gottesman, quant-ph/0406196."""

    def __init__(self, words: Sequence[PauliWord], wires: list[Any]) -> None:
        letters = np.array([[word[wire] for word in words] for wire in wires])
        self.x, self.z = np.isin(letters, ["X", "Y"]), np.isin(letters, ["Z", "Y"])
        self.negative = np.zeros(len(words), dtype=bool)
        self.wires = wires
        self.gates: list[Any] = []

    def hadamard(self, a: int) -> None:
        self.negative ^= self.x[a] & self.z[a]
        self.x[a], self.z[a] = self.z[a].copy(), self.x[a].copy()
        self.gates.append(qml.Hadamard([self.wires[a]]))

    def phase(self, a: int) -> None:
        self.negative ^= self.x[a] & self.z[a]
        self.z[a] ^= self.x[a]
        self.gates.append(qml.S([self.wires[a]]))

    def cnot(self, a: int, b: int) -> None:
        self.negative ^= self.x[a] & self.z[b] & (self.x[b] == self.z[a])
        self.x[b] ^= self.x[a]
        self.z[a] ^= self.z[b]
        self.gates.append(qml.CNOT([self.wires[a], self.wires[b]]))

    def make_local(self, a: int) -> None:
        """Turn a wire on which all words hold the same Pauli, or none, to Z."""
        held = self.x[a] | self.z[a]
        if self.x[a].any() and (self.x[a] == held).all():
            if (self.z[a] == held).all():
                self.phase(a)
            if not self.z[a].any():
                self.hadamard(a)

    def make_diagonal(self, k: int) -> None:
        """Turn word ``k`` into Zs, by CNOTs and one Hadamard. Diagonal words stay diagonal."""
        pivot, *others = np.flatnonzero(self.x[:, k]).tolist()
        for other in others:
            self.cnot(pivot, other)
        if self.z[pivot, k]:
            self.phase(pivot)
        self.hadamard(pivot)


def clifford_setting(parts: dict[PauliWord, list[Part]]) -> Setting:
    """Return one setting for words that all commute, with parities in the order of ``parts``."""
    words = list(parts)
    wires = list(dict.fromkeys(wire for word in words for wire in word))
    tableau = _Tableau(words, wires)
    while tableau.x.any():
        for a in range(len(wires)):
            tableau.make_local(a)
        flips = tableau.x.sum(axis=0)
        if flips.any():
            tableau.make_diagonal(int(np.where(flips, flips, len(wires) + 1).argmin()))
    turned = []
    for word, z, negative in zip(words, tableau.z.T, tableau.negative):
        read = tuple(wires[a] for a in np.flatnonzero(z))
        for feature, value in (part.head for part in parts[word]):
            turned.append(Part("parities", (feature, -value if negative else value), read))
    measurement = ProbabilityMP(obs=CliffordBasis(tableau.gates, wires))
    return make_setting(measurement, wires, turned, entangles=True)
