"""Shares the shots of a gate among its circuits by their noise, and draws circuits if need be."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pennylane_icans.circuits.layout import Block, Layout
from pennylane_icans.planning.plan import Allocation, Generator, Measured, NoiseMemory, Plan
from pennylane_icans.planning.priority import draw_circuits
from pennylane_icans.planning.requests import Draw, GradientRequest

#: A circuit's measured variance counts beside this many shots at the mean variance of all.
PRIOR_SHOTS = 4.0
#: No circuit is taken to have less than this part of its prior variance, relative to all.
_LEAST_VARIANCE = 0.01
#: The weight that each step leaves to the variances of the steps before.
RETENTION = 0.85


class WeightedPlan(Plan):
    """Gives each circuit shots in proportion to its standard deviation in earlier steps."""

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        blocks = [layout.blocks[index] for index in layout.measuring]
        wanted = self._wanted_shots(layout, request)
        weights: Sequence[np.ndarray | None] | None = None
        if self.can_draw and request.draw:
            weights = draw_circuits(blocks, wanted, request.draw, self.min_shots, generator)
        return [
            self._in_whole_shots(block, shots, block_weights, request.fraction)
            for block, shots, block_weights in zip(blocks, wanted, weights or [None] * len(blocks))
        ]

    def _wanted_shots(self, layout: Layout, request: GradientRequest) -> list[np.ndarray]:
        """Return (copies, circuits) for each block: shots that need not be whole numbers."""
        relative = self._relative_variances(sum(prior.shape[1] for prior in layout.prior_variances))
        unshifted_shots = self._unshifted_shots(layout, request)
        wanted = []
        start = 0
        for index, prior in zip(layout.measuring, layout.prior_variances):
            block = layout.blocks[index]
            stop = start + prior.shape[1]
            deviation = np.sqrt(prior * relative[start:stop])
            start = stop

            # The columns hold the readings of the shifted circuits, and then the unshifted groups.
            readings = len(block.packing.gate)
            shots = _shifted_shots(block, request.shots, deviation[:, :readings])
            groups = deviation[:, readings:]
            if layout.needs_features:  # The cost may hang on a feature that hardly varies.
                groups = groups > 0
            total = groups.sum(axis=1, keepdims=True)
            used = (groups > 0).sum(axis=1, keepdims=True)
            shots[:, -groups.shape[1] :] = unshifted_shots * groups * used / (total + (total == 0))
            wanted.append(shots)
        return wanted

    def _in_whole_shots(
        self, block: Block, shots: np.ndarray, weights: np.ndarray | None, fraction: float
    ) -> Allocation:
        """Round the shots of the circuits that run, and keep them within the limits."""
        if weights is not None:
            shots = shots * weights
        runs = shots > 0
        groups = block.packing.shape[1]
        shots[:, :-groups] *= fraction
        shots = np.minimum(np.maximum(shots, self.min_shots), self.max_shots or 2.0**60)
        whole = (np.rint(shots) * runs).astype(np.int64)
        return Allocation(whole.reshape(-1, *block.packing.shape), weights)

    def _relative_variances(self, size: int) -> np.ndarray:
        """Return each variance over its prior, on a scale on which all together have 1."""
        scatter, freedom = self.memory.noise
        is_known = len(scatter) == len(freedom) == size and scatter.sum() > 0
        if not is_known:
            return np.ones(size)
        scatter = np.abs(scatter) * (freedom.sum() / scatter.sum())
        return (scatter + PRIOR_SHOTS) / (np.abs(freedom) + PRIOR_SHOTS) + _LEAST_VARIANCE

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
        pairs = zip(planned, ran)
        if any(before is not after and (before != after).any() for before, after in pairs):
            shifted = np.concatenate([shots[:, :-1] for shots in ran], axis=None)
            mean = shifted.sum() / max(1, np.count_nonzero(shifted))
            share = mean / request.shots.mean() or share
        return np.maximum(np.rint(request.shots * share), self.min_shots).astype(np.int64)

    def after(self, measured: Sequence[Measured]) -> Plan:
        """Add the scatter of the shots to the memory. That of another cost replaces it."""
        noise = self.memory.noise
        retention = RETENTION
        for samples in measured:
            new = NoiseMemory.of(samples.scatter(), samples.layout.prior_variances)
            noise = noise.plus(new, retention)
            retention = 1.0  # The points of one job count alike.
        return replace(self, memory=self.memory._replace(noise=noise))


def _shifted_shots(block: Block, shots: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Return (copies, circuits): the most shots that any gate in each circuit asks for."""
    packing = block.packing
    copies = len(deviation)
    wanted = np.zeros((copies, len(packing.pack)))
    if not deviation.size:
        return wanted
    deviation = deviation * np.abs(packing.coefficient)
    total = block.by_gate(deviation)
    circuits = block.by_gate(deviation > 0)
    of_gates = block.shots_of_gates(shots).reshape(total.shape)
    per_deviation = of_gates * circuits / (total + (total == 0))
    of_readings = per_deviation[:, packing.gate] * deviation
    cell = np.arange(copies)[:, None] * len(packing.pack) + packing.cell
    np.maximum.at(wanted.ravel(), cell.ravel(), of_readings.ravel())
    return wanted
