"""What ``minimize`` reports: a record of each step, and the result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pennylane_icans.errors import require


@dataclass(frozen=True, eq=False)
class StepRecord:
    """One finished step of :func:`~pennylane_icans.minimize`.

    Attributes:
        step: its number, from 1
        params: the parameters after it, shaped like the return value of ``step``
        shots: the shots that each parameter got, for each shifted circuit and group
        shots_used: the shots of this step, those of failed attempts at it included
        total_shots_used: the shots of the run so far
        circuits: the circuits of this step
        device_calls: the jobs or tasks that a device billed for it
        gradient_norm: the length of its estimated gradient
        value: the cost before it, if the step measured that anyway; otherwise None
        price: what this step cost; None without prices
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


@dataclass(frozen=True, eq=False)
class MinimizeResult:
    """The outcome of :func:`~pennylane_icans.minimize`.

    Attributes:
        params: the last parameters, shaped like the return value of ``step``
        shots_used: all the shots of the run, those before a resume included
        reason: why it stopped: ``"budget"``, ``"callback"``, ``"interrupted"``, ``"no shots"``
            if step after step had nothing to measure, or ``"error"`` in a ``partial_result``
        history: a :class:`StepRecord` for each step
        price: what the whole run cost; None without prices
    """

    params: Any
    shots_used: int
    reason: str
    history: list[StepRecord] = field(repr=False)
    price: float | None = None

    def plot(self, ax: Any = None) -> Any:
        """Plot progress against shots on ``ax`` or a new figure, and return the axes.

        It shows the estimated cost if every step measured one, and otherwise the norm of the
        estimated gradient. No circuit runs.
        """
        if ax is None:
            _, ax = require("matplotlib.pyplot", "bench", "Plotting").subplots(layout="constrained")
        shots = [record.total_shots_used for record in self.history]
        if all(record.value is not None for record in self.history):
            ax.plot(shots, [record.value for record in self.history], ".-", linewidth=0.8)
            ax.set(ylabel="estimated cost")
        else:
            ax.plot(shots, [record.gradient_norm for record in self.history], ".-", linewidth=0.8)
            ax.set(ylabel="norm of the estimated gradient", yscale="log")
        ax.set(xlabel="shots spent", xscale="log")
        return ax
