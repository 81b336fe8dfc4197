"""All the calls of one circuit that differ only in their angles, and how those angles move."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pennylane.devices import Device

from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.circuits.jacobian import (
    NO_ENTRIES,
    Entries,
    Jacobian,
    LateEntries,
    LazyJacobian,
    gather_jacobian,
)
from pennylane_icans.circuits.packing import Packing
from pennylane_icans.circuits.shift_rules import ShiftRule
from pennylane_icans.circuits.stencil import Stencil
from pennylane_icans.memo import Memo


@dataclass(frozen=True, eq=False)
class Structure:
    """A circuit without its angles, and the shift rule of each angle.

    Attributes:
        gates_key: equal for traced circuits that differ only in what they measure
        derived: caches what plans work out for it, since a structure is kept from step to step
    """

    circuit: Circuit
    rules: tuple[ShiftRule, ...]
    gates_key: Hashable = None
    derived: Memo[Any] = field(default_factory=lambda: Memo(16), init=False)

    def stencil(self, slots: Sequence[int]) -> Stencil:
        """Return the shifts of the given angles."""
        return Stencil(slots, [self.rules[slot] for slot in slots])

    def packing(self, slots: Sequence[int]) -> Packing:
        """Return the circuits that shift the given angles one at a time and read all terms."""
        return self.derived.get(
            tuple(slots), lambda: Packing.gate_by_gate(self.circuit, self.stencil(slots))
        )

    def folded(self, weights: np.ndarray) -> Structure:
        """Return the same circuit with ``weights @ features`` as its only feature."""

        def make() -> Structure:
            readout = self.circuit.readout.folded(weights)
            return Structure(replace(self.circuit, readout=readout), self.rules)

        return self.derived.get(weights.tobytes(), make)


class GateFrequencies(NamedTuple):
    """How the gates of each parameter add up within a circuit.

    Attributes:
        coherent: the frequency if they all act together
        gates: their effective number
    """

    coherent: np.ndarray
    gates: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """All the copies of one circuit on one device: QNode calls, or the rows of a broadcast.

    Attributes:
        features: (copies, features): the place of each in the input of the classical part
        packing: the circuits that differentiate the trained gates. A plan may replace it.
        jacobian: the derivatives of the angles by the parameters
        unfold: multiplies the one feature of a folded block to stand for the original ones
        coherence: what a plan expects each parameter's curvature to be, as a multiple of the sum
            of those of its gates. The cross terms between gates are not measured.
    """

    structure: Structure
    device: Device
    features: np.ndarray
    packing: Packing
    jacobian: Jacobian | LazyJacobian
    unfold: np.ndarray | None = None
    coherence: np.ndarray | float = 1.0

    @classmethod
    def gather(
        cls,
        structure: Structure,
        device: Device,
        features: np.ndarray,
        entries: Sequence[Entries | LateEntries],
    ) -> Block:
        """Make a block from the entries of its Jacobian."""
        jacobian, slots = gather_jacobian(entries, copies=len(features))
        return cls(structure, device, features, structure.packing(slots.tolist()), jacobian)

    def of_copies(self, copies: np.ndarray) -> Block:
        """Return the block with only some of its copies, which must ascend."""
        gates = max(1, len(self.stencil.slots))
        kept = self.jacobian.of_copies(copies, gates)
        old_copy, gate_in_copy = np.divmod(kept.gate, gates)
        new_copy = np.searchsorted(copies, old_copy)
        renumbered = kept._replace(gate=new_copy * gates + gate_in_copy)
        return replace(self, features=self.features[copies], jacobian=renumbered)

    def unshifted(self) -> Block:
        """Return the same block with no gate to shift."""
        return replace(self, packing=self.structure.packing(()), jacobian=NO_ENTRIES)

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

    @property
    def gate(self) -> np.ndarray:
        """The gate of each Jacobian entry, counted through all copies."""
        return self.jacobian.whole().gate

    @property
    def parameter(self) -> np.ndarray:
        """The parameter of each Jacobian entry."""
        return self.jacobian.whole().parameter

    @property
    def slope(self) -> np.ndarray:
        """The value of each Jacobian entry."""
        return self.jacobian.whole().slope

    @cached_property
    def copy(self) -> np.ndarray:
        """The copy of each Jacobian entry."""
        return self.gate // max(1, len(self.stencil.slots))

    @cached_property
    def gate_in_copy(self) -> np.ndarray:
        """The gate of each Jacobian entry, counted within its copy as the stencil does."""
        return self.gate - self.copy * len(self.stencil.slots)

    @cached_property
    def _angle(self) -> np.ndarray:
        """The angle of each Jacobian entry, as a flat index into (copies, slots)."""
        return self.copy * len(self.circuit.slots) + self.stencil.slots[self.gate_in_copy]

    def moved(self, angles: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the (copies, slots) angles after the parameters change, to first order."""
        step = np.bincount(self._angle, self.slope * change[self.parameter], angles.size)
        return angles + step.reshape(angles.shape)

    def frequencies(self, size: int) -> GateFrequencies:
        """Return those of each of ``size`` parameters, as a mean over the copies."""
        copies = len(self.features)
        of_entries = np.abs(self.slope) * self.stencil.bandwidth[self.gate_in_copy]
        coherent = np.bincount(self.parameter, of_entries, size) / copies
        squares = np.bincount(self.parameter, of_entries**2, size) / copies
        return GateFrequencies(coherent, coherent**2 / np.where(squares > 0, squares, 1.0))

    def shots_of_gates(self, of_parameters: np.ndarray) -> np.ndarray:
        """Return, flat over (copies, gates), the most shots of any parameter that feeds each."""
        shots = np.zeros(math.prod(self.gate_shape), dtype=of_parameters.dtype)
        np.maximum.at(shots, self.gate, of_parameters[self.parameter])
        return shots

    def by_gate(self, readings: np.ndarray) -> np.ndarray:
        """Sum an array of shape (copies, readings) over the readings of each gate."""
        copies, gates = self.gate_shape
        gate = self.packing.gate
        if copies != 1:
            gate = (np.arange(copies)[:, None] * gates + gate).ravel()
        return np.bincount(gate, readings.ravel(), copies * gates).reshape(copies, gates)

    def to_parameters(
        self, per_gate: np.ndarray, factor: np.ndarray | float, size: int
    ) -> np.ndarray:
        """Sum (copies, gates) over each parameter's gates, times ``factor`` for each entry."""
        return np.bincount(self.parameter, factor * per_gate.ravel()[self.gate], size)

    def weights(self, of_features: np.ndarray) -> np.ndarray:
        """Pick this block's (copies, features) out of the derivative of the classical part."""
        if self.unfold is None:
            return of_features[self.features]
        return np.ones((len(self.features), 1))

    def store(self, m: np.ndarray, means: np.ndarray) -> None:
        """Write this block's estimated features into the input of the classical part."""
        m[self.features] = means if self.unfold is None else means * self.unfold
