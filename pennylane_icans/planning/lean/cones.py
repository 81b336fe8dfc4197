"""Find light cones: the terms that each gate's angle can change, whatever the other angles are.

Each term is carried backward through the circuit as a set of possible Paulis on each wire. A gate
whose transfer matrix is not known makes every Pauli possible on all its wires.
"""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.ops import Conditional, MidMeasure

from pennylane_icans.circuits.block import Structure
from pennylane_icans.circuits.shift_rules import ShiftRule
from pennylane_icans.memo import Memo
from pennylane_icans.operators import (
    IDLE_GATES,
    STANDARD_GATES,
    parameters,
    pauli_basis,
    with_parameters,
)
from pennylane_icans.planning.lean.regrouping import Support

#: A wider gate's transfer matrix is not worked out.
_MOST_WIRES = 4
_ROUNDING = 1e-14


class _Action(NamedTuple):
    """What a gate does to the Pauli words on its wires.

    Attributes:
        gives: (words, wires * 4): which of I, X, Y and Z each may leave on each wire
        moves: (words, slots): whether what it leaves depends on each angle
    """

    gives: np.ndarray
    moves: np.ndarray


_actions: Memo[_Action | None] = Memo(1024)


def reach(structure: Structure, supports: Sequence[Support], commute: bool) -> np.ndarray:
    """Return a (slots, terms) array that says which terms each angle can change.

    If ``commute`` is false, a gate is taken to commute with nothing that shares a wire with it.
    """
    circuit = structure.circuit
    n_terms = len(supports)
    # For each wire, (terms, 4): which of I, X, Y and Z the term may hold there.
    held: dict[Hashable, np.ndarray] = {}
    identity = np.tile([True, False, False, False], (n_terms, 1))
    for term, support in enumerate(supports):
        for wire, letters in support.items():
            if wire not in held:
                held[wire] = identity.copy()
            held[wire][term] = [letter in letters for letter in "IXYZ"]

    reached = np.zeros((len(circuit.slots), n_terms), dtype=bool)
    for index, op in reversed(list(enumerate(circuit.operations))):
        if isinstance(op, IDLE_GATES):
            continue
        wires = _wires(op) or circuit.wires
        paulis = np.array([held.get(wire, identity) for wire in wires])  # (wires, terms, 4)
        touched = np.flatnonzero(paulis[:, :, 1:].any(axis=(0, 2)))
        if not len(touched):
            continue
        slots = circuit.slots_by_gate.get(index, [])
        slots_and_terms = np.ix_(np.array(slots, dtype=int), touched)
        action = _action(op, [structure.rules[slot] for slot in slots]) if commute else None
        if action is None:
            reached[slots_and_terms] = True
            paulis[:, touched] = True
        else:
            words = _possible_words(paulis[:, touched])
            reached[slots_and_terms] = (words @ action.moves > 0).T
            carried = (words @ action.gives > 0).reshape(len(touched), len(wires), 4)
            paulis[:, touched] = carried.transpose(1, 0, 2)
        held.update(zip(wires, paulis))
    return reached


def _possible_words(paulis: np.ndarray) -> np.ndarray:
    """Turn the (wires, terms, 4) possible Paulis into the (terms, 4 ** wires) possible words."""
    n_terms = paulis.shape[1]
    words = np.ones((n_terms, 1), dtype=np.float32)
    for on_wire in paulis:
        words = (words[:, :, None] * on_wire[:, None, :]).reshape(n_terms, -1)
    return words


def _wires(op: Operator) -> list[Hashable]:
    """Return the wires of a gate. The result of a mid-circuit measurement counts as one more."""
    if isinstance(op, Conditional):
        return [*op.wires, *op.meas_val.measurements]
    if isinstance(op, MidMeasure):
        return [*op.wires, op]
    return op.wires.tolist()


def _action(op: Operator, rules: list[ShiftRule]) -> _Action | None:
    """Return what a gate does to Pauli words, or None if that is not known."""
    if isinstance(op, Conditional | MidMeasure | StatePrepBase):
        return None
    if not 0 < len(op.wires) <= _MOST_WIRES or not all(rule.frequencies for rule in rules):
        return None
    if type(op) in STANDARD_GATES and len(rules) == len(parameters(op)):
        key = op.name, len(op.wires)
        return _actions.get(key, lambda: _action_from_matrices(op, rules))
    return _action_from_matrices(op, rules)


def _action_from_matrices(op: Operator, rules: list[ShiftRule]) -> _Action | None:
    """Compare a gate's Pauli transfer matrices at arbitrary angles."""
    n_words = 4 ** len(op.wires)
    may_become = np.zeros((n_words, n_words), dtype=bool)
    moves = np.zeros((n_words, len(rules)), dtype=bool)
    try:
        for angles in _arbitrary_angles(rules):
            transfer = _transfer(op, angles)
            may_become |= np.abs(transfer) > _ROUNDING
            for slot in range(len(rules)):
                moved = angles.copy()
                moved[slot] *= 1.618
                change = np.abs(_transfer(op, moved) - transfer)
                moves[:, slot] |= change.max(axis=1) > _ROUNDING
    except Exception:  # A gate without a matrix can fail in any way. Its cone is widened.
        return None
    letters = np.array(list(product(range(4), repeat=len(op.wires))))  # (words, wires)
    holds = np.eye(4)[letters].reshape(n_words, -1)  # (words, wires * 4)
    return _Action(gives=(may_become @ holds).astype(np.float32), moves=moves.astype(np.float32))


def _arbitrary_angles(rules: list[ShiftRule]) -> np.ndarray:
    """Return (points, slots): two points on the scale of the fastest wave, two of the slowest."""
    if not rules:
        return np.zeros((1, 0))
    fast = [1 / max(rule.frequencies) for rule in rules]
    slow = [1 / min(rule.frequencies) for rule in rules]
    phases = np.random.default_rng(0).uniform(0.4, 2.7, (4, len(rules)))
    return phases * np.array([fast, fast, slow, slow])


def _transfer(op: Operator, angles: np.ndarray) -> np.ndarray:
    """Return the matrix whose row ``i`` is Pauli word ``i``, carried back through the gate."""
    if len(angles):
        op = with_parameters(op, angles.tolist())
    words = pauli_basis(len(op.wires))  # (words, dimension, dimension)
    kraus = op.kraus_matrices() if isinstance(op, Channel) else [op.matrix(wire_order=op.wires)]
    carried = sum(matrix.conj().T @ words @ matrix for matrix in map(np.asarray, kraus))
    flat_words = words.reshape(len(words), -1)
    return np.reshape(carried, flat_words.shape) @ flat_words.conj().T / words.shape[1]
