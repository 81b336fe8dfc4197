"""Write the tables and figures that a set of rows supports."""

from collections.abc import Sequence
from pathlib import Path

from pennylane_icans.benchmarks.reports import plots, suite, tables
from pennylane_icans.benchmarks.reports.summary import summarise
from pennylane_icans.benchmarks.runs.store import Row


def write_report(rows: Sequence[Row], folder: Path, image_format: str = "png") -> list[Path]:
    """Write ``report.md``, ``summary.csv`` and the figures, and return their paths."""
    panels = summarise(rows)
    chains = [panel for panel in panels if panel.sites and not panel.prices]
    chains = chains if len(chains) > 1 else []
    others = [panel for panel in panels if panel not in chains]
    molecules = [panel for panel in panels if panel.task in ("h2", "h4", "lih")]

    figures = {}
    if against_rivals := suite.suite_table(panels):
        figures["suite"] = suite.suite_figure(panels)
    # Runs that are scored only at the end of a price budget have no curve.
    if curves := [panel for panel in others if not panel.prices or len(panel.decades) > 1]:
        figures["convergence"] = plots.convergence(curves)
        figures["cumulative"] = plots.cumulative(curves)
    if chains:
        figures["scaling"] = plots.convergence(chains, per_site=True)
    sections = {
        "Error of AutoCANS over the best rival's, by kind of problem": suite.kinds_table(panels),
        "Error of AutoCANS as a multiple of the best rival's": against_rivals,
        "Error without a part of the gradient method, as a multiple": suite.ablation_table(panels),
        "Mean errors": "\n\n".join([tables.LEGEND, *map(tables.error_table, panels)]),
        "Error as a multiple of the better iCANS": tables.ratio_table(others),
        "AutoCANS against the others at one price": tables.price_table(panels),
        "Energy error per site of the Ising chains": tables.scaling_table(chains) if chains else "",
        "Cost of chemical accuracy": tables.accuracy_table(molecules) if molecules else "",
        "Circuits / device calls": tables.billing_table(panels),
        "Figures": "\n\n".join(f"![{name}]({name}.{image_format})" for name in figures),
    }
    body = "\n\n".join(f"## {title}\n\n{text}" for title, text in sections.items() if text)
    texts = {
        "report.md": f"# Benchmark report\n\n{body}\n",
        "summary.csv": tables.summary_csv(panels),
    }

    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    images = [folder / f"{name}.{image_format}" for name in figures]
    for path, figure in zip(images, figures.values()):
        figure.savefig(path, dpi=90)
    return [*(folder / name for name in texts), *images]
