"""Define what is read from a circuit: its measurement bases, and the features that they give.

A *feature* is a number that is linear in the outcome probabilities: an expectation value, or
one entry of ``qml.probs``. Outcomes that give every feature the same value form one *class*,
and shots are only ever counted by class.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from scipy import sparse

from pennylane_icans.limits import MAX_PROBS_WIRES

#: A table of values with more entries than these stays sparse.
_DENSE_ENTRIES = 1 << 16


class Parity(NamedTuple):
    """Adds a Pauli word to a feature: ``coefficient`` times the parity of some bits, as a sign."""

    feature: int
    coefficient: float
    positions: tuple[int, ...] = ()


class Diagonal(NamedTuple):
    """Adds a diagonal observable to a feature: the entry of ``values`` that some bits select."""

    feature: int
    values: np.ndarray
    positions: tuple[int, ...] = ()


class Marginal(NamedTuple):
    """Gives the distribution of some bits, with one feature an entry, from ``feature`` on."""

    feature: int
    positions: tuple[int, ...] = ()

    @property
    def features(self) -> slice:
        """All the features that it gives."""
        return slice(self.feature, self.feature + 2 ** len(self.positions))


#: What a setting adds to the features, from some of its bits.
Contribution = Parity | Diagonal | Marginal


@dataclass(frozen=True, eq=False)
class Setting:
    """A measurement group with its basis. Positions count its bits, the most significant first.

    Attributes:
        width: the number of its bits
        letters: the Pauli that each bit measures; empty in any other basis
        entangles: whether the change of basis entangles, so that a device must get it as gates
    """

    measurement: ProbabilityMP
    width: int
    parities: tuple[Parity, ...] = ()
    diagonals: tuple[Diagonal, ...] = ()
    marginals: tuple[Marginal, ...] = ()
    letters: str = ""
    entangles: bool = False

    @property
    def contributions(self) -> tuple[Contribution, ...]:
        """The parities, diagonals and marginals, in the order in which terms are numbered."""
        return (*self.parities, *self.diagonals, *self.marginals)

    def gates_and_measurement(self) -> tuple[list[Operator], ProbabilityMP]:
        """Return the gates to append to a circuit, and the measurement to make after them."""
        if not self.entangles:
            return [], self.measurement
        return self.measurement.diagonalizing_gates(), qml.probs(wires=self.measurement.wires)

    def all_outcomes(self) -> np.ndarray:
        """Return the bits of every outcome, one column each, in the order of ``qml.probs``."""
        return np.indices((2,) * self.width, dtype=np.uint8).reshape(self.width, -1)

    def classify(self, bits: np.ndarray, n_features: int) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the class of each column of ``bits``, and the (features, classes) values."""
        # What each outcome adds to each expectation value.
        totals: dict[int, np.ndarray] = {}
        for feature, coefficient, positions in self.parities:
            sign = 1.0 - 2.0 * parity(bits, positions)
            totals[feature] = totals.get(feature, 0.0) + coefficient * sign
        for feature, values, positions in self.diagonals:
            totals[feature] = totals.get(feature, 0.0) + values[outcome_number(bits, positions)]
        # For each distribution, the feature to which each outcome adds one.
        entries = [first + outcome_number(bits, positions) for first, positions in self.marginals]

        # Split the classes by one key after the other.
        labels = np.zeros(bits.shape[1], dtype=np.int64)
        for key in (*entries, *map(_without_rounding_errors, totals.values())):
            distinct, ranks = np.unique(key, return_inverse=True)
            _, labels = np.unique(labels * len(distinct) + ranks, return_inverse=True)
        _, examples = np.unique(labels, return_index=True)  # one outcome of each class

        n_classes = len(examples)
        rows = [np.full(n_classes, feature) for feature in totals]
        data = [total[examples] for total in totals.values()]
        for entry in entries:
            rows.append(entry[examples])
            data.append(np.ones(n_classes))
        place = np.concatenate(rows), np.tile(np.arange(n_classes), len(rows))
        table = sparse.csr_array((np.concatenate(data), place), shape=(n_features, n_classes))
        return labels.astype(np.int32), table

    def folded(self, weights: np.ndarray) -> Setting:
        """Return the setting whose one feature is ``weights @ features``."""
        parities = [
            Parity(0, weights[feature] * coefficient, positions)
            for feature, coefficient, positions in self.parities
        ]
        diagonals = [
            Diagonal(0, weights[feature] * values, positions)
            for feature, values, positions in self.diagonals
        ]
        for marginal in self.marginals:
            diagonals.append(Diagonal(0, weights[marginal.features], marginal.positions))
        return replace(self, parities=tuple(parities), diagonals=tuple(diagonals), marginals=())


def _without_rounding_errors(values: np.ndarray) -> np.ndarray:
    largest = np.abs(values).max() or 1.0
    return np.round(values / largest, 13)


def parity(bits: np.ndarray, positions: Sequence[int]) -> np.ndarray:
    """Return, for each column, 1 if an odd number of the given rows of ``bits`` is set."""
    return np.bitwise_xor.reduce(bits[list(positions)], axis=0)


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
        widest: the most classes that a setting has
    """

    def __init__(self, tables: Sequence[sparse.sparray], priors: Sequence[np.ndarray]) -> None:
        values = sparse.hstack(tables, format="csr")
        self.values = values.toarray() if np.prod(values.shape) <= _DENSE_ENTRIES else values
        self.prior = np.concatenate(priors)
        sizes = [len(prior) for prior in priors]
        self.starts = np.cumsum([0, *sizes[:-1]])
        self.spans = [
            slice(start, start + size) for start, size in zip(self.starts.tolist(), sizes)
        ]
        self.setting = np.repeat(np.arange(len(sizes)), sizes)
        self.rank = np.arange(len(self.prior)) - self.starts[self.setting]
        self.widest = max(sizes)

    def by_setting(self, array: np.ndarray) -> np.ndarray:
        """Sum the last axis over the classes of each setting."""
        return np.add.reduceat(array, self.starts, axis=-1)

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """Return what a shot in each class adds to ``weights @ features``, less its prior mean."""
        scores = weights @ self.values
        prior_means = self.by_setting(scores * self.prior)
        return scores - prior_means[..., self.setting]


@dataclass(frozen=True, eq=False)
class Readout:
    """The settings of a circuit. Each feature is its offset plus a mean over each setting.

    ``preferred`` holds the groups of Pauli words that the user asked for.
    """

    settings: tuple[Setting, ...]
    offsets: np.ndarray
    preferred: tuple[tuple[PauliWord, ...], ...] = ()

    @cached_property
    def is_wide(self) -> bool:
        """Whether a setting has too many outcomes to list, so that samples must be classified."""
        return any(setting.width > MAX_PROBS_WIRES for setting in self.settings)

    @cached_property
    def _tables(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """For each setting, the class of every outcome and the (features, classes) values."""
        n_features = len(self.offsets)
        return [setting.classify(setting.all_outcomes(), n_features) for setting in self.settings]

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
            for marginal in setting.marginals:
                features[marginal.features] += 0.5 ** len(marginal.positions)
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
            for marginal in setting.marginals:
                column += np.ptp(weights[:, marginal.features], axis=1) / 2
        return spread

    def folded(self, weights: np.ndarray) -> Readout:
        """Return a readout whose one feature is ``weights @ features``. It has fewer classes."""
        settings = tuple(setting.folded(weights) for setting in self.settings)
        return Readout(settings, np.array([weights @ self.offsets]), self.preferred)
