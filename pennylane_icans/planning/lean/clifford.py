"""Measure Pauli words that commute, but not qubit by qubit, through a Clifford circuit."""

from collections.abc import Hashable, Sequence

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Part, make_setting
from pennylane_icans.circuits.readout import Parity, Setting


class CliffordBasis(Operator):
    """The basis that some gates turn into the computational one."""

    def __init__(self, gates: Sequence[Operator], wires: Sequence[Hashable]) -> None:
        super().__init__(wires=wires)
        self.gates = tuple(gates)

    def diagonalizing_gates(self) -> list[Operator]:
        return list(self.gates)


class _Tableau:
    """Words as bits, turned by the rules of Aaronson and Gottesman, quant-ph/0406196.

    Attributes:
        x: (qubits, words): whether the word holds X or Y there
        z: (qubits, words): whether it holds Z or Y
        negative: whether each word has changed its sign
        gates: those that have been applied
    """

    def __init__(self, words: Sequence[PauliWord], wires: list[Hashable]) -> None:
        letters = np.array([[word[wire] for word in words] for wire in wires])
        self.x = np.isin(letters, ["X", "Y"])
        self.z = np.isin(letters, ["Z", "Y"])
        self.negative = np.zeros(len(words), dtype=bool)
        self.wires = wires
        self.gates: list[Operator] = []

    def hadamard(self, qubit: int) -> None:
        self.negative ^= self.x[qubit] & self.z[qubit]
        self.x[qubit], self.z[qubit] = self.z[qubit].copy(), self.x[qubit].copy()
        self.gates.append(qml.Hadamard([self.wires[qubit]]))

    def phase(self, qubit: int) -> None:
        self.negative ^= self.x[qubit] & self.z[qubit]
        self.z[qubit] ^= self.x[qubit]
        self.gates.append(qml.S([self.wires[qubit]]))

    def cnot(self, control: int, target: int) -> None:
        self.negative ^= self.x[control] & self.z[target] & (self.x[target] == self.z[control])
        self.x[target] ^= self.x[control]
        self.z[control] ^= self.z[target]
        self.gates.append(qml.CNOT([self.wires[control], self.wires[target]]))

    def make_local(self, qubit: int) -> None:
        """Turn a qubit on which all words hold the same Pauli, or none, to Z."""
        holds_pauli = self.x[qubit] | self.z[qubit]
        if not self.x[qubit].any() or (self.x[qubit] != holds_pauli).any():
            return
        if (self.z[qubit] == holds_pauli).all():  # All hold Y, which becomes X.
            self.phase(qubit)
        if not self.z[qubit].any():  # All hold X.
            self.hadamard(qubit)

    def make_diagonal(self, word: int) -> None:
        """Turn a word into Zs, by CNOTs and one Hadamard. Diagonal words stay diagonal."""
        pivot, *others = np.flatnonzero(self.x[:, word]).tolist()
        for other in others:
            self.cnot(pivot, other)
        if self.z[pivot, word]:
            self.phase(pivot)
        self.hadamard(pivot)

    def diagonalise(self) -> None:
        """Turn all words into Zs, each time taking the one that flips the fewest qubits."""
        while self.x.any():
            for qubit in range(len(self.wires)):
                self.make_local(qubit)
            flips = self.x.sum(axis=0)
            left = np.flatnonzero(flips)
            if len(left):
                self.make_diagonal(int(left[flips[left].argmin()]))


def clifford_setting(parts: dict[PauliWord, list[Part]]) -> Setting:
    """Return one setting for words that all commute, with parities in the order of ``parts``."""
    words = list(parts)
    wires = list(dict.fromkeys(wire for word in words for wire in word))
    tableau = _Tableau(words, wires)
    tableau.diagonalise()
    turned = []
    for word, holds_z, is_negative in zip(words, tableau.z.T, tableau.negative):
        read_wires = tuple(wires[qubit] for qubit in np.flatnonzero(holds_z))
        for parity, _ in parts[word]:
            assert isinstance(parity, Parity)
            coefficient = -parity.coefficient if is_negative else parity.coefficient
            turned.append(Part(Parity(parity.feature, coefficient), read_wires))
    measurement = ProbabilityMP(obs=CliffordBasis(tableau.gates, wires))
    return make_setting(measurement, wires, turned, entangles=True)
