"""The degree of a Torch function in its measured arguments. One that is not listed has none."""

from __future__ import annotations

import math
from typing import Any

from pennylane_icans.tracing.foreign import Operation, power_degree

SELECTIONS = frozenset(
    {"getitem", "reshape", "view", "flatten", "ravel", "squeeze", "unsqueeze", "transpose", "t"}
    | {"T", "mT", "permute", "movedim", "moveaxis", "swapaxes", "expand", "contiguous", "clone"}
    | {"stack", "hstack", "vstack", "column_stack", "cat", "concat", "concatenate", "unbind"}
    | {"atleast_1d", "atleast_2d", "flip", "roll", "split", "chunk", "select", "narrow"}
)
_LINEAR = SELECTIONS | {
    *("add", "radd", "sub", "rsub", "subtract", "neg", "negative", "pos", "positive", "sum"),
    *("mean", "cumsum", "diff", "trace", "diag", "diagonal", "real", "imag", "conj", "repeat"),
    *("tile", "broadcast_tensors", "broadcast_to", "to", "_to_copy", "type", "float", "double"),
    *("cpu", "setitem", "copy", "dropout", "where", "gather", "index_select", "pad", "type_as"),
}
_PRODUCTS = frozenset(
    {"mul", "rmul", "multiply", "matmul", "rmatmul", "mm", "bmm", "mv", "dot", "tensordot"}
    | {"einsum", "inner", "outer", "kron", "linear", "conv1d", "conv2d"}
)


def degrees(name: str, args: tuple, kwargs: dict, parents: list[Operation]) -> tuple[float, float]:
    """That of the result, and of its square. In ``args``, measured values are their nodes."""
    most, degree, first = max(p.degree for p in parents), math.inf, parents[0]
    others = [*args[1:], *kwargs.values()]
    if name in _LINEAR:
        degree = most
    elif name in _PRODUCTS:
        degree = sum(parent.degree for parent in parents)
    elif name in ("mse_loss", "var"):
        degree = 2 * most
    elif len(parents) == 1 and args and args[0] is first:
        if name in ("abs", "absolute"):
            return degree, first.squared
        if name == "sqrt":
            return degree, first.degree
        if name.endswith("norm") and name.startswith(("norm", "linalg")):
            is_euclidean = all(other in (None, False, 2, "fro") for other in others)
            return degree, first.squared if is_euclidean else degree
        exponent: Any = others[0] if name == "pow" else 2 if name == "square" else None
        if name in ("div", "truediv", "divide", "true_divide") and not kwargs.get("rounding_mode"):
            degree = most
        elif isinstance(exponent, int | float):
            degree = power_degree(first, exponent)
    return degree, 2 * degree
