"""The standard sweeps."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from pennylane_icans.benchmarks.runs.contenders import ABLATIONS, PAPER, Contender
from pennylane_icans.benchmarks.runs.run import Job
from pennylane_icans.benchmarks.tasks.models import Task, model
from pennylane_icans.gradients.budget import check_price_budget
from pennylane_icans.sampling.ledger import Prices


class Grid(NamedTuple):
    """Tasks, each ``name`` or ``name:noise``, times optimizers times seeds.

    With ``prices``, runs end at ``price_budget`` and not at ``shots``.
    """

    tasks: tuple[str, ...]
    optimizers: tuple[str, ...]
    seeds: int
    shots: int
    prices: Prices | None = None
    price_budget: float | None = None


#: Price models in seconds, each with the budget that goes with it.
PRICE_MODELS = {
    "ibm": (Prices(shot=3.5e-4, job=2.0), 60.0),
    "latency": (Prices(shot=1e-5, circuit=0.1, job=4.0), 600.0),
}
_THREE_QUBITS = ("compile", "compile:melbourne", "heisenberg", "heisenberg:melbourne")
_TABLES = Grid(_THREE_QUBITS, PAPER, 100, 10**7)
_SCALING = Grid(tuple(f"ising-{n}" for n in (4, 6, 8, 10, 12)), PAPER, 10, 10**7)
_SUITE = (*_THREE_QUBITS, "ising-6", "h2", "lih", "qaoa")
_RIVALS = ("AutoCANS", "iCANS1", "iCANS2", "gCANS", "Rosalin", "Adam-100", "SPSA-100", "SOFF-100")
PRESETS = {
    "quick": (Grid(("compile", "heisenberg"), ("AutoCANS", *PAPER), 20, 10**6),),
    "paper": (_TABLES, _SCALING),
    "tables": (_TABLES,),
    "scaling": (_SCALING,),
    "suite": (Grid(_SUITE, _RIVALS[:3], 160, 10**6), Grid(_SUITE, _RIVALS[3:], 30, 10**6)),
    "prices": tuple(
        Grid(
            _SUITE,
            ("AutoCANS", "AutoCANS-no-prices", "iCANS1", "gCANS", "SPSA-1000"),
            30,
            0,
            *terms,
        )
        for terms in PRICE_MODELS.values()
    ),
    "ablation": (
        Grid(
            _SUITE,
            (*_RIVALS[:3], *(f"AutoCANS-no-{p}" for p in ABLATIONS if p != "prices")),
            160,
            10**6,
        ),
    ),
}
HELP = (
    "quick (the default) takes about a minute; paper is its four tables and its scaling study; "
    "suite compares AutoCANS on all tasks; prices does so when jobs are billed; "
    "ablation takes AutoCANS apart"
)


def jobs(grids: Iterable[Grid], aer: bool = False) -> list[Job]:
    """The runs of some grids. SOFF is left out where it does not apply."""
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
                contender = Contender.named(optimizer, model(name).stepsize)
                if model(name).sinusoidal or not optimizer.startswith("SOFF"):
                    result += [
                        Job(task, contender, seed, budget, grid.prices)
                        for seed in range(grid.seeds)
                    ]
    return result
