"""What is counted is what a service runs and bills, within every limit that it declares."""

import copy
import json
import re
import warnings
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
from pennylane_qiskit import qiskit_session
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from stand_ins import FAILS_FREE, FAILS_LATE, BraketService, IBMService, IonQService
from stand_ins.runs import PRICES, START, every_service, turns, without_prices

import pennylane_icans as icans
from pennylane_icans.sampling.providers import braket_aws, provider_for
from pennylane_icans.sampling.providers.qiskit_folding import fold, fold_values

pytestmark = [pytest.mark.usefixtures("delays"), without_prices]


def pair(device):
    @qml.qnode(device)
    def cost(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[1], 1)
        return qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0) + qml.Z(1))

    return cost


def chain(device):
    @qml.qnode(device)
    def cost(x, links=None):
        qml.AngleEmbedding(x, device.wires, rotation="Y")
        for wire in range(len(x) - 1 if links is None else links):
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.sum(*map(qml.Z, device.wires)))

    return cost


def circuits(service, job=-1):
    return [pub.circuit for pub in list(service.jobs.values())[job].request.pubs]


def test_right_prices_give_no_warning_and_each_job_is_capped_by_what_is_left():
    service = IBMService()
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = icans.minimize(pair(service.device(2)), START, prices=PRICES, price_budget=30)
    assert result.price == pytest.approx(service.seconds) and service.seconds <= 30
    assert len(service.jobs) == len(result.history) + 1
    left = 30
    for number, job in enumerate(service.jobs.values()):
        price = PRICES.of(job.each * job.circuits, job.circuits, 1)
        assert price <= job.request.cap <= max(left, 1.25 * price + 1)
        # The steps leave the last job, which measures the value, its overhead and 3% of the budget.
        kept = PRICES.job + 0.03 * 30 if number < len(result.history) else 0
        assert job.request.cap >= int(left - kept - 1e-9)
        left -= price


def test_a_slow_repetition_is_told_before_a_shot_is_spent_and_the_bill_gives_the_right_prices():
    service = IBMService()
    cost = pair(service.device(2, execution={"rep_delay": 2e-3}))
    with pytest.warns(UserWarning, match=r"0\.00035, is far below .* 0\.002 seconds"):
        icans.quote(cost, START, prices=PRICES)
    assert not service.jobs
    with pytest.warns(UserWarning) as caught:
        icans.minimize(cost, START, prices=PRICES, price_budget=30)
    (said,) = (str(w.message) for w in caught if "The service billed" in str(w.message))
    fitting = eval(re.search(r"icans\.Prices\(.*?\)", said)[0])
    assert (fitting.shot, fitting.job) == pytest.approx((2.1e-3, 2.0), rel=0.01)


@pytest.mark.parametrize("job", [0.5, 8.0])
def test_a_wrong_price_of_a_job_is_found_from_the_bill(job):
    optimizer = icans.ICANSOptimizer(min_shots=10)
    prices, cost = icans.Prices(shot=3.5e-4, job=job), pair(IBMService().device(2))
    with pytest.warns(UserWarning, match=r"Prices\(shot=0.00035, job=2\) would fit"):
        icans.minimize(cost, START, prices=prices, shot_budget=300, optimizer=optimizer)


def test_a_bill_that_is_pending_is_compared_once_it_is_known():
    service = IBMService()
    service.pending_looks = 1
    cost = pair(service.device(2))

    def run(prices):
        optimizer = icans.ICANSOptimizer(min_shots=10)
        icans.minimize(cost, START, prices=prices, shot_budget=300, optimizer=optimizer)

    with warnings.catch_warnings(action="error", category=UserWarning):
        run(PRICES)
    with pytest.warns(UserWarning, match=r"Prices\(shot=0.00035, job=2\) would fit"):
        run(icans.Prices(shot=3.5e-4, job=8))


@pytest.mark.parametrize(
    ("fate", "pending_looks", "counted"),
    [(FAILS_LATE, 3, 8), (FAILS_FREE, 3, 0), (FAILS_LATE, 1000, 8), (FAILS_FREE, 1000, 8)],
)
def test_usage_that_is_pending_does_not_make_a_failed_job_free(fate, pending_looks, counted):
    service = IBMService()
    service.fate = lambda number: fate
    service.pending_looks = pending_looks
    optimizer = icans.ICANSOptimizer()
    with pytest.raises(RuntimeError, match=f"{counted} shots are counted"):
        optimizer.step(turns(service.device(2)), START)
    assert optimizer.total_shots_used == counted


@pytest.mark.parametrize("is_given", [True, False])
def test_a_session_is_polled_quickly_and_warned_of_before_its_first_job(is_given, delays):
    service = IBMService()
    service.fate = lambda number: (*["running"] * 20, "done")
    device = service.device(2)
    with qiskit_session(device) if is_given else Session(device.backend):
        with warnings.catch_warnings(action="error", category=UserWarning):
            with pytest.raises(UserWarning, match="session, which is billed by the clock"):
                icans.minimize(turns(device), START, prices=PRICES, price_budget=20)
            assert not service.jobs
        with pytest.warns(UserWarning, match="price_budget cannot limit the bill") as caught:
            icans.minimize(turns(device), START, prices=PRICES, price_budget=8)
    assert sum("session" in str(warning.message) for warning in caught) == 1
    assert set(delays) == {0.1}
    assert {job.request.session for job in service.jobs.values()} == {"dedicated"}


def test_a_batch_is_billed_by_its_jobs():
    device = IBMService().device(2)
    with Batch(device.backend), warnings.catch_warnings(action="error", category=UserWarning):
        assert icans.minimize(turns(device), START, prices=PRICES, price_budget=8).price <= 8


def test_a_reservation_is_polled_as_often_as_the_device_asks(delays):
    service = BraketService(simulates=False)
    service.properties.service.reservationShotsRange = (1, 200)
    service.fate = lambda number: (*["running"] * 20, "done")
    device = service.device(2, reservation_arn="hour", poll_interval_seconds=0.2)
    icans.estimate_value(turns(device), START, shots=2)
    assert max(delays) == 0.2


@every_service
def test_a_real_machine_without_prices_is_warned_of_before_its_first_job(kind, service, cost):
    named = {
        "IBM": r"Prices\(shot=0.00035, job=2\), in seconds",
        "Braket": r"Prices\(shot=0.08, job=0.3\), in dollars",
        "IonQ": r"Prices\(shot=\.\.\., job=\.\.\.\), with what the gates of one shot cost",
    }
    if kind == "Braket":
        service.properties.service.deviceCost = mock.Mock(price=0.08, unit="shot")
    with warnings.catch_warnings(action="error", category=UserWarning):
        with pytest.raises(UserWarning, match=f"the run has no prices.*{named[kind]}"):
            icans.minimize(cost, START, shot_budget=3000)
        assert not service.jobs
    optimizer = icans.ICANSOptimizer()
    with pytest.warns(UserWarning, match="no prices") as caught:
        optimizer.step(cost, optimizer.step(cost, START))
    assert sum("no prices" in str(warning.message) for warning in caught) == 1


def test_a_simulator_a_single_estimate_and_a_run_with_prices_get_no_such_warning():
    with warnings.catch_warnings(action="error", category=UserWarning):
        with IonQService().device("ionq.simulator", 2) as device:
            icans.ICANSOptimizer().step(turns(device), START)
        cost = turns(IBMService().device(2))
        icans.estimate_value(cost, START)
        icans.estimate_gradient(cost, START)
        icans.AutoCANSOptimizer(prices=PRICES).step(cost, START)


def test_braket_declares_the_price_of_a_shot():
    service = BraketService()
    service.properties.service.deviceCost = mock.Mock(price=0.08, unit="shot")
    with pytest.warns(UserWarning, match="at least 0.08 dollars"):
        icans.quote(pair(service.device(2)), START, prices=icans.Prices(shot=0.001, job=0.3))


@pytest.mark.parametrize(
    "twirling",
    [
        {},
        {"num_randomizations": 7},
        {"shots_per_randomization": 100},
        {"num_randomizations": 8, "shots_per_randomization": 30},
    ],
)
def test_the_shots_that_twirling_runs_are_counted(twirling):
    service = IBMService()
    cost = pair(service.device(2, twirling={"enable_measure": True, **twirling}))
    optimizer = icans.ICANSOptimizer(min_shots=333)
    result = icans.minimize(cost, START, shot_budget=12_000, optimizer=optimizer)
    assert 9000 < result.shots_used == service.shots <= 12_000
    assert (
        icans.estimate_value(cost, START, shots=9001).shots_used
        == service.shots - result.shots_used
    )


def test_no_job_outlasts_the_users_cap_or_three_hours():
    service = IBMService()
    icans.estimate_gradient(pair(service.device(2, max_execution_time=5)), START, shots=3000)
    assert len(service.jobs) > 1 and service.shots == 24_000
    for job in service.jobs.values():
        assert 2 + 3.5e-4 * job.each * job.circuits <= job.request.cap == 5
    slow = pair(service.device(2, execution={"rep_delay": 2e-3}))
    quote = icans.quote(slow, START, optimizer=icans.ICANSOptimizer(min_shots=10**6))
    assert quote.shots == 8 * 10**6 and quote.shots * 2.1e-3 / quote.device_calls < 3 * 3600
    with pytest.raises(ValueError, match="max_execution_time=2, and a job takes"):
        icans.quote(pair(service.device(2, max_execution_time=2)), START)


def test_a_program_set_gets_the_least_total_that_the_device_declares():
    service = BraketService((1, 300), set_size=7, simulates=False)
    service.sets.minimumTotalShots = 500
    found = icans.estimate_gradient(pair(service.device(2)), START, shots=2)
    assert service.billed == [(72, 7), (250, 2)] and found.shots_used == service.shots


def test_a_reservation_has_its_own_range_of_shots(monkeypatch):
    service = BraketService((1, 50), simulates=False)
    service.properties.service.reservationShotsRange = (100, 200)
    icans.estimate_gradient(pair(service.device(2, reservation_arn="hour")), START, shots=2)
    monkeypatch.setenv("AMZN_BRAKET_RESERVATION_DEVICE_ARN", service.ARN)
    monkeypatch.setenv("AMZN_BRAKET_RESERVATION_TIME_WINDOW_ARN", "hour")
    icans.estimate_gradient(pair(service.device(2)), START, shots=2)
    assert service.billed == [(100, 8)] * 2


def test_debiasing_gets_its_least_shots():
    from braket.error_mitigation import Debias

    optimizer, service = icans.ICANSOptimizer(), BraketService(set_size=0)
    device = service.device(2, device_parameters={"errorMitigation": Debias()})
    assert icans.quote(pair(device), START, optimizer=optimizer).shots == 8 * 2500
    with IonQService().device(wires=2, error_mitigation={"debiasing": True}) as device:
        assert icans.quote(pair(device), START, optimizer=optimizer).shots == 8 * 500


def test_a_task_stays_within_its_size(monkeypatch):
    service = BraketService(simulates=False)
    monkeypatch.setattr(braket_aws, "_LARGEST_ACTION", 2000)
    icans.estimate_gradient(pair(service.device(2)), START, shots=2)
    assert len(service.jobs) > 1
    assert max(len(json.dumps(job.request)) for job in service.jobs.values()) <= 2000
    monkeypatch.setattr(braket_aws, "_LARGEST_ACTION", 200)
    with pytest.raises(ValueError, match="bytes, and a job on stand-in may hold 200"):
        icans.quote(pair(service.device(2)), START)


@pytest.mark.parametrize("option", ["sharpen", "dry_run"])
def test_ionq_results_that_are_no_frequencies_are_refused(option):
    with (service := IonQService()).device(wires=2, **{option: True}) as device:
        with pytest.raises(ValueError, match=f"{option}=True"):
            icans.estimate_gradient(pair(device), START)
        assert not service.jobs


def test_ionq_gives_each_wire_its_own_bit():
    with IonQService().device(wires=["b", "a", "c"]) as device:

        @qml.qnode(device)
        def cost(x):
            qml.RY(x, "b")
            return qml.expval(qml.Z("b") + 10 * qml.Z("c"))

        assert icans.estimate_value(cost, 2.0).value == pytest.approx(10 + np.cos(2), abs=1e-3)


@pytest.mark.parametrize("has_rx", [True, False])
def test_folding_keeps_the_unitary_at_any_angle(has_rx):
    circuit = QuantumCircuit(2)
    circuit.rzz(ParameterVector("angle", 1)[0], 0, 1)
    angles = np.concatenate([np.arange(-8, 9) * np.pi / 2, np.linspace(-7, 7, 12)])
    for angle, values in zip(angles, fold_values(angles[:, None])):
        folded = fold(circuit, has_rx).circuit.assign_parameters(values)
        assert Operator(folded).equiv(Operator(circuit.assign_parameters([angle])))
        assert 0 <= values[0] <= np.pi / 2


@pytest.mark.filterwarnings("ignore:Trying to add QuantumRegister")  # from Qiskit itself
def test_fractional_gates_run_the_circuit_that_was_meant():
    def circuit(x):
        qml.H(0), qml.H(1)
        qml.IsingZZ(x[0], [0, 1])
        qml.RX(x[1], 0)
        qml.IsingXX(-2.2, [0, 1])
        qml.IsingYY(3 * x[0], [0, 1])
        return qml.expval(qml.Z(0) @ qml.Z(1))

    service, x = IBMService("FakeFractionalBackend"), np.array([0.3, 0.4])
    cost = qml.QNode(circuit, service.device(2, fractional=True))
    icans.AutoCANSOptimizer().step(cost, x)  # IBM's client checks the range of every angle.
    for x in [0.3, 0.4], [-2.0, 1.0], [4.0, 2.0]:
        icans.estimate_value(cost, np.array(x), shots=10)
        (pub,) = list(service.jobs.values())[-1].request.pubs
        bound = pub.parameter_values.bind_all(pub.circuit)[0]
        read = [bound.find_bit(gate.qubits[0]).index for gate in bound if gate.name == "measure"]
        chances = Statevector(bound.remove_final_measurements(False)).probabilities(read)
        exact = qml.QNode(circuit, qml.device("default.qubit"))(x)
        assert chances @ [1, -1, -1, 1] == pytest.approx(exact) and "rzz" in bound.count_ops()


def test_each_pattern_of_gates_has_its_own_layout():
    service = IBMService("FakeGuadalupeV2")
    cost = chain(service.device(10))
    icans.quote(cost, np.ones(10), kwargs={"links": 0})
    icans.AutoCANSOptimizer().step(cost, np.ones(10))
    assert {circuit.num_nonlocal_gates() for circuit in circuits(service)} == {9}


def worsened(service, pair, error):
    """Return the same machine after a calibration that found one coupler worse."""
    service = copy.copy(service)
    service.properties = copy.deepcopy(service.properties)
    for gate in service.properties["gates"]:
        if set(gate["qubits"]) == set(pair):
            next(p for p in gate["parameters"] if p["name"] == "gate_error")["value"] = error
    return service


def test_a_resumed_run_keeps_its_layout_although_a_new_one_would_differ():
    def layout():
        return circuits(service)[0].layout.initial_index_layout(True)

    service, optimizer = IBMService(), icans.ICANSOptimizer()
    x = optimizer.step(pair(service.device(2)), START)
    first, resumed = layout(), icans.ICANSOptimizer()
    later = worsened(service, first, 0.3)
    icans.ICANSOptimizer().step(cost := pair(later.device(2)), x)
    assert set(layout()) != set(first)
    resumed.load_state_dict(json.loads(json.dumps(optimizer.state_dict())))
    resumed.step(cost, x)
    assert layout() == first


def test_a_dead_coupler_is_pointed_out_before_anything_is_sent():
    service = worsened(IBMService(), (3, 4), 1.0)
    with pytest.warns(UserWarning, match=r"couplers \[\(3, 4\)\] .* dead"):
        icans.quote(pair(service.device(2, initial_layout=[3, 4])), START)
    assert icans.quote(pair(service.device(2)), START).shots


def test_every_real_device_is_planned_for_as_noisy():
    class Unknown(qml.devices.Device):
        def execute(self, circuits, execution_config=None):
            raise AssertionError("nothing may be sent")

    def remote(backend):
        return qml.device("qiskit.remote", wires=2, backend=backend)

    with IonQService().device() as qpu, IonQService().device("ionq.simulator") as simulator:
        noisy = [IBMService().device(2), remote(FakeManilaV2()), remote(AerSimulator())]
        noisy += [BraketService().device(2), qpu, Unknown(wires=2)]
        names = "default.qubit", "qiskit.aer", "braket.local.qubit", "cirq.simulator"
        exact = [simulator, *(qml.device(name, wires=2) for name in names)]
        assert [provider_for(device).has_noise_model for device in noisy] == [True] * 6
        assert [provider_for(device).has_noise_model for device in exact] == [False] * 5
