"""Work out the degree of a cost as a polynomial in its measured values, one operation at a time.

The degree decides which circuits run and whether a bias can be removed exactly. Operations go by
the names that autograd, JAX and Torch give them, and one that is not listed has infinite degree.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

#: These pick or reorder the entries of one array.
SELECTIONS = frozenset(
    {"__getitem__", "getitem", "slice", "dynamic_slice", "select", "narrow", "reshape", "view"}
    | {"ravel", "flatten", "squeeze", "unsqueeze", "transpose", "t", "T", "mT", "permute", "rev"}
    | {"swapaxes", "movedim", "broadcast_in_dim", "expand", "contiguous", "clone"}
)
#: These move entries without changing them, and may take or return several arrays.
REARRANGEMENTS = SELECTIONS | {
    *("stack", "hstack", "vstack", "column_stack", "cat", "concat", "concatenate", "unbind"),
    *("atleast_1d", "atleast_2d", "moveaxis", "flip", "roll", "split", "chunk"),
}
_CASTS = frozenset({"convert_element_type", "to", "type_as", "float", "double"})
_LINEAR = {
    *REARRANGEMENTS,
    *_CASTS,
    *("add", "radd", "add_any", "sub", "rsub", "subtract", "neg", "negative", "pos", "positive"),
    *("sum", "reduce_sum", "mean", "cumsum", "diff", "trace", "diag", "diagonal", "real", "imag"),
    *("conj", "conjugate", "expand_dims", "flipud", "fliplr", "tile", "repeat", "broadcast_to"),
    *("broadcast_tensors", "concatenate_args", "array_from_args", "_array_from_scalar_or_array"),
    *("_astype", "_to_copy", "type", "cpu", "copy", "setitem", "dropout", "where", "select_n"),
    *("gather", "index_select", "pad", "dynamic_update_slice", "scatter", "scatter-add"),
}
_MULTIPLICATIONS = frozenset({"multiply", "mul", "rmul"})
_PRODUCTS = _MULTIPLICATIONS | {
    *("dot", "dot_general", "tensordot", "matmul", "rmatmul", "mm", "bmm", "mv", "einsum"),
    *("inner", "outer", "kron", "linear", "conv1d", "conv2d", "conv_general_dilated"),
}
_DIVISIONS = frozenset({"divide", "true_divide", "div", "truediv"})
_ABSOLUTE_VALUES = frozenset({"abs", "absolute", "fabs"})
_NORMS = frozenset({"norm", "linalg_norm", "linalg_vector_norm", "linalg_matrix_norm"})
#: The operations whose result may be a square root.
ROOTS = _ABSOLUTE_VALUES | _NORMS | {"sqrt", "std", "power", "pow"}


def degree_of(
    name: str, args: Sequence[Any], kwargs: dict, degrees: list[float], only_first_varies: bool
) -> float:
    """Return the degree of an operation, given the ``degrees`` of its arguments that vary."""
    if kwargs.get("rounding_mode") or kwargs.get("reduce"):
        return math.inf
    if name in _LINEAR or (name in _DIVISIONS and only_first_varies):
        return max(degrees)
    if name in _PRODUCTS:
        return sum(degrees)
    if name in ("var", "mse_loss"):
        return 2 * max(degrees)
    exponent = _exponent(name, args, kwargs) if only_first_varies else 0
    return degrees[0] * exponent if exponent >= 1 and exponent % 1 == 0 else math.inf


def _exponent(name: str, args: Sequence[Any], kwargs: dict) -> float:
    """Return the constant power to which an operation raises its first argument, or else 0."""
    if name == "square" or (name in _MULTIPLICATIONS and len(args) == 2 and args[0] is args[1]):
        return 2
    if name not in ("power", "pow", "integer_pow"):
        return 0.5 if name == "sqrt" else 0
    exponent: Any = args[1] if len(args) > 1 else kwargs.get("y", kwargs.get("exponent"))
    is_number = isinstance(exponent, int | float | np.number | np.ndarray)
    return float(exponent) if is_number and not np.ndim(exponent) and np.isreal(exponent) else 0


class Squares:
    """Keeps the square of each norm, absolute value, square root and standard deviation.

    The chain rule fails for ``norm(d) ** 2`` at ``d = 0``, although that is the polynomial
    ``sum(d * d)``. So a front end records the polynomial beside each root, and hands it to a cost
    that squares the root.

    Args:
        xp: the framework's namespace of array functions
        square_of: returns the square that was recorded for a value, or None
    """

    def __init__(self, xp: Any, square_of: Callable[[Any], Any]) -> None:
        self._xp, self._square_of = xp, square_of

    def even_power(self, name: str, args: Sequence[Any], kwargs: dict) -> Any:
        """Return the result of an operation if it is an even power of a root, or else None."""
        square = self._square_of(args[0])
        exponent = 0 if square is None else _exponent(name, args, kwargs)
        return square ** int(exponent // 2) if exponent >= 2 and exponent % 2 == 0 else None

    def of_result(self, name: str, fun: Any, args: Sequence[Any], kwargs: dict) -> Any:
        """Return the square of ``fun(*args, **kwargs)`` if that is a root, or else None.

        Entries that are picked from a root, and multiples of a root, count as roots too.
        """
        first, *others = args
        if name in _ABSOLUTE_VALUES:
            return self._squared_modulus(first)
        if name in _NORMS:
            return self._squared_norm(name, first, others, kwargs)
        if name == "std":
            return self._xp.var(*args, **kwargs)
        if _exponent(name, args, kwargs) == 0.5:
            return first * 1.0
        square = self._square_of(first)
        if name in SELECTIONS or (name in _CASTS and not _is_complex(first)):
            return None if square is None else fun(square, *others, **kwargs)
        if name not in _MULTIPLICATIONS | _DIVISIONS or len(args) != 2 or kwargs:
            return None
        root, factor = args[::-1] if square is None and name in _MULTIPLICATIONS else args
        if (square := self._square_of(root)) is None or self._square_of(factor) is not None:
            return None
        return fun(fun(square, factor), factor)

    def _squared_modulus(self, x: Any) -> Any:
        if _is_complex(x):
            return self._xp.real(x * self._xp.conj(x))
        return x * x if (square := self._square_of(x)) is None else square

    def _squared_norm(self, name: str, x: Any, others: list[Any], kwargs: dict) -> Any:
        """Return the square of a Euclidean or Frobenius norm, or None for any other norm."""
        renamed = {"p": "ord", "dim": "axis", "keepdim": "keepdims"}
        given = dict(zip(("ord", "axis", "keepdims", "out", "dtype"), others))
        given |= {renamed.get(key, key): value for key, value in kwargs.items()}
        order = given.get("ord")
        axis = given.get("axis", (-2, -1) if name == "linalg_matrix_norm" else None)
        is_matrix = (x.ndim if axis is None else np.size(axis)) == 2
        # Of a matrix, ord=2 is the spectral norm. Torch's p=2 and vector_norm flatten it first.
        is_spectral = is_matrix and "p" not in kwargs and name != "linalg_vector_norm"
        if given.get("dtype") or not (order in (None, "fro") or (order == 2 and not is_spectral)):
            return None
        return self._xp.sum(self._squared_modulus(x), axis, keepdims=given.get("keepdims", False))


def _is_complex(value: Any) -> bool:
    return "complex" in str(getattr(value, "dtype", ""))
