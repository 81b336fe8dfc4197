"""Measures a cost on samples at several points, each repeated, with all circuits in one job."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pennylane_icans.circuits.layout import Layout
from pennylane_icans.driver.job import Task
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.value import RESAMPLES, Value
from pennylane_icans.planning.plan import Allocation, Generator, Plan
from pennylane_icans.planning.requests import GradientRequest
from pennylane_icans.tracing.sampled import (
    Bits,
    QNodeCall,
    call_on_samples,
    first_call,
    made_up_answers,
)
from pennylane_icans.tracing.undifferentiated import placed_at

#: With fewer repeats than this, their own scatter says too little, and the shots are resampled.
_ENOUGH_REPEATS = 8


class WholeRepeats(Plan):
    """Gives each circuit a whole multiple of its QNode's shots, which ``request.shots`` holds."""

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        # Chances tell the sampler to return just these shots, however a provider rounds them.
        return [Allocation(np.full((1, 1, 1), request.unshifted_shots), chances=np.ones((1, 1, 1)))]

    def shrink(self, request: GradientRequest, factor: float) -> GradientRequest:
        each = int(request.shots[0])
        repeats = max(1, int(factor * request.unshifted_shots / each))
        return request._replace(unshifted_shots=repeats * each)


class Repeats:
    """The values that a cost on samples has given at one point.

    Attributes:
        shots: those that each of its circuits has had
    """

    def __init__(self, step: Step, x: np.ndarray) -> None:
        self._step, self._x, self.shots = step, x, 0
        self._values: list[float] = []
        self._answers: list[list[tuple[QNodeCall, Bits]]] = []
        with placed_at(step.cost, step.arguments, x) as args:
            self.first = first_call(step.cost, args, step.kwargs)

    def value(self) -> float:
        """Return the mean over the repeats."""
        return float(np.mean(self._values))

    def value_with_error(self, resamples: int = RESAMPLES) -> Value:
        """Return the mean with its error bar, which is wider where few repeats differ."""
        count, values = len(self._values), np.array(self._values)
        if count < min(_ENOUGH_REPEATS, resamples):
            values = np.append(values, self._resampled(resamples // 4))
        variance = float(values.var(ddof=1)) / count if len(values) > 1 else 0.0
        unseen = float(np.abs(values - self.value()).max())
        if resamples == RESAMPLES and not unseen:  # Random bits show what else it could give.
            with placed_at(self._step.cost, self._step.arguments, self._x) as args:
                _, other = made_up_answers(self._step.cost, args, self._step.kwargs, 0)
            unseen = abs(other - self.value())
        error = math.sqrt(variance + 2 * (unseen / (count + 4)) ** 2)
        return Value(self.value(), variance, 0.0, error)

    def resume(self, answers: list[tuple[QNodeCall, Bits]]) -> QNodeCall | None:
        """Call the cost on the bits of one repeat, and return any QNode call that it lacks."""
        try:
            self._values.append(self._call(answers, is_checked=not self._values))
        except QNodeCall as call:
            return call
        self._answers.append(answers)
        self.shots += self.first.shots
        return None

    def _call(self, answers: list[tuple[QNodeCall, Bits]], is_checked: bool = False) -> float:
        step = self._step
        with placed_at(step.cost, step.arguments, self._x) as args:
            return call_on_samples(step.cost, args, step.kwargs, answers, is_checked)

    def _resampled(self, count: int) -> list[float]:
        rng, values = np.random.default_rng(len(self._values)), []
        for k in range(count):
            answers = self._answers[k % len(self._answers)]
            drawn = [(call, [rng.choice(own, len(own)) for own in bits]) for call, bits in answers]
            with suppress(QNodeCall):  # These bits lead to a circuit that has not run.
                values.append(self._call(drawn))  # type: ignore[arg-type]
        return values


def tasks_for(call: QNodeCall, shots: float, max_shots: int | None) -> list[Task]:
    """Ask for the whole number of repeats of a QNode call that comes nearest to ``shots``."""
    if max_shots and max_shots < call.shots:
        raise ValueError(
            f"max_shots={max_shots} is below the {call.shots} shots of a QNode that returns "
            "samples, which are part of the cost. Raise max_shots, or lower the QNode's shots."
        )
    repeats = max(1, min(round(shots / call.shots), (max_shots or 2**60) // call.shots))
    tasks = (Task.for_value(traced, repeats * call.shots) for traced in call.traces)
    return [Task(traced, own._replace(shots=np.array([call.shots]))) for traced, own in tasks]


def add_repeats(step: Step, wanted: Sequence[tuple[Repeats, float]]) -> None:
    """Repeat the cost at each point for about so many shots. Each QNode call in turn is a job."""
    step.sampler.check_raw_samples()
    waiting: list[Any] = [(point, [], point.first, shots) for point, shots in wanted]
    while waiting:
        most = step.plan.max_shots
        tasks = [tasks_for(call, shots, most) for _, _, call, shots in waiting]
        found = iter(step.run([task for own in tasks for task in own], WholeRepeats(2, most)))
        answered, waiting = zip(waiting, tasks), []
        for (point, answers, call, _), own in answered:
            bits = [_bits(next(found), step.generator(traced)) for traced, _ in own]
            for start in range(0, min(map(len, bits)), call.shots):
                longer = [*answers, (call, [part[start : start + call.shots] for part in bits])]
                if further := point.resume(longer):
                    waiting.append((point, longer, further, further.shots))


def _bits(samples: Any, rng: np.random.Generator) -> np.ndarray:
    """Turn the counts of a circuit back into one row of bits for each shot, in a random order."""
    (counts,) = samples.unshifted
    seen = np.flatnonzero(counts.counts[0, 0])
    signs = counts.classes.values[:, seen]
    signs = signs if isinstance(signs, np.ndarray) else signs.toarray()
    rows = np.repeat(signs.T < 0, counts.counts[0, 0, seen].astype(np.int64), axis=0)
    return rng.permutation(rows).astype(np.int64)
