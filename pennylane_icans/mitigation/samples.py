"""Estimate from shots that were corrected for readout errors, with the calibration's uncertainty.

That uncertainty is found by correcting the same shots again with rates that are one standard error
away. A few qubits have each rate moved on its own. Many share some probes, with random signs.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pennylane_icans.circuits.circuit import Tally
from pennylane_icans.circuits.layout import Layout
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.gradients.counts import Counts, read_features
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import RESAMPLES, Value
from pennylane_icans.mitigation.bitstrings import Bitstrings
from pennylane_icans.mitigation.calibration import Errors
from pennylane_icans.mitigation.correction import CorrectedClasses, count_bitstrings, recorrected
from pennylane_icans.planning.plan import Allocation, Generator
from pennylane_icans.planning.requests import GradientRequest

#: The most probes behind a step's variances.
_STEP_PROBES = 6
#: The most probes behind an error bar that is reported on its own.
_PROBES = 48


class ErrorGenerator:
    """Draws other readout errors that the calibration could as well have found.

    The n-th draws of all generators move a qubit alike, since the blocks of a cost share qubits.
    """

    def __init__(self) -> None:
        self._draws = 0

    def draw(self, errors: Errors) -> Errors:
        """Move each rate up or down by one standard error."""
        moved = {}
        for name, error in errors.items():
            rng = np.random.default_rng([self._draws, zlib.crc32(name.encode())])
            moved[name] = error.moved(2.0 * rng.integers(2, size=2) - 1)
        self._draws += 1
        return moved


@dataclass(frozen=True, eq=False)
class CorrectedCounts(Counts):
    """Counts whose classes are corrected, and whose resamples also redraw the calibration."""

    classes: CorrectedClasses
    error_generator: ErrorGenerator = field(default_factory=ErrorGenerator)

    @classmethod
    def of(cls, counts: Counts) -> CorrectedCounts:
        """Return the counts of a corrected tally as what they are."""
        assert isinstance(counts.classes, CorrectedClasses)
        return cls(counts.block, counts.classes, counts.counts, counts.shots, counts.chances)

    def with_errors(self, errors: Errors) -> CorrectedCounts:
        """Return the same counts, corrected for other errors."""
        return replace(self, classes=CorrectedClasses(self.classes.uncorrected, errors))

    def features(self, smooth: bool = False) -> np.ndarray:
        """A correction can leave a feature's range, so ``smooth`` also brings it back inside."""
        features = super().features(smooth)
        if not smooth:
            return features
        readout = self.block.circuit.readout
        shots = self.shots.max(axis=2)
        # Each end of the range moves inward by the one shot that smoothing adds.
        low, high = (end + (readout.prior_features - end) / (shots + 1) for end in _ranges(readout))
        features = features.clip(low, high)
        for setting in readout.settings:
            for first, positions in setting.marginals:
                distribution = features[:, first : first + 2 ** len(positions)]
                distribution /= distribution.sum(axis=1, keepdims=True)
        return features

    def resampled(self, rng: np.random.Generator, part: float = 1.0) -> Counts:
        errors = self.error_generator.draw(self.classes.errors)
        return Counts.resampled(self.with_errors(errors), rng, part)

    def plus(self, other: Counts) -> CorrectedCounts:
        """Pool the shots as they were read, and correct them all by the later calibration."""
        assert isinstance(other, CorrectedCounts)
        earlier = self.classes.bitstrings(self.counts)
        later = other.classes.bitstrings(other.counts)
        pooled = [Bitstrings.joined(pair, width=len(pair[0].bits)) for pair in zip(earlier, later)]
        errors = {**self.classes.errors, **other.classes.errors}
        copies, rows, _ = self.counts.shape
        counts, classes = count_bitstrings(other.classes.uncorrected, pooled, copies, rows, errors)
        return CorrectedCounts(self.block, classes, counts, self.shots + other.shots)


def _ranges(readout: Readout) -> tuple[np.ndarray, np.ndarray]:
    """Return a lower and an upper bound on each feature."""
    low = readout.offsets.copy()
    high = readout.offsets.copy()
    for setting in readout.settings:
        for feature, coefficient, _ in setting.parities:
            low[feature] -= abs(coefficient)
            high[feature] += abs(coefficient)
        for feature, values, _ in setting.diagonals:
            low[feature] += values.min()
            high[feature] += values.max()
        for first, positions in setting.marginals:
            high[first : first + 2 ** len(positions)] += 1
    return low, high


class CorrectedSamples(Samples):
    """Samples whose tallies are corrected for readout errors."""

    def __init__(
        self,
        layout: Layout,
        request: GradientRequest,
        allocations: Sequence[Allocation],
        tallies: Sequence[Tally],
        generator: Generator,
    ) -> None:
        super().__init__(layout, request, allocations, tallies, generator)
        self._corrected = [CorrectedCounts.of(counts) for counts in self.unshifted]
        self.unshifted = list(self._corrected)
        self._errors = {
            name: error
            for counts in self._corrected
            for name, error in counts.classes.errors.items()
        }
        self._remember()

    def _remember(self) -> None:
        """Make these the measured values that the classical part of the cost reads."""
        outer = self.layout.outer
        outer.remember(partial(read_features, self.layout.blocks, self.unshifted, outer.n_features))

    @property
    def _scores(self) -> list[np.ndarray]:
        """The layout's own scores are those of a readout without errors, and so of no use here."""
        return [
            counts.classes.scores(weights) for counts, weights in zip(self.unshifted, self._weights)
        ]

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        gradient, variance = super().gradient()

        def with_errors(errors: Errors) -> np.ndarray:
            tallies = [recorrected(tally, errors) for tally in self.tallies]
            # Each gets the same random numbers, so that only the errors differ.
            samples = CorrectedSamples(
                self.layout,
                self.request,
                self.allocations,
                tallies,
                lambda _: np.random.default_rng(0),
            )
            moved_gradient, _ = Samples.gradient(samples)
            return moved_gradient

        centre = with_errors(self._errors) if self.layout.outer.degree == 2 else gradient
        for errors in _probes(self._errors, _STEP_PROBES):
            variance = variance + (with_errors(errors) - centre) ** 2
        self._remember()
        return gradient, variance

    def calibration_error(self, probes: int = _PROBES) -> float:
        """Return the standard error that the calibration gives to the cost."""
        outer = self.layout.outer

        def cost(blocks: Sequence[Counts]) -> float:
            means = [counts.features(smooth=outer.degree == math.inf) for counts in blocks]
            return outer.value(self._joined(means))

        with np.errstate(all="ignore"):
            centre = cost(self.unshifted)
            changes = [
                cost([counts.with_errors(errors) for counts in self._corrected]) - centre
                for errors in _probes(self._errors, probes)
            ]
        return math.hypot(*filter(math.isfinite, changes))

    def value_with_error(self, resamples: int = RESAMPLES) -> Value:
        """The calibration's error counts as a bias, since it does not average out over steps."""
        value = super().value_with_error(resamples)
        shared = self.calibration_error(_PROBES if resamples >= RESAMPLES else _STEP_PROBES)
        if self.layout.outer.degree > 1:  # Its resamples have redrawn the calibration already.
            error = max(value.standard_error, math.hypot(math.sqrt(value.variance), shared))
        else:
            error = math.hypot(value.standard_error, shared)
        bias = math.copysign(math.hypot(value.bias, shared), value.bias)
        return value._replace(bias=bias, standard_error=error)


def _probes(errors: Errors, most: int) -> Iterator[Errors]:
    """Yield errors whose changes to a linear function have its variance as their sum of squares."""
    rates = np.array([error.rates for error in errors.values()]).reshape(-1, 2)
    signs = np.random.default_rng(zlib.crc32(rates.tobytes())).choice([-1.0, 1.0], rates.shape)
    probe_of_rate = np.arange(rates.size).reshape(rates.shape) % most
    for probe in range(min(most, rates.size)):
        moves = signs * (probe_of_rate == probe)
        yield {name: error.moved(move) for (name, error), move in zip(errors.items(), moves)}
