"""Gather stored rows over their seeds."""

import csv
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.benchmarks.rivals.grids import TUNABLE
from pennylane_icans.benchmarks.runs.contenders import FIRST_RULE
from pennylane_icans.benchmarks.runs.store import Row
from pennylane_icans.spending.ledger import Prices

CHEMICAL_ACCURACY = 1.6e-3
_ORDER = ("AutoCANS", "iCANS", "CANS", "gCANS", "Rosalin", "SOFF", "Adam", "SPSA")
_TASK_ORDER = ("compile", "heisenberg", "ising", "esu2", "h2", "h4", "lih", "qaoa")


class Curve:
    """One optimizer on one task. The arrays are (seeds, budgets).

    Attributes:
        error: measured from the best value that the ansatz is known to reach
        above_ground: measured from the lowest eigenvalue
    """

    def __init__(self, label: str, rows: list[Row]) -> None:
        rows = sorted(rows, key=lambda row: row.seed)
        self.label = label
        self.budgets = list(rows[0].budgets)
        self.shots = np.array([row.shots for row in rows])
        self.above_ground = np.array([row.error for row in rows])
        self.error = self.above_ground - (rows[0].floor or 0.0)
        self.steps = np.array([row.steps for row in rows])
        self.circuits = np.array([row.circuits for row in rows])
        self.device_calls = np.array([row.device_calls for row in rows])

    def at(self, shots: float) -> tuple[float, float]:
        """The mean error at a budget, and its standard error."""
        mean, error = mean_and_error(self.error[:, self.budgets.index(shots)])
        return float(mean), float(error)

    def reached(self, accuracy: float) -> np.ndarray:
        """For each seed, the budget index from which the error stays within ``accuracy``.

        It is the number of budgets for a run that ends outside.
        """
        outside = self.error > accuracy
        return np.where(outside.any(axis=1), len(self.budgets) - outside[:, ::-1].argmax(axis=1), 0)


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis and its standard error, which is NaN for a single seed."""
    spread = values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)
    return values.mean(axis=0), spread / np.sqrt(len(values))


@dataclass(frozen=True)
class Panel:
    """All the optimizers on one task with one kind of noise, against shots or one set of prices."""

    task: str
    noise: str
    curves: dict[str, Curve]
    prices: Prices | None = None

    @property
    def unit(self) -> str:
        """What the budgets count."""
        return "price" if self.prices else "shots"

    @property
    def title(self) -> str:
        title = self.task if self.noise == "none" else f"{self.task}, {self.noise} noise"
        prices = (
            "/".join(f"{price:g}" for price in vars(self.prices).values()) if self.prices else ""
        )
        return f"{title}, prices {prices}" if prices else title

    @property
    def sites(self) -> int:
        """The length of an Ising chain; zero for other tasks."""
        length = self.task.removeprefix("ising-")
        return int(length) if length != self.task and length.isdigit() else 0

    @property
    def decades(self) -> list[float]:
        """The budgets of a table: powers of ten from 1000 and the last one, or parts of a price."""
        last = max(curve.budgets[-1] for curve in self.curves.values())
        if self.prices:
            longest = max((curve.budgets for curve in self.curves.values()), key=max)
            return [longest[len(longest) // part] for part in (4, 2) if len(longest) > 2] + [last]
        known = {budget for curve in self.curves.values() for budget in curve.budgets}
        return sorted({last} | (known & {10**power for power in range(3, 13)}))

    def cell(self, label: str, shots: float) -> tuple[float, float] | None:
        """An optimizer's mean error and its standard error, if it ran to that budget."""
        curve = self.curves.get(label)
        return curve.at(shots) if curve and shots in curve.budgets else None

    def paper(self, optimizer: str, shots: float) -> str | None:
        """The paper's mean error as printed, "X" if no step fit, or None if it has none."""
        in_paper = optimizer.replace("-calibrated", "")
        key = self.task, self.noise.removesuffix("-aer"), in_paper, int(shots)
        return None if self.prices else _paper_cells().get(key)


@cache
def _paper_cells() -> dict[tuple[str, str, str, int], str]:
    """Tables I to IV of Kübler, Arrasmith, Cincio and Coles, Quantum 4, 263 (2020)."""
    text = resources.files(__package__).joinpath("paper_tables.csv").read_text(encoding="utf-8")
    return {
        (cell["task"], cell["noise"], cell["optimizer"], int(cell["shots"])): cell["mean_error"]
        or "X"
        for cell in csv.DictReader(text.splitlines())
    }


def _relabelled(row: Row) -> Row:
    """A row of AutoCANS that names no rule is of its first."""
    if row.optimizer.split("-no-")[0] == "AutoCANS" and "rule" not in row.settings:
        return replace(row, optimizer=row.optimizer.replace("AutoCANS", FIRST_RULE))
    return row


def _joined(rows: Iterable[Row]) -> Iterator[Row]:
    """Runs that were each planned for one budget of shots, as one curve for each seed."""
    series: dict[tuple, dict[int, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.prices or len(row.shots) > 2:
            yield row
        else:
            settings = {} if row.optimizer in TUNABLE else row.settings
            key = row.task, row.noise, row.optimizer, json.dumps(settings, sort_keys=True)
            series[key][row.seed].append(replace(row, settings=settings))
    for by_seed in series.values():
        runs = [sorted(of_seed, key=lambda row: row.shots[-1]) for of_seed in by_seed.values()]
        budgets = [[row.shots[-1] for row in of_seed] for of_seed in runs]
        are_alike = all(of_seed == budgets[0] for of_seed in budgets)
        if are_alike and len(set(budgets[0])) == len(budgets[0]):
            yield from map(_as_one_curve, runs)
        else:
            yield from (row for of_seed in runs for row in of_seed)


def _as_one_curve(rows: list[Row]) -> Row:
    """The start of the first row, and then the end of each."""
    curves: Any = {
        name: [getattr(rows[0], name)[0], *(getattr(row, name)[-1] for row in rows)]
        for name in ("shots", "error", "steps", "circuits", "device_calls")
    }
    return replace(rows[0], **curves)


class _Variant(NamedTuple):
    """What the rows of one curve share. Variants sort by name, and then the longest run first."""

    optimizer: str
    minus_budget: float
    settings: str


def summarise(rows: Iterable[Row]) -> list[Panel]:
    """Group rows by task and optimizer. Runs with other settings or budgets are never mixed."""
    groups: dict[tuple, dict[_Variant, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in _joined(map(_relabelled, rows)):
        settings = json.dumps(row.settings, sort_keys=True)
        variant = _Variant(row.optimizer, -row.budgets[-1], settings)
        prices = row.prices and Prices(**row.prices)
        groups[row.task, row.noise, prices][variant].append(row)
    panels = [
        Panel(task, noise, _curves(task, variants), prices)
        for (task, noise, prices), variants in groups.items()
    ]
    return sorted(panels, key=_place_in_report)


def _curves(task: str, variants: dict[_Variant, list[Row]]) -> dict[str, Curve]:
    """Return a curve for each variant. Those of one optimizer are numbered from the second on."""
    curves = {}
    seen: Counter[str] = Counter()
    for variant in sorted(variants, key=lambda found: (_rank(found.optimizer, _ORDER), found)):
        name = variant.optimizer
        seeds = [row.seed for row in variants[variant]]
        if len(set(seeds)) < len(seeds):
            raise ValueError(
                f"The rows of {name} on {task!r} come from different costs under one name. "
                "Give each cost its own name= or its own file."
            )
        seen[name] += 1
        label = name if seen[name] == 1 else f"{name} ({seen[name]})"
        curves[label] = Curve(label, variants[variant])
    return curves


def _place_in_report(panel: Panel) -> tuple[str, int, int, str, bool]:
    is_noisy = panel.noise != "none"
    return repr(panel.prices), _rank(panel.task, _TASK_ORDER), panel.sites, panel.task, is_noisy


def _rank(name: str, order: tuple[str, ...]) -> int:
    return next((i for i, prefix in enumerate(order) if name.startswith(prefix)), len(order))


def better_icans(panel: Panel, shots: float) -> tuple[float, float] | None:
    """The cell of iCANS1 or iCANS2, whichever is lower. None unless both ran and it is above 0."""
    first = panel.cell("iCANS1", shots)
    second = panel.cell("iCANS2", shots)
    if not first or not second:
        return None
    better = min(first, second)
    mean, _ = better
    return better if mean > 0 else None


def ratio_to_icans(panel: Panel, label: str, shots: float) -> tuple[float, float] | None:
    """A mean error over that of the better iCANS, with its standard error."""
    result = panel.cell(label, shots)
    better = better_icans(panel, shots)
    if not result or not better or result[0] <= 0:
        return None
    mean, error = result
    best, best_error = better
    return mean / best, mean / best * float(np.hypot(error / mean, best_error / best))
