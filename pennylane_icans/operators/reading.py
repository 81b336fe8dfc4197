"""What an operator holds: its parameters, their shapes and frequencies, and its other settings."""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, CompositeOp, Controlled, Evolution, Exp, Pow
from scipy import sparse

#: Gates that their class, wires and angles describe fully.
STANDARD_GATES = frozenset(
    getattr(qml, name)
    for name in (
        *("X", "Y", "Z", "H", "S", "T", "SX", "CNOT", "CZ", "SWAP", "RX", "RY", "RZ", "Rot"),
        *("PhaseShift", "CRX", "CRY", "CRZ", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ"),
        *("SingleExcitation", "DoubleExcitation"),
    )
)
#: Gates that no measurement can notice.
IDLE_GATES = (qml.GlobalPhase, qml.Identity, qml.Barrier, qml.WireCut)
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: Attributes that hold an operator's parameters, wires or operands, or a cached result.
_BOOKKEEPING = frozenset(
    {*vars(qml.RX(0.0, 0)), *vars(qml.BitFlip(0.0, 0)), "_hyperparameters", "_queue_category"}
    | {"_init_args", "scalar", "operands", "is_sparse", "grad_recipe"}
)


def parameters(op: Operator) -> tuple[Any, ...]:
    """Return the parameters of an operator: its angles, matrices or coefficients."""
    return op.data


def settings_of(op: Operator) -> dict[str, Any]:
    """Return all that shapes an operator apart from its class, wires, parameters and operands."""
    settings = dict(op.hyperparameters)
    if has_arguments(op):
        settings.update({name: wires for name, wires in op.wire_args.items() if name != "wires"})
        if isinstance(op, Controlled):
            settings["control_values"] = op.control_values
    is_custom = not type(op).__module__.startswith("pennylane.")
    for name, value in vars(op).items():
        if name not in _BOOKKEEPING and (is_custom or not name.startswith("_")):
            settings.setdefault(name, value)
    return settings


def has_arguments(op: Operator) -> bool:
    """Return whether an operator is of one of PennyLane's new classes."""
    return hasattr(type(op), "dynamic_argnames")


def is_wrapper(op: Operator) -> bool:
    """Return whether a gate is ``ctrl``, ``adjoint`` or ``pow`` of another, in a generic class."""
    is_generic = type(op).__name__ in ("Controlled", "ControlledOp", "ControlledOp2")
    return is_generic or isinstance(op, Adjoint | Pow)


def _holders(op: Operator) -> Sequence[Operator] | None:
    """Return the operators inside ``op`` if they hold all its parameters, and otherwise None.

    Such an operator may lack the members that describe its parameters, so they must be asked.
    """
    if isinstance(op, CompositeOp) and not isinstance(op, qml.ops.LinearCombination):
        return op.operands
    if is_wrapper(op) or isinstance(op, qml.ControlledSequence):
        return [op.base]
    return None


def ndim_params(op: Operator) -> Sequence[int]:
    """Return the number of dimensions that each parameter of a gate has without broadcasting."""
    if (holders := _holders(op)) is not None:
        return [ndim for holder in holders for ndim in ndim_params(holder)]
    if isinstance(op, Evolution):  # A copy of one loses its own.
        return (0,)
    if isinstance(op, Exp | qml.ops.SProd):
        return [0, *ndim_params(op.base)]
    if isinstance(op, qml.ops.LinearCombination):
        return [np.ndim(value) for value in op.data]
    return op.ndim_params


def is_broadcast(op: Operator) -> bool:
    """Return whether a gate holds a batch of parameters."""
    if (holders := _holders(op)) is not None:
        return any(map(is_broadcast, holders))
    if not op.data or any(map(sparse.issparse, op.data)):
        return False
    if isinstance(op, Exp):
        return bool(np.ndim(op.data[0]))
    return op.batch_size is not None


def parameter_frequencies(op: Operator) -> list[tuple[float, ...]] | None:
    """Return the frequencies of each parameter of a gate, or None if PennyLane knows none."""
    lookup = getattr(qml.gradients, "parameter_frequencies", None)
    try:
        return lookup(op) if lookup else op.parameter_frequencies
    except AttributeError, NotImplementedError, qml.exceptions.OperatorPropertyUndefined:
        return None


@cache
def pauli_basis(qubits: int) -> np.ndarray:
    """Return the matrices of all Pauli words on some qubits, in the order I, X, Y, Z."""
    return np.array([reduce(np.kron, factors) for factors in product(_PAULIS, repeat=qubits)])
