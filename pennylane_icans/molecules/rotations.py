"""Rewrites a circuit as rotations that each flip one fixed set of qubits, starting from all zeros.

Clifford gates are moved to the end of the circuit, where they change the observable. What is left
of an excitation is then one such rotation, in any mapping from fermions to qubits. Sets of qubits
are the bits of an integer.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, StatePrepBase
from pennylane.ops import Conditional, MidMeasure

from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.memo import Memo
from pennylane_icans.operators import (
    IDLE_GATES,
    STANDARD_GATES,
    cache_key,
    parameters,
    pauli_basis,
    structure_key,
    with_parameters,
)

#: A set of qubits must fit into a signed 64-bit integer.
MOST_QUBITS = 63
#: Only a gate on so few wires is read from a matrix.
_MOST_MATRIX_WIRES = 3
#: A trained gate is read at this angle and at one radian more.
_PROBE = 0.37


class NotRotations(Exception):
    """A circuit holds a gate that is neither a Clifford gate nor made of rotations."""


class Pauli(NamedTuple):
    """The operator ``factor * X^flips * Z^signs``."""

    flips: int = 0
    signs: int = 0
    factor: complex = 1.0

    @classmethod
    def of(cls, letters: Mapping[int, str], coefficient: complex = 1.0) -> Pauli:
        """Make it from the letter on each numbered qubit."""
        flips = sum(1 << qubit for qubit, letter in letters.items() if letter in "XY")
        signs = sum(1 << qubit for qubit, letter in letters.items() if letter in "YZ")
        return cls(flips, signs, coefficient * 1j ** (flips & signs).bit_count())

    def times(self, other: Pauli) -> Pauli:
        """Return the product, with ``other`` on the right."""
        factor = self.factor * other.factor * (-1) ** (self.signs & other.flips).bit_count()
        return Pauli(self.flips ^ other.flips, self.signs ^ other.signs, factor)

    def commutes_with(self, other: Pauli) -> bool:
        """Tell whether the order of the two makes no difference."""
        return not ((self.flips & other.signs) ^ (self.signs & other.flips)).bit_count() % 2


class Rotation(NamedTuple):
    """The gate ``exp(i (offset + slope * angle) * sum(words))``. Its words flip the same qubits.

    Attributes:
        slot: the place of the angle in the circuit, or -1 if the gate is fixed
    """

    words: tuple[Pauli, ...]
    offset: float
    slope: float
    slot: int = -1


class Rotations:
    """Some rotations on numbered qubits, followed by one Clifford gate.

    Attributes:
        images: what the X and the Z of each qubit become when they are carried back through it
        has_channels: whether noise channels were left out
    """

    def __init__(self, qubits: int) -> None:
        self.rotations: list[Rotation] = []
        self.images = [(Pauli(1 << k), Pauli(0, 1 << k)) for k in range(qubits)]
        self.has_channels = False

    def carried_back(self, word: Pauli, qubits: Sequence[int]) -> Pauli:
        """Carry a word back through the Clifford gate. Its bit ``k`` stands for ``qubits[k]``."""
        result = Pauli(factor=word.factor)
        for side, bits in enumerate(word[:2]):
            for k, qubit in enumerate(qubits):
                if bits >> k & 1:
                    result = result.times(self.images[qubit][side])
        return result

    def append(self, gate: Rotations, qubits: Sequence[int], slot: int = -1) -> None:
        """Add a gate on some of the qubits."""
        for words, offset, slope, _ in gate.rotations:
            carried = tuple(self.carried_back(word, qubits) for word in words)
            self._add(Rotation(carried, offset, slope, slot if slope else -1))
        images = [
            (self.carried_back(x, qubits), self.carried_back(z, qubits)) for x, z in gate.images
        ]
        for qubit, own in zip(qubits, images):
            self.images[qubit] = own

    def _add(self, new: Rotation) -> None:
        """Join a rotation to the last one if it can be, as for the eight parts of an excitation."""
        last = self.rotations[-1] if self.rotations else None
        if (
            last
            and (last.slot, last.words[0].flips) == (new.slot, new.words[0].flips)
            and last.slope * new.slope
            and abs(last.offset) + abs(new.offset) == 0
            and all(a.commutes_with(b) for a, b in product(last.words, new.words))
        ):
            ratio = new.slope / last.slope
            scaled = (word._replace(factor=word.factor * ratio) for word in new.words)
            self.rotations[-1] = last._replace(words=(*last.words, *scaled))
        else:
            self.rotations.append(new)


_gates: Memo[Rotations] = Memo(1024)


def rotations_of(circuit: Circuit, angles: np.ndarray, trained: Sequence[int]) -> Rotations:
    """Rewrite a circuit. The angles that are not in the ``trained`` slots keep their values.

    Raises:
        NotRotations: if it cannot be done
    """
    if len(circuit.wires) > MOST_QUBITS:
        raise NotRotations
    number = {wire: k for k, wire in enumerate(circuit.wires)}
    found, moving = Rotations(len(number)), set(trained)
    for index, op in enumerate(circuit.operations):
        slots = circuit.slots_by_gate.get(index, [])
        if isinstance(op, Channel) and not moving.intersection(slots):
            found.has_channels = True
        elif not isinstance(op, IDLE_GATES):
            if len(own := [slot for slot in slots if slot in moving]) > 1:
                raise NotRotations
            versions = [
                with_parameters(op, [probe if s in moving else float(angles[s]) for s in slots])
                if slots
                else op
                for probe in (_PROBE, _PROBE + 1)
            ]
            found.append(_gate(*versions), [number[wire] for wire in op.wires], *own)
    return found


def _gate(op: Any, moved: Any) -> Rotations:
    """Rewrite one gate on its own wires. ``moved`` is the gate after its angle has grown by one."""
    if isinstance(op, MidMeasure | Conditional | Channel) or not op.wires:
        raise NotRotations
    shape: Any = type(op), len(op.wires)
    if type(op) not in STANDARD_GATES:
        shape = structure_key(op.map_wires({wire: k for k, wire in enumerate(op.wires)}))
    values = cache_key(parameters(op)), cache_key(parameters(moved))
    return _gates.get((shape, values), lambda: _rewritten(op, moved, values[0] == values[1]))


def _rewritten(op: Any, moved: Any, is_fixed: bool) -> Rotations:
    if isinstance(op, StatePrepBase) and not isinstance(op, qml.BasisState):
        raise NotRotations
    if found := (is_fixed and _as_clifford(op)) or _from_generator(op, moved):
        return found
    if not op.has_decomposition:
        raise NotRotations
    found, parts, moved_parts = Rotations(len(op.wires)), op.decomposition(), moved.decomposition()
    if [type(part) for part in parts] != [type(part) for part in moved_parts]:
        raise NotRotations
    for part, moved_part in zip(parts, moved_parts):
        if not op.wires.contains_wires(part.wires):
            raise NotRotations
        if not isinstance(part, IDLE_GATES):
            found.append(_gate(part, moved_part), op.wires.indices(part.wires))
    return found


def _words_of(matrix: np.ndarray, qubits: int) -> list[Pauli]:
    """Expand a Hermitian matrix in Pauli words."""
    weights = np.einsum("kab,ba->k", pauli_basis(qubits), matrix).real / 2**qubits
    return [
        Pauli.of(dict(enumerate(letters)), round(weight, 13))
        for letters, weight in zip(product("IXYZ", repeat=qubits), weights.tolist())
        if abs(weight) > 1e-13
    ]


def _as_clifford(op: Any) -> Rotations | None:
    qubits = len(op.wires)
    if qubits > _MOST_MATRIX_WIRES or not op.has_matrix:
        return None
    found, matrix, basis = Rotations(qubits), np.asarray(op.matrix()), pauli_basis(qubits)
    for k in range(qubits):
        x, z = (
            _words_of(matrix.conj().T @ basis[letter * 4 ** (qubits - 1 - k)] @ matrix, qubits)
            for letter in (1, 3)
        )
        if len(x) != 1 or len(z) != 1:
            return None
        found.images[k] = x[0], z[0]
    return found


def _from_generator(op: Any, moved: Any) -> Rotations | None:
    """Make a rotation for each set of qubits that a generator flips, if those commute."""
    if len(parameters(op)) != 1 or np.ndim(parameters(op)[0]) or not op.has_generator:
        return None
    generator, qubits = qml.generator(op, format="observable"), len(op.wires)
    if generator.pauli_rep is not None:
        words = [
            Pauli.of({op.wires.index(wire): letter for wire, letter in word.items()}, complex(c))
            for word, c in generator.pauli_rep.items()
        ]
    elif qubits <= _MOST_MATRIX_WIRES:
        words = _words_of(qml.matrix(generator, wire_order=op.wires), qubits)
    else:
        return None
    if not all(a.flips == b.flips or a.commutes_with(b) for a, b in combinations(words, 2)):
        return None
    angle, later = (float(np.real(parameters(own)[0])) for own in (op, moved))
    found, slope = Rotations(qubits), round(later - angle, 13)
    for flips in dict.fromkeys(word.flips for word in words):
        own = tuple(word for word in words if word.flips == flips)
        found.rotations.append(Rotation(own, round(angle - slope * _PROBE, 12), slope))
    return found
