"""Model gradient descent (Sung et al., arXiv:2005.11011)."""

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Measuring, Rival, Search
from pennylane_icans.methods.base import View


class ModelGradientDescent(Rival):
    """Fits a quadratic to all the values within a shrinking radius, and follows its gradient.

    A step measures the centre, and random points within the radius for half of the coefficients.
    The step size and the radius fall with SPSA's exponents as the budget goes.
    """

    stepsize = 0.025
    radius = 0.2
    tail = 0.2

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        x = search.x
        rng = view.generator()
        rate = self.stepsize / (1 + 10 * view.funds.fraction_used) ** 0.602
        radius = self.radius / (search.steps + 1) ** 0.101
        rows, columns = np.triu_indices(x.size)
        count = max(2 * x.size, (len(rows) + x.size) // 2)
        directions = rng.normal(size=(count, x.size))
        lengths = radius * rng.random((count, 1)) ** (1 / x.size)
        moves = directions * (lengths / np.linalg.norm(directions, axis=1)[:, None])
        points = x + np.vstack([np.zeros(x.size), moves])
        values = yield from self.values(points, self.shots)

        memory = search.memory
        memory.points = np.vstack([memory.points, points]) if search.steps else points
        memory.values = np.append(memory.values, values) if search.steps else values
        is_near = np.linalg.norm(memory.points - x, axis=1) <= radius * 1.001
        away = (memory.points[is_near] - x) / radius
        values = memory.values[is_near]
        terms = np.hstack([away, away[:, rows] * away[:, columns]])
        fit = np.linalg.lstsq(terms - terms.mean(axis=0), values - values.mean(), rcond=0.02)[0]
        return x - rate * fit[: x.size] / radius
