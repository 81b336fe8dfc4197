"""Keys under which what is planned for a structure can be kept."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import Box
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled, Pow

#: Gates that their type and wires describe fully.
SIMPLE = frozenset(
    getattr(qml, name)
    for name in (
        *("X", "Y", "Z", "H", "S", "T", "SX", "CNOT", "CZ", "SWAP", "RX", "RY", "RZ", "Rot"),
        *("PhaseShift", "CRX", "CRY", "CRZ", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ"),
        *("SingleExcitation", "DoubleExcitation"),
    )
)
_BOOKKEEPING = frozenset(vars(qml.RX(0.0, 0))) | {"_hyperparameters", "_queue_category"}


class HoldsParameters(Exception):
    """A value that was taken for structure depends on the trainable parameters."""


def is_followed(value: Any) -> bool:
    """Whether JAX or Torch follows an array for its derivatives."""
    return hasattr(value, "to_concrete_value") or (
        hasattr(value, "grad_fn") and value.requires_grad
    )


def freeze(value: Any) -> Hashable:
    """A key that equals another only if the two values mean the same."""
    if isinstance(value, Box):
        raise HoldsParameters
    if isinstance(value, str | int | float | complex | np.generic | type | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, Operator):
        return kind_of(value), freeze(value.data)
    if isinstance(value, dict):
        return tuple((freeze(name), freeze(item)) for name, item in value.items())
    if isinstance(value, tuple | list | range | qml.wires.Wires | np.ndarray):
        return tuple(map(freeze, value))
    if is_followed(value):
        raise HoldsParameters
    if hasattr(value, "__dlpack__"):  # a constant array of JAX or Torch
        return freeze(np.asarray(value))
    return object()  # Anything else, a function say, may have changed since the last step.


def kind_of(op: Any) -> Hashable:
    """Everything about an operator but ``op.data``."""
    cls: Any = type(op)
    if cls in SIMPLE:
        return cls, op.wires.labels
    settings = dict(op.hyperparameters)
    if not cls.__module__.startswith("pennylane."):
        settings.update(item for item in vars(op).items() if item[0] not in _BOOKKEEPING)
    if isinstance(op, Adjoint | Controlled | Pow):
        settings["base"] = None
        return cls, op.wires.labels, freeze(settings), kind_of(op.base)
    return cls, op.wires.labels, freeze(settings), freeze(getattr(op, "operands", None))
