"""Summaries as figures. An optimizer has the same colour in all of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pennylane_icans.benchmarks.reports.summary import Panel, mean_and_error
from pennylane_icans.benchmarks.reports.tables import short
from pennylane_icans.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Paul Tol's colour-blind-safe schemes.
_COLOURS = {
    "AutoCANS": "#000000",
    "iCANS1": "#332288",
    "iCANS2": "#88CCEE",
    "CANS": "#0077BB",
    "gCANS": "#AA4499",
    "Rosalin": "#EE7733",
    "SOFF-1000": "#117733",
    "SOFF-100": "#44AA99",
    "Adam-100": "#882255",
    "Adam-10": "#CC6677",
    "SPSA-1000": "#999933",
    "SPSA-100": "#DDCC77",
    "SPSA-calibrated-1000": "#999933",
    "SPSA-calibrated-100": "#DDCC77",
}
_SPARE = ("#CC3311", "#009988", "#EE3377", "#33BBEE", "#777777", "#997700", "#004488")
_DASHES = {"SOFF": ":", "Adam": "--", "SPSA": "-."}


def _style(label: str, panel: Panel) -> dict[str, Any]:
    others = [name for name in panel.curves if name not in _COLOURS]
    colour = _COLOURS.get(label) or _SPARE[others.index(label) % len(_SPARE)]
    width = 2.8 if label == "iCANS1" else 1.5  # iCANS2 often lies on top of it
    return {"color": colour, "ls": _DASHES.get(label[:4], "-"), "lw": width, "label": label}


def draw_curves(ax: Axes, panel: Panel, per_site: bool = False) -> None:
    """The mean error against shots, with a band of one standard error."""
    positive = True
    for curve in panel.curves.values():
        errors = curve.above_ground / panel.sites if per_site else curve.error
        mean, error = mean_and_error(errors[:, 1:])
        style = _style(curve.label, panel)
        ax.plot(curve.budgets[1:], mean, **style)
        low = np.maximum(mean - error, mean / 4) if (mean > 0).all() else mean - error
        ax.fill_between(curve.budgets[1:], low, mean + error, color=style["color"], alpha=0.2, lw=0)
        positive &= bool((mean > 0).all())
    ax.set(xscale="linear" if panel.prices else "log", yscale="log" if positive else "linear")
    ax.set(title=panel.title.replace(", prices", "\nprices"), xlabel=panel.unit)
    ax.set(ylabel="mean energy error per site" if per_site else "mean error")
    ax.grid(alpha=0.25)


def _figure(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    inches = max(size[0] * columns, 7), size[1] * rows + 0.6
    figure = require("matplotlib.figure", "bench", "Plotting").Figure(inches, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _with_legend(figure: Figure) -> Figure:
    lines = {str(line.get_label()): line for ax in figure.axes for line in ax.get_lines()}
    columns = min(len(lines), int(figure.get_figwidth() / 1.5))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def convergence(panels: Sequence[Panel], per_site: bool = False) -> Figure:
    """A figure with the curves of each task."""
    if len(panels) <= 4:
        columns = min(len(panels), 2)
    elif len(panels) <= 6:
        columns = 3
    else:
        columns = 4
    figure, axes = _figure(len(panels), columns, (4.6, 3.4) if columns <= 2 else (3.5, 3.0))
    for ax, panel in zip(axes, panels):
        draw_curves(ax, panel, per_site)
    return _with_legend(figure)


def cumulative(panels: Sequence[Panel]) -> Figure:
    """A figure with the distribution of the error over seeds, for each task and budget."""
    columns = max(len(panel.decades) for panel in panels)
    figure, axes = _figure(len(panels) * columns, columns, (2.7, 2.4))
    for index, ax in enumerate(axes):
        row, column = divmod(index, columns)
        panel = panels[row]
        if column >= len(panel.decades):
            ax.set_axis_off()
            continue
        shots = panel.decades[column]
        for curve in (curve for curve in panel.curves.values() if shots in curve.budgets):
            ax.ecdf(curve.error[:, curve.budgets.index(shots)], **_style(curve.label, panel))
        low, high = ax.dataLim.intervalx
        ax.set(xscale="log" if 0 < 30 * low < high else "linear", xlabel="error")
        ax.set(ylabel="" if column else "share of runs below")
        ax.set_title(f"{panel.title}\n{panel.unit}: {short(shots)}", fontsize=9)
    return _with_legend(figure)
