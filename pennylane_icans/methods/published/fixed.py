"""Gradient descent and Adam, on parameter-shift gradients with the same shots in every step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pennylane_icans.methods.base import (
    MeasuredGradient,
    Method,
    Outcome,
    Report,
    TracePoint,
    View,
)
from pennylane_icans.planning.requests import GradientRequest


class NoState(NamedTuple):
    """The state of a method that remembers nothing."""


class Moments(NamedTuple):
    """Adam's count of steps, and its running means of the gradient and of its square."""

    t: int
    first: np.ndarray
    second: np.ndarray


@dataclass(frozen=True)
class _FixedShotGradient[State](Method[State]):
    """Asks for the gradient at the given parameters, with ``shots`` for every circuit."""

    shots: int = 100
    stepsize: float = 0.1

    def next_shots(self, state: State, size: int) -> np.ndarray:
        return np.full(size, self.shots)

    def prepare(self, state: State, given: np.ndarray) -> tuple[State, TracePoint]:
        return state, TracePoint(given, self.shots)

    def ask(self, state: State, view: View) -> tuple[State, GradientRequest]:
        return state, GradientRequest(view.given, self.next_shots(state, view.given.size))


@dataclass(frozen=True)
class GradientDescent(_FixedShotGradient[NoState]):
    """Plain gradient descent."""

    def initial_state(self, size: int) -> NoState:
        return NoState()

    def tell_gradient(
        self, state: NoState, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[NoState]:
        moved = request.point - self.stepsize * measured.gradient
        return Outcome(moved, state, Report.of(measured))


@dataclass(frozen=True)
class Adam(_FixedShotGradient[Moments]):
    """Adam, by the update rule of ``qml.AdamOptimizer``."""

    beta1: float = 0.9
    beta2: float = 0.999
    eps: float = 1e-8

    def initial_state(self, size: int) -> Moments:
        return Moments(0, np.zeros(size), np.zeros(size))

    def tell_gradient(
        self, state: Moments, request: GradientRequest, measured: MeasuredGradient
    ) -> Outcome[Moments]:
        adam = qml.AdamOptimizer(self.stepsize, self.beta1, self.beta2, self.eps)
        adam.accumulation = {"fm": [state.first], "sm": [state.second], "t": state.t}
        (moved,) = adam.apply_grad((measured.gradient,), (qml.numpy.tensor(request.point),))
        moments = Moments(adam.t, np.asarray(adam.fm[0]), np.asarray(adam.sm[0]))
        return Outcome(np.asarray(moved), moments, Report.of(measured))
