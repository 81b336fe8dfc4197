"""Notices that the user passes new data in each step, whose noise more shots cannot lower."""

from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.observation import RATE

#: So many angles are kept, to see whether the next step has other data.
_WATCHED_ANGLES = 64


class Turnover(NamedTuple):
    """How often the data change.

    Attributes:
        angles: a few of those that the latest step's circuits had
        point: the parameters at which they had them
        rate: the share of the recent steps whose data were new
    """

    angles: np.ndarray = np.zeros(0)
    point: np.ndarray = np.zeros(0)
    rate: float = 0.0

    def after(self, traced: Trace, point: np.ndarray) -> Turnover:
        """Note whether the angles have changed by more than the move of the parameters explains."""
        layout = traced.layout
        all_angles = traced.angles[0]
        if layout.linear is not None and len(all_angles) == 1:
            return self
        angles = all_angles.ravel()[:_WATCHED_ANGLES]
        is_new = False
        if angles.shape == self.angles.shape and point.shape == self.point.shape:
            moved_back = layout.blocks[0].moved(all_angles, self.point - point)
            expected = moved_back.ravel()[:_WATCHED_ANGLES]
            margin = 1e-4 * (1 + np.abs(angles))
            if not layout.angles_are_affine:  # Moving back is then right to first order only.
                margin = margin + np.abs(expected - angles).max(initial=0)
            is_new = bool((np.abs(expected - self.angles) > margin).any())
        return Turnover(angles, point, self.rate + RATE * (is_new - self.rate))


def limit_shots(state: chain.State, turnover: Turnover, shots: float) -> chain.State:
    """Stop the shots from growing once the minibatches are the larger noise in a gradient."""
    metric = state.metric
    of_one_shot = metric.size * metric.noise * metric.scale
    of_data = state.roughness.jump - of_one_shot / shots
    if turnover.rate < 0.5 or of_data * state.shots.wanted <= of_one_shot:
        return state
    return state._replace(shots=state.shots._replace(wanted=of_one_shot / of_data))
