"""The files that describe a release agree with the package."""

import re
from pathlib import Path

import pytest

import pennylane_icans as icans

ROOT = Path(__file__).parents[1]
WORKFLOW = ROOT / ".github" / "workflows" / "ci.yml"


def test_the_citation_has_the_version():
    assert f"\nversion: {icans.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.skipif(not WORKFLOW.exists(), reason="a source distribution has no workflow")
def test_the_workflow_runs_the_checks_on_each_supported_python():
    workflow = WORKFLOW.read_text("utf-8")
    supported = re.findall(r"Python :: (3\.\d+)", (ROOT / "setup.cfg").read_text("utf-8"))
    assert supported and re.findall(r'"(3\.\d+)"', workflow) == supported
    default = (ROOT / ".python-version").read_text("utf-8").strip()
    assert re.search(rf'python: "{default}"\s+command: .ci/run\n', workflow)
