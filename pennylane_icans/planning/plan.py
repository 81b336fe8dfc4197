"""The interface of a measurement plan, whose simplest case is the plan of the iCANS paper."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Block, Layout, Trace
from pennylane_icans.planning.requests import Draw, GradientRequest

#: Returns the random generator of a step. It is given the device, which may have to seed it.
Generator = Callable[[Any], np.random.Generator]


class Allocation(NamedTuple):
    """The shots of the circuits of one block, and how chance entered into them.

    Attributes:
        shots: (copies, rows, groups)
        weights: if circuits were drawn, (copies, circuits): one over the chance of each that runs
        chances: if the shots of a row were drawn among its groups, the chance of each
    """

    shots: np.ndarray
    weights: np.ndarray | None = None
    chances: np.ndarray | None = None


class Aim(NamedTuple):
    """The size of a gradient whose shots the plan shares among the parameters itself.

    Attributes:
        shots: those of all its circuits together
        horizon: the plan may leave out what so many shots could not tell from zero
        most_circuits: the most circuits that it should have
    """

    shots: float
    horizon: float
    most_circuits: float = math.inf


class NoiseMemory(NamedTuple):
    """What earlier steps found of the noise of each reading and group, for all blocks in turn.

    The focused plan keeps the two sums of its audit here instead.

    Attributes:
        scatter: the squared deviations of its shots from their mean, over the prior variance
        freedom: their degrees of freedom
    """

    scatter: np.ndarray = np.zeros(0)
    freedom: np.ndarray = np.zeros(0)


class Plan:
    """Decides which circuits a request runs, and with how many shots.

    This base class is the paper's plan. It shifts one gate at a time, reads every term, and gives
    all the circuits of a gate the same shots. Other plans override what they do differently.

    Args:
        min_shots: the fewest shots of a circuit, also when a step shrinks to fit a budget
        max_shots: the most shots of a circuit
        memory: what the plan has learnt in earlier steps; ``learn`` replaces it
    """

    #: What the progress bar and the result call the plan. ``pack`` may make it more exact.
    name = "paper"
    #: Whether the plan honours ``GradientRequest.draw``.
    can_draw: ClassVar[bool] = False

    def __init__(
        self, min_shots: int = 2, max_shots: int | None = None, memory: NoiseMemory | None = None
    ) -> None:
        self.min_shots, self.max_shots = min_shots, max_shots
        self.memory = memory or NoiseMemory()

    def pack(self, traced: Trace) -> Trace:
        """Return the same cost with the measurement groups and packings that this plan runs."""
        return traced

    def can_focus(self, traced: Trace) -> bool:
        """Tell whether the plan can predict which derivatives matter in a run from this start."""
        return False

    def focus(
        self, traced: Trace, x: np.ndarray, aim: Aim, generator: Generator
    ) -> GradientRequest:
        """Return the request for a gradient of a given size at ``x``, where the cost was traced.

        A plan that can focus leaves out what is too small to matter. Others share the shots evenly.
        """
        layout, probe = self.pack(traced).layout, GradientRequest(x, np.full(len(x), 100), 100)
        unit = sum(own.shots.sum() for own in self.allocate(layout, probe, generator)) / 100
        each = aim.shots / max(unit, 1)
        shots = max(int(each), self.min_shots)
        draw = Draw(min(1.0, each / shots), aim.most_circuits)
        return GradientRequest(x, np.full(len(x), shots), shots, draw)

    def count_alike(self, traced: Trace) -> np.ndarray:
        """Return for each parameter how many have gates that flip the same qubits, itself included.

        Repeated layers give such parameters. Near a basis state their moves add up.
        """
        return np.ones(traced.layout.size)

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        """Return the shots of each block of a packed layout that measures something."""
        allocations = []
        for index in layout.measuring:
            rows = self._shots_of_rows(layout, layout.blocks[index], request)
            shots = rows[:, :, None] * (layout.spreads[index] > 0)[:, None, :]
            shots[:, -1] = rows[:, -1:] * (layout.unshifted_spreads[index] > 0)
            allocations.append(Allocation(shots))
        return allocations

    def _shots_of_rows(self, layout: Layout, block: Block, request: GradientRequest) -> np.ndarray:
        """Return (copies, rows). A gate is shifted once, however many parameters feed it."""
        rows = np.empty((len(block.features), block.packing.shape[0]), dtype=np.int64)
        if rows.shape[1] > 1:
            of_gates = block.shots_of_gates(request.shots).reshape(block.gate_shape)
            rows[:, :-1] = of_gates[:, block.stencil.gate]
        rows[:, -1] = self._unshifted_shots(layout, request)
        return rows

    def _unshifted_shots(self, layout: Layout, request: GradientRequest) -> int:
        if request.unshifted_shots or not layout.needs_features:
            return request.unshifted_shots
        return max(self.min_shots, int(request.shots.max() * request.fraction))

    def shrink(self, request: GradientRequest, factor: float) -> GradientRequest:
        """Return a request with fewer shots. A factor of zero gives the smallest step."""
        unshifted = request.unshifted_shots
        return request._replace(
            shots=np.maximum((request.shots * factor).astype(np.int64), self.min_shots),
            unshifted_shots=unshifted and max(int(unshifted * factor), self.min_shots),
        )

    def shots_as_run(
        self,
        layout: Layout,
        request: GradientRequest,
        planned: Sequence[np.ndarray],
        ran: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Return each parameter's shots, changed as a provider changed those of its circuits."""
        if all(a is b for a, b in zip(planned, ran)):
            return request.shots
        totals = np.zeros((2, layout.size))
        for index, *both in zip(layout.measuring, planned, ran):
            block = layout.blocks[index]
            for total, shots in zip(totals, both):
                of_readings = shots.reshape(len(shots), -1)[:, block.packing.cell]
                total += block.to_parameters(block.by_gate(of_readings), 1, layout.size)
        factor = np.divide(totals[1], totals[0], out=np.ones(layout.size), where=totals[0] > 0)
        return np.maximum(np.rint(request.shots * factor), 1).astype(np.int64)

    def learn(self, measured: Sequence[Any]) -> None:
        """Take note of the ``Samples`` of a step. The paper's plan has no use for them."""
