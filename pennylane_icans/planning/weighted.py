"""Shares the shots of a gate among its circuits by their noise, and draws circuits if need be.

Where a step cannot afford every circuit, they are drawn by priority sampling (Duffield, Lund and
Thorup, J. ACM 54, 32). That has no bias even if the threshold is then moved to fit a budget.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_icans.circuits.layout import Block, Layout
from pennylane_icans.planning.plan import Allocation, Generator, NoiseMemory, Plan
from pennylane_icans.planning.requests import Draw, GradientRequest

#: A circuit's measured variance counts beside this many shots at the mean variance of all.
_PRIOR_SHOTS = 4.0
#: No circuit is taken to have less than this part of its prior variance, relative to all.
_LEAST_VARIANCE = 0.01
#: The weight that each step leaves to the variances of the steps before.
_MEMORY = 0.85


class WeightedPlan(Plan):
    """Gives each circuit shots in proportion to its standard deviation in earlier steps."""

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        blocks = [layout.blocks[index] for index in layout.measuring]
        relative = self._relative_variances(sum(p.shape[1] for p in layout.prior_variances))
        unshifted_shots, wanted, start = self._unshifted_shots(layout, request), [], 0
        for block, prior in zip(blocks, layout.prior_variances):
            readings, stop = len(block.packing.gate), start + prior.shape[1]
            deviation, start = np.sqrt(prior * relative[start:stop]), stop
            shots = _shifted_shots(block, request.shots, deviation[:, :readings])
            groups = deviation[:, readings:]
            # A cost that is not linear may hang on a feature that hardly varies.
            groups = groups > 0 if layout.needs_features else groups
            total, used = (part.sum(axis=1, keepdims=True) for part in (groups, groups > 0))
            shots[:, -groups.shape[1] :] = unshifted_shots * groups * used / (total + (total == 0))
            wanted.append(shots)

        allocations, draw = [], request.draw if self.can_draw else None
        drawn = draw and _draw_circuits(blocks, wanted, draw, self.min_shots, generator)
        for block, shots, weights in zip(blocks, wanted, drawn or [None] * len(blocks)):
            shots = shots if weights is None else shots * weights
            runs = shots > 0
            shots[:, : -block.packing.shape[1]] *= request.fraction
            shots = np.minimum(np.maximum(shots, self.min_shots), self.max_shots or 2.0**60)
            whole = (np.rint(shots) * runs).astype(np.int64)
            allocations.append(Allocation(whole.reshape(-1, *block.packing.shape), weights))
        return allocations

    def _relative_variances(self, size: int) -> np.ndarray:
        """Return each variance over its prior, on a scale on which all together have 1."""
        scatter, freedom = self.memory
        if not len(scatter) == len(freedom) == size or not (total := scatter.sum()) > 0:
            return np.ones(size)
        scatter = np.abs(scatter) * (freedom.sum() / total)
        return (scatter + _PRIOR_SHOTS) / (np.abs(freedom) + _PRIOR_SHOTS) + _LEAST_VARIANCE

    def shrink(self, request: GradientRequest, factor: float) -> GradientRequest:
        smaller = super().shrink(request, factor)
        if not self.can_draw:
            return smaller
        draw = (request.draw or Draw())._replace(fraction=request.fraction * factor)
        return smaller._replace(shots=request.shots, draw=draw)

    def shots_as_run(
        self,
        layout: Layout,
        request: GradientRequest,
        planned: Sequence[np.ndarray],
        ran: Sequence[np.ndarray],
    ) -> np.ndarray:
        share = request.fraction
        if any(a is not b and (a != b).any() for a, b in zip(planned, ran)):
            shifted = np.concatenate([shots[:, :-1] for shots in ran], axis=None)
            mean = shifted.sum() / max(1, np.count_nonzero(shifted))
            share = mean / request.shots.mean() or share
        return np.maximum(np.rint(request.shots * share), self.min_shots).astype(np.int64)

    def learn(self, measured: Sequence[Any]) -> None:
        """Add the scatter of the shots to the memory. That of another cost replaces it."""
        factor = _MEMORY
        for samples in measured:
            scatters, freedoms = [np.zeros(0)], [np.zeros(0)]
            for (scatter, shots), prior in zip(samples.scatter(), samples.layout.prior_variances):
                scatters.append((scatter / np.where(prior > 0, prior, np.inf)).sum(axis=0))
                freedoms.append(np.maximum(shots - 1.0, 0).sum(axis=0))
            new = NoiseMemory(np.concatenate(scatters), np.concatenate(freedoms))
            if new.scatter.shape == self.memory.scatter.shape:
                new = NoiseMemory(*(factor * old + added for old, added in zip(self.memory, new)))
            self.memory, factor = new, 1.0


def _shifted_shots(block: Block, shots: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Return (copies, circuits): the most shots that any gate in each circuit asks for."""
    packing, copies = block.packing, len(deviation)
    wanted = np.zeros((copies, len(packing.pack)))
    if not deviation.size:
        return wanted
    deviation = deviation * np.abs(packing.coefficient)
    total, circuits = block.by_gate(deviation), block.by_gate(deviation > 0)
    of_gates = block.shots_of_gates(shots).reshape(total.shape) * circuits / (total + (total == 0))
    cell = np.arange(copies)[:, None] * len(packing.pack) + packing.cell
    np.maximum.at(wanted.ravel(), cell.ravel(), (of_gates[:, packing.gate] * deviation).ravel())
    return wanted


def _draw_circuits(
    blocks: list[Block], wanted: list[np.ndarray], draw: Draw, min_shots: int, generator: Generator
) -> list[Any] | None:
    """Return the ``Allocation.weights`` of each block, or None if every circuit runs.

    The shifts of a pack are drawn together, since only their difference is small. A circuit is
    sure to run if it deserves half of ``min_shots``.
    """
    if not blocks:
        return None
    means, sizes = [], []
    for block, shots in zip(blocks, wanted):
        pack, packs = block.packing.pack + 1, block.packing.packs + 1
        size = np.bincount(pack, minlength=packs)[1:]
        flat = (np.arange(len(shots))[:, None] * packs + pack).ravel()
        total = np.bincount(flat, shots.ravel(), len(shots) * packs).reshape(-1, packs)[:, 1:]
        means.append(total / size)
        sizes += [size] * len(shots)
    mean, size = np.concatenate(means, axis=None), np.concatenate(sizes)
    live, threshold = np.flatnonzero(mean), 2 * draw.fraction / min_shots
    fewest = max(2, *(block.gate_shape[1] for block in blocks))
    is_affordable = size[live].sum() <= draw.most_circuits
    if len(live) <= fewest or (is_affordable and threshold * mean[live].min() >= 1):
        return None

    priority = (1 - generator(blocks[0].device).random(len(live))) / mean[live]
    order = np.argsort(priority)
    if not is_affordable:
        fits = np.searchsorted(np.cumsum(size[live][order]), draw.most_circuits, side="right")
        threshold = min(threshold, priority[order[fits]])
    threshold = max(threshold, priority[order[fewest]])
    weights = np.zeros(len(mean))
    weights[live] = (priority < threshold) / np.minimum(1, threshold * mean[live])
    parts = np.split(weights, np.cumsum([own.size for own in means])[:-1])
    return [
        np.hstack([part.reshape(own.shape), np.ones((len(own), 1))])[:, block.packing.pack]
        for block, own, part in zip(blocks, means, parts)
    ]
