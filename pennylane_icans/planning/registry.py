"""The plans that the ``plan`` argument can name."""

from __future__ import annotations

from pennylane_icans.errors import one_of
from pennylane_icans.molecules.focused import FocusedPlan
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.rosalin import RosalinPlan

PLANS: dict[str, type[Plan]] = {
    "paper": Plan,
    "lean": LeanPlan,
    "focused": FocusedPlan,
}
#: The plan that AutoCANS takes for ``plan="auto"``.
AUTO_PLAN: type[Plan] = FocusedPlan


def plan_class(plan: str, term_sampling: str | None = None) -> type[Plan]:
    """Check the ``plan`` and ``term_sampling`` arguments, and return the plan that they name."""
    one_of("term_sampling", term_sampling, (None, "weighted_random_sampling"))
    if plan == "focused":
        raise ValueError(
            "plan='focused' leaves small derivatives out, so it needs a rule that renews and "
            "audits that choice at every step. Use AutoCANSOptimizer(plan='focused') or "
            "icans.minimize, or pass plan='lean' here."
        )
    names = tuple(name for name in PLANS if name != "focused")
    if one_of("plan", plan, names) != "paper" and term_sampling is not None:
        raise ValueError(
            f"term_sampling={term_sampling!r} cannot go with plan={plan!r}, which shares the shots "
            "among the groups itself. Leave term_sampling out, or use plan='paper'."
        )
    return PLANS[plan] if term_sampling is None else RosalinPlan
