"""Measured values that are lazy: arithmetic on them is recorded, and any other use measures them.

Inside, a box holds a placeholder of the right shape and type, which only autograd's primitives
get to see.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import autograd.numpy as anp
import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, getval, notrace_primitives
from numpy.lib.mixins import NDArrayOperatorsMixin

from pennylane_icans.tracing.graph import GraphNode, is_differentiable
from pennylane_icans.tracing.readings import Readings, is_discrete

#: The readings of each level, for as long as one of its boxes lives.
READINGS: WeakValueDictionary[float, Readings] = WeakValueDictionary()
_OF_TYPE = (
    *("ndim", "shape", "size", "isscalar", "iscomplexobj", "result_type"),
    *("zeros_like", "ones_like"),
)
_placeholder, _own_node = Box._value, Box._node


class MeasuredNode(GraphNode):
    """A value that depends on a measurement. Comparisons are recorded too, to be replayed."""

    @staticmethod
    def unread(box: Any) -> Any:
        """A box that shows its placeholder."""
        return ArrayBox(_placeholder.__get__(box), box._trace, box._node)

    def box(self, value: Any, level: float) -> Any:
        return (DiscreteBox if is_discrete(value) else MeasuredBox)(value, level, self)

    def boxed(self, value: Any, level: float) -> Any:
        readings, name = READINGS[level], self.fun.__name__
        if name in ("nonzero", "flatnonzero", "argwhere") or (name, len(self.args)) == ("where", 1):
            return readings.decide(self)
        # An index decides a shape, and so may a count in any function that is not elementwise.
        recorded = name == "where" or (name != "__getitem__" and is_differentiable(self.fun))
        recorded = recorded and name not in ("repeat", "tile", "roll", "linspace")
        if recorded or not any(is_discrete(self.args[i]) for i in self.argnums):
            return super().boxed(value, level)
        args = list(self.args)
        for i, parent in zip(self.argnums, self.parents):
            args[i] = (
                readings.decide(parent) if is_discrete(args[i]) else parent.box(args[i], level)
            )
        return self.fun(*args, **self.kwargs)


class _Kept:
    """The node of a box whose call has ended. Every primitive just gets its estimate."""

    def __contains__(self, fun: Any) -> bool:
        return True


notrace_primitives[_Kept] = _Kept()
notrace_primitives[MeasuredNode] = {getattr(anp, name) for name in _OF_TYPE}


class _Number:
    """What a box and its unwrapped value have in common."""

    __slots__ = ()
    _readings: Readings
    _source: GraphNode
    _like: Any

    shape = property(lambda self: np.shape(self._like))
    ndim = property(lambda self: np.ndim(self._like))
    size = property(lambda self: np.size(self._like))
    dtype = property(lambda self: np.result_type(self._like))

    def _taken(self) -> Any:
        return self._readings.take(self._source)

    def __len__(self) -> int:
        return len(self._like)

    def __bool__(self) -> bool:
        return bool(self._readings.decide(self._source))

    def __int__(self) -> int:
        return int(np.asarray(self._readings.decide(self._source)).item())

    def __float__(self) -> float:
        if self.size != 1:
            raise TypeError(f"An array of shape {self.shape} is not one number.")
        return float(self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def __round__(self, digits: int | None = None) -> Any:
        return round(float(self), digits)

    def item(self, *index: Any) -> Any:
        """As for an array."""
        return np.asarray(self._taken()).item(*index)

    def tolist(self) -> Any:
        """As for an array."""
        return np.asarray(self._taken()).tolist()

    def __format__(self, spec: str) -> str:
        value = self._readings.find(self._source)
        return "<not measured>" if value is None else format(value, spec)

    def __str__(self) -> str:
        return format(self)

    __repr__ = __str__


class MeasuredBox(_Number, ArrayBox):
    """A measured value, or a function of some."""

    __slots__ = ("_readings",)
    __module__ = ArrayBox.__module__  # qml.math dispatches on the module of a type

    def __init__(self, value: Any, level: float, node: GraphNode) -> None:
        _placeholder.__set__(self, value)
        _own_node.__set__(self, node)
        Box._trace.__set__(self, level)
        self._readings = READINGS[level]

    _source = property(_own_node.__get__)
    _like = property(lambda self: getval(_placeholder.__get__(self)))

    @property
    def _node(self) -> Any:
        return self._source if self._readings.look else notrace_primitives[_Kept]

    @property
    def _value(self) -> Any:
        # Libraries unwrap a box just to read its type, so this alone must not measure it.
        value = None if self._readings.look else self._readings.find(self._source)
        return _Unwrapped(self) if value is None else value

    def __copy__(self) -> MeasuredBox:
        return self

    def __deepcopy__(self, memo: Any) -> MeasuredBox:
        return self

    def __reduce__(self) -> Any:
        return np.asarray, (self._taken(),)


def _bitwise(logical: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if all(np.result_type(getval(operand)).kind == "b" for operand in operands):
            return logical(*operands)
        return plain(*map(np.asarray, operands))

    return method


class DiscreteBox(MeasuredBox):
    """A comparison or an index. It has no derivative, so it may become a plain array anywhere."""

    __slots__ = ()
    __module__ = ArrayBox.__module__

    __and__ = __rand__ = _bitwise(anp.logical_and, operator.and_)
    __or__ = __ror__ = _bitwise(anp.logical_or, operator.or_)
    __xor__ = __rxor__ = _bitwise(anp.logical_xor, operator.xor)
    __invert__ = _bitwise(anp.logical_not, operator.invert)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._taken(), dtype)

    def __index__(self) -> int:
        return operator.index(self._taken())

    def copy(self) -> np.ndarray:
        """As for an array."""
        return np.array(self)


MeasuredBox.register(MeasuredBox)
DiscreteBox.register(DiscreteBox)


class _Unwrapped(_Number, NDArrayOperatorsMixin):
    """What is inside a box: an array that is measured when more than its type is used."""

    __module__ = ArrayBox.__module__

    def __init__(self, box: MeasuredBox) -> None:
        self._readings, self._source, self._like = box._readings, box._source, box._like

    def numpy(self) -> _Unwrapped:
        """Itself, for ``qml.math`` to read the type from."""
        return self

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._taken(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(isinstance(item, Box) for item in inputs):
            return getattr(anp, ufunc.__name__)(*_opened(inputs, _Number._taken))
        return getattr(ufunc, method)(*_opened(inputs, _Number._taken), **kwargs)

    def __array_function__(self, function: Any, types: Any, args: tuple, kwargs: dict) -> Any:
        of_type = function.__name__ in _OF_TYPE
        read = operator.attrgetter("_like") if of_type else _Number._taken
        return function(*_opened(args, read), **{k: _opened(v, read) for k, v in kwargs.items()})

    def __getitem__(self, index: Any) -> Any:
        return self._taken()[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._like, name):
            raise AttributeError(name)
        return getattr(self._taken(), name)


def _opened(value: Any, read: Callable[[Any], Any]) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_opened(item, read) for item in value)
    return read(value) if isinstance(value, _Unwrapped) else value
