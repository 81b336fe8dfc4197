"""Run circuits with Braket's SDK. A task is a program set where possible, or else one circuit."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from braket.circuits import Circuit
from braket.device_schema import DeviceActionType
from braket.program_sets import ProgramSet

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import BlockingJob, Provider, Request, bind_requests
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill


class Braket(Provider):
    """Translates circuits for any Braket device, and runs them on a local simulator."""

    tracker_key = "braket_task_id"

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self._service, self._set_size = device._device, device._max_program_set_executables

    @property
    def label(self) -> str:
        arn = getattr(self._service, "arn", None)
        return f"{super().label} {arn if isinstance(arn, str) else ''}"

    @property
    def has_noise_model(self) -> bool:
        return getattr(self.device, "_noise_model", None) is not None

    def shots_range(self) -> tuple[int, int]:
        """Return the least and the most shots of a circuit."""
        return self._service.properties.service.shotsRange

    def limits(self, batches: Sequence[Batch]) -> Limits:
        least, most = self.shots_range()
        limits = Limits(max(1, least), min(most, Limits().most_shots), self._set_size or 1)
        if self._set_size:
            sets = self._service.properties.action[DeviceActionType.OPENQASM_PROGRAM_SET]
            limits = limits._replace(
                least_job_shots=getattr(sets, "minimumTotalShots", None) or 1,
                most_job_shots=sets.maximumTotalShots,
                one_count=True,
            )
        return self.with_declared_limits(limits)

    def check(self, request: Request) -> None:
        self._programs([request])

    def submit(self, requests: Sequence[Request]) -> BlockingJob:
        return _LocalTask(self, requests)

    def action(self, requests: Sequence[Request]) -> tuple[Any, list[list[int]]]:
        """Return what one task runs, and the qubits to read from each of its circuits."""
        programs, qubits = map(list, zip(*self._programs(requests)))
        if self._set_size:
            return ProgramSet(programs, shots_per_executable=requests[0].shots), qubits
        return programs[0], qubits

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
        plugin, observable = self.device, request.setting.measurement.obs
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


def outcomes_of_task(result: Any, qubits: Sequence[list[int]]) -> list[Outcomes]:
    """Return the outcomes of each circuit of a task, on the given qubits of each."""
    entries = [result] if hasattr(result, "measurements") else [program[0] for program in result]
    outcomes = []
    for entry, own in zip(entries, qubits, strict=True):
        samples = np.zeros((0, len(own)))  # A program set may have failed in part.
        if hasattr(entry, "measurements"):
            columns = [list(entry.measured_qubits).index(qubit) for qubit in own]
            samples = np.asarray(entry.measurements)[:, columns]
        outcomes.append(Outcomes.of_samples(samples, len(own)))
    return outcomes


class _LocalTask(BlockingJob):
    def __init__(self, provider: Braket, requests: Sequence[Request]) -> None:
        super().__init__(requests)
        self._provider, (self._action, self._qubits) = provider, provider.action(requests)

    def wait(self) -> None:
        task = self._provider.device._run_task(self._action, shots=self.bill.shots)
        self._result = task.result()
        self._provider.track([request.shots for request in self.requests], task.id)

    def outcomes(self) -> list[Outcomes]:
        return outcomes_of_task(self._result, self._qubits)

    def abandon(self, interrupted: bool) -> Bill:
        return Bill()
