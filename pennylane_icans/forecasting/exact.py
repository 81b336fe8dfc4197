"""The cost without shot noise. It scores the ends of rehearsals, and no optimizer sees it."""

from collections.abc import Sequence

import numpy as np

from pennylane_icans.driver.driver import Call
from pennylane_icans.driver.job import Job, Task
from pennylane_icans.driver.repeats import Repeats, add_repeats
from pennylane_icans.driver.step import Step
from pennylane_icans.forecasting.samplers import (
    ExpectedCounts,
    MitigatingScoringSampler,
    ScoringSampler,
    StratifiedCounts,
)
from pennylane_icans.forecasting.substitutes import Substitutes
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.requests import GradientRequest, ValuesRequest
from pennylane_icans.tracing.undifferentiated import Kind

#: The estimators correct for noise by one part in the shots, which is nothing with so many.
_SHOTS = 10**11
#: A cost on samples is averaged over so many calls.
REPEATS = 128
#: So many other deals of those samples show how well that mean is known.
_DEALS = 6
#: The step of a central difference, in radians. On samples it must move many shots.
_DIFFERENCE = {Kind.NO_SHIFT_RULE: 1e-4, Kind.SAMPLED: 0.03}


class _ScoringStep(Step):
    """A step with no limit on its shots, since none is drawn."""

    def run(self, tasks: Sequence[Task], plan: Plan | None = None) -> list[Samples]:
        job = Job(tasks, plan or self.plan, self.sampler)
        return job.samples(self.sampler.run(job.order, self.account))


class ExactCost:
    """A cost on the substitutes of its devices, as a function of its flat parameters.

    Attributes:
        radians: for each parameter, the change that turns its fastest gate by one radian
        turns_gates: which parameters turn a gate at the start. The others get their size, or 1.
    """

    def __init__(self, call: Call, kind: Kind, substitutes: Substitutes, is_mitigated: bool):
        self._call = call
        self._kind = kind
        self._substitutes = substitutes
        self._is_mitigated = is_mitigated
        start = call.arguments.x
        self.at_start = self.value(start)  # This refuses a circuit that is too large.

        layout = self._step().layout(start, _SHOTS)
        slopes = np.zeros(start.size)
        for block in layout.blocks:
            np.maximum.at(slopes, block.parameter, np.abs(block.slope))
        self.turns_gates = slopes > 0
        size = np.maximum(np.abs(start), 1.0)
        self.radians = np.divide(1.0, slopes, out=size.copy(), where=self.turns_gates)
        if not layout.angles_are_affine:  # A slope may then be near zero only here.
            self.radians = np.minimum(self.radians, size)

    def _step(self, deal: int = 0) -> Step:
        counting = StratifiedCounts(deal) if self._kind is Kind.SAMPLED else ExpectedCounts()
        sampler_class = MitigatingScoringSampler if self._is_mitigated else ScoringSampler
        step = _ScoringStep(*self._call, sampler_class(self._substitutes, counting, deal), Plan())
        step.kind = self._kind
        return step

    def value(self, x: np.ndarray) -> float:
        """Return the cost. On samples, that is its mean."""
        if self._kind is Kind.SAMPLED:
            return self._mean_on_samples(x, deal=0)
        step = self._step()
        (samples,) = step.run(step.tasks(ValuesRequest([x], _SHOTS)))
        return float(samples.value())

    def _mean_on_samples(self, x: np.ndarray, deal: int) -> float:
        step = self._step(deal)
        repeats = Repeats(step, x)
        add_repeats(step, [(repeats, REPEATS * repeats.first.shots)])
        return repeats.value()

    def uncertainty(self, x: np.ndarray) -> float:
        """Return the standard error of ``value``, which only a cost on samples has."""
        if self._kind is not Kind.SAMPLED:
            return 0.0
        return float(np.std([self._mean_on_samples(x, deal) for deal in range(_DEALS)], ddof=1))

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost and its gradient, by parameter shifts or else by differences."""
        if self._kind is not Kind.DIFFERENTIABLE:
            return self.value(x), self._differences(x)
        step = self._step()
        (samples,) = step.run(step.tasks(GradientRequest(x, np.full(x.size, _SHOTS), _SHOTS)))
        gradient, _ = samples.gradient()
        return float(samples.value()), gradient

    def _differences(self, x: np.ndarray) -> np.ndarray:
        lengths = _DIFFERENCE[self._kind] * self.radians
        rises = [self.value(x + move) - self.value(x - move) for move in np.diag(lengths)]
        return np.array(rises) / (2 * lengths)
