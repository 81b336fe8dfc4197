"""Turn a trace into that of the lean plan. The work is done once for each structure."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml

from pennylane_icans import compat, patches
from pennylane_icans.errors import one_of
from pennylane_icans.planning import excitations
from pennylane_icans.planning.cones import reach
from pennylane_icans.planning.layout import Block, Layout, Structure, Trace
from pennylane_icans.planning.packing import Packing
from pennylane_icans.planning.regrouping import Regrouped, regroup
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.plain import is_stock
from pennylane_icans.sampling.readout import Readout

_regrouped: WeakKeyDictionary[Readout, Regrouped] = WeakKeyDictionary()
_layouts: WeakKeyDictionary[Layout, Layout] = WeakKeyDictionary()
_trusts: WeakKeyDictionary[Any, _Trust] = WeakKeyDictionary()


class _Trust(NamedTuple):
    """What a device may be assumed to do.

    Attributes:
        is_local: a gate touches its own wires only
        commutes: gates commute as the ideal ones do
        is_ideal: an added gate brings no error
    """

    is_local: bool
    commutes: bool
    is_ideal: bool


def checked_plan(plan: str, term_sampling: str | None = None) -> str:
    """Read the ``plan`` option."""
    if one_of("plan", plan, ("paper", "lean")) == "lean" and term_sampling is not None:
        raise ValueError(
            f"term_sampling={term_sampling!r} cannot go with plan='lean', which shares the shots "
            "among the groups itself. Leave term_sampling out, or use plan='paper'."
        )
    return plan


def lean(traced: Trace) -> Trace:
    """The same cost, with regrouped terms and a ``packing`` for each block that measures."""
    if (layout := _layouts.get(traced.layout)) is None:
        blocks = [_block(block) for block in traced.layout.blocks]
        layout = _layouts[traced.layout] = replace(traced.layout, blocks=blocks)
    angles = list(traced.angles)
    for index, block in enumerate(layout.blocks):
        if added := len(block.circuit.slots) - angles[index].shape[1]:
            angles[index] = np.hstack([angles[index], np.zeros((len(angles[index]), added))])
    return Trace(layout, angles)


def _block(block: Block) -> Block:
    if not block.circuit.readout.settings:
        return block
    slots, trust = block.stencil.slots.tolist(), _trust(block.device)
    structure, packing = block.structure.derived.get(
        (trust, *slots), lambda: _planned(block.structure, slots, trust)
    )
    return replace(block, structure=structure, stencil=packing.stencil, packing=packing)


def _trust(device: Any) -> _Trust:
    if compat.untransformed(device) is not device:  # A transform may insert anything anywhere.
        return _Trust(False, False, False)
    if device not in _trusts:
        exact = not provider_for(device).has_noise_model
        _trusts[device] = _Trust(True, exact, exact and is_stock(device))
    return _trusts[device]


def _planned(structure: Structure, slots: list[int], trust: _Trust) -> tuple[Structure, Packing]:
    with patches.private_queue(), qml.QueuingManager.stop_recording():
        original = structure.circuit.readout
        if original not in _regrouped:
            _regrouped[original] = regroup(original)
        readout, by_setting = _regrouped[original]
        supports = [support for own in by_setting for support in own]
        reached = np.ones((len(slots), len(supports)), dtype=bool)
        if trust.is_local and slots:
            reached = reach(structure, supports, trust.commutes)[slots]
        structure = Structure(replace(structure.circuit, readout=readout), structure.rules)
        if trust.commutes:
            structure = excitations.on_basis_states(structure)
        if trust.is_ideal:
            structure, slots = excitations.on_real_states(structure, slots, supports)
        stencil = structure.stencil(np.array(slots, dtype=np.int64))
        return structure, Packing(structure.circuit, stencil, reached)
