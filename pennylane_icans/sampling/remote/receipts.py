"""Keep the shots and jobs of a step that failed partway, so that they are not paid for twice."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.operators import describe
from pennylane_icans.sampling.outcomes import Outcomes
from pennylane_icans.sampling.providers.base import Provider
from pennylane_icans.sampling.remote.service import RemoteProvider, Ticket
from pennylane_icans.sampling.stored import checked
from pennylane_icans.spending.ledger import Bill

_BILL_FORM = {"shots": int, "circuits": int, "calls": int}
_TICKET_FORM = {
    "machine": str,
    "tag": str,
    "keys": [str],
    "shots": int,
    "columns": [[int]],
    "sent": float,
    "id": str,
    "counted": _BILL_FORM,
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

    def unanswered_like(self, ticket: Ticket) -> Ticket | None:
        """Return the ticket of an equal job that seemed not to arrive when it was sent before."""
        for earlier in self.tickets:
            is_equal = earlier.keys == ticket.keys and earlier.shots == ticket.shots
            if is_equal and earlier.machine == ticket.machine and not earlier.id:
                return earlier
        return None

    def replace(self, old: Ticket, new: Ticket) -> None:
        """Put a later ticket of a job in the place of an earlier one, and keep ``job_ids`` true."""
        self.tickets[self.tickets.index(old)] = new
        if new.is_billed and not old.is_billed:
            self.job_ids.append(new.id)
        elif not new.is_billed and new.id in self.job_ids:
            self.job_ids.remove(new.id)

    def add(self, key: str, outcomes: Outcomes) -> None:
        """Keep the outcomes of a circuit under its key."""
        if outcomes.shots:
            self.outcomes.setdefault(key, []).append(outcomes)

    def encode(self, spent: Bill) -> dict[str, Any]:
        """Return the receipts as JSON values, with what the attempt in progress has ``spent``."""
        tickets = [
            {**ticket._asdict(), "counted": ticket.counted._asdict()} for ticket in self.tickets
        ]
        return {
            "paid": {key: _encode_outcomes(parts) for key, parts in self.outcomes.items()},
            "prepaid": self.prepaid.plus(spent)._asdict(),
            "tickets": tickets,
            "job_ids": list(self.job_ids),
        }

    @classmethod
    def decode(cls, stored: dict[str, Any]) -> Receipts:
        """Rebuild the receipts from what ``encode`` returned."""
        receipts = cls()
        receipts.prepaid = Bill(**checked(stored["prepaid"], _BILL_FORM, "prepaid"))
        receipts.job_ids = checked(stored["job_ids"], [str], "job_ids")
        for fields in checked(stored["tickets"], [_TICKET_FORM], "tickets"):
            counted = Bill(**fields.pop("counted"))
            receipts.tickets.append(Ticket(**fields, counted=counted))
        for key, counts in stored["paid"].items():
            receipts.add(key, _decode_outcomes(counts))
        return receipts


def _encode_outcomes(parts: Iterable[Outcomes]) -> dict[str, int]:
    """Return the count of each bit string, such as ``{"01": 3}``."""
    counts: Counter[str] = Counter()
    for outcomes in parts:
        characters = outcomes.bits + ord("0")
        for row, count in zip(characters, outcomes.counts.tolist()):
            counts[row.tobytes().decode()] += int(count)
    return dict(counts)


def _decode_outcomes(counts: dict[str, int]) -> Outcomes:
    are_counts = all(type(count) is int and count > 0 for count in counts.values())
    are_bits = set("".join(counts)) <= set("01")
    widths = set(map(len, counts))
    if not (are_counts and are_bits and len(widths) == 1):
        raise ValueError(f"it is damaged: the outcomes of a paid circuit are {counts!r}")
    bits = np.array([list(map(int, text)) for text in counts], np.uint8)
    return Outcomes(bits, np.array(list(counts.values())))


def circuit_keys(batches: Iterable[Batch], label: str) -> list[str]:
    """Return a key for each (copy, row, setting) of the batches. Equal circuits are numbered."""
    keys = []
    occurrences: Counter[bytes] = Counter()
    for batch in batches:
        settings = _digests(batch.circuit)
        for angles in batch.angles:
            for row in batch.shifts.expand(angles, np.arange(batch.shots.shape[1])):
                for setting in settings:
                    digest = hashlib.sha256(label.encode() + setting + row.tobytes()).digest()
                    keys.append(f"{digest[:12].hex()}-{occurrences[digest]}")
                    occurrences[digest] += 1
    return keys


@lru_cache(maxsize=16)
def _digests(circuit: Circuit) -> list[bytes]:
    """Return a digest of the circuit in each of its settings, the same in every process."""
    mid_measurements: dict[Any, int] = {}

    def text(value: Any) -> str:
        return repr(_as_lists(describe(value, mid_measurements)))

    body = f"[{text(circuit.operations)}, {circuit.slots}]"
    digests = []
    for setting in circuit.readout.settings:
        measurement = setting.measurement
        read = text((measurement.obs, measurement.mv, measurement.wires))
        digests.append(hashlib.sha256((body + read).encode()).digest())
    return digests


def _as_lists(value: Any) -> Any:
    """Replace the arrays in a description by lists, whose ``repr`` leaves nothing out."""
    if isinstance(value, list | tuple):
        return type(value)(map(_as_lists, value))
    return value.tolist() if isinstance(value, np.ndarray) else value
