"""Choose a sampler for each batch, run it, and count what it spends."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane.devices import DefaultMixed, DefaultQubit
from pennylane.operation import Channel

from pennylane_icans import compat, patches
from pennylane_icans.circuits.circuit import Batch, Circuit, Shifts, Tally
from pennylane_icans.errors import one_of, warn
from pennylane_icans.limits import check_qubits
from pennylane_icans.mitigation.calibration import Calibration
from pennylane_icans.mitigation.calibrator import Calibrator, Rider
from pennylane_icans.mitigation.correction import corrected_tally
from pennylane_icans.mitigation.strings import as_strings, collect_strings, draw_strings
from pennylane_icans.sampling.broadcast import Broadcast
from pennylane_icans.sampling.counting import tally
from pennylane_icans.sampling.device import Shipment, check_runnable
from pennylane_icans.sampling.drawing import Engine, draw
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.sampling.providers.remote import RemoteProvider
from pennylane_icans.sampling.remote.courier import Courier, Watch
from pennylane_icans.sampling.remote.price_audit import PriceAudit
from pennylane_icans.sampling.remote.receipts import Receipts
from pennylane_icans.sampling.stored import checked
from pennylane_icans.spending.ledger import Bill, Prices, Purse


class Order(NamedTuple):
    """Batches that are ready to run, and the bill for running them.

    Attributes:
        engines: for each batch; None where its device samples it
        shipments: the jobs of each such device, with the numbers of its batches
        planned: what ``bill`` would be if no earlier attempt had paid for a part
        rider: under readout mitigation, the calibration, whose batches are the last ones
    """

    batches: Sequence[Batch]
    engines: list[Engine | None]
    shipments: list[tuple[Shipment, list[int]]]
    bills: list[Bill]
    bill: Bill
    planned: Bill
    rider: Rider | None = None


class _Start(NamedTuple):
    """What an attempt at a step began with, and what its repetition must begin with too."""

    mark: Any
    calibration: Calibration


class Sampler:
    """Runs batches, and owns the random generator of everything that is drawn for them.

    Args:
        sampling: ``"auto"`` or ``"device"``
        seed: anything that ``numpy.random.default_rng`` takes. With None, the generator is
            seeded from the first device that it meets, so a seeded device makes a run repeatable.
        readout_mitigation: whether jobs also calibrate the readout, and their shots are corrected

    Attributes:
        receipts: what the attempts at the current step have paid for
        layouts: for the label of each device that has needed one, its ``Provider.layouts``
        calibrator: keeps what is known of the readout errors
    """

    def __init__(self, sampling: str, seed: Any, readout_mitigation: bool = False) -> None:
        self.readout_mitigation = one_of("readout_mitigation", readout_mitigation, (False, True))
        self.watch = Watch()
        self.reset()
        self._sent: list[Shipment] = []
        self._seeded: Any = None
        self._start: _Start | None = None
        self.sampling = one_of("sampling", sampling, ("auto", "device"))
        try:
            self.rng = None if seed is None else _own_generator(seed)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"seed={seed!r} cannot seed a generator. Use a non-negative integer or None."
            ) from error

    def reset(self) -> None:
        """Forget all that was paid for and learnt of any device."""
        self.receipts, self.audit, self.calibrator = Receipts(), PriceAudit(), Calibrator()
        self.layouts: dict[str, dict[str, list[int]]] = {}

    def generator(self, device: Any) -> np.random.Generator:
        """Return the random generator, seeded from ``device`` if it has no seed yet."""
        if self.rng is None:
            source = compat.device_generator(device)
            self.rng = np.random.default_rng(source and source.integers(2**63))
            self._seeded = self.rng.bit_generator.state
        return self.rng

    def mark(self) -> Any:
        """Return the state of the generator, for ``rewind``."""
        return self.rng and self.rng.bit_generator.state

    def rewind(self, mark: Any) -> None:
        """Draw the same numbers again as after ``mark``."""
        if self.rng is not None:
            self.rng.bit_generator.state = mark or self._seeded

    def order(self, batches: Sequence[Batch], max_shots: int | None = None) -> Order:
        """Check that the batches can run, and work out their jobs. Nothing is sent.

        ``max_shots`` is the most shots of a calibration circuit.
        """
        if self.layouts:
            for provider in map(provider_for, {batch.device for batch in batches}):
                provider.layouts.update(self.layouts.get(provider.label, {}))
        if not self.readout_mitigation:
            return self._order(batches, [engine_for(batch, self.sampling) for batch in batches])
        batches = list(map(as_strings, batches))
        rider = self.calibrator.rider(batches, max_shots)
        engines = [engine_for(batch, self.sampling) for batch in batches]
        # The calibration must join the job of a device that draws its own shots.
        drawing = {id(batch.device) for batch, engine in zip(batches, engines) if engine is None}
        riding = [
            engine_for(batch, "device" if id(batch.device) in drawing else self.sampling)
            for batch in rider.batches
        ]
        order = self._order([*batches, *rider.batches], engines + riding)
        if drawing and rider.batches and rider.can_wait:
            alone = self._order(batches, engines)
            if alone.planned.calls < order.planned.calls:
                return alone._replace(rider=rider.postponed())
        return order._replace(rider=rider)

    def _order(self, batches: Sequence[Batch], engines: list[Engine | None]) -> Order:
        bills, total, simulated = [], Bill(), set()
        on_device: dict[tuple[Any, str | None], list[int]] = {}
        for index, (batch, engine) in enumerate(zip(batches, engines)):
            bill = Bill()
            if engine is None:
                on_device.setdefault((batch.device, batch.circuit.mcm_method), []).append(index)
            elif shots := int(np.add.reduce(batch.shots, None)):
                calls = int(id(batch.device) not in simulated)
                bill = Bill(shots, int(np.count_nonzero(batch.shots)), calls)
                total = total.plus(bill)
                simulated.add(id(batch.device))
            bills.append(bill)
        shipments: list[tuple[Shipment, list[int]]] = []
        planned = total
        for members in on_device.values():
            # The tag keeps the same shots from serving two purposes in one step.
            tag = str(len(self._sent) + len(shipments))
            shipments.append((Shipment([batches[i] for i in members], self.receipts, tag), members))
            total = total.plus(shipments[-1][0].schedule.bill)
            planned = planned.plus(shipments[-1][0].planned)
        return Order(batches, engines, shipments, bills, total, planned)

    def fetch(self, devices: Iterable[Any], purse: Purse) -> None:
        """Wait for the jobs that earlier attempts left on these devices, and settle their bill."""
        for provider in map(provider_for, set(devices)):
            if isinstance(provider, RemoteProvider):
                Courier(provider, self.receipts, purse, self.watch, self.audit).fetch()

    def check(self, order: Order, max_shots: int | None, prices: Prices | None) -> None:
        """Refuse a cap on shots that a device cannot keep, and doubt a price that it belies."""
        for shipment, _ in order.shipments:
            shipment.check_most(max_shots)
            if isinstance(shipment.provider, RemoteProvider):
                self.audit.compare_shot(shipment.provider.least_shot_price, prices)

    def run(self, order: Order, purse: Purse) -> list[Any]:
        """Spend the shots of every batch. The ledger stays right if a device fails partway.

        Returns:
            the ``Tally`` of each batch, or under readout mitigation its strings, for ``corrected``
        """
        count, sample = (collect_strings, draw_strings) if order.rider else (tally, draw)
        tallies: list[Any] = [None] * len(order.batches)
        for shipment, _ in order.shipments:
            self._sent.append(shipment)
            if isinstance(provider := shipment.provider, RemoteProvider):
                shipment.send_by(Courier(provider, self.receipts, purse, self.watch, self.audit))
            else:
                shipment.send(purse.ledger)
        for shipment, members in order.shipments:
            for index, found in zip(members, shipment.outcomes(self.generator)):
                tallies[index] = count(order.batches[index], found)
        for index, (batch, engine, bill) in enumerate(
            zip(order.batches, order.engines, order.bills)
        ):
            if engine is not None:
                tallies[index] = sample(batch, engine, self.generator(batch.device))
                purse.ledger.add(bill)
                if batch.device.tracker.active:
                    batch.device.tracker.update(shots=bill.shots)
                    batch.device.tracker.record()
        return tallies

    def corrected(self, batches: Sequence[Batch], rider: Rider, found: list[Any]) -> list[Tally]:
        """Learn from the calibration in what ``run`` returned, and correct the batches by it."""
        errors = self.calibrator.learn(rider, found)
        return [corrected_tally(*own, errors) for own in zip(batches, found, rider.names)]

    def begin(self) -> None:
        """Begin an attempt at a step. Until it ends, a saved state is one that repeats it."""
        self._start = _Start(self.mark(), self.calibrator.known)

    def suspend(self, spent: Bill) -> None:
        """End an attempt that failed, so that the next one repeats it and keeps what it paid."""
        for shipment in self._sent:
            shipment.keep(self.receipts)
        self.receipts.prepaid = self.receipts.prepaid.plus(spent) if self.receipts else Bill()
        assert self._start is not None
        self.rewind(self._start.mark)
        self.calibrator.known = self._start.calibration
        self._end()

    def settle(self) -> None:
        """End an attempt whose shots have served their purpose. Only the ids of its jobs remain."""
        receipts, foreign = self.receipts, self.receipts.tickets
        receipts.outcomes, receipts.tickets, receipts.prepaid = {}, [], Bill()
        self._end()
        if names := [ticket.id or ticket.tag for ticket in foreign if ticket.counted.calls]:
            warn(
                f"The saved jobs {names} were sent to another device or account than the cost now "
                "uses, so they were not fetched. They stay counted. Cancel them at their service "
                "if they are still waiting."
            )

    def _end(self) -> None:
        self.layouts, self._sent, self._start = self._layouts_so_far(), [], None
        self.calibrator.end_step()

    def _layouts_so_far(self) -> dict[str, dict[str, list[int]]]:
        layouts = self.layouts
        for provider in (shipment.provider for shipment in self._sent):
            if chosen := {key: qubits for key, qubits in provider.layouts.items() if qubits}:
                layouts = {**layouts, provider.label: chosen}
        return layouts

    @property
    def saved_generator(self) -> np.random.Generator | None:
        """The generator as it was before the attempt in progress, if there is one."""
        if not (self._start and self.rng):
            return self.rng
        rng = np.random.default_rng(0)
        rng.bit_generator.state = self._start.mark or self._seeded
        return rng

    def encode(self, spent: Bill) -> dict[str, Any]:
        """Return all else that it keeps as JSON values. The attempt in progress has ``spent``."""
        calibration = self._start.calibration if self._start else self.calibrator.known
        layouts = copy.deepcopy(self._layouts_so_far())
        return {
            **self.receipts.encode(spent),
            "layouts": layouts,
            "calibration": calibration.encode(),
        }

    def decode(self, stored: dict[str, Any]) -> None:
        """Take over what ``encode`` returned."""
        self.receipts = Receipts.decode(stored)
        self.layouts = checked(stored["layouts"], {str: {str: [int]}}, "layouts")
        self.calibrator.known = Calibration.decode(stored["calibration"])


def _own_generator(seed: Any) -> np.random.Generator:
    """Return a PCG64 generator that nobody else draws from, so that its state can be saved."""
    if isinstance(seed, np.random.Generator | np.random.BitGenerator):
        seed = np.random.default_rng(seed).integers(2**63)
    return np.random.Generator(np.random.PCG64(seed))


def engine_for(batch: Batch, sampling: str = "auto") -> Engine | None:
    """Return the fastest simulation of the batch, or None if the device must draw its shots."""
    known = batch.circuit.engines.get(batch.device)
    if not known:
        _check_size(batch.circuit, batch.device)
        known = batch.circuit.engines[batch.device] = {}
    key = sampling, batch.shifts
    if key not in known:
        with patches.private_queue():
            engine = None
            if sampling == "auto" and not batch.circuit.readout.is_wide:
                engine = _fast_engine(batch.circuit, batch.device, batch.shifts, batch.angles[0])
            if engine is None:
                check_runnable(batch)
        known[key] = engine
    return known[key]


def _fast_engine(circuit: Circuit, device: Any, shifts: Shifts, angles: Any) -> Engine | None:
    # Subclasses are left to the device sampler: they may do anything with their shots.
    if type(device) is not compat.simulator_class(device):
        return None
    if hasattr(device, "compile_sweep") and (sweep := device.compile_sweep(circuit, shifts)):
        return sweep
    # The shots of Lightning's Markov chain sampler are not independent.
    is_lightning = device.name == "lightning.qubit" and not getattr(device, "_mcmc", False)
    if is_lightning or isinstance(device, DefaultQubit | DefaultMixed):
        return Broadcast.compile(circuit, device, shifts, angles)
    return None


def _check_size(circuit: Circuit, device: Any) -> None:
    """Refuse a circuit whose state would not fit in a simulator's memory."""
    if isinstance(device, DefaultQubit | DefaultMixed):
        noisy = any(isinstance(op, Channel) for op in circuit.operations)
        noisy = noisy or getattr(device, "noise", None) is not None
        check_qubits(len(circuit.wires), noisy or isinstance(device, DefaultMixed))
    elif device.name == "lightning.qubit":
        check_qubits(len(device.wires or circuit.wires), False)
