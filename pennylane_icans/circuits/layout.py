"""The records of a traced cost: its circuits, their angles, and its classical part."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.circuits.outer import Outer
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.circuits.shift_rules import ShiftRule
from pennylane_icans.circuits.stencil import Stencil
from pennylane_icans.memo import Memo

#: Above this many features, a fixed weighted sum of them is measured as a single one.
_MOST_UNFOLDED = 256
#: More copies than these are a data set, of which a step may want only some rows.
MANY_ROWS = 64


class LateEntries(NamedTuple):
    """Entries of a Jacobian that are worked out on demand.

    Attributes:
        slots: the angles that they belong to
        find: returns the entries of the copies that a boolean mask selects
    """

    slots: Sequence[int]
    find: Callable[[np.ndarray], list[tuple]]


@dataclass(frozen=True, eq=False)
class Structure:
    """A circuit without its angles, and the shift rule of each angle.

    ``derived`` caches what plans work out for it, since a structure is kept from step to step.
    """

    circuit: Circuit
    rules: tuple[ShiftRule, ...]
    derived: Memo[Any] = field(default_factory=lambda: Memo(16), init=False)

    def packing(self, slots: Sequence[int]) -> Packing:
        """Return the circuits that shift the given angles one at a time and read all terms."""
        key = tuple(slots)
        return self.derived.get(
            key, lambda: Packing(self.circuit, Stencil(key, [self.rules[slot] for slot in key]))
        )

    def folded(self, weights: np.ndarray) -> Structure:
        """Return the same circuit with ``weights @ features`` as its only feature."""

        def make() -> Structure:
            readout = self.circuit.readout.folded(weights)
            return Structure(replace(self.circuit, readout=readout), self.rules)

        return self.derived.get(weights.tobytes(), make)


@dataclass(frozen=True, eq=False)
class Block:
    """All the copies of one circuit on one device: QNode calls, or the rows of a broadcast.

    The Jacobian of the angles is held by its entries: ``slope`` is the derivative of the angle of
    ``gate`` (counted over all copies, ascending) by ``parameter``.

    Attributes:
        features: (copies, features): the place of each in the input of the classical part
        packing: the circuits that differentiate the trained gates. A plan may replace it.
        unfold: multiplies the one feature of a folded block to stand for the original ones
    """

    structure: Structure
    device: Any
    features: np.ndarray
    packing: Packing
    gate: np.ndarray
    parameter: np.ndarray
    slope: np.ndarray
    unfold: np.ndarray | None = None

    @classmethod
    def gather(
        cls, structure: Structure, device: Any, features: np.ndarray, entries: Sequence[tuple]
    ) -> Block:
        """Make a block from Jacobian entries (copy, slot, parameter, slope) that broadcast."""
        if len(features) > MANY_ROWS and entries:
            return _DataBlock.of(structure, device, features, entries)
        copy, slot, parameter, slope = _columns(entries, np.ones(len(features), dtype=bool))
        slots = np.flatnonzero(np.bincount(slot))
        jacobian = _sorted(copy * len(slots) + np.searchsorted(slots, slot), parameter, slope)
        return cls(structure, device, features, structure.packing(slots.tolist()), *jacobian)

    def of_copies(self, copies: np.ndarray) -> Block:
        """Return the block with only some of its copies, which must ascend."""
        gate, parameter, slope = self._jacobian_of(copies)
        copy, gate = np.divmod(gate, gates := max(1, self.gate_shape[1]))
        parts = self.structure, self.device, self.features[copies], self.packing
        gate += np.searchsorted(copies, copy) * gates
        return Block(*parts, gate, parameter, slope, self.unfold)

    def _jacobian_of(self, copies: np.ndarray) -> tuple[np.ndarray, ...]:
        kept = np.isin(self.copy, copies)
        return self.gate[kept], self.parameter[kept], self.slope[kept]

    @property
    def circuit(self) -> Circuit:
        return self.structure.circuit

    @property
    def stencil(self) -> Stencil:
        return self.packing.stencil

    @property
    def gate_shape(self) -> tuple[int, int]:
        """The number of copies, and of trained gates in each."""
        return len(self.features), len(self.stencil.slots)

    @cached_property
    def copy(self) -> np.ndarray:
        """The copy of each Jacobian entry."""
        return self.gate // max(1, self.gate_shape[1])

    @cached_property
    def _slot(self) -> np.ndarray:
        gate = self.gate - self.copy * self.gate_shape[1]
        return self.copy * len(self.circuit.slots) + self.stencil.slots[gate]

    def moved(self, angles: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the angles after the parameters change, to first order."""
        step = np.bincount(self._slot, self.slope * change[self.parameter], angles.size)
        return angles + step.reshape(angles.shape)

    def shots_of_gates(self, of_parameters: np.ndarray) -> np.ndarray:
        """Return, flat over (copies, gates), the most shots of any parameter that feeds each."""
        shots = np.zeros(math.prod(self.gate_shape), dtype=of_parameters.dtype)
        np.maximum.at(shots, self.gate, of_parameters[self.parameter])
        return shots

    def by_gate(self, readings: np.ndarray) -> np.ndarray:
        """Sum an array of shape (copies, readings) over the readings of each gate."""
        copies, gates = self.gate_shape
        gate = self.packing.gate
        place = gate if copies == 1 else (np.arange(copies)[:, None] * gates + gate).ravel()
        return np.bincount(place, readings.ravel(), copies * gates).reshape(copies, gates)

    def to_parameters(self, per_gate: np.ndarray, factor: Any, size: int) -> np.ndarray:
        """Sum (copies, gates) over each parameter's gates, times ``factor`` for each entry."""
        return np.bincount(self.parameter, factor * per_gate.ravel()[self.gate], size)

    def weights(self, of_features: np.ndarray) -> np.ndarray:
        """Pick this block's (copies, features) out of the derivative of the classical part."""
        return (
            of_features[self.features] if self.unfold is None else np.ones((len(self.features), 1))
        )

    def store(self, m: np.ndarray, means: np.ndarray) -> None:
        """Write this block's estimated features into the input of the classical part."""
        m[self.features] = means if self.unfold is None else means * self.unfold


class _DataBlock(Block):
    """A block of many rows. Its whole Jacobian is worked out only if something reads it."""

    _entries: Sequence[Any] = ()

    @classmethod
    def of(cls, structure: Structure, device: Any, features: np.ndarray, entries: Any) -> Block:
        own = (entry.slots if isinstance(entry, LateEntries) else entry[1] for entry in entries)
        packing = structure.packing(np.unique(np.concatenate([*own], axis=None)).tolist())
        block = cls.__new__(cls)
        vars(block).update(structure=structure, device=device, features=features, packing=packing)
        vars(block)["_entries"] = list(entries)
        return block

    def __getattr__(self, name: str) -> np.ndarray:
        names = ("gate", "parameter", "slope")
        if name not in names:
            raise AttributeError(name)
        vars(self).update(zip(names, self._jacobian_of(np.arange(len(self.features)))))
        return vars(self)[name]

    def _jacobian_of(self, copies: np.ndarray) -> tuple[np.ndarray, ...]:
        if "gate" in vars(self):
            return super()._jacobian_of(copies)
        is_wanted, slots = np.zeros(len(self.features), dtype=bool), self.stencil.slots
        is_wanted[copies] = True
        copy, slot, parameter, slope = _columns(self._entries, is_wanted)
        return _sorted(copy * len(slots) + np.searchsorted(slots, slot), parameter, slope)


def _columns(entries: Sequence[Any], is_wanted: np.ndarray) -> list[np.ndarray]:
    """Return the copy, slot, parameter and slope of each entry of the wanted copies."""
    found = (e.find(is_wanted) if isinstance(e, LateEntries) else [e] for e in entries)
    parts: list[Any] = [np.broadcast_arrays(*entry) for own in found for entry in own]
    if not is_wanted.all():
        parts = [[column[is_wanted[part[0]]] for column in part] for part in parts]
    none = (np.zeros(0, dtype=np.int64),) * 4
    return [np.concatenate(column, axis=None) for column in zip(none, *parts)]


def _sorted(gate: np.ndarray, parameter: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, ...]:
    order = np.argsort(gate, kind="stable")
    return gate[order], parameter[order], slope[order].astype(float)


class Trace(NamedTuple):
    """A cost at one point: its layout, and the (copies, slots) angles of each block."""

    layout: Layout
    angles: list[np.ndarray]

    @classmethod
    def of_circuits(cls, recorded: Sequence[tuple[Block, np.ndarray]], features: int) -> Trace:
        """Make the trace of an unknown function of all that some blocks measure."""
        ones = np.ones(features)
        outer: Any = SimpleNamespace(degree=math.inf, n_features=features, used=ones)
        outer.gradient, outer.remember = lambda _: (ones, np.zeros(0)), lambda _: None
        layout = Layout([block for block, _ in recorded], outer, 0, True, None, True)
        return cls(layout, [angles for _, angles in recorded])


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything about a traced cost but the values of its angles.

    Attributes:
        outer: the classical part, a function of the features and the parameters
        size: the number of parameters
        linear: the derivatives of the classical part, if it is affine in the features
        needs_features: whether the gradient needs the features, from unshifted circuits
    """

    blocks: list[Block]
    outer: Outer
    size: int
    angles_are_affine: bool
    linear: tuple[np.ndarray, np.ndarray] | None
    needs_features: bool

    @classmethod
    def trace(
        cls, blocks: list[Block], angles: list[np.ndarray], outer: Outer, size: int, affine: bool
    ) -> Trace:
        """Analyse the classical part, and put the trace together."""
        linear, needs_features = None, True
        if outer.degree <= 1:
            linear = outer.gradient(np.zeros(outer.n_features))
            if not all(np.isfinite(part).all() for part in linear):
                raise ValueError("The cost weighs a measurement by infinity. Check its divisors.")
            needs_features = outer.has_terms and outer.terms_weigh_features()
            if not needs_features:
                blocks = [_folded(block, linear[0]) for block in blocks]
        return Trace(cls(blocks, outer, size, affine, linear, needs_features), angles)

    @cached_property
    def unshifted(self) -> Layout:
        """The same cost with no gate to shift, which is all that its value needs."""
        none = np.zeros(0, dtype=np.int64)
        blocks = [
            replace(b, packing=b.structure.packing(()), gate=none, parameter=none, slope=none * 1.0)
            for b in self.blocks
        ]
        return replace(self, blocks=blocks)

    @cached_property
    def measuring(self) -> list[int]:
        """The indices of the blocks that measure something."""
        return [i for i, block in enumerate(self.blocks) if block.circuit.readout.settings]

    @cached_property
    def spreads(self) -> list[np.ndarray]:
        """For each block, (copies, groups): half the range that each group adds to the cost."""
        if self.linear is None:
            return self.unshifted_spreads
        return [b.circuit.readout.spread(b.weights(self.linear[0])) for b in self.blocks]

    @cached_property
    def unshifted_spreads(self) -> list[np.ndarray]:
        """The same for the unshifted circuits, which must serve every feature that is used."""
        if not self.needs_features:
            return self.spreads
        return [_any_weights(block, block.weights(self.outer.used * 1.0)) for block in self.blocks]

    @cached_property
    def scores(self) -> list[np.ndarray | None]:
        """For each block, (copies, classes): what each outcome adds to the cost, if it is fixed."""
        return [
            None
            if self.linear is None
            or block.circuit.readout.is_wide
            or not block.circuit.readout.settings
            else block.circuit.readout.classes.scores(block.weights(self.linear[0]))
            for block in self.blocks
        ]

    @cached_property
    def prior_variances(self) -> list[np.ndarray]:
        """``Packing.prior_variances`` of each block that measures something."""
        priors, used = [], self.outer.used * 1.0
        for block in (self.blocks[index] for index in self.measuring):
            weights = block.weights(used if self.linear is None else self.linear[0])
            priors.append(block.packing.prior_variances(weights, self.linear is not None))
            if self.needs_features and self.linear is not None:
                groups = slice(len(block.packing.gate), None)
                of_used = block.packing.prior_variances(block.weights(used), False)
                priors[-1][:, groups] = of_used[:, groups]
        return priors

    @cached_property
    def prior_features(self) -> np.ndarray:
        """The features if all outcomes were equally likely."""
        m = np.zeros(self.outer.n_features)
        for block in self.blocks:
            block.store(m, block.circuit.readout.prior_features)
        return m

    @cached_property
    def prior_value(self) -> float:
        """The cost if all outcomes were equally likely."""
        return self.outer.value(self.prior_features)


def _any_weights(block: Block, used: np.ndarray) -> np.ndarray:
    """The spread for unknown weights of size one. Equal weights would give a distribution none."""
    readout = block.circuit.readout
    spread = readout.spread(used)
    for column, setting in zip(spread.T, readout.settings):
        for first, positions in setting.marginals:
            column += 0.5 * used[:, first : first + 2 ** len(positions)].all(axis=1)
    return spread


def _folded(block: Block, of_features: np.ndarray) -> Block:
    if block.features.shape[1] <= _MOST_UNFOLDED:
        return block
    weights = of_features[block.features]
    if (weights != weights[0]).any() or not weights.any():
        return block
    structure, unfold = block.structure.folded(weights[0]), weights[0] / (weights[0] @ weights[0])
    packing = structure.packing(block.stencil.slots.tolist())
    return replace(block, structure=structure, packing=packing, unfold=unfold)
