"""Take jobs to a service and bring their outcomes back, so that no paid job is lost or sent twice.

A job's ticket is counted and saved before the job is sent, and stays in the receipts until the job
has ended and been read. So whatever interrupts this module, a later attempt finds the job again.
"""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Protocol

from pennylane_icans.errors import warn
from pennylane_icans.progress import Status
from pennylane_icans.sampling.providers.base import Request
from pennylane_icans.sampling.remote.failures import (
    Backoff,
    Failure,
    Missing,
    NoAnswer,
    Retry,
    RetryWithBackoff,
    ServiceRefusal,
    ask_once,
    sort_failure,
)
from pennylane_icans.sampling.remote.price_audit import PriceAudit
from pennylane_icans.sampling.remote.receipts import Receipts
from pennylane_icans.sampling.remote.service import (
    CANCELLED,
    DONE,
    FINAL_STATES,
    QUEUED,
    JobReport,
    PreparedJob,
    RemoteJob,
    RemoteProvider,
    Ticket,
)
from pennylane_icans.spending.ledger import Bill, Ledger, Prices

#: The seconds before the second look at a job that has not ended. They grow by half each time.
_FIRST_POLL = 0.1
#: A service may list a new job late, so it is asked again after these delays before "no" counts.
_SEARCH_DELAYS = 2.0, 8.0


class BillingAccount(Protocol):
    """What sampling needs to know of the account that pays for a step."""

    ledger: Ledger

    @property
    def prices(self) -> Prices | None:
        """The prices that the user gave."""

    @property
    def price_left(self) -> float:
        """What the tightest price budget still holds; infinity if there is none."""


@dataclass
class Watch:
    """How the driver of a run follows its jobs.

    Attributes:
        save: stores the optimizer's state where a new process will find it; None if nothing does
        status: shows which job is being waited for
    """

    save: Callable[[], None] | None = None
    status: Status = field(default_factory=Status)


@dataclass
class Courier:
    """Runs the jobs of one provider. Outcomes go to the receipts, and the bill to the ledger."""

    provider: RemoteProvider
    receipts: Receipts
    account: BillingAccount
    watch: Watch
    audit: PriceAudit

    def run(self, jobs: Iterable[tuple[Sequence[Request], Sequence[str]]]) -> None:
        """Send some jobs, each given as its requests and their keys, and wait for them all."""
        pending: deque[tuple[Ticket, RemoteJob]] = deque()
        with self._attending():
            for requests, keys in jobs:
                pending.append(self._send(requests, keys))
                if len(pending) == self.provider.in_flight:
                    self._collect(*pending.popleft())
            while pending:
                self._collect(*pending.popleft())

    def fetch(self) -> None:
        """Wait for the jobs that earlier attempts left at the service, and correct their count."""
        with self._attending():
            for ticket in self.receipts.tickets_of(self.provider):
                job = self._search(ticket)
                if job is not None:
                    self._collect(self._count(ticket, ticket.bill, job.id), job, is_resumed=True)
                elif ticket.id:
                    self._give_up(ticket, "is unknown to the service, or to this account")
                else:
                    self._count(ticket, Bill())

    def _send(self, requests: Sequence[Request], keys: Sequence[str]) -> tuple[Ticket, RemoteJob]:
        prepared = self.provider.prepare(requests)
        price_left = self.account.price_left
        ticket = Ticket(
            machine=self.provider.machine,
            tag=f"icans-{secrets.token_hex(8)}",
            keys=[keys[index] for index in prepared.order],
            shots=requests[0].shots,
            columns=prepared.columns,
            sent=time.time(),
        )
        unanswered = self.receipts.unanswered_like(ticket)
        if unanswered is None:
            self.receipts.tickets.append(ticket)
        else:  # By the same tag, a service can tell that it has this job after all.
            ticket = unanswered
        ticket = self._count(ticket, ticket.bill)

        def withdraw() -> None:
            uncounted = self._count(ticket, Bill())
            if unanswered is None:
                self.receipts.tickets.remove(uncounted)

        try:
            self._save()
        except BaseException:
            withdraw()
            raise
        job = self._deliver(prepared, ticket, price_left, withdraw)
        accepted = self._count(ticket, ticket.bill, job.id)
        self._save()
        return accepted, job

    def _deliver(
        self, prepared: PreparedJob, ticket: Ticket, price_left: float, withdraw: Callable[[], None]
    ) -> RemoteJob:
        """Hand a job to the service. ``withdraw`` is called if it has certainly not arrived."""
        backoff = Backoff()
        while True:
            try:
                return self.provider.send(prepared, ticket, price_left)
            except Exception as error:
                failure = sort_failure(error, self.provider.http_status(error), is_read=False)
                if failure is Failure.UNKNOWN:
                    if job := self._search(ticket):
                        return job
                    self._count(
                        ticket, Bill()
                    )  # The ticket stays, so the next attempt looks again.
                    raise
                if not backoff.allows(failure):
                    withdraw()
                    raise ServiceRefusal(
                        f"The service refused a job for {self.provider.name} ({error}). Nothing is "
                        "counted for it. Remove the cause, and repeat the call."
                    ) from error
            self._show(ticket, "the service is busy, sending again")
            backoff.wait()

    def _save(self) -> None:
        if self.watch.save is not None:
            self.watch.save()

    def _retry(self, ticket: Ticket) -> Retry:
        return RetryWithBackoff(ticket.name, self.provider.http_status, partial(self._show, ticket))

    def _search(self, ticket: Ticket) -> RemoteJob | None:
        retry = self._retry(ticket)
        find = partial(self.provider.find, ticket, retry)
        for delay in _SEARCH_DELAYS:
            if job := retry(find):
                return job
            time.sleep(delay)
        return retry(find)

    def _collect(self, ticket: Ticket, job: RemoteJob, is_resumed: bool = False) -> None:
        """Wait for a job and close its ticket. One that failed is an error, unless it is old."""
        state = self._final_state(ticket, job)
        retry = self._retry(ticket)
        try:
            report = retry(partial(_complete_report, job, ticket, retry))
        except (ServiceRefusal, NoAnswer) as error:
            if is_resumed and isinstance(error, Missing):
                self._give_up(ticket, "has ended, but the service no longer gives its results")
                return
            if state != DONE:
                error.add_note(f"The job ended as {state} ({job.reason()}).")
            raise
        self._close(ticket, report)
        if report.failure is None:
            self.audit.compare_bill(self.provider, job.id, report.bill, self.account.prices)
            return

        ending = "failed in part" if state == DONE else f"ended as {state}"
        message = (
            f"The job {job.id} on {self.provider.name} {ending} "
            f"({report.failure or 'the service gives no reason'}), and {report.bill.shots:,} shots "
            "are counted for it."
        )
        if not is_resumed:
            raise RuntimeError(f"{message} Repeat the call, which sends only what is missing.")
        if state != CANCELLED:
            warn(f"{message} What is missing is sent again.")

    def _final_state(self, ticket: Ticket, job: RemoteJob) -> str:
        retry = self._retry(ticket)
        delay = _FIRST_POLL
        waited = 0.0
        while (state := retry(job.state)) not in FINAL_STATES:
            if waited >= self.provider.timeout:
                raise TimeoutError(
                    f"The job {job.id} is still {state} after the device's timeout of "
                    f"{self.provider.timeout:g} s. It is counted, and stays at the service. Repeat "
                    "the call to wait for it again."
                )
            self._show(ticket, state)
            time.sleep(delay)
            waited += delay
            delay = min(1.5 * delay, self.provider.longest_poll)
        return state

    def _show(self, ticket: Ticket, state: str) -> None:
        waited = timedelta(seconds=max(0, round(time.time() - ticket.sent)))
        self.watch.status.show(f"job {ticket.name}: {state}", f"waited {waited}")

    def _count(self, ticket: Ticket, bill: Bill, job_id: str = "") -> Ticket:
        """Make ``bill`` what the ledger holds for a job. Return the ticket that says so."""
        counted = ticket._replace(counted=bill, id=job_id or ticket.id)
        self.account.ledger.add(bill.minus(ticket.counted))
        self.receipts.replace(ticket, counted)
        return counted

    def _close(self, ticket: Ticket, report: JobReport) -> None:
        merged = [outcomes.merged() for outcomes in report.outcomes]
        self.receipts.tickets.remove(self._count(ticket, report.bill))
        for key, outcomes in zip(ticket.keys, merged):
            self.receipts.add(key, outcomes)
        if report.bill.calls:
            self.provider.track([ticket.shots] * report.bill.circuits, ticket.id)

    def _give_up(self, ticket: Ticket, cause: str) -> None:
        self._close(ticket, JobReport(ticket.counted))
        warn(
            f"The saved job {ticket.id} {cause}. Its {ticket.counted.shots:,} shots stay counted, "
            "and its circuits are sent again."
        )

    @contextmanager
    def _attending(self) -> Iterator[None]:
        """On Ctrl-C, cancel the jobs that are still free. One that has begun is paid, and stays."""
        try:
            yield
        except KeyboardInterrupt:
            for ticket in reversed(self.receipts.tickets_of(self.provider)):
                with suppress(Exception):  # A job whose state is unknown stays counted.
                    self._cancel_if_queued(ticket)
            raise
        finally:
            self.watch.status.clear()

    def _cancel_if_queued(self, ticket: Ticket) -> None:
        job = self.provider.find(ticket, ask_once)
        if job is None:
            return
        ticket = self._count(ticket, ticket.bill, job.id)
        if job.state() == QUEUED:
            job.cancel()
            if job.state() == CANCELLED:
                self._close(ticket, job.report(ticket, ask_once))


def _complete_report(job: RemoteJob, ticket: Ticket, retry: Retry) -> JobReport:
    report = job.report(ticket, retry)
    received = len(report.outcomes)
    if received != len(ticket.keys) and (received or report.failure is None):
        raise ValueError(f"the reply holds {received} of {len(ticket.keys)} circuits")
    return report
