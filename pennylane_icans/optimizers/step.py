"""One call of ``step``: what an optimizer may ask to have measured, within the budget."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.estimate import GradientEstimate, Measured, measure
from pennylane_icans.gradients.values import estimate_values
from pennylane_icans.limits import MAX_STEP_SHOTS, check_step_shots
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.plan import Demand, plan, shrink
from pennylane_icans.sampling.circuit import Ledger
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import trace


@dataclass
class Step:
    """The cost, the budget and the ledger of the step in progress.

    Attributes:
        wants_value: whether the caller asked for the cost as well
        room: the shots that are left of the budget, if there is one
        may_shrink: whether a step that does not fit may be scaled down
    """

    cost: Callable[..., Any]
    arguments: Arguments
    kwargs: dict[str, Any]
    wants_value: bool
    sampler: Sampler
    room: int | None
    may_shrink: bool
    ledger: Ledger = field(default_factory=Ledger)

    def trace(self, x: np.ndarray) -> Trace:
        """Trace the cost at ``x``."""
        return trace(self.cost, self.arguments, self.kwargs, x)

    def gradient(
        self, traced: Trace, demand: Demand, least: int, reserve: int = 0
    ) -> tuple[GradientEstimate, Measured]:
        """Measure ``demand``, scaled down to fit if need be, but not below ``least`` shots.

        ``reserve`` shots of the budget are left for the rest of the step.
        """
        if self.wants_value and not demand.unshifted:
            demand = demand._replace(unshifted=int(demand.shots.max()))
        planned = plan(traced.layout, demand)
        if planned.total + reserve > self._ceiling:
            planned = shrink(traced.layout, demand, least, self._ceiling - reserve)
        self._check(planned.total + reserve)
        measured = measure(traced, planned, self.sampler, self.ledger)
        return measured.estimate(planned.demand, self.ledger), measured

    def values(self, traces: Sequence[Trace], shots: int) -> tuple[list[float], int]:
        """The cost at each trace, and the shots that each circuit got."""
        circuits = sum(traced.layout.read_circuits for traced in traces)
        if circuits * shots > self._ceiling:
            shots = max(2, self._ceiling // circuits)
        self._check(circuits * shots)
        return estimate_values(traces, shots, self.sampler, self.ledger), shots

    def record(
        self, gradient: np.ndarray, shots: np.ndarray, value: float | None
    ) -> GradientEstimate:
        """The record of a step that estimated no variance."""
        spent = self.ledger.shots, self.ledger.circuits, self.ledger.calls
        return GradientEstimate(gradient, np.full(len(shots), np.nan), shots, *spent, value)

    @property
    def _ceiling(self) -> int:
        if self.room is None or not self.may_shrink:
            return MAX_STEP_SHOTS
        return min(self.room - self.ledger.shots, MAX_STEP_SHOTS)

    def _check(self, shots: int) -> None:
        if self.room is not None and self.ledger.shots + shots > self.room:
            raise ShotBudgetExhausted(
                f"The smallest step needs {shots:,} shots, and {max(self.room, 0):,} are left of "
                "the shot budget. Raise shot_budget to go on."
            )
        check_step_shots(shots)
