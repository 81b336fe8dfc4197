"""AutoCANS against the best of its rivals in each cell of the suite, and against its ablations."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.benchmarks.reports.summary import Panel
from pennylane_icans.benchmarks.reports.tables import markdown, short
from pennylane_icans.benchmarks.rivals.grids import TUNABLE
from pennylane_icans.benchmarks.runs.contenders import ABLATION_BASELINE, FIRST_RULE
from pennylane_icans.benchmarks.runs.presets import PRICE_MODELS, UNTOUCHED_TASKS, kind_of
from pennylane_icans.errors import require

#: A cell is lost if its ratio is above this by two standard errors.
LOST = 1.15
_HALVES = ("tasks that it was tuned on", "untouched tasks")


class Cell(NamedTuple):
    """One optimizer's mean error as a multiple of that of ``rival``, with its standard error."""

    task: str
    budget: str
    rival: str
    ratio: float
    error: float

    @property
    def is_priced(self) -> bool:
        """Whether the budget is the name of a price model, and not a number of shots."""
        return not self.budget[0].isdigit()


def cells(panels: Sequence[Panel], label: str, rivals: Sequence[str] = ()) -> list[Cell]:
    """Against the best of ``rivals``; by default, of the tuned ones and the first rule."""
    found, models = [], {prices: name for name, (prices, _) in PRICE_MODELS.items()}
    for panel in panels:
        task = panel.task if panel.noise == "none" else f"{panel.task}:{panel.noise}"
        for budget in panel.decades[-1:] if panel.prices else panel.decades:
            others = [(panel.cell(name, budget), name) for name in rivals or (FIRST_RULE, *TUNABLE)]
            own, best = panel.cell(label, budget), min((o for o in others if o[0]), default=None)
            if own and best and best[0] and min(own[0], best[0][0]) > 0:
                ratio = own[0] / best[0][0]
                error = ratio * math.hypot(own[1] / own[0], best[0][1] / best[0][0])
                name = models.get(panel.prices, "priced") if panel.prices else short(budget)
                found.append(Cell(task, name, best[1], ratio, error))
    return found


def geometric_mean(found: Sequence[Cell]) -> float:
    """That of the ratios."""
    return math.exp(np.mean([math.log(cell.ratio) for cell in found]))


def _halves(found: Sequence[Cell]) -> dict[str, list[Cell]]:
    halves = [[c for c in found if (c.task in UNTOUCHED_TASKS) == held] for held in (False, True)]
    return {name: own for name, own in zip(_HALVES, halves) if own}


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
        of_kind = [cell for cell in found if kind_of(cell.task) == kind]
        return f"{geometric_mean(of_kind):.2f}" if of_kind else ""

    counts = Counter(kind_of(cell.task) for cell in default)
    rows = [
        [kind, str(count), *(mean_of_kind(found, kind) for found in columns.values())]
        for kind, count in counts.items()
    ]
    return markdown(["kind of problem", "cells", *columns], rows)


def suite_table(panels: Sequence[Panel]) -> str:
    """A table for each half, with its geometric means. Empty without a tuned rival."""
    parts, on_paper = [], _halves(cells(panels, "AutoCANS-paper"))
    if not _has_tuned_rival(panels):
        return ""
    for half, found in _halves(cells(panels, "AutoCANS")).items():
        budgets = sorted({cell.budget for cell in found})
        rows: dict[str, dict[str, str]] = defaultdict(dict)
        for task, budget, rival, ratio, error in found:
            text = f"{ratio:.2f} ({error:.2f}) {rival.removesuffix('-tuned').split('-')[-1]}"
            rows[task][budget] = f"**{text}**" if ratio - 2 * error > LOST else text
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
            ends = max(found, key=lambda c: c.ratio), min(found, key=lambda c: c.ratio)
            texts = (f"{c.ratio:.2f} ({c.error:.2f}), {c.task} at {c.budget}" for c in ends)
            part = label.removeprefix("AutoCANS-no-")
            rows.append([part, str(len(found)), f"{geometric_mean(found):.2f}", *texts])
    head = ["left out", "cells", "geometric mean", "worst cell", "best cell"]
    return markdown(head, rows) if rows else ""


def suite_figure(panels: Sequence[Panel]) -> Any:
    """The ratio of each cell, with a bar of one standard error."""
    found = cells(panels, "AutoCANS")
    halves, budgets = _halves(found), sorted({cell.budget for cell in found})
    tasks = {half: list(dict.fromkeys(cell.task for cell in own)) for half, own in halves.items()}
    figure = require("matplotlib.figure", "bench", "Plotting").Figure(
        (11, 4.2), layout="constrained"
    )
    widths = [len(own) for own in tasks.values()]
    (axes,) = figure.subplots(1, len(halves), sharey=True, squeeze=False, width_ratios=widths)
    for ax, (half, own) in zip(axes, halves.items()):
        for k, budget in enumerate(budgets):
            shown = [cell for cell in own if cell.budget == budget]
            places = [
                tasks[half].index(c.task) + (k + 0.5) / len(budgets) * 0.7 - 0.35 for c in shown
            ]
            points = places, [c.ratio for c in shown], [c.error for c in shown]
            label = f"{budget} shots" if budget[0].isdigit() else f"{budget} prices"
            ax.errorbar(
                *points, fmt="o" if budget[0].isdigit() else "s", color=f"C{k}", label=label
            )
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set_xticks(range(len(tasks[half])), [task.replace(":", "\n") for task in tasks[half]])
        ax.tick_params(axis="x", labelsize=8)
        ax.set(yscale="log", title=f"{half}\nmean {geometric_mean(own):.2f}")
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("error of AutoCANS / error of the best rival")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure
