"""How fast a cost can vary with each parameter, judging by the gates that the parameter feeds."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.block import Block
from pennylane_icans.circuits.layout import Layout

#: A gate that more parameters than these feed follows a wide layer.
_WIDE = 8


class Frequencies(NamedTuple):
    """Each parameter's squared frequency, to which curvature is proportional (Bernstein).

    Circuits count by their share of the cost's range. A parameter that feeds no gate has zero.

    Attributes:
        coherent: the squared frequency if all the gates of the parameter act together
        typical: the squared frequency if they act independently
    """

    coherent: np.ndarray
    typical: np.ndarray


@lru_cache(maxsize=2)
def squared_frequencies(layout: Layout) -> Frequencies:
    """Add up the frequencies of the gates of each parameter."""
    size = layout.size
    whole_spread = sum(spread.sum() for spread in layout.spreads) or 1.0
    coherent = np.zeros(size)
    typical = np.zeros(size)
    for block, spread in zip(layout.blocks, layout.spreads):
        share = spread.sum(axis=1) / whole_spread  # of each copy
        frequency = np.abs(block.slope) * block.stencil.bandwidth[block.gate_in_copy]
        typical += np.bincount(block.parameter, share[block.copy] * frequency**2, size)
        if len(share) == 1:
            coherent += share * np.bincount(block.parameter, frequency, size) ** 2
            continue
        # Frequencies add up within each pair of a copy and a parameter.
        pairs, pair = np.unique(block.copy * size + block.parameter, return_inverse=True)
        copy, parameter = np.divmod(pairs, size)
        of_pairs = np.bincount(pair, frequency)
        coherent += np.bincount(parameter, share[copy] * of_pairs**2, size)
    return Frequencies(coherent, typical)


@lru_cache(maxsize=2)
def parameter_scales(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's squared frequency, and the effective number of gates that it feeds.

    Both are at least one where the parameter enters an angle nonlinearly or enters a classical
    term, since the gates then say little about its scale.
    """
    coherent, typical = squared_frequencies(layout)
    feeds_gates = typical > 0
    least = np.zeros(layout.size)
    if not layout.angles_are_affine:
        least[feeds_gates] = 1.0
    if layout.outer.has_terms:
        least[layout.outer.term_parameters] = 1.0
    gates = np.maximum(coherent / np.where(feeds_gates, typical, 1.0), least)
    shares = parameter_shares(layout)
    if not shares.size:
        return np.maximum(typical, least), gates
    return np.maximum(typical / shares, least), gates * shares


@lru_cache(maxsize=2)
def parameter_shares(layout: Layout) -> np.ndarray:
    """Return the part of an angle that each parameter counts for; nothing if no layer is wide.

    The weights of a wide layer all turn the same gates, and their moves add up. By Gershgorin's
    theorem, it is safe to weigh each one's slope with the sum of all slopes of the gate.
    """
    alone = np.zeros(layout.size)
    together = np.zeros(layout.size)
    for block in layout.blocks:
        if len(block.gate) <= _WIDE:
            continue
        is_wide = np.bincount(block.gate) > _WIDE
        if not is_wide.any():
            continue
        slope = np.abs(block.slope)
        of_gates = np.bincount(block.gate, slope)
        total = np.where(is_wide[block.gate], of_gates[block.gate], slope)
        alone += np.bincount(block.parameter, slope**2, layout.size)
        together += np.bincount(block.parameter, slope * total, layout.size)
    if not together.any():
        return np.zeros(0)
    return np.divide(alone, together, out=np.ones(layout.size), where=alone > 0)


@lru_cache(maxsize=2)
def sinusoid_frequencies(layout: Layout) -> np.ndarray:
    """Return the frequency of the cost in each parameter along which it is a single sinusoid.

    It is NaN for any other parameter, and zero for one that the cost does not use.
    """
    size = layout.size
    if layout.linear is None or layout.outer.has_terms or not layout.angles_are_affine:
        return np.full(size, np.nan)
    lowest = np.full(size, np.inf)
    highest = np.zeros(size)
    for block in layout.blocks:
        # Infinity marks a gate with several frequencies, or a parameter that a copy uses twice.
        spectra = [rule.frequencies for rule in block.stencil.rules]
        of_gates = np.array([spectrum[0] if len(spectrum) == 1 else np.inf for spectrum in spectra])
        frequency = np.abs(block.slope) * of_gates[block.gate_in_copy]
        pairs = block.copy * size + block.parameter
        _, pair, uses = np.unique(pairs, return_inverse=True, return_counts=True)
        frequency[uses[pair] > 1] = np.inf
        np.minimum.at(lowest, block.parameter, frequency)
        np.maximum.at(highest, block.parameter, frequency)
    is_sinusoid = (highest < np.inf) & (highest <= lowest * (1 + 1e-9))
    return np.where(is_sinusoid, highest, np.nan)


def wire_frequencies(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's squared frequency on its busiest wire, and over all its gates."""
    on_wire = np.zeros(layout.size)
    in_all = np.zeros(layout.size)
    for block in layout.blocks:
        if not len(block.gate):
            continue
        # The highest of many frequencies is that of a whole layer, and not of one wire.
        counts = [len(rule.frequencies) or 1 for rule in block.stencil.rules]
        of_gates = block.stencil.bandwidth**2 / counts
        of_entries = block.slope**2 * of_gates[block.gate_in_copy] / len(block.features)
        acts_on = _wires_of_gates(block)[block.gate_in_copy]  # (entries, wires)
        by_wire = np.zeros((layout.size, acts_on.shape[1]))
        np.add.at(by_wire, block.parameter, of_entries[:, None] * acts_on)
        on_wire = np.maximum(on_wire, by_wire.max(axis=1, initial=0))
        in_all = np.maximum(in_all, np.bincount(block.parameter, of_entries, layout.size))
    return on_wire, in_all


def _wires_of_gates(block: Block) -> np.ndarray:
    """Return (trained gates, wires): 1 where the gate acts on the wire, and 0 elsewhere."""
    circuit = block.circuit
    rows = []
    for slot in block.stencil.slots:
        index, _ = circuit.slots[slot]
        wires = circuit.operations[index].wires
        rows.append([wire in wires for wire in circuit.wires])
    return np.array(rows, dtype=float)


def local_frequencies(layout: Layout) -> np.ndarray:
    """Return the frequency with which each parameter turns a term on two neighbouring wires.

    Unlike that of all its gates, it does not grow with the number of qubits. It is one for a
    parameter that feeds no gate, and at least one if angles are not linear in the parameters.
    """
    on_wire, in_all = wire_frequencies(layout)
    squared = np.minimum(2 * on_wire, in_all)
    if not layout.angles_are_affine:
        return np.sqrt(np.maximum(squared, 1.0))
    return np.sqrt(np.where(squared == 0, 1.0, squared))
