"""Imports point one way, and one module reads PennyLane's operators."""

import ast
import pkgutil
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pennylane_icans
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.registry import PLANS

ROOT = Path(pennylane_icans.__file__).parent
#: A part may import those on earlier lines.
LAYERS = [
    {"box", "errors", "limits", "patches", "memo", "operators"},
    {"compat", "formats", "progress", "spending"},
    {"circuits"},
    {"sampling"},
    {"planning", "simulator"},
    {"tracing"},
    {"gradients"},
    {"methods", "mitigation"},
    {"driver", "molecules", "datasets"},
    {"optimizers", "noise"},
    {"adaptive", "baselines", "torch", "forecasting"},
    {"__init__"},
    {"benchmarks"},
    {"cli"},
    {"__main__"},
]
#: The parts that hold methods.
METHOD_PARTS = ("methods", "molecules", "datasets")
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


#: Attributes of Qiskit's, Torch's or our own objects that are named like those of an operator.
NOT_OF_OPERATORS = {
    "noise/calibration.py": {"Kraus(SuperOp(error)).data"},
    "noise/channels.py": {"native.data"},
    "sampling/providers/qiskit.py": {"transpiled.parameters"},
    "sampling/providers/qiskit_aer.py": {"circuit.data", "circuit.parameters", "experiment.data"},
    "sampling/providers/qiskit_runtime.py": {"result.data"},
    "tracing/jax/front.py": {"self.parameters", "call.parameters"},
    "tracing/torch/front.py": {"self.parameters", "cost.parameters", "tensor.data", "buffer.data"},
    "tracing/torch/tensor.py": {"buffer.data"},
}


def test_one_module_reads_the_insides_of_operators():
    insides, wrong = {"data", "parameters", "hyperparameters", "hash"}, []
    for path in ROOT.rglob("*.py"):
        name = path.relative_to(ROOT).as_posix()
        if name.startswith("operators/"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_read = isinstance(node, ast.Attribute) and node.attr in insides
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
                is_read = getattr(node.args[1], "value", None) in insides
            allowed = {"operators.parameters", *NOT_OF_OPERATORS.get(name, ())}
            if is_read and ast.unparse(node) not in allowed:
                wrong.append(f"{name} reads {ast.unparse(node)}")
    assert not wrong


def test_no_method_can_reach_the_step_the_sampler_or_the_account():
    forbidden = ("driver", "sampling", "optimizers", "spending.account", "gradients.estimate")
    prefixes = tuple(f"pennylane_icans.{name}." for name in forbidden)
    paths = [path for part in METHOD_PARTS for path in (ROOT / part).rglob("*.py")]
    assert len(paths) > 20
    wrong = [(path.name, n) for path in paths for n in imports(path) if n.startswith(prefixes)]
    assert not wrong


def test_the_rules_are_plain_numpy():
    folders = ("methods/descent", "methods/surrogate")
    paths = [path for folder in folders for path in (ROOT / folder).glob("*.py")]
    for path in [*paths, ROOT / "methods/published/rules.py"]:
        packages = {module.split(".")[0] for module in imports(path)} - {"pennylane_icans"}
        assert packages <= {"__future__", "dataclasses", "typing", "math", "numpy", "scipy"}


def test_no_folder_has_many_loose_files():
    counts = Counter(path.parent.name for path in ROOT.rglob("*.py") if path.stem != "__init__")
    assert max(counts.values()) <= 16, counts.most_common(3)


def test_no_module_is_in_a_cycle_of_imports():
    def name_of(path):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        return ".".join(parts).removesuffix(".__init__")

    modules = {name_of(path): set(imports(path)) for path in ROOT.rglob("*.py")}
    graph = {
        module: {n if n in modules else n.rpartition(".")[0] for n in names} & set(modules)
        for module, names in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


@pytest.mark.parametrize(
    "path", (Path(__file__).parent / "data" / "released-names.txt").read_text().split()
)
def test_a_released_import_path_works(path):
    if ".torch." in path:
        pytest.importorskip("torch")
    assert pkgutil.resolve_name(path).__doc__


def sources(*parts):
    paths = (path for part in parts for path in sorted((ROOT / part).rglob("*.py")))
    return {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8")) for path in paths}


def test_nothing_after_planning_asks_which_plan_ran():
    words = {*PLANS, *(plan.__name__ for plan in PLANS.values() if plan is not Plan)}
    wrong = []
    for name, tree in sources("sampling", "simulator", "gradients", "driver", "methods").items():
        for node in ast.walk(tree):
            word = getattr(node, "id", None) or getattr(node, "attr", None)
            if isinstance(node, ast.Compare):
                word = getattr(node.comparators[0], "value", None)
            if isinstance(word, str) and word in words:
                wrong.append(f"{name} has {ast.unparse(node)}")
    assert not wrong


def test_the_core_has_no_switch_for_benchmarks():
    parts = ("planning", "gradients", "driver", "optimizers", *METHOD_PARTS)
    for name, tree in sources(*parts).items():
        names = (getattr(n, f, "") for n in ast.walk(tree) for f in ("id", "attr", "arg"))
        assert not {str(own).lstrip("_") for own in names} & {"without", "ablate", "ablation"}, name


def test_the_gradient_rule_has_few_constants():
    trees = sources("methods/descent", "spending")
    own = ("methods/descent/", "spending/pacer.py")
    constants = [
        node.id
        for name, tree in trees.items()
        for line in tree.body
        if name.startswith(own) and isinstance(line, ast.Assign)
        for node in ast.walk(line.targets[0])
        if isinstance(node, ast.Name) and node.id.isupper()
    ]
    print(len(constants), "constants")
    assert 20 < len(constants) <= 40
