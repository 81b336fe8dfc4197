"""The standard sweeps that span several families of tasks, and the jobs of any sweep."""

from collections.abc import Iterable, Sequence

from pennylane_icans.benchmarks.rivals.grids import TUNABLE, cell_name, chosen
from pennylane_icans.benchmarks.rivals.named import CABS
from pennylane_icans.benchmarks.runs.contenders import (
    ABLATION_BASELINE,
    FIRST_RULE,
    PAPER,
    Contender,
)
from pennylane_icans.benchmarks.runs.run import Job
from pennylane_icans.benchmarks.suite import PRICE_MODELS, Grid, final_grids
from pennylane_icans.benchmarks.suites import SUITES
from pennylane_icans.benchmarks.tasks.models import Task, model
from pennylane_icans.spending.budget import check_price_budget

_THREE_QUBITS = ("compile", "compile:melbourne", "heisenberg", "heisenberg:melbourne")
_CHAINS = tuple(f"ising-{sites}" for sites in (4, 6, 8, 10, 12))
_TABLES = Grid(_THREE_QUBITS, PAPER, seeds=100, shots=10**7)
_SCALING = Grid(_CHAINS, PAPER, seeds=10, shots=10**7)

_SPIN_MODELS = ("heisenberg", "ising-6", "esu2")
_SUITE = (
    *_THREE_QUBITS,
    *("ising-6", "esu2", "h2", "h4", "lih", "qaoa", "hadamard", "classifier", "born"),
)
_RIVALS = ("AutoCANS", "AutoCANS-paper", FIRST_RULE, "Adam-tuned", "NFT-tuned", "SPSA-tuned")
_LATER_RIVALS = ("SantaQlaus-tuned", "QNSPSA-tuned")
_NAMED = tuple(
    f"{name}-tuned" for name in ("COBYLA", "Powell", "CABS", "RAdam", "Anderson", "Differences")
)


def _with_later_rivals(tasks: tuple[str, ...], budgets: list[float | str]) -> tuple[Grid, ...]:
    """Return the cells of the rivals that are for general circuits, where they have been tuned."""
    grids = final_grids(tasks, _LATER_RIVALS, seeds=30, budgets=budgets)
    return tuple(grid._replace(skips_untuned=True) for grid in grids)


def _without(
    parts: tuple[str, ...], tasks: tuple[str, ...], budgets: list[float | str]
) -> tuple[Grid, ...]:
    variants = (f"AutoCANS-no-{part}" for part in parts)
    return final_grids(tasks, (ABLATION_BASELINE, *variants), seeds=12, budgets=budgets)


_PRICED = (
    *final_grids(_SUITE, (*_RIVALS, "COBYLA-tuned"), seeds=30, budgets=[*PRICE_MODELS]),
    *_with_later_rivals(("compile", *_SPIN_MODELS), [*PRICE_MODELS]),
)
PRESETS = {
    "quick": (Grid(("compile", "heisenberg"), ("AutoCANS", *PAPER), seeds=20, shots=10**6),),
    "paper": (_TABLES, _SCALING),
    "tables": (_TABLES,),
    "scaling": (_SCALING,),
    "suite": (
        *final_grids(_SUITE, _RIVALS, seeds=30, budgets=[1e4, 1e5, 1e6]),
        *final_grids(_SPIN_MODELS, _RIVALS, seeds=30, budgets=[1e7]),
        *_with_later_rivals(("compile", *_SPIN_MODELS), [1e4, 1e5, 1e6]),
        *_with_later_rivals(_SPIN_MODELS, [1e7]),
        *_PRICED,
    ),
    "prices": _PRICED,
    "named": final_grids(
        ("compile", "heisenberg"), ("AutoCANS", "iCANS1", *_NAMED), seeds=30, budgets=[1e5]
    ),
    "ablation": (
        *_without(("own-curvature", "heat", "average"), (*_SPIN_MODELS, "h2"), [1e4, 1e5]),
        *_without(("heat",), _SPIN_MODELS, [1e6]),
        *_without(("own-curvature",), ("qaoa",), [1e5]),
        *_without(("warm-start",), ("h2",), [1e4, 1e5]),
        *_without(("roughness", "unshifted-shots"), ("born",), [1e5]),
        *_without(("drawing", "warm-start"), ("h4",), [1e5]),
        *_without(("secant", "prices"), (*_SPIN_MODELS, "h2"), [*PRICE_MODELS]),
    ),
    **{name: grids for suite in SUITES.values() for name, grids in suite.presets.items()},
}
HELP = (
    "quick (the default) takes about a minute; paper is its four tables and its scaling study; "
    "suite compares AutoCANS with tuned rivals on all tasks; prices is the part of that in which "
    "jobs are billed; named runs the other methods that the paper names; ablation takes AutoCANS "
    "apart; laws tries the default on generated problems, and forecasts checks icans.forecast on "
    "them; each of the others is a family of tasks against its own tuned rivals"
)
#: These fit a sinusoid along each parameter.
_SINUSOIDAL = ("SOFF", "NFT", "Anderson")


def only(grids: Sequence[Grid], words: Iterable[str]) -> list[Grid]:
    """Keep the cells that have one of the named tasks, optimizers and budgets.

    If the words name no task, every task is kept, and so for the optimizers and the budgets.
    """
    all_tasks = dict.fromkeys(task for grid in grids for task in grid.tasks)
    all_optimizers = dict.fromkeys(name for grid in grids for name in grid.optimizers)
    all_budgets = dict.fromkeys(grid.budget_name for grid in grids)
    known = [*all_tasks, *all_optimizers, *all_budgets]
    named = set()
    for word in words:
        name = _normalised(word)
        if name not in known:
            raise ValueError(
                f"{word!r} is no task, optimizer or budget of this preset. Choose among "
                f"{', '.join(known)}."
            )
        named.add(name)
    wanted_tasks = named.intersection(all_tasks) or all_tasks
    wanted_optimizers = named.intersection(all_optimizers) or all_optimizers
    wanted_budgets = named.intersection(all_budgets) or all_budgets
    kept = []
    for grid in grids:
        tasks = tuple(task for task in grid.tasks if task in wanted_tasks)
        optimizers = tuple(name for name in grid.optimizers if name in wanted_optimizers)
        if tasks and optimizers and grid.budget_name in wanted_budgets:
            kept.append(grid._replace(tasks=tasks, optimizers=optimizers))
    if not kept:
        raise ValueError(
            f"No cell of this preset has {' and '.join(sorted(named))} together. Name fewer."
        )
    return kept


def _normalised(word: str) -> str:
    """Spell a number as ``Grid.budget_name`` does, and leave any other word as it is."""
    try:
        return f"{float(word):g}"
    except ValueError:
        return word


def jobs(grids: Iterable[Grid], aer: bool = False, tuned: bool = True) -> list[Job]:
    """Return the runs of some grids. Sinusoid fits are left out where they do not apply.

    Without ``tuned``, the rivals that are tuned for each cell do not get their settings.
    """
    result = []
    for grid in grids:
        if (grid.prices is None) != (grid.price_budget is None):
            raise ValueError("--prices and --price-budget go together. Pass both.")
        check_price_budget(grid.price_budget, grid.prices, None)
        budget = grid.shots if grid.price_budget is None else grid.price_budget
        for task in (_task(text, aer) for text in grid.tasks):
            definition = model(task.name)
            for optimizer in grid.optimizers:
                contender = Contender.named(optimizer, definition.stepsize)
                if optimizer.startswith(_SINUSOIDAL) and not definition.is_sinusoidal:
                    continue
                if contender.cls is CABS:
                    contender = contender.with_settings({"lowest": definition.ground})
                if tuned and optimizer in TUNABLE:
                    cell = cell_name(task.name, task.noise, budget, grid.prices)
                    if grid.skips_untuned and cell not in chosen().get(optimizer, {}):
                        continue
                    contender = contender.with_settings(_chosen(optimizer, cell))
                final = grid.final or optimizer in TUNABLE
                for seed in range(grid.seeds):
                    result.append(Job(task, contender, seed, budget, grid.prices, final))
    return result


def _task(text: str, aer: bool) -> Task:
    """Read ``name`` or ``name:noise``."""
    name, _, noise = text.partition(":")
    if aer and noise == "melbourne":
        return Task(name, "melbourne-aer")
    return Task(name, noise or "none")


def _chosen(optimizer: str, cell: str) -> dict[str, float]:
    cells = chosen().get(optimizer, {})
    if cell not in cells:
        task = cell.split()[0]
        of_task = [other for other in cells if other.split()[0] == task]
        raise ValueError(
            f"{optimizer} has not been tuned for {cell}. On this task it has settings for: "
            f"{'; '.join(of_task) or 'no cell'}. Choose one of those, or pass --optimizers."
        )
    return cells[cell]
