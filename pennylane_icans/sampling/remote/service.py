"""Define the interface of a provider whose jobs live at a service, and outlive this process."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Provider, Request
from pennylane_icans.sampling.remote.failures import Retry
from pennylane_icans.spending.ledger import Bill

#: The states of a job. A provider passes any other on in its own words, and it is waited out.
QUEUED = "queued"
DONE = "done"
FAILED = "failed"
CANCELLED = "cancelled"
FINAL_STATES = DONE, FAILED, CANCELLED
#: The key under which a job carries its tag, where a service has pairs of key and value.
TAG_KEY = "pennylane-icans"


class PreparedJob(NamedTuple):
    """A job that is ready to be sent.

    Attributes:
        payload: what the provider's client takes
        order: the index of the request that each circuit of the results belongs to
        columns: the qubits to read from each circuit, if the service returns more than those
    """

    payload: Any
    order: list[int]
    columns: list[list[int]]


class Ticket(NamedTuple):
    """All that any process needs to find a job again and to read its results.

    Attributes:
        machine: the device and the account that it was sent to
        tag: a random name that the job carries, and that is saved before the job is sent
        keys: the key of each circuit, in the order of the results
        shots: those of each circuit
        columns: as in the ``PreparedJob``
        sent: when it was sent, in seconds since 1970
        id: the service's name for it, or empty if no reply has told that yet
        counted: what the ledger holds for it
    """

    machine: str
    tag: str
    keys: list[str]
    shots: int
    columns: list[list[int]]
    sent: float
    id: str = ""
    counted: Bill = Bill()

    @property
    def name(self) -> str:
        """What a message calls the job."""
        return self.id or self.tag

    @property
    def bill(self) -> Bill:
        """What the job costs if all of it runs."""
        return self.bill_for(len(self.keys))

    def bill_for(self, circuits: int) -> Bill:
        """Return what the job costs if so many of its circuits run."""
        return Bill(self.shots * circuits, circuits, calls=int(circuits > 0))

    @property
    def is_billed(self) -> bool:
        """Whether the ledger holds anything for a job of which the service has told the id."""
        return bool(self.id and self.counted.calls)


class JobReport(NamedTuple):
    """How a job has ended.

    Attributes:
        bill: what the service bills for it
        outcomes: those of each circuit, without shots where it did not run; empty if none did
        failure: what the service says of the circuits that did not run; None if all did
    """

    bill: Bill
    outcomes: Sequence[Outcomes] = ()
    failure: str | None = None


class ShotPrice(NamedTuple):
    """The least that a device declares a shot to cost."""

    price: float
    unit: str


class RemoteJob:
    """A job at a service. A method that raises may be called again.

    Attributes:
        id: the service's name for the job
    """

    id: str

    def state(self) -> str:
        """Ask the service for the state of the job."""
        raise NotImplementedError

    def reason(self) -> str:
        """Return what the latest answer to ``state`` said of a failure, which may be nothing."""
        raise NotImplementedError

    def report(self, ticket: Ticket, retry: Retry) -> JobReport:
        """Fetch the bill and the results, once ``state`` has found that the job has ended.

        Raises:
            HttpError: with the status 404, if the job is done and the service has no results
        """
        raise NotImplementedError

    def cancel(self) -> None:
        """Ask the service to cancel the job. Only ``state`` tells whether it has."""
        raise NotImplementedError


class RemoteProvider(Provider):
    """Sends jobs to a service, and finds them there again."""

    #: The seconds after which the user wants the wait for a job to end.
    timeout = math.inf
    #: How many jobs may wait at the service at once.
    in_flight = 1
    #: The most seconds between two looks at a job that has not ended.
    longest_poll = 10.0
    #: Whether the time between jobs is billed too.
    is_in_session = False

    @property
    def machine(self) -> str:
        """What tells this device and account from any other."""
        return self.label

    @property
    def least_shot_price(self) -> ShotPrice | None:
        """What the device declares of the price of a shot, if anything."""
        return None

    @property
    def usual_prices(self) -> str | None:
        """The prices to suggest to a user who gave none; None unless it is a real machine."""
        return None

    def http_status(self, error: Exception) -> int | None:
        """Return the status that an error of the provider's client stands for, if any.

        A request that the client itself rejects counts as 400, and a lost connection as 503.
        """
        raise NotImplementedError

    def prepare(self, requests: Sequence[Request]) -> PreparedJob:
        """Translate requests with equal shots into one job. Nothing is sent."""
        raise NotImplementedError

    def send(self, prepared: PreparedJob, ticket: Ticket, price_left: float) -> RemoteJob:
        """Send a job under the ticket's tag. If this raises, the job may still have arrived.

        ``price_left`` is what the budget held before this job, for a service that takes a cap.
        """
        raise NotImplementedError

    def find(self, ticket: Ticket, retry: Retry) -> RemoteJob | None:
        """Return the job that carries the ticket's tag, or None if the service says it has none.

        A search asks for each page through ``retry``, so that a fault does not begin it anew.
        """
        raise NotImplementedError

    def seconds_billed(self, job_id: str) -> float | None:
        """Return the time that the service bills for a job, if it reports that and knows it yet."""
        return None
