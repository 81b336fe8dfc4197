"""The records from which sweeps are put together: tuned rivals, grids and suites."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pennylane_icans.benchmarks.tasks.base import Model
from pennylane_icans.optimizers.base import ShotOptimizer
from pennylane_icans.spending.ledger import Prices


class PriceModel(NamedTuple):
    """Prices in seconds, and the budget that goes with them."""

    prices: Prices
    budget: float


PRICE_MODELS = {
    "ibm": PriceModel(Prices(shot=3.5e-4, job=2.0), budget=60.0),
    "latency": PriceModel(Prices(shot=1e-5, circuit=0.1, job=4.0), budget=600.0),
}


class Tunable(NamedTuple):
    """A rival and the settings to try beside its shots. The search begins at the class's defaults.

    Attributes:
        steps: the most steps of a run for each parameter, which bounds the time of a suite
    """

    cls: type[ShotOptimizer]
    steps: int
    grid: dict[str, tuple[float, ...]]


class Grid(NamedTuple):
    """Tasks, each ``name`` or ``name:noise``, times optimizers times seeds.

    With ``prices``, runs end at ``price_budget`` and not at ``shots``. For ``final`` see ``Job``.
    With ``skips_untuned``, a tuned rival is left out of the cells for which it has no settings.
    """

    tasks: tuple[str, ...]
    optimizers: tuple[str, ...]
    seeds: int
    shots: int
    prices: Prices | None = None
    price_budget: float | None = None
    final: bool = False
    skips_untuned: bool = False

    @property
    def budget_name(self) -> str:
        """The name of its price model, or else its budget as a number."""
        for name, price_model in PRICE_MODELS.items():
            if price_model == (self.prices, self.price_budget):
                return name
        return f"{self.price_budget or self.shots:g}"


def final_grids(
    tasks: tuple[str, ...], optimizers: tuple[str, ...], seeds: int, budgets: list[float | str]
) -> tuple[Grid, ...]:
    """Return a grid of runs that plan for each budget: some shots, or a price model's name."""
    grids = []
    for budget in budgets:
        if isinstance(budget, str):
            prices, price_budget = PRICE_MODELS[budget]
            grids.append(Grid(tasks, optimizers, seeds, 0, prices, price_budget, final=True))
        else:
            grids.append(Grid(tasks, optimizers, seeds, int(budget), final=True))
    return tuple(grids)


@dataclass(frozen=True)
class Suite:
    """A family of tasks with its rivals and presets. Each file in ``suites/`` has one as ``SUITE``.

    The settings that ``icans tune`` finds for its rivals are in a JSON file beside it.

    Attributes:
        untouched: the tasks that no one looked at while a rule could still change
        presets: the grids of each name that ``icans bench --preset`` gains
    """

    tasks: Mapping[str, Model]
    untouched: tuple[str, ...] = ()
    rivals: Mapping[str, Tunable] = field(default_factory=dict)
    presets: Mapping[str, tuple[Grid, ...]] = field(default_factory=dict)
