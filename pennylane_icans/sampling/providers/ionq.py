"""Run jobs on IonQ's service, with the circuits and the client of the ``pennylane-ionq`` plugin.

The plugin's own ``execute`` does not tell a job's id, sends a job again if the reply is lost, and
waits for ever for one that was cancelled.
"""

from __future__ import annotations

import copy
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Request, bind_requests
from pennylane_icans.sampling.providers.plain import Plugin
from pennylane_icans.sampling.remote import service as remote
from pennylane_icans.sampling.remote.service import (
    PreparedJob,
    RemoteJob,
    RemoteProvider,
    Retry,
    Ticket,
)
from pennylane_icans.sampling.schedule import Limits
from pennylane_icans.spending.ledger import Bill

#: Debiasing spreads the shots of a circuit over many variants of it, and needs this many.
DEBIASING_SHOTS = 2500
#: A job without an id is looked for among this many pages of the latest jobs.
_PAGES = 20
_STATES = {
    "submitted": remote.QUEUED,
    "ready": remote.QUEUED,
    "completed": remote.DONE,
    "canceled": remote.CANCELLED,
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
    def label(self) -> str:
        return f"{super().label} {self.plugin.target}"

    @property
    def has_noise_model(self) -> bool:
        return self.plugin.target != "simulator" or self.plugin.noise_model not in (None, "ideal")

    def limits(self, batches: Sequence[Batch]) -> Limits:
        limits = super().limits(batches)
        if (self.plugin.error_mitigation or {}).get("debiasing"):
            limits = limits._replace(least_shots=max(limits.least_shots, DEBIASING_SHOTS))
        return limits

    def check(self, request: Request) -> None:
        for option in ("dry_run", "sharpen"):
            if getattr(self.plugin, option):
                raise ValueError(
                    f"The device has {option}=True, so its results are not the frequencies of its "
                    "shots. Leave that out. To see a step's price without running it, use quote."
                )
        super().check(request)

    def prepare(self, requests: Sequence[Request]) -> PreparedJob:
        plugin, qubits = copy.copy(self.plugin), []
        plugin.reset(len(requests))
        for index, (operations, request) in enumerate(zip(bind_requests(requests), requests)):
            body, basis, wires = self.native_circuit(operations, request.setting)
            # The service fails a circuit without gates.
            plugin.batch_apply(body + basis or [qml.RZ(0.0, wires[0])], circuit_index=index)
            qubits.append(plugin.wires.indices(wires))
        return PreparedJob(plugin.job, list(range(len(requests))), qubits)

    def send(self, prepared: PreparedJob, ticket: Ticket, price_left: float) -> RemoteJob:
        metadata = {**prepared.payload.get("metadata", {}), remote.TAG_KEY: ticket.tag}
        job = {**prepared.payload, "shots": ticket.shots, "metadata": metadata}
        return _IonQJob(self, _content(self.client().post("jobs", job))["id"])

    def find(self, ticket: Ticket, retry: Retry) -> RemoteJob | None:
        def ours(jobs: list[dict[str, Any]]) -> RemoteJob | None:
            tags = {(job.get("metadata") or {}).get(remote.TAG_KEY): job["id"] for job in jobs}
            return _IonQJob(self, tags[ticket.tag]) if ticket.tag in tags else None

        def by_id() -> RemoteJob | None:
            response = self.client().get(f"jobs/{ticket.id}")
            return None if response.status_code in (403, 404) else ours([_content(response)])

        if ticket.id:
            return retry(by_id)
        query: dict[str, Any] = {"limit": 100}
        for _ in range(_PAGES):
            page = retry(lambda: _content(self.client().get("jobs", query)))
            if (job := ours(page["jobs"])) or not page.get("next"):
                break
            query["next"] = page["next"]
        return job

    def client(self) -> Any:
        """Return the plugin's client without its retries, which would post a job twice."""
        from pennylane_ionq.api_client import APIClient

        return APIClient(api_key=self.plugin.api_key, timeout=self.plugin.timeout, max_retries=0)


def _content(response: Any) -> Any:
    if response.status_code not in (200, 201):
        raise RuntimeError(f"IonQ answered with status {response.status_code}: {response.text}")
    return response.json()


class _IonQJob(RemoteJob):
    def __init__(self, provider: IonQ, job_id: str) -> None:
        self._provider, self._client, self.id = provider, provider.client(), job_id
        self._described: dict[str, Any] = {}

    def state(self) -> str:
        self._described = _content(self._client.get(f"jobs/{self.id}"))
        state = self._described["status"].lower()
        return _STATES.get(state, state)

    def outcomes(self, ticket: Ticket) -> list[Outcomes]:
        self.state()  # The address of the results may come later than the state.
        found = _content(self._client.get(self._described["results"]["probabilities"]["url"]))
        is_nested = all(isinstance(value, dict) for value in found.values())
        rng = np.random.default_rng(zlib.crc32(self.id.encode()))
        outcomes = []
        for histogram, qubits in zip(found.values() if is_nested else [found], ticket.columns):
            chances = np.array(list(histogram.values()), float)
            chances /= chances.sum()
            # The ideal simulator gives exact probabilities, from which shots must still be drawn.
            counts = rng.multinomial(ticket.shots, chances)
            if self._provider.has_noise_model:  # This rounds so that the counts keep their sum.
                counts = np.diff(np.rint(np.cumsum(chances) * ticket.shots), prepend=0)
            bits = [[int(state) >> qubit & 1 for qubit in qubits] for state in histogram]
            outcomes.append(Outcomes(np.array(bits, np.uint8), counts))
        return outcomes

    def remains(self, ticket: Ticket) -> tuple[Bill, list[Outcomes]]:
        """Only a job that was cancelled before it began is known to be free."""
        is_free = self._described["status"] == "canceled" and not self._described.get("started_at")
        return Bill() if is_free else ticket.bill, []

    def cancel(self) -> None:
        import requests

        client = self._client
        address, timeout = client.join_path(f"jobs/{self.id}/status/cancel"), client.TIMEOUT_SECONDS
        _content(requests.put(address, headers=client.HEADERS, timeout=timeout or None))

    def reason(self) -> str | None:
        return (self._described.get("failure") or {}).get("message")
