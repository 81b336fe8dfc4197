"""SantaQlaus: Algorithm 1 of Ito and Fujii, arXiv:2312.15791, with their schedules for a VQE."""

import math
from dataclasses import dataclass

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Measuring, Rival, Search
from pennylane_icans.methods.base import View

#: The paper's sigma and mu: the decay of every moving average.
_DECAY = 0.99
#: Its lambda, which bounds the preconditioner.
_REGULARIZATION = 1e-8
#: Its t_0: the steps before the shots begin to adapt.
_WARM_UP_STEPS = 5
#: The part of the budget over which the temperature falls from ``1 / _FIRST_BETA``.
_BURN_IN = 0.8
_FIRST_BETA = 10.0


def _schedule(first: float, last: float, exponent: float, progress: float) -> float:
    """Go from ``first`` to ``last`` as the progress goes from zero to one (Eq. 43)."""
    return first * (1 + progress * ((last / first) ** (1 / exponent) - 1)) ** exponent


@dataclass
class _Dynamics:
    """What a run keeps for each parameter.

    Attributes:
        momentum: the paper's u
        friction: its thermostat alpha
        squares: its v, the moving average of the squared gradient
        averages: the moving averages of the variance of a shot, the gradient and the preconditioner
    """

    shots: np.ndarray
    momentum: np.ndarray
    friction: np.ndarray
    squares: np.ndarray
    averages: np.ndarray


class SantaQlaus(Rival):
    """Annealed momentum with a thermostat, whose thermal noise is that of the shots.

    Attributes:
        shots: the fewest shots of a circuit
        stepsize: the first learning rate, which falls to a tenth
        beta: the inverse temperature at the end of the burn-in
        friction: the paper's C, the thermostat's start
    """

    shots = 4
    stepsize = 0.01
    beta = 1e4
    friction = 5.0

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        if not search.steps:
            search.memory.dynamics = self._first_dynamics(search.x.size, view.generator())
        dynamics: _Dynamics = search.memory.dynamics
        measured = yield from self.gradient(search.x, dynamics.shots)
        gradient = measured.gradient
        rate, beta = self._rate_and_beta(measured.funds.fraction_used)
        dynamics.squares = _DECAY * dynamics.squares + (1 - _DECAY) * gradient**2
        preconditioner = 1 / np.sqrt(_REGULARIZATION + np.sqrt(dynamics.squares))

        # The symmetric splitting A-B-O-B-A of Eq. 16.
        before = dynamics.momentum
        dynamics.friction += (before**2 - rate / beta) / 2
        damping = np.exp(-dynamics.friction / 2)
        after = damping * (damping * before - rate * preconditioner * gradient)
        dynamics.friction += (after**2 - rate / beta) / 2
        dynamics.momentum = after

        averaged_steps = search.steps + 2 - _WARM_UP_STEPS
        if averaged_steps > 0:
            latest = np.array([measured.variance * measured.shots, gradient, preconditioner])
            dynamics.averages = _DECAY * dynamics.averages + (1 - _DECAY) * latest
            thermal_shots = _thermal_shots(dynamics, averaged_steps, rate * beta)
            dynamics.shots = np.maximum(thermal_shots, self.shots)
        return search.x + preconditioner * (before + after) / 2

    def _first_dynamics(self, size: int, rng: np.random.Generator) -> _Dynamics:
        return _Dynamics(
            shots=np.full(size, self.shots),
            momentum=math.sqrt(self.stepsize) * rng.normal(size=size),
            friction=np.full(size, math.sqrt(self.stepsize) * self.friction),
            squares=np.zeros(size),
            averages=np.zeros((3, size)),
        )

    def _rate_and_beta(self, used: float) -> tuple[float, float]:
        """After the burn-in, beta rises as the rate falls, so that the shots do not drop."""
        rate = _schedule(self.stepsize, self.stepsize / 10, 0.5, used)
        if used < _BURN_IN:
            return rate, _schedule(_FIRST_BETA, self.beta, 5, used / _BURN_IN)
        return rate, self.beta * self.stepsize / rate


def _thermal_shots(dynamics: _Dynamics, averaged_steps: int, rate_times_beta: float) -> np.ndarray:
    """Return the shots whose noise is the thermal noise of the next step (Eqs. 41 and 42)."""
    variance, gradient, preconditioner = dynamics.averages / (1 - _DECAY**averaged_steps)
    new_squares = (1 - _DECAY) * gradient**2
    next_squares = _DECAY * dynamics.squares + new_squares
    new_share = new_squares / np.maximum(next_squares, np.finfo(float).tiny)
    correction = (1 - new_share / 2) ** 2
    return np.ceil(rate_times_beta * preconditioner * correction * variance / 2).astype(int)
