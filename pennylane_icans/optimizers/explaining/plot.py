"""The picture of ``result.plot()``."""

from typing import Any

import numpy as np

from pennylane_icans.optimizers.explaining.course import Course, Reading

#: The axis counts steps, if checks and tests would take more than this part of an axis of shots.
_MOST_FOR_CHECKS = 0.3
#: The values show a fall if it is so many times the error of the running estimate.
_CLEAR = 4.0
#: The gradient shows progress if its late norms are below this part of its early ones.
_SHRUNK = 0.7


def plot(course: Course, ax: Any) -> None:
    """Draw the cost over the run, or the gradient's norm if the steps measured no cost."""
    is_by_step = _is_mostly_checks(course)
    if is_by_step:
        places = np.arange(1.0, len(course.shots) + 1)
        ax.set(xlabel="step")
    else:
        places = course.shots
        ax.set(xlabel="shots spent", xscale="log")
    result = f"result: {course.end}" if course.end else ""
    if not course.has_values:
        ax.plot(places, course.gradient_norms, ".-", linewidth=0.8)
        ax.set(ylabel="norm of the estimated gradient", yscale="log", title=result)
        return

    ax.set(ylabel="estimated cost")
    means, errors = course.running_estimates().T
    _draw_steps(course, places, ax)
    takes_implied_cost = len(course.implied_falls) and _is_fall_drowned(course, errors)
    if takes_implied_cost and course.end:
        _draw_implied_cost(course, course.end, places, ax)
    else:
        _draw_running_estimate(course, places, means, errors, ax)
    if course.start:
        value, error = course.start
        reach = 0.1 if takes_implied_cost else 1.0  # So noisy a value is no level to compare with.
        style = {"color": "C3", "linestyle": "--", "linewidth": 1}
        ax.axhline(value, xmax=reach, label=f"start: {course.start}", **style)
        ax.errorbar(places[:1], value, error, color="C3", capsize=4, linewidth=1)
    for stage in course.stages[1:]:
        label = f"hand-over to the {stage.method} method, {stage.plan} plan"
        ax.axvline(places[stage.first_step - 1], color="C2", linestyle=":", label=label)
    handles, labels = ax.get_legend_handles_labels()
    if not takes_implied_cost and _only_the_gradient_shows_progress(course, errors):
        handles.append(_draw_gradient(course, places, ax))
        labels.append("norm of the gradient (right axis)")
    if course.end and len(places):
        point = places[-1], *course.end
        handles.append(ax.errorbar(*point, fmt="o", color="black", capsize=4, zorder=3))
        labels.append(result)
    ax.legend(handles, labels, loc="upper right", fontsize="small")


def _is_mostly_checks(course: Course) -> bool:
    """Tell whether an axis of shots would squeeze the steps, as in a short run to a precision."""
    shots = course.shots
    if len(shots) < 2 or not shots[0]:
        return False
    for_checks = np.log(shots[1:] / (shots[:-1] + course.own_shots[1:])).sum()
    return bool(for_checks > _MOST_FOR_CHECKS * np.log(shots[-1] / shots[0]))


def _fall(course: Course) -> float:
    return abs(course.start.value - course.end.value) if course.start and course.end else np.inf


def _draw_steps(course: Course, places: np.ndarray, ax: Any) -> None:
    ax.errorbar(
        places,
        course.values,
        course.standard_errors,
        fmt=".",
        color="grey",
        alpha=min(0.4, 0.02 + 12 / (len(places) + 1)),
        markersize=3,
        elinewidth=0.6,
        label="each step, with its standard error",
    )


def _draw_running_estimate(
    course: Course, places: np.ndarray, means: np.ndarray, errors: np.ndarray, ax: Any
) -> None:
    """Draw it where its error does not drown the fall, and scale the axis to that part."""
    known_errors = errors[np.isfinite(errors)]
    if len(known_errors):
        is_too_noisy = errors > max(_fall(course) / 2, 2 * known_errors.min())
        first_place = places[0]
        places, means, errors = (column[~is_too_noisy] for column in (places, means, errors))
        if course.start and is_too_noisy[0]:  # The way from the start is not known.
            ax.plot([first_place, places[0]], [course.start.value, means[0]], ":", color="C0")
    if len(known_errors) and known_errors.min() > _fall(course) / 2:  # A band would hide all else.
        label = f"running estimate, only good to ± {errors[-1]:.2g}"
        ax.plot(places, means, color="C0", linewidth=1, label=label)
    else:
        ax.plot(places, means, color="C0", linewidth=2, label="running estimate")
        ax.fill_between(places, means - errors, means + errors, color="C0", alpha=0.2, linewidth=0)
    readings = [reading for reading in (course.start, course.end) if reading]
    shown = [*means, *(value + side * error for value, error in readings for side in (-1, 1))]
    if shown and (span := np.nanmax(shown) - np.nanmin(shown)) > 0:
        ax.set_ylim(np.nanmin(shown) - 0.3 * span, np.nanmax(shown) + 0.6 * span)


def _draw_implied_cost(course: Course, end: Reading, places: np.ndarray, ax: Any) -> None:
    """Draw the fall that the gradients imply, so that it ends at the result's value."""
    shots, falls = course.implied_falls.T
    costs = end.value + falls[-1] - falls
    label = "cost that the gradients imply, back from the result"
    of_gradients = np.interp(shots, np.cumsum(course.own_shots), places)
    ax.plot(of_gradients, costs, color="C0", linewidth=2, label=label)
    margin = max(falls[-1], 2 * end.standard_error)
    ax.set_ylim(costs.min() - 0.6 * margin, costs.max() + margin)


def _is_fall_drowned(course: Course, errors: np.ndarray) -> bool:
    """Tell whether the values are too noisy to show the fall."""
    if course.start is None:
        return True
    return bool(_fall(course) < _CLEAR * np.hypot(course.start.standard_error, errors[-1]))


def _only_the_gradient_shows_progress(course: Course, errors: np.ndarray) -> bool:
    """On a molecule, the energy is far noisier than its gradient, and than the whole fall."""
    norms = course.gradient_norms
    third = len(norms) // 3
    if not (third and course.start):
        return False
    has_shrunk = np.median(norms[-third:]) < _SHRUNK * np.median(norms[:third])
    return bool(has_shrunk and _is_fall_drowned(course, errors))


def _draw_gradient(course: Course, places: np.ndarray, ax: Any) -> Any:
    """Draw its norm on a second axis, behind the first. Return the line."""
    second = ax.twinx()
    ax.set_zorder(second.get_zorder() + 1)
    ax.patch.set_visible(False)
    norms = course.gradient_norms
    (line,) = second.plot(places, norms, ".-", color="C1", linewidth=1)
    second.set_ylim(0, 1.5 * norms.max())
    second.set_ylabel("norm of the estimated gradient", color="C1")
    return line
