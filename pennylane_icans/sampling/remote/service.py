"""Define the interface of a provider whose jobs live at a service, and outlive this process."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Provider, Request
from pennylane_icans.spending.ledger import Bill

T = TypeVar("T")

#: The states of a job. A provider passes any other on in its own words, and it is waited out.
QUEUED, DONE, FAILED, CANCELLED = "queued", "done", "failed", "cancelled"
FINAL_STATES = DONE, FAILED, CANCELLED
#: The key under which a job carries its tag, where a service has pairs of key and value.
TAG_KEY = "pennylane-icans"


class PreparedJob(NamedTuple):
    """A job that is ready to be sent.

    Attributes:
        payload: what the provider's client takes
        order: the request that each circuit of the results belongs to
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
        columns: as in the job's ``PreparedJob``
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
    def bill(self) -> Bill:
        """What the job costs if all of it runs."""
        return Bill(self.shots * len(self.keys), len(self.keys), 1)

    @property
    def is_billed(self) -> bool:
        """Whether the ledger holds anything for a job of which the service has told the id."""
        return bool(self.id and self.counted.calls)


class Retry(Protocol):
    """Asks a service one thing, and asks again for as long as that may still succeed."""

    def __call__(self, ask: Callable[[], T]) -> T: ...


class RemoteJob:
    """A job at a service. Each method asks the service once, and may be called again if it raises.

    Attributes:
        id: the service's name for the job
    """

    id: str

    def state(self) -> str:
        """Return the state of the job now."""
        raise NotImplementedError

    def outcomes(self, ticket: Ticket) -> list[Outcomes]:
        """Return the outcomes of each circuit of a job that is done, or nothing if none came."""
        raise NotImplementedError

    def remains(self, ticket: Ticket) -> tuple[Bill, list[Outcomes]]:
        """Return what is billed for a failed or cancelled job, and any outcomes that it left."""
        raise NotImplementedError

    def cancel(self) -> None:
        """Ask the service to cancel the job. Only ``state`` tells whether it has."""
        raise NotImplementedError

    def reason(self) -> str | None:
        """Return what the service said of a failure."""
        raise NotImplementedError

    def seconds_billed(self) -> float | None:
        """Return the time that the service bills for the job, if it reports that."""
        return None


class RemoteProvider(Provider):
    """Sends jobs to a service, and finds them there again."""

    #: The seconds after which the user wants the wait for a job to end.
    timeout = math.inf
    #: How many jobs may wait at the service at once.
    in_flight = 1

    @property
    def machine(self) -> str:
        """What tells this device and account from any other."""
        return self.label

    @property
    def least_shot_price(self) -> tuple[float, str] | None:
        """The least that the device declares a shot to cost, and the unit of that price."""
        return None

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

        Each question goes through ``retry``, so that a fault loses only one page of a search.
        """
        raise NotImplementedError
