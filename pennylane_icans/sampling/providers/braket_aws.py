"""Run tasks on Amazon Braket's service, through ``braket.aws.qubit``."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

from botocore.exceptions import ClientError
from braket.aws import AwsDeviceType, AwsQuantumTask
from braket.circuits.serialization import IRType

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.errors import warn
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Request
from pennylane_icans.sampling.providers.braket import Braket, outcomes_of_task
from pennylane_icans.sampling.providers.ionq import DEBIASING_SHOTS
from pennylane_icans.sampling.remote import service as remote
from pennylane_icans.sampling.remote.service import (
    PreparedJob,
    RemoteJob,
    RemoteProvider,
    Retry,
    Ticket,
)
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill

#: Tasks that wait at once, unless the device has ``max_parallel``. It is the SDK's default too.
_IN_FLIGHT = 10
#: The most bytes of a task's action.
_LARGEST_ACTION = 5_000_000
#: What other angles may add to the text of a program, and another basis for each measured wire.
_ANGLE_BYTES, _BASIS_BYTES = 24, 80
#: The seconds by which this machine's clock may be ahead of the service's.
_CLOCK_ERROR = 3600
_STATES = {"CREATED": remote.QUEUED, "COMPLETED": remote.DONE}


class BraketAws(Braket, RemoteProvider):
    """Sends tasks itself: the plugin would resend those that fail, and cannot cancel."""

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self.timeout = device._poll_timeout_seconds
        if self._set_size or device.parallel:
            self.in_flight = device._max_parallel or _IN_FLIGHT

    @property
    def has_noise_model(self) -> bool:
        return self._service.type != AwsDeviceType.SIMULATOR or super().has_noise_model

    @property
    def least_shot_price(self) -> tuple[float, str] | None:
        cost = self._service.properties.service.deviceCost
        is_by_shot = cost and cost.unit == "shot" and not self._is_reserved
        return (cost.price, "dollars") if is_by_shot else None

    @property
    def _is_reserved(self) -> bool:
        reserved = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN")
        in_context = reserved and reserved == self._service.arn
        return bool(in_context or self.device._run_kwargs.get("reservation_arn"))

    def shots_range(self) -> tuple[int, int]:
        properties = self._service.properties
        reserved = self._is_reserved and getattr(properties.service, "reservationShotsRange", None)
        least, most = reserved or super().shots_range()
        given = self.device._run_kwargs.get("device_parameters") or {}
        if (given if isinstance(given, dict) else vars(given)).get("errorMitigation"):
            schemes = getattr(getattr(properties, "provider", None), "errorMitigation", None) or {}
            declared = (scheme.minimumShots for scheme in schemes.values())
            least = max(least, max(declared, default=DEBIASING_SHOTS))
        return least, most

    def limits(self, batches: Sequence[Batch]) -> Limits:
        limits, size = super().limits(batches), self.largest(batches, self._bytes_of, "bytes")
        if size > _LARGEST_ACTION:
            raise ValueError(
                f"A circuit takes about {size:,.0f} bytes, and a Braket task may hold "
                f"{_LARGEST_ACTION:,}. Use a circuit with fewer gates."
            )
        fitting = int(_LARGEST_ACTION // size)
        return limits._replace(most_circuits=min(limits.most_circuits, fitting))

    def readout_qubits(self, request: Request) -> list[Any]:
        graph = getattr(self._service.properties.paradigm, "connectivity", None)
        is_pinned = self.device._verbatim or self.device._run_kwargs.get("disable_qubit_rewiring")
        if graph and not (graph.fullyConnected or is_pinned):
            warn(
                "Braket's compiler may move each circuit to other qubits of this device, so "
                "readout_mitigation may calibrate other qubits than it corrects. Give the device "
                "disable_qubit_rewiring=True or verbatim=True."
            )
        return super().readout_qubits(request)

    def _bytes_of(self, request: Request) -> int:
        """Bound the size of a circuit's program, at any angles and in any of its settings."""
        ((program, _),) = self._programs([request])
        spare = _ANGLE_BYTES * len(program.instructions) + _BASIS_BYTES * len(self.device.wires)
        return len(program.to_ir(IRType.OPENQASM).json()) + spare

    def prepare(self, requests: Sequence[Request]) -> PreparedJob:
        action, qubits = self.action(requests)
        return PreparedJob(action, list(range(len(requests))), qubits)

    def send(self, prepared: PreparedJob, ticket: Ticket, price_left: float) -> RemoteJob:
        plugin, given = copy.copy(self.device), self.device._run_kwargs
        tags = {**(given.get("tags") or {}), remote.TAG_KEY: ticket.tag}
        plugin._run_kwargs = {**given, "tags": tags}
        return _Task(plugin._run_task(prepared.payload, shots=ticket.bill.shots))

    def find(self, ticket: Ticket, retry: Retry) -> RemoteJob | None:
        def is_ours(described: dict[str, Any]) -> bool:
            return (described.get("tags") or {}).get(remote.TAG_KEY) == ticket.tag

        tagged = (
            task["quantumTaskArn"] for task in self._tasks_since(ticket, retry) if is_ours(task)
        )
        if not (arn := ticket.id or next(tagged, None)):
            return None
        task = AwsQuantumTask(arn, self._service.aws_session)

        def look() -> RemoteJob | None:
            try:
                return _Task(task) if is_ours(task.metadata()) else None
            except ClientError as error:
                # The task of another account is denied. A ticket without an id was just listed.
                unknown = "ResourceNotFoundException", "AccessDeniedException"
                if ticket.id and error.response["Error"]["Code"] in unknown:
                    return None
                raise

        return retry(look)

    def _tasks_since(self, ticket: Ticket, retry: Retry) -> Iterator[dict[str, Any]]:
        """Yield the device's tasks from about the ticket's time on. No filter takes a tag."""
        since = datetime.fromtimestamp(ticket.sent - _CLOCK_ERROR, UTC)
        filters = [
            {"name": "deviceArn", "operator": "EQUAL", "values": [self._service.arn]},
            {"name": "createdAt", "operator": "GT", "values": [f"{since:%Y-%m-%dT%H:%M:%S}.000Z"]},
        ]
        search = self._service.aws_session.braket_client.search_quantum_tasks
        token: dict[str, str] = {}
        while True:
            page = retry(partial(search, filters=filters, maxResults=100, **token))
            yield from page["quantumTasks"]
            if not page.get("nextToken"):
                return
            token = {"nextToken": page["nextToken"]}


class _Task(RemoteJob):
    def __init__(self, task: Any) -> None:
        self._task, self.id = task, task.id

    def state(self) -> str:
        state = self._task.state()
        return _STATES.get(state, state.lower())

    def outcomes(self, ticket: Ticket) -> list[Outcomes]:
        result = self._task.result()
        return [] if result is None else outcomes_of_task(result, ticket.columns)

    def remains(self, ticket: Ticket) -> tuple[Bill, list[Outcomes]]:
        """Such a task is free, but for the circuits of a program set that ran all the same."""
        outcomes = self.outcomes(ticket)
        ran = [shots for found in outcomes if (shots := int(found.counts.sum()))]
        return Bill(sum(ran), len(ran), int(bool(ran))), outcomes

    def cancel(self) -> None:
        self._task.cancel()

    def reason(self) -> str | None:
        return self._task.metadata(use_cached_value=True).get("failureReason")
