"""The shot rules, as pure functions: ``(settings, state, g, S, s) -> (update, new state)``.

Symbols follow Kübler et al., Quantum 4, 263 (2020): ``g`` is the estimated gradient, ``S`` its
single-shot variance, and ``s`` the shots that it was estimated with.
"""

from typing import NamedTuple

import numpy as np

#: No rule asks for more shots a circuit than this, whatever its averages are.
MOST_SHOTS = 10**9
_TINY = 1e-300


class Settings(NamedTuple):
    """The inputs of Algorithms 1 and 2."""

    alpha: float
    L: float
    mu: float = 0.99
    b: float = 1e-6
    s_min: int = 2
    s_cap: int | None = None


class State(NamedTuple):
    """The step count, the running averages of g and S before bias correction, and the next s."""

    k: int
    chi: np.ndarray
    xi: np.ndarray
    s: np.ndarray


def initial_state(size: int, s_min: int) -> State:
    """Line 1 of both algorithms."""
    return State(0, np.zeros(size), np.zeros(size), np.full(size, s_min, dtype=np.int64))


def icans(
    p: Settings, state: State, g: np.ndarray, S: np.ndarray, s: np.ndarray, variant: int
) -> tuple[np.ndarray, State]:
    """Algorithm 1: iCANS1 or iCANS2."""
    state, chi, xi, bias = _averages(p, state, g, S)
    alpha = p.alpha
    if variant == 2:  # no larger a step than keeps the expected gain positive
        alpha = np.minimum(alpha, g**2 / np.maximum(p.L * (g**2 + S / s + bias), _TINY))
    s = _shots(p, xi, chi**2 + bias)
    gamma = ((p.alpha - p.L * p.alpha**2 / 2) * chi**2 - p.L * p.alpha**2 / (2 * s) * xi) / s
    s_max = s[np.argmax(gamma)]
    return -alpha * g, state._replace(s=_clip(p, np.minimum(s, s_max)))


def cans(
    p: Settings, state: State, g: np.ndarray, S: np.ndarray, s: np.ndarray, bias_correction: bool
) -> tuple[np.ndarray, State]:
    """Algorithm 2: one number of shots for all parameters."""
    state, chi, xi, bias = _averages(p, state, g, S)
    if not bias_correction:
        chi, xi = state.chi, state.xi
    s = _shots(p, np.full(g.size, xi.sum()), chi @ chi + bias)
    return -p.alpha * g, state._replace(s=_clip(p, s))


def gcans(
    p: Settings, state: State, g: np.ndarray, S: np.ndarray, s: np.ndarray
) -> tuple[np.ndarray, State]:
    """gCANS (Gu et al., arXiv:2108.10434): the best gain per shot of the whole step."""
    state, chi, xi, bias = _averages(p, state, g, S)
    sigma = np.sqrt(xi)
    s = _shots(p, sigma * sigma.sum(), chi @ chi + bias)
    return -p.alpha * g, state._replace(s=_clip(p, s))


def _averages(
    p: Settings, state: State, g: np.ndarray, S: np.ndarray
) -> tuple[State, np.ndarray, np.ndarray, float]:
    """The advanced state, its bias-corrected averages, and the regulariser ``b mu^k``."""
    chi = p.mu * state.chi + (1 - p.mu) * g
    xi = p.mu * state.xi + (1 - p.mu) * S
    correction = 1 - p.mu ** (state.k + 1)
    advanced = State(state.k + 1, chi, xi, state.s)
    return advanced, chi / correction, xi / correction, p.b * p.mu**state.k


def _shots(p: Settings, noise: np.ndarray, signal: np.ndarray | float) -> np.ndarray:
    """``ceil(2 L alpha / (2 - L alpha) * noise / signal)``, from 1 to ``MOST_SHOTS``."""
    wanted = 2 * p.L * p.alpha / (2 - p.L * p.alpha) * noise
    floor = np.maximum(wanted / MOST_SHOTS, _TINY)
    return np.maximum(np.ceil(wanted / np.maximum(signal, floor)), 1.0)


def _clip(p: Settings, s: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(s, min(p.s_cap or MOST_SHOTS, MOST_SHOTS)), p.s_min).astype(
        np.int64
    )
