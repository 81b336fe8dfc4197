"""Second derivatives and the noise of each setting, from the samples that gave the gradient."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pennylane_icans.gradients.estimate import Measured
from pennylane_icans.planning.layout import Layout

#: The most products with the Hessian of the classical part in one step.
_PROBES = 4


class Landscape(NamedTuple):
    """What a step with unshifted circuits learns beyond the gradient.

    Attributes:
        curvature: each parameter's second derivative, without the cross terms between its gates
        value_variance: the variance of the estimated cost
        setting_variance: the single-shot variance that each setting adds to the gradient; empty
            under the lean plan, which shares the shots itself
    """

    curvature: np.ndarray
    value_variance: float
    setting_variance: np.ndarray


def landscape(measured: Measured) -> Landscape:
    """For a rotation, ``f'' = (f(+) + f(-)) / 2 - f(0)``, and one ``f(0)`` serves every gate."""
    layout = measured.layout
    curvature, value_variance, by_setting = np.zeros(layout.size), 0.0, [np.zeros(0)]
    for index, (mean, noise) in measured.row_moments.items():
        block = layout.blocks[index]
        stencil = block.stencil
        if index in measured.packed:
            second = measured.packed[index].second
        else:
            second = stencil.by_gate(mean[:, :-1] * stencil.second)
            second = second + mean[:, -1:] * stencil.second_unshifted
            single = (noise * measured.samples[index].shots)[:, :-1]
            by_setting.append((stencil.coefficient**2 @ single).sum(axis=0))
        curvature += block.to_parameters(second, block.slope**2, layout.size)
        value_variance += float(noise[:, -1].sum())
    if layout.needs_features:
        curvature += (measured.slopes * measured.sensitivity).sum(axis=0)
    if layout.outer.has_terms:
        curvature += _classical(measured)
    curvature[~np.isfinite(curvature)] = 0.0
    return Landscape(curvature, value_variance, np.concatenate(by_setting))


def _classical(measured: Measured) -> np.ndarray:
    """The diagonal of the Hessian at fixed features: exact for a few parameters.

    More of them share a probe, with random signs so that they do not bias each other (Hutchinson).
    """
    outer, size = measured.layout.outer, measured.layout.size
    product, places = outer.classical_curvature(measured.features), outer.term_parameters
    signs, diagonal = np.ones(len(places)), np.zeros(size)
    if len(places) > _PROBES:
        signs = measured.generator().choice([-1.0, 1.0], len(places))
    for first in range(min(_PROBES, len(places))):
        probe = np.zeros(size)
        probe[places[first::_PROBES]] = signs[first::_PROBES]
        diagonal += probe * product(probe)
    return diagonal


@lru_cache(maxsize=2)
def geometry(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's squared frequency, and the effective number of gates that it feeds."""
    coherent, frequency = layout.squared_frequencies
    gates = coherent / np.where(frequency > 0, frequency, 1.0)
    # Where angles are not linear in a parameter, or it has none, its own unit is the safer one.
    natural = (frequency > 0) & (not layout.angles_are_affine)
    if layout.outer.has_terms:
        natural[layout.outer.term_parameters] = True
    return np.maximum(frequency, natural), np.maximum(gates, natural)
