"""Joins QNodes that run the same gates at the same angles, so that they share their shots."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pennylane_icans.circuits.block import Block, Structure
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.circuits.readout import Readout, Setting
from pennylane_icans.memo import Memo

#: Sets of blocks, by their indices.
Partition = tuple[tuple[int, ...], ...]

_readouts: Memo[Readout] = Memo(64)
_layouts: WeakKeyDictionary[Layout, dict[Partition, Layout]] = WeakKeyDictionary()


def merged(traced: Trace) -> Trace:
    """Return the same cost with one block for each state that it prepares on a device."""
    layout = traced.layout
    if len(layout.blocks) < 2:
        return traced
    sets: dict[Hashable, list[int]] = {}
    for index, (block, angles) in enumerate(zip(layout.blocks, traced.angles)):
        sets.setdefault(_state_of(block, angles) or index, []).append(index)
    # Whatever else reads the features expects the blocks as the cost made them.
    if len(sets) == len(layout.blocks) or layout.outer.needs_all_rows:
        return traced

    partition = tuple(map(tuple, sets.values()))
    known = _layouts.setdefault(layout, {})
    if partition not in known:
        blocks = [_joined([layout.blocks[index] for index in members]) for members in partition]
        known[partition] = replace(layout, blocks=blocks)
    return Trace(known[partition], [traced.angles[members[0]] for members in partition])


def _state_of(block: Block, angles: np.ndarray) -> Hashable:
    """Return a key for the state of a block and its derivatives; None if it is to stay apart."""
    circuit = block.circuit
    is_plain = len(angles) == 1 and block.unfold is None and not circuit.has_mid_measurements
    if not (is_plain and circuit.readout.settings and block.structure.gates_key is not None):
        return None
    arrays = angles, block.stencil.slots, *block.jacobian.whole()
    return block.structure.gates_key, block.device, *(array.tobytes() for array in arrays)


def _joined(blocks: Sequence[Block]) -> Block:
    first = blocks[0]
    if len(blocks) == 1:
        return first
    readouts = tuple(block.circuit.readout for block in blocks)

    def make_structure() -> Structure:
        readout = _readouts.get(readouts, lambda: _side_by_side(readouts))
        return Structure(replace(first.circuit, readout=readout), first.structure.rules)

    structure = first.structure.derived.get(readouts, make_structure)
    return replace(
        first,
        structure=structure,
        features=np.hstack([block.features for block in blocks]),
        packing=structure.packing(first.stencil.slots.tolist()),
    )


def _side_by_side(readouts: Sequence[Readout]) -> Readout:
    """Return a readout with the features of all, in turn. Regrouping then joins their settings."""
    settings = []
    first_feature = 0
    for readout in readouts:
        settings += [_renumbered(setting, first_feature) for setting in readout.settings]
        first_feature += len(readout.offsets)
    return Readout(
        settings=tuple(settings),
        offsets=np.concatenate([readout.offsets for readout in readouts]),
        preferred=tuple(group for readout in readouts for group in readout.preferred),
    )


def _renumbered(setting: Setting, first_feature: int) -> Setting:
    def moved(parts: tuple) -> tuple:
        return tuple(part._replace(feature=first_feature + part.feature) for part in parts)

    return replace(
        setting,
        parities=moved(setting.parities),
        diagonals=moved(setting.diagonals),
        marginals=moved(setting.marginals),
    )
