"""Gradient descent and Adam on parameter-shift gradients with fixed shots."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
import pennylane as qml

from pennylane_icans.baselines.fixed import FixedShotOptimizer
from pennylane_icans.driver.step import Step
from pennylane_icans.errors import number_between
from pennylane_icans.methods.base import Outcome
from pennylane_icans.planning.plan import NoiseMemory, Plan
from pennylane_icans.planning.registry import plan_class
from pennylane_icans.planning.requests import GradientRequest


class _NoState(NamedTuple):
    pass


class _Moments(NamedTuple):
    t: int
    first: np.ndarray
    second: np.ndarray


class GradientDescentOptimizer(FixedShotOptimizer):
    """Plain gradient descent.

    Args:
        stepsize: the learning rate
        shots: the shots of each shifted circuit and measurement group

    The other arguments are those of :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`.
    """

    _SETTINGS: ClassVar[tuple[str, ...]] = (
        "stepsize",
        "shots",
        "term_sampling",
        "plan",
        "readout_mitigation",
    )
    _LATER_SETTINGS: ClassVar[dict[str, Any]] = {"plan": "paper", "readout_mitigation": False}

    def __init__(
        self,
        stepsize: float = 0.1,
        *,
        shots: int = 100,
        term_sampling: str | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
        plan: str = "paper",
        readout_mitigation: bool = False,
    ) -> None:
        super().__init__(shots, shot_budget, sampling, seed, readout_mitigation)
        self.stepsize = number_between("stepsize", stepsize, 0)
        plan_class(plan, term_sampling)
        self.term_sampling, self.plan = term_sampling, plan

    def _initial_state(self, size: int) -> Any:
        return _NoState()

    def _make_plan(self, memory: NoiseMemory | None) -> Plan:
        return plan_class(self.plan, self.term_sampling)(memory=memory)

    def _advance(self, step: Step, state: Any) -> Outcome:
        x = step.arguments.x
        estimate = step.gradient(GradientRequest(x, np.full(x.size, self.shots)))
        return Outcome(*self._update(x, state, estimate.gradient), estimate)

    def _update(self, x: np.ndarray, state: Any, gradient: np.ndarray) -> tuple[np.ndarray, Any]:
        return x - self.stepsize * gradient, state


class AdamOptimizer(GradientDescentOptimizer):
    """Adam, by the update rule of ``qml.AdamOptimizer`` and with the paper's settings.

    Args:
        stepsize: the learning rate
        beta1: the decay of the first moment
        beta2: the decay of the second moment
        eps: keeps the update finite
        **options: see :class:`GradientDescentOptimizer`
    """

    _SETTINGS = (*GradientDescentOptimizer._SETTINGS, "beta1", "beta2", "eps")

    def __init__(
        self,
        stepsize: float = 0.1,
        beta1: float = 0.9,
        beta2: float = 0.999,
        eps: float = 1e-8,
        **options: Any,
    ) -> None:
        super().__init__(stepsize, **options)
        self.beta1 = number_between("beta1", beta1, 0, 1, low_allowed=True)
        self.beta2 = number_between("beta2", beta2, 0, 1, low_allowed=True)
        self.eps = number_between("eps", eps, 0)

    def _initial_state(self, size: int) -> _Moments:
        return _Moments(0, np.zeros(size), np.zeros(size))

    def _update(self, x: np.ndarray, state: Any, gradient: np.ndarray) -> tuple[np.ndarray, Any]:
        adam = qml.AdamOptimizer(self.stepsize, self.beta1, self.beta2, self.eps)
        adam.accumulation = {"fm": [state.first], "sm": [state.second], "t": state.t}
        (moved,) = adam.apply_grad((gradient,), (qml.numpy.tensor(x),))
        return np.asarray(moved), _Moments(adam.t, np.asarray(adam.fm[0]), np.asarray(adam.sm[0]))
