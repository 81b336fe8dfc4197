"""The methods that the ``method`` argument of AutoCANS can name."""

from __future__ import annotations

from pennylane_icans.gradients.step import Step
from pennylane_icans.methods.base import Method
from pennylane_icans.methods.gradient import GradientMethod
from pennylane_icans.methods.model import ModelMethod, suits_model
from pennylane_icans.sampling.ledger import Prices

METHODS: dict[str, type[Method]] = {
    "gradient": GradientMethod,
    "model": ModelMethod,
}


def choose_method(step: Step, prices: Prices | None) -> str:
    """Return the name of the method that ``method="auto"`` stands for in a first step."""
    return "model" if suits_model(step) else "gradient"
