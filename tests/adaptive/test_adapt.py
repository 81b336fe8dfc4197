"""``icans.adapt``: what it grows, what it sends, and what it promises of a run."""

import numpy as np
import pennylane as qml
import pytest
from pennylane.devices import DefaultQubit
from stand_ins.ibm import IBMService
from stand_ins.runs import Killed
from stand_ins.service import no_waiting, raises

import pennylane_icans as icans
from pennylane_icans.adaptive.ansatz import Ansatz, Grown
from pennylane_icans.adaptive.beliefs import Beliefs
from pennylane_icans.adaptive.method import GrowthMethod, Places, State
from pennylane_icans.benchmarks.chemistry.systems import (
    energy_after,
    error_of,
    indices_of,
    pool_of,
    system,
)

SPINS = 3
ISING = qml.dot(
    [-1.0] * (2 * SPINS - 1),
    [*(qml.Z(k) @ qml.Z(k + 1) for k in range(SPINS - 1)), *map(qml.X, range(SPINS))],
)
ISING_GROUND = qml.eigvals(ISING).min()
PAULI_POOL = [
    *(qml.PauliRot(0.0, word, [k, k + 1]) for k in range(SPINS - 1) for word in ("YZ", "ZY")),
    qml.PauliRot(0.0, "ZY", [0, 2]),
    *(qml.RX(0.0, k) for k in range(SPINS)),
]


def spins(device=None, **options):
    @qml.qnode(device or qml.device("icans.qubit", seed=0), **options)
    def circuit():
        for wire in range(SPINS):
            qml.H(wire)
        return qml.expval(ISING)

    return circuit


def grow(name, shots, device=None, pool=None, **options):
    molecule = system(name).molecule
    circuit = energy_after(molecule, device or qml.device("icans.qubit", seed=0))
    return icans.adapt(circuit, pool or pool_of(molecule), shot_budget=shots, **options)


def error_in_millihartree(name, result):
    exact = system(name)
    return error_of(exact, indices_of(result.gates, exact.molecule), result.params)


@pytest.fixture(scope="module")
def h3():
    return grow("h3+", 100_000)


def test_a_molecule_reaches_chemical_accuracy_with_half_of_its_pool(h3):
    assert error_in_millihartree("h3+", h3) < 1.6
    assert len(h3.gates) <= 4
    assert (h3.plan, h3.reason) == ("focused", "budget")
    assert 99_000 < h3.shots_used <= 100_000


def test_the_result_is_a_circuit_with_a_true_value(h3):
    exact = system("h3+").levels[0] + error_in_millihartree("h3+", h3) / 1e3
    assert h3.circuit() == pytest.approx(exact)
    assert [gate.data[0] for gate in h3.gates] == h3.params.tolist()
    assert abs(h3.value - exact) < 4 * h3.standard_error
    assert abs(icans.estimate_value(h3.circuit, shots=10**6, seed=0).value - exact) < 0.005


def test_the_grown_circuit_takes_other_angles(h3):
    assert h3.circuit(h3.params) == h3.circuit()
    trained = icans.minimize(h3.circuit, 0 * h3.params, shot_budget=20_000, seed=0)
    assert h3.circuit(trained.params) == pytest.approx(h3.circuit(), abs=2e-3)
    with pytest.raises(ValueError, match="one for each"):
        h3.circuit(np.zeros(99))


def test_the_history_holds_every_shot_and_one_job_a_step(h3):
    assert sum(record.shots_used for record in h3.history) == h3.shots_used
    assert {record.device_calls for record in h3.history[:-1]} == {1}
    assert {record.method for record in h3.history} == {"screening", "gradient"}
    assert all(len(record.gates) == len(record.params) for record in h3.history)


def test_it_says_why_it_stopped_growing(h3):
    assert "budget" in h3.why_stopped
    assert h3.why_stopped in h3.summary()
    assert h3.plot().get_xlabel() == "shots spent"
    capped = grow("h3+", 20_000, max_gates=1)
    assert len(capped.gates) == 1
    assert "max_gates" in capped.why_stopped


@pytest.mark.slow
@pytest.mark.parametrize(("name", "max_gates"), [("h4", 14), ("lih", 10)])
def test_a_million_shots_reach_chemical_accuracy(name, max_gates):
    result = grow(name, 10**6, max_gates=max_gates)
    assert error_in_millihartree(name, result) < 1.6
    assert len(result.gates) <= max_gates


@pytest.mark.parametrize("shots", [300, 3000])
def test_a_tiny_budget_does_no_harm(shots):
    errors = [error_in_millihartree("h3+", grow("h3+", shots, seed=seed)) for seed in range(3)]
    assert max(errors) <= error_of(system("h3+"), [], [])


def test_pauli_rotations_on_spins_take_the_lean_plan():
    result = icans.adapt(spins(), PAULI_POOL, shot_budget=200_000)
    assert result.circuit() < ISING_GROUND + 0.02
    assert {record.plan for record in result.history} == {"lean"}
    assert "RX" not in {gate.name for gate in result.gates}


def test_excitations_of_fermions_are_a_pool():
    singles, doubles = qml.qchem.excitations_to_wires(*qml.qchem.excitations(2, 6))
    pool = [qml.FermionicDoubleExcitation(0.0, *wires) for wires in doubles]
    pool += [qml.FermionicSingleExcitation(0.0, wires) for wires in singles]
    result = grow("h3+", 50_000, pool=pool)
    assert result.circuit() < system("h3+").levels[0] + 1.6e-3


def test_a_gate_with_no_slope_is_added_at_a_maximum():
    @qml.qnode(qml.device("icans.qubit", seed=0))
    def top():
        return qml.expval(qml.Z(0))

    result = icans.adapt(top, [qml.RZ(0.0, 0), qml.evolve(qml.Y(0), 0.0)], shot_budget=10_000)
    assert len(result.gates) == 1
    assert result.circuit() < -0.99


@pytest.mark.filterwarnings("ignore:The gradient of the cost is zero by construction")
@pytest.mark.parametrize("pool", [[qml.RY(0.0, 0), qml.RX(0.0, 0)], [qml.RZ(0.0, 0)]])
def test_a_start_that_no_gate_improves_is_left_alone(pool):
    @qml.qnode(qml.device("icans.qubit", seed=0))
    def bottom():
        return qml.expval(-qml.Z(0))

    result = icans.adapt(bottom, pool, shot_budget=10_000)
    assert (result.gates, result.value) == ([], -1.0)
    assert result.circuit() == -1.0
    assert "no gate of the pool has a slope" in result.why_stopped


class Recording(DefaultQubit):
    """It keeps the excitations of each circuit that it is sent, and its own bill."""

    def __init__(self):
        super().__init__(wires=6, seed=0)
        self.sent = []
        self.bill = 0

    def execute(self, circuits, execution_config=None):
        for tape in circuits:
            self.sent.append([op for op in tape.operations if "Excitation" in op.name])
            self.bill += tape.shots.total_shots
        return super().execute(circuits, execution_config)


def test_no_circuit_holds_more_than_the_grown_gates_and_one_candidate():
    device = Recording()
    gates_before = [0]

    def check(record):
        longest = max(map(len, device.sent))
        assert longest == gates_before[-1] + (record.method == "screening")
        gates_before.append(len(record.gates))
        device.sent.clear()

    result = grow("h3+", 6000, device, callback=check)
    assert max(gates_before) > 1
    assert result.shots_used == device.bill


def test_a_later_round_spends_nothing_on_gates_that_are_clearly_small():
    measured = np.ones(4, dtype=bool)
    nothing = Beliefs.of_nothing(4)
    slope = nothing.slope.plus(np.array([0.2, 0.19, 0.01, 0.0]), np.full(4, 1e-4), measured)
    beliefs = Beliefs(slope, nothing.curvature.plus(np.ones(4), np.full(4, 1e-3), measured))
    conflicts = np.eye(4, dtype=bool)
    assert beliefs.contenders(measured).tolist() == [0, 1]
    assert beliefs.chosen(measured, conflicts, can_wait=True) == [0, 1]
    assert beliefs.chosen(measured, conflicts | True, can_wait=True) == [0]
    assert beliefs.after_move(0.01).contenders(measured).tolist() == [0, 1]
    assert len(beliefs.after_move(3.0).contenders(measured)) == 4


def test_a_gate_that_symmetry_forbids_at_first_is_screened_once_it_is_allowed():
    @qml.qnode(qml.device("icans.qubit", seed=0))
    def circuit():
        fields = qml.sum(*map(qml.Z, range(4)))
        return qml.expval(-fields + qml.X(0) @ qml.X(1) + 1.5 * qml.prod(*map(qml.X, range(4))))

    # No term flips just the wires of the second gate, until the first has acted.
    pool = [qml.PauliRot(0.0, "XY", [0, 1]), qml.PauliRot(0.0, "XY", [2, 3])]
    result = icans.adapt(circuit, pool, shot_budget=100_000)
    assert [2, 3] in [gate.wires.tolist() for gate in result.gates]


def test_a_gate_whose_angle_has_vanished_is_dropped():
    method = GrowthMethod(Ansatz(spins(), PAULI_POOL), max_gates=4)
    grown = Grown(np.array([0, 2, 1]), np.array([0.4, 0.01, -0.3]))
    places = Places(np.ones(3), np.full(3, 0.05), np.zeros(3))
    state = State(Beliefs.of_nothing(len(PAULI_POOL)), places)
    _, x = method._after_round(state, grown.table(8))
    assert Grown.of(x).placed == [(0, 0.4), (1, -0.3)]


def test_dear_jobs_are_few_and_the_price_is_kept():
    prices = icans.Prices(shot=3.5e-4, job=2.0)
    result = grow("h3+", None, prices=prices, price_budget=60)
    assert 55 < result.price <= 60
    assert len(result.history) < 20
    assert error_in_millihartree("h3+", result) < 3


def test_dear_circuits_are_few():
    prices = icans.Prices(shot=1e-5, circuit=0.1, job=4.0)
    result = grow("h3+", None, prices=prices, price_budget=200)
    assert 180 < result.price <= 200
    assert error_in_millihartree("h3+", result) < 3


@pytest.mark.parametrize("problem", ["molecule", "spins"])
def test_a_run_that_is_stopped_at_every_step_ends_as_a_whole_one(tmp_path, problem):
    def run(**options):
        if problem == "molecule":
            return grow("h3+", 20_000, seed=1, **options)
        return icans.adapt(spins(), PAULI_POOL, shot_budget=10_000, seed=1, **options)

    whole = run()
    while (result := run(checkpoint=tmp_path / "run", callback=bool)).reason == "callback":
        assert result.params.tolist() == whole.history[len(result.history) - 1].params.tolist()
    assert (result.gates, result.value) == (whole.gates, whole.value)
    assert run(checkpoint=tmp_path / "run").why_stopped == whole.why_stopped


def test_a_checkpoint_of_another_pool_is_refused(tmp_path):
    options = {"shot_budget": 2000, "checkpoint": tmp_path / "run", "callback": bool}
    icans.adapt(spins(), PAULI_POOL, **options)
    with pytest.raises(ValueError, match="made with pool='8 gates"):
        icans.adapt(spins(), PAULI_POOL[::-1], **options)


@pytest.mark.parametrize("step", [1, 2])
def test_ctrl_c_returns_the_gates_so_far(step):
    def interrupt(record):
        if record.step == step:
            raise KeyboardInterrupt

    result = grow("h3+", 100_000, callback=interrupt)
    assert (result.reason, result.why_stopped) == ("interrupted", "")
    assert result.gates == list(result.history[-1].gates) != []


def test_a_job_that_a_kill_left_at_the_service_is_not_paid_twice(tmp_path):
    service = IBMService()
    prices = icans.Prices(shot=3.5e-4, job=2.0)
    options = {"shot_budget": 3000, "prices": prices, "checkpoint": tmp_path / "run", "seed": 0}
    with no_waiting():
        service.before = raises("poll", Killed)
        with pytest.raises(Killed):
            icans.adapt(spins(service.device(SPINS)), PAULI_POOL[:2], **options)
        result = icans.adapt(spins(service.device(SPINS)), PAULI_POOL[:2], callback=bool, **options)
    assert len(service.jobs) == 1
    assert result.shots_used == service.shots


def test_readout_errors_are_mitigated():
    device = icans.noise.melbourne(fast=True, seed=0)
    result = icans.adapt(
        spins(device), PAULI_POOL[:4], shot_budget=300_000, readout_mitigation=True
    )
    with_readout_errors = result.circuit()
    assert result.value < with_readout_errors - 3 * result.standard_error
    assert qml.QNode(result.circuit.func, qml.device("default.qubit"))() < ISING_GROUND + 0.1


def test_the_progress_bar_counts_the_gates(capsys):
    icans.adapt(spins(), PAULI_POOL, shot_budget=5000, progress=True)
    assert " gates, step " in capsys.readouterr().err


@pytest.mark.parametrize("interface", ["jax", "torch"])
def test_a_qnode_of_another_interface_grows(interface):
    pytest.importorskip(interface)
    result = icans.adapt(spins(interface=interface), PAULI_POOL[:4], shot_budget=20_000)
    assert float(result.circuit()) < -3.3


def returning(measurement):
    return qml.QNode(measurement, qml.device("default.qubit", wires=SPINS))


ROTATION = [qml.RY(0.0, 0)]
REFUSED = {
    "empty": (spins(), [], "pool is empty"),
    "no parameter": (spins(), [*ROTATION, qml.CNOT([0, 1])], r"pool\[1\] = CNOT.* has 0 param"),
    "a generator": (spins(), [qml.Y(0) @ qml.Z(1)], "qml.evolve"),
    "several": (spins(), [qml.Rot(0, 0, 0, 0)], "has 3 parameters"),
    "an array": (spins(), [qml.RY(np.zeros(2), 0)], "has 2 parameters"),
    "complex": (spins(), [qml.exp(qml.Y(0), 0.1j)], "qml.evolve"),
    "wire": (returning(lambda: qml.expval(ISING)), [qml.RY(0.0, 7)], r"wires \[7\].*\[0, 1, 2\]"),
    "probabilities": (returning(lambda: qml.probs()), ROTATION, "single expectation"),
    "two": (returning(lambda: [qml.expval(ISING), qml.expval(ISING)]), ROTATION, "single expect"),
    "argument": (returning(lambda x: qml.expval(ISING)), ROTATION, "without arguments"),
    "a class": (spins(), [qml.RY], "is not a gate"),
    "one gate": (spins(), ROTATION[0], "not a list"),
    "a function": (lambda: 0.0, ROTATION, "not a QNode"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_bad_input_is_refused_before_a_shot(name):
    circuit, pool, message = REFUSED[name]
    device = getattr(circuit, "device", DefaultQubit())
    with qml.Tracker(device) as tracker, pytest.raises((ValueError, TypeError), match=message):
        icans.adapt(circuit, pool)
    assert not tracker.totals


def test_max_gates_must_be_a_count():
    with pytest.raises(ValueError, match="max_gates=0 must be a whole number of at least 1"):
        icans.adapt(spins(), PAULI_POOL, max_gates=0)
