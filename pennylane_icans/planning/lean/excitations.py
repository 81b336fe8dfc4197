"""Differentiate an excitation gate with two shifted circuits in place of four, where exact."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_icans.circuits.block import Structure
from pennylane_icans.circuits.shift_rules import rule_for_frequencies
from pennylane_icans.operators import IDLE_GATES, parameters, with_parameters
from pennylane_icans.planning.lean.regrouping import Support

#: Each excitation, and its variant that gives a phase to the states that it does not turn.
_WITH_PHASE = {
    qml.SingleExcitation: qml.SingleExcitationPlus,
    qml.DoubleExcitation: qml.DoubleExcitationPlus,
}
#: A wider gate's matrix is not worked out, so it is not known to be real.
_MOST_WIRES = 6


def on_basis_states(structure: Structure) -> Structure:
    """Give the two-term shift rule to each excitation that acts on a computational basis state."""
    circuit = structure.circuit
    rules = list(structure.rules)
    # The bit that each wire holds, or None if it may be in a superposition. All start at zero.
    bits: dict[Hashable, int | None] = {}
    for index, op in enumerate(circuit.operations):
        before = [bits.get(wire, 0) for wire in op.wires]
        if type(op) in _WITH_PHASE and None not in before:
            for slot in circuit.slots_by_gate.get(index, []):
                rules[slot] = rule_for_frequencies((1.0,))
        if type(op) is qml.BasisState and index == 0:
            bits.update(zip(op.wires, np.ravel(parameters(op)[0]).tolist()))
        elif type(op) is qml.X and before[0] is not None:
            bits[op.wires[0]] = 1 - before[0]
        elif not isinstance(op, IDLE_GATES):
            bits.update(dict.fromkeys(op.wires or circuit.wires, None))
    return Structure(circuit, tuple(rules))


def on_real_states(
    structure: Structure, slots: list[int], supports: list[Support]
) -> tuple[Structure, list[int]]:
    """Apply the two-term rule of Kottmann et al., arXiv:2011.05938, and return the slots to shift.

    Where states and terms are real, an excitation has the derivative of its variant with a phase,
    which has one frequency. That gate is added after it, at an angle of zero.
    """
    circuit = structure.circuit
    chosen = {}  # the slot of each excitation that has four shifts, by the index of the gate
    for slot in slots:
        index, _ = circuit.slots[slot]
        if type(circuit.operations[index]) in _WITH_PHASE and len(structure.rules[slot].shift) > 2:
            chosen[index] = slot
    if not chosen or not all(map(_is_real_term, supports)):
        return structure, slots
    for index, op in enumerate(circuit.operations):
        if not _is_real(op, has_angles=index in circuit.slots_by_gate):
            return structure, slots

    operations: list[Operator] = []
    new_index = []
    added_slots: list[tuple[int, int]] = []
    shifted_instead = {}
    for index, op in enumerate(circuit.operations):
        new_index.append(len(operations))
        operations.append(op)
        if index in chosen:
            shifted_instead[chosen[index]] = len(circuit.slots) + len(added_slots)
            added_slots.append((len(operations), 0))
            operations.append(_WITH_PHASE[type(op)](0.0, op.wires))
    kept_slots = [(new_index[index], position) for index, position in circuit.slots]
    circuit = replace(circuit, operations=tuple(operations), slots=(*kept_slots, *added_slots))
    added_rules = (rule_for_frequencies((1.0,)),) * len(added_slots)
    to_shift = [shifted_instead.get(slot, slot) for slot in slots]
    return Structure(circuit, structure.rules + added_rules), to_shift


def _is_real_term(support: Support) -> bool:
    """Tell whether a term is sure to hold an even number of Ys."""
    may_be_y = [letters for letters in support.values() if "Y" in letters]
    return len(may_be_y) % 2 == 0 and all(letters == "Y" for letters in may_be_y)


def _is_real(op: Operator, has_angles: bool) -> bool:
    """Return whether a gate keeps a real state real, at any of its angles."""
    if isinstance(op, IDLE_GATES) or type(op) is qml.BasisState or type(op) in _WITH_PHASE:
        return True
    if type(op) is qml.StatePrep:
        return not np.iscomplexobj(parameters(op)[0])
    if not op.has_matrix or len(op.wires) > _MOST_WIRES or isinstance(op, qml.ops.Conditional):
        return False
    versions = [op]
    if has_angles:
        points = np.random.default_rng(0).uniform(0.4, 2.7, (2, len(parameters(op))))
        versions = [with_parameters(op, angles) for angles in points.tolist()]
    return not any(np.imag(version.matrix()).any() for version in versions)
