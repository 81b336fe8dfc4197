"""Measures a cost on samples at several points, each repeated, with all circuits in one job.

The shots of a QNode that returns samples are part of the cost, so more precision means more
*repeats*: calls of the cost, each on its own set of samples.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Layout
from pennylane_icans.driver.job import Task
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.gradients.value import RESAMPLES, STEP_RESAMPLES, Value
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

#: The QNode calls that one repeat has made so far, each with the bits that it got.
Answers = list[tuple[QNodeCall, Bits]]


class WholeRepeats(Plan):
    """Gives each circuit a whole multiple of its QNode's shots, which ``request.shots`` holds."""

    def allocate(
        self, layout: Layout, request: GradientRequest, generator: Generator
    ) -> list[Allocation]:
        # Chances tell the sampler to return just these shots, however a provider rounds them.
        return [Allocation(np.full((1, 1, 1), request.unshifted_shots), chances=np.ones((1, 1, 1)))]

    def shrink(self, request: GradientRequest, factor: float) -> GradientRequest:
        of_a_repeat = int(request.shots[0])
        repeats = max(1, int(factor * request.unshifted_shots / of_a_repeat))
        return request._replace(unshifted_shots=repeats * of_a_repeat)


class Repeats:
    """The values that a cost on samples has given at one point.

    Attributes:
        first: the first QNode call that the cost makes there
        shots: those that each of its circuits has had
    """

    def __init__(self, step: Step, x: np.ndarray) -> None:
        self._step = step
        self._x = x
        self._values: list[float] = []
        self._answers: list[Answers] = []
        self.shots = 0
        with placed_at(step.cost, step.arguments, x) as args:
            self.first = first_call(step.cost, args, step.kwargs)

    @property
    def total_shots(self) -> int:
        """The shots of all its circuits together."""
        return sum(len(rows) for answers in self._answers for _, bits in answers for rows in bits)

    def value(self) -> float:
        """Return the mean over the repeats."""
        return float(np.mean(self._values))

    def value_with_error(self, resamples: int = RESAMPLES) -> Value:
        """Return the mean with its error bar, which is wider where few repeats differ."""
        count = len(self._values)
        values = np.array(self._values)
        if count < min(_ENOUGH_REPEATS, resamples):
            values = np.append(values, self._resampled(resamples // 4))
        variance = float(values.var(ddof=1)) / count if len(values) > 1 else 0.0
        farthest = float(np.abs(values - self.value()).max())
        are_all_equal = farthest <= 1e-12 * abs(self.value())
        if are_all_equal and resamples > STEP_RESAMPLES:  # Only a method may take that as exact.
            farthest = abs(self._value_on_random_bits() - self.value())
        # A value so far off may still be expected twice in count + 4 repeats (Agresti and Coull).
        error = math.sqrt(variance + 2 * (farthest / (count + 4)) ** 2)
        return Value(self.value(), variance, 0.0, error)

    def resume(self, answers: Answers) -> QNodeCall | None:
        """Call the cost on the bits of one repeat, and return any QNode call that it lacks."""
        try:
            self._values.append(self._call(answers, is_checked=not self._values))
        except QNodeCall as call:
            return call
        self._answers.append(answers)
        self.shots += self.first.shots
        return None

    def _call(self, answers: Answers, is_checked: bool = False) -> float:
        step = self._step
        with placed_at(step.cost, step.arguments, self._x) as args:
            return call_on_samples(step.cost, args, step.kwargs, answers, is_checked)

    def _value_on_random_bits(self) -> float:
        step = self._step
        with placed_at(step.cost, step.arguments, self._x) as args:
            _, value = made_up_answers(step.cost, args, step.kwargs, 0)
        return value

    def _resampled(self, count: int) -> list[float]:
        """Return the values of so many repeats whose shots are redrawn from those that ran."""
        rng = np.random.default_rng(len(self._values))
        values = []
        for index in range(count):
            redrawn: Answers = [
                (call, [rng.choice(rows, len(rows)) for rows in bits])
                for call, bits in self._answers[index % len(self._answers)]
            ]
            with suppress(QNodeCall):  # These bits lead to a circuit that has not run.
                values.append(self._call(redrawn))
        return values


class _Waiting(NamedTuple):
    """Repeats at a point that have ``answers`` so far, and need ``shots`` for their next call."""

    point: Repeats
    answers: Answers
    call: QNodeCall
    shots: float


def tasks_for(call: QNodeCall, shots: float, max_shots: int | None) -> list[Task]:
    """Ask for the whole number of repeats of a QNode call that comes nearest to ``shots``."""
    if max_shots and max_shots < call.shots:
        raise ValueError(
            f"max_shots={max_shots} is below the {call.shots} shots of a QNode that returns "
            "samples, which are part of the cost. Raise max_shots, or lower the QNode's shots."
        )
    repeats = max(1, min(round(shots / call.shots), (max_shots or 2**60) // call.shots))
    tasks = (Task.for_value(traced, repeats * call.shots) for traced in call.traces)
    return [Task(task.trace, task.request._replace(shots=np.array([call.shots]))) for task in tasks]


def add_repeats(step: Step, wanted: Sequence[tuple[Repeats, float]]) -> None:
    """Repeat the cost at each point for about so many shots. Each QNode call in turn is a job."""
    step.sampler.check_raw_samples()
    waiting = [_Waiting(point, [], point.first, shots) for point, shots in wanted]
    while waiting:
        waiting = _answer(step, waiting)


def _answer(step: Step, waiting: list[_Waiting]) -> list[_Waiting]:
    """Run the next call of each in one job, and return the repeats that make a further call."""
    max_shots = step.plan.max_shots
    tasks = [tasks_for(entry.call, entry.shots, max_shots) for entry in waiting]
    all_tasks = [task for of_entry in tasks for task in of_entry]
    measured = iter(step.run(all_tasks, WholeRepeats(max_shots=max_shots)))
    still_waiting = []
    for entry, of_entry in zip(waiting, tasks):
        bits = [_bits(next(measured), step.generator(task.trace)) for task in of_entry]
        shots = entry.call.shots
        for start in range(0, min(map(len, bits)), shots):
            answers = [*entry.answers, (entry.call, [rows[start : start + shots] for rows in bits])]
            if further := entry.point.resume(answers):
                still_waiting.append(_Waiting(entry.point, answers, further, further.shots))
    return still_waiting


def _bits(samples: Samples, rng: np.random.Generator) -> np.ndarray:
    """Turn the counts of a circuit back into one row of bits for each shot, in a random order."""
    (counts,) = samples.unshifted
    of_classes = counts.counts[0, 0]
    seen = np.flatnonzero(of_classes)
    signs = counts.classes.values[:, seen]  # Each feature is the Z of one wire.
    signs = signs if isinstance(signs, np.ndarray) else signs.toarray()
    rows = np.repeat(signs.T < 0, of_classes[seen].astype(np.int64), axis=0)
    return rng.permutation(rows).astype(np.int64)
