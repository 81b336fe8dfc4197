"""Pools all the shots that several rounds spend on the cost at one point."""

import contextlib
import io
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Block, Trace
from pennylane_icans.driver.job import Task
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.counts import Counts
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import (
    FEW_SHOTS,
    RESAMPLES,
    Value,
    estimate_cost,
    generator_for,
)
from pennylane_icans.tracing.readings import Estimates
from pennylane_icans.tracing.recording import Recorded

#: The calls of a cost, on noisier counts, that show whether its branches are in doubt.
_BRANCH_TRIALS = 8


class FixedPoint:
    """A cost whose circuits and classical part are the same whatever the shots show."""

    def __init__(self, traced: Trace) -> None:
        self._trace = traced
        self._pooled: Samples | None = None

    def trace(self) -> Trace:
        """Return the circuits that the next round should run."""
        return self._trace

    def add(self, new: Samples) -> None:
        """Take in the samples of a round."""
        self._pooled = new if self._pooled is None else self._pooled.plus(new)

    def estimate(self, resamples: int = RESAMPLES) -> Value:
        """Estimate the cost from all the rounds so far."""
        assert self._pooled is not None
        return self._pooled.value_with_error(resamples)


class _KnownCircuit(NamedTuple):
    """A circuit that the cost has run, with a copy's number for each row of angles in bytes."""

    block: Block
    copies: dict[bytes, int]


class BranchingPoint:
    """A cost that decides on measured numbers in Python, so that noise can change its course.

    Each circuit that any course runs is measured, and the cost is called again on the pooled and
    on resampled counts. That shows in the error bar how likely another branch is.

    Args:
        shots: those of a circuit that a look needs before any round has run
    """

    def __init__(self, step: Step, x: np.ndarray, shots: int) -> None:
        self._step = step
        self._x = x
        #: Both of these have an entry for each pair of structure and device.
        self._circuits: dict[Hashable, _KnownCircuit] = {}
        self._counts: dict[Hashable, Counts] = {}
        self._rng = np.random.default_rng(0)
        self.first_trace = step.call_cost(x, partial(self._measure_now, shots))
        self._register(self.first_trace)

    def trace(self) -> Trace:
        """Return all the circuits that the cost has been seen to run."""
        return _trace_of([(known.block, list(known.copies)) for known in self._circuits.values()])

    def add(self, new: Samples) -> None:
        """Take in the samples of a round that ran ``trace()``."""
        for key, counts in zip(self._circuits, new.unshifted):
            self._add(key, counts, 0)

    def estimate(self, resamples: int = RESAMPLES) -> Value:
        """Estimate the cost from all the rounds so far."""
        counts = list(self._counts.values())
        means = [of_block.features(True) for of_block in counts]
        traced = self._call(means)
        weights = self._weights(traced, means)
        on_this_branch = partial(self._value, traced)

        rng = generator_for(counts)
        noisier = (
            [of_block.resampled(rng, FEW_SHOTS).features(True) for of_block in counts]
            for _ in range(_BRANCH_TRIALS)
        )
        if all(self._on_any_branch(trial) == on_this_branch(trial) for trial in noisier):
            return estimate_cost(counts, on_this_branch, weights, math.inf, resamples)
        return estimate_cost(counts, self._on_any_branch, weights, math.inf, resamples // 2)

    def _weights(self, traced: Trace, means: list[np.ndarray]) -> list[np.ndarray]:
        """Return the derivatives of the cost by the features of each known circuit."""
        slopes, _ = traced.layout.outer.gradient(self._input(traced, means))
        weights = {key: np.zeros(mean.shape) for key, mean in zip(self._counts, means)}
        for block, key, copies in self._register(traced):
            if key in weights:
                has_run = copies < len(weights[key])
                np.add.at(weights[key], copies[has_run], block.weights(slopes)[has_run])
        return list(weights.values())

    def _on_any_branch(self, means: list[np.ndarray]) -> float:
        try:
            return self._value(self._call(means), means)
        except ArithmeticError, ValueError:  # Resamples can leave the domain of the cost.
            return math.nan

    def _call(self, means: list[np.ndarray]) -> Trace:
        """Call the cost on some features. What it prints of them is not the user's result."""
        with contextlib.redirect_stdout(io.StringIO()):
            return self._step.call_cost(self._x, partial(self._answer, means))

    def _value(self, traced: Trace, means: list[np.ndarray]) -> float:
        return traced.layout.outer.value(self._input(traced, means))

    def _answer(self, means: list[np.ndarray], recorded: Recorded, size: int) -> Estimates:
        features = self._input(Trace.of_circuits(recorded, size), means)
        return Estimates(features, features.copy())

    def _input(self, traced: Trace, means: list[np.ndarray]) -> np.ndarray:
        """Fill in the features of a trace. Those of circuits that have not run are random."""
        features = traced.layout.prior_features.copy()
        measured = dict(zip(self._counts, means))
        for block, key, copies in self._register(traced):
            readout = block.circuit.readout
            known = measured.get(key, np.zeros((0, len(readout.offsets))))
            missing = copies.max() + 1 - len(known)
            if missing > 0:
                guess = (readout.random_features(missing, self._rng) + readout.prior_features) / 2
                known = np.vstack([known, guess])
            block.store(features, known[copies])
        return features

    def _register(self, traced: Trace) -> list[tuple[Block, Hashable, np.ndarray]]:
        """Add the circuits of a trace to those that are known.

        Returns:
            for each of its blocks, the block, its key, and the known copy for each of its copies
        """
        places = []
        for index in traced.layout.measuring:
            block = traced.layout.blocks[index]
            key: Hashable = block.structure, block.device
            known = self._circuits.setdefault(key, _KnownCircuit(block, {})).copies
            copies = [known.setdefault(row.tobytes(), len(known)) for row in traced.angles[index]]
            places.append((block, key, np.array(copies)))
        return places

    def _measure_now(self, shots: int, recorded: Recorded, size: int) -> Estimates:
        """Answer a look of the first call, by running the circuits that it is the first to need."""
        self._register(Trace.of_circuits(recorded, size))
        ran = {key: len(counts.counts) for key, counts in self._counts.items()}
        new = {
            key: (known.block, list(known.copies)[ran.get(key, 0) :])
            for key, known in self._circuits.items()
            if len(known.copies) > ran.get(key, 0)
        }
        if new:
            (samples,) = self._step.run([Task.for_value(_trace_of(list(new.values())), shots)])
            for key, counts in zip(new, samples.unshifted):
                self._add(key, counts, ran.get(key, 0))
        means = [counts.features(True) for counts in self._counts.values()]
        return self._answer(means, recorded, size)

    def _add(self, key: Hashable, counts: Counts, first_copy: int) -> None:
        copies = first_copy + len(counts.counts)
        counts = _padded(counts, first_copy, copies)
        earlier = self._counts.get(key)
        self._counts[key] = counts if earlier is None else _padded(earlier, 0, copies).plus(counts)


def _padded(counts: Counts, before: int, copies: int) -> Counts:
    widths = (before, copies - before - len(counts.counts)), (0, 0), (0, 0)
    return replace(counts, counts=np.pad(counts.counts, widths), shots=np.pad(counts.shots, widths))


def _trace_of(circuits: Sequence[tuple[Block, Sequence[bytes]]]) -> Trace:
    """Make a trace that measures every feature of some blocks, at the given rows of angles."""
    recorded = []
    size = 0
    for block, rows in circuits:
        angles = np.array([np.frombuffer(row) for row in rows])
        count = len(rows) * len(block.circuit.readout.offsets)
        features = np.arange(size, size + count).reshape(len(rows), -1)
        size += count
        recorded.append((Block.gather(block.structure, block.device, features, []), angles))
    return Trace.of_circuits(recorded, size)


def point_at(step: Step, x: np.ndarray, shots: int) -> FixedPoint | BranchingPoint:
    """Call the cost at ``x``, and return the kind of point that its course calls for."""
    point = BranchingPoint(step, x, shots)
    return point if point.first_trace.layout.outer.has_branched else FixedPoint(point.first_trace)
