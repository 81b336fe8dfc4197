"""The step size for each shot, which acts as a temperature."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.rules.auto.observation import TINY, Observation

#: The step size a shot is HEAT * (clock + DELAY) ** -COOLING, if a shot has a noise of one.
HEAT, DELAY, COOLING = 0.8, 14.0, 0.75
#: With a known budget, this first part of it is spent hot, and so moves along flat valleys.
HOT_PART = 0.3
#: That adds HOT / sqrt(all shots), at most HOTTEST, and fades with the power FADING.
HOT, HOTTEST, FADING = 5.0, 0.14, 1.5
#: The drift is the mean gradient over about this last part of the clock.
DRIFT_WINDOW = 0.25
#: The most by which its square counts as exceeding its noise.
MOST_EXCESS = 2.0


class Schedule(NamedTuple):
    """A clock in shots a circuit, which slows down or runs back while the gradient drifts."""

    clock: float
    drift: np.ndarray
    drift_noise: float

    @property
    def excess(self) -> float:
        """How far the drift stands above its noise, which shows that descent is not over."""
        signal = float(self.drift @ self.drift)
        if signal > (1 + MOST_EXCESS) * self.drift_noise:
            return MOST_EXCESS
        return max(0.0, signal / (self.drift_noise + TINY) - 1)

    def after(
        self, seen: Observation, h: np.ndarray, worth: float, noise: float, heeds_drift: bool
    ) -> Schedule:
        """With a step whose shots were worth ``worth``, and whose gradient had ``noise``."""
        rate = min(0.5, worth / DRIFT_WINDOW / (self.clock + worth + DELAY))
        drift = (1 - rate) * self.drift + rate * seen.gradient / np.sqrt(h)
        new = Schedule(self.clock, drift, (1 - rate) ** 2 * self.drift_noise + rate**2 * noise)
        return new._replace(clock=max(0.0, self.clock + worth * (1 - heeds_drift * new.excess)))

    def per_shot(self, noise: float, shots: float, spent: float | None) -> float:
        """The step size a shot, when ``shots`` a circuit have taken the part ``spent``."""
        heat = HEAT * (self.clock + DELAY * min(noise, 1.0)) ** -COOLING
        if spent is not None and spent < HOT_PART:
            heat += min(HOTTEST, HOT * math.sqrt(spent / shots)) * (1 - spent / HOT_PART) ** FADING
        return heat * noise ** (COOLING - 1)
