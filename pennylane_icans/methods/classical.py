"""Sets the parameters that enter a cost only through a classical term, which takes no shot."""

import numpy as np
from scipy.optimize import Bounds, minimize

from pennylane_icans.methods.base import View


def classical_minimum(view: View, separate: np.ndarray) -> tuple[np.ndarray, float]:
    """Move the ``separate`` ones of the given parameters to the nearest minimum of their own term.

    Returns:
        All the parameters, and how far the cost has fallen.
    """
    structure = view.structure

    def placed(values: np.ndarray) -> np.ndarray:
        params = view.given.copy()
        params[separate] = values
        return params

    before = structure.classical_value(view.given)
    found = minimize(
        lambda values: structure.classical_value(placed(values)) - before,
        view.given[separate],
        method="L-BFGS-B" if view.box else "BFGS",
        bounds=Bounds(*view.box.of(separate)) if view.box else None,
        jac="3-point",
        options={"gtol": 1e-9 * abs(before), "maxiter": 50},
    )
    if not found.fun < 0:
        return view.given, 0.0
    return placed(found.x), -float(found.fun)
