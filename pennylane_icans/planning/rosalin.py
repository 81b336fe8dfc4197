"""Weighted random sampling (Rosalin: Arrasmith et al., arXiv:2004.06252) as a plan."""

from typing import Any

import numpy as np

from pennylane_icans.circuits.layout import Layout
from pennylane_icans.planning.plan import Allocation, Generator, Plan
from pennylane_icans.planning.requests import GradientRequest


class RosalinPlan(Plan):
    """The paper's plan, but each shot measures one group, drawn in proportion to its weight."""

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        allocations = []
        for index in layout.measuring:
            block = layout.blocks[index]
            rows = self._shots_of_rows(layout, block, request)
            weights = np.repeat(layout.spreads[index][:, None, :], rows.shape[1], axis=1)
            weights[:, -1] = layout.unshifted_spreads[index]
            total = weights.sum(axis=2, keepdims=True)
            chances = np.divide(weights, total, out=np.zeros_like(weights), where=total > 0)
            shots = generator(block.device).multinomial(rows * weights.any(axis=2), chances)
            allocations.append(Allocation(shots, chances=chances))
        return allocations

    def shots_as_run(self, layout: Layout, request: GradientRequest, *_: Any) -> np.ndarray:
        """Shots beyond those that were drawn are discarded, so the request stands."""
        return request.shots
