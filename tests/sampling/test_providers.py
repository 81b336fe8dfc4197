"""Providers' plugins: the gradient is right, a step is few jobs, and the ledger is the bill."""

from unittest import mock

import cases
import framework_cases
import numpy as np
import pennylane as qml
import pytest
import qiskit
from helpers import OPTIMIZERS, START, vqe
from hypothesis import given
from hypothesis import strategies as st
from pennylane_qiskit import qiskit_session
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from stand_ins import BraketService, IonQService, sampler_jobs, shots_in
from stand_ins.runs import without_prices

import pennylane_icans as icans
from pennylane_icans.benchmarks.tasks.models import model
from pennylane_icans.sampling.schedule import Limits, arrange

pytestmark = without_prices


def remote(wires, backend=None, **options):
    backend = backend or AerSimulator(seed_simulator=3)
    return qml.device("qiskit.remote", wires=wires, backend=backend, **options)


PLUGINS = {
    "qiskit.remote": remote,
    "qiskit.aer": lambda wires: qml.device("qiskit.aer", wires=wires, seed_simulator=3),
    "braket.local": lambda wires: qml.device("braket.local.qubit", wires=wires),
    "braket.aws": lambda wires: BraketService().device(wires),
    "cirq": lambda wires: qml.device("cirq.simulator", wires=wires),
}
#: The gates that a plugin cannot run with shots, in a plain QNode either.
LACKING = {
    "uneven frequencies": "Evolution",
    ("excitations", "cirq"): "BasisState",
    ("symbolic gates", "cirq"): "StatePrep",
}


def turns(device, observable=None):
    @qml.qnode(device)
    def cost(x):
        for index in range(len(x)):
            qml.RY(x[index], index % len(device.wires))
        return qml.expval(observable or qml.Z(0))

    return cost


def heisenberg(device):
    rng = np.random.default_rng(0)
    return model("heisenberg").cost(device, rng), model("heisenberg").start(rng)


def assert_near(found, expected):
    """Five standard errors, since Braket and Cirq take no seed."""
    assert (
        np.abs(found.gradient - expected) <= 5 * np.sqrt(found.variance / found.shots) + 2e-3
    ).all()


#: The stand-in for Braket's service simulates each circuit from its OpenQASM, which is slow.
PLUGINS_BY_SPEED = [
    pytest.param(name, marks=pytest.mark.slow) if name == "braket.aws" else name for name in PLUGINS
]


@pytest.mark.filterwarnings("ignore:Operator Evolution does not define")  # from two plugins
@pytest.mark.parametrize("plugin", PLUGINS_BY_SPEED)
@pytest.mark.parametrize("name", sorted(set(cases.CASES) - cases.NOISY))
def test_every_case_on_every_plugin(plugin, name):
    cost, args = cases.CASES[name](PLUGINS[plugin])
    if gate := LACKING.get(name) or LACKING.get((name, plugin)):
        with pytest.raises(qml.exceptions.DeviceError, match=gate):
            icans.estimate_gradient(cost, *args)
        return
    for plan in ("paper", "lean"):
        found = icans.estimate_gradient(cost, *args, shots=1500, plan=plan)
        assert_near(found, cases.exact(name)[1])


@pytest.mark.parametrize("plugin", PLUGINS)
@pytest.mark.parametrize("wires", [[1, 0], [2, 0, 1], ["a", 1, 0]])
def test_wires_keep_their_labels(plugin, wires):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.probs(wires=[1, 0])

    cost = qml.QNode(circuit, PLUGINS[plugin](wires))
    found = icans.estimate_gradient(lambda x: cost(x)[1], np.array([2.0, 0.5]), shots=2000)
    assert_near(found, [np.sin(2) / 2 * np.cos(0.25) ** 2, -(np.sin(1) ** 2) * np.sin(0.5) / 2])


@pytest.mark.parametrize("plugin", ["qiskit.remote", "qiskit.aer", "basic"])
@pytest.mark.parametrize("gates", ["ECR ISWAP CH CY CSWAP U2 U3 IsingYY", "CRX CRY CRZ CPhase Rot"])
@pytest.mark.filterwarnings("ignore:Casting complex values")  # from qml.grad, the reference
def test_qiskits_gates_mean_what_pennylanes_do(plugin, gates):
    def circuit(x):
        rng = np.random.default_rng(0)
        prepare = qml.MottonenStatePreparation if plugin == "basic" else qml.StatePrep
        prepare(np.sqrt(rng.dirichlet(np.ones(8))), [2, 0, 1])
        for gate in (getattr(qml, name) for name in gates.split()):
            gate(*x[: gate.num_params], wires=rng.permutation(3)[: gate.num_wires].tolist())
        qml.Barrier([0, 1])
        qml.Identity([0, 2])
        qml.adjoint(qml.U2(x[0], x[1], 0))  # Its decomposition wraps the angles.
        if "CH" not in gates:  # Qiskit cannot transpile the two together for Aer.
            qml.QubitUnitary(qml.matrix(qml.CRX(0.4, [0, 1])), [2, 1])
        return qml.expval(qml.Y(0) @ qml.Z(2) + qml.X(1))

    basic = qml.device("qiskit.basicsim", wires=3, seed_simulator=1)
    cost = qml.QNode(circuit, basic if plugin == "basic" else PLUGINS[plugin](3))
    expected = qml.grad(qml.QNode(circuit, qml.device("default.qubit")))(qml.numpy.array(START))
    assert_near(icans.estimate_gradient(cost, START, shots=5000), expected)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_transform_on_the_device_leaves_the_change_of_basis_alone(plugin):
    device = qml.noise.insert(PLUGINS[plugin](1), qml.RY, 0.5)
    flip = qml.Hermitian(np.array([[0.0, 1], [1, 0]]), 0)
    for observable in qml.X(0), flip:
        found = icans.estimate_gradient(turns(device, observable), np.array([2.5]), shots=3000)
        assert_near(found, [np.cos(3.0)])


@pytest.mark.parametrize("framework", [pytest.param("jax", marks=pytest.mark.slow), "torch"])
def test_a_step_in_another_framework_is_one_job(framework):
    cost, params, _ = framework_cases.build("hybrid", framework, remote(2, FakeManilaV2()))
    optimizer = icans.AutoCANSOptimizer()
    with sampler_jobs() as jobs:
        optimizer.step(cost, params)
    assert optimizer.last_step.device_calls == len(jobs) == 1


@pytest.mark.slow
def test_a_step_on_a_fake_ibm_backend_is_one_job_on_one_layout():
    device, optimizer = remote(3, FakeManilaV2()), icans.AutoCANSOptimizer()
    cost, x = heisenberg(device)
    with sampler_jobs() as jobs, qml.Tracker(device) as tracker:
        x = optimizer.step(cost, x)
        with mock.patch.object(qiskit, "transpile", side_effect=AssertionError):
            x = optimizer.step(cost, x)
            optimizer.step_and_cost(cost, x)
    assert len(jobs) == tracker.totals["batches"] == 3
    assert shots_in(jobs) == tracker.totals["shots"] == optimizer.total_shots_used
    layouts = {tuple(c.layout.final_index_layout()) for _, pubs, _ in jobs for c, _ in pubs}
    assert len(layouts) == 1
    assert sum(len(angles) for _, angles in jobs[-1][1]) == optimizer.last_step.circuits
    assert optimizer.last_step.device_calls == 1


@pytest.mark.filterwarnings("ignore:.*local testing mode")
def test_the_users_session_layout_and_options_are_kept():
    options = {"dynamical_decoupling": {"enable": True}, "twirling": {"enable_gates": True}}
    device = remote(2, FakeManilaV2(), initial_layout=[4, 3], optimization_level=0, **options)
    with sampler_jobs() as jobs, qiskit_session(device) as session:
        found = icans.estimate_gradient(vqe(device), START, shots=2)
    ((sampler, pubs, shots),) = jobs
    assert sampler.mode is session
    assert sampler.options.dynamical_decoupling.enable is True
    assert all(c.layout.initial_index_layout(True) == [4, 3] for c, _ in pubs)
    assert found.shots.tolist() == [shots] * 3 == [64] * 3


def test_options_of_the_estimator_are_left_to_it():
    device = remote(1, resilience_level=1, default_precision=0.1, seed_estimator=1)
    with pytest.warns(UserWarning, match="resilience_level .* unmitigated") as caught:
        for _ in range(2):
            assert_near(icans.estimate_gradient(turns(device), np.ones(1), shots=999), [-np.sin(1)])
    assert [warning.filename for warning in caught if "resil" in str(warning.message)] == [__file__]


@pytest.mark.parametrize("plugin", ["qiskit.remote", "qiskit.aer", "melbourne"])
def test_the_rows_of_one_job_are_independent(plugin):
    device = icans.noise.melbourne((0,), seed=0) if plugin == "melbourne" else PLUGINS[plugin](1)

    @qml.qnode(device)
    def coin(x, rows):
        qml.RY(x + rows, 0)
        return qml.expval(qml.Z(0))

    def cost(x):  # Equal rows, each of which has one parameter to itself.
        return qml.math.sum(coin(x, np.zeros(300)))

    found = icans.estimate_gradient(cost, np.zeros(300), shots=200)
    scores = found.gradient / np.sqrt(found.variance / 200)
    scores -= scores.mean()
    assert found.device_calls == 1
    assert abs(scores.var() - 1) < 4.5 * np.sqrt(2 / 300)
    assert abs(np.mean(scores[1:] * scores[:-1])) < 4.5 / np.sqrt(300)


@pytest.mark.slow
def test_a_heisenberg_step_on_braket_is_three_tasks():
    service, optimizer = BraketService((100, 5000), simulates=False), icans.ICANSOptimizer()
    cost, x = heisenberg(service.device(3))
    with qml.Tracker(cost.device) as tracker:
        optimizer.step(cost, x)
    assert optimizer.last_step.device_calls == len(service.billed) == 3
    assert optimizer.total_shots_used == service.shots == tracker.totals["shots"]
    assert (optimizer.last_step.shots == 100).all()


def test_unequal_shots_share_a_task_and_the_record_says_what_ran():
    service = BraketService()
    cost = turns(service.device(2, parallel=True))
    found = icans.estimate_gradient(cost, np.ones(12), shots=[10] * 10 + [11, 29])
    assert found.device_calls == len(service.billed) == 1
    assert 2 * found.shots.sum() == found.shots_used == service.shots
    assert found.shots.tolist() == [10] * 11 + [20]


def test_without_program_sets_each_circuit_is_a_task_with_its_own_shots():
    service = BraketService((10, 100), set_size=0)
    found = icans.estimate_gradient(turns(service.device(2)), np.ones(2), shots=[2, 201])
    assert service.billed == [(10, 1)] * 2 + [(67, 1)] * 6
    assert (found.device_calls, found.shots.tolist()) == (8, [10, 201])


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_device_with_a_least_count_runs_on_defaults(name):
    service = BraketService((100, 5000))
    cost = turns(service.device(1), qml.Z(0) + qml.X(0))
    result = icans.minimize(cost, np.full(1, 2.3), shot_budget=3000, optimizer=OPTIMIZERS[name]())
    assert 2000 < result.shots_used == service.shots <= 3000
    assert sum(record.device_calls for record in result.history) == len(service.billed)
    assert result.params[0] > 2.3


def test_a_cap_below_the_least_count_is_refused():
    service = BraketService((100, 5000))
    with pytest.raises(ValueError, match="max_shots=50 is below the 100 shots"):
        icans.ICANSOptimizer(max_shots=50).step(turns(service.device(1)), np.ones(1))
    assert not service.billed


def test_weighted_random_sampling_stays_unbiased_where_shots_are_rounded():
    device = PLUGINS["qiskit.aer"](1)
    device.min_shots = 7
    cost, pooled = turns(device, 3 * qml.Z(0) + qml.X(0)), "weighted_random_sampling"
    found = [
        icans.estimate_gradient(cost, np.ones(1), shots=4, term_sampling=pooled, seed=s)
        for s in range(300)
    ]
    gradients = np.array([estimate.gradient[0] for estimate in found])
    assert abs(gradients.mean() + 3 * np.sin(1) - np.cos(1)) < 4.5 * gradients.std() / np.sqrt(300)
    assert np.mean([f.variance / f.shots for f in found]) == pytest.approx(
        gradients.var(), rel=0.35
    )


@pytest.mark.parametrize("name", ["ionq.simulator", "ionq.qpu"])
def test_a_histogram_is_not_taken_for_counts(name):
    with (service := IonQService()).device(name) as device:
        found = icans.estimate_gradient(turns(device), np.array([0.4, 0.6]), shots=[400, 600])
        assert (
            (found.device_calls, found.shots_used)
            == (len(service.jobs), service.shots)
            == (1, 2000)
        )
        assert_near(found, [-np.sin(1)] * 2)
        assert (found.variance > 0.05).all()
        assert icans.ICANSOptimizer().step(turns(device), np.ones(1)) >= 1


class Analytic(qml.devices.Device):
    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline(qml.devices.preprocess.no_sampling)

    def execute(self, circuits, execution_config=None):
        raise AssertionError("nothing may be sent")


class Tensor(Analytic):
    name = "default.tensor"

    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline()


class Unfinished(Tensor):
    name = "unfinished"

    def execute(self, circuits, execution_config=None):
        raise NotImplementedError


@pytest.mark.parametrize("kind", [Analytic, Tensor, Unfinished])
def test_a_device_that_cannot_sample_is_refused_in_words(kind):
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(ValueError, match=r"cannot sample .* Use a device that takes shots"):
        optimizer.step(turns(kind(wires=1)), np.ones(1))
    assert optimizer.total_shots_used == 0


@given(
    wanted=st.lists(st.integers(0, 40) | st.integers(0, 30_000), min_size=1, max_size=250).map(
        np.array
    ),
    least=st.sampled_from([1, 10, 100]),
    most=st.sampled_from([150, 5000]),
    circuits=st.sampled_from([1, 7, 100, 10**6]),
    multiple=st.sampled_from([1, 1, 64]),
    one_count=st.booleans(),
    round_up=st.booleans(),
)
def test_every_schedule_keeps_the_limits(
    wanted, least, most, circuits, multiple, one_count, round_up
):
    least_in_job = 700 if one_count and circuits > 1 and multiple == 1 else 1
    limits = Limits(least, most, circuits, 200_000, one_count, multiple, least_in_job)
    schedule = arrange(wanted, limits, round_up)
    for job in schedule.jobs():
        shots = schedule.shots[job]
        assert least <= shots.min() <= shots.max() <= most
        assert len(shots) <= circuits and least_in_job <= shots.sum() <= 200_000
        assert not (shots % multiple).any()
        assert not one_count or len(set(shots)) == 1
    given = np.bincount(schedule.indices, schedule.shots, len(wanted))
    assert ((given > 0) == (wanted > 0)).all()
    assert not (round_up or (not one_count and multiple == 1)) or (given >= wanted).all()


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed", "icans.qubit"])
def test_a_simulator_with_a_jax_key_draws_fresh_shots_and_stays_repeatable(name):
    import jax

    def estimates():
        device = qml.device(name, wires=1, seed=jax.random.PRNGKey(0))
        plain = qml.set_shots(turns(device), 50)
        before = plain(np.ones(1))
        found = [
            icans.estimate_gradient(turns(device), np.full(1, 0.5), shots=10, sampling="device")
            for _ in range(40)
        ]
        assert plain(np.ones(1)) == before  # The user's own calls still use the key.
        return [estimate.gradient[0] for estimate in found]

    found, deviation = estimates(), np.cos(0.5) / np.sqrt(20)
    assert found == estimates()
    assert abs(np.mean(found) + np.sin(0.5)) < 4.5 * deviation / np.sqrt(40)
    assert np.std(found) == pytest.approx(deviation, rel=0.4)
