"""Curvature between parameters, for steps that are dear and so have nearly exact gradients.

It is L-BFGS (Liu and Nocedal, Math. Program. 45, 503) without a line search. Each secant is
stiffened by its own noise, and no direction gets a larger step size than the schedule wants.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.momentum import Move
from pennylane_icans.rules.auto.observation import TINY, Observation

#: The secants that are kept.
MEMORY = 8
#: It takes over where the wanted step is this many times the largest plain one.
SPARE = 1.6
#: A secant is stiffened by this many of its standard errors, and of any negative curvature.
DOUBT, MIRROR = 1.8, 1.5
#: Directions that no secant covers get this many times the step size of the latest.
BOLDNESS = 1.5
#: A step turns a gate by at most this angle as a root mean square, or all by LEAST_RADIUS.
RADIUS, LEAST_RADIUS = 0.22, 0.5


class Secants(NamedTuple):
    """The latest iterates, their gradients and the noise of those, each in one flat array."""

    points: np.ndarray = np.zeros(0)
    gradients: np.ndarray = np.zeros(0)
    noises: np.ndarray = np.zeros(0)

    def after(self, point: np.ndarray, seen: Observation) -> Secants:
        """With one more gradient."""
        kept, new = (MEMORY + 1) * len(point), (point, seen.gradient, seen.noise)
        return Secants(*(np.append(old, added)[-kept:] for old, added in zip(self, new)))

    def move(
        self, seen: Observation, h: np.ndarray, wanted: float, largest: float, gain: float
    ) -> Move | None:
        """The quasi-Newton step, if there is a secant and the shots are enough for it."""
        pairs = self._pairs(h, wanted) if wanted > SPARE * largest else []
        if not pairs:
            return None
        q, weights = seen.gradient, []
        for step, change in reversed(pairs):
            weights.append(step @ q / (step @ change))
            q = q - weights[-1] * change
        step, change = pairs[-1]
        q = q / h * max(largest, BOLDNESS * (step @ change) / (change**2 @ (1 / h)))
        for (step, change), weight in zip(pairs, reversed(weights)):
            q = q + step * (weight - change @ q / (step @ change))
        radius = gain * max(LEAST_RADIUS, RADIUS * math.sqrt(seen.gates.sum()))
        q = q * min(1.0, radius / math.sqrt(float(seen.frequency @ q**2) + TINY))
        return Move(-q, np.zeros(len(q)), wanted, seen.value)

    def _pairs(self, h: np.ndarray, wanted: float) -> list[tuple[np.ndarray, np.ndarray]]:
        points, gradients, noises = (field.reshape(-1, len(h)) for field in self)
        steps, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
        pairs = []
        for step, change, noise in zip(steps, changes, noises[1:] + noises[:-1]):
            if (size := step**2 @ h) > TINY**0.5:
                added = DOUBT * math.sqrt(step**2 @ noise) + MIRROR * max(0.0, -(step @ change))
                pairs.append((step, change + (added / size + 1 / wanted) * h * step))
        return pairs
