"""Compile the kernels with Numba, and hold the one kernel that both simulators share."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile with Numba, with the result cached on disk where a folder can be written."""
    # No fastmath: with it, the last bits of a result depend on whether the kernel was compiled or
    # loaded, and a seeded run can then take another course when it is resumed.
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def leaf(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, and so need not count references to its arrays."""
    return kernel(function, _nrt=False)


@leaf
def normalise(row: np.ndarray, first: int, end: int) -> None:
    """Remove the rounding errors from one setting's probabilities."""
    total = 0.0
    for k in range(first, end):
        row[k] = max(row[k], 0.0)
        total += row[k]
    for k in range(first, end):
        row[k] = min(row[k] / total, 1.0)
