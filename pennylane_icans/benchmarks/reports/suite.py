"""AutoCANS against the best of its rivals in each cell of the suite, and against its ablations."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pennylane_icans.benchmarks.reports.summary import Panel
from pennylane_icans.benchmarks.reports.tables import markdown, short
from pennylane_icans.benchmarks.rivals.grids import TUNABLE
from pennylane_icans.benchmarks.runs.contenders import ABLATION_BASELINE, FIRST_RULE
from pennylane_icans.benchmarks.suite import PRICE_MODELS
from pennylane_icans.benchmarks.suites import SUITES, TASKS
from pennylane_icans.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A cell is lost if its ratio is above this by two standard errors.
LOST = 1.15
_UNTOUCHED = {task for suite in SUITES.values() for task in suite.untouched}
_PRICE_NAMES = {price_model.prices: name for name, price_model in PRICE_MODELS.items()}


class Cell(NamedTuple):
    """One optimizer's mean error as a multiple of that of ``rival``, with its standard error.

    Attributes:
        task: ``name`` or ``name:noise``
        budget: a number of shots, or the name of a price model
    """

    task: str
    budget: str
    rival: str
    ratio: float
    error: float

    @property
    def is_priced(self) -> bool:
        """Whether the budget is a price."""
        return not self.budget[0].isdigit()

    @property
    def kind(self) -> str:
        """The kind of problem that the task is."""
        name = self.task.partition(":")[0]
        return TASKS[name].kind if name in TASKS else "other costs"

    def __str__(self) -> str:
        return f"{self.ratio:.2f} ({self.error:.2f})"


def cells(panels: Sequence[Panel], label: str, rivals: Sequence[str] = ()) -> list[Cell]:
    """Compare with the best of ``rivals``; by default, of the tuned ones and the first rule."""
    found = []
    for panel in panels:
        budgets = panel.decades[-1:] if panel.prices else panel.decades
        for budget in budgets:
            if cell := _cell(panel, budget, label, rivals or (FIRST_RULE, *TUNABLE)):
                found.append(cell)
    return found


def _cell(panel: Panel, budget: float, label: str, rivals: Sequence[str]) -> Cell | None:
    ours = panel.cell(label, budget)
    theirs = [(result, name) for name in rivals if (result := panel.cell(name, budget))]
    if not ours or not theirs:
        return None
    mean, error = ours
    (best_mean, best_error), rival = min(theirs)
    if min(mean, best_mean) <= 0:
        return None
    ratio = mean / best_mean
    return Cell(
        task=panel.task if panel.noise == "none" else f"{panel.task}:{panel.noise}",
        budget=_PRICE_NAMES.get(panel.prices, "priced") if panel.prices else short(budget),
        rival=rival,
        ratio=ratio,
        error=ratio * math.hypot(error / mean, best_error / best_mean),
    )


def geometric_mean(found: Sequence[Cell]) -> float:
    """Return that of the ratios."""
    return math.exp(np.mean([math.log(cell.ratio) for cell in found]))


def _halves(found: Sequence[Cell]) -> dict[str, list[Cell]]:
    halves = {
        "tasks that it was tuned on": [cell for cell in found if cell.task not in _UNTOUCHED],
        "untouched tasks": [cell for cell in found if cell.task in _UNTOUCHED],
    }
    return {name: half for name, half in halves.items() if half}


def _has_tuned_rival(panels: Sequence[Panel]) -> bool:
    return any(label in TUNABLE for panel in panels for label in panel.curves)


def kinds_table(panels: Sequence[Panel]) -> str:
    """The geometric mean of the ratios for each kind of problem. Empty without a tuned rival."""
    default = cells(panels, "AutoCANS")
    if not default or not _has_tuned_rival(panels):
        return ""
    columns = {
        "all budgets": default,
        "budgets of shots": [cell for cell in default if not cell.is_priced],
        "under prices": [cell for cell in default if cell.is_priced],
        "on the paper's plan": cells(panels, "AutoCANS-paper"),
    }

    def mean_of_kind(found: Sequence[Cell], kind: str) -> str:
        of_kind = [cell for cell in found if cell.kind == kind]
        return f"{geometric_mean(of_kind):.2f}" if of_kind else ""

    counts = Counter(cell.kind for cell in default)
    rows = [
        [kind, str(count), *(mean_of_kind(found, kind) for found in columns.values())]
        for kind, count in counts.items()
    ]
    return markdown(["kind of problem", "cells", *columns], rows)


def suite_table(panels: Sequence[Panel]) -> str:
    """A table for each half, with its geometric means. Empty without a tuned rival."""
    if not _has_tuned_rival(panels):
        return ""
    on_paper = _halves(cells(panels, "AutoCANS-paper"))
    parts = []
    for half, found in _halves(cells(panels, "AutoCANS")).items():
        budgets = sorted({cell.budget for cell in found})
        rows: dict[str, dict[str, str]] = defaultdict(dict)
        for cell in found:
            rival = cell.rival.removesuffix("-tuned").split("-")[-1]
            is_lost = cell.ratio - 2 * cell.error > LOST
            rows[cell.task][cell.budget] = f"**{cell} {rival}**" if is_lost else f"{cell} {rival}"
        body = [[task, *(row.get(budget, "") for budget in budgets)] for task, row in rows.items()]
        mean = f"Geometric mean of {len(found)} cells: {geometric_mean(found):.2f}"
        if half in on_paper:
            mean += f", and {geometric_mean(on_paper[half]):.2f} on the paper's plan"
        parts += [markdown([half, *budgets], body), f"{mean}."]
    return "\n\n".join(parts)


def ablation_table(panels: Sequence[Panel]) -> str:
    """What leaving each part out does to the error, against the same method and plan in full."""
    labels = {label for panel in panels for label in panel.curves if "AutoCANS-no-" in label}
    rows = []
    for label in sorted(labels - {ABLATION_BASELINE}):
        if found := cells(panels, label, [ABLATION_BASELINE]):
            worst = max(found, key=lambda cell: cell.ratio)
            best = min(found, key=lambda cell: cell.ratio)
            ends = [f"{cell}, {cell.task} at {cell.budget}" for cell in (worst, best)]
            part = label.removeprefix("AutoCANS-no-")
            rows.append([part, str(len(found)), f"{geometric_mean(found):.2f}", *ends])
    head = ["left out", "cells", "geometric mean", "worst cell", "best cell"]
    return markdown(head, rows) if rows else ""


def suite_figure(panels: Sequence[Panel]) -> Figure:
    """The ratio of each cell, with a bar of one standard error."""
    found = cells(panels, "AutoCANS")
    halves = _halves(found)
    budgets = sorted({cell.budget for cell in found})
    figures = require("matplotlib.figure", "bench", "Plotting")
    figure = figures.Figure((11, 4.2), layout="constrained")
    widths = [len({cell.task for cell in half}) for half in halves.values()]
    (axes,) = figure.subplots(1, len(halves), sharey=True, squeeze=False, width_ratios=widths)
    for ax, (title, half) in zip(axes, halves.items()):
        _draw_half(ax, half, budgets)
        ax.set(title=f"{title}\nmean {geometric_mean(half):.2f}")
    axes[0].set_ylabel("error of AutoCANS / error of the best rival")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def _draw_half(ax: Axes, half: Sequence[Cell], budgets: Sequence[str]) -> None:
    tasks = list(dict.fromkeys(cell.task for cell in half))
    for index, budget in enumerate(budgets):
        shown = [cell for cell in half if cell.budget == budget]
        offset = 0.7 * ((index + 0.5) / len(budgets) - 0.5)
        counts_shots = budget[0].isdigit()
        ax.errorbar(
            [tasks.index(cell.task) + offset for cell in shown],
            [cell.ratio for cell in shown],
            [cell.error for cell in shown],
            fmt="o" if counts_shots else "s",
            color=f"C{index}",
            label=f"{budget} shots" if counts_shots else f"{budget} prices",
        )
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_xticks(range(len(tasks)), [task.replace(":", "\n") for task in tasks])
    ax.tick_params(axis="x", labelsize=8)
    ax.set(yscale="log")
    ax.yaxis.set_major_formatter("{x:g}")
