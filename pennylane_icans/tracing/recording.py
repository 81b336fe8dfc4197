"""Run a cost once with its QNode calls recorded instead of executed.

The replacements made here stand only during that call, and only the calling thread sees a
difference.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import pennylane as qml
from autograd import tracer
from autograd.numpy.numpy_boxes import ArrayBox

from pennylane_icans import compat
from pennylane_icans.tracing.graph import GraphNode, MeasuredNode

_REMEDY = (
    "Measured values exist only after the cost has returned. Compute with qml.numpy functions "
    "(np.where, np.maximum and np.abs for cases), and get values to log from step_and_cost."
)
_LIBRARIES = ("autograd", "autoray", "pennylane", "numpy")
_STAGES = ("pennylane_icans.tracing", "pennylane_icans.planning")
_UNWRAPPERS = {"_to_numpy_autograd", "unwrap", "unbox", "detach"}
_READS_ONLY_THE_TYPE = {"cast_like", "convert_like", "get_dtype_name", "cast", "stack", "dot"}


class _Current(threading.local):
    handler: Callable[[Any, tuple, dict], Any] | None = None


_current = _Current()
_box_value = tracer.Box._value


class MeasuredBox(ArrayBox):
    """Stands for a measured value, and refuses to be read as a number while it is unknown."""

    __slots__ = ()
    __module__ = ArrayBox.__module__  # qml.math dispatches on the module of a type

    def __bool__(self) -> bool:
        raise ValueError(
            "The cost branches on a measured value (an if, max, min or sort), so its gradient "
            f"cannot be followed. {_REMEDY}"
        )

    @property
    def _value(self) -> Any:
        if _current.handler is not None and _is_read_by_user(sys._getframe(1)):
            raise ValueError(f"The cost unwraps a measured value to a plain number. {_REMEDY}")
        return _box_value.__get__(self)

    @_value.setter
    def _value(self, value: Any) -> None:
        _box_value.__set__(self, value)


MeasuredBox.register(MeasuredBox)


def _is_read_by_user(frame: FrameType | None) -> bool:
    """Whether the calls that lead to this read would hand the bare value to the user's code."""
    chain = []
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        if frame.f_code.co_name == "f_wrapped":  # an autograd primitive at work
            return False
        chain.append(frame.f_code)
        frame = frame.f_back
    if frame and frame.f_globals.get("__name__", "").startswith(_STAGES):
        return False
    names = {code.co_name for code in chain}
    if all(code is tracer.getval.__code__ for code in chain):
        return True
    return bool(names & _UNWRAPPERS) and not names & _READS_ONLY_THE_TYPE


def _wrap_new_box(original: Callable[..., Any]) -> Callable[..., Any]:
    # Autograd's own refuses booleans, and results that took on requires_grad=False from data.
    def new_box(value: Any, level: float, node: Any) -> Any:
        if isinstance(node, GraphNode) and not isinstance(value, tuple | list | dict):
            if isinstance(value, qml.operation.Operator):
                raise ValueError(
                    f"The cost writes parameter * operator ({value}), which autograd cannot "
                    "follow. Write operator * parameter, or use qml.dot or qml.s_prod."
                )
            return (MeasuredBox if isinstance(node, MeasuredNode) else ArrayBox)(value, level, node)
        return original(value, level, node)

    return new_box


def _wrap_call(original: Callable[..., Any]) -> Callable[..., Any]:
    def __call__(qnode: Any, /, *args: Any, **kwargs: Any) -> Any:
        handler = _current.handler
        return original(qnode, *args, **kwargs) if handler is None else handler(qnode, args, kwargs)

    return __call__


def _wrap_run(original: Callable[..., Any]) -> Callable[..., Any]:
    def run(tapes: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
        data = (item for tape in tapes for op in tape.operations for item in op.data)
        if _current.handler or any(isinstance(getattr(d, "_node", None), GraphNode) for d in data):
            raise ValueError(
                "The cost runs circuits through qml.execute or in another thread, where their "
                "shots cannot be set or counted. Call QNodes, in the thread that calls the cost."
            )
        return original(tapes, *args, **kwargs)

    return run


_PATCHES = compat.Patches(
    (qml.QNode, "__call__", _wrap_call),
    (*compat.EXECUTION_HOOK, _wrap_run),
    (tracer, "new_box", _wrap_new_box),
)


def record(call: Callable[[], Any], handler: Callable[[Any, tuple, dict], Any]) -> Any:
    """Return ``call()``, with ``handler(qnode, args, kwargs)`` in place of each QNode call."""
    previous = _current.handler
    try:
        with _PATCHES, compat.private_queue():
            _current.handler = handler
            return call()
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        symptoms = ("ArrayBox", "MeasuredBox", "with a sequence", "are valid indices")
        if not any(symptom in str(error) for symptom in symptoms):
            raise
        raise ValueError(
            f"The cost cannot be followed by autograd ({type(error).__name__}: {error}). This "
            "comes from float(), math, plain NumPy or assignment into an array, used on a trained "
            f"or measured value. {_REMEDY}"
        ) from error
    finally:
        _current.handler = previous
