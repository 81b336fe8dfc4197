"""ExcitationSolve (Jäger et al., arXiv:2409.05939), on the measurement groups of the lean plan."""

import numpy as np

from pennylane_icans.benchmarks.rivals.base import Measuring, Rival, Search
from pennylane_icans.methods.base import View
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.plan import Plan, PlanMemory

#: Five equally spaced angles fix a curve with the frequencies 1/2 and 1.
_SHIFTS = 4 * np.pi / 5 * np.arange(5)
#: The jumps among which the lowest point of that curve is sought.
_JUMPS = np.linspace(-np.pi, np.pi, 6285)


def _waves(angles: np.ndarray) -> np.ndarray:
    half = np.outer(angles, [0.5, 1.0])
    return np.column_stack([np.ones(len(angles)), np.cos(half), np.sin(half)])


_CURVE = _waves(_JUMPS) @ np.linalg.inv(_waves(_SHIFTS))


class ExcitationSolve(Rival):
    """Fits the exact curve of the energy along one excitation, and jumps to its minimum.

    As for the tuned NFT, the part of a jump that is taken falls from one to ``damping``, and the
    last iterates are averaged. Shots are shared among the groups by their measured noise.
    """

    damping = 0.5
    tail = 0.3

    def _plan(self, memory: PlanMemory) -> Plan:
        return LeanPlan(memory=memory)

    def move(self, search: Search, view: View) -> Measuring[np.ndarray]:
        x = search.x
        axis = np.eye(x.size)[search.steps % x.size]
        values = yield from self.values(x + np.outer(_SHIFTS, axis), self.shots)
        jump = _JUMPS[(_CURVE @ values).argmin()]
        return x + jump * self.damping**view.funds.fraction_used * axis
