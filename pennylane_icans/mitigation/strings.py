"""Keep the shots of a batch as bit strings, which a correction for readout errors needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.circuit import Batch, Circuit
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.sampling.counting import Place
from pennylane_icans.sampling.drawing import Engine, draw_outcomes
from pennylane_icans.sampling.providers.base import Outcomes

_circuits: WeakKeyDictionary[Circuit, Circuit] = WeakKeyDictionary()


class Strings(NamedTuple):
    """The outcomes that came up in one setting of a batch.

    Attributes:
        row: the circuit of each, as a flat index into (copies, rows)
        shots: how often it came up
        bits: (measured bits, outcomes)
    """

    row: np.ndarray
    shots: np.ndarray
    bits: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Strings], width: int) -> Strings:
        """Put any number of parts together."""
        none = cls(np.zeros(0, np.int64), np.zeros(0), np.zeros((width, 0), np.uint8))
        return cls(*(np.concatenate(field, axis=-1) for field in zip(none, *parts)))


@dataclass(frozen=True, eq=False)
class StringReadout(Readout):
    """A readout in which every outcome is a class of its own."""

    @cached_property
    def _tables(self) -> list[tuple[np.ndarray, Any]]:
        sizes = (2**setting.width for setting in self.settings)
        return [(np.arange(size, dtype=np.int32), sparse.csr_array((0, size))) for size in sizes]


def as_strings(batch: Batch) -> Batch:
    """Return the same batch with a readout that tells all outcomes apart."""
    circuit = batch.circuit
    if circuit not in _circuits:
        readout = StringReadout(circuit.readout.settings, circuit.readout.offsets)
        _circuits[circuit] = replace(circuit, readout=readout)
    return batch._replace(circuit=_circuits[circuit])


def draw_strings(batch: Batch, engine: Engine, rng: np.random.Generator) -> list[Strings]:
    """Draw the shots of such a batch from an engine's probabilities."""
    readout, found = batch.circuit.readout, []
    row, label, count = draw_outcomes(batch, engine, rng)
    for index, setting in enumerate(readout.settings):
        own = readout.classes.setting[label] == index
        bits = readout.classes.rank[label[own]] >> np.arange(setting.width)[::-1, None] & 1
        found.append(Strings(row[own], count[own].astype(float), bits.astype(np.uint8)))
    return found


def collect_strings(batch: Batch, found: list[tuple[Place, Outcomes]]) -> list[Strings]:
    """Gather what a device returned for the circuits of such a batch."""
    settings, rows = batch.circuit.readout.settings, batch.shots.shape[1]
    parts: list[list[Strings]] = [[] for _ in settings]
    for (copy, row, index), outcomes in found:
        bits, shots = outcomes.merged()
        parts[index].append(Strings(np.full(len(shots), copy * rows + row), shots, bits.T))
    return [Strings.joined(own, setting.width) for own, setting in zip(parts, settings)]
