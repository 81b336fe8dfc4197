"""Imports point one way."""

import ast
from pathlib import Path

import pennylane_icans

ROOT = Path(pennylane_icans.__file__).parent
#: A part may import those on earlier lines.
LAYERS = [
    {"errors", "limits", "compat", "formats", "progress", "memo", "rules"},
    {"sampling"},
    {"planning", "simulator"},
    {"tracing"},
    {"gradients"},
    {"optimizers", "noise"},
    {"baselines"},
    {"__init__"},
    {"benchmarks"},
    {"cli"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    wrong = []
    for path in ROOT.rglob("*.py"):
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imports(path):
            package, target, *_ = [*name.split("."), ""]
            target = target if target in LEVEL else "__init__"
            if package == "pennylane_icans" and target != part and LEVEL[target] >= LEVEL[part]:
                wrong.append(f"{path.name} imports {name}")
    assert not wrong


def test_the_rules_are_plain_numpy():
    for path in (ROOT / "rules").glob("*.py"):
        packages = {module.split(".")[0] for module in imports(path)}
        assert packages <= {"__future__", "typing", "math", "numpy"}
