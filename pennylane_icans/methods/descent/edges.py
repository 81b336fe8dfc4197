"""Keeps the iterate from being lost beyond the edge of a flat region, such as that of a clip.

Beyond such an edge a parameter turns no gate, so it has no gradient that could bring it back. Noise
alone would in time leave every parameter there. So a move across the edge is taken back, and the
next move that way may go half as far. If the minimum lies on the edge, that closes in on it.
"""

from typing import NamedTuple

import numpy as np

from pennylane_icans.methods.descent.observation import Observation


class Edges(NamedTuple):
    """Where each parameter last turned a gate.

    Attributes:
        inside: its value there; empty before the first step
        taken_back: its move that the latest step took back, or zero
    """

    inside: np.ndarray = np.zeros(0)
    taken_back: np.ndarray = np.zeros(0)

    @classmethod
    def at(cls, point: np.ndarray) -> Edges:
        """Return the state in which no edge is known around a point."""
        return cls(point, np.zeros(point.size))

    def way_back(self, iterate: np.ndarray, seen: Observation) -> np.ndarray:
        """Return the move of the parameters that have just crossed an edge, and zero for others."""
        has_crossed = (seen.frequency == 0) & (self.taken_back == 0)
        return np.where(has_crossed, self.inside - iterate, 0.0)

    def is_blocked(self, seen: Observation) -> np.ndarray:
        """Tell which parameters the gradient pushes toward the edge that they just came from."""
        return self.taken_back * seen.gradient < 0

    def after(
        self, iterate: np.ndarray, seen: Observation, change: np.ndarray
    ) -> tuple[Edges, np.ndarray]:
        """Return the next state, and what becomes of the ``change`` that descent proposes."""
        is_active = seen.frequency > 0
        if is_active.all() and not self.taken_back.any():
            return Edges(iterate, self.taken_back), change
        way_back = self.way_back(iterate, seen)
        most = np.where(self.is_blocked(seen), np.abs(self.taken_back) / 2, np.inf)
        # If a parameter is idle on both sides, as one that a minibatch lacks, there was no edge.
        move = np.where(is_active, np.clip(change, -most, most), way_back + self.taken_back)
        return Edges(np.where(is_active, iterate, iterate + move), -way_back), move
