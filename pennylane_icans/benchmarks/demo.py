"""The paper's Heisenberg VQE, as a user would write it."""

import time

import numpy as np
import pennylane as qml

from pennylane_icans import noise
from pennylane_icans.benchmarks.suites.general import Heisenberg
from pennylane_icans.optimizers.cans import ICANSOptimizer
from pennylane_icans.optimizers.minimize import minimize
from pennylane_icans.optimizers.result import StepRecord


def demo(noisy: bool, shots: int, seed: int) -> None:
    """Run iCANS1 on its defaults, and print its progress."""
    task = Heisenberg()
    rng = np.random.default_rng(seed)
    start = task.start(rng)
    energy = task.cost(qml.device("default.qubit"), rng)
    device = noise.melbourne(seed=seed) if noisy else qml.device("default.qubit", seed=seed)
    where = "qiskit.aer with Melbourne's noise" if noisy else device.name
    print(f"iCANS1 on the Heisenberg triangle: {start.size} parameters, {shots:,} shots, {where}.")
    print("Energies are exact and noise-free. They cost no shots, and iCANS never sees them.\n")
    print(f"{'step':>5} {'shots spent':>12} {'shots a circuit':>16} {'energy':>9}")
    print(f"{0:5d} {0:12,d} {'':16} {energy(start):9.4f}", flush=True)
    shown_shots = 0
    shown_time = time.monotonic()

    def show(record: StepRecord) -> None:
        nonlocal shown_shots, shown_time
        if record.total_shots_used - shown_shots >= shots / 15 or time.monotonic() > shown_time + 2:
            shown_shots = record.total_shots_used
            shown_time = time.monotonic()
            allocation = f"{record.shots.min()} to {record.shots.max()}"
            line = (
                f"{record.step:5d} {shown_shots:12,d} {allocation:>16} {energy(record.params):9.4f}"
            )
            print(line, flush=True)

    cost = task.cost(device, rng)
    optimizer = ICANSOptimizer(seed=seed)
    result = minimize(
        cost, start, shot_budget=shots, optimizer=optimizer, callback=show, progress=False
    )
    print(f"\nfinal energy         {energy(result.params):.4f}")
    print(f"exact ground energy  {task.ground:.4f}")
    print(f"shots spent          {result.shots_used:,}")
