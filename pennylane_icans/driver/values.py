"""Measures the cost at some points in rounds, each one job, until their error bars are small."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pennylane_icans.driver.job import Task
from pennylane_icans.driver.points import point_at
from pennylane_icans.driver.repeats import Repeats, add_repeats
from pennylane_icans.driver.step import Step
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.value import Value
from pennylane_icans.limits import MAX_STEP_SHOTS
from pennylane_icans.spending.ledger import Bill
from pennylane_icans.tracing.undifferentiated import Kind

#: The shots a circuit of a first round, which finds out where the noise is.
PILOT_SHOTS = 64
#: With a budget for fewer pilots than this, a single round is better.
_FEWEST_PILOTS = 8
#: A round aims this far above the shots that seem needed, and at most at so many times those run.
_MARGIN, _MOST_GROWTH = 1.05, 16
#: The repeats of a cost on samples in its first round.
_PILOT_REPEATS = 8
#: A cost that is random, as over minibatches, is called this often in a round.
_DRAWS = 32


class ValueMeasurement:
    """The cost at some points. Each call of ``refine`` adds to the shots of the calls before.

    Attributes:
        values: the estimate at each point; None until it has been measured
    """

    def __init__(self, step: Step, points: Sequence[np.ndarray]) -> None:
        self._step, self._points = step, points
        self._is_random = step.problem_at(points[0]).is_random()
        self._round = self._repeat if step.kind is Kind.SAMPLED else self._measure
        self._draws: list[list] = [[] for _ in points]
        self._shots = np.zeros(len(points))
        self.values: list = [None] * len(points)

    def refine(self, precision: float, which: Sequence[int] | None = None) -> bool:
        """Measure until the chosen points have this standard error, and say if they got there.

        A precision of zero spends all of the budget.

        Raises:
            ShotBudgetExhausted: if not even one round fits
        """
        which = range(len(self._points)) if which is None else which
        while wanted := {k: n for k in which if (n := self._shots_wanted(k, precision))}:
            is_first = not all(self.values[k] for k in wanted)
            try:
                if not self._round(wanted, precision):
                    break
            except ShotBudgetExhausted:
                if is_first:
                    raise
                break
        return all(self.values[k].standard_error <= precision for k in which)

    def _shots_wanted(self, k: int, precision: float) -> float:
        """Return the shots a circuit that the next round should add to a point."""
        if self.values[k] is None:
            return PILOT_SHOTS
        error, done = self.values[k].standard_error, self._shots[k]
        if error <= precision:
            return 0.0
        if not precision:
            return math.inf
        needed = done * (error / precision) * (error / precision)
        if min(needed, self._step.account.funds.steps_left(Bill(1))) > MAX_STEP_SHOTS:
            raise ValueError(
                f"precision={precision:g} needs about {needed:.2g} shots a circuit, and the limit "
                f"of a job is {MAX_STEP_SHOTS:,}. The {self._step.account.ledger.spent.shots:,} so "
                f"far gave {self.values[k].value:.6g} ± {error:.2g}. Ask for less, or limit the "
                "shots."
            )
        return min(_MARGIN * needed - done, _MOST_GROWTH * done)

    def _repeat(self, wanted: dict[int, float], precision: float) -> bool:
        """Run one more round of a cost on samples, and say whether another could follow."""
        for k in wanted:
            self._draws[k] = self._draws[k] or [Repeats(self._step, self._points[k])]
        points = [self._draws[k][0] for k in wanted]
        each = points[0].first.shots
        # The first round shows the scatter, and how many QNode calls a repeat makes.
        left, spent = (
            self._step.account.funds.steps_left(Bill(1)),
            self._step.account.ledger.spent.shots,
        )
        left = (
            left * self._shots.sum() / spent - each
            if spent
            else min(left / 2, _PILOT_REPEATS * each)
        )
        shots = [min(n, left) if self._shots[k] else left for k, n in wanted.items()]
        add_repeats(self._step, list(zip(points, shots)))
        for k, point in zip(wanted, points):
            self._shots[k], self.values[k] = point.shots, point.value_with_error()
        return self._step.account.funds.steps_left(Bill(1)) >= max(each, spent / PILOT_SHOTS)

    def _measure(self, wanted: dict[int, float], precision: float) -> bool:
        """Run one job, and say whether another could follow."""
        step, new = self._step, {}
        for k in wanted:
            if self._is_random or not self._draws[k]:
                count = _DRAWS if self._is_random else 1
                shots = max(2, PILOT_SHOTS // count)
                new[k] = [point_at(step, self._points[k], shots) for _ in range(count)]
        draws = [(k, draw) for k in wanted for draw in new.get(k, self._draws[k])]
        traces = [draw.trace() for _, draw in draws]
        pilot = step.quote([Task.for_value(traced, PILOT_SHOTS) for traced in traces])
        each = max(1, pilot.shots) / PILOT_SHOTS / (_DRAWS if self._is_random else 1)
        left = step.account.funds.steps_left(Bill(1)) / each
        if not precision and step.account.funds.steps_left(pilot) < _FEWEST_PILOTS:
            wanted = dict.fromkeys(wanted, math.inf)
        for k in wanted:
            share = min(wanted[k], left * (len(wanted) if precision else 1))
            share /= len(new.get(k, self._draws[k]))
            wanted[k] = max(2, math.ceil(min(share, step.plan.max_shots or MAX_STEP_SHOTS)))
        before = step.account.ledger.spent.shots
        found = step.run([Task.for_value(t, int(wanted[k])) for (k, _), t in zip(draws, traces)])
        for (k, draw), samples in zip(draws, found):
            draw.add(samples)
            self._shots[k] += samples.request.unshifted_shots
        step.learn(found)
        for k in wanted:
            self._draws[k] += new.get(k, [])
            self.values[k] = self._estimate(self._draws[k])
        left = step.account.funds.steps_left(Bill(1)) / each
        has_run = step.account.ledger.spent.shots > before
        return has_run and left >= max(2, self._shots.max() / PILOT_SHOTS)

    def _estimate(self, draws: list) -> Value:
        if not self._is_random:
            return draws[0].estimate()
        values, _, biases, errors = np.array([draw.estimate(_DRAWS // 4) for draw in draws]).T
        variance = max(values.var(ddof=1), np.mean(errors**2)) / len(draws)
        bias = float(biases.mean())
        return Value(float(values.mean()), variance, bias, math.sqrt(variance + bias**2))
