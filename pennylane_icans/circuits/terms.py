"""Read a circuit term by term, so that each shifted gate can be scored on its own terms.

There can be as many classes as outcomes then, so only the outcomes that occur are listed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.readout import (
    Diagonal,
    Parity,
    Readout,
    Setting,
    outcome_number,
    parity,
)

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


class TermValues(NamedTuple):
    """The last three fields of ``ObservedOutcomes``, each of shape (outcomes, terms)."""

    term: np.ndarray
    feature: np.ndarray
    value: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class TermReadout(Readout):
    """The settings of ``whole``, with their contributions gathered into terms that are kept apart.

    Attributes:
        terms: for each setting, the term of each of its contributions. The numbers rise through
            the settings, and the contributions of a term serve one feature.
    """

    whole: Readout
    terms: tuple[np.ndarray, ...]

    def read(self, index: int, bits: np.ndarray) -> TermValues:
        """Return what each column of ``bits`` gives for the terms of the setting ``index``."""
        setting = self.settings[index]
        first_term = self.terms[index].min()
        rows = self.terms[index] - first_term
        n_terms = rows.max() + 1
        n_outcomes = bits.shape[1]

        values = np.zeros((n_terms, n_outcomes))
        # Only for a distribution does the feature depend on the outcome.
        features = np.zeros((n_terms, n_outcomes if setting.marginals else 1), dtype=np.int64)
        for part, row in zip(setting.contributions, rows.tolist()):
            if isinstance(part, Parity):
                is_odd = parity(bits, part.positions)
                features[row] = part.feature
                values[row] += np.where(is_odd, -part.coefficient, part.coefficient)
            elif isinstance(part, Diagonal):
                centred = part.values - part.values.mean()
                features[row] = part.feature
                values[row] += centred[outcome_number(bits, part.positions)]
            else:
                features[row] = part.feature + outcome_number(bits, part.positions)
                values[row] = 1.0

        shape = n_outcomes, n_terms
        return TermValues(
            term=np.broadcast_to(first_term + np.arange(n_terms), shape),
            feature=np.broadcast_to(features.T, shape),
            value=values.T,
        )

    @cached_property
    def _tables(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """The class of every outcome. The tables have no rows, as ``read`` gives the values."""
        tables = []
        for index, setting in enumerate(self.settings):
            if setting.width <= _WIDEST_MERGED:
                labels = self._merged(index, setting)
            else:
                labels = np.arange(2**setting.width, dtype=np.int32)
            n_classes = int(labels.max()) + 1
            tables.append((labels, sparse.csr_array((0, n_classes))))
        return tables

    def _merged(self, index: int, setting: Setting) -> np.ndarray:
        """Return the class of each outcome, where those of a class agree in every term."""
        _, features, values = self.read(index, setting.all_outcomes())
        largest = np.abs(values).max(axis=0).clip(1e-300)
        rounded = np.round(values / largest, 13) + 0.0  # The sum turns -0.0 into 0.0.
        table = np.ascontiguousarray(np.hstack([rounded, features]))
        # Seen as one string of bytes, a row sorts faster than under np.unique(axis=0).
        rows = table.view(np.dtype((np.void, table.strides[0]))).ravel()
        _, labels = np.unique(rows, return_inverse=True)
        return labels.astype(np.int32)

    @cached_property
    def _outcome(self) -> np.ndarray:
        """One outcome of each class."""
        return np.concatenate([np.unique(labels, return_index=True)[1] for labels in self.labels])

    def bits(self, index: int, classes: np.ndarray) -> np.ndarray:
        """Return one outcome for each of some classes of a setting, as columns of bits."""
        significance = np.arange(self.settings[index].width)[::-1, None]
        return ((self._outcome[classes] >> significance) & 1).astype(np.uint8)

    @cached_property
    def by_class(self) -> TermValues:
        """What ``read`` gives for all classes, padded with terms of value zero."""
        of_settings = []
        for index, span in enumerate(self.classes.spans):
            bits = self.bits(index, np.arange(span.start, span.stop))
            of_settings.append(self.read(index, bits))
        most_terms = max(found.term.shape[1] for found in of_settings)

        terms, features, values = [], [], []
        for found in of_settings:
            padding = (0, 0), (0, most_terms - found.term.shape[1])
            terms.append(np.pad(found.term, padding, "edge"))
            features.append(np.pad(found.feature, padding, "edge"))
            values.append(np.pad(found.value, padding))
        return TermValues(np.vstack(terms), np.vstack(features), np.vstack(values))

    @cached_property
    def whole_class(self) -> np.ndarray:
        """The class of ``whole`` that holds each class."""
        of_settings = []
        for index, span in enumerate(self.classes.spans):
            in_setting = self.whole.labels[index][self._outcome[span]]
            of_settings.append(self.whole.classes.starts[index] + in_setting)
        return np.concatenate(of_settings)
