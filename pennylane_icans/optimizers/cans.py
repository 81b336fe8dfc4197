"""The optimizers of the CANS family: a step size, a Lipschitz constant and a shot rule."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Layout
from pennylane_icans.driver.step import Step
from pennylane_icans.errors import number_between, one_of, shot_count, whole_number
from pennylane_icans.gradients.bounds import Geometry, derive_geometry, derive_lipschitz
from pennylane_icans.gradients.estimate import GradientEstimate
from pennylane_icans.methods.base import Outcome
from pennylane_icans.methods.published import rules
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.planning.plan import NoiseMemory, Plan
from pennylane_icans.planning.registry import plan_class
from pennylane_icans.planning.requests import GradientRequest

# A cost that is traced once presents the same layout at every step.
_geometry = lru_cache(maxsize=2)(derive_geometry)
_lipschitz = lru_cache(maxsize=2)(derive_lipschitz)


class _State(NamedTuple):
    rule: rules.State
    #: The largest L and factors derived so far, so that a changing cost stays within them.
    lipschitz: float
    geometry: Geometry


class CoupledOptimizer(ShotOptimizer):
    """The arguments that iCANS, CANS and gCANS have in common.

    Args:
        stepsize: the learning rate, below 2/L. None derives a safe one: ``min(0.1, 1/L)``, or
            less where a parameter is scaled or feeds several gates.
        min_shots: the fewest shots of a circuit, at least 2
        max_shots: the most shots of a circuit. More are wasted once hardware bias dominates.
        mu: the decay of the running averages
        b: regularises the allocation while the averaged gradient is near zero
        lipschitz: L, a bound on second derivatives. None derives it from the cost.
        term_sampling: ``"weighted_random_sampling"`` shares each circuit's shots among the
            measurement groups at random, by their weight (Rosalin)
        shot_budget: a hard limit on ``total_shots_used``
        sampling: ``"device"`` has the device draw every shot; ``"auto"`` may draw them from the
            probabilities that a simulator computes
        seed: seeds the draws that the optimizer makes. None takes a seed from the device.
        plan: ``"lean"`` measures only what each parameter can change; ``"paper"`` is as published
        readout_mitigation: optimize the cost without the device's readout errors. The circuits that
            calibrate them run in the steps' own jobs, and take at most a tenth of a run's shots.
    """

    _SETTINGS: ClassVar[tuple[str, ...]] = (
        *("stepsize", "min_shots", "max_shots", "mu", "b", "lipschitz", "term_sampling"),
        "plan",
        "readout_mitigation",
    )
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"plan": "paper", "readout_mitigation": False}

    def __init__(
        self,
        stepsize: float | None = None,
        *,
        min_shots: int = 2,
        max_shots: int | None = None,
        mu: float = 0.99,
        b: float = 1e-6,
        lipschitz: float | None = None,
        term_sampling: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        plan: str = "paper",
        readout_mitigation: bool = False,
    ) -> None:
        super().__init__(shot_budget, sampling, seed, readout_mitigation)
        self.stepsize, self.lipschitz = stepsize, lipschitz
        self.min_shots = shot_count("min_shots", min_shots)
        if max_shots is not None:
            max_shots = whole_number("max_shots", max_shots, self.min_shots, " (min_shots)")
        self.max_shots = max_shots
        self.mu = number_between("mu", mu, 0, 1, low_allowed=True)
        self.b = number_between("b", b, 0, low_allowed=True)
        plan_class(plan, term_sampling)
        self.term_sampling, self.plan = term_sampling, plan
        if self._stepsize and self._lipschitz:
            self._check_stepsize(self._stepsize, self._lipschitz)

    @property
    def stepsize(self) -> float | None:
        """The learning rate in use. None until the first step has derived it."""
        if self._stepsize or not self._progress:
            return self._stepsize
        return self._stepsize_and_lipschitz(self._progress.state)[0]

    @stepsize.setter
    def stepsize(self, value: float | None) -> None:
        self._stepsize = None if value is None else number_between("stepsize", value, 0)

    @property
    def lipschitz(self) -> float | None:
        """The L in use. None until the first step has derived it."""
        return self._lipschitz or (self._progress and self._progress.state.lipschitz) or None

    @lipschitz.setter
    def lipschitz(self, value: float | None) -> None:
        self._lipschitz = None if value is None else number_between("lipschitz", value, 0)

    def _rule(
        self, settings: rules.Settings, state: rules.State, estimate: GradientEstimate
    ) -> tuple[np.ndarray, rules.State]:
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "stepsize": self._stepsize, "lipschitz": self._lipschitz}

    def _may_run_away(self) -> bool:
        return self.max_shots is None

    def _initial_state(self, size: int) -> _State:
        return _State(rules.initial_state(size, self.min_shots), 0.0, Geometry())

    def _next_shots(self, state: _State) -> np.ndarray:
        return np.maximum(
            np.minimum(state.rule.s, self.max_shots or rules.MOST_SHOTS), self.min_shots
        )

    def _make_plan(self, memory: NoiseMemory | None) -> Plan:
        return plan_class(self.plan, self.term_sampling)(self.min_shots, self.max_shots, memory)

    def _advance(self, step: Step, state: _State) -> Outcome:
        x, shots = step.arguments.x, self._next_shots(state)
        state = self._with_bounds(state, step.trace(x, int(shots.max())).layout)
        alpha, lipschitz = self._stepsize_and_lipschitz(state)
        self._check_stepsize(alpha, lipschitz)
        estimate = step.gradient(GradientRequest(x, shots))
        settings = rules.Settings(alpha, lipschitz, self.mu, self.b, self.min_shots, self.max_shots)
        update, rule = self._rule(settings, state.rule, estimate)
        return Outcome(x + update, state._replace(rule=rule), estimate)

    def _stepsize_and_lipschitz(self, state: _State) -> tuple[float, float]:
        # A cost whose branches have all been flat so far has no L yet, and no gradient either.
        lipschitz = self._lipschitz or state.lipschitz or 1e-12
        return self._stepsize or state.geometry.stepsize(lipschitz), lipschitz

    def _with_bounds(self, state: _State, layout: Layout) -> _State:
        lipschitz = state.lipschitz
        # Probing a nonlinear or classical part is slow, so only a new branch repeats that.
        simple = layout.linear is not None and not layout.outer.has_terms
        branched = layout.outer.has_branched
        if self._lipschitz is None and (simple or branched or not lipschitz):
            lipschitz = max(lipschitz, _lipschitz(layout))
            if lipschitz == math.inf or not (lipschitz or branched):
                cause = "its curvature has no bound" if lipschitz else "it is constant"
                raise ValueError(
                    f"No Lipschitz constant can be derived for this cost (L = {lipschitz:g}): "
                    f"{cause} over the range of its measurements. Pass lipschitz=, a bound on its "
                    "second derivatives, or use AutoCANSOptimizer, which needs none."
                )
        return _State(state.rule, lipschitz, Geometry(*map(max, state.geometry, _geometry(layout))))

    def _check_stepsize(self, alpha: float, lipschitz: float) -> None:
        if alpha * lipschitz >= 2 * (1 - 1e-12):
            source = "as given" if self._lipschitz else "from the cost"
            raise ValueError(
                f"stepsize={alpha:g} must be below 2/L = {2 / lipschitz:.3g} (L = {lipschitz:g}, "
                f"{source}). Lower it, leave it as None, or pass a smaller lipschitz=."
            )


class ICANSOptimizer(CoupledOptimizer):
    r"""Gradient descent with an individual, adaptive number of shots for each parameter.

    This is Algorithm 1 of Kübler et al., Quantum 4, 263 (2020). With running averages
    :math:`\chi` of the gradient and :math:`\xi` of its variance, parameter :math:`i` gets

    .. math:: s_i = \left\lceil \frac{2 L \alpha}{2 - L \alpha}
        \frac{\xi_i}{\chi_i^2 + b \mu^k} \right\rceil

    shots, but no more than the parameter with the best expected gain per shot.

    Args:
        stepsize: see :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`
        variant: 1 steps with ``stepsize``; 2 lowers it where noise makes the gain doubtful
        **options: see :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def cost(x):
        ...     qml.RY(x[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> opt = icans.ICANSOptimizer(seed=1)
        >>> x = opt.step(cost, np.array([1.0]))
        >>> opt.stepsize, opt.lipschitz, opt.total_shots_used
        (0.1, 1.0, 4)
    """

    _SETTINGS = (*CoupledOptimizer._SETTINGS, "variant")

    def __init__(self, stepsize: float | None = None, *, variant: int = 1, **options: Any) -> None:
        super().__init__(stepsize, **options)
        self.variant = one_of("variant", variant, (1, 2))

    def _rule(
        self, settings: rules.Settings, state: rules.State, estimate: GradientEstimate
    ) -> tuple[np.ndarray, rules.State]:
        g, S, s = estimate.gradient, estimate.variance, estimate.shots
        return rules.icans(settings, state, g, S, s, self.variant)


class CANSOptimizer(CoupledOptimizer):
    """Gradient descent with one adaptive number of shots for all parameters.

    This is Algorithm 2 of Kübler et al., Quantum 4, 263 (2020).

    Args:
        stepsize: see :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`
        bias_correction: correct the running averages for starting at zero, as iCANS does. False
            gives the algorithm as printed, whose first allocation is ``1 / (1 - mu)`` times larger.
        **options: see :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`
    """

    _SETTINGS = (*CoupledOptimizer._SETTINGS, "bias_correction")

    def __init__(
        self, stepsize: float | None = None, *, bias_correction: bool = True, **options: Any
    ) -> None:
        super().__init__(stepsize, **options)
        self.bias_correction = one_of("bias_correction", bias_correction, (True, False))

    def _rule(
        self, settings: rules.Settings, state: rules.State, estimate: GradientEstimate
    ) -> tuple[np.ndarray, rules.State]:
        return rules.cans(
            settings, state, estimate.gradient, estimate.variance, self.bias_correction
        )


class GCANSOptimizer(CoupledOptimizer):
    r"""Gradient descent with shots that maximise the gain per shot of the whole step.

    This is gCANS (Gu et al., arXiv:2108.10434). With :math:`\sigma_i = \sqrt{\xi_i}`,

    .. math:: s_i = \left\lceil \frac{2 L \alpha}{2 - L \alpha}
        \frac{\sigma_i \sum_j \sigma_j}{\lVert \chi \rVert^2 + b \mu^k} \right\rceil .

    It takes the arguments of :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`.
    """

    def _rule(
        self, settings: rules.Settings, state: rules.State, estimate: GradientEstimate
    ) -> tuple[np.ndarray, rules.State]:
        return rules.gcans(settings, state, estimate.gradient, estimate.variance)
