"""The optimizer that needs no step size and no Lipschitz constant."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from pennylane_icans.errors import shot_count, whole_number
from pennylane_icans.gradients.curvature import geometry, landscape
from pennylane_icans.gradients.estimate import GradientEstimate
from pennylane_icans.gradients.step import Step
from pennylane_icans.optimizers import codec
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.pace import PROBE, Pace
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.lean import checked_plan
from pennylane_icans.planning.plan import Demand
from pennylane_icans.rules.auto import chain, shots
from pennylane_icans.rules.auto.average import TAIL
from pennylane_icans.rules.auto.observation import Observation
from pennylane_icans.rules.cans import MOST_SHOTS
from pennylane_icans.sampling.ledger import Prices, checked_prices

#: However small a step is asked to be, it shifts a few gates.
_LEAST_S = 1e-3


class AutoCANSOptimizer(ShotOptimizer):
    """Shot-adaptive descent with nothing to tune.

    Step sizes come from curvature, which one unshifted circuit a step makes measurable. The
    optimizer keeps a noisy iterate inside and returns an average of its recent values, so
    ``last_step`` describes that iterate and not the parameters that were passed. Parameters that
    you change between steps replace those of the iterate.

    Args:
        max_shots: the most shots of a circuit
        shot_budget: a hard limit on ``total_shots_used``. The run is planned to use it all: it
            explores at first, and settles later.
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that the optimizer makes. None takes a seed from the device.
        min_shots: the fewest shots of a circuit, at least 2
        prices: what the provider bills. When jobs or circuits are dear, steps are fewer and larger.
        plan: ``"lean"`` measures only what each parameter can change; ``"paper"`` shifts one gate
            at a time and reads all terms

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

    _SETTINGS = ("max_shots", "min_shots", "prices", "plan")
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"min_shots": 2, "prices": None, "plan": "lean"}
    #: The part of the rule that an ablation leaves out.
    _without = ""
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
        plan: str = "lean",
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
        self.plan = checked_plan(plan)

    def _may_run_away(self) -> bool:
        return self.max_shots is None

    def _upgraded(self, stored: dict[str, Any]) -> dict[str, Any]:
        """The first rule goes on under this optimizer's plan, with all that it had learnt."""
        stored = {**stored, "settings": {**stored["settings"], "plan": self.plan}}
        if progress := stored["progress"]:
            old, state = progress["state"], codec.encode(self._initial_state(len(progress["x"])))
            for part in ("metric", "guard", "schedule", "average", "shots"):
                state[part].update({name: old[name] for name in state[part] if name in old})
            state["iterate"], state["metric"]["steps"] = old["iterate"], old["k"]
            state["average"]["weight"] = TAIL * old["spent"]
            state["answer"]["returned"] = progress["x"]
            stored["progress"] = {**progress, "state": state}
        return super()._upgraded(stored)

    def _initial_state(self, size: int) -> chain.State:
        return chain.initial_state(size)

    def _answer(self, state: chain.State) -> tuple[float, float] | None:
        return (state.answer.value, state.answer.standard_error) if state.answer.weight else None

    def _allocation(self, state: chain.State) -> np.ndarray:
        return self._demand(state, max(state.shots.s, state.shots.floor)).shots

    def _unshifted(self, state: chain.State, s: float) -> int:
        least = state.shots.least_unshifted if state.metric.steps else shots.LEAST_UNSHIFTED
        wanted = max(round(state.shots.share * s), least)
        return min(max(wanted, self.min_shots), self.max_shots or MOST_SHOTS)

    @property
    def _may_draw(self) -> bool:
        return self.plan == "lean" and self._without != "drawing"

    def _demand(self, state: chain.State, s: float) -> Demand:
        """An s below ``min_shots`` is reached by drawing circuits."""
        least, most, is_lean = self.min_shots, self.max_shots or MOST_SHOTS, self.plan == "lean"
        each = np.full(len(state.iterate), max(s, least), dtype=float)
        if self._without != "parameter-shots":
            each *= shots.of_parameters(state.metric)
        return Demand(
            np.minimum(np.maximum(np.rint(each), least), most).astype(np.int64),
            self._unshifted(state, s),
            most=most,
            least=least,
            lean=is_lean,
            part=min(1.0, s / least),
            may_draw=self._may_draw,
        )

    def _paced(self, step: Step, traced: Trace, state: chain.State) -> tuple[chain.State, Demand]:
        """The state with the least s that suits this cost and budget, and what to measure."""
        layout, most, circuits = traced.layout, self.max_shots or MOST_SHOTS, math.inf
        gates = max((block.gate_shape[1] for block in layout.blocks), default=1)
        degree = max(layout.outer.degree, 1 + layout.needs_features)
        sized = state.shots.for_cost(gates, 1 if self._without == "unshifted-shots" else degree)
        state = state._replace(shots=sized)
        s = max(sized.s, sized.floor)
        if self.prices or not state.metric.steps:
            probe = self._demand(state, PROBE)._replace(most=None)
            probe = probe._replace(shots=np.full(layout.size, PROBE), may_draw=False)
            pace = Pace.of(step, self.prices or Prices(), step.quote(traced, probe), self._may_draw)
            least = min(self.min_shots, pace.affordable) if self._may_draw else self.min_shots
            floor = float(min(max(least, pace.worthwhile, _LEAST_S), most))
            state, circuits = state._replace(shots=sized._replace(floor=floor)), pace.circuits
            s = pace.evened(floor) if pace.worthwhile > max(least, sized.s) else max(sized.s, floor)
        s = min(max(s, _LEAST_S if self.plan == "lean" else self.min_shots), most)
        demand = self._demand(state, s)._replace(circuits=circuits)
        if not (demand.lean or layout.needs_features or self._without == "group-shots"):
            shares = shots.of_groups(state.metric)
            if shares is not None and len(shares) == sum(n.shape[1] for n in layout.spreads):
                demand = demand._replace(shares=shares)
        return state._replace(shots=state.shots._replace(s=s)), demand

    def _advance(self, step: Step, state: Any) -> tuple[np.ndarray, Any, GradientEstimate]:
        given, wanted = step.arguments.x, state.shots.s
        state = chain.restart(state, given)
        look = self._unshifted(state, max(state.shots.s, state.shots.floor))
        traced = step.trace(state.iterate, look)
        state, demand = self._paced(step, traced, state)
        # The caller wants the cost at the parameters that were passed, which are not the iterate.
        elsewhere = step.wants_value and (given != state.iterate).any()
        estimate, measured = step.gradient(
            traced, demand, step.trace(given, look) if elsewhere else None
        )
        assert estimate.value is not None
        curvature, value_noise, group_variance = landscape(measured)
        frequency, gates = geometry(traced.layout)
        s, ran = state.shots.s, float(estimate.shots.sum() / demand.shots.sum())
        if measured.part < 1:  # The record counts whole shots, and so hides what was not drawn.
            ran = max(measured.part / demand.part, _LEAST_S)
        noise = estimate.variance / estimate.shots
        seen = Observation(
            s=s * ran,
            gradient=estimate.gradient,
            noise=noise,
            variance=noise * demand.shots * (demand.part * ran),
            curvature=curvature,
            group_variance=group_variance,
            value=measured.value() if elsewhere else estimate.value,
            value_noise=value_noise,
            frequency=frequency,
            gates=gates,
            value_bias=measured.value_bias(),
            spent=step.horizon,
            is_dear=state.shots.floor > max(wanted, 2),
        )
        state = chain.update(state, seen, self._without)
        return state.answer.returned, state, estimate
