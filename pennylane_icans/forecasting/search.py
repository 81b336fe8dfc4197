"""Finds the budget at which the median error of some rehearsals is just within a given one.

The error of a run falls about as one over its shots, and scatters by a factor of two or more from
seed to seed. So budgets that are far off get few seeds, and the answer gets many.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median

from pennylane_icans.forecasting.rehearsal import Rehearsal

#: The search aims at this part of the error, since a median of so few seeds is itself uncertain.
_AIM = 0.65
#: It ends at a budget with all its seeds, whose median is within this factor of that aim.
_CLOSE = 1.5
SEEDS = 9
#: A budget with so many seeds gets more if their median is within such a factor of the aim.
_FACTOR_FOR_MORE_SEEDS = {1: 6.0, 3: 2.0, 5: 1.7, 7: 1.6}
#: A budget is at most so many times larger or smaller than the one before.
_LONGEST_JUMP = 20.0
#: Budgets within this factor are not told apart.
_RESOLUTION = 1.3
#: An error that seems to need so many times the largest budget is not pursued.
_HOPELESS = 100.0
_FEWEST_BUDGETS_TO_GIVE_UP = 3
#: These multiples of the answer's budget get a few seeds, unless a budget near them has had any.
_SURROUNDINGS = (0.1, 1 / 3, 3.0)
_SURROUNDING_SEEDS = 3
_NEAR = 1.8


@dataclass
class Trial:
    """The rehearsals with one budget."""

    budget: int
    runs: list[Rehearsal] = field(default_factory=list)

    @property
    def median_error(self) -> float:
        """The error of a typical one."""
        return median(run.error for run in self.runs)

    @property
    def was_stopped(self) -> bool:
        """Whether one took too many steps to reach the budget."""
        return any(run.was_stopped for run in self.runs)

    @property
    def is_complete(self) -> bool:
        """Whether it has all its seeds, and so can be the answer."""
        return len(self.runs) == SEEDS and not self.was_stopped


class Search:
    """Chooses the budgets to rehearse.

    Args:
        rehearse: runs with a budget and a new seed
        most_shots: the largest budget to try

    Attributes:
        trials: by their budget
    """

    def __init__(self, rehearse: Callable[[int], Rehearsal], error: float, most_shots: int) -> None:
        self._rehearse = rehearse
        self._error = error
        self._aim = _AIM * error
        self._most_shots = most_shots
        self.trials: dict[int, Trial] = {}

    def run(self, first_budget: float) -> Trial | None:
        """Return the trial that answers the question, or None if the error is out of reach."""
        budget: int | None = self._rounded(first_budget)
        while budget is not None:
            trial = self._try(budget)
            if trial.is_complete and self._is_within(trial, _CLOSE):
                return trial
            budget = self._next_budget()
        complete = (trial for trial in self._ascending() if trial.is_complete)
        return next((trial for trial in complete if trial.median_error <= self._error), None)

    def surround(self, answer: Trial) -> None:
        """Rehearse some budgets around the answer, which show what more or less would buy."""
        for multiple in _SURROUNDINGS:
            budget = self._rounded(multiple * answer.budget)
            if not any(budget / _NEAR < known < budget * _NEAR for known in self.trials):
                runs = [self._rehearse(budget) for _ in range(_SURROUNDING_SEEDS)]
                self.trials[budget] = Trial(budget, runs)

    def _try(self, budget: int) -> Trial:
        """Rehearse a new budget for as long as it looks close, and a known one with all seeds."""
        is_known = budget in self.trials
        trial = self.trials.setdefault(budget, Trial(budget))
        while not (trial.is_complete or trial.was_stopped):
            trial.runs.append(self._rehearse(budget))
            factor = _FACTOR_FOR_MORE_SEEDS.get(len(trial.runs))
            if not is_known and factor and not self._is_within(trial, factor):
                break
        return trial

    def _is_within(self, trial: Trial, factor: float) -> bool:
        return self._aim / factor <= trial.median_error <= self._aim * factor

    def _ascending(self) -> list[Trial]:
        return [self.trials[budget] for budget in sorted(self.trials)]

    def _next_budget(self) -> int | None:
        trials = self._ascending()
        enough = next((trial for trial in trials if trial.median_error <= self._aim), None)
        if enough is None:
            return self._above(trials[-1])
        if enough is trials[0]:
            return self._extrapolated(enough) if enough.budget > 1 else self._unsure(enough)
        too_small = trials[trials.index(enough) - 1]
        between = self._interpolated(too_small, enough)
        if enough.budget > _RESOLUTION * too_small.budget and between not in self.trials:
            return between
        # Either the error drops here at a stroke, or one of the two has had lucky seeds.
        return self._unsure(enough, too_small)

    def _unsure(self, *trials: Trial) -> int | None:
        """Return the budget of the first of some trials that could have more seeds."""
        unsure = (trial for trial in trials if not (trial.is_complete or trial.was_stopped))
        return next((trial.budget for trial in unsure), None)

    def _above(self, largest: Trial) -> int | None:
        needed = largest.budget * largest.median_error / self._aim
        is_hopeless = needed > _HOPELESS * self._most_shots
        if is_hopeless and len(self.trials) >= _FEWEST_BUDGETS_TO_GIVE_UP:
            return None
        if largest.was_stopped or largest.budget >= self._rounded(self._most_shots):
            return None
        return self._extrapolated(largest)

    def _extrapolated(self, trial: Trial) -> int:
        factor = trial.median_error / self._aim
        if factor > 1:
            return self._rounded(trial.budget * min(max(factor, 2.0), _LONGEST_JUMP))
        return self._rounded(trial.budget * max(min(factor, 0.5), 1 / _LONGEST_JUMP))

    def _interpolated(self, too_small: Trial, enough: Trial) -> int:
        """Follow a power law between two trials, but keep clear of both."""
        high = too_small.median_error
        low = max(enough.median_error, self._aim / _LONGEST_JUMP)
        share = math.log(high / self._aim) / math.log(high / low)
        share = min(max(share, 0.2), 0.8)
        return self._rounded(too_small.budget * (enough.budget / too_small.budget) ** share)

    def _rounded(self, budget: float) -> int:
        """Keep two digits, which is more than a forecast knows."""
        return max(1, int(float(f"{min(budget, self._most_shots):.2g}")))
