"""Define the interface of a provider: what a job may hold, how to send one, and what it bills."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.errors import whole_number
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill


class Request(NamedTuple):
    """One circuit of a job: a structure in one of its settings, at one row of angles."""

    circuit: Circuit
    setting: Setting
    angles: np.ndarray
    shots: int


class Outcomes(NamedTuple):
    """What the shots of one circuit gave: (outcomes, measured bits), and the count of each."""

    bits: np.ndarray
    counts: np.ndarray

    @classmethod
    def of_samples(cls, samples: Any, width: int) -> Outcomes:
        """Make the outcomes from one row of bits for each shot."""
        bits = np.asarray(samples).reshape(-1, width)
        if not ((bits == 0) | (bits == 1)).all():
            raise RuntimeError("The device returned samples that are not bits. Use another device.")
        return cls(bits.astype(np.uint8), np.ones(len(bits)))

    @classmethod
    def of_numbers(cls, numbers: Sequence[int], counts: Any, width: int) -> Outcomes:
        """Make the outcomes from integers, whose most significant bit is the first."""
        size = -(-width // 8)
        packed = np.frombuffer(b"".join(n.to_bytes(size, "big") for n in numbers), np.uint8)
        return cls(np.unpackbits(packed.reshape(-1, size), axis=1)[:, -width:], np.array(counts))

    def merged(self) -> Outcomes:
        """Return the same shots with each outcome listed once."""
        first, which = distinct_rows(self.bits)
        counts = np.bincount(which, self.counts, len(first))
        return Outcomes(self.bits[first][counts > 0], counts[counts > 0])


def distinct_rows(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row of bits first occurs, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    rows = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


class Job:
    """A job that only this process can wait for. ``remote.py`` has those that outlive it."""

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


class Provider:
    """Runs circuits on one device.

    Attributes:
        in_flight: how many jobs may wait at the provider at once
    """

    in_flight = 1
    #: Whether it places the wires on physical qubits itself.
    has_layouts = False
    #: Steps of the plugin's preprocessing that make sense only with its own ``execute``.
    skipped_transforms: tuple[str, ...] = ()

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        self.device, self.mcm_method = device, mcm_method

    @property
    def name(self) -> str:
        """What a message calls the machine."""
        return self.device.name

    @property
    def label(self) -> str:
        """What tells this machine from another, in any process."""
        return f"{self.device.name} {self.device.wires}"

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

    def readout_qubits(self, request: Request) -> list[Any]:
        """Return the qubit from which each bit is read, as a ``PinnedCircuit`` names it."""
        return request.setting.measurement.wires.tolist()

    def declared_readout_error(self, qubit: Any) -> float:
        """Return the chance of a misreading that the backend reports for such a qubit, or zero."""
        return 0.0

    def submit(self, requests: Sequence[Request]) -> Job:
        """Send one job. If this raises, nothing is billed."""
        raise NotImplementedError

    def largest(self, batches: Sequence[Batch], measure: Callable[[Request], float]) -> float:
        """Return the largest size or duration of any batch's circuit, measuring each only once."""
        sizes = []
        for circuit, _, angles, *_ in batches:
            known = circuit.engines.setdefault(self.device, {})
            if "size" not in known:
                settings = circuit.readout.settings
                longest = max(settings, key=lambda setting: (setting.entangles, setting.width))
                with patches.private_queue():
                    known["size"] = measure(Request(circuit, longest, angles[0], 2))
            sizes.append(known["size"])
        return max(sizes)

    def with_declared_limits(self, limits: Limits, *owners: Any) -> Limits:
        """Tighten ``limits`` by those that the device and other objects declare as attributes."""

        def values(name: str, *holders: Any) -> list[int]:
            found = (getattr(holder, name, None) for holder in (self.device, *holders))
            return [whole_number(name, value, 1) for value in found if value]

        limits = limits._replace(
            least_shots=max([limits.least_shots, *values("min_shots", *owners)]),
            most_shots=min([limits.most_shots, *values("max_shots", *owners)]),
            most_circuits=min([limits.most_circuits, *values("max_circuits")]),
        )
        if limits.least_shots > limits.most_shots:
            raise ValueError(
                f"The device {self.device.name} takes at least {limits.least_shots:,} and at most "
                f"{limits.most_shots:,} shots a circuit. Correct its min_shots or max_shots."
            )
        return limits

    def apply_transforms(self, transformed: Any, tape: Any) -> tuple[Sequence[Any], Callable]:
        """Preprocess a user's tape as ``transformed`` does, which is this device with transforms.

        Returns:
            the tapes that this device would run, and the function that combines their results
        """
        method, is_plugin = self.mcm_method, compat.simulator_class(self.device) is None
        if method == "one-shot" or (method is None and tape.shots):
            # The one-shot method turns the measurements into samples. This one runs the same gates.
            method = "tree-traversal" if compat.traverses_trees(self.device) else None
        tape = tape.copy(shots=tape.shots.total_shots or 1000)  # Transforms may look for shots.
        tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))

        def preprocess(device: Any, tapes: Sequence[Any]) -> tuple[Sequence[Any], Callable]:
            steps = compat.pipeline(device, tape, method or "deferred")
            kept = [s for s in steps if s.tape_transform.__name__ not in self.skipped_transforms]
            return qml.CompilePipeline(kept)(tapes)

        adds_gates = getattr(self.device, "noise", None) is not None
        if is_plugin:  # The tapes will pass through its preprocessing again when they are sent.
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

    def preprocess(self, tape: Any) -> Any:
        """Return the tape as the device would run it, and refuse one that it cannot run."""
        tapes = compat.preprocess(self.device, tape, self.mcm_method)
        if [t.shots.total_shots for t in tapes] != [tape.shots.total_shots]:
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

    def native_gates(self, operations: Sequence[Any]) -> list[Any]:
        """Decompose operations into the gates that the device runs."""
        tape = qml.tape.QuantumScript(operations, [qml.sample(wires=self.device.wires[:1])], 2)
        return self.preprocess(tape).operations if operations else []

    def native_circuit(
        self, operations: Sequence[Any], setting: Setting
    ) -> tuple[list, list, list]:
        """Return a circuit's native gates, those of its basis change, and the wires to read."""
        tape = qml.tape.QuantumScript(operations, [setting.gates_and_measurement()[1]], shots=2)
        wires = setting.measurement.wires
        if any(isinstance(op, qml.ops.MidMeasure) for op in operations):
            (tape,), _ = qml.defer_measurements(tape, allow_postselect=False)
            wires = tape.measurements[0].wires
        body = self.preprocess(tape.copy(measurements=[qml.sample(wires=wires)])).operations
        return body, self.native_gates(setting.measurement.diagonalizing_gates()), wires.tolist()

    def track(self, shots: Sequence[int], job_id: str = "", **extra: Any) -> None:
        """Tell ``qml.Tracker`` of a job that did not pass through the device's own ``execute``."""
        tracker = self.device.tracker
        if tracker.active:
            for own in shots:
                tracker.update(executions=1, shots=own)
                tracker.record()
            tracker.update(batches=1, batch_len=len(shots), **extra)
            tracker.record()


def bind_requests(requests: Sequence[Request]) -> Iterator[list[Any]]:
    """Yield the operations of each request, rebuilding only the gates whose angles changed."""
    previous, operations = None, []
    for request in requests:
        if previous is None or previous.circuit is not request.circuit:
            operations = request.circuit.bind(dict(enumerate(request.angles.tolist())))
        elif changed := np.flatnonzero(request.angles != previous.angles).tolist():
            operations = request.circuit.bind(
                {k: request.angles.item(k) for k in changed}, operations
            )
        previous = request
        yield operations
