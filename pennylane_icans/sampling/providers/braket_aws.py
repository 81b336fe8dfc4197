"""Send tasks to Amazon Braket's service: program sets where possible, or else single circuits."""

import copy
import os
from collections.abc import Hashable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from braket.aws import AwsDeviceType, AwsQuantumTask, AwsSession
from braket.circuits import Circuit
from braket.circuits.serialization import (
    IRType,
    OpenQASMSerializationProperties,
    QubitReferenceType,
)
from braket.device_schema import DeviceActionType
from braket.ir.openqasm import Program
from braket.program_sets import ProgramSet

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.errors import warn
from pennylane_icans.sampling.providers.base import Request
from pennylane_icans.sampling.providers.braket import Braket
from pennylane_icans.sampling.providers.braket_tasks import BraketTask, http_status
from pennylane_icans.sampling.remote.failures import Retry
from pennylane_icans.sampling.remote.service import (
    TAG_KEY,
    PreparedJob,
    RemoteJob,
    RemoteProvider,
    ShotPrice,
    Ticket,
)
from pennylane_icans.sampling.schedule import Limits

#: Tasks that wait at once, unless the device has ``max_parallel``. It is the SDK's default too.
_IN_FLIGHT = 10
#: The most bytes of a task's action.
_LARGEST_ACTION = 5_000_000
#: What other angles may add to the text of a gate.
_ANGLE_BYTES = 24
#: What another basis may add to the text of a program, for each wire.
_BASIS_BYTES = 80
#: The least shots of debiasing, for a device that does not declare them.
_DEBIASING_SHOTS = 2500
#: The dollars that a task costs on any QPU.
_TASK_PRICE = 0.3
#: The seconds by which this machine's clock may be ahead of the service's.
_CLOCK_ERROR = 3600


class BraketAws(Braket, RemoteProvider):
    """Sends tasks itself: the plugin would resend those that fail, and cannot cancel."""

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self._options: dict[str, Any] = device._run_kwargs
        self.timeout = device._poll_timeout_seconds
        has_sets = device._max_program_set_executables is not None
        # The SDK drops the device parameters of a program set, such as debiasing.
        self._sends_sets = has_sets and not self._options.get("device_parameters")
        if has_sets or device.parallel:
            self.in_flight = device._max_parallel or _IN_FLIGHT
        if self._is_reserved:  # The time between tasks is paid for too.
            self.longest_poll = device._poll_interval_seconds or self.longest_poll

    @property
    def name(self) -> str:
        return self.sdk_device.name

    @property
    def _is_qpu(self) -> bool:
        return self.sdk_device.type != AwsDeviceType.SIMULATOR

    @property
    def has_noise_model(self) -> bool:
        return self._is_qpu or super().has_noise_model

    @property
    def least_shot_price(self) -> ShotPrice | None:
        cost = self.sdk_device.properties.service.deviceCost
        if cost is None or cost.unit != "shot" or self._is_reserved:
            return None
        return ShotPrice(cost.price, "dollars")

    @property
    def usual_prices(self) -> str | None:
        if not self._is_qpu:
            return None
        if self._is_reserved:
            return "icans.Prices(shot=..., job=...), in seconds of your reservation"
        declared = self.least_shot_price
        shot = "..." if declared is None else f"{declared.price:g}"
        return f"icans.Prices(shot={shot}, job={_TASK_PRICE:g}), in dollars"

    @property
    def _is_reserved(self) -> bool:
        is_in_context = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN") == self.sdk_device.arn
        return is_in_context or bool(self._options.get("reservation_arn"))

    @property
    def _is_debiased(self) -> bool:
        given = self._options.get("device_parameters")
        if isinstance(given, dict):
            return bool(given.get("errorMitigation"))
        return bool(getattr(given, "errorMitigation", None))

    def shots_range(self) -> tuple[int, int]:
        properties = self.sdk_device.properties
        least, most = super().shots_range()
        if self._is_reserved and getattr(properties.service, "reservationShotsRange", None):
            least, most = properties.service.reservationShotsRange
        if self._is_debiased:
            schemes = getattr(getattr(properties, "provider", None), "errorMitigation", None) or {}
            declared = (scheme.minimumShots for scheme in schemes.values())
            least = max(least, max(declared, default=_DEBIASING_SHOTS))
        return least, most

    def task_limits(self) -> Limits:
        limits = super().task_limits()
        if not self._sends_sets:
            return limits
        sets = self.sdk_device.properties.action[DeviceActionType.OPENQASM_PROGRAM_SET]
        return limits._replace(
            most_circuits=self.device._max_program_set_executables,
            least_job_shots=getattr(sets, "minimumTotalShots", None) or 1,
            most_job_shots=sets.maximumTotalShots,
            one_count=True,
        )

    def limits(self, batches: Sequence[Batch]) -> Limits:
        limits = super().limits(batches)
        size = self.largest(batches, self._bytes_of, "bytes")
        fitting = self.circuits_within(_LARGEST_ACTION, size, "bytes")
        return limits._replace(most_circuits=min(limits.most_circuits, fitting))

    def _bytes_of(self, request: Request) -> int:
        """Bound the size of a circuit's program, at any angles and in any of its settings."""
        (translated,) = self.circuits([request])
        for_angles = _ANGLE_BYTES * len(translated.circuit.instructions)
        for_basis = _BASIS_BYTES * len(self.device.wires)
        return len(self._program(translated.circuit).json()) + for_angles + for_basis

    def check(self, request: Request) -> None:
        given = self._options.get("device_parameters")
        if isinstance(given, dict):
            # Of a dictionary, the SDK sends only the error mitigation, and only to IonQ.
            carried = {"errorMitigation"} if "ionq" in self.sdk_device.arn else set()
            if dropped := sorted(set(given) - carried):
                raise ValueError(
                    f"The device has the device_parameters {dropped}, which Braket's SDK would not "
                    f"send to {self.name}. Leave them out, or pass them as an object of "
                    "braket.device_schema."
                )
        super().check(request)

    def readout_qubits(self, request: Request) -> list[Hashable]:
        graph = getattr(self.sdk_device.properties.paradigm, "connectivity", None)
        is_pinned = self.device._verbatim or self._options.get("disable_qubit_rewiring")
        if graph and not (graph.fullyConnected or is_pinned):
            warn(
                "Braket's compiler may move each circuit to other qubits of this device, so "
                "readout_mitigation may calibrate other qubits than it corrects. Give the device "
                "disable_qubit_rewiring=True or verbatim=True."
            )
        return super().readout_qubits(request)

    def http_status(self, error: Exception) -> int | None:
        return http_status(error)

    def prepare(self, requests: Sequence[Request]) -> PreparedJob:
        circuits = self.circuits(requests)
        action: ProgramSet | Circuit = circuits[0].circuit
        if self._sends_sets:
            programs = [self._program(translated.circuit) for translated in circuits]
            action = ProgramSet(list(programs), shots_per_executable=requests[0].shots)
        columns = [translated.columns for translated in circuits]
        return PreparedJob(action, list(range(len(requests))), columns)

    def _program(self, circuit: Circuit) -> Program:
        """Write a circuit in OpenQASM. In a set, only physical qubits can forbid rewiring."""
        notation = None
        if self._options.get("disable_qubit_rewiring"):
            notation = OpenQASMSerializationProperties(QubitReferenceType.PHYSICAL)
        return circuit.to_ir(IRType.OPENQASM, notation, self._options.get("gate_definitions"))

    def send(self, prepared: PreparedJob, ticket: Ticket, price_left: float) -> RemoteJob:
        session = self.sdk_device.aws_session
        plugin = copy.copy(self.device)
        tags = {**(self._options.get("tags") or {}), TAG_KEY: ticket.tag}
        plugin._run_kwargs = {**self._options, "tags": tags}
        plugin._device = copy.copy(self.sdk_device)
        plugin._device._aws_session = _SessionWithToken(session, ticket.tag)
        task = plugin._run_task(prepared.payload, shots=ticket.bill.shots)
        return BraketTask(AwsQuantumTask(task.id, session), session)

    def find(self, ticket: Ticket, retry: Retry) -> RemoteJob | None:
        def is_tagged(description: dict[str, Any]) -> bool:
            return (description.get("tags") or {}).get(TAG_KEY) == ticket.tag

        session = self.sdk_device.aws_session
        if not ticket.id:
            for description in filter(is_tagged, self._tasks_since(ticket, retry)):
                return BraketTask(AwsQuantumTask(description["quantumTaskArn"], session), session)
            return None
        task = AwsQuantumTask(ticket.id, session)
        try:
            return BraketTask(task, session) if is_tagged(task.metadata()) else None
        except Exception as error:
            status = http_status(error)
            if status == HTTPStatus.NOT_FOUND:
                return None
            if status == HTTPStatus.FORBIDDEN and _is_of_another_account(ticket.id, session):
                return None
            raise

    def _tasks_since(self, ticket: Ticket, retry: Retry) -> Iterator[dict[str, Any]]:
        """Yield the device's tasks from about the ticket's time on. No filter takes a tag."""
        since = datetime.fromtimestamp(ticket.sent - _CLOCK_ERROR, UTC)
        filters = [
            {"name": "deviceArn", "operator": "EQUAL", "values": [self.sdk_device.arn]},
            {"name": "createdAt", "operator": "GT", "values": [f"{since:%Y-%m-%dT%H:%M:%S}.000Z"]},
        ]
        search = self.sdk_device.aws_session.braket_client.search_quantum_tasks
        token: dict[str, str] = {}
        while True:
            page = retry(partial(search, filters=filters, maxResults=100, **token))
            yield from page["quantumTasks"]
            if not page.get("nextToken"):
                return
            token = {"nextToken": page["nextToken"]}


def _is_of_another_account(task_arn: str, session: AwsSession) -> bool:
    """The account is the fifth field of ``arn:aws:braket:region:account:quantum-task/id``."""
    fields = task_arn.split(":")
    return len(fields) > 4 and fields[4] != session.account_id


class _SessionWithToken:
    """A session that creates tasks under one client token, by which Braket spots a repetition."""

    def __init__(self, session: AwsSession, token: str) -> None:
        self._session = session
        self._token = token

    def create_quantum_task(self, **request: Any) -> str:
        return self._session.create_quantum_task(**request, clientToken=self._token)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._session, name)
