"""Each of PennyLane's operators gives the numbers of the exact circuit, or is refused in words.

Estimates must lie within five standard errors, since there are some thousands of them.
"""

import numpy as np
import pennylane as qml
import pytest
from catalogue import EXAMPLES, OPERATORS, build, exact_gradient, reason_for_no_example
from framework_cases import array

import pennylane_icans as icans
from pennylane_icans.errors import NoShiftRule

SHOTS = 10**6
WITH_PARAMETERS = [name for name, example in EXAMPLES.items() if example.size]
USES = [
    *(pytest.param(name, False, id=f"{name}-fixed") for name in EXAMPLES),
    *(pytest.param(name, True, id=f"{name}-trained") for name in WITH_PARAMETERS),
]


@pytest.fixture(autouse=True)
def decompositions_that_pennylane_needs(request):
    """PennyLane 0.45 runs one template only with its graph of decompositions."""
    if "SumOfSlatersPrep" not in request.node.name or qml.decomposition.enabled_graph():
        yield
        return
    qml.decomposition.enable_graph()
    yield
    qml.decomposition.disable_graph()


def check_gradient(cost, x, exact, **options):
    found = icans.estimate_gradient(cost, x, shots=SHOTS, seed=0, **options)
    margin = 5 * np.sqrt(found.variance / found.shots) + 1e-5
    assert (np.abs(found.gradient - exact) <= margin).all(), (found.gradient, exact)


def check_value(cost, x, exact):
    found = icans.estimate_value(cost, x, shots=SHOTS, seed=0)
    assert found.value == pytest.approx(exact, abs=5 * found.standard_error + 1e-9)


def check_refused(cost, x):
    with qml.Tracker(cost.device) as tracker, pytest.raises(NoShiftRule, match='method="model"'):
        icans.estimate_gradient(cost, x)
    assert not tracker.totals


def check_example(name, is_trained, cost, x, on_fast_device=None):
    """The gradient is right or refused, as the example says, and the value is right."""
    if is_trained and not EXAMPLES[name].has_gradient:
        check_refused(cost, x)
    else:
        exact = exact_gradient(cost, x)
        check_gradient(cost, x, exact)
        if on_fast_device:
            check_gradient(on_fast_device, x, exact, plan="lean")
    check_value(cost, x, cost(np.array(x)))


def test_every_public_operator_has_an_example_or_a_reason():
    assert len(OPERATORS) > 150
    assert not [name for name in OPERATORS if not (name in EXAMPLES or reason_for_no_example(name))]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_makes_the_operator_that_it_is_named_for(name):
    example = EXAMPLES[name]
    with qml.queuing.AnnotatedQueue() as queue:
        example.make(np.linspace(0.2, 0.4, example.size))
    assert any(isinstance(op, OPERATORS[name.split()[0]]) for op in queue.queue)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_value_of_each_example(name):
    cost, x = build(name, is_trained=True)
    check_value(cost, x, cost(np.array(x)))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "is_trained"), USES)
def test_each_example_through_estimates_and_minimize(name, is_trained):
    cost, x = build(name, is_trained)
    on_fast_device, _ = build(name, is_trained, "icans.qubit")
    check_example(name, is_trained, cost, x, on_fast_device)

    bounded = within_domain(name, cost) if is_trained else cost
    result = icans.minimize(
        bounded,
        x,
        optimizer=icans.AutoCANSOptimizer(min_shots=200, seed=0),
        shot_budget=SHOTS,
        callback=lambda record: record.step >= 3,
        progress=False,
    )
    at_end = bounded(np.array(result.params))
    assert at_end < bounded(np.array(x))
    assert result.value == pytest.approx(at_end, abs=5 * result.standard_error + 1e-9)


def within_domain(name, cost):
    """Keep the probabilities of a channel, and the entries of an encoded matrix, in their range."""
    if EXAMPLES[name].kind != "channel" and name != "FABLE":
        return cost
    return lambda x: cost(qml.math.concatenate([x[:2], 0.25 + 0.2 * qml.math.sin(x[2:])]))


@pytest.mark.parametrize("wrap", [qml.adjoint, lambda make: qml.ctrl(make, "control", 0)])
@pytest.mark.parametrize("name", ["ChangeOpBasis", "ControlledSequence", "PrepSelPrep", "QSVT"])
@pytest.mark.parametrize("is_trained", [False, True])
def test_operators_that_hold_others_under_adjoint_and_ctrl(name, wrap, is_trained):
    check_example(name, is_trained, *build(name, is_trained, wrap=wrap))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Exp", [0]),
        ("Exp of an anti-Hermitian sum", [0]),
        ("FABLE", [0.25] * 4),
        ("SelectPauliRot", [0, 0]),
        ("Sum", [1, 0, 1]),
        ("TrotterProduct", [0.5, 1, 0, 1]),
    ],
)
def test_no_derivative_is_lost_where_pennylane_leaves_a_part_out(name, values):
    cost, x = build(name, is_trained=True)
    x[2:] = values
    check_gradient(cost, x, exact_gradient(cost, x))


def test_a_multiplexed_state_is_trained_at_amplitudes_of_zero():
    """PennyLane's own run fails there, so the same state from ``StatePrep`` is the reference."""
    cost, x = build("MultiplexerStatePreparation", is_trained=True)
    reference, _ = build("StatePrep", is_trained=True)
    x[2:] = 1, 0, 0, 0
    check_gradient(cost, x, exact_gradient(reference, x))


@pytest.mark.filterwarnings("ignore:To copy construct from a tensor")  # from BlockEncode itself
@pytest.mark.parametrize("framework", [pytest.param("jax", marks=pytest.mark.slow), "torch"])
def test_examples_in_other_frameworks(framework):
    cost, x = build("Sum", is_trained=True)
    x[2:] = 1.0
    check_gradient(cost, array(framework, np.array(x)), exact_gradient(cost, x))
    for name in ("BasisRotation", "BlockEncode", "PrepSelPrep"):
        cost, x = build(name, is_trained=True)
        check_refused(cost, array(framework, np.array(x)))
        check_value(cost, array(framework, np.array(x)), cost(np.array(x)))


@pytest.mark.slow
def test_a_pulse_runs_fixed_and_is_refused_when_trained():
    jnp = pytest.importorskip("jax.numpy")
    drive = qml.evolve(qml.pulse.constant * qml.X(0) + qml.Z(0))

    @qml.qnode(qml.device("default.qubit", seed=1))
    def circuit(angle, strength):
        qml.RY(angle, 0)
        drive([strength], 0.5)
        return qml.expval(qml.Z(0))

    def exact(angle):
        pulse = qml.matrix(qml.evolve(0.7 * qml.X(0) + qml.Z(0), 0.5))
        amplitudes = pulse @ [np.cos(angle[0] / 2), np.sin(angle[0] / 2)]
        return np.abs(amplitudes) ** 2 @ [1, -1]

    x = np.array([0.4])
    check_gradient(lambda x: circuit(x[0], 0.7), jnp.array(x), exact_gradient(exact, x))
    check_value(lambda x: circuit(*x), jnp.array([0.4, 0.7]), exact(x))
    with pytest.raises(NoShiftRule, match="ParametrizedEvolution"):
        icans.estimate_gradient(lambda x: circuit(*x), jnp.array([0.4, 0.7]))


def test_a_mistake_in_the_arguments_of_a_template_keeps_its_own_error():
    @qml.qnode(qml.device("default.qubit"))
    def cost(x):
        qml.StronglyEntanglingLayers(x, [0, 1])
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match=r"^Weights tensor must") as raised:
        icans.estimate_gradient(cost, np.ones((1, 3, 3)))
    assert not isinstance(raised.value, NoShiftRule)
