"""Derive parameter-shift rules from a gate's frequencies or from its own ``grad_recipe``."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.operators import parameter_frequencies, parameters

_MOST_FREQUENCIES = 32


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


def shift_rules(op: Any) -> list[ShiftRule] | None:
    """Return one rule for each parameter of a gate, or None unless each has an exact one."""
    if isinstance(op, qml.ops.Conditional):
        return shift_rules(op.base)
    if isinstance(op, qml.GlobalPhase):
        return [rule_for_frequencies(())]
    if getattr(op, "grad_method", None) != "A":
        return None
    recipes = getattr(op, "grad_recipe", None) or [None]
    has_recipes = all(recipe is not None for recipe in recipes)
    if not (has_recipes and len(op.wires) > 8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spectra = parameter_frequencies(op)
        count = len(parameters(op))
        if spectra and len(spectra) == count and max(map(len, spectra)) <= _MOST_FREQUENCIES:
            rounded = [sorted({round(float(f), 12) for f in s} - {0.0}) for s in spectra]
            return [rule_for_frequencies(tuple(frequencies)) for frequencies in rounded]
    return [_from_recipe(recipe) for recipe in recipes] if has_recipes else None


def _from_recipe(recipe: Any) -> ShiftRule:
    coefficient, scale, shift = np.array(recipe, dtype=float).T
    bandwidth = float(np.abs(coefficient).sum())
    return ShiftRule(coefficient, scale, shift, (), bandwidth, np.zeros(len(shift) + 1))


@lru_cache(maxsize=256)
def rule_for_frequencies(frequencies: tuple[float, ...]) -> ShiftRule:
    """Return the rule for a function with these frequencies. Equal ones give the same object."""
    if not frequencies:
        return ShiftRule(np.zeros(0), np.zeros(0), np.zeros(0), (), 0.0, np.zeros(1))
    omega = np.array(frequencies)
    order = np.arange(1, len(omega) + 1)
    if np.allclose(omega, omega[0] * order, rtol=1e-9, atol=0):
        shift = (2 * order - 1) * np.pi / (2 * omega[-1])
        half = np.linalg.solve(2 * np.sin(np.outer(omega, shift)), omega)
    else:
        shift, half = _least_noisy(omega)
    shift = np.stack([shift, -shift], axis=1).ravel()
    coefficient = np.stack([half, -half], axis=1).ravel()
    waves = np.cos(np.outer(np.append(omega, 0), np.append(shift, 0)))
    second = np.linalg.lstsq(waves, np.append(-(omega**2), 0), rcond=1e-3)[0]
    return ShiftRule(coefficient, np.ones(len(shift)), shift, frequencies, omega[-1], second)


def _least_noisy(omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose shifts for uneven frequencies so that the coefficients, and the noise, are small."""
    from scipy.optimize import linprog

    grid = np.arange(1, 16 * len(omega) + 16) * np.pi / (2 * omega[-1])
    sines = 2 * np.sin(np.outer(omega, grid))
    solution = linprog(np.ones(2 * len(grid)), A_eq=np.hstack([sines, -sines]), b_eq=omega).x
    chosen = np.abs(solution[: len(grid)] - solution[len(grid) :]) > 1e-10
    return grid[chosen], np.linalg.lstsq(sines[:, chosen], omega)[0]
