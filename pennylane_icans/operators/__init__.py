"""Read and rebuild PennyLane's operators and measurements. No other part looks inside them.

PennyLane is replacing its operator classes. Those of 0.45 hold ``data`` and ``hyperparameters``,
and the new ones (``Operator2``) hold the ``arguments`` of their constructor. This reads both.
"""

from pennylane_icans.operators.descriptions import describe, truth_table
from pennylane_icans.operators.keys import (
    DependsOnParameters,
    cache_key,
    is_differentiated,
    structure_key,
)
from pennylane_icans.operators.reading import (
    IDLE_GATES,
    STANDARD_GATES,
    is_broadcast,
    is_wrapper,
    ndim_params,
    parameter_frequencies,
    parameters,
    pauli_basis,
)
from pennylane_icans.operators.rebuilding import (
    decomposition,
    tape_with_parameters,
    with_copied_arrays,
    with_parameters,
    without_ladders,
)

__all__ = [
    "IDLE_GATES",
    "STANDARD_GATES",
    "DependsOnParameters",
    "cache_key",
    "decomposition",
    "describe",
    "is_broadcast",
    "is_differentiated",
    "is_wrapper",
    "ndim_params",
    "parameter_frequencies",
    "parameters",
    "pauli_basis",
    "structure_key",
    "tape_with_parameters",
    "truth_table",
    "with_copied_arrays",
    "with_parameters",
    "without_ladders",
]
