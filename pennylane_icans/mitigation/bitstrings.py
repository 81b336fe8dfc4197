"""Keep the shots of a batch as bit strings, which a correction for readout errors needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.sampling.drawing import Engine, draw_sparse
from pennylane_icans.sampling.outcomes import CircuitResult

#: For each circuit, the same with a ``BitstringReadout``. It is kept, so it compiles only once.
_circuits: WeakKeyDictionary[Circuit, Circuit] = WeakKeyDictionary()


class Bitstrings(NamedTuple):
    """The outcomes that came up in one setting of a batch.

    Attributes:
        rows: the circuit of each, as a flat index into (copies, rows)
        shots: how often it came up
        bits: (measured bits, outcomes)
    """

    rows: np.ndarray
    shots: np.ndarray
    bits: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Bitstrings], width: int) -> Bitstrings:
        """Put any number of parts together, each with ``width`` bits."""
        empty = cls(np.zeros(0, np.int64), np.zeros(0), np.zeros((width, 0), np.uint8))
        parts = [empty, *parts]
        return cls(
            rows=np.concatenate([part.rows for part in parts]),
            shots=np.concatenate([part.shots for part in parts]),
            bits=np.concatenate([part.bits for part in parts], axis=1),
        )

    def of_last_row(self, rows: int) -> Bitstrings:
        """Return those of each copy's unshifted circuit, as if the batch had no other rows."""
        is_last = self.rows % rows == rows - 1
        return Bitstrings(self.rows[is_last] // rows, self.shots[is_last], self.bits[:, is_last])


@dataclass(frozen=True, eq=False)
class BitstringReadout(Readout):
    """A readout in which every outcome is a class of its own."""

    @cached_property
    def _tables(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        sizes = (2**setting.width for setting in self.settings)
        return [(np.arange(size, dtype=np.int32), sparse.csr_array((0, size))) for size in sizes]


def with_bitstring_readout(batch: Batch) -> Batch:
    """Return the same batch with a readout that tells all outcomes apart."""
    circuit = batch.circuit
    if circuit not in _circuits:
        readout = BitstringReadout(circuit.readout.settings, circuit.readout.offsets)
        _circuits[circuit] = replace(circuit, readout=readout)
    return batch._replace(circuit=_circuits[circuit])


def draw_bitstrings(batch: Batch, engine: Engine, rng: np.random.Generator) -> list[Bitstrings]:
    """Draw the shots of such a batch from an engine's probabilities, for each setting."""
    readout = batch.circuit.readout
    drawn = draw_sparse(batch, engine, rng)
    by_setting = []
    for index, setting in enumerate(readout.settings):
        chosen = readout.classes.setting[drawn.labels] == index
        numbers = readout.classes.rank[drawn.labels[chosen]]
        places = np.arange(setting.width)[::-1, None]
        bits = ((numbers >> places) & 1).astype(np.uint8)
        by_setting.append(Bitstrings(drawn.rows[chosen], drawn.counts[chosen].astype(float), bits))
    return by_setting


def collect_bitstrings(batch: Batch, results: Sequence[CircuitResult]) -> list[Bitstrings]:
    """Gather what a device returned for the circuits of such a batch, for each setting."""
    settings = batch.circuit.readout.settings
    _, rows_of_copy, _ = batch.shots.shape
    by_setting: list[list[Bitstrings]] = [[] for _ in settings]
    for result in results:
        outcomes = result.outcomes.merged()
        rows = np.full(len(outcomes.counts), result.copy * rows_of_copy + result.row)
        by_setting[result.setting].append(Bitstrings(rows, outcomes.counts, outcomes.bits.T))
    return [Bitstrings.joined(parts, setting.width) for parts, setting in zip(by_setting, settings)]
