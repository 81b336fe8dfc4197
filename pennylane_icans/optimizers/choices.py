"""The methods and plans that AutoCANS chooses among. Each feature registers here."""

from collections.abc import Callable

from pennylane_icans.datasets.method import RowsMethod
from pennylane_icans.methods.auto import Candidate
from pennylane_icans.methods.base import Method
from pennylane_icans.methods.descent.method import GradientMethod
from pennylane_icans.methods.surrogate.method import ModelMethod, why_model
from pennylane_icans.molecules.focused import DemandedFocusedPlan, FocusedPlan
from pennylane_icans.molecules.method import NewtonMethod, may_have_valleys, why_newton
from pennylane_icans.planning.plan import Plan
from pennylane_icans.planning.registry import PLANS
from pennylane_icans.planning.weighted import WeightedPlan


def _gradient_method(min_shots: int, max_shots: int | None) -> Method:
    return RowsMethod(GradientMethod(min_shots, max_shots))


#: ``method="auto"`` takes the first that suits the cost. Users see a name up to its colon, and
#: can ask for those without one.
METHODS: dict[str, Candidate] = {
    "model": Candidate(ModelMethod, why_model),
    "gradient:newton": Candidate(NewtonMethod, why_newton, may_have_valleys),
    "gradient": Candidate(_gradient_method),
}


def auto_plans() -> dict[str, Callable[..., Plan]]:
    """Return the plans of AutoCANS by name. All share a gate's shots by their noise."""
    plans: dict[str, Callable[..., Plan]] = {"auto": PLANS["lean"], **PLANS, "paper": WeightedPlan}
    plans.update(auto=FocusedPlan, focused=DemandedFocusedPlan)
    return plans
