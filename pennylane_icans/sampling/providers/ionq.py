"""Run jobs on IonQ's service, with the circuits and the client of the ``pennylane-ionq`` plugin.

The plugin's own ``execute`` does not tell a job's id, sends a job again if the reply is lost, and
waits for ever for one that was cancelled.
"""

import copy
import json
import zlib
from collections.abc import Hashable, Sequence
from functools import partial
from http import HTTPStatus
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Request, bind_requests
from pennylane_icans.sampling.providers.plain import Plugin
from pennylane_icans.sampling.remote.failures import HttpError, Retry
from pennylane_icans.sampling.remote.service import (
    CANCELLED,
    DONE,
    QUEUED,
    TAG_KEY,
    JobReport,
    PreparedJob,
    RemoteJob,
    RemoteProvider,
    Ticket,
)
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill

#: Debiasing spreads the shots of a circuit over many variants of it, and needs this many.
_DEBIASING_SHOTS = 500
#: What one job may hold, over all its circuits.
_MOST_CIRCUITS = 5000
_MOST_GATES = 150_000
_MOST_BYTES = 10_000_000
#: The most gates that a change to a Pauli basis adds on one wire.
_BASIS_GATES = 3
#: The most bytes of such a gate, and what other angles may add to the text of any gate.
_GATE_BYTES = 64
_ANGLE_BYTES = 24
_SEED_LIMIT = 2**31
#: A job without an id is looked for among this many pages of the latest jobs.
_PAGES = 20
_STATES = {
    "submitted": QUEUED,
    "ready": QUEUED,
    "started": "running",
    "completed": DONE,
    "canceled": CANCELLED,
}


def submits_as_usual(plugin: Any) -> bool:
    """Return whether an IonQ device sends its jobs as the plugin does, and not in its own way."""
    return getattr(plugin._submit_job, "__module__", None) == "pennylane_ionq.device"


class IonQ(Plugin, RemoteProvider):
    """A job holds many circuits at one shot count, and returns a histogram for each."""

    @property
    def plugin(self) -> Any:
        """The plugin's device, without PennyLane's wrapper."""
        return self.device.target_device

    @property
    def name(self) -> str:
        return f"IonQ's {self.plugin.target}"

    @property
    def label(self) -> str:
        return f"{super().label} {self.plugin.target}"

    @property
    def _is_qpu(self) -> bool:
        return self.plugin.target != "simulator"

    @property
    def has_noise_model(self) -> bool:
        return self._is_qpu or self.plugin.noise_model not in (None, "ideal")

    @property
    def usual_prices(self) -> str | None:
        if not self._is_qpu:
            return None
        return (
            "icans.Prices(shot=..., job=...), with what the gates of one shot cost and the least "
            "price of a job in your agreement with IonQ"
        )

    def limits(self, batches: Sequence[Batch]) -> Limits:
        limits = super().limits(batches)
        if (self.plugin.error_mitigation or {}).get("debiasing"):
            limits = limits._replace(least_shots=max(limits.least_shots, _DEBIASING_SHOTS))
        gates = self.largest(batches, self._gates_of, "gates")
        size = self.largest(batches, self._bytes_of, "bytes")
        most_circuits = min(
            limits.most_circuits,
            _MOST_CIRCUITS,
            self.circuits_within(_MOST_GATES, gates, "gates"),
            self.circuits_within(_MOST_BYTES, size, "bytes"),
        )
        return self.with_declared_limits(limits._replace(most_circuits=most_circuits))

    def _gates_of(self, request: Request) -> int:
        """Bound the gates of a circuit in any of its settings."""
        gates = self.prepare([request]).payload["input"]["circuit"]
        return len(gates) + _BASIS_GATES * len(self.device.wires)

    def _bytes_of(self, request: Request) -> int:
        """Bound the size of a job of one circuit, at any angles and in any of its settings."""
        job = self.prepare([request]).payload
        for_angles = _ANGLE_BYTES * len(job["input"]["circuit"])
        for_basis = _GATE_BYTES * _BASIS_GATES * len(self.device.wires)
        return len(json.dumps(job)) + for_angles + for_basis

    def check(self, request: Request) -> None:
        for option in ("dry_run", "sharpen"):
            if getattr(self.plugin, option):
                raise ValueError(
                    f"The device has {option}=True, so its results are not the frequencies of its "
                    "shots. Leave that out. To see a step's price without running it, use quote."
                )
        super().check(request)

    def flip(self, wire: Hashable) -> Operator:
        from pennylane_ionq.ops import GPI

        return GPI(0.0, wires=[wire]) if self.plugin.gateset == "native" else super().flip(wire)

    def _doing_nothing(self, wire: Hashable) -> list[Operator]:
        """The service fails a circuit without gates."""
        if self.plugin.gateset == "native":
            return [self.flip(wire), self.flip(wire)]
        return [qml.RZ(0.0, wires=[wire])]

    def http_status(self, error: Exception) -> int | None:
        return error.status if isinstance(error, HttpError) else None

    def prepare(self, requests: Sequence[Request]) -> PreparedJob:
        plugin = copy.copy(self.plugin)
        plugin.reset(len(requests))
        columns = []
        for index, (operations, request) in enumerate(zip(bind_requests(requests), requests)):
            circuit = self.native_circuit(operations, request.setting)
            gates = circuit.body + circuit.basis_change
            plugin.batch_apply(gates or self._doing_nothing(circuit.measured[0]), index)
            columns.append(plugin.wires.indices(circuit.measured))
        return PreparedJob(plugin.job, list(range(len(requests))), columns)

    def send(self, prepared: PreparedJob, ticket: Ticket, price_left: float) -> RemoteJob:
        job = {**prepared.payload, "shots": ticket.shots}
        job["metadata"] = {**job.get("metadata", {}), TAG_KEY: ticket.tag}
        if self._is_qpu:  # Left to itself, the service begins to debias once the shots suffice.
            mitigation = {"debiasing": False, **(self.plugin.error_mitigation or {})}
            job["settings"] = {**job.get("settings", {}), "error_mitigation": mitigation}
        if self.plugin.noise_seed is not None:
            seed = self.fresh_seed(self.plugin.noise_seed, _SEED_LIMIT)
            job["noise"] = {**job["noise"], "seed": seed}
        return _IonQJob(self, _content(self.client().post("jobs", job))["id"])

    def find(self, ticket: Ticket, retry: Retry) -> RemoteJob | None:
        if ticket.id:
            response = self.client().get(f"jobs/{ticket.id}")
            if response.status_code == HTTPStatus.NOT_FOUND:
                return None
            return self._tagged(ticket, [_content(response)])
        query: dict[str, Any] = {"limit": 100}
        for _ in range(_PAGES):
            page = retry(partial(self.get, "jobs", query))
            if job := self._tagged(ticket, page["jobs"]):
                return job
            if not page.get("next"):
                break
            query = {**query, "next": page["next"]}
        return None

    def _tagged(self, ticket: Ticket, jobs: list[dict[str, Any]]) -> RemoteJob | None:
        for job in jobs:
            if (job.get("metadata") or {}).get(TAG_KEY) == ticket.tag:
                return _IonQJob(self, job["id"])
        return None

    def client(self) -> Any:
        """Return the plugin's client without its retries, which would post a job twice."""
        from pennylane_ionq.api_client import APIClient

        try:
            return APIClient(
                api_key=self.plugin.api_key, timeout=self.plugin.timeout, max_retries=0
            )
        except PermissionError as error:  # There is no key.
            raise HttpError(HTTPStatus.UNAUTHORIZED, str(error)) from error

    def get(self, path: str, query: dict[str, Any] | None = None) -> Any:
        """Return what the service has at a path."""
        return _content(self.client().get(path, query))


def _content(response: Any) -> Any:
    status = response.status_code
    if status not in (HTTPStatus.OK, HTTPStatus.CREATED):
        raise HttpError(status, f"IonQ answered with status {status}: {response.text}")
    return response.json()


class _IonQJob(RemoteJob):
    def __init__(self, provider: IonQ, job_id: str) -> None:
        self.id = job_id
        self._provider = provider
        self._description: dict[str, Any] = {}

    def state(self) -> str:
        self._description = self._provider.get(f"jobs/{self.id}")
        state = self._description["status"].lower()
        return _STATES.get(state, state)

    def reason(self) -> str:
        failure = self._description.get("failure") or {}
        return ": ".join(str(failure[key]) for key in ("code", "message") if failure.get(key))

    def report(self, ticket: Ticket, retry: Retry) -> JobReport:
        # Asking anew gets the address of the results, which may come later than the state.
        if self.state() != DONE:  # IonQ releases the credit of a job that fails or is cancelled.
            return JobReport(Bill(), failure=self.reason())
        probabilities = (self._description.get("results") or {}).get("probabilities") or {}
        results = self._provider.get(probabilities["url"]) if probabilities.get("url") else {}
        if not results:
            raise HttpError(HTTPStatus.NOT_FOUND, "the reply with its results is empty")
        is_nested = all(isinstance(value, dict) for value in results.values())
        histograms = list(results.values()) if is_nested else [results]
        rng = np.random.default_rng(zlib.crc32(self.id.encode()))
        outcomes = [
            self._outcomes(histogram, qubits, ticket.shots, rng)
            for histogram, qubits in zip(histograms, ticket.columns)
        ]
        return JobReport(ticket.bill, outcomes)

    def _outcomes(
        self, histogram: dict[str, float], qubits: list[int], shots: int, rng: np.random.Generator
    ) -> Outcomes:
        """Read a histogram, in whose keys the first qubit is the lowest bit."""
        bits = [[(int(state) >> qubit) & 1 for qubit in qubits] for state in histogram]
        chances = np.array(list(histogram.values()), float)
        if self._provider.has_noise_model:
            return Outcomes.of_frequencies(bits, chances, shots)
        # The ideal simulator gives exact probabilities, from which shots must still be drawn.
        return Outcomes(np.array(bits, np.uint8), rng.multinomial(shots, chances / chances.sum()))

    def cancel(self) -> None:
        import requests

        client = self._provider.client()
        address = client.join_path(f"jobs/{self.id}/status/cancel")
        timeout = client.TIMEOUT_SECONDS or None
        _content(requests.put(address, headers=client.HEADERS, timeout=timeout))
