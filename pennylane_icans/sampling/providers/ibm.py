"""Run circuits on IBM's machines, through ``qiskit.remote`` and the Qiskit Runtime service."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Request
from pennylane_icans.sampling.providers.qiskit import Pub
from pennylane_icans.sampling.providers.qiskit_runtime import QiskitRuntime, outcomes_of_rows
from pennylane_icans.sampling.remote import service as remote
from pennylane_icans.sampling.remote.price_audit import TOLERANCE
from pennylane_icans.sampling.remote.service import (
    PreparedJob,
    RemoteJob,
    RemoteProvider,
    Retry,
    Ticket,
)
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill

#: The service stops any job after three hours.
_LONGEST_JOB = 3 * 3600
#: The seconds that a job takes to load, and that a shot takes at least beyond the repetition delay.
_JOB_SECONDS, _SHORTEST_CIRCUIT = 2.0, 1e-4
_STATES = {"INITIALIZING": remote.QUEUED, "ERROR": remote.FAILED}


class IBM(QiskitRuntime, RemoteProvider):
    """Tags each job, and keeps it within the time that the service and the budget allow."""

    @property
    def machine(self) -> str:
        instance = str(self.device.backend._instance)
        return f"{self.label} {hashlib.sha256(instance.encode()).hexdigest()[:8]}"

    @property
    def least_shot_price(self) -> tuple[float, str]:
        return self._repetition_delay(), "seconds"

    def _repetition_delay(self) -> float:
        given = self.options().execution.rep_delay
        if isinstance(given, int | float):
            return given
        return getattr(self.device.backend.configuration(), "default_rep_delay", None) or 0.0

    def _longest_job(self) -> int:
        given = self.options().max_execution_time
        return min(given, _LONGEST_JOB) if isinstance(given, int) else _LONGEST_JOB

    def _shot_seconds(self, pubs: Sequence[Pub]) -> float:
        """Estimate the time of one shot of the longest circuit."""
        seconds = _SHORTEST_CIRCUIT
        for pub in pubs:
            with suppress(QiskitError):  # A target need not give the length of every gate.
                seconds = max(seconds, pub.circuit.estimate_duration(self.device.backend.target))
        return seconds + self._repetition_delay()

    def limits(self, batches: Sequence[Batch]) -> Limits:
        limits, longest = super().limits(batches), self._longest_job()
        seconds = self.largest(
            batches, lambda request: self._shot_seconds(self.pubs([request])), "seconds"
        )
        most = int((longest / (1 + TOLERANCE) - _JOB_SECONDS) / seconds)
        if most < limits.least_shots:
            raise ValueError(
                f"The device has max_execution_time={longest}, and a job takes about "
                f"{_JOB_SECONDS:g} s to load and {seconds:.2g} s a shot. Raise it or leave it out."
            )
        return limits._replace(most_job_shots=min(limits.most_job_shots, most))

    def prepare(self, requests: Sequence[Request]) -> PreparedJob:
        pubs = self.pubs(requests)
        return PreparedJob(pubs, [index for pub in pubs for index in pub.requests], [])

    def send(self, prepared: PreparedJob, ticket: Ticket, price_left: float) -> RemoteJob:
        options = self.options()
        options.environment.job_tags = [*(options.environment.job_tags or ()), ticket.tag]
        if price_left < math.inf:
            # A job that is stopped is paid for and lost, so the last of a budget gets some slack.
            needed = _JOB_SECONDS + ticket.bill.shots * self._shot_seconds(prepared.payload)
            cap = max(int(price_left), math.ceil((1 + TOLERANCE) * needed))
            options.max_execution_time = min(cap, self._longest_job())
        return _RuntimeJob(
            self.device.backend.service, self.run(prepared.payload, ticket.shots, options)
        )

    def find(self, ticket: Ticket, retry: Retry) -> RemoteJob | None:
        return retry(lambda: self._find(ticket))

    def _find(self, ticket: Ticket) -> RemoteJob | None:
        backend = self.device.backend
        service = backend.service
        try:
            if ticket.id:
                found = [service.job(ticket.id)]
            else:
                found = service.jobs(limit=1, backend_name=backend.name, job_tags=[ticket.tag])
        except RuntimeJobNotFound:
            return None
        return next(
            (_RuntimeJob(service, job) for job in found if ticket.tag in (job.tags or ())), None
        )


class _RuntimeJob(RemoteJob):
    def __init__(self, service: Any, handle: Any) -> None:
        self._service, self._handle, self.id = service, handle, handle.job_id()

    def state(self) -> str:
        status = self._handle.status()
        return _STATES.get(status, status.lower())

    def outcomes(self, ticket: Ticket) -> list[Outcomes]:
        return outcomes_of_rows(self._handle.result() or ())

    def remains(self, ticket: Ticket) -> tuple[Bill, list[Outcomes]]:
        """IBM bills the time of such a job too, and does not say how many of its shots ran."""
        return Bill() if self.seconds_billed() == 0 else ticket.bill, []

    def cancel(self) -> None:
        self._handle.cancel()
        # The old handle now says "cancelled" without asking, even if the job has just finished.
        self._handle = self._service.job(self.id)

    def reason(self) -> str | None:
        return self._handle.error_message()

    def seconds_billed(self) -> float | None:
        return self._handle.usage()
