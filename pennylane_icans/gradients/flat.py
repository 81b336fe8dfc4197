"""Warns of a cost whose gradient is zero whatever the shots show."""

import numpy as np

from pennylane_icans.circuits.layout import Layout
from pennylane_icans.errors import warn


def warn_if_flat(layout: Layout) -> None:
    """Warn if no measurement of a packed layout could ever move a parameter."""
    is_shifted = any(len(layout.blocks[index].packing.gate) for index in layout.measuring)
    has_slope = False
    for features in _arbitrary_features(layout.outer.n_features):
        with np.errstate(all="ignore"):
            by_features, by_parameters = layout.linear or layout.outer.gradient(features)
        has_slope = has_slope or bool(by_features.any())
        if (is_shifted and has_slope) or by_parameters.any():
            return
    if has_slope:
        cause = (
            "no trained gate can change what its circuits measure. Check that the parameters reach "
            "the gates and the gates the observable, and do not start a product of parameters at "
            "zero"
        )
    else:
        cause = (
            "it depends on its measurements only through a comparison, a rounding or a branch "
            "that is constant. Minimise a smooth loss in its place"
        )
    warn(f"The gradient of the cost is zero by construction, so nothing can train here: {cause}.")


def _arbitrary_features(size: int) -> list[np.ndarray]:
    """Return points that pass for probabilities, expectation values and small probabilities."""
    wave = np.sin(1.0 + 2.4 * np.arange(size))
    return [0.5 + 0.4 * wave, 0.9 * wave, -0.9 * wave, 0.1 + 0.08 * wave]
