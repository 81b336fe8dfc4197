"""Differentiate an excitation gate with two shifted circuits in place of four, where exact."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.circuits.layout import Structure
from pennylane_icans.circuits.shift_rules import rule_for_frequencies
from pennylane_icans.operators import IDLE_GATES, parameters, with_parameters
from pennylane_icans.planning.lean.regrouping import Support

_WITH_PHASE = {
    qml.SingleExcitation: qml.SingleExcitationPlus,
    qml.DoubleExcitation: qml.DoubleExcitationPlus,
}
_MOST_WIRES = 6


def on_basis_states(structure: Structure) -> Structure:
    """Give the two-term shift rule to each excitation that acts on a computational basis state."""
    circuit, rules = structure.circuit, list(structure.rules)
    slot_of = {index: slot for slot, (index, _) in enumerate(circuit.slots)}
    bits: dict[Any, int | None] = {}
    for index, op in enumerate(circuit.operations):
        before = [bits.get(wire, 0) for wire in op.wires]
        if type(op) in _WITH_PHASE and index in slot_of and None not in before:
            rules[slot_of[index]] = rule_for_frequencies((1.0,))
        if type(op) is qml.BasisState and not index:
            bits.update(zip(op.wires, np.ravel(parameters(op)[0]).tolist()))
        elif type(op) is qml.X and before[0] is not None:
            bits[op.wires[0]] = 1 - before[0]
        elif not isinstance(op, IDLE_GATES):
            bits.update(dict.fromkeys(op.wires or circuit.wires))
    return Structure(circuit, tuple(rules))


def on_real_states(
    structure: Structure, slots: list[int], supports: list[Support]
) -> tuple[Structure, list[int]]:
    """Apply the two-term rule of Kottmann et al., arXiv:2011.05938, and return the slots to shift.

    Where states and terms are real, an excitation has the derivative of its variant with a phase,
    which has one frequency. That gate is added after it, at an angle of zero.
    """
    circuit = structure.circuit
    chosen = {
        circuit.slots[slot][0]: slot
        for slot in slots
        if type(circuit.operations[circuit.slots[slot][0]]) in _WITH_PHASE
        and len(structure.rules[slot].shift) > 2
    }
    slotted = {index for index, _ in circuit.slots}
    if not (
        chosen
        and all(map(_is_real_term, supports))
        and all(_is_real(op, index in slotted) for index, op in enumerate(circuit.operations))
    ):
        return structure, slots
    operations: list[Any] = []
    added: list[Any] = []
    places, stand_in = [], {}
    for index, op in enumerate(circuit.operations):
        places.append(len(operations))
        operations.append(op)
        if index in chosen:
            stand_in[chosen[index]] = len(circuit.slots) + len(added)
            added.append((len(operations), 0))
            operations.append(_WITH_PHASE[type(op)](0.0, op.wires))
    kept = [(places[index], position) for index, position in circuit.slots]
    circuit = replace(circuit, operations=tuple(operations), slots=(*kept, *added))
    rules = (*structure.rules, *[rule_for_frequencies((1.0,))] * len(added))
    return Structure(circuit, rules), [stand_in.get(slot, slot) for slot in slots]


def _is_real_term(support: Support) -> bool:
    letters = list(support.values())
    return letters.count("Y") % 2 == 0 and all(own == "Y" or "Y" not in own for own in letters)


def _is_real(op: Any, has_angles: bool) -> bool:
    """Return whether a gate keeps a real state real, at any of its angles."""
    if isinstance(op, IDLE_GATES) or type(op) is qml.BasisState or type(op) in _WITH_PHASE:
        return True
    if type(op) is qml.StatePrep:
        return not np.iscomplexobj(parameters(op)[0])
    if not op.has_matrix or len(op.wires) > _MOST_WIRES or isinstance(op, qml.ops.Conditional):
        return False
    points = np.random.default_rng(0).uniform(0.4, 2.7, (2, len(parameters(op)))).tolist()
    versions = [with_parameters(op, point) for point in points] if has_angles else [op]
    return not any(np.imag(version.matrix()).any() for version in versions)
