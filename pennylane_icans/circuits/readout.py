"""Define what is read from a circuit: its measurement bases, and the features that they give.

A *feature* is a number that is linear in the outcome probabilities: an expectation value, or
one entry of ``qml.probs``. Outcomes that give every feature the same value form one *class*,
and shots are only ever counted by class.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from pennylane_icans.limits import MAX_PROBS_WIRES

_DENSE_ENTRIES = 1 << 16


@dataclass(frozen=True, eq=False)
class Setting:
    """A measurement group with its basis. Positions count its bits, the most significant first."""

    measurement: Any
    width: int
    #: (feature, coefficient, positions): a Pauli word, read as the parity of those bits.
    parities: list[tuple[int, float, tuple[int, ...]]] = field(default_factory=list)
    #: (feature, values, positions): a diagonal observable on those bits.
    diagonals: list[tuple[int, np.ndarray, tuple[int, ...]]] = field(default_factory=list)
    #: (first feature, positions): the distribution of those bits, one feature an entry.
    marginals: list[tuple[int, tuple[int, ...]]] = field(default_factory=list)
    #: The Pauli that each bit measures. Empty in any other basis.
    letters: str = ""
    #: Whether the change of basis entangles, so that a device must be given it as gates.
    entangles: bool = False

    def gates_and_measurement(self) -> tuple[list[Any], Any]:
        """Return the gates to append to a circuit, and the measurement to make after them."""
        if not self.entangles:
            return [], self.measurement
        return self.measurement.diagonalizing_gates(), qml.probs(wires=self.measurement.wires)

    def all_outcomes(self) -> np.ndarray:
        """Return the bits of every outcome, one column each, in the order of ``qml.probs``."""
        return np.indices((2,) * self.width, dtype=np.uint8).reshape(self.width, -1)

    def classify(self, bits: np.ndarray, n_features: int) -> tuple[np.ndarray, Any]:
        """Return the class of each column of ``bits``, and the (features, classes) values."""
        totals: dict[int, np.ndarray] = {}
        for feature, coefficient, positions in self.parities:
            parity = np.bitwise_xor.reduce(bits[list(positions)], axis=0)
            totals[feature] = totals.get(feature, 0.0) + coefficient * (1.0 - 2.0 * parity)
        for feature, values, positions in self.diagonals:
            totals[feature] = totals.get(feature, 0.0) + values[outcome_number(bits, positions)]
        entries = [first + outcome_number(bits, positions) for first, positions in self.marginals]

        labels = np.zeros(bits.shape[1], dtype=np.int64)
        rounded = (np.round(v / (np.abs(v).max() or 1.0), 13) for v in totals.values())
        for key in (*entries, *rounded):
            distinct, ranks = np.unique(key, return_inverse=True)
            labels = np.unique(labels * len(distinct) + ranks, return_inverse=True)[1]
        members = np.unique(labels, return_index=True)[1]

        size = len(members)
        rows = [np.full(size, feature) for feature in totals] + [e[members] for e in entries]
        data = [total[members] for total in totals.values()] + [np.ones(size) for _ in entries]
        place = np.concatenate(rows), np.tile(np.arange(size), len(rows))
        table = sparse.csr_array((np.concatenate(data), place), shape=(n_features, size))
        return labels.astype(np.int32), table


def outcome_number(bits: np.ndarray, positions: Sequence[int]) -> np.ndarray:
    """Read the given rows of ``bits`` as one binary number for each column."""
    number = np.zeros(bits.shape[1], dtype=np.int64)
    for position in positions:
        number = 2 * number + bits[position]
    return number


class Classes:
    """The outcome classes of all the settings of a circuit, side by side.

    Attributes:
        values: (features, classes), what one shot in a class adds to each feature
        prior: each class's probability if all outcomes were equally likely
        starts: the first class of each setting
        spans: each setting's slice of the classes
        setting: the setting of each class
        rank: its place within that setting
    """

    def __init__(self, tables: Sequence[Any], priors: Sequence[np.ndarray]) -> None:
        values = sparse.hstack(tables, format="csr")
        self.values = values.toarray() if np.prod(values.shape) <= _DENSE_ENTRIES else values
        self.prior = np.concatenate(priors)
        sizes = [len(prior) for prior in priors]
        self.starts = np.cumsum([0, *sizes[:-1]])
        self.spans = [slice(start, start + n) for start, n in zip(self.starts.tolist(), sizes)]
        self.setting = np.repeat(np.arange(len(sizes)), sizes)
        self.rank = np.arange(len(self.prior)) - self.starts[self.setting]
        self.widest = max(sizes)

    def by_setting(self, array: np.ndarray) -> np.ndarray:
        """Sum the last axis over the classes of each setting."""
        return np.add.reduceat(array, self.starts, axis=-1)

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """Return what a shot in each class adds to ``weights @ features``, less its prior mean."""
        scores = weights @ self.values
        return scores - self.by_setting(scores * self.prior)[..., self.setting]


@dataclass(frozen=True, eq=False)
class Readout:
    """The settings of a circuit. Each feature is its offset plus a mean over each setting.

    ``preferred`` holds the groups of Pauli words that the user asked for.
    """

    settings: tuple[Setting, ...]
    offsets: np.ndarray
    preferred: tuple[tuple[Any, ...], ...] = ()

    @cached_property
    def is_wide(self) -> bool:
        """Whether a setting has too many outcomes to list, so that samples must be classified."""
        return any(setting.width > MAX_PROBS_WIRES for setting in self.settings)

    @cached_property
    def _tables(self) -> list[tuple[np.ndarray, Any]]:
        return [s.classify(s.all_outcomes(), len(self.offsets)) for s in self.settings]

    @cached_property
    def labels(self) -> list[np.ndarray]:
        """For each setting, the class of every outcome."""
        return [labels for labels, _ in self._tables]

    @cached_property
    def classes(self) -> Classes:
        """The classes of all outcomes."""
        priors = [np.bincount(labels) / len(labels) for labels in self.labels]
        return Classes([table for _, table in self._tables], priors)

    @cached_property
    def prior_features(self) -> np.ndarray:
        """The features if all outcomes were equally likely."""
        features = self.offsets.copy()
        for setting in self.settings:
            for feature, values, _ in setting.diagonals:
                features[feature] += values.mean()
            for first, positions in setting.marginals:
                features[first : first + 2 ** len(positions)] += 0.5 ** len(positions)
        return features

    def random_features(self, copies: int, rng: np.random.Generator) -> np.ndarray:
        """Return the (copies, features) values that one random outcome of each setting gives."""
        features = np.tile(self.offsets, (copies, 1))
        for setting in self.settings:
            bits = rng.integers(2, size=(setting.width, copies), dtype=np.uint8)
            labels, table = setting.classify(bits, len(self.offsets))
            features += table.toarray().T[labels]
        return features

    def sum_by_class(self, setting: int, per_outcome: np.ndarray) -> np.ndarray:
        """Sum one setting's outcome probabilities or counts by class."""
        return np.bincount(self.labels[setting], weights=per_outcome)

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """Bound half the range of ``weights @ features`` in each setting: (rows, settings).

        For Pauli words this is the sum of absolute coefficients.
        """
        spread = np.zeros((len(weights), len(self.settings)))
        for column, setting in zip(spread.T, self.settings):
            if setting.parities:
                features, coefficients, _ = zip(*setting.parities)
                column += np.abs(weights[:, features]) @ np.abs(coefficients)
            for feature, values, _ in setting.diagonals:
                column += np.abs(weights[:, feature]) * np.ptp(values) / 2
            for first, positions in setting.marginals:
                column += np.ptp(weights[:, first : first + 2 ** len(positions)], axis=1) / 2
        return spread

    def folded(self, weights: np.ndarray) -> Readout:
        """Return a readout whose one feature is ``weights @ features``. It has fewer classes."""
        settings = tuple(
            replace(
                s,
                parities=[(0, weights[f] * c, at) for f, c, at in s.parities],
                diagonals=[(0, weights[f] * values, at) for f, values, at in s.diagonals]
                + [(0, weights[f : f + 2 ** len(at)], at) for f, at in s.marginals],
                marginals=[],
            )
            for s in self.settings
        )
        return Readout(settings, np.array([weights @ self.offsets]), self.preferred)
