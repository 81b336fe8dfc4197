"""Every method only computes, so each can minimise a plain noisy function."""

import numpy as np
import pytest
from helpers import OPTIMIZERS
from noisy_function import NoisyFunction

from pennylane_icans.optimizers.choices import METHODS

START = np.array([0.5, -0.6, 0.4])
ALL = {name: make()._method() for name, make in OPTIMIZERS.items()}
ALL |= {name: candidate.make(2, None) for name, candidate in METHODS.items()}


def coupled_cosines(x):
    """Its minimum is zero, at zero. The start is 0.36 above that."""
    return (1.5 - np.cos(x).sum() / 2) + (1 - np.cos(x).prod()) / 2


@pytest.mark.parametrize("name", ALL)
def test_a_method_minimises_a_noisy_function(name):
    ends = [
        NoisyFunction(coupled_cosines, seed).minimize(ALL[name], START, 30_000)[0]
        for seed in range(3)
    ]
    # These two have ten shots a value and keep no average, so they end in their noise.
    most = {"SOFF": 0.2, "SPSA": 0.1}.get(name, 0.03)
    assert np.mean([coupled_cosines(x) for x in ends]) < most
