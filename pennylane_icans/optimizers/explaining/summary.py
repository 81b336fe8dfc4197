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


def summary(
    course: Course, reason: str, bill: Bill, price: float | None, returned_step: int
) -> str:
    """Return a few lines on what a run found and spent."""
    lines = [*_values(course), _bill(len(course.shots), bill, price), _ENDINGS[reason]]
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
    if course.start:
        fall = course.start.minus(course.end)
        remark = "" if _is_clear(fall) else ", which these shots cannot tell from none"
        lines.append(f"The fall from the start is {fall}{remark}.")
    return lines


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
    return [f"No fall shows in the last quarter of the shots: it measured {fall}."]
