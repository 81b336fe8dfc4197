"""A few numbers that stay the same while only the parameters of a cost change."""

from functools import lru_cache

import numpy as np

from pennylane_icans.circuits.layout import MANY_ROWS, Trace
from pennylane_icans.circuits.readout import Readout


def signature(traced: Trace, point: np.ndarray) -> np.ndarray:
    """Return one number for the observables, one for the classical part, and one for the data.

    They are quick to find, and a change that a run could notice is all but sure to move them. A
    part that depends on the parameters in a way that cannot be taken out counts as one.
    """
    layout = traced.layout
    of_observables = 0.0
    of_angles = 0.0
    for block, angles in zip(layout.blocks, traced.angles):
        of_observables += _of_readout(block.circuit.readout)
        if layout.angles_are_affine and len(angles) <= MANY_ROWS:
            at_zero = block.moved(angles, -point).ravel()
            # The added 100 gives single precision the room that it needs, in a relative comparison.
            of_angles += (at_zero + 100) @ _weights(at_zero.size)
    of_outer = 1.0
    if not layout.outer.has_terms:
        with np.errstate(all="ignore"):
            of_outer = layout.outer.value(_weights(layout.outer.n_features) / 4)
    return np.nan_to_num([of_observables, of_outer, of_angles])


@lru_cache(maxsize=64)
def _of_readout(readout: Readout) -> float:
    numbers = [readout.offsets]
    for setting in readout.settings:
        numbers.append(np.array([parity.coefficient for parity in setting.parities]))
        numbers += [diagonal.values for diagonal in setting.diagonals]
    flat = np.concatenate(numbers, axis=None)
    return float(flat @ _weights(flat.size))


@lru_cache(maxsize=8)
def _weights(size: int) -> np.ndarray:
    """Return positive weights with no pattern, so that changes do not cancel."""
    return 2 + np.sin(1.0 + 2.4 * np.arange(size))
