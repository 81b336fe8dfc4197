"""Keep the shots of a step that failed partway, so that they are not paid for twice."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from pennylane_icans.operators import describe
from pennylane_icans.sampling.circuit import Batch, Circuit
from pennylane_icans.sampling.providers.base import Job, Outcomes


class Receipts:
    """Outcomes by a digest of the machine, the circuit, its setting and its angles.

    Attributes:
        outcomes: what has come back
        waiting: jobs that are billed but were not fetched, with the key of each request
    """

    def __init__(self) -> None:
        self.outcomes: dict[str, list[Outcomes]] = {}
        self.waiting: list[tuple[Job, list[str]]] = []

    def __bool__(self) -> bool:
        return bool(self.outcomes or self.waiting)

    def add(self, keys: Iterable[str], outcomes: Iterable[Outcomes]) -> None:
        """Keep the outcomes of some circuits under their keys."""
        for key, found in zip(keys, outcomes):
            if found.counts.sum():
                self.outcomes.setdefault(key, []).append(found)

    def fetch(self) -> None:
        """Ask once more for each job that is waiting. One that fails again is given up."""
        while self.waiting:
            job, keys = self.waiting[0]
            with suppress(Exception):
                job.wait()
                self.add(keys, job.outcomes())
            del self.waiting[0]

    def encode(self) -> dict[str, dict[str, int]]:
        """Return, for each key, the count of each bit string, as JSON can hold it."""
        stored: dict[str, dict[str, int]] = {}
        for key, parts in self.outcomes.items():
            counts: Counter[str] = Counter()
            for bits, seen in parts:
                for row, count in zip(bits + ord("0"), seen.tolist()):
                    counts[row.tobytes().decode()] += int(count)
            stored[key] = dict(counts)
        return stored

    @classmethod
    def decode(cls, stored: dict[str, dict[str, int]]) -> Receipts:
        """Rebuild the receipts from what ``encode`` returned."""
        receipts = cls()
        for key, counts in stored.items():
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
