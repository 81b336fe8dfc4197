"""The picture of ``result.plot()``."""

from __future__ import annotations

from typing import Any

import numpy as np

from pennylane_icans.optimizers.explaining.course import Course


def plot(course: Course, ax: Any) -> None:
    """Draw the cost against the shots, or the gradient's norm if the steps measured no cost."""
    ax.set(xlabel="shots spent", xscale="log")
    result = (
        f"result: {course.end.value:.5g} ± {course.end.standard_error:.2g}" if course.end else ""
    )
    if not course.has_values:
        ax.plot(course.shots, course.gradient_norms, ".-", linewidth=0.8)
        ax.set(ylabel="norm of the estimated gradient", yscale="log", title=result)
        return
    ax.set(ylabel="estimated cost")
    _draw_steps(course, ax)
    if course.start:
        value, error = course.start
        ax.axhline(value, color="C3", linestyle="--", linewidth=1, label=f"start: {course.start}")
        ax.axhspan(value - error, value + error, color="C3", alpha=0.1, linewidth=0)
    for stage in course.stages[1:]:
        label = f"hand-over to the {stage.method} method, {stage.plan} plan"
        ax.axvline(course.shots[stage.first_step - 1], color="C2", linestyle=":", label=label)
    handles, labels = ax.get_legend_handles_labels()
    if course.end and len(course.shots):
        point = course.shots[-1], *course.end
        handles.append(ax.errorbar(*point, fmt="o", color="black", capsize=4, zorder=3))
        labels.append(result)
    ax.legend(handles, labels, loc="upper right", fontsize="small")


def _draw_steps(course: Course, ax: Any) -> None:
    """Draw each step faintly, and their running mean boldly. The mean sets the scale."""
    ax.errorbar(
        course.shots,
        course.values,
        course.standard_errors,
        fmt=".",
        color="grey",
        alpha=min(0.6, 0.02 + 20 / (len(course.shots) + 1)),
        markersize=3,
        elinewidth=0.6,
        label="each step, with its standard error",
    )
    means, errors = course.running_estimates().T
    ax.plot(course.shots, means, color="C0", linewidth=2, label="running estimate")
    ax.fill_between(course.shots, means - errors, means + errors, color="C0", alpha=0.2)
    readings = [reading for reading in (course.start, course.end) if reading]
    shown = [*means, *(value + side * error for value, error in readings for side in (-1, 1))]
    if shown and (span := np.nanmax(shown) - np.nanmin(shown)) > 0:
        ax.set_ylim(np.nanmin(shown) - 0.2 * span, np.nanmax(shown) + 0.5 * span)
