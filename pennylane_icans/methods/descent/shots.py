"""How many shots a step takes, and how many of them go to its unshifted circuits."""

import math
from typing import NamedTuple

from pennylane_icans.spending.pacer import GROWTH

#: The unshifted circuits get this share of the shots of each gate; see ``Shots.for_cost``.
UNSHIFTED_SHARE = 0.4
#: They get at least these shots for a cost that is no polynomial.
LEAST_UNSHIFTED = 16


class Shots(NamedTuple):
    """The shots of a circuit in the next step.

    Attributes:
        wanted: those that the largest step size needs
        floor: the fewest that suit the prices and the budget
        unshifted_share: those of the unshifted circuits, as a multiple
        least_unshifted: the fewest of the unshifted circuits
        asked: those that the step in progress has asked for
    """

    wanted: float = 0.0
    floor: float = 2.0
    unshifted_share: float = 1.0
    least_unshifted: int = 2
    asked: float = 0.0

    def for_cost(self, gates: int, degree: float) -> Shots:
        """Size the unshifted circuits for a cost of some degree in its measurements.

        A linear cost needs them only for curvature. The gradient of a polynomial depends on them,
        and in any other cost their noise is a bias as well.
        """
        if degree == math.inf:
            return self._replace(unshifted_share=float(gates), least_unshifted=LEAST_UNSHIFTED)
        share = UNSHIFTED_SHARE * (math.sqrt(gates) if degree <= 1 else gates)
        return self._replace(unshifted_share=share, least_unshifted=2)

    def after(self, total_shots: float, needed: float, circuits: float) -> Shots:
        """Ask for those ``needed`` by the largest step size, since more a step mean fewer jobs.

        A cost with little noise needs next to none, and would take endless steps. So a whole step
        of so many ``circuits`` has at least the root of all the shots so far, and steps keep
        growing.
        """
        most = GROWTH * total_shots
        least = max(math.sqrt(total_shots / circuits), GROWTH * most)
        return self._replace(wanted=min(max(needed, least), most))
