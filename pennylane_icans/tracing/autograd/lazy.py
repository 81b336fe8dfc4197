"""The lazy values that a QNode returns to an autograd cost.

Arithmetic on them is recorded. Any other use, such as ``if`` or ``float``, runs their circuits at
once. Each box holds a placeholder of the right shape and dtype, which only autograd's primitives
get to see.
"""

import operator
from collections.abc import Callable
from typing import Any, NoReturn
from weakref import WeakValueDictionary, ref

import autograd.numpy as anp
import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, getval, notrace_primitives
from numpy.lib.mixins import NDArrayOperatorsMixin

from pennylane_icans.tracing.graph import GraphNode, is_differentiable
from pennylane_icans.tracing.readings import EstimateLookup, is_discrete

#: The lookup of each trace level, for as long as one of its boxes lives.
LOOKUPS: WeakValueDictionary[float, EstimateLookup] = WeakValueDictionary()
#: Functions that need only the shape or the dtype of a value.
_TYPE_QUERIES = (
    "ndim",
    "shape",
    "size",
    "isscalar",
    "iscomplexobj",
    "result_type",
    "zeros_like",
    "ones_like",
)
#: Functions whose result has a shape that depends on the values that they get.
_SEARCHES = ("nonzero", "flatnonzero", "argwhere")
#: Differentiable functions in which a whole number may be an index or a count.
_SHAPED_BY_INTEGERS = ("__getitem__", "repeat", "tile", "roll", "linspace")
# A measured box hides these two slots of a box behind properties, and reaches them from here.
_value_slot = Box._value
_node_slot = Box._node


class MeasuredNode(GraphNode):
    """An operation whose result depends on a measurement. Comparisons are recorded too."""

    @staticmethod
    def with_placeholder(box: MeasuredBox) -> ArrayBox:
        """Return an ordinary box around the placeholder, which can be unwrapped for free."""
        return ArrayBox(_value_slot.__get__(box), box._trace, box._node)

    def box(self, value: Any, level: float) -> Any:
        box_type = DiscreteBox if is_discrete(value) else MeasuredBox
        return box_type(value, level, self)

    def box_result(self, value: Any, level: float) -> Any:
        lookup = LOOKUPS[level]
        name = self.fun.__name__
        if name in _SEARCHES or (name == "where" and len(self.args) == 1):
            return lookup.estimate(self)
        if not self._may_take_shape_from_measurement():
            return super().box_result(value, level)
        # Look at the whole numbers, and record the operation again with those as constants.
        args = list(self.args)
        for position, parent in zip(self.argnums, self.parents):
            if is_discrete(args[position]):
                args[position] = lookup.estimate(parent)
            else:
                args[position] = parent.box(args[position], level)
        return self.fun(*args, **self.kwargs)

    def _may_take_shape_from_measurement(self) -> bool:
        """An index decides a shape, and so may a count in any function that is not elementwise."""
        name = self.fun.__name__
        if name == "where" or (is_differentiable(self.fun) and name not in _SHAPED_BY_INTEGERS):
            return False
        return any(is_discrete(self.args[position]) for position in self.argnums)


class _FinishedCallNode:
    """The node of a box that outlived its call. Primitives get its estimate, and record nothing."""

    def __contains__(self, fun: Any) -> bool:
        return True


notrace_primitives[_FinishedCallNode] = _FinishedCallNode()
notrace_primitives[MeasuredNode] = {getattr(anp, name) for name in _TYPE_QUERIES}


class _LazyArray:
    """The array methods that a measured box shares with the value that is unwrapped from it.

    Attributes:
        _source: the node of the value
        _template: a made-up array of its shape and dtype
    """

    __slots__ = ()
    _lookup: EstimateLookup
    _source: GraphNode
    _template: Any

    shape = property(lambda self: np.shape(self._template))
    ndim = property(lambda self: np.ndim(self._template))
    size = property(lambda self: np.size(self._template))
    dtype = property(lambda self: np.result_type(self._template))

    def _untracked(self) -> Any:
        return self._lookup.untracked_estimate(self._source)

    def __len__(self) -> int:
        return len(self._template)

    def __bool__(self) -> bool:
        return bool(self._lookup.estimate(self._source))

    def __int__(self) -> int:
        return int(np.asarray(self._lookup.estimate(self._source)).item())

    def __float__(self) -> float:
        if self.size != 1:
            raise TypeError(f"An array of shape {self.shape} is not one number.")
        return float(self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def __round__(self, digits: int | None = None) -> Any:
        return round(float(self), digits)

    def item(self, *index: Any) -> Any:
        """Measure the value, and return one entry as a Python number."""
        return np.asarray(self._untracked()).item(*index)

    def tolist(self) -> Any:
        """Measure the value, and return it as nested lists."""
        return np.asarray(self._untracked()).tolist()

    def __format__(self, spec: str) -> str:
        value = self._lookup.estimate_or_none(self._source)
        return "<not measured>" if value is None else format(value, spec)

    def __str__(self) -> str:
        return format(self)

    __repr__ = __str__


class MeasuredBox(_LazyArray, ArrayBox):
    """A measured value, or a function of some."""

    __slots__ = ("__weakref__", "_lookup")
    __module__ = ArrayBox.__module__  # qml.math dispatches on the module of a type

    def __init__(self, value: Any, level: float, node: GraphNode) -> None:
        _value_slot.__set__(self, value)
        _node_slot.__set__(self, node)
        Box._trace.__set__(self, level)
        self._lookup = LOOKUPS[level]
        self._lookup.handed_out.append(ref(self))

    _source = property(_node_slot.__get__)
    _template = property(lambda self: getval(_value_slot.__get__(self)))

    @property
    def _node(self) -> Any:
        is_call_running = self._lookup.look is not None
        return self._source if is_call_running else notrace_primitives[_FinishedCallNode]

    @property
    def _value(self) -> Any:
        # Libraries unwrap a box just to read its type, so this alone must not measure it.
        is_call_running = self._lookup.look is not None
        value = None if is_call_running else self._lookup.estimate_or_none(self._source)
        return _Unwrapped(self) if value is None else value

    def __copy__(self) -> MeasuredBox:
        return self

    def __deepcopy__(self, memo: Any) -> MeasuredBox:
        return self

    def __reduce__(self) -> Any:
        return np.asarray, (self._untracked(),)


def _bitwise(logical: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """Return an operator that is recorded on truth values, and that measures integers."""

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
        return np.array(self._untracked(), dtype)

    def __index__(self) -> int:
        return operator.index(self._untracked())

    def copy(self) -> np.ndarray:
        """Measure the value, and return it as a new NumPy array."""
        return np.array(self)


MeasuredBox.register(MeasuredBox)
DiscreteBox.register(DiscreteBox)


class _Unwrapped(_LazyArray, NDArrayOperatorsMixin):
    """The content of a measured box. It is measured once more than its shape or dtype is used."""

    __module__ = ArrayBox.__module__

    def __init__(self, box: _LazyArray) -> None:
        self._lookup = box._lookup
        self._source = box._source
        self._template = box._template

    @property
    def _value(self) -> _Innermost:
        """``qml.math`` unwraps whatever seems to be autograd's, until it can read a dtype."""
        return _Innermost(self)

    def numpy(self) -> _Unwrapped:
        """Return the value unmeasured, since ``qml.math`` calls this only to read the dtype."""
        return _Unwrapped(self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._untracked(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        numbers = _map_unwrapped(inputs, _LazyArray._untracked)
        if any(isinstance(item, Box) for item in inputs):
            return getattr(anp, ufunc.__name__)(*numbers)
        return getattr(ufunc, method)(*numbers, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: tuple, kwargs: dict) -> Any:
        is_type_query = function.__name__ in _TYPE_QUERIES
        read = operator.attrgetter("_template") if is_type_query else _LazyArray._untracked
        args = _map_unwrapped(args, read)
        kwargs = {name: _map_unwrapped(value, read) for name, value in kwargs.items()}
        return function(*args, **kwargs)

    def __getitem__(self, index: Any) -> Any:
        return self._untracked()[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._template, name):
            raise AttributeError(name)
        return getattr(self._untracked(), name)


class _Innermost(_Unwrapped):
    """The same value, which ``qml.math`` takes for a NumPy array and unwraps no further."""

    __module__ = "numpy"

    @property
    def _value(self) -> NoReturn:
        raise AttributeError("_value")


def _map_unwrapped(value: Any, read: Callable[[_Unwrapped], Any]) -> Any:
    """Apply ``read`` to each unwrapped value in nested tuples and lists."""
    if type(value) in (tuple, list):
        return type(value)(_map_unwrapped(item, read) for item in value)
    return read(value) if isinstance(value, _Unwrapped) else value
