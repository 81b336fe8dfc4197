"""The Lipschitz constant L and a safe step size, derived from a trace without spending a shot."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.frequencies import squared_frequencies
from pennylane_icans.circuits.layout import Layout

_PROBES = 8
#: A cost is steep if it curves this much more at the edge than further in, and has no bound if
#: the growth is one that only rounding keeps finite.
_STEEP, _MOST_GROWTH = 1e3, 1e14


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
    parts = squared_frequencies(layout)
    return Geometry(*(max(1.0, round(float(part.max()), 9)) for part in parts))


def _probes(layout: Layout) -> list[np.ndarray]:
    """Return features at the edge of their range, in pairs on opposite sides where possible."""
    rng, probes = np.random.default_rng(0), []
    for _ in range(_PROBES // 2):
        m, opposite = layout.prior_features.copy(), layout.prior_features.copy()
        for block in layout.blocks:
            readout, copies = block.circuit.readout, len(block.features)
            draws = np.array([readout.random_features(copies, rng) for _ in range(8)])
            farthest = np.abs(draws - draws[0]).sum(axis=2).argmax(axis=0)
            block.store(m, draws[0])
            block.store(opposite, draws[farthest, np.arange(copies)])
        probes += [m, opposite]
    return probes


def _nonlinear_bound(layout: Layout) -> float:
    """Return ``|F'| |m''| + |F''| |m'|^2``, at its largest over the probes."""
    centre, probes = layout.prior_features, _probes(layout)
    inner = [centre + fraction * (m - centre) for m in probes[:4] for fraction in (0.1, 0.5)]
    at_inner = max(_curvature_at(layout, m, probes) for m in inner)
    at_edge = max(_curvature_at(layout, m, probes) for m in probes)
    if at_edge > _STEEP * at_inner:
        # A feature has no slope at the edge of its range: |m'|^2 shrinks as 1 - fraction^2.
        at_edge = max(
            _curvature_at(layout, m + gap * (centre - m), probes, gap * (2 - gap))
            for m in probes
            for gap in (0.0, *np.logspace(-12, -1, 12))
        )
    if not at_edge <= _MOST_GROWTH * at_inner or at_inner == math.inf:
        return math.inf
    terms = _classical_bound(layout, probes[:2]) if layout.outer.has_terms else 0.0
    return max(at_inner, at_edge) + terms


def _curvature_at(
    layout: Layout, m: np.ndarray, probes: list[np.ndarray], slope: float = 1.0
) -> float:
    weights, _ = layout.outer.gradient(m)
    moves = (np.array(probes) - layout.prior_features).T
    bends = layout.outer.sensitivity(m, moves, terms=False)
    bound = _spread(layout, weights) + slope * max(_spread(layout, bend) for bend in bends.T)
    return bound if math.isfinite(bound) and np.isfinite(bends).all() else math.inf


def _spread(layout: Layout, weights: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return sum(float(b.circuit.readout.spread(b.weights(weights)).sum()) for b in layout.blocks)


def _largest_spread(layout: Layout, columns: np.ndarray) -> float:
    """Return the largest ``_spread`` of the columns of (features, n) weights."""
    spreads = np.zeros(columns.shape[1])
    for block in layout.blocks if columns.size else ():
        weights = columns[block.features].transpose(2, 0, 1).reshape(-1, block.features.shape[1])
        spreads += block.circuit.readout.spread(weights).reshape(len(spreads), -1).sum(axis=1)
    return float(spreads.max(initial=0))


def _classical_bound(layout: Layout, probes: list[np.ndarray]) -> float:
    """Bound the curvature of the classical terms, and what they share with the circuits."""
    bound = 0.0
    for m in probes:
        own = _classical_norm(layout, m)
        if layout.linear is not None and layout.needs_features:
            mixed = layout.outer.sensitivity(m, np.zeros((len(m), layout.size)))
            own += _largest_spread(layout, mixed[:, mixed.any(axis=0)])
        bound = max(bound, own if math.isfinite(own) else math.inf)
    return bound


def _classical_norm(layout: Layout, m: np.ndarray) -> float:
    """Return the norm of the Hessian in the parameters at fixed features, by power iteration."""
    product, norm = layout.outer.classical_curvature(m), 0.0
    vector = np.cos(np.arange(layout.size) * 2.4)
    for _ in range(8):
        vector = product(vector / np.linalg.norm(vector))
        previous, norm = norm, float(np.linalg.norm(vector))
        if not norm > 1.001 * previous:
            break
    return norm
