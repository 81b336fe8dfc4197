"""Random choices that the families share."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pennylane_icans.benchmarks.laws.circuits import ring

QUBITS = (3, 4, 5, 6)


def pick[T](rng: np.random.Generator, choices: Sequence[T]) -> T:
    """Return one of the choices, as the object that it is."""
    return choices[int(rng.integers(len(choices)))]


def graph(rng: np.random.Generator, nodes: int) -> dict[tuple[int, int], float]:
    """Return the weights of a ring with some chords. Half of the graphs have equal weights."""
    edges = ring(nodes)
    chords = [(a, b) for a, b in combinations(range(nodes), 2) if 1 < b - a < nodes - 1]
    edges += [chord for chord in chords if rng.random() < 0.3]
    if rng.random() < 0.5:
        return dict.fromkeys(edges, 1.0)
    return {edge: round(rng.uniform(0.3, 1.5), 2) for edge in edges}
