"""Another way to write the same problem makes no cliff."""

import numpy as np
import pennylane as qml
import pytest
from law_problems import PRISM, device, minimize, qaoa, ramp
from pennylane import numpy as pnp
from scipy.optimize import minimize as descend

import pennylane_icans as icans


@pytest.mark.parametrize("unused", [16, 37])
def test_unused_parameters_change_nothing_and_do_not_move(unused):
    cost = qaoa(PRISM, 2)
    plain = minimize(cost, ramp(2), 10**5)
    padded = minimize(cost, np.append(ramp(2), np.zeros(unused)), 10**5)
    assert not padded.params[4:].any()
    assert padded.params[:4] == pytest.approx(plain.params)
    assert padded.standard_error == pytest.approx(plain.standard_error)


@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_a_classical_parameter_is_found_far_away(method):
    energy = qaoa(PRISM, 2)

    def cost(x):
        return energy(x) + (x[4] - 30) ** 2

    result = minimize(cost, pnp.append(ramp(2), 0.0), 10**5, method=method)
    assert cost(result.params) < descend(energy, ramp(2)).fun + 0.1
    assert result.standard_error < 0.1


def test_too_many_parameters_on_samples_are_refused_with_a_remedy_that_helps():
    @qml.qnode(device(), shots=10)
    def samples(x):
        qml.RY(x[0], 0)
        return qml.sample(wires=0)

    with pytest.raises(ValueError, match=r"at most 40 parameters.*SPSA") as caught:
        icans.minimize(lambda x: samples(x).mean(), np.full(41, 0.3))
    assert '"auto"' not in str(caught.value)
