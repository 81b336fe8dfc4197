"""Have the user's device draw every shot, in jobs that its provider sends."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.counting import Place, subsample
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.base import Outcomes, Request
from pennylane_icans.sampling.remote.courier import Courier
from pennylane_icans.sampling.remote.receipts import Receipts, circuit_keys
from pennylane_icans.sampling.schedule import arrange
from pennylane_icans.spending.ledger import Ledger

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


class Submission:
    """All the circuits of one step on one device, cut into jobs and numbered across the batches.

    What ``receipts`` holds of a circuit is not sent again.

    Attributes:
        schedule: the circuits that remain to be sent
        planned: what all of them would cost if nothing had been paid for
    """

    def __init__(self, batches: Sequence[Batch], receipts: Receipts, tag: str) -> None:
        self.batches, self._tag = batches, tag
        methods = map(mcm_method, batches)
        self.provider = provider_for(batches[0].device, next(filter(None, methods), None))
        self._starts = np.cumsum([0, *(batch.shots.size for batch in batches)])
        self._wanted = wanted = np.concatenate([batch.shots for batch in batches], axis=None)
        self._found: dict[int, list[Outcomes]] = {}
        self._paid: list[tuple[list[int], list[Outcomes]]] = []
        self.limits = self.provider.limits(batches)
        drawn = any(batch.drawn for batch in batches)
        self.schedule = arrange(wanted, self.limits, drawn)
        self.planned = self.schedule.bill
        if receipts:
            # The same schedule as before leaves just the jobs that are missing.
            missing = np.bincount(self.schedule.place, self.schedule.shots, len(wanted)).astype(int)
            awaited: Counter[str] = Counter()
            for ticket in receipts.tickets_of(self.provider):  # Only a quote meets any of these.
                shots = ticket.shots * ticket.counted.calls
                awaited.update({key: n * shots for key, n in Counter(ticket.keys).items()})
            self._take(receipts)
            for place, outcomes in self._found.items():
                received = sum(int(found.counts.sum()) for found in outcomes)
                missing[place] -= received + awaited[self._keys[place]]
            self.schedule = arrange(missing.clip(0), self.limits, drawn)

    def _take(self, receipts: Receipts) -> None:
        for place in np.flatnonzero(self._wanted).tolist():
            self._found[place] = list(receipts.outcomes.get(self._keys[place], ()))

    def check_max_shots(self, shots: int | None) -> None:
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
        """Run the jobs in this process. However this ends, ``ledger`` gets what has run."""
        for part in self.schedule.jobs():
            with patches.private_queue():
                job = self.provider.submit(self.requests(part))
                try:
                    job.wait()
                except BaseException as error:
                    ledger.add(job.abandon(interrupted=not isinstance(error, Exception)))
                    raise
                ledger.add(job.bill)
                places, outcomes = self.schedule.place[part].tolist(), job.outcomes()
            self._paid.append((places, outcomes))
            for place, found in zip(places, outcomes):
                self._found.setdefault(place, []).append(found)
            self._check_returned(part)

    def send_by(self, courier: Courier) -> None:
        """Run the jobs at the provider's service."""
        with patches.private_queue():
            courier.run(
                (self.requests(part), [self._keys[k] for k in self.schedule.place[part].tolist()])
                for part in self.schedule.jobs()
            )
        self._take(courier.receipts)
        self._check_returned(slice(None))

    def _check_returned(self, part: slice) -> None:
        """A device may round the shots of an outcome, but a variance needs enough of them."""
        places, asked = self.schedule.place[part].tolist(), self.schedule.shots[part].tolist()
        for place, shots in zip(places, asked):
            returned = sum(found.counts.sum() for found in self._found.get(place, ()))
            if returned < min(shots, 2):
                raise RuntimeError(
                    f"The device {self.provider.device.name} returned {returned:.0f} of the "
                    f"{shots} shots of a circuit. Repeat the step, which sends only what is "
                    "missing, or raise min_shots."
                )

    def keep(self, receipts: Receipts) -> None:
        """Add what ``send`` has paid for to ``receipts``."""
        for places, outcomes in self._paid:
            receipts.add((self._keys[place] for place in places), outcomes)

    def outcomes(
        self, generator: Callable[[Any], np.random.Generator]
    ) -> list[list[tuple[Place, Outcomes]]]:
        """Return what came back for the circuits of each batch, once the jobs have run."""
        found: list[list[tuple[Place, Outcomes]]] = [[] for _ in self.batches]
        for flat, outcomes in sorted(self._found.items()):
            index, place = self._locate(flat)
            if self.batches[index].drawn:
                rng = generator(self.provider.device)
                outcomes = [subsample(outcomes, int(self._wanted[flat]), rng)]
            found[index] += [(place, part) for part in outcomes]
        return found
