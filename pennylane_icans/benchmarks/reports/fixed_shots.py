"""Draws the README's picture of iCANS against fixed shots, from the summary of the paper's runs."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pennylane_icans.errors import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The label, colour and line style of each optimizer that is shown.
_LINES = {
    "Adam-10": ("Adam, 10 shots a circuit", "#CC6677", "--"),
    "Adam-100": ("Adam, 100 shots a circuit", "#882255", "--"),
    "iCANS2": ("iCANS2 chooses its shots", "#0077BB", "-"),
}


def figure_of(summary: Path) -> Figure:
    """Plot the mean error against the shots on the noiseless Heisenberg task."""
    with summary.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    of_task = [row for row in rows if (row["task"], row["noise"]) == ("heisenberg", "none")]

    figures = require("matplotlib.figure", "bench", "Plotting")
    figure = figures.Figure((7.2, 3.2), layout="constrained")
    ax = figure.add_subplot()
    for optimizer, (label, colour, style) in _LINES.items():
        cells = [row for row in of_task if row["optimizer"] == optimizer]
        if not cells:
            raise ValueError(f"{summary} has no {optimizer} on heisenberg. Run the preset paper.")
        shots = [float(cell["shots"]) for cell in cells]
        errors = [float(cell["mean_error"]) for cell in cells]
        ax.loglog(shots, errors, marker="o", color=colour, linestyle=style, linewidth=2)
        end = shots[-1], errors[-1]
        ax.annotate(label, end, (8, 0), textcoords="offset points", color=colour, va="center")
    ax.set_title(f"A three-qubit VQE, mean of {of_task[0]['seeds']} runs")
    ax.set(xlabel="total shots spent", ylabel="energy error (lower is better)")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    """Write the picture that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("summary", type=Path, help="the summary.csv of icans report")
    parser.add_argument("image", type=Path)
    options = parser.parse_args(arguments)
    figure_of(options.summary).savefig(options.image, dpi=100)


if __name__ == "__main__":
    main()
