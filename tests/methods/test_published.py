"""The rules against the algorithms as printed, in plain Python arithmetic."""

import math

import numpy as np
import pytest
from helpers import START, vqe
from hypothesis import given
from hypothesis import strategies as st

import pennylane_icans as icans
from pennylane_icans.methods.published import rules

MU, B, S_MIN, S_CAP = 0.9, 1e-4, 3, 500


def algorithm(name, k, theta, chi_raw, xi_raw, g, S, s, alpha, L):
    """One pass of the loop, on lists. Returns the next s."""
    d, bias, factor = len(g), B * MU**k, 2 * L * alpha / (2 - L * alpha)
    for i in range(d):
        chi_raw[i] = MU * chi_raw[i] + (1 - MU) * g[i]
        xi_raw[i] = MU * xi_raw[i] + (1 - MU) * S[i]
        safe = g[i] ** 2 / (L * (g[i] ** 2 + S[i] / s[i] + bias))
        theta[i] -= (safe if name == "iCANS2" and alpha > safe else alpha) * g[i]
    scale = 1 if name == "CANS as printed" else 1 - MU ** (k + 1)
    chi, xi = [c / scale for c in chi_raw], [v / scale for v in xi_raw]
    norm = sum(c**2 for c in chi) + bias
    if name.startswith("CANS"):
        new = [math.ceil(factor * sum(xi) / norm)] * d
    elif name == "gCANS":
        new = [math.ceil(factor * v**0.5 * sum(w**0.5 for w in xi) / norm) for v in xi]
    else:
        new = [max(1, math.ceil(factor * v / (c**2 + bias))) for c, v in zip(chi, xi)]
        gain = [
            ((alpha - L * alpha**2 / 2) * c**2 - L * alpha**2 / (2 * n) * v) / n
            for c, v, n in zip(chi, xi, new)
        ]
        new = [min(n, new[gain.index(max(gain))]) for n in new]
    return [max(min(n, S_CAP), S_MIN) for n in new]


@pytest.mark.parametrize(
    ("name", "cls", "options"),
    [
        ("iCANS1", icans.ICANSOptimizer, {}),
        ("iCANS2", icans.ICANSOptimizer, {"variant": 2}),
        ("CANS", icans.CANSOptimizer, {}),
        ("CANS as printed", icans.CANSOptimizer, {"bias_correction": False}),
        ("gCANS", icans.GCANSOptimizer, {}),
    ],
)
def test_replay(name, cls, options):
    optimizer = cls(0.2, mu=MU, b=B, min_shots=S_MIN, max_shots=S_CAP, seed=1, **options)
    cost, x = vqe(), START
    theta, chi, xi, s, seen = list(START), [0.0] * 3, [0.0] * 3, [S_MIN] * 3, set()
    for k in range(80):
        x = optimizer.step(cost, x)
        step = optimizer.last_step
        assert step.shots.tolist() == s
        s = algorithm(name, k, theta, chi, xi, step.gradient, step.variance, s, 0.2, 2.5)
        assert optimizer.next_shots.tolist() == s
        np.testing.assert_allclose(x, theta, atol=1e-12)
        seen.update(s)
    assert len(seen) > 10


RULES = {
    "iCANS1": lambda p, state, g, S: rules.icans(p, state, g, S, state.s, 1),
    "iCANS2": lambda p, state, g, S: rules.icans(p, state, g, S, state.s, 2),
    "CANS": lambda p, state, g, S: rules.cans(p, state, g, S, state.s, True),
    "gCANS": lambda p, state, g, S: rules.gcans(p, state, g, S, state.s),
}
sizes = st.one_of(st.just(0.0), st.floats(1e-60, 1e60))
steps = st.lists(st.tuples(sizes, st.sampled_from([-1, 1]), sizes), min_size=3, max_size=3)


@pytest.mark.parametrize("name", RULES)
@given(
    history=st.lists(steps, min_size=1, max_size=12),
    fraction=st.floats(1e-6, 1.999999),
    L=st.floats(1e-9, 1e9),
    mu=st.floats(0, 0.9999),
    b=st.sampled_from([0, 1e-6, 1]),
    least=st.integers(2, 50),
    extra=st.none() | st.integers(0, 1000),
)
def test_allocations_stay_within_their_bounds(name, history, fraction, L, mu, b, least, extra):
    cap = None if extra is None else least + extra
    settings, state = (
        rules.Settings(fraction / L, L, mu, b, least, cap),
        rules.initial_state(3, least),
    )
    for entries in history:
        size, sign, S = np.array(entries).T
        update, state = RULES[name](settings, state, size * sign, S)
        assert np.isfinite(update).all()
        assert state.s.dtype == np.int64
        assert least <= state.s.min() <= state.s.max() <= (cap or rules.MOST_SHOTS)


@pytest.mark.parametrize("name", RULES)
def test_a_hundred_thousand_updates_at_zero(name):
    settings, state = rules.Settings(0.1, 1.0), rules.initial_state(3, 2)
    g, S = np.array([0.0, 0.0, 1.0 if "iCANS" in name else 0.0]), np.array([0.0, 1.0, 0.0])
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        for _ in range(100_000):
            update, state = RULES[name](settings, state, g, S)
    assert B * settings.mu**state.k == 0
    assert np.isfinite([*update, *state.chi, *state.xi]).all()
    assert 2 <= state.s.min() <= state.s.max() <= rules.MOST_SHOTS
