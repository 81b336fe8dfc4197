"""Quasi-Newton steps, for when prices leave few steps and each has a nearly exact gradient.

It is L-BFGS (Liu and Nocedal, Math. Program. 45, 503) without a line search. Each secant is
stiffened by its own noise, and no direction gets a larger step size than the schedule wants.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.observation import SIGMAS, TINY, Observation

#: The secants that are kept.
MEMORY = 8
#: It takes over where the schedule wants this many times the largest plain step, and directions
#: that no secant covers get this many times the step size of the latest.
BOLDNESS = 1.5
#: A step turns a gate by at most this angle as a root mean square, or all by LEAST_RADIUS.
RADIUS, LEAST_RADIUS = 0.22, 0.5


class Secants(NamedTuple):
    """The latest iterates, their gradients and the noise of those, each in one flat array."""

    points: np.ndarray = np.zeros(0)
    gradients: np.ndarray = np.zeros(0)
    noises: np.ndarray = np.zeros(0)

    def after(self, point: np.ndarray, seen: Observation) -> Secants:
        """Add one more gradient. A step without spare shots is too noisy, and clears them all."""
        if not seen.has_spare_shots:
            return Secants()
        kept, new = (MEMORY + 1) * len(point), (point, seen.gradient, seen.noise)
        return Secants(*(np.append(old, added)[-kept:] for old, added in zip(self, new)))

    def move(
        self, seen: Observation, stiffness: np.ndarray, wanted: float, largest: float, gain: float
    ) -> np.ndarray | None:
        """Return the quasi-Newton step, if there is a secant and the shots are enough for it.

        ``wanted`` is the step size of the schedule, and ``largest`` that which the guard allows.
        """
        is_worthwhile = len(self.points) and wanted > BOLDNESS * largest
        if not (pairs := self._pairs(stiffness, wanted) if is_worthwhile else []):
            return None
        q, weights = seen.gradient, []
        for step, change in reversed(pairs):
            weights.append(step @ q / (step @ change))
            q = q - weights[-1] * change
        step, change = pairs[-1]
        q = q / stiffness * max(largest, BOLDNESS * (step @ change) / (change**2 @ (1 / stiffness)))
        for (step, change), weight in zip(pairs, reversed(weights)):
            q = q + step * (weight - change @ q / (step @ change))
        radius = gain * max(LEAST_RADIUS, RADIUS * math.sqrt(seen.gates.sum()))
        return -q * min(1.0, radius / math.sqrt(float(seen.frequency @ q**2) + TINY))

    def _pairs(self, stiffness: np.ndarray, wanted: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each step with its change of the gradient. Negative curvature is mirrored."""
        points, gradients, noises = (field.reshape(-1, len(stiffness)) for field in self)
        steps, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
        pairs = []
        for step, change, noise in zip(steps, changes, noises[1:] + noises[:-1]):
            if (size := step**2 @ stiffness) > TINY**0.5:
                added = SIGMAS * math.sqrt(step**2 @ noise) + 2 * max(0.0, -(step @ change))
                pairs.append((step, change + (added / size + 1 / wanted) * stiffness * step))
        return pairs
