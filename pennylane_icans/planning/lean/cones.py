"""Find light cones: the terms that each gate's angle can change, whatever the other angles are.

Each term is carried backward through the circuit as a set of possible Paulis on each wire. A gate
whose transfer matrix is not known makes every Pauli possible on all its wires.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pennylane.operation import Channel, StatePrepBase
from pennylane.ops import Conditional, MidMeasure

from pennylane_icans.circuits.layout import Structure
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

_MOST_WIRES = 4
_ROUNDING = 1e-14


class _Action(NamedTuple):
    """What a gate does to the Pauli words on its wires.

    Attributes:
        gives: (words, 4 wires): the Paulis that each may leave on each wire
        moves: (words, slots): whether what it leaves depends on each angle
    """

    gives: np.ndarray
    moves: np.ndarray


_actions: Memo[_Action | None] = Memo(1024)


def reach(structure: Structure, supports: Sequence[Support], commute: bool) -> np.ndarray:
    """Return a (slots, terms) array that says which terms each angle can change.

    If ``commute`` is false, a gate is taken to commute with nothing that shares a wire with it.
    """
    circuit, size = structure.circuit, len(supports)
    identity = np.tile([True, False, False, False], (size, 1))
    held: dict[Any, np.ndarray] = {}
    for term, support in enumerate(supports):
        for wire, letters in support.items():
            if wire not in held:
                held[wire] = identity.copy()
            held[wire][term] = [letter in letters for letter in "IXYZ"]

    reached = np.zeros((len(circuit.slots), size), dtype=bool)
    for index, op in reversed(list(enumerate(circuit.operations))):
        if isinstance(op, IDLE_GATES):
            continue
        own, wires = circuit.slots_by_gate.get(index, []), _wires(op) or circuit.wires
        sets = np.array([held.get(wire, identity) for wire in wires])
        touched = np.flatnonzero(sets[:, :, 1:].any(axis=(0, 2)))
        if not len(touched):
            continue
        action = _action(op, [structure.rules[slot] for slot in own]) if commute else None
        if action is None:
            reached[np.ix_(np.array(own, int), touched)] = sets[:, touched] = True
        else:
            words = np.ones((len(touched), 1), dtype=np.float32)
            for paulis in sets[:, touched]:
                words = (words[:, :, None] * paulis[:, None, :]).reshape(len(touched), -1)
            reached[np.ix_(np.array(own, int), touched)] = (words @ action.moves > 0).T
            after = (words @ action.gives > 0).reshape(len(touched), -1, 4)
            sets[:, touched] = after.transpose(1, 0, 2)
        held.update(zip(wires, sets))
    return reached


def _wires(op: Any) -> list[Any]:
    """Return the wires of a gate. The result of a mid-circuit measurement counts as one more."""
    if isinstance(op, Conditional):
        return [*op.wires, *op.meas_val.measurements]
    return [*op.wires, op] if isinstance(op, MidMeasure) else op.wires.tolist()


def _action(op: Any, rules: list[ShiftRule]) -> _Action | None:
    """Return what a gate does to Pauli words, or None if that is not known."""
    if isinstance(op, Conditional | MidMeasure | StatePrepBase):
        return None
    if not 0 < len(op.wires) <= _MOST_WIRES or not all(rule.frequencies for rule in rules):
        return None
    if type(op) in STANDARD_GATES and len(rules) == len(parameters(op)):
        key: Any = type(op), len(op.wires)
        return _actions.get(key, lambda: _action_from_matrices(op, rules))
    return _action_from_matrices(op, rules)


def _action_from_matrices(op: Any, rules: list[ShiftRule]) -> _Action | None:
    """Compare a gate's Pauli transfer matrices at arbitrary angles, scaled to its frequencies."""
    width, count = len(op.wires), len(rules)
    scales = [[1 / pick(rule.frequencies) for rule in rules] for pick in (max, min)]
    points = np.random.default_rng(0).uniform(0.4, 2.7, (2, 2, count)) * np.array(scales)[:, None]
    support, moves = np.zeros((4**width,) * 2, dtype=bool), np.zeros((4**width, count), dtype=bool)
    try:
        for point in points.reshape(4, count)[: 4 if count else 1]:
            here = _transfer(op, point)
            support |= np.abs(here) > _ROUNDING
            for slot, other in enumerate(point * (1 + 0.618 * np.eye(count))):
                moves[:, slot] |= np.abs(_transfer(op, other) - here).max(axis=1) > _ROUNDING
    except Exception:  # A gate without a matrix can fail in any way. Its cone is widened.
        return None
    letters = np.eye(4)[np.array(list(product(range(4), repeat=width)))].reshape(4**width, -1)
    return _Action((support @ letters).astype(np.float32), moves.astype(np.float32))


def _transfer(op: Any, angles: np.ndarray) -> np.ndarray:
    """Return the matrix whose row ``i`` is Pauli word ``i``, carried back through the gate."""
    op = with_parameters(op, angles.tolist()) if len(angles) else op
    words = pauli_basis(len(op.wires))
    kraus = op.kraus_matrices() if isinstance(op, Channel) else [op.matrix(wire_order=op.wires)]
    carried = sum(k.conj().T @ words @ k for k in map(np.asarray, kraus))
    flat = words.reshape(len(words), -1)
    return np.reshape(carried, flat.shape) @ flat.conj().T / len(words[0])
