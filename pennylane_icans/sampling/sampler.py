"""Turn batches of circuits into counts, and count what that spends."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pennylane.devices import Device

from pennylane_icans import compat
from pennylane_icans.circuits.circuit import Batch, Tally
from pennylane_icans.errors import one_of, warn
from pennylane_icans.sampling.counting import tally
from pennylane_icans.sampling.device import Submission
from pennylane_icans.sampling.drawing import Engine, draw
from pennylane_icans.sampling.engines import engine_for
from pennylane_icans.sampling.outcomes import CircuitResult
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.remote.courier import BillingAccount, Courier, Watch
from pennylane_icans.sampling.remote.price_audit import PriceAudit
from pennylane_icans.sampling.remote.receipts import Receipts
from pennylane_icans.sampling.remote.service import RemoteProvider
from pennylane_icans.sampling.stored import CALIBRATION_FORM, NO_CALIBRATION, checked
from pennylane_icans.spending.ledger import Bill, Prices

#: The state of a random generator, or None for one that has no seed yet.
Mark = Any
#: By the label of a device and then by a pattern of gates, the physical qubit of each wire.
Layouts = dict[str, dict[str, list[int]]]


@dataclass(frozen=True, eq=False)
class Order:
    """Batches that are ready to run, and the bill for running them.

    Attributes:
        engines: for each batch, what computes its probabilities; None if its device draws shots
        bills: for each batch, what its engine spends
        submissions: the jobs of each device that draws shots, with the indices of its batches
        bill: what running the order spends
        planned: what ``bill`` would be if no earlier attempt had paid for a part
    """

    batches: Sequence[Batch]
    engines: list[Engine | None]
    bills: list[Bill]
    submissions: list[tuple[Submission, list[int]]]
    bill: Bill
    planned: Bill


class Sampler:
    """Runs batches, and owns the random generator of everything that is drawn for them.

    A job takes ``order``, ``check``, ``run`` and ``tallies`` in turn. An attempt at a step holds
    any number of jobs, between ``begin`` and either ``settle`` or ``suspend``.

    A subclass may post-process the shots. It adds its circuits in ``order``, keeps what it needs
    of the shots in ``_count`` and ``_draw``, and makes counts of that in ``tallies``.

    Args:
        sampling: ``"auto"`` or ``"device"``
        seed: anything that ``numpy.random.default_rng`` takes. With None, the generator is
            seeded from the first device that it meets, so a seeded device makes a run repeatable.

    Attributes:
        receipts: what the attempts at the current step have paid for
        layouts: the physical qubits that were chosen on each device that needs a layout
        watch: saves and shows the jobs that go to a service
    """

    #: Whether the tallies are corrected for readout errors.
    readout_mitigation: ClassVar[bool] = False
    #: The subclass of ``Samples`` that estimates from the tallies, if they need one of their own.
    samples_class: ClassVar[type | None] = None

    def __init__(self, sampling: str, seed: Any) -> None:
        self.sampling = one_of("sampling", sampling, ("auto", "device"))
        self.rng = None if seed is None else private_generator(seed)
        self.watch = Watch()
        self._sent: list[Submission] = []
        self._first_mark: Mark = None
        self._is_attempting = False
        self._attempt_mark: Mark = None
        self.reset()

    def reset(self) -> None:
        """Forget all that was paid for and learnt of any device."""
        self.receipts = Receipts()
        self.audit = PriceAudit()
        self.layouts: Layouts = {}

    def generator(self, device: Device | None) -> np.random.Generator:
        """Return the random generator, seeded from ``device`` if it has no seed yet."""
        if self.rng is None:
            source = compat.device_generator(device)
            seed = None if source is None else source.integers(2**63)
            self.rng = np.random.default_rng(seed)
            self._first_mark = self.mark()
        return self.rng

    def mark(self) -> Mark:
        """Return the state of the generator, for ``rewind``."""
        return None if self.rng is None else self.rng.bit_generator.state

    def rewind(self, mark: Mark) -> None:
        """Draw the same numbers again as after ``mark``."""
        if self.rng is not None:
            self.rng.bit_generator.state = mark or self._first_mark

    def order(self, batches: Sequence[Batch], max_shots: int | None = None) -> Order:
        """Check that the batches can run, and work out their jobs. Nothing is sent.

        ``max_shots`` is the most shots of any circuit that a subclass adds.
        """
        self._restore_layouts(batches)
        return self._order(batches, [engine_for(batch, self.sampling) for batch in batches])

    def _restore_layouts(self, batches: Sequence[Batch]) -> None:
        if self.layouts:
            for provider in map(provider_for, {batch.device for batch in batches}):
                provider.layouts.update(self.layouts.get(provider.label, {}))

    def _order(self, batches: Sequence[Batch], engines: list[Engine | None]) -> Order:
        bills = []
        total = Bill()
        simulators = set()
        by_device: dict[tuple[Device, str | None], list[int]] = {}
        for index, (batch, engine) in enumerate(zip(batches, engines)):
            bill = Bill()
            if engine is None:
                by_device.setdefault((batch.device, batch.circuit.mcm_method), []).append(index)
            elif shots := int(np.add.reduce(batch.shots, None)):
                # All the batches of one simulator count as one call.
                is_first = id(batch.device) not in simulators
                simulators.add(id(batch.device))
                bill = Bill(shots, int(np.count_nonzero(batch.shots)), int(is_first))
                total = total.plus(bill)
            bills.append(bill)

        submissions: list[tuple[Submission, list[int]]] = []
        planned = total
        for indices in by_device.values():
            # The tag keeps the same shots from serving two purposes in one step.
            tag = str(len(self._sent) + len(submissions))
            submission = Submission([batches[index] for index in indices], self.receipts, tag)
            submissions.append((submission, indices))
            total = total.plus(submission.schedule.bill)
            planned = planned.plus(submission.planned)
        return Order(batches, engines, bills, submissions, bill=total, planned=planned)

    def fetch(self, devices: Iterable[Device], account: BillingAccount) -> None:
        """Wait for the jobs that earlier attempts left on these devices, and settle their bill."""
        for provider in map(provider_for, set(devices)):
            if isinstance(provider, RemoteProvider):
                self._courier(provider, account).fetch()

    def check(self, order: Order, max_shots: int | None, prices: Prices | None) -> None:
        """Refuse a cap on shots that a device cannot keep, and warn of prices that mislead."""
        for submission, _ in order.submissions:
            submission.check_max_shots(max_shots)
            if isinstance(submission.provider, RemoteProvider):
                self.audit.compare_shot(submission.provider, prices)
                if self._is_attempting:  # A single estimate has no steps, and takes no prices.
                    self.audit.check_billing(submission.provider, prices)

    def check_raw_samples(self) -> None:
        """Raise if its tallies cannot be handed to a cost as single shots."""

    def run(self, order: Order, account: BillingAccount) -> list[Any]:
        """Spend the shots of every batch. The ledger stays right if a device fails partway.

        Returns:
            what came back for each batch, to be passed to ``tallies``
        """
        for submission, _ in order.submissions:
            self._sent.append(submission)
            if isinstance(submission.provider, RemoteProvider):
                submission.send_by(self._courier(submission.provider, account))
            else:
                submission.send(account.ledger)

        results: list[Any] = [None] * len(order.batches)
        for submission, indices in order.submissions:
            for index, received in zip(indices, submission.results(self.generator)):
                results[index] = self._count(order.batches[index], received)
        for index, engine in enumerate(order.engines):
            if engine is None:
                continue
            batch = order.batches[index]
            results[index] = self._draw(batch, engine, self.generator(batch.device))
            account.ledger.add(order.bills[index])
            if batch.device.tracker.active:
                batch.device.tracker.update(shots=order.bills[index].shots)
                batch.device.tracker.record()
        return results

    def tallies(self, order: Order, results: list[Any]) -> list[Tally]:
        """Return the counts of each batch that was ordered, from what ``run`` returned."""
        return results

    def _count(self, batch: Batch, received: list[CircuitResult]) -> Any:
        return tally(batch, received)

    def _draw(self, batch: Batch, engine: Engine, rng: np.random.Generator) -> Any:
        return draw(batch, engine, rng)

    def _courier(self, provider: RemoteProvider, account: BillingAccount) -> Courier:
        return Courier(provider, self.receipts, account, self.watch, self.audit)

    def begin(self) -> None:
        """Begin an attempt at a step. Until it ends, a saved state is one that repeats it."""
        self._is_attempting = True
        self._attempt_mark = self.mark()

    def suspend(self, spent: Bill) -> None:
        """End an attempt that failed, so that the next one repeats it and keeps what it paid."""
        for submission in self._sent:
            submission.keep(self.receipts)
        self.receipts.prepaid = self.receipts.prepaid.plus(spent) if self.receipts else Bill()
        self.rewind(self._attempt_mark)
        self._end_attempt()

    def settle(self) -> None:
        """End an attempt whose shots have served their purpose. Only the ids of its jobs remain."""
        unfetched = [ticket.name for ticket in self.receipts.tickets if ticket.counted.calls]
        self.receipts.outcomes = {}
        self.receipts.tickets = []
        self.receipts.prepaid = Bill()
        self._end_attempt()
        if unfetched:
            warn(
                f"The saved jobs {unfetched} were sent to another device or account than the cost "
                "now uses, so they were not fetched. They stay counted. Cancel them at their "
                "service if they are still waiting."
            )

    def _end_attempt(self) -> None:
        self.layouts = self._layouts_so_far()
        self._sent = []
        self._is_attempting = False

    def _layouts_so_far(self) -> Layouts:
        layouts = self.layouts
        for submission in self._sent:
            provider = submission.provider
            chosen = {pattern: qubits for pattern, qubits in provider.layouts.items() if qubits}
            if chosen:
                layouts = {**layouts, provider.label: chosen}
        return layouts

    @property
    def saved_generator(self) -> np.random.Generator | None:
        """The generator as it was before the attempt in progress, if there is one."""
        if not self._is_attempting or self.rng is None:
            return self.rng
        rng = np.random.default_rng(0)
        rng.bit_generator.state = self._attempt_mark or self._first_mark
        return rng

    def encode(self, spent: Bill) -> dict[str, Any]:
        """Return all else that it keeps as JSON values. The attempt in progress has ``spent``."""
        return {
            **self.receipts.encode(spent),
            "layouts": copy.deepcopy(self._layouts_so_far()),
            "calibration": copy.deepcopy(NO_CALIBRATION),
        }

    def decode(self, stored: dict[str, Any]) -> None:
        """Take over what ``encode`` returned."""
        self.receipts = Receipts.decode(stored)
        self.layouts = checked(stored["layouts"], {str: {str: [int]}}, "layouts")
        checked(stored["calibration"], CALIBRATION_FORM, "calibration")


def private_generator(seed: Any) -> np.random.Generator:
    """Return a PCG64 generator that nobody else draws from, so that its state can be saved."""
    if isinstance(seed, np.random.Generator | np.random.BitGenerator):
        seed = np.random.default_rng(seed).integers(2**63)
    try:
        return np.random.Generator(np.random.PCG64(seed))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"seed={seed!r} cannot seed a generator. Use a non-negative integer or None."
        ) from error
