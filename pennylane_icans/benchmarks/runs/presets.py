"""The standard sweeps."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from pennylane_icans.benchmarks.rivals.grids import TUNABLE, cell_name, chosen
from pennylane_icans.benchmarks.rivals.named import CABS
from pennylane_icans.benchmarks.runs.contenders import (
    ABLATION_BASELINE,
    FIRST_RULE,
    PAPER,
    Contender,
)
from pennylane_icans.benchmarks.runs.run import Job
from pennylane_icans.benchmarks.suite import PRICE_MODELS, Grid
from pennylane_icans.benchmarks.suites import SUITES, TASKS
from pennylane_icans.benchmarks.tasks.circuits import MOLECULES
from pennylane_icans.benchmarks.tasks.models import Task, model
from pennylane_icans.spending.budget import check_price_budget

_THREE_QUBITS = ("compile", "compile:melbourne", "heisenberg", "heisenberg:melbourne")
_TABLES = Grid(_THREE_QUBITS, PAPER, 100, 10**7)
_SCALING = Grid(tuple(f"ising-{n}" for n in (4, 6, 8, 10, 12)), PAPER, 10, 10**7)
#: The rule was chosen or changed after a look at these tasks.
TUNING_TASKS = (
    *("compile", "compile:melbourne", "heisenberg", "heisenberg:melbourne", "ising-6", "esu2"),
    *("h2", "h4", "lih", "qaoa", "hadamard"),
)
_UNTOUCHED = ("classifier", "born")
#: No one looked at these, or at the untouched tasks of a family, before the rule was fixed.
UNTOUCHED_TASKS = (*_UNTOUCHED, *(task for suite in SUITES.values() for task in suite.untouched))
_SUITE = (*TUNING_TASKS, *_UNTOUCHED)
_cells = partial(Grid, final=True)
_RIVALS = ("AutoCANS", "AutoCANS-paper", FIRST_RULE, "Adam-tuned", "NFT-tuned", "SPSA-tuned")
_NAMED = ("COBYLA", "Powell", "CABS", "RAdam", "Anderson", "Differences")
_PRICED = tuple(
    _cells(_SUITE, (*_RIVALS, "COBYLA-tuned"), 30, 0, *terms) for terms in PRICE_MODELS.values()
)
_SMALL = ("heisenberg", "ising-6", "esu2", "h2")
_COMMON_PARTS = ("own-curvature", "heat", "average")


def _without(tasks: tuple[str, ...], parts: tuple[str, ...], *budget: Any) -> Grid:
    variants = (f"AutoCANS-no-{part}" for part in parts)
    return _cells(tasks, (ABLATION_BASELINE, *variants), 12, *budget)


PRESETS = {
    "quick": (Grid(("compile", "heisenberg"), ("AutoCANS", *PAPER), 20, 10**6),),
    "paper": (_TABLES, _SCALING),
    "tables": (_TABLES,),
    "scaling": (_SCALING,),
    "suite": (
        *(_cells(_SUITE, _RIVALS, 30, 10**power) for power in (4, 5, 6)),
        _cells(("heisenberg", "ising-6", "esu2"), _RIVALS, 30, 10**7),
        *_PRICED,
    ),
    "prices": _PRICED,
    "named": (
        _cells(
            ("compile", "heisenberg"),
            ("AutoCANS", "iCANS1", *(f"{name}-tuned" for name in _NAMED)),
            30,
            10**5,
        ),
    ),
    "ablation": (
        *(_without(_SMALL, _COMMON_PARTS, 10**power) for power in (4, 5)),
        _without(_SMALL[:3], ("heat",), 10**6),
        _without(("qaoa",), ("own-curvature",), 10**5),
        *(_without(("h2",), ("warm-start",), 10**power) for power in (4, 5)),
        _without(("born",), ("roughness", "unshifted-shots"), 10**5),
        _without(("h4",), ("drawing", "warm-start"), 10**5),
        *(_without(_SMALL, ("secant", "prices"), 0, *terms) for terms in PRICE_MODELS.values()),
    ),
    **{name: grids for suite in SUITES.values() for name, grids in suite.presets.items()},
}
HELP = (
    "quick (the default) takes about a minute; paper is its four tables and its scaling study; "
    "suite compares AutoCANS with tuned rivals on all tasks; prices is the part of that in which "
    "jobs are billed; named runs the other methods that the paper names; ablation takes AutoCANS "
    "apart; laws tries the default on generated problems; "
    "each of the others is a family of tasks against its own tuned rivals"
)
#: These fit a sinusoid along each parameter.
_SINUSOIDAL = ("SOFF", "NFT", "Anderson")


def kind_of(task: str) -> str:
    """Return the kind of problem that a task, with or without its noise, is reported under."""
    name = task.partition(":")[0]
    if name in MOLECULES or name in SUITES["molecules"].tasks:
        return "molecules"
    if name.startswith("cvar") and name in TASKS:
        return "costs on samples"
    if name == "qaoa" or name in SUITES["qaoa"].tasks:
        return "QAOA"
    if name in SUITES["learning"].tasks:
        return "data sets"
    if name in ("classifier", "hadamard", "born"):
        return "nonlinear losses"
    return "general circuits"


def jobs(grids: Iterable[Grid], aer: bool = False, tuned: bool = True) -> list[Job]:
    """The runs of some grids. Sinusoid fits are left out where they do not apply.

    Without ``tuned``, the rivals that are tuned for each cell do not get their settings.
    """
    result = []
    for grid in grids:
        if (grid.prices is None) != (grid.price_budget is None):
            raise ValueError("--prices and --price-budget go together. Pass both.")
        check_price_budget(grid.price_budget, grid.prices, None)
        budget = grid.shots if grid.price_budget is None else grid.price_budget
        for spec in grid.tasks:
            name, _, noise = spec.partition(":")
            task = Task(name, "melbourne-aer" if aer and noise == "melbourne" else noise or "none")
            for optimizer in grid.optimizers:
                known = None if name in TASKS else model(name)
                contender = Contender.named(optimizer, known.stepsize if known else None)
                if optimizer.startswith(_SINUSOIDAL) and not (known and known.sinusoidal):
                    continue
                if contender.cls is CABS:
                    contender.settings["lowest"] = model(name).ground
                if tuned and optimizer in TUNABLE:
                    cell = cell_name(name, task.noise, budget, grid.prices)
                    contender.settings.update(_chosen(optimizer, cell))
                final = grid.final or optimizer in TUNABLE
                job = Job(task, contender, 0, budget, grid.prices, final)
                result += [job._replace(seed=seed) for seed in range(grid.seeds)]
    return result


def _chosen(optimizer: str, cell: str) -> dict[str, float]:
    cells = chosen().get(optimizer, {})
    if cell not in cells:
        same = [other for other in cells if other.split()[0] == cell.split()[0]]
        raise ValueError(
            f"{optimizer} has not been tuned for {cell}. On this task it has settings for: "
            f"{'; '.join(same) or 'no cell'}. Choose one of those, or pass --optimizers."
        )
    return cells[cell]
