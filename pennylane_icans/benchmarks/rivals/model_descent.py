"""Model gradient descent (Sung et al., arXiv:2005.11011)."""

from __future__ import annotations

from typing import Any

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Rival
from pennylane_icans.driver.step import Step


class ModelGradientDescent(Rival):
    """Fits a quadratic to all the values within a shrinking radius, and follows its gradient.

    A step measures the centre, and random points within the radius for half of the coefficients.
    The step size and the radius fall with SPSA's exponents as the budget goes.
    """

    stepsize, radius, tail = 0.025, 0.2, 0.2

    def move(self, step: Step, state: Any) -> np.ndarray:
        x, rng = state.x, step.generator()
        rate = self.stepsize / (1 + 10 * step.account.fraction_used) ** 0.602
        radius, (rows, columns) = self.radius / (state.k + 1) ** 0.101, np.triu_indices(x.size)
        moves = rng.normal(size=(max(2 * x.size, (len(rows) + x.size) // 2), x.size))
        moves *= (
            radius
            * rng.random((len(moves), 1)) ** (1 / x.size)
            / np.linalg.norm(moves, axis=1)[:, None]
        )
        points = x + np.vstack([np.zeros(x.size), moves])
        measured = np.column_stack([points, self.values(step, points, self.shots)])
        state.measured = np.vstack([getattr(state, "measured", measured[:0]), measured])
        near = state.measured[np.linalg.norm(state.measured[:, :-1] - x, axis=1) <= radius * 1.001]
        away, values = (near[:, :-1] - x) / radius, near[:, -1]
        terms = np.hstack([away, away[:, rows] * away[:, columns]])
        fit = np.linalg.lstsq(terms - terms.mean(axis=0), values - values.mean(), rcond=0.02)[0]
        return x - rate * fit[: x.size] / radius
