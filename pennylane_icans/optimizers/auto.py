"""The optimizer that needs no step size and no Lipschitz constant."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from pennylane_icans.errors import shot_count, whole_number
from pennylane_icans.gradients.curvature import geometry, landscape
from pennylane_icans.gradients.estimate import GradientEstimate
from pennylane_icans.gradients.step import Step
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.plan import Demand, batches, plan
from pennylane_icans.rules import auto as auto_rule
from pennylane_icans.rules.cans import MOST_SHOTS
from pennylane_icans.sampling.ledger import Prices, checked_prices


class AutoCANSOptimizer(ShotOptimizer):
    """Shot-adaptive descent with nothing to tune.

    Step sizes come from curvature, which one unshifted circuit a step makes measurable. The
    optimizer keeps a noisy iterate inside and returns an average of its recent values, so
    ``last_step`` describes that iterate and not the parameters that were passed. Parameters that
    you change between steps replace those of the iterate.

    Args:
        max_shots: the most shots of a circuit
        shot_budget: a hard limit on ``total_shots_used``
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that the optimizer makes. None takes a seed from the device.
        min_shots: the fewest shots of a circuit, at least 2
        prices: what the provider bills. When jobs or circuits are dear, steps are fewer and larger.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(1000 * qml.Z(0))
        >>> opt, x = icans.AutoCANSOptimizer(seed=1), 1.0
        >>> while opt.total_shots_used < 2000:
        ...     x = opt.step(cost, x)
        >>> bool(cost(x) < -990)
        True
    """

    _SETTINGS = ("max_shots", "min_shots", "prices")
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"min_shots": 2, "prices": None}
    _CONSTANTS = auto_rule.Constants()
    #: There is no single step size: each parameter has its own, and it changes at every step.
    stepsize = None
    lipschitz = None

    def __init__(
        self,
        max_shots: int | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        *,
        min_shots: int = 2,
        prices: Prices | None = None,
        stepsize: None = None,
    ) -> None:
        if stepsize is not None or (isinstance(max_shots, float) and not max_shots.is_integer()):
            given = f"max_shots={max_shots!r}" if stepsize is None else f"stepsize={stepsize!r}"
            raise ValueError(
                f"AutoCANSOptimizer needs no step size, and got {given}: it measures one for each "
                "parameter. Leave it out (the first argument is max_shots, a whole number), or use "
                "ICANSOptimizer."
            )
        super().__init__(shot_budget, sampling, seed)
        self.min_shots = shot_count("min_shots", min_shots)
        if max_shots is not None:
            max_shots = shot_count("max_shots", max_shots)
            max_shots = whole_number("max_shots", max_shots, self.min_shots, " (min_shots)")
        self.max_shots, self.prices = max_shots, checked_prices(prices)

    def _may_run_away(self) -> bool:
        return self.max_shots is None

    def _upgraded(self, stored: dict[str, Any]) -> dict[str, Any]:
        if progress := stored["progress"]:
            state = {**progress["state"], "velocity": [0.0] * len(progress["x"]), "floor": 2.0}
            stored = {**stored, "progress": {**progress, "state": state}}
        return super()._upgraded(stored)

    def _initial_state(self, size: int) -> auto_rule.State:
        return auto_rule.initial_state(size)

    def _demand(self, state: auto_rule.State) -> Demand:
        shots, unshifted, shares = auto_rule.allocation(self._CONSTANTS, state)
        least, most = self.min_shots, self.max_shots or MOST_SHOTS
        shots, unshifted = (
            np.minimum(np.maximum(shots, least), most),
            min(max(unshifted, least), most),
        )
        return Demand(shots, unshifted, shares=shares, most=most, least=least)

    def _allocation(self, state: auto_rule.State) -> np.ndarray:
        return self._demand(state).shots

    def _floor(self, step: Step, traced: Trace, state: auto_rule.State) -> float:
        """The fewest shots a circuit that are worth a step."""
        if self.prices is None:
            return self.min_shots
        s = max(state.s, state.floor)
        planned = plan(traced.layout, self._demand(state._replace(s=s))._replace(shares=None))
        wanted = batches(traced, planned, step.sampler.generator)
        bill, shots = step.bill(wanted), sum(int(batch.shots.sum()) for batch in wanted)
        overhead = self.prices.of(0, bill.circuits, bill.calls)
        floor = auto_rule.worthwhile_shots(self._CONSTANTS, overhead, self.prices.shot * shots / s)
        return max(floor, self.min_shots)

    def _advance(self, step: Step, state: Any) -> tuple[np.ndarray, Any, GradientEstimate]:
        given = step.arguments.x
        state = auto_rule.restart(state, self._progress.x if self._progress else given, given)
        look, most = self._demand(state).unshifted, self.max_shots or MOST_SHOTS
        traced = step.trace(state.iterate, look)
        floor = float(min(self._floor(step, traced, state), most))
        state = state._replace(s=float(min(max(state.s, floor), most)), floor=floor)
        demand = self._demand(state)
        if len(state.group_variance) != sum(spread.shape[1] for spread in traced.layout.spreads):
            demand = demand._replace(shares=None)
        # The caller wants the cost at the parameters that were passed, which are not the iterate.
        elsewhere = step.wants_value and (given != state.iterate).any()
        estimate, measured = step.gradient(
            traced, demand, step.trace(given, look) if elsewhere else None
        )
        assert estimate.value is not None
        curvature, value_noise, group_variance = landscape(measured)
        frequency, gates = geometry(traced.layout)
        seen = auto_rule.Observation(
            s=state.s * float(estimate.shots.sum() / demand.shots.sum()),
            gradient=estimate.gradient,
            noise=estimate.variance / estimate.shots,
            variance=estimate.variance,
            curvature=curvature,
            group_variance=group_variance,
            value=measured.value() if elsewhere else estimate.value,
            value_noise=value_noise,
            frequency=frequency,
            gates=gates,
        )
        x, state = auto_rule.update(self._CONSTANTS, state, seen)
        return x, state, estimate
