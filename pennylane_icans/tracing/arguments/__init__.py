"""Check a cost's arguments, and convert between them and one flat vector of its parameters."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pennylane.numpy import tensor

from pennylane_icans.limits import MAX_PARAMETERS, check_limit
from pennylane_icans.tracing.arguments.frameworks import check_not_transformed, framework_of

#: The optimizer of PennyLane's whose ``step`` takes each keyword for itself.
_OPTIMIZER_OF = {
    "nums_frequency": "RotosolveOptimizer",
    "spectra": "RotosolveOptimizer",
    "shifts": "RotosolveOptimizer",
    "full_output": "RotosolveOptimizer",
    "generators": "RotoselectOptimizer",
    "metric_tensor_fn": "QNGOptimizer",
    "recompute_tensor": "QNGOptimizer",
    "operator_pool": "AdaptiveOptimizer",
    "drain_pool": "AdaptiveOptimizer",
    "params_zero": "AdaptiveOptimizer",
}


class Arguments:
    """The positional arguments of a cost, of which some are trained.

    Attributes:
        originals: the trained arrays
        shapes: the shape of each
        x: all their entries, in argument order, then depth first, then in C order
    """

    def __init__(self, args: Sequence[Any], trains: bool = True) -> None:
        check_not_transformed()
        self.args = tuple(args)
        self.framework = framework_of(args)
        self._trained = self.framework.select_trained(self.args) if trains else {}
        self.originals = self.trained(self.args)
        arrays = list(map(self.framework.to_numpy, self.originals))
        self.shapes = tuple(array.shape for array in arrays)
        size = sum(array.size for array in arrays)
        if trains and not size:
            raise ValueError(
                f"Nothing is trainable among the arguments ({_describe_types(args)}). Pass one "
                "NumPy array, JAX arrays of floats, or mark those to train with "
                "requires_grad=True. To grow a circuit from a pool of gates, use icans.adapt."
            )
        check_limit(size, MAX_PARAMETERS, "trainable parameters", "Freeze some of them.")
        x = np.concatenate(arrays, axis=None) if arrays else np.zeros(0)
        if x.dtype.kind not in "fiu" or not is_finite(x):
            positions = (i for i, chosen in self._trained.items() for _ in chosen)
            for position, array in zip(positions, arrays):
                _check_values(position, array)
        self.x: np.ndarray = x.astype(float, copy=False)

    def trained(self, args: Sequence[Any]) -> list[Any]:
        """Return the trained arrays from arguments that have the same structure as these."""
        flat = ((self.framework.leaves(args[i]), chosen) for i, chosen in self._trained.items())
        return [leaves[k] for leaves, chosen in flat for k in chosen]

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """Split a flat vector into arrays with the shapes of the trained ones."""
        parts = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            parts.append(x[start:stop].reshape(shape))
            start = stop
        return parts

    def replace(self, values: Sequence[Any]) -> list[Any]:
        """Return all the arguments, with ``values`` in place of the trained arrays."""
        args = list(self.args)
        new = iter(values)
        for position, chosen in self._trained.items():
            leaves = self.framework.leaves(args[position])
            for k in chosen:
                leaves[k] = next(new)
            args[position] = self.framework.with_leaves(args[position], iter(leaves))
        return args

    def at(self, x: np.ndarray) -> list[Any]:
        """Return all the arguments at the parameters ``x``, in the types that the user passed."""
        arrays = map(self.framework.with_type_of, self.originals, self.split(x.copy()))
        return self.replace(list(arrays))

    def flat(self, args: Sequence[Any]) -> np.ndarray:
        """Return the flat vector of parameters that ``args`` hold. This reverses ``at``."""
        arrays = list(map(self.framework.to_numpy, self.trained(args)))
        return np.concatenate(arrays, axis=None, dtype=float)

    def refine(self, returned: np.ndarray) -> None:
        """Restore the digits of ``x`` that were lost when the last step returned, say, float32."""
        if self.framework.name != "autograd":
            self.x = np.where(self.rounded(returned) == self.x, returned, self.x)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Return ``x`` in the precision that the trained arrays have."""
        if self.framework.name == "autograd":
            return x
        parts = list(map(self.framework.rounded, self.originals, self.split(x)))
        return np.concatenate(parts, axis=None, dtype=float)

    def output(self, x: np.ndarray) -> Any:
        """Return ``x`` as ``step`` does: a sole argument as it is, and several as a list."""
        args = self.at(x)
        return args[0] if len(args) == 1 else args


def is_finite(x: np.ndarray) -> bool:
    """Return whether no entry is NaN or infinite."""
    return np.count_nonzero(np.isfinite(x)) == x.size


def _describe_types(args: Sequence[Any]) -> str:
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


def check_keywords(cost: Callable[..., Any], kwargs: Mapping[str, Any]) -> None:
    """Refuse a keyword that was meant for another optimizer, unless the cost itself takes it."""
    for name in kwargs:
        if name in _OPTIMIZER_OF and not _takes(cost, name):
            raise TypeError(
                f"{name}= is an argument of the step of qml.{_OPTIMIZER_OF[name]}. This optimizer "
                "has no use for it, and passes all keywords on to the cost, which does not take "
                f"it. Leave {name} out."
            )


def _takes(cost: Callable[..., Any], name: str) -> bool:
    try:
        signature = inspect.signature(cost)
    except TypeError, ValueError:  # Its call will say what is wrong.
        return True
    try:
        signature.bind_partial(**{name: None})
    except TypeError:
        return False
    return True
