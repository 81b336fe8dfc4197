"""The records of a traced cost: its blocks of circuits, their angles, and its classical part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.block import Block, Structure
from pennylane_icans.circuits.jacobian import MANY_ROWS
from pennylane_icans.circuits.outer import Outer, SumOfFeatures

__all__ = ["MANY_ROWS", "Block", "Layout", "Structure", "Trace"]

#: Above this many features, a fixed weighted sum of them is measured as a single one.
_MOST_UNFOLDED = 256


class Trace(NamedTuple):
    """A cost at one point: its layout, and the (copies, slots) angles of each block."""

    layout: Layout
    angles: list[np.ndarray]

    @classmethod
    def of_circuits(cls, recorded: Sequence[tuple[Block, np.ndarray]], features: int) -> Trace:
        """Make the trace of an unknown function of all that some blocks measure."""
        layout = Layout(
            blocks=[block for block, _ in recorded],
            outer=SumOfFeatures(features),
            size=0,
            angles_are_affine=True,
            linear=None,
            needs_features=True,
        )
        return cls(layout, [angles for _, angles in recorded])


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything about a traced cost but the values of its angles.

    Attributes:
        outer: the classical part, a function of the features and the parameters
        size: the number of parameters
        linear: the derivatives of the classical part by the features and by the parameters, if it
            is affine in the features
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
        linear = None
        needs_features = True
        if outer.degree <= 1:
            by_features, by_parameters = linear = outer.gradient(np.zeros(outer.n_features))
            if not (np.isfinite(by_features).all() and np.isfinite(by_parameters).all()):
                raise ValueError("The cost weighs a measurement by infinity. Check its divisors.")
            needs_features = outer.has_terms and outer.terms_weigh_features()
            if not needs_features:
                blocks = [_folded(block, by_features) for block in blocks]
        return Trace(cls(blocks, outer, size, affine, linear, needs_features), angles)

    @cached_property
    def unshifted(self) -> Layout:
        """The same cost with no gate to shift, which is all that its value needs."""
        return replace(self, blocks=[block.unshifted() for block in self.blocks])

    @cached_property
    def measuring(self) -> list[int]:
        """The indices of the blocks that measure something."""
        return [index for index, block in enumerate(self.blocks) if block.circuit.readout.settings]

    @cached_property
    def spreads(self) -> list[np.ndarray]:
        """For each block, (copies, groups): half the range that each group adds to the cost."""
        if self.linear is None:
            return self.unshifted_spreads
        by_features, _ = self.linear
        return [block.circuit.readout.spread(block.weights(by_features)) for block in self.blocks]

    @cached_property
    def unshifted_spreads(self) -> list[np.ndarray]:
        """The same for the unshifted circuits, which must serve every feature that is used."""
        if not self.needs_features:
            return self.spreads
        used = self.outer.used.astype(float)
        return [_spread_at_unknown_weights(block, block.weights(used)) for block in self.blocks]

    @cached_property
    def scores(self) -> list[np.ndarray | None]:
        """For each block, (copies, classes): what each outcome adds to the cost, if it is fixed."""
        return [self._scores_of(block) for block in self.blocks]

    def _scores_of(self, block: Block) -> np.ndarray | None:
        readout = block.circuit.readout
        if self.linear is None or readout.is_wide or not readout.settings:
            return None
        by_features, _ = self.linear
        return readout.classes.scores(block.weights(by_features))

    @cached_property
    def prior_variances(self) -> list[np.ndarray]:
        """``Packing.prior_variances`` of each block that measures something."""
        used = self.outer.used.astype(float)
        return [self._prior_variances_of(self.blocks[index], used) for index in self.measuring]

    def _prior_variances_of(self, block: Block, used: np.ndarray) -> np.ndarray:
        packing = block.packing
        if self.linear is None:
            return packing.prior_variances(block.weights(used), are_known=False)
        by_features, _ = self.linear
        variances = packing.prior_variances(block.weights(by_features), are_known=True)
        if self.needs_features:  # The unshifted circuits then serve features of any weight.
            unshifted = slice(len(packing.gate), None)
            of_used = packing.prior_variances(block.weights(used), are_known=False)
            variances[:, unshifted] = of_used[:, unshifted]
        return variances

    @cached_property
    def prior_features(self) -> np.ndarray:
        """The features if all outcomes were equally likely."""
        features = np.zeros(self.outer.n_features)
        for block in self.blocks:
            block.store(features, block.circuit.readout.prior_features)
        return features

    @cached_property
    def prior_value(self) -> float:
        """The cost if all outcomes were equally likely."""
        return self.outer.value(self.prior_features)


def _spread_at_unknown_weights(block: Block, used: np.ndarray) -> np.ndarray:
    """Return the (copies, groups) spread if each used feature has some weight of size one."""
    readout = block.circuit.readout
    spread = readout.spread(used)
    for group, setting in enumerate(readout.settings):
        # Equal weights give a distribution no spread, since its entries add up to one.
        for marginal in setting.marginals:
            spread[:, group] += 0.5 * used[:, marginal.features].all(axis=1)
    return spread


def _folded(block: Block, of_features: np.ndarray) -> Block:
    """Measure a block's many features as one weighted sum, if all copies have the same weights."""
    if block.features.shape[1] <= _MOST_UNFOLDED:
        return block
    of_copies = of_features[block.features]  # (copies, features)
    weights = of_copies[0]
    if (of_copies != weights).any() or not weights.any():
        return block
    structure = block.structure.folded(weights)
    return replace(
        block,
        structure=structure,
        packing=structure.packing(block.stencil.slots.tolist()),
        unfold=weights / (weights @ weights),
    )
