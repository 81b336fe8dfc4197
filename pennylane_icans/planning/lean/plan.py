"""The lean plan: light cones, regrouped terms and packed shifts, worked out once a structure."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from pennylane_icans import patches
from pennylane_icans.circuits.block import Block, Structure
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.circuits.stencil import Stencil
from pennylane_icans.planning.lean import excitations
from pennylane_icans.planning.lean.cones import reach
from pennylane_icans.planning.lean.merging import merged
from pennylane_icans.planning.lean.packs import pack_gates
from pennylane_icans.planning.lean.regrouping import Regrouped, Support, regroup
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.planning.weighted import WeightedPlan
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.plain import is_stock

_regrouped: WeakKeyDictionary[Readout, Regrouped] = WeakKeyDictionary()
_layouts: WeakKeyDictionary[Layout, Layout] = WeakKeyDictionary()
_assumed: WeakKeyDictionary[Device, Assumptions] = WeakKeyDictionary()


class Assumptions(NamedTuple):
    """What a device may be assumed to do.

    Attributes:
        is_local: a gate touches its own wires only
        commutes: gates commute as the ideal ones do
        is_ideal: an added gate brings no error
    """

    is_local: bool
    commutes: bool
    is_ideal: bool


class LeanPlan(WeightedPlan):
    """Measures only what each gate can change, and shifts gates with disjoint terms together."""

    name, can_draw = "lean", True

    def pack(self, traced: Trace, request: GradientRequest) -> Trace:
        traced = merged(traced)
        if (layout := _layouts.get(traced.layout)) is None:
            blocks = [lean_block(block) for block in traced.layout.blocks]
            layout = _layouts[traced.layout] = replace(traced.layout, blocks=blocks)
        return padded(layout, traced.angles)


def padded(layout: Layout, traced_angles: list[np.ndarray]) -> Trace:
    """Return the trace of a packed layout. The gates that a plan has added stand at zero."""
    angles = []
    for block, traced in zip(layout.blocks, traced_angles):
        copies, slots = traced.shape
        added = len(block.circuit.slots) - slots
        angles.append(np.hstack([traced, np.zeros((copies, added))]) if added else traced)
    return Trace(layout, angles)


def lean_block(block: Block) -> Block:
    """Return a block with the measurement groups and the packing of the lean plan."""
    if not block.circuit.readout.settings:
        return block
    slots = block.stencil.slots.tolist()
    assumed = assumptions(block.device)
    structure, packing = block.structure.derived.get(
        (assumed, *slots), lambda: _pack_structure(block.structure, slots, assumed)
    )
    return replace(block, structure=structure, packing=packing)


def assumptions(device: Device) -> Assumptions:
    """Return what a plan may assume of a device."""
    if device not in _assumed:
        is_noiseless = not provider_for(device).has_noise_model
        _assumed[device] = Assumptions(
            is_local=True, commutes=is_noiseless, is_ideal=is_noiseless and is_stock(device)
        )
    return _assumed[device]


def _pack_structure(
    structure: Structure, slots: list[int], assumed: Assumptions
) -> tuple[Structure, Packing]:
    with patches.private_queue(), qml.QueuingManager.stop_recording():
        original = structure.circuit.readout
        if original not in _regrouped:
            _regrouped[original] = regroup(original)
        readout, supports = _regrouped[original]
        regrouped = Structure(replace(structure.circuit, readout=readout), structure.rules)
        lean, stencil = with_fewest_shifts(regrouped, slots, supports, assumed)
        if not (assumed.is_local and slots):
            return lean, Packing.gate_by_gate(lean.circuit, stencil)
        reached = reach(structure, supports, assumed.commutes)[slots]
        return lean, pack_gates(lean.circuit, stencil, reached)


def with_fewest_shifts(
    structure: Structure, slots: list[int], supports: list[Support], assumed: Assumptions
) -> tuple[Structure, Stencil]:
    """Give excitations two shifts in place of four where that is exact, and list all shifts."""
    if assumed.commutes:
        structure = excitations.on_basis_states(structure)
    if assumed.is_ideal:
        structure, slots = excitations.on_real_states(structure, slots, supports)
    return structure, structure.stencil(slots)
