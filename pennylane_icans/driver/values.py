"""Measures the cost at some points in rounds, each one job, until their error bars are small."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pennylane_icans.driver.job import Task
from pennylane_icans.driver.points import BranchingPoint, FixedPoint, point_at
from pennylane_icans.driver.repeats import Repeats, add_repeats
from pennylane_icans.driver.step import Step
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.gradients.pool import Pool
from pennylane_icans.gradients.value import Value
from pennylane_icans.limits import MAX_STEP_SHOTS, PILOT_SHOTS
from pennylane_icans.planning.requests import Selection
from pennylane_icans.tracing.undifferentiated import Kind

#: With a budget for fewer pilots than this, a single round is better.
_FEWEST_PILOTS = 8
#: A round aims this far above the shots that seem needed.
_MARGIN = 1.05
#: It adds at most so many times the shots that have run.
_MOST_GROWTH = 16
#: The repeats of a cost on samples in its first round.
_PILOT_REPEATS = 8
#: A cost that is random, as over minibatches, is called this often in a round.
_RANDOM_CALLS = 32


@dataclass(eq=False)
class _Site:
    """All that has been measured at one point.

    Attributes:
        calls: the calls of the cost that were traced there. Only a random cost has several.
        repeats: in their place, what a cost on samples has given
        shots: those that each circuit has had, summed over the calls
    """

    x: np.ndarray
    calls: list[FixedPoint | BranchingPoint] = field(default_factory=list)
    repeats: Repeats | None = None
    shots: float = 0.0
    value: Value | None = None


class ValueMeasurement:
    """The cost at some points. Each call of ``refine`` adds to the shots of the calls before.

    Args:
        selection: the part of the cost to measure, where all of it would be too dear
    """

    def __init__(
        self, step: Step, points: Sequence[np.ndarray], selection: Selection | None = None
    ) -> None:
        self._step = step
        self._selection = selection
        self._sites = [_Site(x) for x in points]
        self._is_random = step.problem_at(points[0]).is_random()

    def value(self, index: int = 0) -> Value:
        """Return the estimate at one of the points, which must have been measured."""
        value = self._sites[index].value
        assert value is not None
        return value

    def refine(self, precision: float, which: Iterable[int] | None = None) -> bool:
        """Measure until the chosen points have this standard error, and say if they got there.

        A precision of zero spends all of the budget.

        Raises:
            ShotBudgetExhausted: if not even one round fits
        """
        sites = self._sites if which is None else [self._sites[index] for index in which]
        run_round = self._repeat if self._step.kind is Kind.SAMPLED else self._measure
        can_go_on = True
        while can_go_on:
            wanted = {site: self._shots_wanted(site, precision) for site in sites}
            wanted = {site: shots for site, shots in wanted.items() if shots}
            if not wanted:
                break
            try:
                can_go_on = run_round(wanted, precision)
            except ShotBudgetExhausted:
                if any(site.value is None for site in wanted):
                    raise
                break
        return all(site.value and site.value.standard_error <= precision for site in sites)

    def spend_all(self, calls_one_qnode: bool) -> None:
        """Spend the budget on all the points, in one job if that can be planned.

        A cost on samples shows its later QNodes only once the first has run. Unless it is known
        that it ``calls_one_qnode``, a first round finds out what it takes.
        """
        if self._step.kind is not Kind.SAMPLED:
            self._measure(dict.fromkeys(self._sites, math.inf), 0.0)
        elif calls_one_qnode:
            shots = self._shots_left / len(self._sites)
            self._add_repeats(dict.fromkeys(self._sites, shots))
        else:
            self.refine(0.0)

    @property
    def _shots_left(self) -> float:
        return self._step.account.funds.shots_left()

    @property
    def _shots_spent(self) -> int:
        return self._step.account.ledger.spent.shots

    def _shots_wanted(self, site: _Site, precision: float) -> float:
        """Return the shots a circuit that the next round should add to a point."""
        if site.value is None:
            return PILOT_SHOTS
        error = site.value.standard_error
        if error <= precision:
            return 0.0
        if not precision:
            return math.inf
        needed = site.shots * (error / precision) * (error / precision)
        if min(needed, self._shots_left) > MAX_STEP_SHOTS:
            raise ValueError(
                f"precision={precision:g} needs about {needed:.2g} shots a circuit, and the limit "
                f"of a job is {MAX_STEP_SHOTS:,}. The {self._shots_spent:,} so far gave "
                f"{site.value.value:.6g} ± {error:.2g}. Ask for less, or limit the shots."
            )
        return min(_MARGIN * needed - site.shots, _MOST_GROWTH * site.shots)

    def _repeat(self, wanted: dict[_Site, float], precision: float) -> bool:
        """Run one more round of a cost on samples, and say whether another could follow."""
        of_a_repeat = self._repeats_at(next(iter(wanted))).first.shots
        spent = self._shots_spent
        if spent:  # The first round has shown how many QNode calls a repeat makes.
            done = sum(site.shots for site in self._sites)
            affordable = self._shots_left * done / spent - of_a_repeat
        else:
            affordable = min(self._shots_left / 2, _PILOT_REPEATS * of_a_repeat)
        shots = {
            site: min(n, affordable) if site.shots else affordable for site, n in wanted.items()
        }
        self._add_repeats(shots)
        return self._shots_left >= max(of_a_repeat, spent / PILOT_SHOTS)

    def _repeats_at(self, site: _Site) -> Repeats:
        site.repeats = site.repeats or Repeats(self._step, site.x)
        return site.repeats

    def _add_repeats(self, shots: dict[_Site, float]) -> None:
        add_repeats(self._step, [(self._repeats_at(site), n) for site, n in shots.items()])
        for site in shots:
            site.shots = self._repeats_at(site).shots
            site.value = self._repeats_at(site).value_with_error()

    def _measure(self, wanted: dict[_Site, float], precision: float) -> bool:
        """Run one job, and say whether another could follow."""
        step = self._step
        calls = {site: self._calls_for_round(site) for site in wanted}
        members = [(site, call, call.trace()) for site in wanted for call in calls[site]]
        pilot = step.quote([Task.for_value(traced, PILOT_SHOTS) for _, _, traced in members])
        # This is what it costs to add one shot a circuit to each of the points.
        unit_shots = max(1, pilot.shots) / PILOT_SHOTS / (_RANDOM_CALLS if self._is_random else 1)
        affordable = self._shots_left / unit_shots * (len(wanted) if precision else 1)
        is_only_round = not precision and step.account.funds.steps_left(pilot) < _FEWEST_PILOTS

        tasks = []
        for site, _, traced in members:
            share = min(math.inf if is_only_round else wanted[site], affordable) / len(calls[site])
            shots = max(2, math.ceil(min(share, step.plan.max_shots or MAX_STEP_SHOTS)))
            tasks.append(Task.for_value(traced, shots))
        spent_before = self._shots_spent
        measured = step.run(tasks)
        for (site, call, _), samples in zip(members, measured):
            call.add(samples)
            site.shots += samples.request.unshifted_shots
        step.learn(measured)
        for site in wanted:
            site.calls = site.calls + calls[site] if self._is_random else calls[site]
            site.value = self._estimate(site)

        worth_a_job = max(2, max(site.shots for site in self._sites) / PILOT_SHOTS)
        return self._shots_spent > spent_before and self._shots_left / unit_shots >= worth_a_job

    def _calls_for_round(self, site: _Site) -> list[FixedPoint | BranchingPoint]:
        """Return the calls that the next round measures. A random cost gets new ones."""
        if site.calls and not self._is_random:
            return site.calls
        count = _RANDOM_CALLS if self._is_random else 1
        look_shots = max(2, PILOT_SHOTS // count)
        calls = [point_at(self._step, site.x, look_shots) for _ in range(count)]
        if self._selection is None or count > 1 or isinstance(calls[0], BranchingPoint):
            return calls
        whole = calls[0].trace()
        return [FixedPoint(self._selection.of(whole, partial(self._step.generator, whole)))]

    def _estimate(self, site: _Site) -> Value:
        if not self._is_random:
            return site.calls[0].estimate()
        return Pool.of_all(call.estimate(_RANDOM_CALLS // 4) for call in site.calls).value()
