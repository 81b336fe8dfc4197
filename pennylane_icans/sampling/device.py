"""The device sampler: every circuit goes to the user's device as a tape with its own shots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_icans import compat
from pennylane_icans.limits import MAX_PROBS_WIRES
from pennylane_icans.sampling.circuit import Batch, Ledger, Tally
from pennylane_icans.sampling.jobs import Request, run_requests
from pennylane_icans.sampling.readout import Classes, Setting


def check_runnable(batch: Batch) -> None:
    """Raise now, before any shot is spent, if the device cannot sample the circuit."""
    circuit = batch.circuit
    operations = circuit.bind(dict(enumerate(batch.angles[0].tolist())))
    for setting in circuit.readout.settings[:8]:
        tape = _tape(operations, setting, 2)
        tapes = compat.preprocess(batch.device, tape, _mcm_method(batch))
        if [t.shots.total_shots for t in tapes] != [2]:
            raise ValueError(
                f"The device {batch.device!r} turns one circuit into {len(tapes)} or changes its "
                "shots, so its results are not counts. Apply that transform to the QNode instead."
            )


def sample_on_devices(batches: Sequence[Batch], ledger: Ledger) -> list[Tally]:
    """Run all the batches, with one execution for each device unless its limits forbid that."""
    counters = [_Counter(batch) for batch in batches]
    with compat.private_queue():
        queues: dict[Any, list[Request]] = defaultdict(list)
        for batch, counter in zip(batches, counters):
            requests = [Request(tape, counter.add, place) for place, tape in tapes_of(batch)]
            queues[batch.device, _mcm_method(batch)] += requests
        for (device, method), requests in queues.items():
            run_requests(device, method, requests, ledger)
    return [counter.tally() for counter in counters]


def _mcm_method(batch: Batch) -> str | None:
    """The QNode's choice. The default of these simulators is slow, and a tracker miscounts it."""
    circuit, device = batch.circuit, batch.device
    traverses = isinstance(device, qml.devices.DefaultQubit) or device.name == "lightning.qubit"
    measures = any(isinstance(op, qml.ops.MidMeasure) for op in circuit.operations)
    return circuit.mcm_method or ("tree-traversal" if traverses and measures else None)


def tapes_of(batch: Batch) -> Iterator[tuple[tuple[int, int, int], Any]]:
    """Each (copy, row, setting) that has shots, with its tape."""
    circuit, shifts = batch.circuit, batch.shifts
    for copy, angles in enumerate(batch.angles):
        unshifted = circuit.bind(dict(enumerate(angles.tolist())))
        changes = list(zip(shifts.slot.tolist(), shifts.shifted(angles).tolist()))
        for row in np.flatnonzero(batch.shots[copy].any(axis=1)).tolist():
            operations = circuit.bind(dict(changes[row : row + 1]), unshifted)
            for index, shots in enumerate(batch.shots[copy, row].tolist()):
                if shots:
                    tape = _tape(operations, circuit.readout.settings[index], shots)
                    yield (copy, row, index), tape


def _tape(operations: list[Any], setting: Setting, shots: int) -> Any:
    # The basis change is left to the device: as gates it would pick up device-level noise
    # that the user's own measurement does not have. Only samples need it spelled out.
    measurement = setting.measurement
    if setting.width > MAX_PROBS_WIRES:
        operations = operations + measurement.diagonalizing_gates()
        measurement = qml.sample(wires=measurement.wires)
    return qml.tape.QuantumScript(operations, [measurement], shots=shots)


class _Counter:
    """Gathers the results of one batch into counts by class."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._readout = batch.circuit.readout
        self._samples: dict[int, list[tuple[int, int, np.ndarray, np.ndarray]]] = defaultdict(list)
        if not self._readout.is_wide:
            self._counts = np.zeros((*batch.shots.shape[:2], len(self._readout.classes.prior)))

    def add(self, place: tuple[int, int, int], result: Any, shots: int) -> None:
        copy, row, index = place
        setting = self._readout.settings[index]
        if setting.width > MAX_PROBS_WIRES:
            rows = np.asarray(result, dtype=np.uint8).reshape(-1, setting.width)
            bits, counts = np.unique(rows, axis=0, return_counts=True)
        else:
            counts = np.ravel(result) * shots
        if not (np.abs(counts - np.rint(counts)).max() < 0.05 and round(counts.sum()) == shots):
            raise RuntimeError(
                f"The device {self._batch.device!r} was asked for {shots} shots and returned "
                "something other than their frequencies. Use a device that samples."
            )
        counts = np.rint(counts)
        if not self._readout.is_wide:
            span = self._readout.classes.spans[index]
            self._counts[copy, row, span] += self._readout.merge(index, counts)
            return
        if setting.width <= MAX_PROBS_WIRES:
            seen = np.flatnonzero(counts)
            bits = ((seen[:, None] >> np.arange(setting.width)[::-1]) & 1).astype(np.uint8)
            counts = counts[seen]
        self._samples[index].append((copy, row, bits, counts))

    def tally(self) -> Tally:
        if not self._readout.is_wide:
            return Tally(self._counts, self._readout.classes)
        parts = [self._classify(index) for index in range(len(self._readout.settings))]
        counts, tables, priors = zip(*parts)
        return Tally(np.concatenate(counts, axis=2), Classes(tables, priors))

    def _classify(self, index: int) -> tuple[np.ndarray, Any, np.ndarray]:
        """Make classes of the outcomes that were seen, where there are too many to list."""
        setting, samples = self._readout.settings[index], self._samples[index]
        narrow = setting.width <= MAX_PROBS_WIRES
        listed = setting.all_outcomes() if narrow else np.zeros((setting.width, 1), np.uint8)
        bits = np.hstack([listed, *(sample[2].T for sample in samples)])
        labels, table = setting.classify(bits, len(self._readout.offsets))
        counts = np.zeros((*self._batch.shots.shape[:2], table.shape[1]))
        start = listed.shape[1]
        for copy, row, _, seen in samples:
            np.add.at(counts[copy, row], labels[start : start + len(seen)], seen)
            start += len(seen)
        # A wide setting holds only Pauli words, whose prior mean is zero.
        prior = np.bincount(labels[: listed.shape[1]], minlength=table.shape[1]) / listed.shape[1]
        return counts, table, prior * narrow
