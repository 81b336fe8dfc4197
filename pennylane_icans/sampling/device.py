"""Have the user's device draw every shot, in jobs that its provider sends."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from pennylane.devices import Device

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch
from pennylane_icans.sampling.outcomes import CircuitResult, Outcomes, subsample
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.base import Request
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
    if batch.circuit.mcm_method:
        return batch.circuit.mcm_method
    if batch.circuit.has_mid_measurements and compat.traverses_trees(batch.device):
        return "tree-traversal"
    return None


def check_runnable(batch: Batch) -> None:
    """Raise now, before any shot is spent, if the device cannot sample the circuit."""
    provider = provider_for(batch.device, mcm_method(batch))
    for setting in batch.circuit.readout.settings[:_SETTINGS_TO_CHECK]:
        provider.check(Request(batch.circuit, setting, batch.angles[0], shots=2))


class Submission:
    """The circuits of some batches on one device, cut into jobs.

    A circuit's *index* counts through the (copies, rows, settings) of one batch after another.

    Args:
        receipts: what they hold of a circuit is not sent again
        tag: tells these circuits from equal ones in another submission of the same step

    Attributes:
        schedule: the circuits that remain to be sent
        planned: what all of them would cost if nothing had been paid for
    """

    def __init__(self, batches: Sequence[Batch], receipts: Receipts, tag: str) -> None:
        self.batches = batches
        self._tag = tag
        method = next(filter(None, map(mcm_method, batches)), None)
        self.provider = provider_for(batches[0].device, method)
        self.limits = self.provider.limits(batches)
        self._batch_starts = np.cumsum([0, *(batch.shots.size for batch in batches)])
        self._wanted = np.concatenate([batch.shots for batch in batches], axis=None)
        #: By index, all that has come back, in this attempt or an earlier one.
        self._received: dict[int, list[Outcomes]] = {}
        #: The index and the outcomes of what ``send`` has paid for.
        self._paid: list[tuple[int, Outcomes]] = []

        round_up = any(batch.drawn for batch in batches)
        self.schedule = arrange(self._wanted, self.limits, round_up)
        self.planned = self.schedule.bill
        if receipts:
            self._receive_from(receipts)
            self.schedule = arrange(self._missing_shots(receipts), self.limits, round_up)

    def _receive_from(self, receipts: Receipts) -> None:
        for index in np.flatnonzero(self._wanted).tolist():
            self._received[index] = list(receipts.outcomes.get(self._keys[index], ()))

    def _shots_received(self, index: int) -> int:
        return sum(outcomes.shots for outcomes in self._received.get(index, ()))

    def _missing_shots(self, receipts: Receipts) -> np.ndarray:
        """Take what was paid for from the whole schedule, which leaves just the missing jobs."""
        awaited: Counter[str] = Counter()
        for ticket in receipts.tickets_of(self.provider):  # Only a quote meets any of these.
            if ticket.counted.calls:
                for key in ticket.keys:
                    awaited[key] += ticket.shots
        schedule = self.schedule
        missing = np.bincount(schedule.indices, schedule.shots, len(self._wanted)).astype(int)
        for index in self._received:
            missing[index] -= self._shots_received(index) + awaited[self._keys[index]]
        return missing.clip(0)

    def check_max_shots(self, max_shots: int | None) -> None:
        """Refuse a cap on shots that the device cannot keep."""
        if max_shots and max_shots < self.limits.least_shots:
            raise ValueError(
                f"max_shots={max_shots} is below the {self.limits.least_shots} shots that the "
                f"device {self.provider.device.name} takes at least. Raise max_shots or leave it "
                "out."
            )

    @cached_property
    def _keys(self) -> list[str]:
        return circuit_keys(self.batches, f"{self._tag} {self.provider.label}")

    def _locate(self, index: int) -> tuple[int, int, int, int]:
        """Return the number of a circuit's batch, and its copy, row and setting in that batch."""
        number = int(np.searchsorted(self._batch_starts, index, side="right")) - 1
        _, rows, settings = self.batches[number].shots.shape
        flat_row, setting = divmod(index - int(self._batch_starts[number]), settings)
        copy, row = divmod(flat_row, rows)
        return number, copy, row, setting

    def requests(self, job: slice) -> list[Request]:
        """Return the circuits of one job. Those of one row share their array of angles."""
        requests = []
        angles_of_row: dict[tuple[int, int, int], np.ndarray] = {}
        for index, shots in zip(self._indices(job), self.schedule.shots[job].tolist()):
            number, copy, row, setting = self._locate(index)
            batch = self.batches[number]
            if (number, copy, row) not in angles_of_row:
                (angles,) = batch.shifts.expand(batch.angles[copy], np.array([row]))
                angles_of_row[number, copy, row] = angles
            angles = angles_of_row[number, copy, row]
            requests.append(
                Request(batch.circuit, batch.circuit.readout.settings[setting], angles, shots)
            )
        return requests

    def _indices(self, job: slice) -> list[int]:
        return self.schedule.indices[job].tolist()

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
                results = job.outcomes()
            for index, outcomes in zip(self._indices(part), results):
                self._paid.append((index, outcomes))
                self._received.setdefault(index, []).append(outcomes)
            self._check_received(part)

    def send_by(self, courier: Courier) -> None:
        """Run the jobs at the provider's service."""
        with patches.private_queue():
            courier.run(
                (self.requests(job), [self._keys[index] for index in self._indices(job)])
                for job in self.schedule.jobs()
            )
        self._receive_from(courier.receipts)
        self._check_received(slice(None))

    def _check_received(self, job: slice) -> None:
        """A device may round the shots of an outcome, but a variance needs enough of them."""
        for index, shots in zip(self._indices(job), self.schedule.shots[job].tolist()):
            received = self._shots_received(index)
            if received < min(shots, 2):
                raise RuntimeError(
                    f"The device {self.provider.device.name} returned {received} of the {shots} "
                    "shots of a circuit. Repeat the step, which sends only what is missing, or "
                    "raise min_shots."
                )

    def keep(self, receipts: Receipts) -> None:
        """Add what ``send`` has paid for to ``receipts``."""
        for index, outcomes in self._paid:
            receipts.add(self._keys[index], outcomes)

    def results(
        self, generator: Callable[[Device], np.random.Generator]
    ) -> list[list[CircuitResult]]:
        """Return what came back for the circuits of each batch, once the jobs have run."""
        results: list[list[CircuitResult]] = [[] for _ in self.batches]
        for index, parts in sorted(self._received.items()):
            number, copy, row, setting = self._locate(index)
            if self.batches[number].drawn:
                rng = generator(self.provider.device)
                parts = [subsample(parts, int(self._wanted[index]), rng)]
            results[number] += [CircuitResult(copy, row, setting, part) for part in parts]
        return results
