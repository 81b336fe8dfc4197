"""A cost's arguments as one flat vector of trainable scalars, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.numpy import tensor

from pennylane_icans.errors import warn
from pennylane_icans.limits import MAX_PARAMETERS, check_limit
from pennylane_icans.tracing import trees

_FOREIGN = {"torch": "Torch", "jax": "JAX", "jaxlib": "JAX", "tensorflow": "TensorFlow"}


class Arguments:
    """The positional arguments of a cost, of which some are trained.

    Attributes:
        shapes: those of the trained arrays
        x: their scalars in argument order, then depth first, then in C order
    """

    def __init__(self, args: Sequence[Any]) -> None:
        self.args = tuple(args)
        for position, arg in enumerate(args):
            if library := _FOREIGN.get(type(arg).__module__.partition(".")[0]):
                raise TypeError(
                    f"Argument {position} is a {library} {type(arg).__name__}, and only autograd "
                    "is supported. Convert it with qml.numpy.array(..., requires_grad=True)."
                )
        #: For each argument that is trained, which of its leaves are.
        self._trained = _select(self.args)
        self._originals = self.trained(self.args)
        arrays = [np.asarray(leaf) for leaf in self._originals]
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
            positions = (i for i, chosen in self._trained.items() for _ in chosen)
            for position, array in zip(positions, arrays):
                _check_values(position, array)
        self.x: np.ndarray = x.astype(float, copy=False)

    def trained(self, args: Sequence[Any]) -> list[Any]:
        """The trained arrays among arguments like these."""
        flat = ((trees.leaves(args[i]), chosen) for i, chosen in self._trained.items())
        return [leaves[k] for leaves, chosen in flat for k in chosen]

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """``x`` as one array for each that is trained."""
        parts, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            parts.append(x[start:stop].reshape(shape))
            start = stop
        return parts

    def replace(self, values: Sequence[Any]) -> list[Any]:
        """All the arguments, with ``values`` in place of the trained ones."""
        args, new = list(self.args), iter(values)
        for position, chosen in self._trained.items():
            leaves = trees.leaves(args[position])
            for k in chosen:
                leaves[k] = next(new)
            args[position] = trees.refilled(args[position], iter(leaves))
        return args

    def at(self, x: np.ndarray) -> list[Any]:
        """All the arguments at ``x``, each of the type that the user passed."""
        return self.replace(list(map(_like, self._originals, self.split(x.copy()))))

    def output(self, x: np.ndarray) -> Any:
        """What ``step`` returns at ``x``: a sole argument as it is, several as a list."""
        args = self.at(x)
        return args[0] if len(args) == 1 else args


def _select(args: tuple) -> dict[int, list[int]]:
    """Data comes in containers too, so they are trained only if no argument is by itself."""
    if len(args) == 1 and _is_plain(args[0]):
        return {0: [0]}
    whole = {i: [0] for i, arg in enumerate(args) if _is_marked(arg)}
    inside = {}
    for position, arg in enumerate(args):
        leaves = trees.leaves(arg) if isinstance(arg, trees.CONTAINERS) else []
        chosen = [k for k, leaf in enumerate(leaves) if _is_marked(leaf)]
        if not chosen and len(args) == 1:
            chosen = [k for k, leaf in enumerate(leaves) if _is_plain(leaf)]
        if chosen:
            inside[position] = chosen
    for position in inside if whole else ():
        warn(
            f"Argument {position} is a {type(args[position]).__name__} that holds trainable "
            f"arrays. It stays frozen, because argument {next(iter(whole))} is trainable by "
            "itself. To train both, put them in one container; for data, use requires_grad=False."
        )
    return whole or inside


def _is_marked(arg: Any) -> bool:
    return getattr(arg, "requires_grad", False)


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
