"""The Melbourne devices against Aer, run directly on the whole backend's calibration."""

import functools

import cases
import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeMelbourneV2

import pennylane_icans as icans
from pennylane_icans.benchmarks.tasks.exact import exact_value

GATES = [
    *((qml.RX, "rx"), (qml.RY, "ry"), (qml.RZ, "rz"), (qml.Hadamard, "h"), (qml.PauliY, "y")),
    *((qml.CNOT, "cx"), (qml.CZ, "cz"), (qml.CRX, "crx"), (qml.IsingZZ, "rzz"), (qml.U3, "u")),
]


@functools.cache
def whole_model(backend):
    return backend(), NoiseModel.from_backend(backend(), readout_error=False)


def aer_probabilities(gates, qubits=(0, 1, 2), backend=FakeMelbourneV2):
    """From Aer's density matrix, with the readout errors applied by hand."""
    machine, model = whole_model(backend)
    circuit = QuantumCircuit(len(qubits))
    for (_, name), angles, wires in gates:
        getattr(circuit, name)(*angles, *wires)
    circuit = transpile(circuit, machine, initial_layout=list(qubits), optimization_level=0)
    circuit.save_probabilities(list(qubits)[::-1])
    result = AerSimulator(method="density_matrix", noise_model=model).run(circuit).result()
    confusion = np.ones((1, 1))
    for qubit in qubits:
        known = machine.properties().qubit_property(qubit)
        up, down = known["prob_meas1_prep0"][0], known["prob_meas0_prep1"][0]
        confusion = np.kron(confusion, [[1 - up, up], [down, 1 - down]])
    return result.data()["probabilities"] @ confusion


def random_gates(seed):
    rng = np.random.default_rng(seed)
    gates = []
    for index in rng.integers(len(GATES), size=25):
        kind = GATES[index][0]
        first = int(rng.integers(4 - kind.num_wires))
        wires = rng.permutation(range(first, first + kind.num_wires)).tolist()
        gates.append((GATES[index], rng.uniform(-7, 7, kind.num_params).tolist(), wires))
    return gates


def qnode(gates, device, measure=lambda: qml.probs(wires=[0, 1, 2])):
    @qml.qnode(device)
    def circuit(x=None):
        for (kind, _), angles, wires in gates:
            kind(*angles, wires=wires)
        return measure()

    return circuit


def assert_frequencies(found, expected, shots):
    assert (np.abs(found - expected) < 4.5 * np.sqrt(expected * (1 - expected) / shots)).all()


@pytest.mark.parametrize(
    ("seed", "qubits", "backend"),
    [
        *((seed, (0, 1, 2), FakeMelbourneV2) for seed in range(3)),
        (3, (11, 3, 2), FakeMelbourneV2),
        (4, (4, 3, 2), FakeManilaV2),
    ],
)
def test_fast_probabilities_equal_aers(seed, qubits, backend):
    gates = random_gates(seed)
    expected = aer_probabilities(gates, qubits, backend)
    circuit = qnode(gates, icans.noise.from_backend(backend(), qubits, fast=True))
    swept = [exact_value(lambda x, k=k: circuit(x)[k], 0.0) for k in range(8)]
    np.testing.assert_allclose(circuit(), expected, atol=1e-10, rtol=0)
    np.testing.assert_allclose(swept, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("seed", range(2))
def test_aer_device_frequencies(seed):
    gates, device = random_gates(seed), icans.noise.melbourne(seed=seed)
    assert device.name == "qiskit.aer"
    found = qml.set_shots(qnode(gates, device), 50_000)()
    assert_frequencies(found, aer_probabilities(gates), 50_000)


@pytest.mark.parametrize("fast", [False, True])
def test_an_uncoupled_pair_is_routed_with_noise(fast):
    device = icans.noise.melbourne(seed=1, fast=fast)
    flip, cnot, swap = (qml.X, "x"), (qml.CNOT, "cx"), (qml.SWAP, "swap")
    found = qml.set_shots(qnode([(flip, [], [0]), (cnot, [], [0, 2])], device), 30_000)()
    routed = [(flip, [], [0]), (swap, [], [0, 1]), (cnot, [], [1, 2]), (swap, [], [0, 1])]
    assert_frequencies(found, aer_probabilities(routed), 30_000)


@pytest.mark.parametrize("fast", [False, True])
def test_a_pair_without_a_path_is_refused(fast):
    circuit = qnode([((qml.CNOT, ""), [], [0, 2])], icans.noise.melbourne((0, 1, 9), fast=fast))
    optimizer = icans.ICANSOptimizer()
    with (
        pytest.warns(UserWarning, match="zero by construction"),
        pytest.raises(ValueError, match="qubits 0 and 9 are not coupled"),
    ):
        optimizer.step_and_cost(lambda x: circuit(x)[0], 0.1)
    assert optimizer.total_shots_used == 0


@pytest.mark.parametrize("qubits", [(0, 0), (0, 15), (), 3, (0.5,)])
def test_bad_qubits(qubits):
    with pytest.raises(ValueError, match="must list distinct qubits"):
        icans.noise.melbourne(qubits)


@pytest.mark.parametrize("name", ["Hamiltonian", "Hermitian", "controlled rotations", "template"])
def test_both_devices_give_the_same_gradient(name):
    found = []
    for fast, shots in ((False, 10_000), (True, 10**8)):
        device = icans.noise.melbourne(seed=1, fast=fast)
        cost, args = cases.CASES[name](lambda _, device=device: device)
        found.append(icans.estimate_gradient(cost, *args, shots=shots))
    slow, fast = found
    assert (np.abs(slow.gradient - fast.gradient) <= 4.5 * np.sqrt(slow.variance / 10_000)).all()


def test_a_plain_call_on_the_fast_device_has_the_noise_of_a_sweep():
    device = icans.noise.melbourne(fast=True)
    cost, args = cases.CASES["Hamiltonian"](lambda _: device)
    assert cost(*args) == pytest.approx(exact_value(cost, *args), abs=1e-10)
    np.testing.assert_allclose(
        qml.grad(cost)(*args), icans.estimate_gradient(cost, *args, shots=10**8).gradient, atol=1e-3
    )


def test_icans_lowers_a_cost_and_the_seed_repeats_the_run():
    def run():
        device = icans.noise.melbourne(qubits=(0,), seed=3)

        @qml.qnode(device)
        def cost(x):
            qml.RY(x, 0)
            return qml.expval(qml.Z(0))

        optimizer, x = icans.ICANSOptimizer(0.4, max_shots=30), 1.0
        with qml.Tracker(device) as tracker:
            for _ in range(15):
                x = optimizer.step(cost, x)
        assert tracker.totals["shots"] == optimizer.total_shots_used
        return x

    x = run()
    assert np.cos(x) < -0.9
    assert run() == x
