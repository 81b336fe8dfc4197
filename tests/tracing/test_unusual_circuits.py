"""Block encodings, exponentials of fermionic generators, program capture and leftover keywords."""

import inspect

import numpy as np
import pennylane as qml
import pytest
from catalogue import exact_gradient, excitation_generator, lcu
from framework_cases import check_close
from helpers import OPTIMIZERS, START, vqe
from pennylane import numpy as pnp

import pennylane_icans as icans
from pennylane_icans.errors import NoShiftRule


def test_a_fixed_block_encoding():
    @qml.qnode(qml.device("default.qubit", seed=1))
    def cost(x):
        qml.RY(x[0], 1)
        qml.RY(x[1], 2)
        qml.PrepSelPrep(lcu([0.3, 0.9]), control=[0])
        return qml.expval(qml.Z(1) + qml.Z(2))

    found = icans.estimate_gradient(cost, pnp.array([0.4, 0.9]), shots=10**7)
    check_close(found, [0.1947, 0.3917])


def test_a_trained_block_encoding_descends_by_the_model_method():
    @qml.qnode(qml.device("default.qubit", seed=1))
    def cost(x):
        qml.RY(0.4, 2)
        qml.PrepSelPrep(lcu(x), control=[0])
        return qml.expval(qml.Z(0))

    x = np.array([0.3, 0.9])
    result = icans.minimize(cost, pnp.array(x), shot_budget=3000)
    assert result.method == "model"
    assert cost(x) == pytest.approx(0.25)
    assert cost(np.array(result.params)) < 0.2

    # It has no shift rule, and differences of its values give its gradient.
    def value(at):
        return icans.estimate_value(cost, at, shots=10**9).value

    slopes = [(value(x + step) - value(x - step)) / 0.02 for step in 0.01 * np.eye(2)]
    assert slopes == pytest.approx([-1.25, 0.4167], abs=0.01)  # four standard errors


@pytest.mark.filterwarnings("error:The base .* may not be hermitian")
def test_the_exponential_of_a_fermionic_generator():
    word = qml.fermi.from_string
    hopping = -1.0 * (word("0+ 1-") + word("1+ 0-")) + 0.5j * (word("1+ 2-") - word("2+ 1-"))
    hamiltonian = qml.jordan_wigner(hopping + 0.8 * word("0+ 0-"))
    second = qml.jordan_wigner(1j * (word("1+ 2-") + word("2+ 1-")))

    @qml.qnode(qml.device("icans.qubit", seed=1))
    def cost(x):
        qml.X(0)
        qml.exp(excitation_generator(), x[0])
        qml.exp(second, x[1])
        return qml.expval(hamiltonian)

    found = icans.estimate_gradient(cost, pnp.array([0.2, 0.1]), shots=10**7)
    check_close(found, [1.4827, -0.0776])


EXPONENTIALS = {
    "complex factor": lambda generator, t: qml.exp(generator, (1 + 0j) * t),
    "factor inside": lambda generator, t: qml.exp(generator * t),
    "made Hermitian": lambda generator, t: qml.exp(-1j * generator, 1j * t),
    "Hermitian, factor inside": lambda generator, t: qml.exp(qml.X(0) @ qml.Y(1) * (1j * t)),
}


@pytest.mark.filterwarnings("ignore:The base .* may not be hermitian")  # PennyLane cannot tell.
@pytest.mark.parametrize("start", [0.0, 0.3])
@pytest.mark.parametrize("name", EXPONENTIALS)
def test_every_way_to_write_a_unitary_exponential(name, start):
    with qml.QueuingManager.stop_recording():
        generator = excitation_generator()

    @qml.qnode(qml.device("default.qubit", seed=1))
    def cost(x):
        qml.X(0)
        EXPONENTIALS[name](generator, x[0])
        return qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0))

    x = pnp.array([start])
    check_close(icans.estimate_gradient(cost, x, shots=10**6), exact_gradient(cost, x))


@pytest.mark.parametrize("start", [0.0, 0.3])
def test_an_exponential_that_is_not_unitary_is_refused_also_at_zero(start):
    @qml.qnode(qml.device("default.qubit"))
    def cost(x):
        qml.exp(qml.X(0), x)
        return qml.expval(qml.X(0))

    with pytest.raises(NoShiftRule, match="Exp"):
        icans.estimate_gradient(cost, start)


@pytest.fixture
def program_capture():
    pytest.importorskip("jax")
    qml.capture.enable()
    yield
    qml.capture.disable()


@pytest.mark.parametrize("call", [icans.estimate_gradient, icans.estimate_value, icans.minimize])
def test_program_capture_is_refused_and_the_remedy_works(program_capture, call):
    import jax.numpy as jnp

    @qml.qnode(qml.device("default.qubit", wires=2, seed=1))
    def cost(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(qml.Z(1) + 0.5 * qml.X(0))

    x = jnp.array([0.4, 0.3])
    with pytest.raises(ValueError, match=r"program capture .* qml\.capture\.pause\(\)"):
        call(cost, x)
    with qml.capture.pause():
        check_close(icans.estimate_gradient(cost, x, shots=10**7), [0.4467, -0.0262])


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("method", ["step", "step_and_cost"])
def test_a_keyword_of_another_optimizer_is_refused(name, method):
    optimizer = OPTIMIZERS[name]()
    with pytest.raises(TypeError, match=r"nums_frequency= .*RotosolveOptimizer.* Leave"):
        getattr(optimizer, method)(vqe(), START, nums_frequency={"x": {(0,): 1}})
    assert optimizer.total_shots_used == 0


def test_every_keyword_of_the_steps_of_pennylanes_optimizers_is_known():
    keywords = set()
    for name in qml.optimize.__all__:
        step = getattr(getattr(qml.optimize, name), "step_and_cost", None)
        parameters = inspect.signature(step).parameters.values() if step else ()
        keywords |= {each.name for each in parameters if each.default is not each.empty}
    assert len(keywords) > 5
    for keyword in keywords:
        with pytest.raises((TypeError, ValueError), match=f"Leave {keyword} out"):
            icans.ICANSOptimizer().step(vqe(), START, **{keyword: True})


def test_a_cost_may_take_such_a_keyword_itself():
    circuit = vqe()
    for cost in (
        lambda x, shifts: circuit(x + shifts),
        lambda x, **data: circuit(x + data["shifts"]),
    ):
        assert not np.array_equal(icans.ICANSOptimizer().step(cost, START, shifts=0.1), START)
