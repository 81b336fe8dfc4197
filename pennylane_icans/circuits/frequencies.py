"""How fast a cost can vary with each parameter, judging by the gates that the parameter feeds."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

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
    size, total = layout.size, sum(spread.sum() for spread in layout.spreads) or 1.0
    coherent, typical = np.zeros((2, size))
    for block, spread in zip(layout.blocks, layout.spreads):
        share, gates = spread.sum(axis=1) / total, block.gate_shape[1]
        frequency = np.abs(block.slope) * block.stencil.bandwidth[block.gate - block.copy * gates]
        typical += np.bincount(block.parameter, share[block.copy] * frequency**2, size)
        if len(share) == 1:
            coherent += share * np.bincount(block.parameter, frequency, size) ** 2
            continue
        pairs, pair = np.unique(block.copy * size + block.parameter, return_inverse=True)
        copy, parameter = np.divmod(pairs, size)
        coherent += np.bincount(parameter, share[copy] * np.bincount(pair, frequency) ** 2, size)
    return Frequencies(coherent, typical)


@lru_cache(maxsize=2)
def parameter_scales(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's squared frequency, and the effective number of gates that it feeds.

    Both are at least one where the parameter enters an angle nonlinearly or enters a classical
    term, since the gates then say little about its scale.
    """
    coherent, typical = squared_frequencies(layout)
    gates = coherent / np.where(typical > 0, typical, 1.0)
    has_own_unit = (typical > 0) & (not layout.angles_are_affine)
    if layout.outer.has_terms:
        has_own_unit[layout.outer.term_parameters] = True
    shares = parameter_shares(layout)
    if shares.size:
        return np.maximum(typical / shares, has_own_unit), np.maximum(gates, has_own_unit) * shares
    return np.maximum(typical, has_own_unit), np.maximum(gates, has_own_unit)


@lru_cache(maxsize=2)
def parameter_shares(layout: Layout) -> np.ndarray:
    """Return the part of an angle that each parameter counts for; nothing if no layer is wide.

    The weights of a wide layer all turn the same gates, and their moves add up. By Gershgorin's
    theorem, it is safe to weigh each one's slope with the sum of all slopes of the gate.
    """
    own, together = np.zeros((2, layout.size))
    for block in layout.blocks:
        if len(block.gate) > _WIDE and (is_wide := np.bincount(block.gate) > _WIDE).any():
            size = np.abs(block.slope)
            total = np.where(is_wide[block.gate], np.bincount(block.gate, size)[block.gate], size)
            own += np.bincount(block.parameter, size**2, layout.size)
            together += np.bincount(block.parameter, size * total, layout.size)
    if not together.any():
        return np.zeros(0)
    return np.divide(own, together, out=np.ones(layout.size), where=own > 0)


@lru_cache(maxsize=2)
def sinusoid_frequencies(layout: Layout) -> np.ndarray:
    """Return the frequency of the cost in each parameter along which it is a single sinusoid.

    It is NaN for any other parameter, and zero for one that the cost does not use.
    """
    size = layout.size
    if layout.linear is None or layout.outer.has_terms or not layout.angles_are_affine:
        return np.full(size, np.nan)
    lowest, highest = np.full(size, np.inf), np.zeros(size)
    for block in layout.blocks:
        spectra = [rule.frequencies for rule in block.stencil.rules]
        single = np.array([own[0] if len(own) == 1 else np.inf for own in spectra])
        frequency = np.abs(block.slope) * single[block.gate - block.copy * len(single)]
        pairs = block.copy * size + block.parameter
        _, pair, uses = np.unique(pairs, return_inverse=True, return_counts=True)
        frequency[uses[pair] > 1] = np.inf
        np.minimum.at(lowest, block.parameter, frequency)
        np.maximum.at(highest, block.parameter, frequency)
    return np.where((highest < np.inf) & (highest <= lowest * (1 + 1e-9)), highest, np.nan)


def wire_frequencies(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's squared frequency on its busiest wire, and over all its gates."""
    on_wire, in_all = np.zeros((2, layout.size))
    for block in layout.blocks:
        circuit, stencil = block.circuit, block.stencil
        gates = [circuit.operations[circuit.slots[slot][0]] for slot in stencil.slots]
        acts = np.array([[wire in op.wires for wire in circuit.wires] for op in gates], float)
        # The highest of many frequencies is that of a whole layer, and not of one wire.
        squares = stencil.bandwidth**2 / [len(rule.frequencies) or 1 for rule in stencil.rules]
        gate, copies = block.gate - block.copy * len(gates), len(block.features)
        weight, sums = (
            block.slope**2 * squares[gate] / copies,
            np.zeros((layout.size, acts.shape[-1])),
        )
        np.add.at(sums, block.parameter, weight[:, None] * acts[gate] if len(gate) else 0.0)
        on_wire = np.maximum(on_wire, sums.max(axis=1, initial=0))
        in_all = np.maximum(in_all, np.bincount(block.parameter, weight, layout.size))
    return on_wire, in_all


def local_frequencies(layout: Layout) -> np.ndarray:
    """Return the frequency with which each parameter turns a term on two neighbouring wires.

    Unlike that of all its gates, it does not grow with the number of qubits. It is one for a
    parameter that feeds no gate, and at least one if angles are not linear in the parameters.
    """
    on_wire, in_all = wire_frequencies(layout)
    squared = np.minimum(2 * on_wire, in_all)
    return np.sqrt(np.maximum(squared, (squared == 0) | (not layout.angles_are_affine)))
