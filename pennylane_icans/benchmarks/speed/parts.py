"""The speed of a step against PennyLane's own ways of doing the same work."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans import noise
from pennylane_icans.benchmarks.reports.tables import markdown
from pennylane_icans.benchmarks.runs.processes import require_carrier
from pennylane_icans.benchmarks.speed.forecast import forecast
from pennylane_icans.benchmarks.speed.frameworks import frameworks
from pennylane_icans.benchmarks.speed.long_runs import rows, surrogate
from pennylane_icans.benchmarks.speed.noisy_call import call
from pennylane_icans.benchmarks.speed.timing import race, stepper
from pennylane_icans.benchmarks.suites.general import SPIN_MODELS
from pennylane_icans.benchmarks.tasks import circuits
from pennylane_icans.driver.job import Job, Task
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.cans import ICANSOptimizer
from pennylane_icans.optimizers.quote import quote
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.sampling.device import Submission
from pennylane_icans.sampling.providers.plain import Simulator
from pennylane_icans.sampling.remote.receipts import Receipts
from pennylane_icans.sampling.sampler import Sampler
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.trace import TracedOnce, trace

Call = Callable[[], Any]


def _problem(task: str, device: Any) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    definition = SPIN_MODELS[task]
    # The peers would otherwise group the terms anew for every circuit, or not at all.
    definition.hamiltonian.compute_grouping()
    device = qml.device(device, wires=definition.qubits) if isinstance(device, str) else device
    return definition.cost(device, rng), qml.numpy.array(definition.start(rng))


def _icans(cost: Any, x: Any, shots: int = 100, **options: Any) -> Call:
    return stepper(cost, x, ICANSOptimizer(min_shots=shots, max_shots=shots, **options))


def _grad(task: str, device: str) -> Call:
    cost, x = _problem(task, device)
    return lambda: qml.grad(qml.set_shots(cost, 100))(x)


def _shot_adaptive() -> Call:
    cost, x = _problem("heisenberg", "default.qubit")

    def first_step() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            qml.ShotAdaptiveOptimizer(min_shots=2, stepsize=0.05).step(qml.set_shots(cost, 2), x)

    return first_step


def _bare_execute(device: Any) -> Call:
    cost, x = _problem("heisenberg", device)
    arguments = Arguments([x])
    traced = trace(cost, arguments, {}, arguments.x)
    task = Task(traced, GradientRequest(arguments.x, np.full(x.size, 100)))
    submission = Submission(Job([task], Plan(), Sampler("auto", 0)).order.batches, Receipts(), "")
    tapes = Simulator(cost.device, None).tapes(submission.requests(slice(None)))
    return lambda: qml.execute(tapes, cost.device)


def heisenberg(rounds: int) -> str:
    """Heisenberg task, 100 shots a circuit unless stated"""
    peer = "ShotAdaptiveOptimizer, 2 shots"
    grad = "qml.grad, default.qubit"
    bare = "qml.execute"
    stock = _problem("heisenberg", "default.qubit")
    fast = _problem("heisenberg", "icans.qubit")
    once = TracedOnce(*fast), fast[1]
    calls = {
        peer: _shot_adaptive(),
        grad: _grad("heisenberg", "default.qubit"),
        "qml.grad, lightning.qubit": _grad("heisenberg", "lightning.qubit"),
        bare: _bare_execute("default.qubit"),
        "step, device sampler": _icans(*stock, sampling="device"),
        "step, default.qubit": _icans(*stock),
        "step, icans.qubit": _icans(*fast),
        "step, traced once": _icans(*once),
        "AutoCANS step, icans.qubit": stepper(*fast, AutoCANSOptimizer(max_shots=100)),
        "AutoCANS step, traced once": stepper(*once, AutoCANSOptimizer(max_shots=100)),
    }
    ratios = [
        (peer, "step, default.qubit"),
        (grad, "step, default.qubit"),
        (peer, "step, icans.qubit"),
        ("qml.grad, lightning.qubit", "step, icans.qubit"),
        (grad, "step, traced once"),
        ("step, device sampler", bare),
        *((f"AutoCANS step, {way}", f"step, {way}") for way in ("icans.qubit", "traced once")),
    ]
    return race(calls, ratios, rounds)


def shots(rounds: int) -> str:
    """Heisenberg task, many shots against few"""
    devices = ("default.qubit", "icans.qubit")
    calls = {
        f"{device}, {label} shots": _icans(*_problem("heisenberg", device), count)
        for device in devices
        for label, count in (("10", 10), ("1e6", 10**6))
    }
    return race(calls, [(f"{d}, 1e6 shots", f"{d}, 10 shots") for d in devices], rounds)


def ising(rounds: int) -> str:
    """Ising chains, 100 shots a circuit"""
    calls = {}
    ratios = []
    for qubits in (4, 8, 12):
        task = f"ising-{qubits}"
        peer = f"{qubits} qubits, qml.grad, lightning.qubit"
        calls[peer] = _grad(task, "lightning.qubit")
        for device in ("default.qubit", "icans.qubit"):
            name = f"{qubits} qubits, step, {device}"
            calls[name] = _icans(*_problem(task, device))
            ratios.append((peer, name))
    return race(calls, ratios, rounds)


def melbourne(rounds: int) -> str:
    """Heisenberg task with Melbourne's noise, 100 shots a circuit"""
    devices = {"qiskit.aer": noise.melbourne(seed=0), "icans.qubit": noise.melbourne(fast=True)}
    calls = {f"step, {name}": _icans(*_problem("heisenberg", dev)) for name, dev in devices.items()}
    from qiskit_aer.noise import NoiseModel
    from qiskit_ibm_runtime.fake_provider import FakeMelbourneV2

    backend = FakeMelbourneV2()
    whole = qml.device(
        "qiskit.aer",
        wires=3,
        method="density_matrix",
        noise_model=NoiseModel.from_backend(backend),
        compile_backend=backend,
        optimization_level=0,
        initial_layout=[0, 1, 2],
    )
    x = SPIN_MODELS["heisenberg"].start(np.random.default_rng(0))

    def circuit() -> Any:
        circuits.layered(x)
        return qml.probs(wires=[0, 1, 2])

    ours = "one circuit, qiskit.aer"
    theirs = "one circuit, whole noise model"
    tapes = "its circuits as tapes, qiskit.aer"
    calls[ours] = qml.set_shots(qml.QNode(circuit, devices["qiskit.aer"]), 100)
    calls[theirs] = qml.set_shots(qml.QNode(circuit, whole), 100)
    calls[tapes] = _bare_execute(devices["qiskit.aer"])
    ratios = [
        (tapes, "step, qiskit.aer"),
        ("step, qiskit.aer", "step, icans.qubit"),
        (theirs, ours),
    ]
    return race(calls, ratios, rounds)


def _grown(layers: int, terms: int, points: int) -> Call:
    rng = np.random.default_rng(0)
    words = [
        qml.pauli.string_to_pauli_word("".join(w)) for w in rng.choice(list("XYZ"), (terms, 6))
    ]
    observable = qml.Hamiltonian(rng.normal(size=terms), words)
    data = rng.normal(size=(points, 6))
    labels = rng.normal(size=points)

    @qml.qnode(qml.device("icans.qubit"))
    def circuit(x: Any) -> Any:
        qml.AngleEmbedding(data, range(6))
        qml.BasicEntanglerLayers(x, range(6))
        return qml.expval(observable)

    def loss(x: Any) -> Any:
        return qml.math.mean((circuit(x) - labels) ** 2)

    return _icans(loss, rng.normal(size=(layers, 6)))


def growth(rounds: int) -> str:
    """A squared loss on icans.qubit with 24 parameters, 10 terms and 10 data rows"""
    sizes = {"parameters": (40, 10, 10), "terms": (4, 100, 10), "data rows": (4, 10, 100)}
    calls = {f"ten times the {name}": _grown(*size) for name, size in sizes.items()}
    return race({"base": _grown(4, 10, 10), **calls}, [(name, "base") for name in calls], rounds)


def _peak_resident_bytes() -> int:
    # On Linux, getrusage would give the peak of the parent process if that is higher.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _time_and_memory(call: Call) -> list[str]:
    start = time.perf_counter()
    call()
    return [f"{time.perf_counter() - start:.1f}", f"{_peak_resident_bytes() / 1e9:.2f}"]


def _in_new_processes(what: str, function: Callable[[Any], list[str]], values: tuple) -> str:
    rows = []
    for value in values:
        with require_carrier("loky", "bench", "Measuring memory").ProcessPoolExecutor(1) as pool:
            rows.append([str(value), *pool.submit(function, value).result()])
    return markdown([what, "time (s)", "peak resident memory (GB)"], rows)


def _twenty_qubits(device: str) -> list[str]:
    @qml.qnode(qml.device(device, wires=20))
    def cost(x: Any) -> Any:
        qml.BasicEntanglerLayers(x, range(20), rotation=qml.RX)
        return qml.expval(circuits.ising(20))

    x = np.linspace(0.1, 3, 40).reshape(2, 20)
    return _time_and_memory(lambda: ICANSOptimizer().step(cost, x))


def memory(rounds: int) -> str:
    """One step on a 20-qubit Ising chain with 40 parameters, each in a new process"""
    return _in_new_processes("device", _twenty_qubits, ("default.qubit", "icans.qubit"))


def _planning(qubits: int) -> list[str]:
    @qml.qnode(qml.device("null.qubit"))
    def cost(x: Any) -> Any:
        circuits.brickwork(x, qubits)
        return qml.expval(circuits.ising(qubits))

    return _time_and_memory(lambda: quote(cost, np.ones(circuits.brickwork_size(qubits))))


def lean(rounds: int) -> str:
    """The lean plan on the Heisenberg task, 100 shots a circuit, and planning a long chain"""
    calls = {}
    ratios = []
    for device in ("default.qubit", "icans.qubit"):
        for name in ("lean", "paper"):
            calls[f"{name} step, {device}"] = _icans(*_problem("heisenberg", device), plan=name)
        ratios.append((f"lean step, {device}", f"paper step, {device}"))
    slow = "lean step, lightning.qubit, device sampler"
    fast = "lean step, lightning.qubit"
    for name, sampling in ((slow, "device"), (fast, "auto")):
        problem = _problem("heisenberg", "lightning.qubit")
        calls[name] = _icans(*problem, plan="lean", sampling=sampling)
    planning = _in_new_processes("qubits planned", _planning, (101,))
    return f"{race(calls, [*ratios, (slow, fast)], rounds)}\n\n{planning}"


_PARTS = (
    heisenberg,
    shots,
    ising,
    lean,
    frameworks,
    melbourne,
    call,
    growth,
    rows,
    surrogate,
    forecast,
    memory,
)
PARTS = {part.__name__: part for part in _PARTS}
