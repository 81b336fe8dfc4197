"""Read a circuit term by term, so that each shifted gate can be scored on its own terms.

There can be as many classes as outcomes then, so only the outcomes that occur are listed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.readout import Readout, Setting, outcome_number

#: Above this width, looking for outcomes that give the same values costs more than it saves.
_WIDEST_MERGED = 14


class ObservedOutcomes(NamedTuple):
    """Outcomes that occurred, with what one such shot adds to the features.

    Attributes:
        cell: the circuit of each, as a flat index into (copies, rows, settings)
        shots: how often it occurred
        term: (outcomes, terms of the setting), padded with terms of value zero
        feature: the same shape: the feature that the term adds to
        value: the same shape: what it adds
    """

    cell: np.ndarray
    shots: np.ndarray
    term: np.ndarray
    feature: np.ndarray
    value: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class TermReadout(Readout):
    """The settings of ``whole``, with its parts gathered into terms that are kept apart.

    Attributes:
        terms: for each setting, the term of each of its parities, diagonals and marginals. The
            numbers rise through the settings, and the parts of a term serve one feature.
    """

    whole: Readout
    terms: tuple[np.ndarray, ...]

    def read(self, index: int, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the ``term``, ``feature`` and ``value`` of a hit for each column of ``bits``."""
        setting, terms = self.settings[index], self.terms[index]
        first, size = terms.min(), np.ptp(terms) + 1
        features = np.zeros((size, bits.shape[1] if setting.marginals else 1), dtype=np.int64)
        values, own = np.zeros((size, bits.shape[1])), iter((terms - first).tolist())
        for (feature, coefficient, positions), k in zip(setting.parities, own):
            parity = np.bitwise_xor.reduce(bits[list(positions)], axis=0)
            features[k] = feature
            values[k] += np.where(parity, -coefficient, coefficient)
        for (feature, table, positions), k in zip(setting.diagonals, own):
            features[k] = feature
            values[k] += (table - table.mean())[outcome_number(bits, positions)]
        for (feature, positions), k in zip(setting.marginals, own):
            features[k], values[k] = feature + outcome_number(bits, positions), 1.0
        shape = values.T.shape
        term = np.broadcast_to(first + np.arange(size), shape)
        return term, np.broadcast_to(features.T, shape), values.T

    @cached_property
    def _tables(self) -> list[tuple[np.ndarray, Any]]:
        tables = []
        for index, setting in enumerate(self.settings):
            labels = np.arange(2**setting.width, dtype=np.int32)
            if setting.width <= _WIDEST_MERGED:
                labels = self._merged(index, setting)
            tables.append((labels, sparse.csr_array((0, int(labels.max()) + 1))))
        return tables

    def _merged(self, index: int, setting: Setting) -> np.ndarray:
        """Return the class of each outcome, where those of a class agree in every term."""
        _, features, values = self.read(index, setting.all_outcomes())
        values = np.round(values / np.abs(values).max(axis=0).clip(1e-300), 13) + 0.0
        keys = np.ascontiguousarray(np.hstack([values, features]))
        rows = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
        return np.unique(rows, return_inverse=True)[1].astype(np.int32)

    @cached_property
    def _outcome(self) -> np.ndarray:
        """One outcome of each class."""
        return np.concatenate([np.unique(own, return_index=True)[1] for own in self.labels])

    def bits(self, index: int, classes: np.ndarray) -> np.ndarray:
        """Return one outcome for each of some classes of a setting, as columns of bits."""
        places = np.arange(self.settings[index].width)[::-1, None]
        return (self._outcome[classes] >> places & 1).astype(np.uint8)

    @cached_property
    def by_class(self) -> tuple[np.ndarray, ...]:
        """What ``read`` gives for all classes."""
        spans = [np.arange(span.start, span.stop) for span in self.classes.spans]
        parts = [self.read(index, self.bits(index, span)) for index, span in enumerate(spans)]
        width = max(term.shape[1] for term, _, _ in parts)
        modes: Any = "edge", "edge", "constant"
        return tuple(
            np.vstack([np.pad(a, ((0, 0), (0, width - a.shape[1])), mode) for a in column])
            for column, mode in zip(zip(*parts), modes)
        )

    @cached_property
    def whole_class(self) -> np.ndarray:
        """The class of ``whole`` that holds each class."""
        parts = zip(self.whole.classes.starts, self.whole.labels, self.classes.spans)
        return np.concatenate([first + labels[self._outcome[at]] for first, labels, at in parts])
