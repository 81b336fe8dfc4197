"""Sort the failures of a service, in one way for all providers, and retry those that may pass."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from http import HTTPStatus
from typing import Protocol

_FIRST_DELAY = 0.5
_LONGEST_DELAY = 60.0
#: The service has not finished with such a request, or has not begun it.
_UNSETTLED = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.CONFLICT, HTTPStatus.TOO_EARLY


class Failure(Enum):
    """What a failed request says about the next one."""

    #: The service did nothing, and would answer alike again.
    REFUSED = auto()
    #: The same request can do no harm, and may succeed.
    PASSING = auto()
    #: Neither is known. A job that was being sent may have arrived.
    UNKNOWN = auto()


#: The seconds for which a request is tried again.
PATIENCE = {Failure.REFUSED: 0.0, Failure.PASSING: 600.0, Failure.UNKNOWN: 30.0}


class HttpError(Exception):
    """An answer that is no success, from a client that does not raise by itself."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class ServiceRefusal(RuntimeError):
    """The service refused a request for good."""


class NoAnswer(ConnectionError):
    """The service gave no usable answer, however often it was asked."""


class Missing(NoAnswer):
    """The service kept answering that it does not have what was asked for."""


def sort_failure(error: Exception, status: int | None, is_read: bool) -> Failure:
    """Sort an error by its HTTP status. A read changes nothing, so more of its failures pass."""
    if status == HTTPStatus.TOO_MANY_REQUESTS:
        return Failure.PASSING
    if status == HTTPStatus.NOT_FOUND and is_read:  # A new job, or its results, may appear late.
        return Failure.PASSING
    if status is not None and 400 <= status < 500 and status not in _UNSETTLED:
        return Failure.REFUSED
    is_outage = status is not None or isinstance(error, OSError)
    return Failure.PASSING if is_outage and is_read else Failure.UNKNOWN


class Backoff:
    """Waits between the tries of one request, for delays that double.

    Attributes:
        waited: the seconds of all its delays so far
    """

    def __init__(self) -> None:
        self.waited = 0.0
        self._delay = _FIRST_DELAY

    def allows(self, failure: Failure) -> bool:
        """Return whether there is time left to try again after such a failure."""
        return self.waited < PATIENCE[failure]

    def wait(self) -> None:
        """Sleep until the next try."""
        time.sleep(self._delay)
        self.waited += self._delay
        self._delay = min(2 * self._delay, _LONGEST_DELAY)


class Retry(Protocol):
    """Asks a service one thing, and asks again for as long as that may still succeed."""

    def __call__[T](self, ask: Callable[[], T]) -> T: ...


def ask_once[T](ask: Callable[[], T]) -> T:
    """The ``Retry`` of a caller that cannot wait."""
    return ask()


@dataclass(frozen=True)
class RetryWithBackoff:
    """The ``Retry`` for the reads about one job. Reads may nest, and only the innermost retries.

    Attributes:
        job: what a message calls the job
        http_status: gives the status behind an error of the provider's client, if there is one
        show: tells the user why the run is waiting
    """

    job: str
    http_status: Callable[[Exception], int | None]
    show: Callable[[str], None]

    def __call__[T](self, ask: Callable[[], T]) -> T:
        backoff = Backoff()
        while True:
            try:
                return ask()
            except ServiceRefusal, NoAnswer:
                raise
            except Exception as error:
                status = error.status if isinstance(error, HttpError) else self.http_status(error)
                failure = sort_failure(error, status, is_read=True)
                if not backoff.allows(failure):
                    raise self._final_error(error, status, failure) from error
                self.show(f"no answer ({type(error).__name__}), asking again")
            backoff.wait()

    def _final_error(self, error: Exception, status: int | None, failure: Failure) -> Exception:
        remedy = "the step, or resume the run: that fetches it, and does not send it again."
        if failure is Failure.REFUSED:
            return ServiceRefusal(
                f"The service refused to answer about the job {self.job} ({error}). The job is "
                f"counted. Once the credentials that sent it may read it, repeat {remedy}"
            )
        seconds = PATIENCE[failure]
        waited = f"{seconds / 60:g} minutes" if seconds >= 120 else f"{seconds:g} seconds"
        kind = Missing if status == HTTPStatus.NOT_FOUND else NoAnswer
        return kind(
            f"The service gave no usable answer about the job {self.job} for {waited} "
            f"({error!r}). The job is counted. Repeat {remedy}"
        )
