"""What the stand-ins share: their jobs, their bill and their faults."""

import contextlib
import math
import time
import zlib
from collections import Counter
from dataclasses import dataclass
from unittest import mock

#: What may become of a job, as the states in which successive looks find it.
AT_ONCE = ("done",)
SLOWLY = ("queued", "queued", "running", "done")
FAILS_FREE = ("queued", "failed")
FAILS_LATE = ("running", "failed")


class Fault(Exception):
    """An HTTP status, or None for a lost connection. A service passes it on in its own way."""

    def __init__(self, status=None, message="a fault"):
        super().__init__(message)
        self.status = status


def require(condition, message):
    """Refuse a request as invalid, unless the condition holds."""
    if not condition:
        raise Fault(400, message)


@dataclass
class Job:
    """A job that a service has accepted.

    Attributes:
        content: a digest of its circuits and shots
        each: the shots of each circuit
        states: its present state, and those that later looks will find
        without_shots: a digest of its circuits alone
        follows_results: whether any results arrived whole between the job before and this one
        unlisted: how many more searches will miss it
    """

    content: int
    each: int
    circuits: int
    tags: object
    states: list
    request: object
    without_shots: int
    follows_results: bool
    unlisted: int = 0
    has_begun: bool = False

    @property
    def state(self):
        return self.states[0]

    def look(self):
        if len(self.states) > 1:
            self.has_begun |= self.state == "running"
            return self.states.pop(0)
        return self.state


class Service:
    """The base of the stand-ins.

    Attributes:
        fate: gives the states of the job with a given number, which starts at 1
        before, after: get the name of each call, before and after it takes effect, and may raise
        is_empty: says whether the next reply with results is empty
        is_garbled: says whether it is cut short
        listing_delay: gives the number of searches that miss a new job
    """

    def __init__(self):
        self.jobs = {}
        self.fate = lambda number: AT_ONCE
        self.before = self.after = lambda call: None
        self.is_empty = self.is_garbled = lambda: False
        self.listing_delay = lambda: 0
        self._has_delivered = False

    @contextlib.contextmanager
    def call(self, name):
        try:
            self.before(name)
            yield
            self.after(name)
        except Fault as fault:
            raise self.client_error(fault, name) from None

    def client_error(self, fault, call):
        """Return what the provider's client raises for a fault."""
        raise NotImplementedError

    def job(self, name):
        if name not in self.jobs:
            raise Fault(404, "no such job")
        return self.jobs[name]

    def accept(self, content, each, circuits, tags, request):
        number = len(self.jobs) + 1
        name = self.name_of(number)
        self.jobs[name] = Job(
            content=zlib.crc32(repr((content, each)).encode()),
            each=each,
            circuits=circuits,
            tags=tags,
            states=list(self.fate(number)),
            request=request,
            without_shots=zlib.crc32(repr(content).encode()),
            follows_results=self._has_delivered,
            unlisted=self.listing_delay(),
        )
        self._has_delivered = False
        return name

    def name_of(self, number):
        return f"job-{number:04d}"

    def listed(self):
        """Begin a search, and return the jobs that it can find, the latest first."""
        names = [name for name, job in reversed(self.jobs.items()) if not job.unlisted]
        for job in self.jobs.values():
            job.unlisted = max(0, job.unlisted - 1)
        return names

    def page(self, listing, token):
        """Return a page of a search and the token of the next. Even a short list has several."""
        size = max(2, math.ceil(len(listing) / 4))
        start = int(token or 0)
        end = start + size
        return listing[start:end], str(end) if end < len(listing) else None

    def cancel(self, name):
        job = self.job(name)
        if job.state not in ("queued", "running"):
            raise Fault(409, "the job has ended")
        job.has_begun |= job.state == "running"
        job.states = ["cancelled"]

    def delivered(self, text):
        """Return the text of some results as it arrives."""
        if self.is_empty():
            return ""
        if self.is_garbled():
            return text[: len(text) // 2]
        self._has_delivered = True
        return text

    def circuits_billed(self, job):
        return job.circuits if job.states[-1] == "done" else 0

    @property
    def billed_ids(self):
        return [name for name, job in self.jobs.items() if self.circuits_billed(job)]

    @property
    def billed(self):
        """(shots a circuit, circuits) of each job that is billed."""
        jobs = (self.jobs[name] for name in self.billed_ids)
        return [(job.each, self.circuits_billed(job)) for job in jobs]

    @property
    def shots(self):
        return sum(each * circuits for each, circuits in self.billed)


def raises(name, error, numbers=(1,)):
    """Make a hook that raises at the calls of one name that have the given numbers."""
    seen = Counter()

    def hook(call):
        seen[call] += 1
        if call == name and seen[call] in numbers:
            raise error

    return hook


@contextlib.contextmanager
def no_waiting():
    """Has ``time.sleep`` return at once, and collects the delays that it was asked for."""
    delays = []
    with mock.patch.object(time, "sleep", delays.append):
        yield delays
