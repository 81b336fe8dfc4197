"""Quasi-Newton steps, for when prices leave few steps and each has a nearly exact gradient.

It is L-BFGS (Liu and Nocedal, Math. Program. 45, 503) without a line search. Each secant is
stiffened by its own noise, and no direction gets a larger step size than the schedule wants.
"""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.observation import TINY, Observation

#: The secants that are kept. It takes about as many steps to settle at a minimum.
MEMORY = 12
#: It takes over where the schedule wants this many times the largest plain step, and directions
#: that no secant covers get this many times the step size of the latest.
BOLDNESS = 1.5
#: They get this many in a circuit that may have slow valleys.
VALLEY_BOLDNESS = 2.5
#: While there is time to settle afterwards, they get this much more, and so cross slow valleys.
EXPLORATION = 7.0
#: A step turns a gate by at most this angle, as a root mean square.
RADIUS = 0.22
#: However few the gates are, it may turn them all together by this.
LEAST_RADIUS = 0.5


class Secant(NamedTuple):
    """A move of the iterate, and how the gradient changed over it."""

    step: np.ndarray
    change: np.ndarray

    @property
    def curvature(self) -> float:
        """The curvature along the step, times its squared length."""
        return self.step @ self.change


class Secants(NamedTuple):
    """The latest iterates, their gradients and the noise of those, each in one flat array."""

    points: np.ndarray = np.zeros(0)
    gradients: np.ndarray = np.zeros(0)
    noises: np.ndarray = np.zeros(0)

    def after(self, point: np.ndarray, seen: Observation) -> Secants:
        """Add one more gradient. A step without spare shots is too noisy, and clears them all."""
        if not seen.has_spare_shots:
            return Secants()
        kept = (MEMORY + 1) * len(point)
        return Secants(
            points=np.append(self.points, point)[-kept:],
            gradients=np.append(self.gradients, seen.gradient)[-kept:],
            noises=np.append(self.noises, seen.noise)[-kept:],
        )

    def move(
        self,
        seen: Observation,
        stiffness: np.ndarray,
        wanted: float,
        largest: float,
        gain: float,
        eagerness: float,
    ) -> np.ndarray | None:
        """Return the quasi-Newton step, if there is a secant and the shots are enough for it.

        Args:
            wanted: the step size of the schedule
            largest: that which the guard allows
            gain: the guard's factor, which also shortens this step
            eagerness: from 0 to 1, how far the step should explore
        """
        if not (len(self.points) and wanted > BOLDNESS * largest):
            return None
        secants = self._secants(stiffness, wanted)
        if not secants:
            return None
        latest = secants[-1]
        boldness = VALLEY_BOLDNESS if seen.may_have_valleys else BOLDNESS
        boldness += EXPLORATION * eagerness
        stepsize = boldness * latest.curvature / (latest.change**2 @ (1 / stiffness))
        step = _two_loops(secants, seen.gradient, max(largest, stepsize) / stiffness)
        radius = gain * max(LEAST_RADIUS, RADIUS * math.sqrt(seen.gates.sum()))
        length = math.sqrt(float(seen.frequency @ step**2) + TINY)
        return -step * min(1.0, radius / length)

    def _secants(self, stiffness: np.ndarray, wanted: float) -> list[Secant]:
        """Return them, oldest first, each made stiffer. Negative curvature is mirrored."""
        points, gradients, noises = (field.reshape(-1, len(stiffness)) for field in self)
        measured = map(Secant, np.diff(points, axis=0), np.diff(gradients, axis=0))
        secants = []
        for secant, noise in zip(measured, noises[1:] + noises[:-1]):
            squared_length = secant.step**2 @ stiffness
            if squared_length > TINY**0.5:
                for_noise = math.sqrt(secant.step**2 @ noise)
                for_sign = 2 * max(0.0, -secant.curvature)
                added = ((for_noise + for_sign) / squared_length + 1 / wanted) * stiffness
                secants.append(Secant(secant.step, secant.change + added * secant.step))
        return secants


def has_time_to_explore(steps: int, budget_used: float | None) -> bool:
    """Tell whether a run that has taken so many steps will take enough more to settle."""
    return budget_used is not None and budget_used * (steps + MEMORY) < steps


def _two_loops(secants: list[Secant], gradient: np.ndarray, stepsizes: np.ndarray) -> np.ndarray:
    """Multiply a gradient by the inverse Hessian that the secants make of a diagonal one."""
    vector = gradient
    weights = []
    for secant in reversed(secants):
        weights.append(secant.step @ vector / secant.curvature)
        vector = vector - weights[-1] * secant.change
    vector = vector * stepsizes
    for secant, weight in zip(secants, reversed(weights)):
        vector = vector + secant.step * (weight - secant.change @ vector / secant.curvature)
    return vector
