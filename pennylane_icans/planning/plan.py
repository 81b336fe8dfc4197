"""Decide how many shots each circuit of a step gets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.errors import one_of
from pennylane_icans.planning.layout import Block, Layout, Trace
from pennylane_icans.sampling.circuit import UNSHIFTED, Batch


class Demand(NamedTuple):
    """What a rule asks to have measured.

    Attributes:
        shots: for each parameter, the shots of each of its shifted circuits in each setting
        unshifted: the same for the unshifted circuit; 0 unless its value is wanted
        pooled: share a circuit's shots among its settings, at random and by weight (Rosalin)
        shares: factors on the shots of each setting, for all blocks in turn
        most: the most shots that such a factor may give a circuit
        least: the fewest, also when the step shrinks to fit a budget
        lean: use the lean plan, under which ``shots`` is a mean over a gate's circuits
        part: under the lean plan, a factor on ``shots``
        may_draw: whether it may draw among the circuits that deserve less than ``least``
        circuits: the most shifted circuits that it then runs
    """

    shots: np.ndarray
    unshifted: int = 0
    pooled: bool = False
    shares: np.ndarray | None = None
    most: int | None = None
    least: int = 2
    lean: bool = False
    part: float = 1.0
    may_draw: bool = False
    circuits: float = math.inf

    def scaled(self, factor: float) -> Demand:
        """The same with fewer shots. A factor of zero gives the smallest step."""
        if factor == 1:
            return self
        unshifted = self.unshifted and max(int(self.unshifted * factor), self.least)
        if self.lean:
            return self._replace(unshifted=unshifted, part=self.part * factor, may_draw=True)
        shots = np.maximum((self.shots * factor).astype(np.int64), self.least)
        return self._replace(
            shots=shots, unshifted=unshifted, shares=self.shares if factor else None
        )


class Plan(NamedTuple):
    """For each block, (copies, rows, settings) shots; if pooled, (copies, rows).

    Under the lean plan, ``gains`` holds for each block the weights of the circuits that were drawn.
    """

    demand: Demand
    shots: list[np.ndarray]
    gains: Any = None


def is_pooled(term_sampling: str | None) -> bool:
    """Read the ``term_sampling`` option."""
    return one_of("term_sampling", term_sampling, (None, "weighted_random_sampling")) is not None


def plan(layout: Layout, demand: Demand) -> Plan:
    """Shift rules times measurement settings times the allocation."""
    unshifted = demand.unshifted or (int(demand.shots.max()) if layout.needs_features else 0)
    shots, first = [], 0
    for block, spread, read in zip(layout.blocks, layout.spreads, layout.read_spreads):
        rows = _row_shots(block, demand.shots, unshifted)
        if demand.pooled:
            rows[:, :-1] *= spread.any(axis=1, keepdims=True)
            rows[:, -1] *= read.any(axis=1)
            shots.append(rows)
            continue
        each = rows[:, :, None] * (spread > 0)[:, None, :]
        each[:, -1] = unshifted * (read > 0)
        if demand.shares is not None:
            shares = demand.shares[first : first + spread.shape[1]]
            each = np.maximum(np.rint(each * shares).astype(np.int64), demand.least * (each > 0))
            each = np.minimum(each, demand.most) if demand.most else each
            first += spread.shape[1]
        shots.append(each)
    return Plan(demand, shots)


def _row_shots(block: Block, shots: np.ndarray, unshifted: int) -> np.ndarray:
    """A gate that several parameters feed is shifted once, at the largest of their shots."""
    copies, gates = block.gate_shape
    of_gate = np.zeros(copies * gates, dtype=np.int64)
    np.maximum.at(of_gate, block.gate, shots[block.parameter])
    rows = np.empty((copies, len(block.stencil.gate) + 1), dtype=np.int64)
    rows[:, :-1] = of_gate.reshape(copies, gates)[:, block.stencil.gate]
    rows[:, -1] = unshifted
    return rows


def pool_weights(layout: Layout, index: int, rows: int) -> np.ndarray:
    """(copies, rows, settings): the chance that a pooled shot goes to each setting."""
    spread = np.repeat(layout.spreads[index][:, None, :], rows, axis=1)
    spread[:, -1] = layout.read_spreads[index]
    total = spread.sum(axis=2, keepdims=True)
    return np.divide(spread, total, out=np.zeros_like(spread), where=total > 0)


def batches(
    trace: Trace, planned: Plan, generator: Callable[[object], np.random.Generator]
) -> list[Batch]:
    """What to run for each block that measures something."""
    result, drawn = [], planned.demand.pooled
    for index in trace.layout.measuring:
        block, shots = trace.layout.blocks[index], planned.shots[index]
        if drawn:
            chances = pool_weights(trace.layout, index, shots.shape[1])
            shots = generator(block.device).multinomial(shots, chances)
        shifts = block.stencil.shifts if len(block.stencil.gate) else UNSHIFTED
        circuit = block.circuit
        if planned.demand.lean:
            circuit, shifts = block.packing.circuit, block.packing.shifts
        result.append(Batch(circuit, block.device, trace.angles[index], shifts, shots, drawn))
    return result


def value_batches(traces: Sequence[Trace], shots: int) -> list[Batch]:
    """What to run for the cost at each trace, with ``shots`` for each circuit and setting."""
    if share_one_circuit(traces):
        (block,) = traces[0].layout.blocks
        angles = np.concatenate([trace.angles[0] for trace in traces])
        each = np.full((len(traces), 1, len(block.circuit.readout.settings)), shots)
        return [Batch(block.circuit, block.device, angles, UNSHIFTED, each)]
    result = []
    for layout, rows in traces:
        for index in layout.measuring:
            block, each = layout.blocks[index], shots * (layout.read_spreads[index] > 0)[:, None, :]
            result.append(Batch(block.circuit, block.device, rows[index], UNSHIFTED, each))
    return result


def look_batches(recorded: Sequence[tuple[Block, np.ndarray]], shots: int) -> list[Batch]:
    """What to run for all the features of some blocks at their angles."""
    return [
        Batch(block.circuit, block.device, angles, UNSHIFTED, np.full((len(angles), 1, n), shots))
        for block, angles in recorded
        if (n := len(block.circuit.readout.settings))
    ]


def share_one_circuit(traces: Sequence[Trace]) -> bool:
    """Whether all are points of one affine circuit that was traced once, and so make one batch."""
    layout = traces[0].layout
    return layout.is_plain and all(trace.layout is layout for trace in traces)
