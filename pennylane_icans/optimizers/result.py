"""What ``minimize`` reports: a record of each step, and the result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.errors import require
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

    def plot(self, ax: Any = None) -> Any:
        """Plot progress against shots on ``ax`` or a new figure, and return the axes.

        It shows the estimated cost if every step measured one, and otherwise the norm of the
        estimated gradient. The final value has a bar of one standard error. No circuit runs.
        """
        if ax is None:
            _, ax = require("matplotlib.pyplot", "bench", "Plotting").subplots(layout="constrained")
        shots = [record.total_shots_used for record in self.history]
        if all(record.value is not None for record in self.history):
            values = [record.value for record in self.history]
            ax.plot(shots, values, ".-", linewidth=0.8, label="measured in each step")
            ax.set(ylabel="estimated cost")
        else:
            ax.plot(shots, [record.gradient_norm for record in self.history], ".-", linewidth=0.8)
            ax.set(ylabel="norm of the estimated gradient", yscale="log")
        if self.value is not None:
            label = f"result: {self.value:.5g} ± {self.standard_error:.2g}"
            if ax.get_yscale() == "log":
                ax.set(title=label)
            else:
                point = self.shots_used, self.value, self.standard_error
                ax.errorbar(*point, fmt="o", color="black", capsize=4, label=label, zorder=3)
                ax.legend()
        ax.set(xlabel="shots spent", xscale="log")
        return ax
