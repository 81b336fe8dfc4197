"""Keys that tell operators apart in a cache, within one process."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from autograd.tracer import Box
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled, Pow
from pennylane.wires import Wires
from scipy import sparse

from pennylane_icans.operators.reading import STANDARD_GATES, settings_of

_CONTROLLED_GATES = frozenset(cls for cls in STANDARD_GATES if issubclass(cls, Controlled))
_SCALARS = (int, float, str, complex, np.generic, type, type(None))
_SEQUENCES = (tuple, list, range, Wires, np.ndarray)


class DependsOnParameters(Exception):
    """A value that should be part of a circuit's structure depends on the trained parameters."""


def is_differentiated(value: Any) -> bool:
    """Return whether JAX or Torch is tracking the derivatives of an array."""
    is_jax_tracer = hasattr(value, "to_concrete_value")
    is_torch_tensor = hasattr(value, "grad_fn")
    return is_jax_tracer or (is_torch_tensor and value.requires_grad)


def cache_key(value: Any) -> Hashable:
    """Return a key that equals another only if the two values mean the same in this process."""
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, Box):
        raise DependsOnParameters
    if isinstance(value, _SEQUENCES):
        return tuple(map(cache_key, value))
    if is_differentiated(value):
        raise DependsOnParameters
    if isinstance(value, dict):
        return tuple((cache_key(name), cache_key(item)) for name, item in value.items())
    if isinstance(value, Operator):
        return structure_key(value), cache_key(value.data)
    if sparse.issparse(value):
        entries = value.tocoo()
        return value.shape, cache_key([*entries.coords, entries.data])
    if hasattr(value, "__dlpack__"):  # a constant array of JAX or Torch
        return cache_key(np.asarray(value))
    return object()  # Anything else, a function say, may have changed since the last step.


def structure_key(op: Operator) -> Hashable:
    """Return a cache key for everything about an operator but its parameters."""
    cls: Any = type(op)
    if cls in _CONTROLLED_GATES:  # Their ``wires`` are joined anew at each reading, which is slow.
        return cls, op.control_wires.labels + op.base.wires.labels
    if cls in STANDARD_GATES:
        return cls, op.wires.labels
    settings = settings_of(op)
    if isinstance(op, Adjoint | Controlled | Pow):
        settings["base"] = None
        return cls, op.wires.labels, cache_key(settings), structure_key(op.base)
    return cls, op.wires.labels, cache_key(settings), cache_key(getattr(op, "operands", None))
