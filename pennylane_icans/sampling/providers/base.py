"""Define the interface of a provider: what a job may hold, how to send one, and what it bills."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.errors import whole_number
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill

#: What a transform returns: tapes, and the function that combines their results.
Transformed = tuple[Sequence[QuantumScript], Callable[..., Any]]

_seed_generators: WeakKeyDictionary[Device, np.random.Generator] = WeakKeyDictionary()


class Request(NamedTuple):
    """One circuit of a job: a structure in one of its settings, at one row of angles."""

    circuit: Circuit
    setting: Setting
    angles: np.ndarray
    shots: int


class BlockingJob:
    """A job that only this process can wait for. A ``RemoteJob`` outlives the process.

    Attributes:
        bill: what it costs if all of it runs
    """

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests = requests
        self.bill = Bill(sum(request.shots for request in requests), len(requests), 1)

    def wait(self) -> None:
        """Return when the job has run."""
        raise NotImplementedError

    def outcomes(self) -> list[Outcomes]:
        """Return the outcomes of each request, once ``wait`` has returned."""
        raise NotImplementedError

    def abandon(self, interrupted: bool) -> Bill:
        """Give the job up, cancelling it if the user interrupted. Return what is billed for it."""
        raise NotImplementedError


class NativeCircuit(NamedTuple):
    """A circuit in the gates of a device.

    Attributes:
        body: the gates of the circuit itself
        basis_change: those that follow, for its setting
        measured: the wires to read
    """

    body: list[Operator]
    basis_change: list[Operator]
    measured: list[Hashable]


class Provider:
    """Runs circuits on one device.

    Args:
        mcm_method: how to run mid-circuit measurements, as ``qml.execute`` takes it
    """

    #: Whether it places the wires on physical qubits itself.
    has_layouts = False
    #: Steps of the plugin's preprocessing that make sense only with its own ``execute``.
    skipped_transforms: tuple[str, ...] = ()
    #: The name under which the plugin tells ``qml.Tracker`` the id of a job, if it does.
    tracker_key: str | None = None

    def __init__(self, device: Device, mcm_method: str | None) -> None:
        self.device = device
        self.mcm_method = mcm_method

    @property
    def name(self) -> str:
        """What a message calls the machine."""
        return self.device.name

    @property
    def label(self) -> str:
        """What tells this machine from another, in any process."""
        return f"{self.device.name} {self.device.wires!r}"

    @property
    def has_noise_model(self) -> bool:
        """Whether the device adds noise of its own to the gates, as every real one does."""
        return getattr(self.device, "noise", None) is not None

    @property
    def layouts(self) -> dict[str, list[int]]:
        """The physical qubits that were chosen for each pattern of gates, to save and restore."""
        return {}

    def limits(self, batches: Sequence[Batch]) -> Limits:
        """Return what a job with circuits of these batches may hold."""
        raise NotImplementedError

    def check(self, request: Request) -> None:
        """Raise if the circuit cannot be sampled. Nothing is sent."""
        raise NotImplementedError

    def readout_qubits(self, request: Request) -> list[Hashable]:
        """Return the qubit from which each bit is read, as a ``PinnedCircuit`` names it."""
        return request.setting.measurement.wires.tolist()

    def declared_readout_error(self, qubit: Hashable) -> float:
        """Return the chance of a misreading that the backend reports for such a qubit, or zero."""
        return 0.0

    def flip(self, wire: Hashable) -> Operator:
        """Return a gate that the device can run, and that turns a 0 into a 1."""
        return qml.X(wires=[wire])

    def fresh_seed(self, seed: int, limit: int = 2**62) -> int:
        """Derive a seed for one job, since a simulator with a fixed seed repeats its samples."""
        if self.device not in _seed_generators:
            _seed_generators[self.device] = np.random.default_rng(seed)
        return int(_seed_generators[self.device].integers(1, limit))

    def submit(self, requests: Sequence[Request]) -> BlockingJob:
        """Send one job. If this raises, nothing is billed."""
        raise NotImplementedError

    def largest(
        self, batches: Sequence[Batch], measure: Callable[[Request], float], name: str
    ) -> float:
        """Return the largest size of any batch's circuit, such as its bytes or its duration.

        Each circuit is measured only once, and the result is kept under ``name``.
        """
        sizes = []
        for batch in batches:
            cache = batch.circuit.engines.setdefault(self.device, {})
            if name not in cache:
                settings = batch.circuit.readout.settings
                widest = max(settings, key=lambda setting: setting.width)
                # An entangled basis can take any number of gates, and a local one only a few.
                candidates = [widest, *(setting for setting in settings if setting.entangles)]
                with patches.private_queue():
                    cache[name] = max(
                        measure(Request(batch.circuit, setting, batch.angles[0], shots=2))
                        for setting in candidates
                    )
            sizes.append(cache[name])
        return max(sizes)

    def circuits_within(self, most: float, size: float, unit: str) -> int:
        """Return how many circuits of some size a job has room for, or refuse if it has none."""
        if size > most:
            raise ValueError(
                f"A circuit takes about {size:,.0f} {unit}, and a job on {self.name} may hold "
                f"{most:,}. Use a circuit with fewer gates."
            )
        return int(most // size)

    def with_declared_limits(self, limits: Limits, *backends: object) -> Limits:
        """Tighten ``limits`` by those that the device and its backends declare as attributes."""

        def declared(name: str, *holders: object) -> list[int]:
            values = (getattr(holder, name, None) for holder in holders)
            return [whole_number(name, value, 1) for value in values if value]

        limits = limits._replace(
            least_shots=max([limits.least_shots, *declared("min_shots", self.device, *backends)]),
            most_shots=min([limits.most_shots, *declared("max_shots", self.device, *backends)]),
            most_circuits=min([limits.most_circuits, *declared("max_circuits", self.device)]),
        )
        if limits.least_shots > limits.most_shots:
            raise ValueError(
                f"The device {self.device.name} takes at least {limits.least_shots:,} and at most "
                f"{limits.most_shots:,} shots a circuit. Correct its min_shots or max_shots."
            )
        return limits

    def apply_transforms(self, transformed: Device, tape: QuantumScript) -> Transformed:
        """Preprocess a user's tape as ``transformed`` does, which is this device with transforms.

        Returns:
            the tapes that this device would run, and the function that combines their results
        """
        method = self.mcm_method
        if method == "one-shot" or (method is None and tape.shots):
            # The one-shot method turns the measurements into samples. This one runs the same gates.
            method = "tree-traversal" if compat.traverses_trees(self.device) else None
        tape = tape.copy(shots=tape.shots.total_shots or 1000)  # Transforms may look for shots.
        tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))

        def preprocess(device: Device, tapes: Sequence[QuantumScript]) -> Transformed:
            steps = compat.pipeline(device, tape, method or "deferred")
            skipped = self.skipped_transforms
            kept = [step for step in steps if step.tape_transform.__name__ not in skipped]
            return qml.CompilePipeline(kept)(tapes)

        adds_gates = getattr(self.device, "noise", None) is not None
        if compat.simulator_class(self.device) is None:
            # The tapes will pass through a plugin's preprocessing again when they are sent.
            adds_gates = any(
                len(twice.operations) != len(once.operations)
                for once in preprocess(self.device, [tape])[0]
                for twice in preprocess(self.device, [once])[0]
            )
        if adds_gates:
            raise ValueError(
                f"The device {self.device.name} adds gates or noise of its own before the "
                "transform on it, and the two cannot be followed together. Apply the transform to "
                "the QNode, or put all the noise into one qml.NoiseModel on default.mixed."
            )
        return preprocess(transformed, [tape])

    def preprocess(self, tape: QuantumScript) -> QuantumScript:
        """Return the tape as the device would run it, and refuse one that it cannot run."""
        tapes = compat.preprocess(self.device, tape, self.mcm_method)
        if [part.shots.total_shots for part in tapes] != [tape.shots.total_shots]:
            raise ValueError(
                f"The device {self.device!r} turns one circuit into {len(tapes)} or changes its "
                "shots, so its results are not counts. Use a device that runs each circuit once."
            )
        if compat.is_legacy(self.device):  # These check their gates only as they run them.
            unknown = [op for op in tapes[0].operations if not self.device.stopping_condition(op)]
            if unknown:
                raise qml.exceptions.DeviceError(
                    f"The device {self.device.name} has no gate {unknown[0].name}, and PennyLane "
                    "cannot decompose it. Build it from rotations."
                )
        return tapes[0]

    def native_gates(self, operations: Sequence[Operator]) -> list[Operator]:
        """Decompose operations into the gates that the device runs."""
        tape = QuantumScript(operations, [qml.sample(wires=self.device.wires[:1])], 2)
        return self.preprocess(tape).operations if operations else []

    def native_circuit(self, operations: Sequence[Operator], setting: Setting) -> NativeCircuit:
        """Decompose a circuit and its change of basis. Mid-circuit measurements are deferred."""
        _, measurement = setting.gates_and_measurement()
        tape = QuantumScript(operations, [measurement], shots=2)
        wires = setting.measurement.wires
        if any(isinstance(op, qml.ops.MidMeasure) for op in operations):
            (tape,), _ = qml.defer_measurements(tape, allow_postselect=False)
            wires = tape.measurements[0].wires
        body = self.preprocess(tape.copy(measurements=[qml.sample(wires=wires)])).operations
        basis_change = self.native_gates(setting.measurement.diagonalizing_gates())
        return NativeCircuit(body, basis_change, wires.tolist())

    def track(self, shots: Sequence[int], job_id: str = "") -> None:
        """Tell ``qml.Tracker`` of a job that did not pass through the device's own ``execute``."""
        tracker = self.device.tracker
        if not tracker.active:
            return
        for of_circuit in shots:
            tracker.update(executions=1, shots=of_circuit)
            tracker.record()
        job = {self.tracker_key: job_id} if self.tracker_key else {}
        tracker.update(batches=1, batch_len=len(shots), **job)
        tracker.record()


def bind_requests(requests: Sequence[Request]) -> Iterator[list[Operator]]:
    """Yield the operations of each request, rebuilding only the gates whose angles changed."""
    previous = None
    operations: list[Operator] = []
    for request in requests:
        if previous is None or previous.circuit is not request.circuit:
            operations = request.circuit.bind(dict(enumerate(request.angles.tolist())))
        elif changed := np.flatnonzero(request.angles != previous.angles).tolist():
            angles = {slot: request.angles.item(slot) for slot in changed}
            operations = request.circuit.bind(angles, operations)
        previous = request
        yield operations
