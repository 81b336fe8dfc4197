"""Rewrites a circuit as rotations that each flip one fixed set of qubits, starting from all zeros.

Clifford gates are moved to the end of the circuit, where they change the observable. What is left
of an excitation is then one such rotation, in any mapping from fermions to qubits. Sets of qubits
are the bits of an integer.
"""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator, StatePrepBase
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
    without_ladders,
)

#: A set of qubits must fit into a signed 64-bit integer.
MOST_QUBITS = 63
#: Only a gate on so few wires is read from a matrix.
_MOST_MATRIX_WIRES = 3
#: A trained gate is read at this angle and at one radian more.
_PROBE = 0.37
#: The places of X and Z in ``pauli_basis``.
_X = 1
_Z = 3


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
        number_of_ys = (flips & signs).bit_count()  # Y is i X Z.
        return cls(flips, signs, coefficient * 1j**number_of_ys)

    def times(self, other: Pauli) -> Pauli:
        """Return the product, with ``other`` on the right."""
        swaps = (self.signs & other.flips).bit_count()  # Each X of ``other`` passes one of our Zs.
        factor = self.factor * other.factor * (-1) ** swaps
        return Pauli(self.flips ^ other.flips, self.signs ^ other.signs, factor)

    def commutes_with(self, other: Pauli) -> bool:
        """Tell whether the order of the two makes no difference."""
        clashes = (self.flips & other.signs) ^ (self.signs & other.flips)
        return clashes.bit_count() % 2 == 0


class Rotation(NamedTuple):
    """The gate ``exp(i (offset + slope * angle) * sum(words))``. Its words flip the same qubits.

    Attributes:
        slot: the place of the angle in the circuit, or -1 if the gate is fixed
    """

    words: tuple[Pauli, ...]
    offset: float
    slope: float
    slot: int = -1

    @property
    def flips(self) -> int:
        """The qubits that it flips."""
        return self.words[0].flips

    def can_join(self, other: Rotation) -> bool:
        """Tell whether two trained rotations in a row are one, with the words of both."""
        if self.slot != other.slot or self.flips != other.flips:
            return False
        if not (self.slope and other.slope) or self.offset or other.offset:
            return False
        return all(ours.commutes_with(theirs) for ours, theirs in product(self.words, other.words))


class Rotations:
    """Some rotations on numbered qubits, followed by one Clifford gate.

    Attributes:
        images: what the X and the Z of each qubit become when they are carried back through it
        has_channels: whether noise channels were left out
    """

    def __init__(self, qubits: int) -> None:
        self.rotations: list[Rotation] = []
        self.images = [(Pauli(flips=1 << k), Pauli(signs=1 << k)) for k in range(qubits)]
        self.has_channels = False

    def carried_back(self, word: Pauli, qubits: Sequence[int]) -> Pauli:
        """Carry a word back through the Clifford gate. Its bit ``k`` stands for ``qubits[k]``."""
        result = Pauli(factor=word.factor)
        for k, qubit in enumerate(qubits):
            if (word.flips >> k) & 1:
                image_of_x, _ = self.images[qubit]
                result = result.times(image_of_x)
        for k, qubit in enumerate(qubits):
            if (word.signs >> k) & 1:
                _, image_of_z = self.images[qubit]
                result = result.times(image_of_z)
        return result

    def append(self, gate: Rotations, qubits: Sequence[int], slot: int = -1) -> None:
        """Add a gate on some of the qubits. ``slot`` is that of its trained angle."""
        for rotation in gate.rotations:
            words = tuple(self.carried_back(word, qubits) for word in rotation.words)
            self._add(rotation._replace(words=words, slot=slot if rotation.slope else -1))
        images = [
            (self.carried_back(x, qubits), self.carried_back(z, qubits)) for x, z in gate.images
        ]
        for qubit, pair in zip(qubits, images):
            self.images[qubit] = pair

    def _add(self, new: Rotation) -> None:
        """Join a rotation to the last one if it can be, as for the eight parts of an excitation."""
        if not (self.rotations and self.rotations[-1].can_join(new)):
            self.rotations.append(new)
            return
        last = self.rotations[-1]
        ratio = new.slope / last.slope
        scaled = [word._replace(factor=word.factor * ratio) for word in new.words]
        self.rotations[-1] = last._replace(words=(*last.words, *scaled))


_gates: Memo[Rotations] = Memo(1024)


def rotations_of(circuit: Circuit, angles: np.ndarray, trained: Sequence[int]) -> Rotations:
    """Rewrite a circuit. The angles that are not in the ``trained`` slots keep their values.

    Raises:
        NotRotations: if it cannot be done
    """
    if len(circuit.wires) > MOST_QUBITS:
        raise NotRotations
    qubit_of = {wire: qubit for qubit, wire in enumerate(circuit.wires)}
    is_trained = set(trained).__contains__

    def at_probe(op: Operator, slots: list[int], probe: float) -> Operator:
        values = [probe if is_trained(slot) else float(angles[slot]) for slot in slots]
        return with_parameters(op, values) if slots else op

    found = Rotations(len(qubit_of))
    for index, op in enumerate(circuit.operations):
        slots = circuit.slots_by_gate.get(index, [])
        trained_slots = list(filter(is_trained, slots))
        if isinstance(op, Channel) and not trained_slots:
            found.has_channels = True
            continue
        if isinstance(op, IDLE_GATES):
            continue
        if len(trained_slots) > 1:
            raise NotRotations
        gate = _gate(at_probe(op, slots, _PROBE), at_probe(op, slots, _PROBE + 1))
        qubits = [qubit_of[wire] for wire in op.wires]
        found.append(gate, qubits, slot=trained_slots[0] if trained_slots else -1)
    return found


def _gate(op: Operator, moved: Operator) -> Rotations:
    """Rewrite one gate on its own wires. ``moved`` is the gate after its angle has grown by one."""
    if isinstance(op, MidMeasure | Conditional | Channel) or not op.wires:
        raise NotRotations
    kind: Hashable
    if type(op) in STANDARD_GATES:
        kind = op.name, len(op.wires)
    else:
        kind = structure_key(op.map_wires({wire: qubit for qubit, wire in enumerate(op.wires)}))
    values = cache_key(parameters(op))
    moved_values = cache_key(parameters(moved))
    is_fixed = values == moved_values
    return _gates.get((kind, values, moved_values), lambda: _rewritten(op, moved, is_fixed))


def _rewritten(op: Operator, moved: Operator, is_fixed: bool) -> Rotations:
    if isinstance(op, StatePrepBase) and not isinstance(op, qml.BasisState):
        raise NotRotations
    if is_fixed and (clifford := _as_clifford(op)):
        return clifford
    return _from_generator(op, moved) or _from_decomposition(op, moved)


def _from_decomposition(op: Operator, moved: Operator) -> Rotations:
    if not op.has_decomposition:
        raise NotRotations
    parts = _parts(op)
    moved_parts = _parts(moved)
    if [type(part) for part in parts] != [type(part) for part in moved_parts]:
        raise NotRotations
    found = Rotations(len(op.wires))
    for part, moved_part in zip(parts, moved_parts):
        if not op.wires.contains_wires(part.wires):
            raise NotRotations
        if not isinstance(part, IDLE_GATES):
            found.append(_gate(part, moved_part), op.wires.indices(part.wires))
    return found


def _parts(op: Operator) -> list[Operator]:
    simpler = without_ladders(op)
    return op.decomposition() if simpler[0] is op else simpler


def _words_of(matrix: np.ndarray, qubits: int) -> list[Pauli]:
    """Expand a Hermitian matrix in Pauli words."""
    weights = np.einsum("kab,ba->k", pauli_basis(qubits), matrix).real / 2**qubits
    return [
        Pauli.of(dict(enumerate(letters)), round(weight, 13))
        for letters, weight in zip(product("IXYZ", repeat=qubits), weights.tolist())
        if abs(weight) > 1e-13
    ]


def _as_clifford(op: Operator) -> Rotations | None:
    """Return a gate as a Clifford gate, if it turns each X and each Z into a single word."""
    qubits = len(op.wires)
    if qubits > _MOST_MATRIX_WIRES or not op.has_matrix:
        return None
    matrix = np.asarray(op.matrix())

    def carried_back(letter: int, qubit: int) -> list[Pauli]:
        pauli = pauli_basis(qubits)[letter * 4 ** (qubits - 1 - qubit)]
        return _words_of(matrix.conj().T @ pauli @ matrix, qubits)

    found = Rotations(qubits)
    for qubit in range(qubits):
        of_x = carried_back(_X, qubit)
        of_z = carried_back(_Z, qubit)
        if len(of_x) != 1 or len(of_z) != 1:
            return None
        found.images[qubit] = of_x[0], of_z[0]
    return found


def _from_generator(op: Operator, moved: Operator) -> Rotations | None:
    """Make a rotation for each set of qubits that a generator flips, if those commute."""
    if len(parameters(op)) != 1 or np.ndim(parameters(op)[0]) or not op.has_generator:
        return None
    words = _words_of_generator(op)
    if words is None:
        return None
    for first, second in combinations(words, 2):
        if first.flips != second.flips and not first.commutes_with(second):
            return None
    angle = float(np.real(parameters(op)[0]))
    moved_angle = float(np.real(parameters(moved)[0]))
    slope = round(moved_angle - angle, 13)
    offset = round(angle - slope * _PROBE, 12)
    found = Rotations(len(op.wires))
    for flips in dict.fromkeys(word.flips for word in words):
        alike = tuple(word for word in words if word.flips == flips)
        found.rotations.append(Rotation(alike, offset, slope))
    return found


def _words_of_generator(op: Operator) -> list[Pauli] | None:
    """Return the generator of a gate in Pauli words, or None if that needs too large a matrix."""
    generator = qml.generator(op, format="observable")
    if generator.pauli_rep is None:
        if len(op.wires) > _MOST_MATRIX_WIRES:
            return None
        return _words_of(qml.matrix(generator, wire_order=op.wires), len(op.wires))
    words = []
    for word, coefficient in generator.pauli_rep.items():
        letters = {op.wires.index(wire): letter for wire, letter in word.items()}
        words.append(Pauli.of(letters, complex(coefficient)))
    return words
