"""Run circuits on Amazon Braket. A task is a program set if the device has them, or one circuit."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from braket.circuits import Circuit
from braket.device_schema import DeviceActionType
from braket.program_sets import ProgramSet

from pennylane_icans.sampling.ledger import Bill
from pennylane_icans.sampling.providers.base import Job, Outcomes, Provider, Request, bind_requests
from pennylane_icans.sampling.schedule import Limits

#: Tasks that wait at once, unless the device has ``max_parallel``. It is the SDK's default too.
_IN_FLIGHT = 10


class Braket(Provider):
    """Submits tasks itself: the plugin would resend those that fail, and cannot cancel."""

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self._plugin = plugin = device
        self._service = plugin._device
        self._set_size = plugin._max_program_set_executables
        if self._set_size or plugin.parallel:
            self.in_flight = plugin._max_parallel or _IN_FLIGHT

    @property
    def label(self) -> str:
        arn = getattr(self._service, "arn", None)
        return f"{super().label} {arn if isinstance(arn, str) else ''}"

    @property
    def has_noise_model(self) -> bool:
        return getattr(self.device, "_noise_model", None) is not None

    def limits(self, widest: int) -> Limits:
        properties = self._service.properties
        least, most = properties.service.shotsRange
        limits = Limits(max(1, least), min(most, Limits().most_shots), self._set_size or 1)
        if self._set_size:
            total = properties.action[DeviceActionType.OPENQASM_PROGRAM_SET].maximumTotalShots
            limits = limits._replace(most_job_shots=total, one_count=True)
        return self.with_declared_limits(limits)

    def check(self, request: Request) -> None:
        self._programs([request])

    def submit(self, requests: Sequence[Request]) -> Job:
        programs, qubits = zip(*self._programs(requests))
        program, shots = programs[0], requests[0].shots
        if self._set_size:
            program = ProgramSet(list(programs), shots_per_executable=shots)
            shots = program.total_shots
        return _Task(self, requests, self._plugin._run_task(program, shots=shots), qubits)

    def _programs(self, requests: Sequence[Request]) -> list[tuple[Any, list[int]]]:
        programs: list[tuple[Any, list[int]]] = []
        for k, (operations, request) in enumerate(zip(bind_requests(requests), requests)):
            before = requests[k - 1]
            repeated = k and before.angles is request.angles and before.setting is request.setting
            programs.append(programs[-1] if repeated else self._program(operations, request))
        return programs

    def _program(self, operations: list[Any], request: Request) -> tuple[Any, list[int]]:
        """Return the Braket circuit of a request, and the qubits to read from its results."""
        body, basis, wires = self.native_circuit(operations, request.setting)
        plugin, observable = self._plugin, request.setting.measurement.obs
        if plugin._noise_model and observable is not None and observable.pauli_rep is None:
            # The plugin applies its noise model to the basis change of Pauli words alone.
            ideal = copy.copy(plugin)
            ideal._noise_model = None
            program = plugin.apply(body) + ideal.apply(basis, apply_identities=False)
        else:
            program = plugin.apply(body + basis)
        if plugin._verbatim:
            program = Circuit().add_verbatim_box(program)
        return program, plugin.wires.indices(wires)


class _Task(Job):
    def __init__(
        self, provider: Braket, requests: Sequence[Request], task: Any, qubits: Sequence[list[int]]
    ) -> None:
        super().__init__(requests)
        self._provider, self._task, self._qubits = provider, task, qubits
        self._tracked = False

    def wait(self) -> None:
        self._result = self._task.result()
        if self._result is None:
            raise RuntimeError(
                f"The Braket task {self._task.id} is {self._task.state()} and has no result. "
                "Repeat the step, which sends only what is missing."
            )
        self._track()

    def _track(self) -> None:
        if not self._tracked and self._provider.device.tracker.active:
            self._provider.track(self.requests, braket_task_id=self._task.id)
        self._tracked = True

    def outcomes(self) -> list[Outcomes]:
        is_set = not hasattr(self._result, "measurements")
        entries = [program[0] for program in self._result] if is_set else [self._result]
        outcomes = []
        for entry, qubits in zip(entries, self._qubits, strict=True):
            # A program set may have failed in part.
            samples = np.zeros((0, len(qubits)))
            if hasattr(entry, "measurements"):
                columns = [list(entry.measured_qubits).index(qubit) for qubit in qubits]
                samples = np.asarray(entry.measurements)[:, columns]
            outcomes.append(Outcomes.of_samples(samples, len(qubits)))
        return outcomes

    def abandon(self, interrupted: bool) -> Bill:
        with suppress(Exception):  # A task whose state is unknown is counted.
            state = self._task.state()
            if interrupted and state not in ("COMPLETED", "FAILED", "CANCELLED"):
                self._task.cancel()
                state = self._task.state() if state in ("CREATED", "QUEUED") else state
            if state in ("FAILED", "CANCELLED"):
                return Bill()
        self._track()
        return self.bill
