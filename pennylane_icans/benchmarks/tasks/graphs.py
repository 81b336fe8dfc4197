"""The weighted graphs of the QAOA tasks."""

from itertools import combinations

import numpy as np

#: The weight of each edge.
Couplings = dict[tuple[int, int], float]


def nodes_of(couplings: Couplings) -> range:
    """Return the nodes, which are numbered from zero."""
    return range(1 + max(max(edge) for edge in couplings))


def ring(nodes: int, weight: float) -> Couplings:
    """Return a cycle of equal weights."""
    return {(node, (node + 1) % nodes): weight for node in range(nodes)}


#: A 3-regular graph of eight nodes that is not bipartite.
UNWEIGHTED = ring(8, 1.0) | dict.fromkeys([(0, 2), (1, 5), (3, 6), (4, 7)], 1.0)


def _normalised(edges: list[tuple[int, int]], weights: np.ndarray) -> Couplings:
    return dict(zip(edges, weights / np.sqrt(np.mean(weights**2))))


def regular(nodes: int, seed: int) -> Couplings:
    """Return a 3-regular graph whose weights have a root mean square of one."""
    rng = np.random.default_rng([nodes, seed])
    while True:  # Ends are paired at random until there is no loop and no double edge.
        ends = rng.permutation(np.repeat(np.arange(nodes), 3))
        edges = sorted((a, b) for a, b in np.sort(ends.reshape(-1, 2)).tolist())
        if all(a != b for a, b in edges) and len(set(edges)) == len(edges):
            return _normalised(edges, rng.uniform(0.1, 1, len(edges)))


def mixed_weights(nodes: int, seed: int) -> Couplings:
    """Return such a graph with weights from a mixture of three Gaussians."""
    edges = list(regular(nodes, seed))
    rng = np.random.default_rng(seed)
    means = np.array([0, 5, 10])
    deviations = np.array([1, 2, 1])
    component = rng.choice(3, len(edges), p=(0.5, 0.3, 0.2))
    return _normalised(edges, rng.normal(means[component], deviations[component]))


def spin_glass(spins: int, seed: int) -> Couplings:
    """Return Sherrington-Kirkpatrick couplings, whose squares add up to 3 at each spin."""
    rng = np.random.default_rng([spins, seed])
    size = np.sqrt(3 / (spins - 1))
    return {pair: size * rng.choice([-1.0, 1.0]) for pair in combinations(range(spins), 2)}
