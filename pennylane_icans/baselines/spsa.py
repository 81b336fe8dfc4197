"""Simultaneous perturbation stochastic approximation."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.baselines.fixed import FixedShotOptimizer
from pennylane_icans.errors import number_between, whole_number
from pennylane_icans.gradients.estimate import GradientEstimate
from pennylane_icans.gradients.step import Step
from pennylane_icans.planning.layout import Trace
from pennylane_icans.planning.plan import value_batches


class _Schedule(NamedTuple):
    k: int
    #: The stability constant: a tenth of the steps of the whole run.
    A: float


class SPSAOptimizer(FixedShotOptimizer):
    r"""SPSA: step along the slope that two estimates of the cost give in one random direction.

    Step :math:`k` perturbs by :math:`c / k^\gamma` and has the learning rate
    :math:`a / (A + k)^\alpha`. The paper gives :math:`A`, :math:`\alpha` and :math:`\gamma`;
    :math:`a` and :math:`c` default as in ``qml.SPSAOptimizer``.

    Args:
        maxiter: the steps of the whole run, of which A is a tenth. None: as many as fit the budget.
        shots: the shots of each circuit and measurement group
        alpha: the decay of the learning rate
        gamma: the decay of the perturbation
        c: the first perturbation
        a: None makes the first learning rate 0.05

    The other arguments are those of :class:`~pennylane_icans.optimizers.cans.CoupledOptimizer`.
    """

    _SETTINGS = ("maxiter", "shots", "alpha", "gamma", "c", "a")

    def __init__(
        self,
        maxiter: int | None = None,
        *,
        shots: int = 100,
        alpha: float = 0.602,
        gamma: float = 0.101,
        c: float = 0.2,
        a: float | None = None,
        shot_budget: int | None = None,
        sampling: str = "auto",
        seed: Any = None,
    ) -> None:
        super().__init__(shots, shot_budget, sampling, seed)
        self.maxiter = None if maxiter is None else whole_number("maxiter", maxiter, 1)
        self.alpha = number_between("alpha", alpha, 0, low_allowed=True)
        self.gamma = number_between("gamma", gamma, 0, low_allowed=True)
        self.c = number_between("c", c, 0)
        self.a = None if a is None else number_between("a", a, 0)

    @property
    def stepsize(self) -> float | None:
        """The learning rate of the latest step."""
        return self._progress and self._rate(self._progress.state)

    def _rate(self, state: _Schedule) -> float:
        return (self.a or 0.05 * (state.A + 1) ** self.alpha) / (state.A + state.k) ** self.alpha

    def _initial_state(self, size: int) -> _Schedule:
        return _Schedule(0, 0.0)

    def _advance(self, step: Step, state: _Schedule) -> tuple[np.ndarray, Any, GradientEstimate]:
        x = step.arguments.x
        traces = [step.trace(x, self.shots)] if step.wants_value or not state.k else []
        if not state.k:
            state = _Schedule(0, self._steps(step, traces[0]) / 10)
            step.sampler.generator(traces[0].layout.blocks[0].device)
        state = _Schedule(state.k + 1, state.A)
        signs = np.sign(step.sampler.generator(None).random(x.size) - 0.5)
        offset = self.c / state.k**self.gamma * signs
        traces = [
            step.trace(x + offset, self.shots),
            step.trace(x - offset, self.shots),
            *traces[: step.wants_value],
        ]
        (up, down, *centre), shots = step.values(traces, self.shots)
        gradient = (up - down) / 2 / offset
        record = step.record(gradient, np.full(x.size, shots), centre[0] if centre else None)
        return x - self._rate(state) * gradient, state, record

    def _steps(self, step: Step, here: Trace) -> int:
        if self.maxiter:
            return self.maxiter
        steps = step.steps_left(step.bill(value_batches([here, here], self.shots)))
        if steps == math.inf:
            raise ValueError(
                "SPSA's schedule depends on the length of the run, and maxiter=None. Pass "
                "maxiter or shot_budget, or use icans.minimize."
            )
        return int(steps)
