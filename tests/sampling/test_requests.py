"""What goes to a service is what the user asked for, in the gates and limits of the device."""

from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from braket.error_mitigation import Debias
from stand_ins import BraketService, IBMService, IonQService
from stand_ins.amazon import FORTE, NATIVE, PROGRAM, gates_in, measured_in
from stand_ins.runs import START, interrupted_step, turns, without_prices

import pennylane_icans as icans
from pennylane_icans.sampling.providers import ibm, ionq

pytestmark = [pytest.mark.usefixtures("delays"), without_prices]


def assert_near(estimate, expected):
    assert abs(estimate.value - expected) < 4.5 * estimate.standard_error < 0.4


@pytest.mark.parametrize("set_size", [0, 100])
def test_braket_pins_the_qubits_if_rewiring_is_disabled(set_size):
    service = BraketService(set_size=set_size, native=NATIVE["Rigetti"])
    cost = turns(service.device(2, disable_qubit_rewiring=True))
    estimate = icans.estimate_value(cost, START, shots=3000)
    assert_near(estimate, (np.cos(2) + 1) * np.cos(0.5))
    assert all("$0" in source and "q[" not in source for source in service.sources)
    assert all(("programs" in job.request) == bool(set_size) for job in service.jobs.values())


def test_braket_sends_debiasing_in_single_tasks_because_a_set_would_drop_it():
    service = BraketService((100, 5000), simulates=False)
    cost = turns(service.device(2, device_parameters={"errorMitigation": Debias()}))
    optimizer = icans.ICANSOptimizer()
    assert icans.quote(cost, START, optimizer=optimizer).device_calls == 4
    optimizer.step(cost, START)
    assert service.billed == [(2500, 1)] * 4
    assert all("Debias" in parameters for parameters in service.device_parameters)


@pytest.mark.parametrize(
    ("provider", "parameters"), [("rigetti", {"errorMitigation": Debias()}), ("ionq", {"other": 1})]
)
def test_device_parameters_that_the_sdk_would_drop_are_refused(provider, parameters):
    service = BraketService()
    service.ARN = service.ARN.replace("ionq", provider)
    with pytest.raises(ValueError, match=rf"device_parameters \['{next(iter(parameters))}'\]"):
        icans.estimate_value(turns(service.device(2, device_parameters=parameters)), START)
    assert not service.jobs


@pytest.mark.parametrize("is_contiguous", [False, True])
def test_idle_wires_get_no_gate_that_the_device_lacks(is_contiguous):
    service = BraketService(set_size=0, gates=FORTE)
    service.properties.action[PROGRAM].requiresContiguousQubitIndices = is_contiguous

    @qml.qnode(service.device(5))
    def cost(x):
        qml.RY(x, 1)
        return qml.expval(qml.Z(1) + 2 * qml.Z(3))

    estimate = icans.estimate_value(cost, 2.0, shots=3000)
    assert_near(estimate, np.cos(2) + 2)
    assert sorted(measured_in(service.sources[0])) == ([0, 1, 2, 3] if is_contiguous else [1, 3])


def test_the_default_plan_sends_only_gates_that_the_device_declares():
    service = BraketService(set_size=0, gates=FORTE, simulates=False)

    @qml.qnode(service.device(4))
    def cost(x):
        qml.AngleEmbedding(x, range(4), rotation="Y")
        qml.CNOT([0, 1])
        qml.CNOT([2, 3])
        return qml.expval(qml.Z(1))

    icans.AutoCANSOptimizer().step(cost, np.arange(1, 5) / 3)
    assert set() < set().union(*map(gates_in, service.sources)) <= set(FORTE)


@pytest.mark.parametrize("as_histograms", [False, True])
def test_the_files_of_a_program_set_are_read_with_the_users_session(as_histograms):
    service = BraketService()
    service.in_files = True
    service.as_histograms = as_histograms
    with mock.patch("boto3.client", side_effect=AssertionError("a client without the session")):
        estimate = icans.estimate_gradient(turns(service.device(2)), START, shots=2000)
    exact = -np.sin(2) * np.cos(0.5), -(np.cos(2) + 1) * np.sin(0.5)
    assert (abs(estimate.gradient - exact) < 4.5 * np.sqrt(estimate.variance / 2000)).all()
    assert estimate.shots.tolist() == [2000, 2000]


@pytest.fixture
def two_instances():
    """What ``QiskitRuntimeService()`` holds if the account has two instances and none is named."""
    free = IBMService(instance="open-plan")
    paid = IBMService(instance="pay-as-you-go")
    device = free.device(2)
    device.backend.service._api_clients["pay-as-you-go"] = paid
    return free, paid, turns(device)


def test_a_job_that_ibm_does_not_find_leaves_the_instance_as_it_is(two_instances):
    free, paid, cost = two_instances
    optimizer = interrupted_step(free, cost)
    free.jobs.clear()
    with pytest.warns(UserWarning, match="is unknown to the service"):
        optimizer.step(cost, START)
    assert free.jobs and not paid.jobs
    assert cost.device.backend.service.active_instance() == "open-plan"


def test_jobs_go_to_the_backends_instance_whichever_is_active(two_instances):
    free, paid, cost = two_instances
    account = cost.device.backend.service
    account._active_api_client = paid
    icans.ICANSOptimizer().step(cost, START)
    assert free.jobs and not paid.jobs
    assert account.active_instance() == "pay-as-you-go"


def test_an_ibm_job_stays_within_the_instructions_of_a_qubit(monkeypatch):
    service = IBMService()
    service.most_instructions = 200
    monkeypatch.setattr(ibm, "_MOST_INSTRUCTIONS", 200)
    assert icans.estimate_gradient(turns(service.device(2)), START, shots=2).device_calls == 2
    monkeypatch.setattr(ibm, "_MOST_INSTRUCTIONS", 60)
    with pytest.raises(ValueError, match="instructions a qubit, and a job on fake_manila may hold"):
        icans.quote(turns(service.device(2)), START)


def test_ionq_debiases_from_500_shots_if_asked():
    service = IonQService()
    with service.device(wires=2, error_mitigation={"debiasing": True}) as device:
        icans.ICANSOptimizer().step(turns(device), START)
    assert service.billed == [(500, 4)] and service.debiased == [True]


def test_ionq_does_not_begin_to_debias_midway():
    service = IonQService()
    with service.device(wires=2, compilation={"opt": 0}) as device:
        for shots in (100, 600):
            icans.ICANSOptimizer(min_shots=shots).step(turns(device), START)
    assert service.debiased == [False, False]
    assert service.jobs["job-0002"].request["settings"]["compilation"] == {"opt": 0}


def test_each_ionq_job_has_a_seed_of_its_own_which_the_users_seed_fixes():
    def seeds(given):
        service = IonQService()
        optimizer = icans.ICANSOptimizer()
        with service.device("ionq.simulator", 2, noise_model="forte-1", noise_seed=given) as device:
            for _ in range(3):
                optimizer.step(turns(device), START)
        return [job.request["noise"]["seed"] for job in service.jobs.values()]

    assert seeds(7) == seeds(7)
    assert len({*seeds(7), *seeds(8)}) == 6


def ladder(device):
    @qml.qnode(device)
    def cost(x):
        for k in range(len(x)):
            qml.RY(x[k], k % 4)
            qml.CNOT([k % 4, (k + 1) % 4])
        return qml.expval(qml.Z(0) + qml.X(1) + qml.Y(2) @ qml.Y(1) + qml.Z(1))

    return cost


@pytest.mark.parametrize(("limit", "most"), [("circuits", 7), ("gates", 150), ("bytes", 7000)])
def test_an_ionq_job_stays_within_each_limit(limit, most, monkeypatch):
    service = IonQService()
    monkeypatch.setattr(service, f"most_{limit}", most)
    monkeypatch.setattr(ionq, f"_MOST_{limit.upper()}", most)
    with service.device(wires=4) as device:
        estimate = icans.estimate_gradient(ladder(device), np.linspace(0.1, 2, 6), shots=2)
    assert estimate.circuits == 36 and 1 < estimate.device_calls == len(service.jobs) < 18


def test_a_step_of_120_parameters_is_split_at_ionqs_limit_on_gates():
    with IonQService().device(wires=4) as device:
        optimizer = icans.ICANSOptimizer()
        quote = icans.quote(ladder(device), np.linspace(0.1, 2, 120), optimizer=optimizer)
    assert quote.circuits * 240 > 150_000 and quote.device_calls == 2
