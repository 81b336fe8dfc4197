"""The Lipschitz constant L and a safe step size, derived from a trace without spending a shot."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.frequencies import squared_frequencies
from pennylane_icans.circuits.layout import Layout

#: The curvature of a cost is taken at so many points at the edge of the features' range.
_PROBES = 8
#: A probe's opposite is the farthest of so many random outcomes.
_CANDIDATES = 8
_POWER_ITERATIONS = 8
#: A cost is steep if it curves this much more at the edge than further in.
_STEEP = 1e3
#: It has no bound if that growth is one that only rounding keeps finite.
_MOST_GROWTH = 1e14


class Geometry(NamedTuple):
    """How much more a cost can curve than if each parameter were the angle of one rotation.

    Attributes:
        coherent: the factor if all the gates of a parameter act together
        typical: the factor if they act independently
    """

    coherent: float = 1.0
    typical: float = 1.0

    def stepsize(self, lipschitz: float) -> float:
        """Return ``min(0.1, 1/L)``, or less if a parameter is scaled or feeds several gates."""
        return min(0.1 / self.typical, 1 / (lipschitz * self.coherent))


def derive_lipschitz(layout: Layout) -> float:
    """Return the paper's L for angles of single rotations, or infinity if there is no bound."""
    if layout.linear is None:
        return _nonlinear_bound(layout)
    lipschitz = sum(float(spread.sum()) for spread in layout.spreads)
    if layout.outer.has_terms:
        probes = _probes(layout) if layout.needs_features else [layout.prior_features]
        lipschitz += _classical_bound(layout, probes)
    return lipschitz


def derive_geometry(layout: Layout) -> Geometry:
    """Return the factors of the parameter that can curve most."""
    squared = squared_frequencies(layout)
    return Geometry(
        coherent=max(1.0, round(float(squared.coherent.max()), 9)),
        typical=max(1.0, round(float(squared.typical.max()), 9)),
    )


def _probes(layout: Layout) -> list[np.ndarray]:
    """Return features at the edge of their range, in pairs on opposite sides where possible."""
    rng = np.random.default_rng(0)
    probes = []
    for _ in range(_PROBES // 2):
        probe = layout.prior_features.copy()
        opposite = layout.prior_features.copy()
        for block in layout.blocks:
            readout = block.circuit.readout
            copies = len(block.features)
            draws = np.array([readout.random_features(copies, rng) for _ in range(_CANDIDATES)])
            distance = np.abs(draws - draws[0]).sum(axis=2)  # (candidates, copies)
            block.store(probe, draws[0])
            block.store(opposite, draws[distance.argmax(axis=0), np.arange(copies)])
        probes += [probe, opposite]
    return probes


def _nonlinear_bound(layout: Layout) -> float:
    """Return ``|F'| |m''| + |F''| |m'|^2``, at its largest over the probes."""
    centre = layout.prior_features
    probes = _probes(layout)
    inner = [centre + fraction * (m - centre) for m in probes[:4] for fraction in (0.1, 0.5)]
    further_in = max(_curvature_at(layout, m, probes) for m in inner)
    at_edge = max(_curvature_at(layout, m, probes) for m in probes)
    if at_edge > _STEEP * further_in:
        # A feature has no slope at the edge of its range: |m'|^2 shrinks as 1 - (1 - gap)^2.
        at_edge = max(
            _curvature_at(layout, m + gap * (centre - m), probes, squared_slope=gap * (2 - gap))
            for m in probes
            for gap in (0.0, *np.logspace(-12, -1, 12))
        )
    is_bounded = further_in < math.inf and at_edge <= _MOST_GROWTH * further_in
    if not is_bounded:
        return math.inf
    of_terms = _classical_bound(layout, probes[:2]) if layout.outer.has_terms else 0.0
    return max(further_in, at_edge) + of_terms


def _curvature_at(
    layout: Layout, m: np.ndarray, probes: list[np.ndarray], squared_slope: float = 1.0
) -> float:
    """Bound the curvature at the features ``m``, which move towards any of the probes."""
    weights, _ = layout.outer.gradient(m)
    moves = (np.array(probes) - layout.prior_features).T  # (features, probes)
    weight_changes = layout.outer.sensitivity(m, moves, terms=False)
    of_circuits = _spread(layout, weights)
    of_classical_part = max(_spread(layout, change) for change in weight_changes.T)
    bound = of_circuits + squared_slope * of_classical_part
    return bound if math.isfinite(bound) and np.isfinite(weight_changes).all() else math.inf


@np.errstate(all="ignore")
def _spread(layout: Layout, weights: np.ndarray) -> float:
    """Bound half the range of ``weights @ features``."""
    spreads = (block.circuit.readout.spread(block.weights(weights)) for block in layout.blocks)
    return sum(float(spread.sum()) for spread in spreads)


def _largest_spread(layout: Layout, columns: np.ndarray) -> float:
    """Return the largest ``_spread`` of the columns of (features, n) weights."""
    if not columns.size:
        return 0.0
    n_columns = columns.shape[1]
    spreads = np.zeros(n_columns)
    for block in layout.blocks:
        weights = columns[block.features].transpose(2, 0, 1)  # (n, copies, features)
        of_groups = block.circuit.readout.spread(weights.reshape(-1, weights.shape[2]))
        spreads += of_groups.reshape(n_columns, -1).sum(axis=1)
    return float(spreads.max())


def _classical_bound(layout: Layout, probes: list[np.ndarray]) -> float:
    """Bound the curvature of the classical terms, and what they share with the circuits."""
    bound = 0.0
    for m in probes:
        curvature = _classical_norm(layout, m)
        if layout.linear is not None and layout.needs_features:
            # (features, parameters): how the weight of each feature changes with each parameter
            mixed = layout.outer.sensitivity(m, np.zeros((len(m), layout.size)))
            curvature += _largest_spread(layout, mixed[:, mixed.any(axis=0)])
        if not math.isfinite(curvature):
            return math.inf
        bound = max(bound, curvature)
    return bound


def _classical_norm(layout: Layout, m: np.ndarray) -> float:
    """Return the norm of the Hessian in the parameters at fixed features, by power iteration."""
    times_hessian = layout.outer.classical_curvature(m)
    vector = np.cos(np.arange(layout.size) * 2.4)  # arbitrary, and the same in every run
    norm = 0.0
    for _ in range(_POWER_ITERATIONS):
        vector = times_hessian(vector / np.linalg.norm(vector))
        previous = norm
        norm = float(np.linalg.norm(vector))
        has_grown = norm > 1.001 * previous
        if not has_grown:
            break
    return norm
