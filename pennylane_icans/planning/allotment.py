"""The shots of each circuit under the lean plan, and which circuits run at all.

Where a step cannot afford every circuit, they are drawn by priority sampling (Duffield, Lund and
Thorup, J. ACM 54, 32). That has no bias even if the threshold is then moved to fit a budget.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pennylane_icans.planning.layout import Block, Layout
from pennylane_icans.planning.plan import Demand, Plan

#: A circuit's measured variance counts beside this many shots at the variance of all.
_PRIOR_SHOTS = 4.0
#: No circuit is taken to have less than this part of its prior variance, relative to all.
_LEAST_VARIANCE = 0.01
#: The weight that each step leaves to the variances of the steps before.
_MEMORY = 0.85


class Variances(NamedTuple):
    """What earlier steps found of each reading and then each setting, for all blocks in turn.

    Attributes:
        scatter: the squared deviations of its shots from their mean, over the prior variance
        freedom: their degrees of freedom
    """

    scatter: np.ndarray = np.zeros(0)
    freedom: np.ndarray = np.zeros(0)

    def plus(self, new: Variances) -> Variances:
        """With one more step. That of another cost replaces them."""
        if new.scatter.shape != self.scatter.shape:
            return new
        return Variances(*(_MEMORY * old + added for old, added in zip(self, new)))

    def relative(self, size: int) -> np.ndarray:
        """Each variance over its prior, on a scale on which all together have 1."""
        if not len(self.scatter) == len(self.freedom) == size or not self.scatter.sum() > 0:
            return np.ones(size)
        scatter = np.abs(self.scatter) * (self.freedom.sum() / self.scatter.sum())
        return (scatter + _PRIOR_SHOTS) / (np.abs(self.freedom) + _PRIOR_SHOTS) + _LEAST_VARIANCE


def allot(
    layout: Layout,
    demand: Demand,
    known: Variances,
    generator: Callable[[object], np.random.Generator],
) -> Plan:
    """Share each gate's shots among its circuits by their standard deviations."""
    blocks = [layout.blocks[index] for index in layout.measuring]
    relative = known.relative(sum(a.shape[1] + b.shape[1] for a, b in layout.priors))
    unshifted = demand.unshifted
    if layout.needs_features and not unshifted:
        unshifted = max(demand.least, int(demand.shots.max() * demand.part))
    wanted, start = [], 0
    for block, (shifted, read) in zip(blocks, layout.priors):
        middle = start + shifted.shape[1]
        each = _shifted(block, demand.shots, shifted * relative[start:middle])
        start = middle + read.shape[1]
        # A cost that is not linear may hang on a feature that hardly varies.
        deviation = read > 0 if layout.needs_features else np.sqrt(read * relative[middle:start])
        mean = deviation.sum(axis=1, keepdims=True) / np.maximum(
            (read > 0).sum(1, keepdims=True), 1
        )
        each[:, -read.shape[1] :] = unshifted * deviation / np.where(mean > 0, mean, 1)
        wanted.append(each)

    shots: list[np.ndarray] = [np.zeros(0)] * len(layout.blocks)
    gains = _gains(blocks, wanted, demand, generator)
    for index, block, each, gain in zip(layout.measuring, blocks, wanted, gains):
        factor = np.full(each.shape, demand.part) if gain is None else demand.part * gain
        factor[:, -block.packing.shape[1] :] = 1
        count = np.rint(np.clip(each * factor, demand.least, demand.most or 2.0**60))
        count *= each > 0 if gain is None else each * gain > 0
        shots[index] = count.astype(np.int64).reshape(len(each), *block.packing.shape)
    return Plan(demand, shots, dict(zip(layout.measuring, gains)))


def _shifted(block: Block, shots: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(copies, circuits): the most that any gate in a circuit asks for."""
    packing, (copies, gates) = block.packing, block.gate_shape
    of_gate = np.zeros(copies * gates)
    np.maximum.at(of_gate, block.gate, shots[block.parameter].astype(float))
    deviation = (np.sqrt(variance) * np.abs(packing.coefficient)).ravel()
    offsets = np.arange(copies)[:, None]
    gate = (offsets * gates + packing.gate).ravel()
    total = np.bincount(gate, deviation, len(of_gate))
    of_gate *= np.bincount(gate, deviation > 0, len(of_gate)) / np.where(total > 0, total, 1)
    wanted = np.zeros(copies * len(packing.unit))
    cell = (offsets * len(packing.unit) + packing.cell).ravel()
    np.maximum.at(wanted, cell, of_gate[gate] * deviation)
    return wanted.reshape(copies, -1)


def _gains(
    blocks: list[Block],
    wanted: list[np.ndarray],
    demand: Demand,
    generator: Callable[[object], np.random.Generator],
) -> list[np.ndarray | None]:
    """(copies, circuits): one over the chance of each that was drawn, and zero for the others.

    The shifts of a pack are drawn together, since only their difference is small. A circuit is
    sure to run if it deserves half of the least shots. None stands for a block that runs whole.
    """
    everything: list[np.ndarray | None] = [None] * len(blocks)
    if not (demand.may_draw and blocks):
        return everything
    weights, sizes = [], []
    for block, each in zip(blocks, wanted):
        unit, units = block.packing.unit + 1, block.packing.units + 1
        size = np.bincount(unit, minlength=units)[1:]
        flat = (np.arange(len(each))[:, None] * units + unit).ravel()
        total = np.bincount(flat, each.ravel(), len(each) * units).reshape(-1, units)[:, 1:]
        weights.append(total / size)
        sizes.append(np.tile(size, len(each)))
    weight, size = np.concatenate(weights, axis=None), np.concatenate(sizes)
    live = np.flatnonzero(weight)
    threshold = 2 * demand.part / demand.least
    fewest = max(2, *(block.gate_shape[1] for block in blocks))
    is_affordable = size[live].sum() <= demand.circuits
    if len(live) <= fewest or (is_affordable and threshold * weight[live].min() >= 1):
        return everything

    priority = (1 - generator(blocks[0].device).random(len(live))) / weight[live]
    order = np.argsort(priority)
    if not is_affordable:
        fits = np.searchsorted(np.cumsum(size[live][order]), demand.circuits, side="right")
        threshold = min(threshold, priority[order[fits]])
    threshold = max(threshold, priority[order[fewest]])
    gain = np.zeros(len(weight))
    gain[live] = (priority < threshold) / np.minimum(1, threshold * weight[live])
    parts = np.split(gain, np.cumsum([own.size for own in weights])[:-1])
    return [
        np.hstack([part.reshape(own.shape), np.ones((len(own), 1))])[:, block.packing.unit]
        for block, own, part in zip(blocks, weights, parts)
    ]
