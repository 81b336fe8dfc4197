"""iCANS, CANS and gCANS as methods: a step size, a Lipschitz constant and a shot rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pennylane_icans.gradients.bounds import Geometry
from pennylane_icans.methods.base import MeasuredGradient, Method, Outcome, Report, TracePoint, View
from pennylane_icans.methods.published import rules
from pennylane_icans.methods.structure import CostStructure
from pennylane_icans.planning.requests import GradientRequest

#: A rule of ``rules.py``: from its settings, its state, g, S and s to an update and a new state.
ShotRule = Callable[
    [rules.Settings, rules.State, np.ndarray, np.ndarray, np.ndarray],
    tuple[np.ndarray, rules.State],
]


class State(NamedTuple):
    """The state of the rule, and the bounds on the cost that have been derived.

    Attributes:
        lipschitz: the largest L so far, so that a changing cost stays within it
        geometry: likewise the largest factors
    """

    rule: rules.State
    lipschitz: float
    geometry: Geometry


@dataclass(frozen=True)
class CoupledMethod(Method[State]):
    """Gradient descent whose shots follow a published rule.

    The settings are those of ``CoupledOptimizer``. None has a value derived from the cost.
    """

    rule: ShotRule
    stepsize: float | None = None
    lipschitz: float | None = None
    mu: float = 0.99
    b: float = 1e-6
    min_shots: int = 2
    max_shots: int | None = None

    def initial_state(self, size: int) -> State:
        return State(rules.initial_state(size, self.min_shots), 0.0, Geometry())

    def next_shots(self, state: State, size: int) -> np.ndarray:
        capped = np.minimum(state.rule.s, self.max_shots or rules.MOST_SHOTS)
        return np.maximum(capped, self.min_shots)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        return state, TracePoint(given, int(self.next_shots(state, given.size).max()))

    def ask(self, state: State, view: View) -> tuple[State, GradientRequest]:
        state = self._with_bounds(state, view.structure)
        self.check_stepsize(self.stepsize_in(state), self._lipschitz_in(state))
        return state, GradientRequest(view.given, self.next_shots(state, view.given.size))

    def tell_gradient(
        self, state: State, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[State]:
        settings = rules.Settings(
            alpha=self.stepsize_in(state),
            L=self._lipschitz_in(state),
            mu=self.mu,
            b=self.b,
            s_min=self.min_shots,
            s_cap=self.max_shots,
        )
        single_shot_variance = measured.variance * measured.shots
        gradient = measured.gradient
        if measured.box:  # A slope across a bound promises no gain, and must not hold shots down.
            gradient = measured.box.projected(gradient, request.point)
        update, rule_state = self.rule(
            settings, state.rule, gradient, single_shot_variance, measured.shots
        )
        return Outcome(request.point + update, state._replace(rule=rule_state), Report.of(measured))

    def stepsize_in(self, state: State) -> float:
        """Return the learning rate: the given one, or a safe one for the bounds in a state."""
        return self.stepsize or state.geometry.stepsize(self._lipschitz_in(state))

    def check_stepsize(self, stepsize: float, lipschitz: float) -> None:
        """Refuse a learning rate at which the expected gain of a step cannot be positive."""
        if stepsize * lipschitz >= 2 * (1 - 1e-12):
            source = "as given" if self.lipschitz else "from the cost"
            raise ValueError(
                f"stepsize={stepsize:g} must be below 2/L = {2 / lipschitz:.3g} "
                f"(L = {lipschitz:g}, {source}). Lower it, leave it as None, or pass a smaller "
                "lipschitz=."
            )

    def _lipschitz_in(self, state: State) -> float:
        # A cost whose branches have all been flat so far has no L yet, and no gradient either.
        return self.lipschitz or state.lipschitz or 1e-12

    def _with_bounds(self, state: State, structure: CostStructure) -> State:
        """Raise the bounds to those of the cost as it is now."""
        lipschitz = state.lipschitz
        # Probing a nonlinear or classical part is slow, so only a new branch repeats that.
        is_due = structure.is_linear or structure.has_branched or not lipschitz
        if self.lipschitz is None and is_due:
            lipschitz = max(lipschitz, structure.lipschitz)
            if lipschitz == math.inf or not (lipschitz or structure.has_branched):
                cause = "its curvature has no bound" if lipschitz else "it is constant"
                raise ValueError(
                    f"No Lipschitz constant can be derived for this cost (L = {lipschitz:g}): "
                    f"{cause} over the range of its measurements. Pass lipschitz=, a bound on its "
                    "second derivatives, or use AutoCANSOptimizer, which needs none."
                )
        geometry = Geometry(
            coherent=max(state.geometry.coherent, structure.geometry.coherent),
            typical=max(state.geometry.typical, structure.geometry.typical),
        )
        return State(state.rule, lipschitz, geometry)
