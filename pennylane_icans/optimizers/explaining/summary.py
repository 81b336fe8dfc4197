"""The sentences of ``result.summary()``."""

from pennylane_icans.optimizers.explaining.course import Course, Reading, Stage
from pennylane_icans.spending.ledger import Bill

#: A fall counts as measured beyond this many standard errors.
_SIGMAS = 2.5
_ENDINGS = {
    "budget": "It used up its budget.",
    "converged": "It converged: descent can gain less than the precision.",
    "callback": "Its callback stopped it.",
    "interrupted": "It was interrupted.",
    "no shots": "It stopped because its steps had nothing to measure.",
    "error": "An error ended it.",
}
_READ_AGAIN = "A cost is harder to read than to lower. icans.estimate_value reads it better."


def summary(
    course: Course,
    reason: str,
    bill: Bill,
    price: float | None,
    returned_step: int,
    on_bounds: int = 0,
) -> str:
    """Return a few lines on what a run found and spent."""
    lines = [*_values(course), _bill(len(course.shots), bill, price), _ENDINGS[reason]]
    if on_bounds:
        subject = "One parameter lies" if on_bounds == 1 else f"{on_bounds} parameters lie"
        lines.append(f"{subject} on a bound, so wider bounds may give a lower cost.")
    lines += map(_stage, course.stages)
    if returned_step < len(course.shots):
        earlier = f"step {returned_step}" if returned_step else "the start"
        lines.append(f"It ended above {earlier}, so that is the result.")
    elif reason != "converged":
        lines += _outlook(course)
    return "\n".join(lines)


def _is_clear(fall: Reading) -> bool:
    return fall.value > _SIGMAS * fall.standard_error


def _values(course: Course) -> list[str]:
    if course.end is None:
        return ["The cost at the result was not measured. icans.estimate_value can do that."]
    lines = [f"The cost at the result is {course.end}."]
    if course.start is None:
        return [*lines, "The start was not measured.", *_without_a_clear_fall(course)]
    fall = course.start.minus(course.end)
    if _is_clear(fall):
        return [*lines, f"The fall from the start is {fall}."]
    lines.append(f"The fall from the start is {fall}, which is within the noise.")
    return [*lines, *_without_a_clear_fall(course)]


def _without_a_clear_fall(course: Course) -> list[str]:
    if not len(course.implied_falls):
        return [_READ_AGAIN]
    _, fall = course.implied_falls[-1]
    return [f"The gradients are less noisy, and imply a fall of about {fall:.2g}.", _READ_AGAIN]


def _bill(steps: int, bill: Bill, price: float | None) -> str:
    counts = f"shots: {bill.shots:,}, circuits: {bill.circuits:,}, jobs: {bill.calls:,}"
    if price is not None:
        counts += f", price: {price:.4g}"
    return f"The run took {steps:,} step{'s' * (steps != 1)} ({counts})."


def _stage(stage: Stage) -> str:
    plan = f" on the {stage.plan} plan" if stage.plan else ""
    why = f", because {stage.why}" if stage.why else ""
    return f"From step {stage.first_step + 1:,} it took the {stage.method} method{plan}{why}."


def _outlook(course: Course) -> list[str]:
    """Advise more shots only if the late steps measured a fall."""
    fall = course.late_fall()
    if fall is None:
        return ["Its steps do not show whether the cost was still falling."]
    if _is_clear(fall):
        return [
            f"The cost was still falling, by {fall} over the last quarter of the shots.",
            "A larger budget should end lower.",
        ]
    return [
        f"Over the last quarter of the shots the cost fell by {fall}, which is within the noise.",
        "That does not prove a minimum.",
    ]
