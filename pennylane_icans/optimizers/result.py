"""What ``minimize`` reports: a record of each step, and the result."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.optimizers.explaining.axes import axes_or_new
from pennylane_icans.optimizers.explaining.course import Course, Reading, Stage
from pennylane_icans.optimizers.explaining.plot import plot
from pennylane_icans.optimizers.explaining.summary import summary
from pennylane_icans.spending.ledger import Bill


@dataclass(frozen=True, eq=False)
class StepRecord:
    """One finished step of :func:`~pennylane_icans.minimize`.

    Attributes:
        step: its number, from 1
        params: the parameters after it, shaped like the return value of ``step``
        shots: the shots that each parameter got, for each shifted circuit and group
        shots_used: the shots of this step, with those of failed attempts at it, and of checks
            and tests that came with it or after it
        total_shots_used: the shots of the run so far
        circuits: the circuits of this step
        device_calls: the jobs or tasks that a device billed for it
        gradient_norm: the length of its estimated gradient
        value: the cost before it, if the step measured that anyway; otherwise None
        price: what this step cost; None without prices
        job_ids: the service's name for each job that it billed; empty on a simulator
        standard_error: that of ``value``, under AutoCANS
        method: the method of AutoCANS that took it; None for other optimizers
        plan: its measurement plan
        why: in the first step of a method, why AutoCANS took that one; otherwise empty
    """

    step: int
    params: Any
    shots: np.ndarray
    shots_used: int
    total_shots_used: int
    circuits: int
    device_calls: int
    gradient_norm: float
    value: float | None
    price: float | None = None
    job_ids: tuple[str, ...] = ()
    standard_error: float | None = None
    method: str | None = None
    plan: str | None = None
    why: str = ""

    @property
    def bill(self) -> Bill:
        """What this step has spent."""
        return Bill(self.shots_used, self.circuits, self.device_calls)


class Limits(NamedTuple):
    """The arguments of ``minimize`` that say when a run ends."""

    shot_budget: int | None = None
    price_budget: float | None = None
    precision: float | None = None

    def with_budgets_of(self, other: Limits) -> Limits:
        """Return them with another's budgets, unless they have one already."""
        if self.shot_budget is None and self.price_budget is None:
            return other._replace(precision=self.precision)
        return self

    def within(self, shots: int | None) -> Limits:
        """Return them with a budget of at most so many shots."""
        if shots is None or (self.shot_budget is not None and self.shot_budget <= shots):
            return self
        return self._replace(shot_budget=shots)


class Ending(NamedTuple):
    """How a run ended, and under which limits.

    Attributes:
        returned_step: the step whose parameters are the result; 0 for the start
    """

    reason: str
    value: float | None
    standard_error: float | None
    returned_step: int
    limits: Limits

    def stands_for(self, limits: Limits) -> bool:
        """Tell whether a call with these limits has nothing to add to the run."""
        before = self.limits
        if self.reason == "converged":
            return limits.precision is not None and limits.precision >= (before.precision or 0)
        return (
            self.reason in ("budget", "no shots")
            and limits.precision == before.precision
            and not _is_raised(before.shot_budget, limits.shot_budget)
            and not _is_raised(before.price_budget, limits.price_budget)
        )


def _is_raised(before: float | None, now: float | None) -> bool:
    return before is not None and (now is None or now > before)


@dataclass(frozen=True, eq=False)
class MinimizeResult:
    """The outcome of :func:`~pennylane_icans.minimize`.

    Attributes:
        params: the last parameters, shaped like the return value of ``step``. If the run measured
            that they are worse than earlier ones or the start, it warns and gives those.
        shots_used: all the shots of the run, those before a resume included
        reason: why it stopped: ``"budget"``, ``"converged"``, ``"callback"``, ``"interrupted"``,
            ``"no shots"`` if step after step had nothing to measure, or ``"error"`` in a
            ``partial_result``
        history: a :class:`StepRecord` for each step
        price: what the whole run cost; None without prices
        value: the cost at ``params``, under AutoCANS or with a ``precision``; otherwise None
        standard_error: that of ``value``
        method: the method that AutoCANS ended with; None for other optimizers
        plan: the measurement plan of the latest step
    """

    params: Any
    shots_used: int
    reason: str
    history: list[StepRecord] = field(repr=False)
    price: float | None = None
    value: float | None = None
    standard_error: float | None = None
    method: str | None = None
    plan: str | None = None
    _start: Reading | None = field(default=None, repr=False)
    _returned_step: int | None = field(default=None, repr=False)
    _on_bounds: int = field(default=0, repr=False)
    _implied_falls: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)), repr=False)

    def summary(self) -> str:
        """Say in a few lines what the run found, what it spent, and whether it was still falling.

        Returns:
            The text. It advises more shots only if the run's own measurements support that.
        """
        bill = Bill()
        for record in self.history:
            bill = bill.plus(record.bill)
        bill = bill._replace(shots=self.shots_used)
        returned_step = len(self.history) if self._returned_step is None else self._returned_step
        return summary(
            self._course(), self.reason, bill, self.price, returned_step, self._on_bounds
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot the run against its shots. No circuit runs.

        It shows the cost that each step measured, their running mean, the start, any hand-over and
        the result, each with one standard error. If the steps measured no cost, it shows the norm
        of the estimated gradient.

        Args:
            ax: the Matplotlib axes to draw on; by default those of a new figure

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        plot(self._course(), ax)
        return ax

    def _course(self) -> Course:
        def column(name: str) -> np.ndarray:
            return np.array([getattr(record, name) for record in self.history], dtype=float)

        stages = [
            Stage(index, record.method, record.plan, record.why)
            for index, record in enumerate(self.history)
            if record.method and (record.why or not index)
        ]
        end = None
        if self.value is not None and self.standard_error is not None:
            end = Reading(self.value, self.standard_error)
        return Course(
            shots=column("total_shots_used"),
            values=column("value"),
            standard_errors=column("standard_error"),
            gradient_norms=column("gradient_norm"),
            stages=stages,
            start=self._start,
            end=end,
            implied_falls=self._implied_falls,
        )
