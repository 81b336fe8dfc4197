"""A cost's arguments as one flat vector of trainable scalars, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.numpy import tensor

from pennylane_icans.limits import MAX_PARAMETERS, check_limit

_FOREIGN = {"torch": "Torch", "jax": "JAX", "jaxlib": "JAX", "tensorflow": "TensorFlow"}


class Arguments:
    """The positional arguments of a cost, of which some are trained.

    Attributes:
        trainable: the positions of the trained arguments
        shapes: their shapes
        x: their scalars in argument order, in C order within an argument
    """

    def __init__(self, args: Sequence[Any]) -> None:
        self.args = tuple(args)
        for position, arg in enumerate(args):
            if library := _FOREIGN.get(type(arg).__module__.partition(".")[0]):
                raise TypeError(
                    f"Argument {position} is a {library} {type(arg).__name__}, and only autograd "
                    "is supported. Convert it with qml.numpy.array(..., requires_grad=True)."
                )
        self.trainable = [i for i, arg in enumerate(args) if getattr(arg, "requires_grad", False)]
        if len(args) == 1 and _is_plain(args[0]):
            self.trainable = [0]
        arrays = [np.asarray(args[i]) for i in self.trainable]
        self.shapes = tuple(array.shape for array in arrays)
        size = sum(array.size for array in arrays)
        if not size:
            raise ValueError(
                f"Nothing is trainable among the arguments ({_kinds(args)}). Pass one NumPy array, "
                "or mark those to train with qml.numpy.array(..., requires_grad=True)."
            )
        check_limit(size, MAX_PARAMETERS, "trainable parameters", "Freeze some of them.")
        x = np.concatenate(arrays, axis=None)
        if x.dtype.kind not in "fiu" or not is_finite(x):
            for position, array in zip(self.trainable, arrays):
                _check_values(position, array)
        self.x: np.ndarray = x.astype(float, copy=False)

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """``x`` as one array for each trained argument."""
        parts, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            parts.append(x[start:stop].reshape(shape))
            start = stop
        return parts

    def replace(self, values: Sequence[Any]) -> list[Any]:
        """All the arguments, with ``values`` in place of the trained ones."""
        args = list(self.args)
        for position, value in zip(self.trainable, values):
            args[position] = value
        return args

    def at(self, x: np.ndarray) -> list[Any]:
        """All the arguments at ``x``, each of the type that the user passed."""
        parts = zip(self.trainable, self.split(x.copy()))
        return self.replace([_like(self.args[position], part) for position, part in parts])

    def output(self, x: np.ndarray) -> Any:
        """What ``step`` returns at ``x``: a sole argument as it is, several as a list."""
        args = self.at(x)
        return args[0] if len(args) == 1 else args


def is_finite(x: np.ndarray) -> bool:
    """Whether no entry is NaN or infinite."""
    return np.count_nonzero(np.isfinite(x)) == x.size


def _is_plain(arg: Any) -> bool:
    return isinstance(arg, np.ndarray | np.number | float | int) and not isinstance(arg, tensor)


def _kinds(args: Sequence[Any]) -> str:
    names = [("frozen " if isinstance(a, tensor) else "") + type(a).__name__ for a in args]
    return ", ".join(names) or "none given"


def _check_values(position: int, array: np.ndarray) -> None:
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"Argument {position} has dtype {array.dtype}, and only real numbers can be trained. "
            "Pass floats, or freeze it with requires_grad=False."
        )
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(
            f"Argument {position} holds {array[index]} at index {index}. Parameters must be "
            "finite, with no NaN or infinity: start from finite values."
        )


def _like(original: Any, values: np.ndarray) -> Any:
    if isinstance(original, tensor):
        return tensor(values, requires_grad=True)
    return values if isinstance(original, np.ndarray) else values[()]
