"""Have the user's device draw every shot, in jobs that its provider sends."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pennylane_icans import compat, patches
from pennylane_icans.sampling.circuit import Batch, Tally
from pennylane_icans.sampling.counting import Place, subsample, tally
from pennylane_icans.sampling.ledger import Ledger
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.base import Job, Outcomes, Request
from pennylane_icans.sampling.receipts import Receipts, circuit_keys
from pennylane_icans.sampling.schedule import arrange

#: The settings of a circuit that are tried before any is sent.
_SETTINGS_TO_CHECK = 8


def mcm_method(batch: Batch) -> str | None:
    """Return how to run mid-circuit measurements: as the QNode asks, or else by tree traversal.

    PennyLane's default of one shot at a time is slow, and a tracker miscounts it.
    """
    traverses = batch.circuit.has_mid_measurements and compat.traverses_trees(batch.device)
    return batch.circuit.mcm_method or ("tree-traversal" if traverses else None)


def check_runnable(batch: Batch) -> None:
    """Raise now, before any shot is spent, if the device cannot sample the circuit."""
    provider = provider_for(batch.device, mcm_method(batch))
    for setting in batch.circuit.readout.settings[:_SETTINGS_TO_CHECK]:
        provider.check(Request(batch.circuit, setting, batch.angles[0], 2))


class Shipment:
    """All the circuits of one step on one device, cut into jobs and numbered across the batches.

    What ``receipts`` holds of a circuit is not sent again.
    """

    def __init__(self, batches: Sequence[Batch], receipts: Receipts, tag: str) -> None:
        self.batches, self._tag = batches, tag
        methods = map(mcm_method, batches)
        self.provider = provider_for(batches[0].device, next(filter(None, methods), None))
        self._starts = np.cumsum([0, *(batch.shots.size for batch in batches)])
        self._wanted = wanted = np.concatenate([batch.shots for batch in batches], axis=None)
        self._found: dict[int, list[Outcomes]] = {}
        self._paid: list[tuple[list[int], list[Outcomes]]] = []
        self._waiting: list[tuple[Job, list[int]]] = []
        widest = max(s.width for batch in batches for s in batch.circuit.readout.settings)
        self.limits = self.provider.limits(widest)
        drawn = any(batch.drawn for batch in batches)
        self.schedule = arrange(wanted, self.limits, drawn)
        if receipts:
            # The same schedule as before leaves just the jobs that are missing.
            missing = np.bincount(self.schedule.place, self.schedule.shots, len(wanted)).astype(int)
            for place in np.flatnonzero(wanted).tolist():
                self._found[place] = list(receipts.outcomes.get(self._keys[place], ()))
                missing[place] -= sum(int(found.counts.sum()) for found in self._found[place])
            self.schedule = arrange(missing.clip(0), self.limits, drawn)

    def check_most(self, shots: int | None) -> None:
        """Refuse a cap on shots that the device cannot keep."""
        if shots and shots < self.limits.least_shots:
            raise ValueError(
                f"max_shots={shots} is below the {self.limits.least_shots} shots that the device "
                f"{self.provider.device.name} takes at least. Raise max_shots or leave it out."
            )

    @cached_property
    def _keys(self) -> list[str]:
        return circuit_keys(self.batches, f"{self._tag} {self.provider.label}")

    def _locate(self, place: int) -> tuple[int, Place]:
        """Return the batch of a circuit's number, and its (copy, row, setting) in that batch."""
        index = int(np.searchsorted(self._starts, place, side="right")) - 1
        _, rows, settings = self.batches[index].shots.shape
        rest, setting = divmod(place - int(self._starts[index]), settings)
        return index, (*divmod(rest, rows), setting)

    def requests(self, job: slice) -> list[Request]:
        """Return the circuits of one job. Those of one row share their array of angles."""
        requests, latest = [], None
        for place, shots in zip(
            self.schedule.place[job].tolist(), self.schedule.shots[job].tolist()
        ):
            index, (copy, row, setting) = self._locate(place)
            circuit, _, unshifted, shifts, *_ = self.batches[index]
            if latest != (index, copy, row):
                latest, (angles,) = (
                    (index, copy, row),
                    shifts.expand(unshifted[copy], np.array([row])),
                )
            requests.append(Request(circuit, circuit.readout.settings[setting], angles, shots))
        return requests

    def send(self, ledger: Ledger) -> None:
        """Run the jobs. However this ends, ``ledger`` gets what the provider bills."""
        pending: deque[tuple[Job, list[int]]] = deque()
        with patches.private_queue():
            try:
                try:
                    for part in self.schedule.jobs():
                        places = self.schedule.place[part].tolist()
                        pending.append((self.provider.submit(self.requests(part)), places))
                        if len(pending) == self.provider.in_flight:
                            self._collect(pending, ledger)
                    while pending:
                        self._collect(pending, ledger)
                except Exception:
                    while pending:  # The other jobs are paid for, so fetch their results.
                        with suppress(Exception):
                            self._collect(pending, ledger)
                    raise
            finally:
                for job, places in reversed(pending):
                    self._abandon(job, places, ledger, interrupted=True)

    def _collect(self, pending: deque[tuple[Job, list[int]]], ledger: Ledger) -> None:
        """Wait for the oldest pending job, and record its bill and its outcomes."""
        job, places = pending[0]
        try:
            job.wait()
        except Exception:
            self._abandon(*pending.popleft(), ledger, interrupted=False)
            raise
        pending.popleft()
        ledger.add(job.bill)
        outcomes = job.outcomes()
        self._paid.append((places, outcomes))
        for place, found in zip(places, outcomes):
            self._found.setdefault(place, []).append(found)
        # A device may round the shots of an outcome, but a mean and a variance need enough of them.
        for request, found in zip(job.requests, outcomes):
            if found.counts.sum() < min(request.shots, 2):
                raise RuntimeError(
                    f"The device {self.provider.device.name} returned {found.counts.sum():.0f} of "
                    f"the {request.shots} shots of a circuit. Repeat the step, which sends only "
                    "what is missing, or raise min_shots."
                )

    def _abandon(self, job: Job, places: list[int], ledger: Ledger, interrupted: bool) -> None:
        """Give a job up. If it is billed all the same, remember it so that it can be fetched."""
        bill = job.abandon(interrupted)
        ledger.add(bill)
        if bill.calls and job.can_be_fetched:
            self._waiting.append((job, places))

    def keep(self, receipts: Receipts) -> None:
        """Add what was paid for to ``receipts``."""
        for places, outcomes in self._paid:
            receipts.add((self._keys[place] for place in places), outcomes)
        receipts.waiting += [(job, [self._keys[k] for k in at]) for job, at in self._waiting]

    def tallies(self, generator: Callable[[Any], np.random.Generator]) -> list[Tally]:
        """Return the counts of each batch, once ``send`` has run."""
        found: list[list[tuple[Place, Outcomes]]] = [[] for _ in self.batches]
        for flat, outcomes in sorted(self._found.items()):
            index, place = self._locate(flat)
            if self.batches[index].drawn:
                rng = generator(self.provider.device)
                outcomes = [subsample(outcomes, int(self._wanted[flat]), rng)]
            found[index] += [(place, part) for part in outcomes]
        return list(map(tally, self.batches, found))
