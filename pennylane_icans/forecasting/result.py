"""What ``forecast`` returns, in numbers, in words and as a plot."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans.optimizers.explaining.axes import axes_or_new
from pennylane_icans.optimizers.quote import Quote, price_in_words

_LINE_WIDTH = 100


class RehearsedRun(NamedTuple):
    """One simulated run of a forecast.

    Attributes:
        shot_budget: what it was given
        shots: what it spent
        circuits: the circuits in its jobs
        device_calls: its jobs or tasks
        price: what those cost; None without prices
        value: the exact cost at its result
        error: how much of that exact descent would still take off
    """

    shot_budget: int
    shots: int
    circuits: int
    device_calls: int
    price: float | None
    value: float
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What it takes to bring a typical run within an error. Print it for a few lines of text.

    Attributes:
        shots: the ``shot_budget`` to give :func:`~pennylane_icans.minimize`; 0 if the start is
            within the error already
        circuits: those of a typical run with that budget
        device_calls: its jobs or tasks
        price: what those cost; None without prices
        error: the one that was asked for
        minimum: the cost at which exact descent from the start ends
        reading: what ``estimate_value(..., precision=error)`` would add at the result; None if
            that needs more shots than a job may have
        rehearsals: all the simulated runs, in the order of their budgets
        notes: what the forecast assumes, and what else it found
    """

    shots: int
    circuits: int
    device_calls: int
    price: float | None
    error: float
    minimum: float
    reading: Quote | None
    rehearsals: Sequence[RehearsedRun]
    notes: Sequence[str]

    def __repr__(self) -> str:
        lines = [*(self._outcome() if self.shots else [self._no_run()]), self._reading()]
        return "\n".join(textwrap.fill(line, _LINE_WIDTH) for line in [*lines, *self.notes])

    def _no_run(self) -> str:
        return (
            f"No run is needed: the start is within {self.error:g} of the minimum, "
            f"{self.minimum:.7g}."
        )

    def _outcome(self) -> list[str]:
        bill = Quote(self.shots, self.circuits, self.device_calls, self.price)
        runs = [run for run in self.rehearsals if run.shot_budget == self.shots]
        errors = [run.error for run in runs]
        within = sum(error <= self.error for error in errors)
        lines = [
            f"To end within {self.error:g} of the minimum, a typical run takes {bill}.",
            f"Of {len(runs)} rehearsals with shot_budget={self.shots:_}, {within} ended so "
            f"near. Their errors go from {min(errors):.2g} to {max(errors):.2g}, with a median of "
            f"{median(errors):.2g}. That budget has a margin, since so few runs leave the median "
            "uncertain.",
        ]
        descent = f"Exact descent from the start ends at {self.minimum:.7g}."
        minima = [run.value - run.error for run in runs]
        elsewhere = sum(abs(minimum - self.minimum) > self.error for minimum in minima)
        if elsewhere:
            descent += (
                f" There are other local minima, and {elsewhere} of those runs found one. Each "
                f"error is from the run's own minimum; they lie from {min(minima):.7g} to "
                f"{max(minima):.7g}."
            )
        return [*lines, descent]

    def _reading(self) -> str:
        task = f"Reading the value once to ± {self.error:g}"
        if self.reading is None:
            return f"{task} would need more shots than a job may have."
        return f"{task} would add {self.reading}."

    def plot(self, ax: Any = None) -> Any:
        """Plot the error of each rehearsal against its price, or without prices its shots.

        Args:
            ax: the Matplotlib axes to draw on; by default those of a new figure

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        ax.set(
            xlabel="price" if self.price else "shots", ylabel="error", xscale="log", yscale="log"
        )
        ax.tick_params(axis="x", which="minor", labelrotation=90, labelsize="x-small")
        runs = [run for run in self.rehearsals if run.shots]
        if runs:
            self._draw_runs(runs, ax)
        else:
            ax.set(title="No run is needed", xlim=(1, 10), ylim=(self.error / 10, self.error * 10))
        ax.axhline(self.error, color="C3", linestyle="--", label=f"asked for: {self.error:g}")
        ax.legend(fontsize="small")
        return ax

    def _draw_runs(self, runs: Sequence[RehearsedRun], ax: Any) -> None:
        budgets = np.array([run.shot_budget for run in runs])
        spent = np.array([run.price if self.price else run.shots for run in runs])
        least_shown = self.error / 1000  # Zero has no logarithm.
        errors = np.maximum([run.error for run in runs], least_shown)
        ax.plot(spent, errors, ".", color="grey", alpha=0.7, label="one rehearsal")
        groups = [budgets == budget for budget in np.unique(budgets)]
        typical_spent = [np.median(spent[group]) for group in groups]
        typical_errors = [np.median(errors[group]) for group in groups]
        ax.plot(typical_spent, typical_errors, color="C0", label="median of each budget")
        label = f"forecast: {self.shots:,} shots"
        if self.price:
            label += f", at a price of {price_in_words(self.price)}"
        point = self.price or self.shots, np.median(errors[budgets == self.shots])
        ax.plot(*point, "o", color="black", label=label)
