"""Send tapes to a device in jobs that it accepts, and count each job as it finishes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml

from pennylane_icans import compat
from pennylane_icans.errors import whole_number
from pennylane_icans.sampling.circuit import Ledger

#: Devices keep every sample of a tape in memory, so no tape asks for more than this.
_MOST_SHOTS = 1_000_000
#: Probabilities that the results of one job may hold.
_MOST_ENTRIES = 1 << 26

_seed_streams: WeakKeyDictionary[Any, np.random.Generator] = WeakKeyDictionary()


class Request(NamedTuple):
    """A tape, and the call ``deliver(place, result, shots)`` that takes its result."""

    tape: Any
    deliver: Callable[[Any, Any, int], None]
    place: Any


def run_requests(
    device: Any, mcm_method: str | None, requests: Sequence[Request], ledger: Ledger
) -> None:
    """Run the requests in as few jobs as the device allows."""
    for job in _jobs(device, requests):
        tapes = [request.tape for request in job]
        tracked = _tracked(device)
        try:
            with _fresh_seed(device):
                results = qml.execute(
                    tapes, device, diff_method=None, cache=False, mcm_method=mcm_method
                )
        except BaseException:
            # A tracker may have seen part of the job run.
            shots, circuits = np.subtract(_tracked(device), tracked).tolist()
            ledger.shots += shots
            ledger.circuits += circuits
            raise
        ledger.shots += sum(tape.shots.total_shots for tape in tapes)
        ledger.circuits += len(tapes)
        ledger.calls += 1
        for request, result in zip(job, results):
            request.deliver(request.place, result, request.tape.shots.total_shots)


def _tracked(device: Any) -> tuple[int, int]:
    totals = device.tracker.totals
    return totals.get("shots", 0), totals.get("executions", 0)


def _jobs(device: Any, requests: Sequence[Request]) -> Iterator[list[Request]]:
    most_shots = min(_cap(device, "max_shots") or _MOST_SHOTS, _MOST_SHOTS)
    widest = max((len(request.tape.measurements[0].wires) for request in requests), default=0)
    most_circuits = min(
        _cap(device, "max_circuits") or _MOST_ENTRIES, max(1, _MOST_ENTRIES >> min(widest, 22))
    )
    if compat.is_qiskit_remote(device) or compat.fixed_simulator_seed(device) is not None:
        most_circuits = 1
    # Where the device would split a batch into jobs itself, split it here, so that each is counted.
    one_count_a_job = compat.is_legacy(device)
    groups: dict[int, list[Request]] = defaultdict(list)
    for request in requests:
        shots = request.tape.shots.total_shots
        for start in range(0, shots, most_shots):
            part = min(most_shots, shots - start)
            tape = request.tape if part == shots else request.tape.copy(shots=part)
            groups[part if one_count_a_job else 0].append(request._replace(tape=tape))
    for group in groups.values():
        for start in range(0, len(group), most_circuits):
            yield group[start : start + most_circuits]


def _cap(device: Any, name: str) -> int | None:
    """The cap that the device, its Qiskit backend or that backend's configuration declares."""
    backend: Any = getattr(device, "backend", None)
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    caps = [getattr(owner, name, None) for owner in (device, backend, configuration)]
    if name == "max_circuits":
        caps.append(getattr(configuration, "max_experiments", None))
    return min((whole_number(name, cap, 1) for cap in caps if cap), default=None)


def _fresh_seed(device: Any) -> AbstractContextManager[None]:
    """A Qiskit simulator with a fixed seed repeats its samples, so each job gets a new one."""
    seed = compat.fixed_simulator_seed(device)
    if seed is None:
        return nullcontext()
    if device not in _seed_streams:
        _seed_streams[device] = np.random.default_rng(seed)
    return compat.simulator_seed(device, int(_seed_streams[device].integers(2**62)))
