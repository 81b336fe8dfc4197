"""Derive parameter-shift rules from a gate's frequencies or from its own ``grad_recipe``."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_icans.operators import parameter_frequencies, parameters

#: A gate with more frequencies than these is decomposed instead.
_MOST_FREQUENCIES = 32
#: A wider gate keeps its own recipe, since its frequencies would need a large matrix.
_MOST_SPECTRUM_WIRES = 8


@dataclass(frozen=True, eq=False)
class ShiftRule:
    """``f'(t) = sum(coefficient * f(scale * t + shift))``.

    Attributes:
        frequencies: those of ``f``; empty if the rule is a gate's own recipe
        bandwidth: bounds the derivative of ``f`` in units of half its range
        second: weights of the same circuits, and last of the unshifted one, that give ``f''``
    """

    coefficient: np.ndarray
    scale: np.ndarray
    shift: np.ndarray
    frequencies: tuple[float, ...]
    bandwidth: float
    second: np.ndarray


def shift_rules(op: Operator) -> list[ShiftRule] | None:
    """Return one rule for each parameter of a gate, or None unless each has an exact one."""
    if isinstance(op, qml.ops.Conditional):
        return shift_rules(op.base)
    if isinstance(op, qml.GlobalPhase):
        return [rule_for_frequencies(())]
    if getattr(op, "grad_method", None) != "A":
        return None
    recipes = getattr(op, "grad_recipe", None) or [None]
    if any(recipe is None for recipe in recipes):
        return _from_frequencies(op)
    if len(op.wires) <= _MOST_SPECTRUM_WIRES and (rules := _from_frequencies(op)):
        return rules
    return [_from_recipe(recipe) for recipe in recipes]


def _from_frequencies(op: Operator) -> list[ShiftRule] | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spectra = parameter_frequencies(op)
    if not spectra or len(spectra) != len(parameters(op)):
        return None
    if max(map(len, spectra)) > _MOST_FREQUENCIES:
        return None
    rules = []
    for spectrum in spectra:
        distinct = {round(float(frequency), 12) for frequency in spectrum} - {0.0}
        rules.append(rule_for_frequencies(tuple(sorted(distinct))))
    return rules


def _from_recipe(recipe: Sequence[Sequence[float]]) -> ShiftRule:
    coefficient, scale, shift = np.array(recipe, dtype=float).T
    return ShiftRule(
        coefficient=coefficient,
        scale=scale,
        shift=shift,
        frequencies=(),
        bandwidth=float(np.abs(coefficient).sum()),
        second=np.zeros(len(shift) + 1),
    )


@lru_cache(maxsize=256)
def rule_for_frequencies(frequencies: tuple[float, ...]) -> ShiftRule:
    """Return the rule for a function with these frequencies. Equal ones give the same object."""
    if not frequencies:
        none = np.zeros(0)
        return ShiftRule(none, none, none, frequencies=(), bandwidth=0.0, second=np.zeros(1))
    omega = np.array(frequencies)
    order = np.arange(1, len(omega) + 1)
    if np.allclose(omega, omega[0] * order, rtol=1e-9, atol=0):
        forward = (2 * order - 1) * np.pi / (2 * omega[-1])
        weight = np.linalg.solve(2 * np.sin(np.outer(omega, forward)), omega)
    else:
        forward, weight = _least_noisy(omega)
    # Each shift forward is followed by the same shift backward, with the opposite weight.
    shift = np.stack([forward, -forward], axis=1).ravel()
    coefficient = np.stack([weight, -weight], axis=1).ravel()

    # The second derivative must come out right for each cosine, and for a constant.
    cosines = np.cos(np.outer(np.append(omega, 0), np.append(shift, 0)))  # (waves, circuits)
    second = np.linalg.lstsq(cosines, np.append(-(omega**2), 0), rcond=1e-3)[0]
    return ShiftRule(
        coefficient=coefficient,
        scale=np.ones(len(shift)),
        shift=shift,
        frequencies=frequencies,
        bandwidth=omega[-1],
        second=second,
    )


def _least_noisy(omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shifts for uneven frequencies, and their weights, whose absolute sum is least.

    That sum sets the noise. It is a linear program in the positive and negative parts of a weight
    for each shift on a grid.
    """
    from scipy.optimize import linprog

    grid = np.arange(1, 16 * len(omega) + 16) * np.pi / (2 * omega[-1])
    sines = 2 * np.sin(np.outer(omega, grid))  # (frequencies, shifts)
    solution = linprog(np.ones(2 * len(grid)), A_eq=np.hstack([sines, -sines]), b_eq=omega).x
    positive, negative = np.split(solution, 2)
    is_chosen = np.abs(positive - negative) > 1e-10
    return grid[is_chosen], np.linalg.lstsq(sines[:, is_chosen], omega)[0]
