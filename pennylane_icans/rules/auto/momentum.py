"""Nesterov's momentum, by which shots beyond those of the largest step buy a longer one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.observation import Observation

MOST = 0.85
#: The part of the wanted step that momentum makes up to.
REACH = 0.85
#: The cost should fall by this part of what a clear gradient promises.
PROMISE = 0.25


class Move(NamedTuple):
    """A step of the iterate.

    Attributes:
        lead: the part of ``change`` that only looks ahead, and that the average leaves out
        length: the step size that it amounts to
        target: the cost that the next step should find at most, if one can be named
    """

    change: np.ndarray
    lead: np.ndarray
    length: float
    target: float | None


def longest(largest: float, gain: float) -> float:
    """The step size that momentum can amount to."""
    return largest / (1 - MOST * gain) / REACH


def move(
    velocity: np.ndarray,
    seen: Observation,
    h: np.ndarray,
    noise: float,
    wanted: float,
    largest: float,
) -> tuple[Move, np.ndarray]:
    """A step of the size ``wanted``, of which ``largest`` is taken at once, and the velocity."""
    beta = 1 - largest / (REACH * wanted) if REACH * wanted > largest else 0.0
    length = min(wanted, largest)
    stepsize = length / h
    velocity = beta * velocity - stepsize * seen.gradient
    fall = float(stepsize @ seen.gradient**2)
    is_clear = fall > 2 * float(stepsize @ seen.noise)
    target = seen.value - PROMISE * max(0.0, fall - 2 * length * noise) if is_clear else None
    lead = beta * velocity
    return Move(lead - stepsize * seen.gradient, lead, length / (1 - beta), target), velocity
