"""The settings that are tried for each tuned rival, and those that were chosen for each cell."""

import json
from functools import cache
from importlib import resources

from pennylane_icans.benchmarks import suites
from pennylane_icans.benchmarks.rivals import named, searches, tuned
from pennylane_icans.benchmarks.rivals.qnspsa import QNSPSA
from pennylane_icans.benchmarks.rivals.santaqlaus import SantaQlaus
from pennylane_icans.benchmarks.suite import Tunable
from pennylane_icans.benchmarks.suites import SUITES
from pennylane_icans.spending.ledger import Prices

SETTINGS_FILE = "settings.json"
SHOTS = tuple(sorted({2, *(round(10 ** (k / 2)) for k in range(1, 15))}))


_STEPSIZES = (0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_WIDTHS = (0.05, 0.1, 0.2, 0.4, 0.8)
_ADAM = {"stepsize": _STEPSIZES, "beta1": (0.0, 0.5, 0.8, 0.9, 0.95), "tail": (0.05, 0.15, 0.4)}
_SANTAQLAUS = {
    "stepsize": (0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
    "beta": (1e1, 1e2, 1e3, 1e4, 1e5, 1e6),
    "friction": (2.0, 5.0, 12.0),
}
_QNSPSA = {
    "stepsize": _STEPSIZES,
    "perturbation": _WIDTHS,
    "regularization": (0.001, 0.01, 0.1, 1.0),
    "blocking": (False, True),
}
TUNABLE = {
    "Adam-tuned": Tunable(tuned.Adam, 25, _ADAM),
    "NFT-tuned": Tunable(
        tuned.NFT,
        75,
        {"damping": (0.1, 0.25, 0.5, 1.0), "growth": (1.0, 4.0, 16.0), "tail": (0.1, 0.3, 0.5)},
    ),
    "SPSA-tuned": Tunable(tuned.SPSA, 75, {"stepsize": _STEPSIZES, "perturbation": _WIDTHS}),
    "SantaQlaus-tuned": Tunable(SantaQlaus, 25, _SANTAQLAUS),
    "QNSPSA-tuned": Tunable(QNSPSA, 25, _QNSPSA),
    "COBYLA-tuned": Tunable(searches.COBYLA, 10, {"stepsize": (0.03, 0.1, 0.3, 1.0, 2.0)}),
    "Powell-tuned": Tunable(searches.Powell, 75, {"stepsize": (0.01, 0.1, 1.0)}),
    "CABS-tuned": Tunable(named.CABS, 25, {"stepsize": _STEPSIZES}),
    "RAdam-tuned": Tunable(named.RAdam, 25, {"stepsize": _STEPSIZES}),
    "Anderson-tuned": Tunable(named.AndersonSOFF, 75, {"memory": (2, 3, 5)}),
    "Differences-tuned": Tunable(
        named.FiniteDifferences, 10, {"stepsize": _STEPSIZES, "perturbation": _WIDTHS}
    ),
    **{name: rival for suite in SUITES.values() for name, rival in suite.rivals.items()},
}


def cell_name(task: str, noise: str, budget: float, prices: Prices | None) -> str:
    """The key of a cell in the file of settings."""
    unit = "at " + ",".join(f"{price:g}" for price in vars(prices).values()) if prices else "shots"
    return f"{task}:{noise.removesuffix('-aer')} {budget:g} {unit}"


@cache
def chosen() -> dict[str, dict[str, dict[str, float]]]:
    """Return the stored settings, by rival and cell."""
    files = [resources.files(__package__).joinpath(SETTINGS_FILE)]
    files += [f for f in resources.files(suites).iterdir() if f.name.endswith(".json")]
    found: dict[str, dict] = {}
    for file in files:
        for rival, cells in json.loads(file.read_text("utf-8")).items():
            found.setdefault(rival, {}).update(cells)
    return found
