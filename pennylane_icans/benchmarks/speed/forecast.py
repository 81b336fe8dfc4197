"""The time of a whole forecast."""

import time
from collections.abc import Sequence
from statistics import median

import numpy as np
import pennylane as qml

from pennylane_icans.benchmarks.reports.tables import markdown
from pennylane_icans.benchmarks.runs.presets import PRICE_MODELS
from pennylane_icans.benchmarks.suites.molecules import TEMPLATE_TASKS
from pennylane_icans.forecasting import api

#: In hartree.
_CHEMICAL_ACCURACY = 1.6e-3


def forecast(rounds: int) -> str:
    """A forecast of chemical accuracy for H4 on default.qubit, with a new seed in each round"""
    model = TEMPLATE_TASKS["h4-equilibrium"]
    rng = np.random.default_rng(0)
    start = model.start(rng)
    rows = []
    for name, prices in (("none", None), ("ibm", PRICE_MODELS["ibm"].prices)):
        shots = []
        seconds = []
        cpu_seconds = []
        for seed in range(rounds):
            cost = model.cost(qml.device("default.qubit"), rng)
            began = time.perf_counter()
            cpu_began = time.process_time()
            found = api.forecast(
                cost, start, error=_CHEMICAL_ACCURACY, prices=prices, seed=seed, progress=False
            )
            seconds.append(time.perf_counter() - began)
            cpu_seconds.append(time.process_time() - cpu_began)
            shots.append(found.shots)
        rows.append([name, _spread(shots), _spread(seconds), _spread(cpu_seconds)])
    return markdown(["prices", "shots", "time (s)", "CPU time (s)"], rows)


def _spread(numbers: Sequence[float]) -> str:
    return f"{median(numbers):,.0f} ({min(numbers):,.0f} to {max(numbers):,.0f})"
