"""Read and rebuild PennyLane's operators and measurements. No other module looks inside them.

PennyLane is replacing its operator classes. Those of 0.45 hold ``data`` and ``hyperparameters``,
and the new ones (``Operator2``) hold the ``arguments`` of their constructor. This reads both.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from enum import Enum
from functools import cache, partial, reduce
from itertools import product
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import Box, getval
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Controlled, MeasurementValue, MidMeasure, Pow
from pennylane.wires import Wires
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
_CONTROLLED_GATES = frozenset(cls for cls in STANDARD_GATES if issubclass(cls, Controlled))
_SCALARS = (int, float, str, complex, np.generic, type, type(None))
_SEQUENCES = (tuple, list, range, Wires, np.ndarray)
#: Attributes that hold an operator's parameters, wires or operands, or a cached result.
_BOOKKEEPING = frozenset(
    {*vars(qml.RX(0.0, 0)), *vars(qml.BitFlip(0.0, 0)), "_hyperparameters", "_queue_category"}
    | {"_init_args", "scalar", "operands", "is_sparse", "grad_recipe"}
)
#: A custom operator on more wires is described by its decomposition, and not by its matrix.
_MOST_MATRIX_WIRES = 6
_LIBRARIES = ("pennylane", "numpy", "scipy", "autograd", "jax", "torch")


class DependsOnParameters(Exception):
    """A value that should be part of a circuit's structure depends on the trained parameters."""


def parameters(op: Any) -> tuple[Any, ...]:
    """Return the parameters of an operator: its angles, matrices or coefficients."""
    return op.data


def _settings(op: Any) -> dict[str, Any]:
    """Return all that shapes an operator apart from its class, wires, parameters and operands."""
    settings = dict(op.hyperparameters)
    if _has_arguments(op):
        settings.update(item for item in op.wire_args.items() if item[0] != "wires")
        if isinstance(op, Controlled):
            settings["control_values"] = op.control_values
    is_custom = not type(op).__module__.startswith("pennylane.")
    for name, value in vars(op).items():
        if name not in _BOOKKEEPING and (is_custom or not name.startswith("_")):
            settings.setdefault(name, value)
    return settings


def _has_arguments(op: Any) -> bool:
    """Return whether an operator is of one of PennyLane's new classes."""
    return hasattr(type(op), "dynamic_argnames")


def is_wrapper(op: Any) -> bool:
    """Return whether a gate is ``ctrl``, ``adjoint`` or ``pow`` of another, in a generic class."""
    is_generic = type(op).__name__ in ("Controlled", "ControlledOp", "ControlledOp2")
    return is_generic or isinstance(op, Adjoint | Pow)


def ndim_params(op: Any) -> Sequence[int]:
    """Return the number of dimensions that each parameter of a gate has without broadcasting."""
    if is_wrapper(op):
        return ndim_params(op.base)
    return (0,) if isinstance(op, qml.ops.Evolution) else op.ndim_params  # A copy loses its own.


def is_broadcast(op: Any) -> bool:
    """Return whether a gate holds a batch of parameters."""
    if is_wrapper(op):
        return is_broadcast(op.base)
    if any(map(sparse.issparse, op.data)):
        return False
    return bool(np.ndim(op.data[0])) if isinstance(op, qml.ops.Exp) else op.batch_size is not None


def parameter_frequencies(op: Any) -> list[tuple[float, ...]] | None:
    """Return the frequencies of each parameter of a gate, or None if PennyLane knows none."""
    lookup = getattr(qml.gradients, "parameter_frequencies", None)
    try:
        return lookup(op) if lookup else op.parameter_frequencies
    except (AttributeError, NotImplementedError, qml.exceptions.OperatorPropertyUndefined):
        return None


def with_parameters(op: Any, values: Sequence[Any]) -> Any:
    """Return a copy of an operator with other parameters."""
    cls: Any = type(op)
    if cls in STANDARD_GATES:
        return cls(*values, wires=op.wires)
    # bind_new_parameters looks for coefficients among the parameters of an Evolution, binds some
    # wrapped gates as if they were bare or controlled on 1, and copies a condition's measurements.
    if isinstance(op, qml.ops.Evolution):
        return qml.ops.Evolution(op.base, values[0])
    if isinstance(op, Conditional):
        return Conditional(op.meas_val, with_parameters(op.base, values))
    if _has_arguments(op):
        if is_wrapper(op):
            return cls(**{**op.arguments, "base": with_parameters(op.base, values)})
        return cls(**{**op.arguments, **dict(zip(op.dynamic_argnames, values))})
    if is_wrapper(op) or (isinstance(op, Controlled) and not all(op.control_values)):
        wrapper = copy.copy(op)
        wrapper.hyperparameters["base"] = with_parameters(op.base, values)
        return wrapper
    if isinstance(op, qml.ops.CompositeOp) and not isinstance(op, qml.ops.LinearCombination):
        left = iter(values)
        return cls(*(with_parameters(part, [next(left) for _ in part.data]) for part in op))
    return qml.ops.functions.bind_new_parameters(op, values)


def with_copied_arrays(op: Any, number: Callable[[Any], Any] = np.asarray) -> Any:
    """Return an operator that later changes to the user's arrays cannot affect.

    ``number`` turns a parameter of any framework into a NumPy array.
    """
    if not any(hasattr(item, "shape") and not isinstance(item, np.generic) for item in op.data):
        return op
    copies = [item.copy() if sparse.issparse(item) else np.array(number(item)) for item in op.data]
    return with_parameters(op, copies)


def tape_with_parameters(tape: Any, values: Sequence[Any]) -> Any:
    """Return a copy of a tape with other parameters in its gates and observables."""
    left = iter(values)

    def bound(op: Any) -> Any:
        new = [next(left) for _ in op.data]
        return op if all(a is b for a, b in zip(new, op.data)) else with_parameters(op, new)

    operations, measurements = list(map(bound, tape.operations)), []
    for measurement in map(copy.copy, tape.measurements):
        if measurement.obs is not None:
            measurement.obs = bound(measurement.obs)
        measurements.append(measurement)
    return tape.copy(operations=operations, measurements=measurements)


@cache
def pauli_basis(qubits: int) -> np.ndarray:
    """Return the matrices of all Pauli words on some qubits, in the order I, X, Y, Z."""
    return np.array([reduce(np.kron, factors) for factors in product(_PAULIS, repeat=qubits)])


def is_differentiated(value: Any) -> bool:
    """Return whether JAX or Torch is tracking the derivatives of an array."""
    return hasattr(value, "to_concrete_value") or (
        hasattr(value, "grad_fn") and value.requires_grad
    )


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


def structure_key(op: Any) -> Hashable:
    """Return a cache key for everything about an operator but its parameters."""
    cls: Any = type(op)
    if cls in _CONTROLLED_GATES:  # Their ``wires`` are joined anew at each reading, which is slow.
        return cls, op.control_wires.labels + op.base.wires.labels
    if cls in STANDARD_GATES:
        return cls, op.wires.labels
    settings = _settings(op)
    if isinstance(op, Adjoint | Controlled | Pow):
        settings["base"] = None
        return cls, op.wires.labels, cache_key(settings), structure_key(op.base)
    return cls, op.wires.labels, cache_key(settings), cache_key(getattr(op, "operands", None))


def truth_table(value: Any, rank: Callable[[Any], Any]) -> tuple[list[Any], dict[tuple, Any]]:
    """Return the measurements that a mid-circuit value reads, and its result for each outcome.

    PennyLane sorts the measurements by their random ids. Here they are sorted by ``rank``.
    """
    measurements = value.measurements
    order = sorted(range(len(measurements)), key=lambda k: rank(measurements[k]))
    rows = {tuple(bits[k] for k in order): result for bits, result in value.branches.items()}
    return [measurements[k] for k in order], dict(sorted(rows.items()))


def describe(value: Any, measured: dict[Any, int] | None = None) -> Any:
    """Describe an operator, a measurement or a mid-circuit value alike in every process.

    The description holds all that shapes the value, in nested lists and tuples of numbers, text,
    None and NumPy arrays. Digests of it are stored, so that of a standard gate must not change.

    Args:
        value: one of those, or a sequence of them
        measured: the number of each mid-circuit measurement, to which new ones are added. Pass
            the same dictionary for all the parts of a circuit, or describe them in one call.
    """
    with qml.QueuingManager.stop_recording():
        return _Describer({} if measured is None else measured)(value)


class _Unquoted(str):
    """Text whose ``repr`` has no quotes, which is how stored digests hold a set of wires."""

    __repr__ = str.__str__


class _Describer:
    """The state of one call of ``describe``."""

    def __init__(self, measured: dict[Any, int]) -> None:
        self._measured = measured
        self._enclosing: list[int] = []

    def __call__(self, value: Any) -> Any:
        value = getval(value)
        if isinstance(value, Enum):
            return value.name
        if isinstance(value, str | bytes | int | float | complex | np.generic | None):
            return value
        if id(value) in self._enclosing:
            return "cycle"
        self._enclosing.append(id(value))
        try:
            return self._compound(value)
        finally:
            self._enclosing.pop()

    def _compound(self, value: Any) -> Any:
        if isinstance(value, MidMeasure):  # Its own id is random.
            number = self._measured.setdefault(value, len(self._measured))
            kept = () if value.postselect is None else (value.postselect,)
            return number, self(value.wires.labels), value.reset, *kept
        if isinstance(value, MeasurementValue):
            return self(truth_table(value, lambda m: (self._measured.get(m, -1), repr(m.wires))))
        if isinstance(value, Operator):
            return self._operator(value)
        if isinstance(value, MeasurementProcess):
            extra = [getattr(value, name, None) for name in ("_eigvals", "H", "all_outcomes")]
            return type(value).__name__, self([value.obs, value.mv, value.wires, *extra])
        if isinstance(value, Wires):
            return _Unquoted(f"Wires({self(value.labels)})")
        if sparse.issparse(value):
            matrix = sparse.csr_array(value, copy=True)
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            return "sparse", matrix.shape, [at.tolist() for at in matrix.nonzero()], matrix.data
        if hasattr(value, "__dlpack__") and not isinstance(value, type):
            array = np.array(value.detach() if hasattr(value, "detach") else value)
            return self(array.tolist()) if array.dtype == object else array
        if isinstance(value, dict | list | tuple | range):
            return [self(item) for item in (value.items() if isinstance(value, dict) else value)]
        if isinstance(value, set | frozenset):
            return sorted(map(self, value), key=repr)
        return self._object(value)

    def _operator(self, op: Any) -> Any:
        is_custom = not type(op).__module__.startswith("pennylane")
        action = _action(op) if is_custom else None
        settings = _settings(op) if action is None else [op.hyperparameters, action]
        parts = op.data, settings, getattr(op, "operands", None)
        return op.name, self(op.wires.labels), self(parts)

    def _object(self, value: Any) -> Any:
        """Describe a function by its code and what that reads, and an object by its state."""
        if isinstance(value, partial):
            return "partial", self([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return "method", self([value.__func__, value.__self__])
        if isinstance(value, CodeType):
            return "code", value.co_code.hex(), self([value.co_names, value.co_consts])
        if isinstance(value, FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
                return value.__qualname__, self(cells)
            read = [value.__globals__.get(name) for name in _names(value.__code__)]
            defaults = value.__defaults__, value.__kwdefaults__
            return "function", self([value.__code__, defaults, cells, read])
        if isinstance(name := getattr(value, "__name__", None), str):  # a class, module or ufunc
            return name
        return type(value).__qualname__, self(getattr(value, "__dict__", None))


def _names(code: CodeType) -> list[str]:
    """Return the global names and attributes that some code, or a function inside it, reads."""
    inner = (item for item in code.co_consts if isinstance(item, CodeType))
    return [*code.co_names, *(name for item in inner for name in _names(item))]


def _action(op: Any) -> list[Any] | None:
    """Return what a custom operator does: its matrices or decomposition, or None if it has none.

    They are also taken at other angles, since at zero every rotation is the identity.
    """

    def at(op: Any) -> Any:
        if isinstance(op, Channel):
            return op.kraus_matrices()
        is_small = op.has_matrix and len(op.wires) <= _MOST_MATRIX_WIRES
        return op.matrix() if is_small else op.decomposition()

    found = []
    with suppress(Exception):  # A user's class can fail in any way.
        found.append(at(op))
        moved = [v + 0.37 / k if np.ndim(v) == 0 else v for k, v in enumerate(op.data, 1)]
        found.append(at(with_parameters(op, moved)) if moved else None)
    return found or None
