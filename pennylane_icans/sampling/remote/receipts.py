"""Keep the shots and jobs of a step that failed partway, so that they are not paid for twice."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.operators import describe
from pennylane_icans.sampling.providers.base import Outcomes, Provider
from pennylane_icans.sampling.providers.remote import RemoteProvider, Ticket
from pennylane_icans.sampling.stored import checked
from pennylane_icans.spending.ledger import Bill

_BILL = dict.fromkeys(Bill._fields, int)
_TICKET = {
    **dict.fromkeys(("machine", "tag", "id"), str),
    **{"keys": [str], "shots": int, "columns": [[int]], "sent": float, "counted": _BILL},
}


class Receipts:
    """What the attempts at a step have paid for.

    Attributes:
        outcomes: what has come back, by a digest of the machine, the circuit, its setting and its
            angles
        tickets: the jobs at a service that have not been read yet
        prepaid: what the earlier attempts spent on those outcomes and jobs
        job_ids: the jobs that a service has billed, or will bill, since the last finished step
    """

    def __init__(self) -> None:
        self.outcomes: dict[str, list[Outcomes]] = {}
        self.tickets: list[Ticket] = []
        self.prepaid = Bill()
        self.job_ids: list[str] = []

    def __bool__(self) -> bool:
        return bool(self.outcomes or self.tickets)

    def tickets_of(self, provider: Provider) -> list[Ticket]:
        """Return the tickets of the jobs that were sent to this very device and account."""
        if not isinstance(provider, RemoteProvider):
            return []
        return [ticket for ticket in self.tickets if ticket.machine == provider.machine]

    def add(self, keys: Iterable[str], outcomes: Iterable[Outcomes]) -> None:
        """Keep the outcomes of some circuits under their keys."""
        for key, found in zip(keys, outcomes):
            if found.counts.sum():
                self.outcomes.setdefault(key, []).append(found)

    def encode(self, spent: Bill) -> dict[str, Any]:
        """Return the receipts as JSON values, with what the attempt in progress has ``spent``."""
        stored: dict[str, dict[str, int]] = {}
        for key, parts in self.outcomes.items():
            counts: Counter[str] = Counter()
            for bits, seen in parts:
                for row, count in zip(bits + ord("0"), seen.tolist()):
                    counts[row.tobytes().decode()] += int(count)
            stored[key] = dict(counts)
        return {
            "paid": stored,
            "prepaid": self.prepaid.plus(spent)._asdict(),
            "tickets": [{**vars(own), "counted": own.counted._asdict()} for own in self.tickets],
            "job_ids": list(self.job_ids),
        }

    @classmethod
    def decode(cls, stored: dict[str, Any]) -> Receipts:
        """Rebuild the receipts from what ``encode`` returned."""
        receipts = cls()
        receipts.prepaid = Bill(**checked(stored["prepaid"], _BILL, "prepaid"))
        receipts.job_ids = checked(stored["job_ids"], [str], "job_ids")
        for ticket in checked(stored["tickets"], [_TICKET], "tickets"):
            receipts.tickets.append(Ticket(**{**ticket, "counted": Bill(**ticket["counted"])}))
        for key, counts in stored["paid"].items():
            whole = all(type(count) is int and count > 0 for count in counts.values())
            if not whole or len(set(map(len, counts))) != 1 or set("".join(counts)) - set("01"):
                raise ValueError(f"it is damaged: the outcomes of a paid circuit are {counts!r}")
            bits = np.array([list(map(int, text)) for text in counts], np.uint8)
            receipts.add([key], [Outcomes(bits, np.array(list(counts.values())))])
        return receipts


def circuit_keys(batches: Iterable[Batch], label: str) -> list[str]:
    """Return a key for each (copy, row, setting) of the batches. Equal circuits are numbered."""
    keys, seen = [], Counter[bytes]()
    for batch in batches:
        settings = _digests(batch.circuit)
        for angles in batch.angles:
            for row in batch.shifts.expand(angles, np.arange(batch.shots.shape[1])):
                for setting in settings:
                    digest = hashlib.sha256(label.encode() + setting + row.tobytes()).digest()
                    keys.append(f"{digest[:12].hex()}-{seen[digest]}")
                    seen[digest] += 1
    return keys


@lru_cache(maxsize=16)
def _digests(circuit: Circuit) -> list[bytes]:
    """Return a digest of the circuit in each of its settings, the same in every process."""
    measured: dict[Any, int] = {}

    def text(value: Any) -> str:
        return repr(_as_lists(describe(value, measured)))

    body = f"[{text(circuit.operations)}, {circuit.slots}]"
    reads = ((m.obs, m.mv, m.wires) for m in (s.measurement for s in circuit.readout.settings))
    return [hashlib.sha256((body + text(read)).encode()).digest() for read in reads]


def _as_lists(value: Any) -> Any:
    """Replace the arrays in a description by lists, whose ``repr`` leaves nothing out."""
    if isinstance(value, list | tuple):
        return type(value)(map(_as_lists, value))
    return value.tolist() if isinstance(value, np.ndarray) else value
