"""The step size for each shot. It acts as a temperature, and falls as the shots add up."""

import math
from typing import NamedTuple

#: The step size a shot is HEAT * (clock + DELAY) ** -COOLING, if a shot has a noise of one.
HEAT = 0.8
DELAY = 14.0
COOLING = 0.75
#: With a known budget, this first part of it is spent hot, and so moves along flat valleys.
HOT_PART = 0.8
#: That adds HOT / sqrt(all the shots a circuit of the run), and at most HOTTEST.
HOT = 3.0
HOTTEST = 0.14


class Schedule(NamedTuple):
    """A clock that counts the effective shots a circuit.

    Attributes:
        earliest: after a good start, the time on the clock that it was worth. No heat makes the
            iterate noisier than it would be then.
    """

    clock: float = 0.0
    earliest: float = 0.0

    def stepsize_per_shot(self, noise: float, total_shots: float, used: float | None) -> float:
        """Return it once ``total_shots`` a circuit have taken the part ``used`` of the budget."""
        temperature = _temperature(self.clock, noise)
        if used is not None and used < HOT_PART:
            hottest = min(HOTTEST, HOT * math.sqrt(used / total_shots))
            temperature += hottest * (1 - used / HOT_PART) ** 2
        if self.earliest:
            temperature = min(temperature, _temperature(min(self.earliest, self.clock), noise))
        return temperature * noise ** (COOLING - 1)


def _temperature(clock: float, noise: float) -> float:
    return HEAT * (clock + DELAY * min(noise, 1.0)) ** -COOLING
