"""The optimizer that needs no step size and no Lipschitz constant."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pennylane_icans.errors import shot_count
from pennylane_icans.gradients.curvature import landscape
from pennylane_icans.gradients.estimate import GradientEstimate
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.optimizers.step import Step
from pennylane_icans.planning.layout import Layout
from pennylane_icans.planning.plan import Demand
from pennylane_icans.rules import auto as auto_rule
from pennylane_icans.rules.cans import MOST_SHOTS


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

    _SETTINGS = ("max_shots",)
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
    ) -> None:
        super().__init__(shot_budget, sampling, seed)
        self.max_shots = None if max_shots is None else shot_count("max_shots", max_shots)

    def _initial_state(self, size: int) -> auto_rule.State:
        return auto_rule.initial_state(size)

    def _demand(self, state: auto_rule.State) -> Demand:
        shots, unshifted, shares = auto_rule.allocation(self._CONSTANTS, state)
        most = self.max_shots or MOST_SHOTS
        return Demand(np.minimum(shots, most), min(unshifted, most), shares=shares, most=most)

    def _allocation(self, state: auto_rule.State) -> np.ndarray:
        return self._demand(state).shots

    def _advance(self, step: Step, state: Any) -> tuple[np.ndarray, Any, GradientEstimate]:
        given = step.arguments.x
        state = auto_rule.restart(state, self._progress.x if self._progress else given, given)
        if self.max_shots and state.s > self.max_shots:
            state = state._replace(s=float(self.max_shots))
        traced, demand = step.trace(state.iterate), self._demand(state)
        if len(state.group_variance) != sum(spread.shape[1] for spread in traced.layout.spreads):
            demand = demand._replace(shares=None)
        # The caller wants the cost at the parameters that were passed, which are not the iterate.
        elsewhere = step.wants_value and (given != state.iterate).any()
        passed = step.trace(given) if elsewhere else None
        reserve = 2 * passed.layout.read_circuits if passed else 0

        estimate, measured = step.gradient(traced, demand, least=2, reserve=reserve)
        assert estimate.value is not None
        curvature, value_noise, group_variance = landscape(measured)
        frequency, gates = _geometry(traced.layout)
        seen = auto_rule.Observation(
            s=state.s * float(estimate.shots.sum() / demand.shots.sum()),
            gradient=estimate.gradient,
            noise=estimate.variance / estimate.shots,
            variance=estimate.variance,
            curvature=curvature,
            group_variance=group_variance,
            value=estimate.value,
            value_noise=value_noise,
            frequency=frequency,
            gates=gates,
        )
        x, state = auto_rule.update(self._CONSTANTS, state, seen)
        if passed:
            (value,), _ = step.values([passed], demand.unshifted)
            record = step.record(estimate.gradient, estimate.shots, value)
            estimate = replace(record, variance=estimate.variance)
        return x, state, estimate


@lru_cache(maxsize=2)
def _geometry(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's squared frequency, and the effective number of gates that it feeds."""
    coherent, frequency = layout.squared_frequencies
    gates = coherent / np.where(frequency > 0, frequency, 1.0)
    # Where angles are not linear in a parameter, or it has none, its own unit is the safer one.
    natural = (frequency > 0) & (not layout.angles_are_affine)
    if layout.outer.has_terms:
        natural[layout.outer.term_parameters] = True
    return np.maximum(frequency, natural), np.maximum(gates, natural)
