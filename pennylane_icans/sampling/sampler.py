"""Choose a sampler for each batch, run it, and count what it spends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane.devices import DefaultMixed, DefaultQubit
from pennylane.operation import Channel

from pennylane_icans import compat, patches
from pennylane_icans.errors import one_of
from pennylane_icans.limits import check_qubits
from pennylane_icans.sampling.broadcast import Broadcast
from pennylane_icans.sampling.circuit import Batch, Circuit, Shifts, Tally
from pennylane_icans.sampling.device import Shipment, check_runnable
from pennylane_icans.sampling.drawing import Engine, draw
from pennylane_icans.sampling.ledger import Bill, Ledger
from pennylane_icans.sampling.receipts import Receipts


class Order(NamedTuple):
    """Batches that are ready to run, and the bill for running them.

    Attributes:
        engines: for each batch; None where its device samples it
        shipments: the jobs of each such device, with the numbers of its batches
    """

    batches: Sequence[Batch]
    engines: list[Engine | None]
    shipments: list[tuple[Shipment, list[int]]]
    bills: list[Bill]
    bill: Bill


class Sampler:
    """Runs batches, and owns the random generator of everything that is drawn for them.

    Args:
        sampling: ``"auto"`` or ``"device"``
        seed: anything that ``numpy.random.default_rng`` takes. With None, the generator is
            seeded from the first device that it meets, so a seeded device makes a run repeatable.
    """

    def __init__(self, sampling: str, seed: Any) -> None:
        self.receipts = Receipts()
        self._sent: list[Shipment] = []
        self._seeded: Any = None
        self.sampling = one_of("sampling", sampling, ("auto", "device"))
        try:
            self.rng = None if seed is None else _own_generator(seed)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"seed={seed!r} cannot seed a generator. Use a non-negative integer or None."
            ) from error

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

    def order(self, batches: Sequence[Batch]) -> Order:
        """Check that the batches can run, and work out their jobs. Nothing is sent."""
        engines = [engine_for(batch, self.sampling) for batch in batches]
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
        for members in on_device.values():
            self.receipts.fetch()
            # The tag keeps the same shots from serving two purposes in one step.
            tag = str(len(self._sent) + len(shipments))
            shipments.append((Shipment([batches[i] for i in members], self.receipts, tag), members))
            total = total.plus(shipments[-1][0].schedule.bill)
        return Order(batches, engines, shipments, bills, total)

    def run(self, order: Order, ledger: Ledger) -> list[Tally]:
        """Spend the shots of every batch. ``ledger`` stays right if a device fails partway."""
        tallies: list[Any] = [None] * len(order.batches)
        for shipment, _ in order.shipments:
            self._sent.append(shipment)
            shipment.send(ledger)
        for shipment, members in order.shipments:
            for index, found in zip(members, shipment.tallies(self.generator)):
                tallies[index] = found
        for index, (batch, engine, bill) in enumerate(
            zip(order.batches, order.engines, order.bills)
        ):
            if engine is not None:
                tallies[index] = draw(batch, engine, self.generator(batch.device))
                ledger.add(bill)
                if batch.device.tracker.active:
                    batch.device.tracker.update(shots=bill.shots)
                    batch.device.tracker.record()
        return tallies

    def settle(self, keep: bool) -> None:
        """End a step. If ``keep`` is true, its paid results are kept for when it is repeated."""
        if keep:
            for shipment in self._sent:
                shipment.keep(self.receipts)
        elif self.receipts:
            self.receipts = Receipts()
        self._sent = []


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
