"""Shot-frugal optimizers for PennyLane."""

from pennylane_icans import baselines, noise
from pennylane_icans.adaptive.api import adapt
from pennylane_icans.driver.api import estimate_gradient, estimate_value
from pennylane_icans.errors import ShotBudgetExhausted
from pennylane_icans.forecasting.api import forecast
from pennylane_icans.optimizers.auto import AutoCANSOptimizer
from pennylane_icans.optimizers.cans import CANSOptimizer, GCANSOptimizer, ICANSOptimizer
from pennylane_icans.optimizers.minimize import minimize
from pennylane_icans.optimizers.quote import quote
from pennylane_icans.spending.ledger import Prices

__version__ = "0.4.0"

__all__ = [
    "AutoCANSOptimizer",
    "CANSOptimizer",
    "GCANSOptimizer",
    "ICANSOptimizer",
    "Prices",
    "ShotBudgetExhausted",
    "adapt",
    "baselines",
    "estimate_gradient",
    "estimate_value",
    "forecast",
    "minimize",
    "noise",
    "quote",
]
