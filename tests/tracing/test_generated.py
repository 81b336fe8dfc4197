"""Generated costs give the gradient of central differences, or a documented refusal.

ICANS_EXAMPLES=20000 makes a long run; add -s for its figures.
"""

import os
import warnings
from collections import Counter
from pathlib import Path

import generated
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings

import pennylane_icans as icans

W = np.array([0.37, 1.21, -0.83])
#: The words of each refusal that such a cost may meet, and its entry in docs/costs.md.
REFUSALS = {
    "no parameter-shift rule": "A trained gate with no shift rule",
    "cannot be followed by autograd": "that autograd cannot follow",
    "computes its result with it": "Computing on with `float()`",
}


def outcome(drawn):
    """It raises if the gradient is wrong."""
    cost = generated.build(drawn)
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = generated.central_differences(cost, W)
    except Exception:  # a tie, or a circuit that PennyLane itself cannot run
        return "no reference"
    try:
        with generated.expected_counts():
            found = [
                icans.estimate_gradient(cost, W, shots=10**7, plan=p) for p in ("paper", "lean")
            ]
    except ValueError as error:
        for words in REFUSALS:
            if words in str(error):
                return f"refused: {words}"
        raise
    for estimate in found:
        np.testing.assert_allclose(estimate.gradient, expected, rtol=1e-4, atol=1e-4)
    return "right"


@pytest.mark.slow
def test_generated_costs():
    seen, examples = Counter(), int(os.environ.get("ICANS_EXAMPLES", 150))

    @settings(max_examples=examples, suppress_health_check=list(HealthCheck))
    @given(generated.costs)
    def check(drawn):
        seen[found := outcome(drawn)] += 1
        assume(found != "no reference")

    check()
    print(dict(seen))
    assert seen["right"] > 0.8 * examples


def test_the_refusals_are_documented():
    page = (Path(__file__).parents[2] / "docs" / "costs.md").read_text("utf-8")
    assert all(entry in page for entry in REFUSALS.values())


@pytest.mark.parametrize(
    "wrappers", [["ctrl on 0"], ["ctrl on 0", "adjoint"], ["ctrl", "ctrl on 0"]]
)
@pytest.mark.parametrize("gate", ["unitary", "RX", "Rot", "PhaseShift"])
def test_a_control_on_zero_is_kept(gate, wrappers):
    angles = [("plain", 0), ("data", 0), ("data", 0)]
    gates = [("CRX", [0, 1, 2], angles, []), (gate, [0, 1, 2], angles, wrappers)]
    drawn = {"circuit": (gates, [("fields", [0, 1, 2])]), "labels": (0, 1, 2), "prepared": 3}
    drawn |= {"device": "default.qubit", "transform": "none", "data": "one", "steps": []}
    assert outcome(drawn) == "right"
