"""Warns of a cost whose gradient is zero whatever the shots show."""

from __future__ import annotations

import numpy as np

from pennylane_icans.circuits.layout import Layout
from pennylane_icans.errors import warn


def warn_if_flat(layout: Layout) -> None:
    """Warn if no measurement of a packed layout could ever move a parameter."""
    is_shifted = any(len(layout.blocks[index].packing.gate) for index in layout.measuring)
    wave, has_slope = np.sin(1.0 + 2.4 * np.arange(layout.outer.n_features)), False
    for m in (0.5 + 0.4 * wave, 0.9 * wave, -0.9 * wave, 0.1 + 0.08 * wave):
        with np.errstate(all="ignore"):
            of_features, of_parameters = layout.linear or layout.outer.gradient(m)
        has_slope = has_slope or bool(of_features.any())
        if (is_shifted and has_slope) or of_parameters.any():
            return
    cause = (
        "no trained gate can change what its circuits measure. Check that the parameters reach "
        "the gates and the gates the observable, and do not start a product of parameters at zero"
        if has_slope
        else "it depends on its measurements only through a comparison, a rounding or a branch "
        "that is constant. Minimise a smooth loss in its place"
    )
    warn(f"The gradient of the cost is zero by construction, so nothing can train here: {cause}.")
