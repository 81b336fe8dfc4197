"""The parts of a cost that have no prediction, such as an overlap, within a focused step.

Each takes the circuits of the lean plan. Their noise is learnt from the earlier steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pennylane_icans.circuits.block import Block
from pennylane_icans.molecules.point import Part
from pennylane_icans.molecules.selection import Offer
from pennylane_icans.planning.lean.plan import lean_block
from pennylane_icans.planning.plan import NoiseMemory
from pennylane_icans.planning.weighted import PRIOR_SHOTS, RETENTION


@dataclass(frozen=True, eq=False)
class LeanPart:
    """A part with the circuits of the lean plan.

    Attributes:
        size: the number of parameters
        prior: (copies, readings and then groups): the variance of one shot at random outcomes
        deviation: the same shape: the standard deviation that earlier steps suggest
    """

    block: Block
    angles: np.ndarray
    size: int
    prior: np.ndarray
    deviation: np.ndarray

    @property
    def unshifted_deviation(self) -> np.ndarray:
        """(copies, groups): the standard deviation of one shot of each unshifted circuit."""
        return self.deviation[:, len(self.block.packing.gate) :]

    @cached_property
    def _of_readings(self) -> np.ndarray:
        """(copies, readings): the noise that one shot adds to the derivative by an angle."""
        packing = self.block.packing
        return self.deviation[:, : len(packing.gate)] * np.abs(packing.coefficient)

    @cached_property
    def offer(self) -> Offer:
        """All its circuits, for the selector to take or to leave for each parameter."""
        block = self.block
        deviation = block.by_gate(self._of_readings)
        circuits = block.by_gate(self._of_readings > 0)
        return Offer.whole(
            deviation=block.to_parameters(deviation, np.abs(block.slope), self.size),
            circuits=block.to_parameters(circuits, 1, self.size).astype(np.int64),
        )

    def shares_of_circuits(self, of_parameters: np.ndarray) -> np.ndarray:
        """Turn each parameter's share of the shots into (copies, shifted rows, groups)."""
        block = self.block
        packing = block.packing
        per_deviation = of_parameters / np.maximum(self.offer.deviation[:, 0], 1e-300)
        of_gates = np.zeros(block.gate_shape)
        of_entries = per_deviation[block.parameter] * np.abs(block.slope)
        np.maximum.at(of_gates.reshape(-1), block.gate, of_entries)
        shares = np.zeros((len(of_gates), len(packing.pack)))
        of_readings = of_gates[:, packing.gate] * self._of_readings
        np.maximum.at(shares.T, packing.cell, of_readings.T)
        return shares.reshape(-1, *packing.shape)[:, :-1]


def lean_parts(parts: Sequence[Part], size: int, memory: NoiseMemory) -> list[LeanPart]:
    """Plan some parts, with the noise that the memory holds of them, if it does."""
    blocks = [lean_block(part.block) for part in parts]
    priors = [
        block.packing.prior_variances(part.weights, are_known=True)
        for part, block in zip(parts, blocks)
    ]
    widths = [prior.shape[1] for prior in priors]
    relative = np.ones(sum(widths))
    if len(memory.scatter) == len(memory.freedom) == sum(widths):
        relative = (np.abs(memory.scatter) + PRIOR_SHOTS) / (np.abs(memory.freedom) + PRIOR_SHOTS)
    of_parts = np.split(relative, np.cumsum(widths)[:-1])
    return [
        LeanPart(
            block=replace(block, coherence=block.frequencies(size).gates),
            angles=part.angles,
            size=size,
            prior=prior,
            deviation=np.sqrt(prior * of_part),
        )
        for part, block, prior, of_part in zip(parts, blocks, priors, of_parts)
    ]


def noise_after(
    memory: NoiseMemory,
    parts: Sequence[LeanPart],
    scatters: Sequence[tuple[np.ndarray, np.ndarray]],
) -> NoiseMemory:
    """Return the memory with the squared deviations and the shots of each part in one more step."""
    new = NoiseMemory.of(scatters, [part.prior for part in parts])
    return memory.plus(new, RETENTION)
