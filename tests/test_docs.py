"""Every notebook, and every example in the README, the manual and the docstrings, runs."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pennylane as qml
import pytest
from nbclient import NotebookClient

import pennylane_icans as icans
from pennylane_icans import cli
from pennylane_icans.benchmarks.reports import fixed_shots

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "pennylane_icans").rglob("*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def by_name(argument, paths):
    return pytest.mark.parametrize(argument, list(paths), ids=lambda path: path.name)


@by_name("page", (page for page in PAGES if blocks(page, "python")))
def test_the_examples_of_a_page_run(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("\n".join(blocks(page, "python")), "utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_commands_of_the_pages_parse():
    texts = [page.read_text("utf-8") for page in PAGES]
    commands = [c for text in texts for c in re.findall(r"(?:^|`)icans ([^`#\n]+)", text, re.M)]
    assert len(commands) > 15
    for command in commands:
        assert cli._parser().parse_args(command.split()).run


def test_the_links_of_the_readme_lead_somewhere():
    links = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert {f"docs/{page.name}" for page in PAGES[1:]} - set(links) == {"docs/index.md"}
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_picture_of_the_readme_shows_icans_below_fixed_shots():
    (ax,) = fixed_shots.figure_of(ROOT / "docs" / "data" / "paper.csv").axes
    *of_adam, of_icans = (np.array(line.get_ydata()) for line in ax.lines)
    assert len(of_adam) == 2
    assert (of_icans < np.min(of_adam, axis=0)).all()


@by_name("source", (path for path in SOURCES if ">>>" in path.read_text("utf-8")))
def test_the_examples_in_docstrings(source):
    module = importlib.import_module(".".join(source.relative_to(ROOT).with_suffix("").parts))
    failed, tried = doctest.testmod(module, globs={"qml": qml, "np": np, "icans": icans})
    assert tried and not failed


@by_name("path", sorted((ROOT / "tutorials").glob("*.ipynb")))
@pytest.mark.slow
def test_a_notebook_runs_and_was_saved_with_its_plot(path, tmp_path, monkeypatch):
    def has_plot(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return any("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert has_plot(notebook)
    assert has_plot(NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute())


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path]
    subprocess.run(command, check=True)
    assert "ICANSOptimizer" in (tmp_path / "api.html").read_text("utf-8")
