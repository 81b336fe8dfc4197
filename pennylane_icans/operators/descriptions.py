"""Describe operators and measurements in plain values that are the same in every process."""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator
from pennylane.ops import Controlled, MeasurementValue, MidMeasure
from pennylane.wires import Wires
from scipy import sparse

from pennylane_icans.operators.reading import has_arguments, settings_of
from pennylane_icans.operators.rebuilding import with_parameters

#: A custom operator on more wires is described by its decomposition, and not by its matrix.
_MOST_MATRIX_WIRES = 6
#: A function of one of these is described by its name, and not by its code.
_LIBRARIES = ("pennylane", "numpy", "scipy", "autograd", "jax", "torch")


def truth_table(
    value: MeasurementValue, rank: Callable[[MidMeasure], Any]
) -> tuple[list[MidMeasure], dict[tuple, Any]]:
    """Return the measurements that a mid-circuit value reads, and its result for each outcome.

    PennyLane sorts the measurements by their random ids. Here they are sorted by ``rank``.
    """
    measurements = value.measurements
    order = sorted(range(len(measurements)), key=lambda k: rank(measurements[k]))
    rows = {tuple(bits[k] for k in order): result for bits, result in value.branches.items()}
    return [measurements[k] for k in order], dict(sorted(rows.items()))


def describe(value: Any, measured: dict[MidMeasure, int] | None = None) -> Any:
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

    def __init__(self, measured: dict[MidMeasure, int]) -> None:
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
            return self(truth_table(value, self._rank))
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
            array = np.asarray(value.detach() if hasattr(value, "detach") else value).copy()
            return self(array.tolist()) if array.dtype == object else array
        if isinstance(value, dict):
            return [self(item) for item in value.items()]
        if isinstance(value, list | tuple | range):
            return [self(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(self, value), key=repr)
        return self._object(value)

    def _rank(self, measurement: MidMeasure) -> tuple[int, str]:
        return self._measured.get(measurement, -1), repr(measurement.wires)

    def _operator(self, op: Operator) -> Any:
        is_custom = not type(op).__module__.startswith("pennylane")
        action = _action(op) if is_custom else None
        settings = _stored_settings(op) if action is None else [op.hyperparameters, action]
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


def _stored_settings(op: Operator) -> dict[str, Any]:
    """Return the settings of a gate as PennyLane 0.45 has them, which stored digests hold."""
    settings = settings_of(op)
    if not has_arguments(op):
        return settings
    if isinstance(op, qml.MultiRZ):
        return {"num_wires": len(op.wires)}
    if not isinstance(op, Controlled):
        return settings
    of_control = {
        "control_wires": op.control_wires,
        "control_values": [bool(value) for value in op.control_values],
        "work_wires": op.work_wires,
        "work_wire_type": op.work_wire_type,
        "base": op.base,
    }
    others = {name: value for name, value in settings.items() if name not in of_control}
    return {**of_control, **others}


def _names(code: CodeType) -> list[str]:
    """Return the global names and attributes that some code, or a function inside it, reads."""
    inner = (item for item in code.co_consts if isinstance(item, CodeType))
    return [*code.co_names, *(name for item in inner for name in _names(item))]


def _action(op: Operator) -> list[Any] | None:
    """Return what a custom operator does: its matrices or decomposition, or None if it has none.

    They are also taken at other angles, since at zero every rotation is the identity.
    """

    def action_of(op: Operator) -> Any:
        if isinstance(op, Channel):
            return op.kraus_matrices()
        is_small = op.has_matrix and len(op.wires) <= _MOST_MATRIX_WIRES
        return op.matrix() if is_small else op.decomposition()

    found = []
    with suppress(Exception):  # A user's class can fail in any way.
        found.append(action_of(op))
        moved = [
            value + 0.37 / position if np.ndim(value) == 0 else value
            for position, value in enumerate(op.data, start=1)
        ]
        found.append(action_of(with_parameters(op, moved)) if moved else None)
    return found or None
