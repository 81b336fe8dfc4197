"""Follow a task on Amazon Braket's service, and read its results from S3."""

import json
import posixpath
from functools import partial
from http import HTTPStatus
from typing import Any

import numpy as np
from botocore import exceptions
from braket.aws import AwsQuantumTask, AwsSession
from braket.device_schema import DeviceActionType

from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.braket import outcomes_of_task
from pennylane_icans.sampling.remote.failures import Retry, ServiceRefusal
from pennylane_icans.sampling.remote.service import DONE, QUEUED, JobReport, RemoteJob, Ticket
from pennylane_icans.sampling.schedule import divide_up
from pennylane_icans.spending.ledger import Bill

_STATES = {"CREATED": QUEUED, "COMPLETED": DONE}
#: The codes of errors that say more than their status: AWS gives 400 for some that pass.
_STATUS_OF_CODE = {
    "AccessDenied": HTTPStatus.FORBIDDEN,
    "AccessDeniedException": HTTPStatus.FORBIDDEN,
    "NoSuchKey": HTTPStatus.NOT_FOUND,
    "RequestTimeout": HTTPStatus.REQUEST_TIMEOUT,
    "ResourceNotFoundException": HTTPStatus.NOT_FOUND,
    "Throttling": HTTPStatus.TOO_MANY_REQUESTS,
    "ThrottlingException": HTTPStatus.TOO_MANY_REQUESTS,
}
_CREDENTIAL_ERRORS = (
    exceptions.NoCredentialsError,
    exceptions.PartialCredentialsError,
    exceptions.SSOError,
    exceptions.TokenRetrievalError,
)


def http_status(error: Exception) -> int | None:
    """Return the status that an error of botocore stands for, if any."""
    if isinstance(error, exceptions.ClientError):
        code = error.response.get("Error", {}).get("Code")
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return _STATUS_OF_CODE.get(code, status)
    if isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError):
        return HTTPStatus.SERVICE_UNAVAILABLE
    if isinstance(error, _CREDENTIAL_ERRORS):
        return HTTPStatus.UNAUTHORIZED
    if isinstance(error, exceptions.ParamValidationError):
        return HTTPStatus.BAD_REQUEST
    return None


class BraketTask(RemoteJob):
    """A task of one circuit, or a program set. Only the circuits that ran are billed."""

    def __init__(self, task: AwsQuantumTask, session: AwsSession) -> None:
        self.id = task.id
        self._task = task
        self._session = session

    @property
    def _description(self) -> dict[str, Any]:
        return self._task.metadata(use_cached_value=True)

    def state(self) -> str:
        status = self._task.metadata()["status"]
        return _STATES.get(status, status.lower())

    def reason(self) -> str:
        return self._description.get("failureReason") or ""

    def cancel(self) -> None:
        self._task.cancel()

    def report(self, ticket: Ticket, retry: Retry) -> JobReport:
        is_completed = self._description["status"] == "COMPLETED"
        if self._task.action_type != DeviceActionType.OPENQASM_PROGRAM_SET:
            if not is_completed:
                return JobReport(Bill(), failure=self.reason())
            (columns,) = ticket.columns
            return JobReport(ticket.bill, [outcomes_of_task(self._task.result(), columns)])
        if not is_completed:
            return self._report_of_unfinished_set(ticket, retry)
        return self._report_of_set(self._download(*self._results_file), ticket, retry)

    @property
    def _results_file(self) -> tuple[str, str]:
        """The bucket and the key of the file that holds the results, or names those that do."""
        directory = self._description["outputS3Directory"]
        return self._description["outputS3Bucket"], f"{directory}/{self._task.RESULTS_FILENAME}"

    def _download(self, bucket: str, key: str) -> dict[str, Any]:
        return json.loads(self._session.retrieve_s3_object_body(bucket, key))

    def _report_of_unfinished_set(self, ticket: Ticket, retry: Retry) -> JobReport:
        """Some circuits of a set that failed or was cancelled may have run, and left results."""

        def results_if_any() -> dict[str, Any] | None:
            try:
                return self._download(*self._results_file)
            except exceptions.ClientError as error:
                if http_status(error) == HTTPStatus.NOT_FOUND:
                    return None
                raise

        shots = self._description.get("numSuccessfulShots")
        try:
            results = None if shots == 0 else retry(results_if_any)
        except ServiceRefusal:
            if shots:  # These results exist, so they must not be bought again.
                raise
            return JobReport(ticket.bill, failure=self.reason())  # Any part may have run.
        if results is None:
            bill = ticket.bill_for(divide_up(shots or 0, ticket.shots))
            return JobReport(bill, failure=self.reason())
        report = self._report_of_set(results, ticket, retry)
        if report.failure is None:  # Every circuit has run, so nothing is missing.
            return report
        reasons = dict.fromkeys(filter(None, (self.reason(), report.failure)))
        return report._replace(failure="; ".join(reasons))

    def _report_of_set(self, results: dict[str, Any], ticket: Ticket, retry: Retry) -> JobReport:
        """Read a set's results. The SDK would fetch their parts without the user's session."""
        bucket, root = results.get("s3Location") or ("", "")

        def resolved(part: str | dict[str, Any], directory: str) -> dict[str, Any]:
            if isinstance(part, dict):
                return part
            return retry(partial(self._download, bucket, f"{directory}/{part}"))

        outcomes = []
        failures = []
        for program, columns in zip(results["programResults"], ticket.columns, strict=True):
            directory = posixpath.dirname(f"{root}/{program}") if isinstance(program, str) else root
            (executable,) = resolved(program, root)["executableResults"]
            result = resolved(executable, directory)
            if "failureMetadata" in result:
                failures.append(result["failureMetadata"]["failureReason"])
                outcomes.append(Outcomes.empty(len(columns)))
            else:
                outcomes.append(_outcomes_of_executable(result, columns, ticket.shots))
        bill = ticket.bill_for(len(outcomes) - len(failures))
        return JobReport(bill, outcomes, failures[0] if failures else None)


def _outcomes_of_executable(result: dict[str, Any], columns: list[int], shots: int) -> Outcomes:
    """A device gives either its shots, or their histogram."""
    positions = [result["measuredQubits"].index(qubit) for qubit in columns]
    if result.get("measurements"):
        return Outcomes.of_samples(np.array(result["measurements"])[:, positions], len(columns))
    histogram = result["measurementProbabilities"]
    bits = [[int(outcome[position]) for position in positions] for outcome in histogram]
    return Outcomes.of_frequencies(bits, list(histogram.values()), shots)
