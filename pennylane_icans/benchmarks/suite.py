"""The records from which sweeps are put together: problems, tuned rivals, grids and suites."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from pennylane_icans.spending.ledger import Prices

#: Price models in seconds, each with the budget that goes with it.
PRICE_MODELS = {
    "ibm": (Prices(shot=3.5e-4, job=2.0), 60.0),
    "latency": (Prices(shot=1e-5, circuit=0.1, job=4.0), 600.0),
}


class Problem(NamedTuple):
    """One seed of a task. ``error`` takes the arguments of the cost."""

    cost: Callable[..., Any]
    args: tuple[Any, ...]
    error: Callable[..., float]


class Tunable(NamedTuple):
    """A rival and the settings to try beside its shots. The search begins at the class's defaults.

    Attributes:
        steps: the most steps of a run for each parameter, which bounds the time of a suite
    """

    cls: Any
    steps: int
    grid: dict[str, tuple[float, ...]]


class Grid(NamedTuple):
    """Tasks, each ``name`` or ``name:noise``, times optimizers times seeds.

    With ``prices``, runs end at ``price_budget`` and not at ``shots``. For ``final`` see ``Job``.
    """

    tasks: tuple[str, ...]
    optimizers: tuple[str, ...]
    seeds: int
    shots: int
    prices: Prices | None = None
    price_budget: float | None = None
    final: bool = False


class Suite(NamedTuple):
    """A family of tasks with its rivals and presets. Each file in ``suites/`` has one as ``SUITE``.

    The settings that ``icans tune`` finds for its rivals are in a JSON file beside it.

    Attributes:
        tasks: for each name, a function from a seed to a problem whose lowest error is zero
        untouched: the tasks that no one looked at while a rule could still change
        presets: the grids of each name that ``icans bench --preset`` gains
    """

    tasks: dict[str, Callable[[int], Problem]]
    untouched: tuple[str, ...]
    rivals: dict[str, Tunable]
    presets: dict[str, tuple[Grid, ...]]
