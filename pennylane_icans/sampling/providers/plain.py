"""Run tapes through ``qml.execute``, on PennyLane's simulators and on any other plugin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_icans import compat
from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.circuits.readout import Setting
from pennylane_icans.limits import MAX_PROBS_WIRES
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import BlockingJob, Provider, Request, bind_requests
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill

#: Probabilities that the results of one job may hold.
_MOST_ENTRIES = 1 << 26
#: Devices that accept a tape with shots, and fail only when they run it.
_ANALYTIC_ONLY = ("default.tensor",)
_SIMULATOR_NAMES = "simulator", "qsim", "reference.qubit"


def is_stock(device: Device) -> bool:
    """Return whether a device is one of PennyLane's own simulators, or a subclass of one."""
    return compat.simulator_class(device) is not None


class Simulator(Provider):
    """A stock simulator. A job is one ``qml.execute``, with each tape's own shots."""

    #: Whether a job may go on, and be billed, after the wait for it was interrupted.
    outlives_wait = False

    @property
    def has_noise_model(self) -> bool:
        stock = compat.simulator_class(self.device)  # A subclass may add noise as it executes.
        is_overridden = stock is not None and type(self.device).execute is not stock.execute
        return is_overridden or super().has_noise_model

    def limits(self, batches: Sequence[Batch]) -> Limits:
        settings = (setting for batch in batches for setting in batch.circuit.readout.settings)
        widest = max(setting.width for setting in settings)
        most_circuits = max(1, _MOST_ENTRIES >> min(widest, MAX_PROBS_WIRES))
        limits = Limits(most_circuits=most_circuits, one_count=compat.is_legacy(self.device))
        return self.with_declared_limits(limits, getattr(self.device, "backend", None))

    def check(self, request: Request) -> None:
        self.preprocess(self.tapes([request])[0])

    def submit(self, requests: Sequence[Request]) -> BlockingJob:
        return _Execution(self, requests)

    def tapes(self, requests: Sequence[Request]) -> list[QuantumScript]:
        """Return the tape of each request."""
        return [
            self._tape(operations, request.setting, request.shots)
            for operations, request in zip(bind_requests(requests), requests)
        ]

    def execute(self, tapes: Sequence[QuantumScript]) -> Any:
        """Run the tapes, and return the result of each."""
        with compat.drawing_fresh_shots(self.device):
            return qml.execute(tapes, self.device, None, cache=False, mcm_method=self.mcm_method)

    def _tape(self, operations: list[Operator], setting: Setting, shots: int) -> QuantumScript:
        # The basis change is left to the device: as gates it would pick up device-level noise
        # that the user's own measurement does not have. Only samples need it spelled out.
        if setting.width > MAX_PROBS_WIRES:
            return _sampled(operations, setting, shots)
        gates, measurement = setting.gates_and_measurement()
        return QuantumScript(operations + gates, [measurement], shots=shots)


class Plugin(Simulator):
    """Any other device. It is asked for samples in the computational basis.

    Some plugins drop the basis change of ``qml.probs``, and some answer it with a histogram that
    is exact or was reweighted.
    """

    outlives_wait = True
    _has_samples: bool | None = None

    @property
    def has_noise_model(self) -> bool:
        """A device is taken to be real, and so noisy, unless its name says that it simulates."""
        name = f"{self.device.name} {getattr(self.device, 'short_name', '')}".lower()
        is_simulator = any(word in name for word in _SIMULATOR_NAMES)
        has_model = getattr(self.device, "noise_model", None) not in (None, "ideal")
        return not is_simulator or has_model or super().has_noise_model

    def check(self, request: Request) -> None:
        if self.device.name in _ANALYTIC_ONLY:
            raise _cannot_sample(self.device, "it is analytic")
        super().check(request)

    def execute(self, tapes: Sequence[QuantumScript]) -> Any:
        try:
            return super().execute(tapes)
        except NotImplementedError as error:
            raise _cannot_sample(self.device, repr(error)) from error

    def _tape(self, operations: list[Operator], setting: Setting, shots: int) -> QuantumScript:
        if self._has_samples is None:
            self._has_samples = self._offers_samples(setting)
        tape = _sampled(operations, setting, shots)
        if self._has_samples:
            return tape
        (sample,) = tape.measurements
        read = qml.probs(wires=sample.wires) if sample.mv is None else setting.measurement
        return tape.copy(measurements=[read])

    def _offers_samples(self, setting: Setting) -> bool:
        """Return whether the device gives samples or only frequencies. Refuse one with neither."""
        device = self.device
        wires = (device.wires or setting.measurement.wires)[:1]
        for measure in (qml.sample, qml.probs):
            try:
                compat.preprocess(device, QuantumScript([], [measure(wires=wires)], 2))
            except (qml.exceptions.DeviceError, NotImplementedError) as error:
                cause = str(error)
            else:
                return measure is qml.sample
        raise _cannot_sample(self.device, cause)


def _sampled(operations: list[Operator], setting: Setting, shots: int) -> QuantumScript:
    read = setting.measurement
    sample = qml.sample(wires=read.wires) if read.mv is None else qml.sample(op=read.mv)
    return QuantumScript(operations + read.diagonalizing_gates(), [sample], shots=shots)


def _cannot_sample(device: Device, cause: str) -> ValueError:
    return ValueError(
        f"The device {device.name} cannot sample ({cause}), and these optimizers learn only from "
        "shots. Use a device that takes shots, such as default.qubit or qiskit.aer."
    )


class _Execution(BlockingJob):
    """A job that runs in one call of ``qml.execute`` when it is waited for."""

    def __init__(self, provider: Simulator, requests: Sequence[Request]) -> None:
        super().__init__(requests)
        self._provider = provider
        self._tapes = provider.tapes(requests)
        self._before = self._tracked()

    def _tracked(self) -> Bill:
        totals = self._provider.device.tracker.totals
        return Bill(totals.get("shots", 0), totals.get("executions", 0))

    def wait(self) -> None:
        self._results = self._provider.execute(self._tapes)

    def outcomes(self) -> list[Outcomes]:
        return list(map(self._read, self._tapes, self.requests, self._results))

    def _read(self, tape: QuantumScript, request: Request, result: Any) -> Outcomes:
        width = request.setting.width
        if isinstance(tape.measurements[0], qml.measurements.SampleMP):
            return Outcomes.of_samples(result, width)
        counts = np.ravel(result) * request.shots
        whole = np.rint(counts)
        are_whole = np.abs(counts - whole).max() < 0.05
        if not are_whole or whole.sum() != request.shots:
            raise RuntimeError(
                f"The device {self._provider.device!r} was asked for {request.shots} shots and "
                "returned something other than their frequencies. Use a device that samples."
            )
        seen = np.flatnonzero(whole)
        return Outcomes.of_numbers(seen.tolist(), whole[seen], width)

    def abandon(self, interrupted: bool) -> Bill:
        if interrupted and self._provider.outlives_wait:
            return self.bill
        ran = self._tracked().minus(self._before)  # A tracker may have seen part of the job run.
        return ran._replace(calls=int(ran.shots > 0))
