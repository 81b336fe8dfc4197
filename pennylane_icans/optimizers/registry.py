"""The methods that the ``method`` argument of AutoCANS can name."""

from __future__ import annotations

from pennylane_icans.driver.step import Step
from pennylane_icans.methods.base import Method
from pennylane_icans.methods.descent.method import GradientMethod
from pennylane_icans.methods.descent.shots import LEAST_UNSHIFTED
from pennylane_icans.methods.surrogate.method import ModelMethod, suits_model
from pennylane_icans.molecules.method import NewtonMethod
from pennylane_icans.spending.ledger import Prices

#: Users see only what stands before the colon.
_NEWTON = "gradient:newton"


class _Methods(dict[str, type[Method]]):
    """Lists the public methods, and also finds the variant that only a stored state names."""

    def __missing__(self, name: str) -> type[Method]:
        return {_NEWTON: NewtonMethod}[name]


METHODS = _Methods(gradient=GradientMethod, model=ModelMethod)


def gradient_variant(step: Step) -> str:
    """Return the name of the rule that the gradient method takes from this start."""
    plan, shots = step.plan, max(LEAST_UNSHIFTED, step.plan.min_shots)
    traced = step.trace(step.arguments.x, min(shots, plan.max_shots or shots))
    return _NEWTON if plan.can_focus(traced) else "gradient"


def choose_method(step: Step, prices: Prices | None) -> str:
    """Return the name of the method that ``method="auto"`` stands for in a first step."""
    return "model" if suits_model(step) else gradient_variant(step)
