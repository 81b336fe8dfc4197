"""Run circuits on IBM's machines, through ``qiskit.remote`` and the Qiskit Runtime service.

Every request goes through the client of the backend's own instance. ``QiskitRuntimeService`` uses
whichever instance is active, and a lookup that fails leaves another one active.
"""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import Any

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import Batch as RuntimeBatch
from qiskit_ibm_runtime import RuntimeDecoder
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMInputValueError, IBMNotAuthorizedError, IBMRuntimeError
from qiskit_ibm_runtime.utils.default_session import get_cm_session

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.providers.base import Request
from pennylane_icans.sampling.providers.qiskit import Pub
from pennylane_icans.sampling.providers.qiskit_runtime import QiskitRuntime, outcomes_of_rows
from pennylane_icans.sampling.remote.failures import (
    HttpError,
    Missing,
    NoAnswer,
    Retry,
    ServiceRefusal,
)
from pennylane_icans.sampling.remote.price_audit import TOLERANCE, as_code
from pennylane_icans.sampling.remote.service import (
    CANCELLED,
    DONE,
    FAILED,
    JobReport,
    PreparedJob,
    RemoteJob,
    RemoteProvider,
    ShotPrice,
    Ticket,
)
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill, Prices

#: The service stops any job after three hours.
_LONGEST_JOB = 3 * 3600
#: The seconds that a job takes to load.
_JOB_SECONDS = 2.0
#: The seconds that a shot takes at least, beyond the repetition delay.
_SHORTEST_CIRCUIT = 1e-4
#: The seconds between two looks at a job in a session, as in IBM's own client.
_SESSION_POLL = 0.1
#: The most control instructions of a job on one qubit, by IBM's guide "Job limits".
_MOST_INSTRUCTIONS = 26_800_000
#: What that guide counts for each gate. Any other is counted as a two-qubit gate.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_TWO_QUBIT_INSTRUCTIONS = 5
_INITIAL_INSTRUCTIONS = 50
#: The reason code of a job that the service cancelled because it ran too long.
_RAN_TOO_LONG = 1305


class IBM(QiskitRuntime, RemoteProvider):
    """Tags each job, and keeps it within the time that the service and the budget allow."""

    def __init__(self, device: Any, mcm_method: str | None) -> None:
        super().__init__(device, mcm_method)
        self.client = device.backend._api_client
        # The Sampler also joins the session of a ``with`` block. A batch is billed by its jobs.
        session = device.session or get_cm_session()
        if session is not None and not isinstance(session, RuntimeBatch):
            self.is_in_session = True
            self.longest_poll = _SESSION_POLL

    @property
    def machine(self) -> str:
        instance = str(self.device.backend._instance)
        return f"{self.label} {hashlib.sha256(instance.encode()).hexdigest()[:8]}"

    @property
    def least_shot_price(self) -> ShotPrice:
        return ShotPrice(self._repetition_delay(), "seconds")

    @property
    def usual_prices(self) -> str:
        prices = Prices(shot=self._repetition_delay() + _SHORTEST_CIRCUIT, job=_JOB_SECONDS)
        return f"{as_code(prices)}, in seconds"

    def _repetition_delay(self) -> float:
        given = self.options().execution.rep_delay
        if isinstance(given, int | float):
            return given
        return getattr(self.configuration, "default_rep_delay", None) or 0.0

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
        def seconds_of(request: Request) -> float:
            return self._shot_seconds(self.pubs([request]))

        def instructions_of(request: Request) -> int:
            (pub,) = self.pubs([request])
            return _instructions(pub.circuit)

        limits = super().limits(batches)
        longest = self._longest_job()
        seconds = self.largest(batches, seconds_of, "seconds")
        shots = int((longest / (1 + TOLERANCE) - _JOB_SECONDS) / seconds)
        if shots < limits.least_shots:
            raise ValueError(
                f"The device has max_execution_time={longest}, and a job takes about "
                f"{_JOB_SECONDS:g} s to load and {seconds:.2g} s a shot. Raise it or leave it out."
            )
        instructions = self.largest(batches, instructions_of, "instructions")
        circuits = self.circuits_within(_MOST_INSTRUCTIONS, instructions, "instructions a qubit")
        return limits._replace(
            most_job_shots=min(limits.most_job_shots, shots),
            most_circuits=min(limits.most_circuits, circuits),
        )

    def http_status(self, error: Exception) -> int | None:
        if isinstance(error, IBMRuntimeError) and isinstance(error.__context__, RequestsApiError):
            error = error.__context__
        if isinstance(error, RequestsApiError):  # An outage has the status -1.
            return error.status_code if error.status_code > 0 else HTTPStatus.SERVICE_UNAVAILABLE
        if isinstance(error, IBMNotAuthorizedError):
            return HTTPStatus.UNAUTHORIZED
        if isinstance(error, IBMInputValueError | IBMRuntimeError):  # such as a closed session
            return HTTPStatus.BAD_REQUEST
        return None

    def prepare(self, requests: Sequence[Request]) -> PreparedJob:
        pubs = self.pubs(requests)
        return PreparedJob(pubs, [index for pub in pubs for index in pub.requests], columns=[])

    def send(self, prepared: PreparedJob, ticket: Ticket, price_left: float) -> RemoteJob:
        options = self.options()
        options.environment.job_tags = [*(options.environment.job_tags or ()), ticket.tag]
        if price_left < math.inf:
            # A job that is stopped is paid for and lost, so the last of a budget gets some slack.
            needed = _JOB_SECONDS + ticket.bill.shots * self._shot_seconds(prepared.payload)
            cap = max(int(price_left), math.ceil((1 + TOLERANCE) * needed))
            options.max_execution_time = min(cap, self._longest_job())
        with self._instance_active():
            handle = self.run(prepared.payload, ticket.shots, options)
        return _RuntimeJob(self, handle.job_id())

    @contextmanager
    def _instance_active(self) -> Iterator[None]:
        """Make the backend's instance the one to which the Sampler sends."""
        service = self.device.backend.service
        before = service._active_api_client
        service._active_api_client = self.client
        try:
            yield
        finally:
            service._active_api_client = before

    def find(self, ticket: Ticket, retry: Retry) -> RemoteJob | None:
        if ticket.id:
            try:
                jobs = [self.client.job_get(ticket.id)]
            except RequestsApiError as error:
                if error.status_code == HTTPStatus.NOT_FOUND:
                    return None
                raise
        else:
            query = {"backend_name": self.name, "job_tags": [ticket.tag]}
            jobs = self.client.jobs_get(limit=1, skip=0, **query)["jobs"]
        for job in jobs:
            if ticket.tag in (job.get("tags") or ()):
                return _RuntimeJob(self, job["id"])
        return None

    def seconds_billed(self, job_id: str) -> float | None:
        usage = self.client.job_metadata(job_id).get("usage") or {}
        if usage.get("status") == "pending":  # Until then it may show any part, or zero.
            return None
        return usage.get("qpu_charge_time_seconds", usage.get("quantum_seconds"))


def _instructions(circuit: QuantumCircuit) -> int:
    """Count the control instructions of a circuit on its busiest qubit."""
    by_qubit: Counter[Any] = Counter()
    for gate in circuit:
        for qubit in gate.qubits:
            by_qubit[qubit] += _INSTRUCTIONS.get(gate.name, _TWO_QUBIT_INSTRUCTIONS)
    return _INITIAL_INSTRUCTIONS + max(by_qubit.values())


class _UsagePending(Exception):
    """The service works out the time of a job only after that has ended."""


class _RuntimeJob(RemoteJob):
    def __init__(self, provider: IBM, job_id: str) -> None:
        self.id = job_id
        self._provider = provider
        self._state: dict[str, Any] = {}

    @property
    def _status(self) -> str:
        return self._state["status"].lower()

    @property
    def _reason_code(self) -> int | None:
        return self._state.get("reason_code") or self._state.get("reasonCode")

    def state(self) -> str:
        self._state = self._provider.client.job_get(self.id)["state"]
        if self._status == "completed":
            return DONE
        if self._status.startswith("cancelled"):
            ran_too_long = self._reason_code == _RAN_TOO_LONG or "too long" in self._status
            return FAILED if ran_too_long else CANCELLED
        return self._status

    def reason(self) -> str:
        reason = self._state.get("reason") or ""
        return f"error code {self._reason_code}; {reason}" if self._reason_code else reason

    def report(self, ticket: Ticket, retry: Retry) -> JobReport:
        if self._status != "completed":
            # IBM bills the time of such a job too, and does not say how many of its shots ran.
            bill = Bill() if self._is_free(retry) else ticket.bill
            return JobReport(bill, failure=self.reason() or self._last_line_of_results())
        text = self._provider.client.job_results(self.id)
        if not text:
            raise HttpError(HTTPStatus.NOT_FOUND, "the reply with its results is empty")
        return JobReport(ticket.bill, outcomes_of_rows(json.loads(text, cls=RuntimeDecoder)))

    def _is_free(self, retry: Retry) -> bool:
        """Wait a while for the billed time. A job whose time stays unknown is not free."""

        def seconds() -> float:
            billed = self._provider.seconds_billed(self.id)
            if billed is None:
                raise _UsagePending
            return billed

        try:
            return retry(seconds) == 0
        except ServiceRefusal:
            return False
        except NoAnswer as error:
            if isinstance(error.__cause__, _UsagePending) or isinstance(error, Missing):
                return False
            raise

    def _last_line_of_results(self) -> str:
        """A job that fails in IBM's program leaves a traceback in the place of its results."""
        with suppress(Exception):
            return self._provider.client.job_results(self.id).strip().rpartition("\n")[2]
        return ""

    def cancel(self) -> None:
        self._provider.client.job_cancel(self.id)
