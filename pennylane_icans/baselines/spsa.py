"""Simultaneous perturbation stochastic approximation."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.baselines.fixed import FixedShotOptimizer
from pennylane_icans.driver.step import Step
from pennylane_icans.errors import number_between, whole_number
from pennylane_icans.methods.base import Outcome
from pennylane_icans.planning.requests import ValuesRequest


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

    _SETTINGS = ("maxiter", "shots", "alpha", "gamma", "c", "a", "readout_mitigation")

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
        readout_mitigation: bool = False,
    ) -> None:
        super().__init__(shots, shot_budget, sampling, seed, readout_mitigation)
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

    def _advance(self, step: Step, state: _Schedule) -> Outcome:
        x = step.arguments.x
        if not state.k:
            state = _Schedule(0, self._steps_of_run(step) / 10)
            step.sampler.generator(step.layout(x, self.shots).blocks[0].device)
        state = _Schedule(state.k + 1, state.A)
        offset = self.c / state.k**self.gamma * np.sign(step.generator().random(x.size) - 0.5)
        points = [x + offset, x - offset, x][: 2 + step.wants_value]
        (up, down, *centre), shots = step.values(ValuesRequest(points, self.shots))
        gradient = (up - down) / 2 / offset
        record = step.record(gradient, np.nan, np.full(x.size, shots), next(iter(centre), None))
        return Outcome(x - self._rate(state) * gradient, state, record)

    def _steps_of_run(self, step: Step) -> int:
        if self.maxiter:
            return self.maxiter
        bill = step.quote(ValuesRequest([step.arguments.x] * 2, self.shots))
        steps = step.account.steps_left(bill)
        if steps == math.inf:
            raise ValueError(
                "SPSA's schedule depends on the length of the run, and maxiter=None. Pass "
                "maxiter or shot_budget, or use icans.minimize."
            )
        return int(steps)
