"""Take jobs to a service and bring their outcomes back, so that no paid job is lost or sent twice.

A job's ticket is counted and saved before the job is sent, and stays in the receipts until the job
has ended and been read. So whatever interrupts this module, a later attempt finds the job again.
"""

from __future__ import annotations

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Protocol, TypeVar

from pennylane_icans.errors import warn
from pennylane_icans.progress import Status
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Request
from pennylane_icans.sampling.remote.price_audit import PriceAudit
from pennylane_icans.sampling.remote.receipts import Receipts
from pennylane_icans.sampling.remote.service import (
    CANCELLED,
    DONE,
    FINAL_STATES,
    QUEUED,
    RemoteJob,
    RemoteProvider,
    Ticket,
)
from pennylane_icans.spending.ledger import Bill, Ledger, Prices

T = TypeVar("T")

#: A read that fails is tried again for this many seconds, after delays that double.
PATIENCE = 600.0
_FIRST_DELAY, _LONGEST_DELAY = 0.5, 60.0
#: The seconds between two looks at a job that has not ended. They grow by half each time.
_FIRST_POLL, _LONGEST_POLL = 0.1, 10.0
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
                    ticket = self._count(ticket, ticket.bill, job.id)
                    self._collect(ticket, job, is_resumed=True)
                elif ticket.id:
                    self._give_up(ticket, "is unknown to the service, or to this account")
                else:
                    self._close(ticket, Bill())

    def _send(self, requests: Sequence[Request], keys: Sequence[str]) -> tuple[Ticket, RemoteJob]:
        prepared, price_left = self.provider.prepare(requests), self.account.price_left
        tag, ordered = f"icans-{secrets.token_hex(8)}", [keys[k] for k in prepared.order]
        machine, shots = self.provider.machine, requests[0].shots
        ticket = Ticket(machine, tag, ordered, shots, prepared.columns, time.time())
        self.receipts.tickets.append(ticket)
        ticket = self._count(ticket, ticket.bill)
        try:
            self._save()
        except BaseException:
            self._close(ticket, Bill())
            raise
        try:
            job = self.provider.send(prepared, ticket, price_left)
        except Exception:
            if (found := self._search(ticket)) is None:
                self._count(ticket, Bill())  # The ticket stays, so the next attempt looks again.
                raise
            job = found
        ticket = self._count(ticket, ticket.bill, job.id)
        self._save()
        return ticket, job

    def _save(self) -> None:
        if self.watch.save is not None:
            self.watch.save()

    def _search(self, ticket: Ticket) -> RemoteJob | None:
        for delay in (*_SEARCH_DELAYS, None):
            job = self.provider.find(ticket, partial(self._read, ticket))
            if job is not None or delay is None:
                break
            time.sleep(delay)
        return job

    def _collect(self, ticket: Ticket, job: RemoteJob, is_resumed: bool = False) -> None:
        """Wait for a job and close its ticket. One that failed is an error, unless it is old."""
        state = self._final_state(ticket, job)
        if state != DONE:
            ticket = self._close(ticket, *self._read(ticket, lambda: job.remains(ticket)))
            if is_resumed:
                return
            raise RuntimeError(
                f"The job {job.id} on {self.provider.device.name} ended as {state} "
                f"({self._read(ticket, job.reason) or 'the service gives no reason'}), and "
                f"{ticket.counted.shots:,} shots are counted for it. Repeat the call, which sends "
                "only what is missing."
            )
        try:
            outcomes = self._read(ticket, lambda: _all_outcomes(ticket, job))
        except ConnectionError:
            if not (is_resumed and self._answers(ticket)):
                raise
            self._give_up(ticket, "is done, but the service no longer gives its results")
            return
        self._close(ticket, ticket.bill, outcomes)
        seconds = None
        with suppress(Exception):  # The comparison can do without one job.
            seconds = job.seconds_billed()
        self.audit.compare_bill(ticket.bill, seconds, self.account.prices)

    def _final_state(self, ticket: Ticket, job: RemoteJob) -> str:
        delay, waited = _FIRST_POLL, 0.0
        while (state := self._read(ticket, job.state)) not in FINAL_STATES:
            if waited >= self.provider.timeout:
                raise TimeoutError(
                    f"The job {job.id} is still {state} after the device's timeout of "
                    f"{self.provider.timeout:g} s. It is counted, and stays at the service. Repeat "
                    "the call to wait for it again."
                )
            self._show(ticket, state)
            time.sleep(delay)
            delay, waited = min(1.5 * delay, _LONGEST_POLL), waited + delay
        return state

    def _read(self, ticket: Ticket, read: Callable[[], T]) -> T:
        """Ask the service something about a job, again and again for up to ``PATIENCE``."""
        delay, waited = _FIRST_DELAY, 0.0
        while True:
            try:
                return read()
            except Exception as error:
                if waited >= PATIENCE:
                    raise ConnectionError(
                        f"The service gave no usable answer about the job {ticket.id or ticket.tag}"
                        f" for {PATIENCE / 60:g} minutes ({error!r}). The job is counted. Repeat "
                        "the step, or resume the run: that fetches it, and does not send it again."
                    ) from error
                self._show(ticket, f"no answer ({type(error).__name__}), asking again")
            time.sleep(delay)
            delay, waited = min(2 * delay, _LONGEST_DELAY), waited + delay

    def _answers(self, ticket: Ticket) -> bool:
        with suppress(Exception):
            self.provider.find(ticket, lambda ask: ask())
            return True
        return False

    def _show(self, ticket: Ticket, state: str) -> None:
        waited = timedelta(seconds=max(0, round(time.time() - ticket.sent)))
        self.watch.status.show(f"job {ticket.id or ticket.tag}: {state}", f"waited {waited}")

    def _count(self, ticket: Ticket, bill: Bill, job_id: str = "") -> Ticket:
        """Make ``bill`` what the ledger holds for a job. Return the ticket that says so."""
        counted = ticket._replace(counted=bill, id=job_id or ticket.id)
        self.account.ledger.add(bill.minus(ticket.counted))
        self.receipts.replace(ticket, counted)
        return counted

    def _close(self, ticket: Ticket, bill: Bill, outcomes: Sequence[Outcomes] = ()) -> Ticket:
        merged = [found.merged() for found in outcomes]
        ticket = self._count(ticket, bill)
        self.receipts.tickets.remove(ticket)
        for key, found in zip(ticket.keys, merged):
            self.receipts.add(key, found)
        if bill.calls:
            self.provider.track([ticket.shots] * bill.circuits, ticket.id)
        return ticket

    def _give_up(self, ticket: Ticket, cause: str) -> None:
        self._close(ticket, ticket.counted)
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
        if (job := self.provider.find(ticket, lambda ask: ask())) is None:
            return
        ticket = self._count(ticket, ticket.bill, job.id)
        if job.state() == QUEUED:
            job.cancel()
            if job.state() == CANCELLED:
                self._close(ticket, *job.remains(ticket))


def _all_outcomes(ticket: Ticket, job: RemoteJob) -> list[Outcomes]:
    outcomes = job.outcomes(ticket)
    if len(outcomes) != len(ticket.keys):
        raise ValueError(f"the reply holds {len(outcomes)} of {len(ticket.keys)} circuits")
    return outcomes
