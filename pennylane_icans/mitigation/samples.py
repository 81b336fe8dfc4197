"""Estimate from shots that were corrected for readout errors, with the calibration's uncertainty.

That uncertainty is found by correcting the same shots again with rates that are one standard error
away. A few qubits have each rate moved on its own. Many share some probes, with random signs.
"""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from pennylane_icans.circuits.readout import Readout
from pennylane_icans.gradients.counts import Counts, read_features
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import RESAMPLES, Value
from pennylane_icans.mitigation.calibration import Errors
from pennylane_icans.mitigation.correction import CorrectedClasses, count_strings, recorrected
from pennylane_icans.mitigation.strings import Strings

#: The most probes behind a step's variances, and behind an error bar that is reported on its own.
_STEP_PROBES, _PROBES = 6, 48


@dataclass(frozen=True, eq=False)
class CorrectedCounts(Counts):
    """Counts whose classes are corrected, and whose resamples also redraw the calibration."""

    classes: CorrectedClasses
    #: The n-th resamples of all blocks draw the same calibration, since they share their qubits.
    _draws: Iterator[int] = field(default_factory=itertools.count)

    def with_errors(self, errors: Errors) -> CorrectedCounts:
        """Return the same counts, corrected for other errors."""
        return replace(self, classes=CorrectedClasses(self.classes.source, errors))

    def features(self, smooth: bool = False) -> np.ndarray:
        """A correction can leave a feature's range, so ``smooth`` also brings it back inside."""
        features = super().features(smooth)
        if not smooth:
            return features
        readout, shots = self.block.circuit.readout, self.shots.max(axis=2)
        ends = (end + (readout.prior_features - end) / (shots + 1) for end in _ranges(readout))
        features = features.clip(*ends)
        for first, positions in (own for setting in readout.settings for own in setting.marginals):
            distribution = features[:, first : first + 2 ** len(positions)]
            distribution /= distribution.sum(axis=1, keepdims=True)
        return features

    def resampled(self, rng: np.random.Generator, part: float = 1.0) -> Counts:
        draw, errors = next(self._draws), {}
        for name, error in self.classes.errors.items():
            own = np.random.default_rng([draw, zlib.crc32(name.encode())])
            errors[name] = error.moved(2.0 * own.integers(2, size=2) - 1)
        return Counts.resampled(self.with_errors(errors), rng, part)

    def plus(self, other: Any) -> CorrectedCounts:
        """Pool the shots as they were read, and correct them all by the later calibration."""
        source, errors = other.classes.source, {**self.classes.errors, **other.classes.errors}
        both = zip(*(own.classes.strings(own.counts) for own in (self, other)))
        strings = [Strings.joined(pair, len(pair[0].bits)) for pair in both]
        counts, classes = count_strings(source, strings, self.counts.shape, errors)
        return CorrectedCounts(self.block, classes, counts, self.shots + other.shots)


def _ranges(readout: Readout) -> np.ndarray:
    """Return a lower and an upper bound on each feature."""
    ends = np.tile(readout.offsets, (2, 1))
    for setting in readout.settings:
        for feature, coefficient, _ in setting.parities:
            ends[:, feature] += -abs(coefficient), abs(coefficient)
        for feature, values, _ in setting.diagonals:
            ends[:, feature] += values.min(), values.max()
        for first, positions in setting.marginals:
            ends[1, first : first + 2 ** len(positions)] += 1
    return ends


class CorrectedSamples(Samples):
    """Samples whose tallies are corrected for readout errors."""

    unshifted: list[Any]

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.unshifted = [
            CorrectedCounts(*(getattr(own, part.name) for part in fields(Counts)))
            for own in self.unshifted
        ]
        self._errors = {k: v for own in self.unshifted for k, v in own.classes.errors.items()}
        self._remember()

    def _remember(self) -> None:
        outer = self.layout.outer
        outer.remember(partial(read_features, self.layout.blocks, self.unshifted, outer.n_features))

    @property
    def _scores(self) -> list[np.ndarray]:
        """The layout's own scores are those of a readout without errors, and so of no use here."""
        return [own.classes.scores(weights) for own, weights in zip(self.unshifted, self._weights)]

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        gradient, variance = super().gradient()

        def with_errors(errors: Errors) -> np.ndarray:
            tallies = [recorrected(tally, errors) for tally in self.tallies]
            # Each gets the same random numbers, so that only the errors differ.
            given = self.layout, self.request, self.allocations, tallies
            return Samples.gradient(type(self)(*given, lambda _: np.random.default_rng(0)))[0]

        centre = with_errors(self._errors) if self.layout.outer.degree == 2 else gradient
        for errors in _probes(self._errors, _STEP_PROBES):
            variance = variance + (with_errors(errors) - centre) ** 2
        self._remember()
        return gradient, variance

    def calibration_error(self, probes: int = _PROBES) -> float:
        """Return the standard error that the calibration gives to the cost."""
        outer = self.layout.outer

        def cost(counts: Sequence[Counts]) -> float:
            means = [own.features(outer.degree == math.inf) for own in counts]
            return outer.value(self._joined(means))

        with np.errstate(all="ignore"):
            centre = cost(self.unshifted)
            changes = [
                cost([own.with_errors(errors) for own in self.unshifted]) - centre
                for errors in _probes(self._errors, probes)
            ]
        return math.hypot(*filter(math.isfinite, changes))

    def value_with_error(self, resamples: int = RESAMPLES) -> Value:
        """The calibration's error counts as a bias, since it does not average out over steps."""
        found = super().value_with_error(resamples)
        shared = self.calibration_error(_PROBES if resamples >= RESAMPLES else _STEP_PROBES)
        error = math.hypot(found.standard_error, shared)
        if self.layout.outer.degree > 1:  # Its resamples have redrawn the calibration already.
            error = max(found.standard_error, math.hypot(math.sqrt(found.variance), shared))
        bias = math.copysign(math.hypot(found.bias, shared), found.bias)
        return found._replace(bias=bias, standard_error=error)

    def with_shared_error(self, value: Value) -> Value:
        """Widen a rule's estimate near this point by what it lacks of the calibration's error."""
        missing = max(self.calibration_error() ** 2 - value.bias**2, 0.0)
        return value._replace(standard_error=math.sqrt(value.standard_error**2 + missing))


def _probes(errors: Errors, most: int) -> Iterator[Errors]:
    """Yield errors whose changes to a linear function have its variance as their sum of squares."""
    rates = np.array([error.rates for error in errors.values()]).reshape(-1, 2)
    signs = np.random.default_rng(zlib.crc32(rates.tobytes())).choice([-1.0, 1.0], rates.shape)
    probe = np.arange(rates.size).reshape(rates.shape) % most
    for number in range(min(most, rates.size)):
        moves = signs * (probe == number)
        yield {name: error.moved(move) for (name, error), move in zip(errors.items(), moves)}
