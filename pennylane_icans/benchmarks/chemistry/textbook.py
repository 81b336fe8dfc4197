"""Textbook ADAPT-VQE on finite shots, as a rival (Grimsley et al., arXiv:1812.11173).

Each round measures the gradient of the whole pool, appends the steepest gate, and trains all the
angles by gradient descent. It has the advantages of the lean plan, and of averaging its last steps.
"""

from typing import Any, NamedTuple

import numpy as np
from pennylane.devices import Device

import pennylane_icans as icans
from pennylane_icans.benchmarks.chemistry.systems import energy_after
from pennylane_icans.benchmarks.tasks.chemistry import Molecule
from pennylane_icans.tracing.trace import TracedOnce

#: The steps of descent in each round, and their size. Both are PennyLane's defaults.
_STEPS = 10
_STEPSIZE = 0.5


class Setting(NamedTuple):
    """What is tuned: the rounds, and the part of the shots that goes to screening."""

    gates: int
    screening_part: float


GRID = tuple(Setting(gates, part) for gates in (3, 6, 12) for part in (0.3, 0.6))


def textbook_adapt(
    of: Molecule, device: Device, shots: float, setting: Setting, seed: int
) -> tuple[list[int], np.ndarray]:
    """Return the chosen excitations and their angles. The last training has half of all such."""
    rng = np.random.default_rng(seed)
    pool = list(range(len(of.excitations)))
    for_screening = setting.screening_part * shots / setting.gates
    for_training = (1 - setting.screening_part) * shots / 2
    gates: list[int] = []
    angles = np.zeros(0)
    for round_number in range(1, setting.gates + 1):
        with_pool = energy_after(of, device, gates + pool)
        screened = _descend(_beyond(with_pool, angles), np.zeros(len(pool)), for_screening, 1, rng)
        gates.append(int(np.argmax(np.abs(screened[0]))))

        is_last = round_number == setting.gates
        budget = for_training if is_last else for_training / (setting.gates - 1)
        path = _descend(
            energy_after(of, device, gates), np.append(angles, 0.0), budget, _STEPS, rng
        )
        angles = np.mean(path[len(path) // 2 :], axis=0)
    return gates, angles


def _beyond(energy: Any, fixed: np.ndarray) -> Any:
    return lambda further: energy([*fixed, *further])


def _descend(
    energy: Any, start: np.ndarray, shots: float, steps: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the points after so many steps of equal shots. Circuits are drawn if need be."""
    cost = TracedOnce(energy, start)
    descent = icans.baselines.GradientDescentOptimizer
    probe = icans.quote(cost, start, optimizer=descent(shots=100, plan="lean", shot_budget=10**12))
    each = max(2, round(100 * shots / steps / probe.shots))
    optimizer = descent(_STEPSIZE, shots=each, plan="lean", seed=rng)
    path = [start]
    for step in range(1, steps + 1):
        optimizer.shot_budget = int(shots * step / steps)
        path.append(optimizer.step(cost, path[-1]))
    return path[1:]
