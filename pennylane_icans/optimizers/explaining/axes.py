"""Finds the Matplotlib axes that a ``plot`` method draws on."""

from typing import Any

from pennylane_icans.errors import require


def axes_or_new(ax: Any) -> Any:
    """Return the axes that the user gave, or for None those of a new figure."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "bench", "Plotting").subplots(layout="constrained")
    elif not hasattr(ax, "errorbar"):
        raise TypeError(
            f"ax={ax!r} is not a Matplotlib axes. To save the plot, call "
            'plot().figure.savefig("name.png").'
        )
    return ax
