"""What a trace holds: circuits, their dependence on the parameters, and the classical part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.memo import Memo
from pennylane_icans.planning.outer import Outer
from pennylane_icans.planning.shift_rules import ShiftRule
from pennylane_icans.sampling.circuit import Circuit, Shifts

#: Above this many features, a fixed weighted sum of them is measured as a single one.
_MOST_UNFOLDED = 256


class Stencil:
    """The shifted rows that differentiate some of a circuit's slots, called its *gates*.

    Attributes:
        gate: the gate of each shifted row
        starts: the first row of each gate
    """

    def __init__(self, slots: Sequence[int], rules: Sequence[ShiftRule]) -> None:
        def joined(parts: Any) -> np.ndarray:
            return np.concatenate([np.zeros(0), *parts])

        self.slots = np.array(slots, dtype=np.int64)
        self.rules = rules
        self.gate = np.repeat(np.arange(len(rules)), [len(rule.shift) for rule in rules])
        self.starts = np.searchsorted(self.gate, np.arange(len(rules)))
        self.coefficient = joined(rule.coefficient for rule in rules)
        self.bandwidth = np.array([rule.bandwidth for rule in rules])
        self.second = joined(rule.second[:-1] for rule in rules)
        self.second_unshifted = np.array([rule.second[-1] for rule in rules])
        self.shifts = Shifts(
            self.slots[self.gate],
            joined(rule.scale for rule in rules),
            joined(rule.shift for rule in rules),
        )

    def by_gate(self, rows: np.ndarray) -> np.ndarray:
        """Sum (copies, shifted rows, ...) over the rows of each gate."""
        return np.add.reduceat(rows, self.starts, axis=1) if len(self.starts) else rows


@dataclass(frozen=True, eq=False)
class Structure:
    """A circuit with the shift rule of each slot, kept from step to step."""

    circuit: Circuit
    rules: tuple[ShiftRule, ...]
    derived: Memo[Any] = field(default_factory=lambda: Memo(16), init=False)

    def stencil(self, slots: np.ndarray) -> Stencil:
        """The rows that differentiate the given slots."""
        key = tuple(slots.tolist())
        return self.derived.get(key, lambda: Stencil(key, [self.rules[slot] for slot in key]))

    def folded(self, weights: np.ndarray) -> Structure:
        """The same circuit with ``weights @ features`` as its only feature."""

        def make() -> Structure:
            readout = self.circuit.readout.folded(weights)
            return Structure(replace(self.circuit, readout=readout), self.rules)

        return self.derived.get(weights.tobytes(), make)


@dataclass(frozen=True, eq=False)
class Block:
    """All the copies of one circuit on one device: QNode calls, or the rows of a broadcast.

    The angle Jacobian is held by entries: ``slope`` is the derivative of the angle of gate
    ``gate`` (counted over all copies, ascending) with respect to parameter ``parameter``.
    ``features`` is (copies, features), the place of each in the input of the outer function.
    """

    structure: Structure
    device: Any
    features: np.ndarray
    stencil: Stencil
    gate: np.ndarray
    parameter: np.ndarray
    slope: np.ndarray
    #: Multiplies the one feature of a folded block to stand for all the original ones.
    unfold: np.ndarray | None = None
    #: Under the lean plan, the ``Packing`` of its gates into circuits.
    packing: Any = None

    @classmethod
    def gather(
        cls, structure: Structure, device: Any, features: np.ndarray, entries: Sequence[tuple]
    ) -> Block:
        """Make a block from Jacobian entries (copy, slot, parameter, slope) that broadcast."""
        none = (np.zeros(0, dtype=np.int64),) * 4
        columns = zip(none, *(np.broadcast_arrays(*entry) for entry in entries))
        copy, slot, parameter, slope = (np.concatenate(column, axis=None) for column in columns)
        slots, rank = np.unique(slot, return_inverse=True)
        gate = copy * len(slots) + rank
        order = np.argsort(gate, kind="stable")
        stencil = structure.stencil(slots)
        slope = slope[order].astype(float)
        return cls(structure, device, features, stencil, gate[order], parameter[order], slope)

    @property
    def circuit(self) -> Circuit:
        return self.structure.circuit

    @cached_property
    def gate_shape(self) -> tuple[int, int]:
        """(copies, gates)."""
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
        """The angles after the parameters change, to first order."""
        step = np.bincount(self._slot, self.slope * change[self.parameter], angles.size)
        return angles + step.reshape(angles.shape)

    def untrained(self) -> Block:
        """The same circuits with no gate to shift."""
        return replace(
            self.gather(self.structure, self.device, self.features, []), unfold=self.unfold
        )

    def to_parameters(self, per_gate: np.ndarray, factor: Any, size: int) -> np.ndarray:
        """Sum (copies, gates) over each parameter's gates, times ``factor`` for each entry."""
        return np.bincount(self.parameter, factor * per_gate.ravel()[self.gate], size)

    def weights(self, of_features: np.ndarray) -> np.ndarray:
        """This block's part of the outer function's derivative: (copies, features)."""
        return (
            of_features[self.features] if self.unfold is None else np.ones((len(self.features), 1))
        )

    def store(self, m: np.ndarray, means: np.ndarray) -> None:
        """Write this block's estimated features into the input of the outer function."""
        m[self.features] = means if self.unfold is None else means * self.unfold


class Trace(NamedTuple):
    """A cost at one point: its layout, and (copies, slots) angles for each block."""

    layout: Layout
    angles: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything about a traced cost but the values of its angles.

    ``linear`` holds the derivatives of the outer function if it is affine in the features.
    ``size`` is the number of parameters.
    """

    blocks: list[Block]
    outer: Outer
    size: int
    angles_are_affine: bool
    linear: tuple[np.ndarray, np.ndarray] | None
    #: Whether the gradient needs the features themselves, from unshifted circuits.
    needs_features: bool

    @classmethod
    def trace(
        cls, blocks: list[Block], angles: list[np.ndarray], outer: Outer, size: int, affine: bool
    ) -> Trace:
        """Analyse the outer function, and put the trace together."""
        linear, needs_features = None, True
        if outer.degree <= 1:
            linear = outer.gradient(np.zeros(outer.n_features))
            if not all(np.isfinite(part).all() for part in linear):
                raise ValueError("The cost weighs a measurement by infinity. Check its divisors.")
            probe = np.sin(np.arange(1.0, outer.n_features + 1))
            needs_features = outer.has_terms and (outer.gradient(probe)[1] != linear[1]).any()
            if not needs_features:
                blocks = [_folded(block, linear[0]) for block in blocks]
        return Trace(cls(blocks, outer, size, affine, linear, bool(needs_features)), angles)

    @cached_property
    def measuring(self) -> list[int]:
        """The blocks that measure something."""
        return [i for i, block in enumerate(self.blocks) if block.circuit.readout.settings]

    @cached_property
    def spreads(self) -> list[np.ndarray]:
        """For each block, (copies, settings): how much each setting can move the gradient."""
        if self.linear is None:
            return self.read_spreads
        return [b.circuit.readout.spread(b.weights(self.linear[0])) for b in self.blocks]

    @cached_property
    def read_spreads(self) -> list[np.ndarray]:
        """The same for the unshifted circuits, which must serve every feature that is read."""
        if not self.needs_features:
            return self.spreads
        return [_any_weights(block, block.weights(self.outer.used * 1.0)) for block in self.blocks]

    @cached_property
    def scores(self) -> list[np.ndarray | None]:
        """For each block, (copies, classes): each outcome's score, where that is fixed."""
        return [
            None
            if self.linear is None
            or block.circuit.readout.is_wide
            or not block.circuit.readout.settings
            else block.circuit.readout.classes.scores(block.weights(self.linear[0]))
            for block in self.blocks
        ]

    @cached_property
    def squared_frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """For each parameter, if its gates act together and if they act independently.

        By Bernstein's inequality, curvature grows with the square of the highest frequency.
        Circuits count by their share of the cost's range.
        """
        coherent, typical = np.zeros(self.size), np.zeros(self.size)
        total = sum(spread.sum() for spread in self.spreads) or 1.0
        for block, spread in zip(self.blocks, self.spreads):
            share = spread.sum(axis=1) / total
            frequency = (
                np.abs(block.slope) * np.tile(block.stencil.bandwidth, len(share))[block.gate]
            )
            pairs, pair = np.unique(block.copy * self.size + block.parameter, return_inverse=True)
            copy, parameter = np.divmod(pairs, self.size)
            summed = np.bincount(pair, frequency)
            coherent += np.bincount(parameter, share[copy] * summed**2, self.size)
            typical += np.bincount(block.parameter, share[block.copy] * frequency**2, self.size)
        return coherent, typical

    @cached_property
    def priors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Under the lean plan, ``Packing.prior`` of each block that measures something."""
        priors = []
        for block in (self.blocks[index] for index in self.measuring):
            weights = self.outer.used * 1.0 if self.linear is None else self.linear[0]
            shifted, read = block.packing.prior(block.weights(weights), self.linear is not None)
            if self.needs_features and self.linear is not None:
                _, read = block.packing.prior(block.weights(self.outer.used * 1.0), False)
            priors.append((shifted, read))
        return priors

    @cached_property
    def read_circuits(self) -> int:
        """The circuits that one estimate of the cost needs."""
        return sum(int(np.count_nonzero(spread)) for spread in self.read_spreads)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the cost is a fixed score on the outcomes of a single circuit."""
        single = len(self.blocks) == 1 and len(self.blocks[0].features) == 1
        fixed = single and not self.needs_features and self.scores[0] is not None
        return fixed and bool(self.spreads[0].all())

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
    structure = block.structure.folded(weights[0])
    return replace(block, structure=structure, unfold=weights[0] / (weights[0] @ weights[0]))
