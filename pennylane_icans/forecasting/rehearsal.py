"""Runs copies of an optimizer on the substitutes, and scores where they end."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pennylane_icans.driver.driver import Call
from pennylane_icans.driver.step import Step
from pennylane_icans.driver.turns import Extras
from pennylane_icans.driver.values import ValueMeasurement
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.forecasting.descent import Minima, Point
from pennylane_icans.forecasting.exact import ExactCost
from pennylane_icans.forecasting.samplers import MitigatingRehearsalSampler, RehearsalSampler
from pennylane_icans.forecasting.substitutes import Substitutes
from pennylane_icans.optimizers.bounds import box_for, checked_bounds
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.minimize import minimize
from pennylane_icans.planning.registry import plan_class
from pennylane_icans.spending.budget import Conditions
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.identity import Problem, digests_of
from pennylane_icans.tracing.readings import NeedsValue
from pennylane_icans.tracing.sampled import first_call
from pennylane_icans.tracing.trace import TracedOnce, trace
from pennylane_icans.tracing.undifferentiated import Kind

#: No rehearsal takes more steps or shots than these.
MOST_STEPS = 10_000
MOST_SHOTS = 10**10
#: Nor does it call a cost on samples more often than this.
_MOST_CALLS = 10**5


class Rehearsal(NamedTuple):
    """One simulated run.

    Attributes:
        budget: its ``shot_budget``
        bill: what the cost's device would have billed for it
        end: the parameters that it returned, and the exact cost there
        minimum: the cost at which exact descent from there ends
        was_stopped: whether it took too many steps to reach its budget
    """

    budget: int
    bill: Bill
    end: Point
    minimum: float
    was_stopped: bool = False

    @property
    def error(self) -> float:
        """What exact descent still gains from its end."""
        return self.end.value - self.minimum


class Rehearsals:
    """All that the rehearsals of one forecast share.

    Attributes:
        start: the given parameters
        minimum: where exact descent from there ends
        most_shots: the largest budget that can be rehearsed
    """

    def __init__(
        self,
        call: Call,
        controls: Controls,
        prices: Prices | None,
        error: float,
        rng: np.random.Generator,
    ) -> None:
        self._controls = controls
        self._prices = prices
        self._rng = rng
        self.substitutes = Substitutes()
        self._error = error
        bounds = checked_bounds(controls.optimizer.bounds)
        self._box = box_for(bounds, call.arguments) if bounds else None
        with _quietly():
            self._kind = _checked_kind(call)
            once = _traced_once(call) if self._kind is Kind.DIFFERENTIABLE else None
            self._take_up(once or call)
            if once and not _have_same_trace(once, call, self.minimum.x):
                self._take_up(call)
            self.most_shots = MOST_SHOTS
            if self._kind is Kind.SAMPLED:
                shots_of_a_call = first_call(call.cost, call.arguments.args, call.kwargs).shots
                self.most_shots = min(MOST_SHOTS, _MOST_CALLS * shots_of_a_call)

    def _take_up(self, call: Call) -> None:
        """Make a call the one that is rehearsed, and descend from its start."""
        self._call = call
        is_mitigated = self._controls.optimizer.readout_mitigation
        self._exact = ExactCost(call, self._kind, self.substitutes, is_mitigated)
        self.start = Point(call.arguments.x, self._exact.at_start)
        self._minima = Minima(self._exact, self._box, self._error)
        self.minimum = self._minima.below_start(self.start)

    def uncertainty(self) -> float:
        """Return the standard error of a score, which only a cost on samples has."""
        with _quietly():
            return self._exact.uncertainty(self.minimum.x)

    def _sampler(self) -> RehearsalSampler:
        is_mitigated = self._controls.optimizer.readout_mitigation
        sampler_class = MitigatingRehearsalSampler if is_mitigated else RehearsalSampler
        seed = int(self._rng.integers(2**63))
        return sampler_class(self.substitutes, self._controls.sampling, seed)

    def first_step(self) -> Bill:
        """Rehearse one step and return its bill. It warns of all that a real first step would."""
        copy = self._controls.copy_with(self._sampler())
        with contextlib.redirect_stdout(io.StringIO()):
            copy.take_step(self._call, Conditions(prices=self._prices), Extras())
        return copy.total

    def run(self, budget: int) -> Rehearsal:
        """Rehearse ``minimize`` with a new seed. If no step fits, it ends at the start."""
        copy = self._controls.copy_with(self._sampler())
        with _quietly():
            try:
                result = minimize(
                    self._call.cost,
                    *self._call.arguments.args,
                    shot_budget=budget,
                    optimizer=copy.optimizer,
                    kwargs=self._call.kwargs,
                    callback=lambda record: record.step >= MOST_STEPS,
                    progress=False,
                    prices=self._prices,
                )
            except ShotBudgetExhausted:
                return Rehearsal(budget, Bill(), self.start, self.minimum.value)
            except Exception as error:
                error.add_note("That was a rehearsal on a simulator. Nothing was really spent.")
                raise
            if result.reason == "interrupted":
                raise KeyboardInterrupt
            x = self._call.flat(result.params)
            end = Point(x, self._exact.value(x))
            minimum = self._minima.below(end).value
        return Rehearsal(budget, copy.total, end, minimum, was_stopped=result.reason == "callback")

    def reading(self, x: np.ndarray, precision: float) -> Bill | None:
        """Return the bill of ``estimate_value`` to a precision, or None if that would refuse."""
        arguments = Arguments(self._call.arguments.at(x), trains=False)
        plan = plan_class("lean")()
        step = Step(self._call.cost, arguments, self._call.kwargs, self._sampler(), plan)
        with _quietly():
            try:
                ValueMeasurement(step, [arguments.x]).refine(precision)
            except ValueError:  # It needs more shots than a job may have.
                return None
        return step.account.ledger.spent


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """What a cost prints in a rehearsal, and a warning about how one went, is not the user's."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def _checked_kind(call: Call) -> Kind:
    problem = Problem(*call, call.arguments.x)
    if problem.is_random():
        raise ValueError(
            "The cost differs from call to call, so it has no exact minimum to forecast an error "
            "from. If it draws minibatches, give it all the rows: AutoCANS draws its own."
        )
    return problem.kind


def _traced_once(call: Call) -> Call | None:
    """Return a call that spares every step the tracing, if all circuits follow from the first."""
    if isinstance(call.cost, TracedOnce):
        return None
    try:
        cost = TracedOnce(partial(call.cost, **call.kwargs), *call.arguments.args)
    except ValueError:
        return None
    once = Call(cost, call.arguments, {})
    start = call.arguments.x
    move = np.random.default_rng(0).normal(size=start.size) * np.maximum(np.abs(start), 1.0)
    is_same = all(_have_same_trace(once, call, x) for x in (start + move, start - move))
    return once if is_same else None


def _have_same_trace(once: Call, call: Call, x: np.ndarray) -> bool:
    """A cost may branch on its parameters, which no single trace shows."""
    try:
        return digests_of(trace(*once, x)) == digests_of(trace(*call, x))
    except Exception, NeedsValue:  # The point is outside its domain, or on a branch that looks.
        return False
