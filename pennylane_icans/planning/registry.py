"""The plans that every optimizer and estimator can take by name."""

from pennylane_icans.errors import one_of
from pennylane_icans.planning.lean.plan import LeanPlan
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.rosalin import RosalinPlan

PLANS: dict[str, type[Plan]] = {"paper": Plan, "lean": LeanPlan}


def plan_class(plan: str, term_sampling: str | None = None) -> type[Plan]:
    """Check the ``plan`` and ``term_sampling`` arguments, and return the plan that they name."""
    one_of("term_sampling", term_sampling, (None, "weighted_random_sampling"))
    if plan == "focused":
        raise ValueError(
            "plan='focused' leaves small derivatives out, so it needs a rule that renews and "
            "audits that choice at every step. Use AutoCANSOptimizer(plan='focused') or "
            "icans.minimize, or pass plan='lean' here."
        )
    one_of("plan", plan, tuple(PLANS))
    if term_sampling is None:
        return PLANS[plan]
    if plan != "paper":
        raise ValueError(
            f"term_sampling={term_sampling!r} cannot go with plan={plan!r}, which shares the shots "
            "among the groups itself. Leave term_sampling out, or use plan='paper'."
        )
    return RosalinPlan
