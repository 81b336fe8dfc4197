"""Summaries as Markdown and CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

import numpy as np

from pennylane_icans.benchmarks.reports.summary import (
    CHEMICAL_ACCURACY,
    Curve,
    Panel,
    better_icans,
    mean_and_error,
    ratio_to_icans,
)

RATIO_BUDGETS = (10**4, 10**5, 10**6)
LEGEND = (
    "A cell is the mean error, its standard error in parentheses, and the paper's figure in "
    "brackets where it has one (X: no step fit). † marks a budget in which no step fits, so that "
    "the error is that of the start. The lowest mean at each budget is bold."
)


def markdown(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def short(shots: float) -> str:
    """A count with two digits: 1e4, 2.4e5."""
    if shots < 100:
        return f"{shots:.3g}"
    if shots < 1000:
        return f"{shots:.0f}"
    mantissa, exponent = f"{shots:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}"


def _with_error(mean: float, error: float) -> str:
    return f"{mean:.3g}" if math.isnan(error) else f"{mean:.3g} ({error:.1g})"


def _bold_if_best(text: str, panel: Panel, curve: Curve, shots: float) -> str:
    means = [other.at(shots)[0] for other in panel.curves.values() if shots in other.budgets]
    return f"**{text}**" if len(means) > 1 and curve.at(shots)[0] == min(means) else text


def error_table(panel: Panel) -> str:
    """One task in the layout of the paper's tables."""

    def cell(curve: Curve, shots: float) -> str:
        if shots not in curve.budgets:
            return ""
        text = _bold_if_best(_with_error(*curve.at(shots)), panel, curve, shots)
        text += "" if curve.steps[:, curve.budgets.index(shots)].any() else "†"
        paper = panel.paper(curve.label, shots)
        return f"{text} [{paper}]" if paper else text

    rows = [
        [curve.label, str(len(curve.error)), *(cell(curve, shots) for shots in panel.decades)]
        for curve in panel.curves.values()
    ]
    return markdown([panel.title, "seeds", *map(short, panel.decades)], rows)


def _labels(panels: Sequence[Panel]) -> list[str]:
    return list(dict.fromkeys(label for panel in panels for label in panel.curves))


def ratio_table(panels: Sequence[Panel]) -> str:
    """Every optimizer's mean error as a multiple of the better iCANS's. Empty without iCANS."""
    cells = [
        (panel, shots, best)
        for panel in panels
        for shots in RATIO_BUDGETS
        if not panel.prices and (best := better_icans(panel, shots))
    ]
    if not cells:
        return ""
    labels = _labels(panels)
    rows = []
    logs: dict[str, list[float]] = {label: [] for label in labels}
    for panel, shots, best in cells:
        row = [panel.title, short(shots), _with_error(*best)]
        for label in labels:
            ratio = ratio_to_icans(panel, label, shots)
            text = "n/a"
            if ratio:
                logs[label].append(math.log(ratio[0]))
                text = f"{ratio[0]:.2f}" if ratio[0] < 10 else f"{ratio[0]:.0f}"
                text += f" ({ratio[1]:.2f})" if label == "AutoCANS" else ""
                text = _bold_if_best(text, panel, panel.curves[label], shots)
            row.append(text)
        rows.append(row)
    means = [f"{math.exp(np.mean(logs[label])):.2f}" if logs[label] else "n/a" for label in labels]
    head = ["task", "shots", "error of the better iCANS", *labels]
    return markdown(head, [*rows, ["geometric mean", "", "", *means]])


def price_table(panels: Sequence[Panel]) -> str:
    """At the whole price budget, AutoCANS's mean error as a multiple of each other optimizer's."""
    panels = [panel for panel in panels if panel.prices and "AutoCANS" in panel.curves]
    labels = [label for label in _labels(panels) if label != "AutoCANS"]
    rows = []
    for prices in dict.fromkeys(panel.prices for panel in panels):
        logs: dict[str, list[float]] = {label: [] for label in labels}
        for panel in (panel for panel in panels if panel.prices == prices):
            curve = panel.curves["AutoCANS"]
            budget = curve.budgets[-1]
            mean, error = curve.at(budget)
            steps = curve.steps[:, -1].mean()
            row = [panel.title, short(budget), _with_error(mean, error), short(steps)]
            for label in labels:
                other = panel.cell(label, budget)
                if other and min(mean, other[0]) > 0:
                    logs[label].append(math.log(mean / other[0]))
                    row.append(f"{mean / other[0]:.2g}")
                else:
                    row.append("n/a")
            rows.append(row)
        means = (
            f"{math.exp(np.mean(column)):.2g}" if column else "n/a" for column in logs.values()
        )
        rows.append(["geometric mean", "", "", "", *means])
    head = ["task", "price", "error of AutoCANS", "its steps", *(f"over {n}" for n in labels)]
    return markdown(head, rows) if rows else ""


def accuracy_table(panels: Sequence[Panel]) -> str:
    """What the median run spends until it stays within chemical accuracy."""
    rows = []
    for panel in panels:
        for curve in panel.curves.values():
            index = curve.reached(CHEMICAL_ACCURACY)
            done = index < len(curve.budgets)
            place = np.arange(len(index)), np.minimum(index, len(curve.budgets) - 1)
            spent = (
                curve.shots[place],
                curve.circuits[place],
                curve.device_calls[place],
            )
            medians = [np.median(np.where(done, amount, np.inf)) for amount in spent]
            texts = [short(m) if m < np.inf else "not reached" for m in medians]
            rows.append([panel.title, curve.label, f"{done.sum()} of {len(done)}", *texts])
    return markdown(
        ["molecule", "optimizer", "runs within", "shots", "circuits", "device calls"], rows
    )


def billing_table(panels: Sequence[Panel]) -> str:
    """The mean circuits and device calls of a whole run."""

    def cell(curve: Curve | None) -> str:
        if curve is None:
            return "n/a"
        return f"{short(curve.circuits[:, -1].mean())} / {short(curve.device_calls[:, -1].mean())}"

    labels = _labels(panels)
    rows = [
        [p.title, short(p.decades[-1]), *(cell(p.curves.get(n)) for n in labels)] for p in panels
    ]
    return markdown(["task", "budget", *labels], rows)


def scaling_table(panels: Sequence[Panel]) -> str:
    """The final energy error per site of each Ising chain."""

    def cell(panel: Panel, label: str) -> str:
        if label not in panel.curves:
            return "n/a"
        curve = panel.curves[label]
        text = _with_error(*map(float, mean_and_error(curve.above_ground[:, -1] / panel.sites)))
        return _bold_if_best(text, panel, curve, curve.budgets[-1])

    rows = [[label, *(cell(panel, label) for panel in panels)] for label in _labels(panels)]
    return markdown(
        ["optimizer", *(f"{p.sites} qubits, {short(p.decades[-1])} {p.unit}" for p in panels)], rows
    )


def summary_csv(panels: Sequence[Panel]) -> str:
    """Every table cell, with what it cost."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    head = "task noise optimizer shots seeds mean_error standard_error median_error paper"
    writer.writerow(
        [*head.split(), "steps", "circuits", "device_calls", "worse_than_start", "prices", "price"]
    )
    for panel in panels:
        for curve in panel.curves.values():
            for shots in (shots for shots in panel.decades if shots in curve.budgets):
                writer.writerow(_csv_line(panel, curve, shots))
    return text.getvalue()


def _csv_line(panel: Panel, curve: Curve, budget: float) -> list[object]:
    column = curve.budgets.index(budget)
    errors = curve.error[:, column]
    mean, standard_error = curve.at(budget)
    return [
        panel.task,
        panel.noise,
        curve.label,
        round(curve.shots[:, column].mean()),
        len(errors),
        f"{mean:.4g}",
        f"{standard_error:.4g}",
        f"{np.median(errors):.4g}",
        panel.paper(curve.label, budget),
        round(curve.steps[:, column].mean()),
        round(curve.circuits[:, column].mean()),
        round(curve.device_calls[:, column].mean()),
        int((errors > curve.error[:, 0]).sum()),
        panel.prices or "",
        budget if panel.prices else "",
    ]
