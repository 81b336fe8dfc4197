"""Record the computation graph of a cost with autograd's boxes, and replay or differentiate it.

Boxes come at two trace levels. Parameter boxes follow the trained parameters into gate angles and
classical terms. Measured boxes (see ``lazy.py``) stand for QNode results that do not exist yet, and
what is done with them is replayed once there are samples. So the cost runs only once a step.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pennylane as qml
from autograd.core import VJPNode, add_outgrads, backward_pass, defvjp, primitive_vjps
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, Node, box_types, getval, notrace_primitives, primitive
from numpy.lib.array_utils import normalize_axis_tuple

from pennylane_icans.tracing.degrees import ROOTS, SELECTIONS, Squares, degree_of


class _ConstantLog(threading.local):
    #: While this is a list, it gets every constant that enters the graph.
    constants: list[bytes] | None = None


constant_log = _ConstantLog()


def log_constants(values: Iterable[Any]) -> None:
    """Add the real and complex constants among ``values`` to the log, if one is being kept."""
    if constant_log.constants is not None:
        for value in values:
            if isinstance(value, tuple | list):
                log_constants(value)
            elif isinstance(value, float | complex | np.inexact | np.ndarray):
                constant_log.constants.append(np.asarray(value).tobytes())


def _snapshot(value: Any) -> Any:
    """Copy an argument, so that the cost cannot change it in place after it is recorded."""
    if hasattr(value, "__array_function__"):
        return np.array(value)
    return type(value)(map(_snapshot, value)) if type(value) in (tuple, list) else value


def is_differentiable(fun: Any) -> bool:
    """Return whether autograd knows a primitive's derivative, or knows that it is zero."""
    return fun in primitive_vjps or fun in notrace_primitives[VJPNode]


def check_differentiable(fun: Any) -> None:
    """Refuse a primitive that autograd cannot differentiate."""
    if not is_differentiable(fun):
        raise ValueError(
            f"The cost passes a trained or measured value to {fun.__name__}, which autograd cannot "
            "differentiate. Write that part with other qml.numpy functions."
        )


class GraphNode(Node):
    """One recorded operation.

    Attributes:
        index: if it only picks inputs (parameters or measured values), the index of each entry
        degree: its degree as a polynomial in those inputs; infinite if it is not one
        square: for a norm or another square root, the value under the root; see ``Squares``
    """

    index: Any = None
    degree: float = 1
    square: Any = None
    parents: tuple = ()

    def __init__(
        self, value: Any, fun: Any, args: tuple, kwargs: dict, argnums: tuple, parents: tuple
    ) -> None:
        self.value, self.fun, self.argnums, self.parents = value, fun, argnums, parents
        self.args, self.kwargs = args, kwargs
        selects = fun.__name__ in SELECTIONS and argnums == (0,)
        if selects and parents[0].index is not None:
            self.index = fun.fun(parents[0].index, *map(getval, args[1:]), **kwargs)
            return
        self.args = tuple(arg if i in argnums else _snapshot(arg) for i, arg in enumerate(args))
        self.kwargs = kwargs and {name: _snapshot(item) for name, item in kwargs.items()}
        degrees = [parent.degree for parent in parents]
        self.degree = degree_of(fun.__name__, args, kwargs, degrees, argnums == (0,))
        if fun.__name__ == "where" and 0 in argnums:
            self.degree = math.inf
        if constant_log.constants is not None:
            log_constants(
                [*(a for i, a in enumerate(self.args) if i not in argnums), *kwargs.values()]
            )

    def initialize_root(self, index: Any) -> None:
        self.index = index

    def to_numpy(self, value: Any) -> Any:
        """Convert a value that this operation gave in a replay to a form that NumPy accepts."""
        return value

    def make_constant(self, value: Any) -> None:
        """Replace this operation with the constant ``value``."""
        self.fun, self.args, self.kwargs, self.argnums, self.parents = (
            _identity,
            (value,),
            {},
            (),
            (),
        )

    def box_result(self, value: Any, level: float) -> Any:
        """Return what the cost gets as this operation's result, or None to let autograd box it."""
        if isinstance(value, qml.operation.Operator):
            raise ValueError(
                f"The cost writes parameter * operator ({value}), which autograd cannot follow. "
                "Write operator * parameter, or use qml.dot or qml.s_prod."
            )
        if self.fun is anp.prod and np.size(getval(self.args[0])):
            factors = self.parents[0].box(self.args[0], level)
            return _product(factors, *self.args[1:], **self.kwargs)
        if isinstance(value, tuple | list | dict):
            return None
        name = self.fun.__name__
        if self.fun is anp.linalg.norm:
            _check_norm(*self.args, **self.kwargs)
        is_root = name in ROOTS and self.fun.fun in (getattr(np, name, None), np.linalg.norm)
        if is_root or any(parent.square is not None for parent in self.parents):
            args = list(self.args)
            boxes: dict[GraphNode, Any] = {}  # One for each parent, so that r * r is recognised.
            for i, parent in zip(self.argnums, self.parents):
                args[i] = boxes.setdefault(parent, parent.box(args[i], level))
            if (power := _squares.even_power(name, args, self.kwargs)) is not None:
                return power
            self.square = _squares.of_result(name, self.fun, args, self.kwargs)
        return self.box(value, level)

    def box(self, value: Any, level: float) -> Any:
        """Wrap an array in a box that points to this node."""
        return ArrayBox(value, level, self)


_squares = Squares(anp, lambda value: getattr(getattr(value, "_node", None), "square", None))


@primitive
def _identity(value: Any) -> Any:
    return value


defvjp(_identity, lambda *_: lambda cotangent: cotangent)


def _check_norm(x: Any, ord: Any = None, axis: Any = None, *_: Any, **__: Any) -> None:
    """Refuse the norms that autograd has no derivative for."""
    is_matrix = (np.ndim(getval(x)) if axis is None else np.size(axis)) == 2
    if is_matrix and ord not in (None, "fro", "nuc"):
        raise ValueError(
            f"The cost takes a matrix norm with ord={ord!r}, which autograd cannot differentiate. "
            "For the spectral norm, write np.linalg.svd(a, full_matrices=False)[1][0]."
        )


def _product(factors: Any, axis: Any = None, *_: Any, keepdims: bool = False, **__: Any) -> Any:
    """Compute ``prod`` by multiplying. Autograd's own derivative divides, and fails at zero."""
    axes = normalize_axis_tuple(range(factors.ndim) if axis is None else axis, factors.ndim)
    kept = [k for k in range(factors.ndim) if k not in axes]
    shape = [1 if k in axes else n for k, n in enumerate(factors.shape) if keepdims or k in kept]
    rows = anp.reshape(anp.transpose(factors, [*axes, *kept]), (-1, *shape))
    return math.prod((rows[k] for k in range(1, len(rows))), start=rows[0])


class ParameterNode(GraphNode):
    """An operation whose result depends on the trained parameters and on no measurement."""

    def box_result(self, value: Any, level: float) -> Any:
        check_differentiable(self.fun)
        return super().box_result(value, level)

    def box(self, value: Any, level: float) -> Any:
        is_sliceable = self.index is not None and self.index.ndim
        return (_ParameterArrayBox if is_sliceable else ArrayBox)(value, level, self)


class _ParameterArrayBox(ArrayBox):
    """An array of parameters that is fast to index, as a circuit does for each of its gates."""

    __slots__ = ()
    __module__ = ArrayBox.__module__  # qml.math dispatches on the module of a type

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Box):
            return super().__getitem__(key)
        node = ParameterNode.__new__(ParameterNode)
        node.index = index = self._node.index[key]
        return (type(self) if index.ndim else ArrayBox)(self._value[key], self._trace, node)

    def __reduce__(self) -> Any:
        return ArrayBox, (self._value, self._trace, self._node)


box_types.add(_ParameterArrayBox)
ArrayBox.register(_ParameterArrayBox)  # A qml.grad inside the cost wraps it in an ordinary box.
notrace_primitives[ParameterNode] = notrace_primitives[VJPNode]


_levels = itertools.count(1)


def new_level() -> float:
    """Return a trace level above every earlier one of ours, and below all of autograd's own.

    A box that the cost kept from an earlier step is thereby a constant in this one.
    """
    return -1 + next(_levels) * 2.0**-48


def make_vjp(function: Callable[[Any], Any], at: Any) -> tuple[Callable[[Any], Any], Any]:
    """Do as autograd's ``make_vjp`` does, without the trace counter that all threads share."""
    level = next(_levels)
    end = function(ArrayBox(at, level, VJPNode.new_root()))
    if not isinstance(end, ArrayBox) or end._trace != level:
        return lambda _: np.zeros(np.shape(getval(at))), end
    return lambda cotangent: backward_pass(cotangent, end._node), end._value


def topological_order(ends: Iterable[GraphNode]) -> list[GraphNode]:
    """Return ``ends`` and all the nodes that they depend on, parents before children."""
    order: list[GraphNode] = []
    seen: set[GraphNode] = set()
    stack = [(end, False) for end in ends]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node.index is None:
                stack.extend((parent, False) for parent in node.parents)
    return order


def unboxed(value: Any) -> Any:
    """Return a value without its boxes, and without PennyLane's tensor type."""
    while type(value) in box_types:
        value = value._value
    return np.asarray(value) if hasattr(value, "__array_function__") else value


def replay(
    order: list[GraphNode], inputs: Any, other: Callable[[Any], Any] = unboxed
) -> dict[GraphNode, Any]:
    """Run the recorded operations on new ``inputs``. ``other`` converts their other arguments."""
    values: dict[GraphNode, Any] = {}
    for node in order:
        if node.index is not None:
            values[node] = inputs[node.index]
            continue
        traced = dict(zip(node.argnums, node.parents))
        args = [values[traced[i]] if i in traced else other(a) for i, a in enumerate(node.args)]
        values[node] = node.fun(*args, **node.kwargs)
    return values


class SparseJacobian(NamedTuple):
    """The non-zero entries of a Jacobian."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def jacobian(end: GraphNode, x: np.ndarray, wanted: np.ndarray | None = None) -> SparseJacobian:
    """Return the Jacobian of a parameter node's flattened value, or its ``wanted`` rows."""
    size = np.size(getval(end.value) if end.index is None else end.index)
    wanted = np.arange(size) if wanted is None else wanted
    if end.index is not None:
        return SparseJacobian(wanted, np.ravel(end.index)[wanted], np.ones(len(wanted)))
    order = topological_order([end])
    used = np.unique(np.concatenate([n.index for n in order if n.index is not None], axis=None))
    if len(wanted) > 4 * len(used):  # many data rows, few parameters: go by columns
        pull, value = make_vjp(lambda at: replay(order, at)[end], x)
        push, _ = make_vjp(pull, np.zeros(np.shape(value)))
        dense = np.array([np.ravel(push(np.eye(1, x.size, i)[0]))[wanted] for i in used]).T
        rows, columns = np.nonzero(dense := np.real(dense))
        found = SparseJacobian(wanted[rows], used[columns], dense[rows, columns])
    else:
        pull, shape, parts = pullback(order, x.size), np.shape(getval(end.value)), []
        for row in wanted.tolist():
            (columns,) = np.nonzero(dense := pull({end: np.eye(1, size, row).reshape(shape)}))
            parts.append((np.full(len(columns), row), columns, dense[columns]))
        found = SparseJacobian(*map(np.concatenate, zip(*parts)))
    if not np.isfinite(found.values).all():
        raise ValueError(
            f"The derivative of {end.fun.__name__}(...) in the cost is not finite at these "
            "parameters. Start from a point where the cost is differentiable."
        )
    return found


def pullback(order: list[GraphNode], size: int) -> Callable[[dict[GraphNode, Any]], np.ndarray]:
    """Return a backward pass from cotangents of some parameter nodes to ``size`` parameters."""
    vjps = {
        node: primitive_vjps[node.fun](
            node.argnums, unboxed(node.value), tuple(map(unboxed, node.args)), node.kwargs
        )
        for node in order
        if node.index is None
    }

    def pull(given: dict[GraphNode, Any]) -> np.ndarray:
        cotangents, total = {node: (part, False) for node, part in given.items()}, np.zeros(size)
        for node in reversed(order):
            cotangent = cotangents.pop(node)[0]
            if node.index is not None:
                np.add.at(total, node.index, np.real(cotangent))
                continue
            for parent, part in zip(node.parents, vjps[node](cotangent)):
                cotangents[parent] = add_outgrads(cotangents.get(parent), part)
        return total

    return pull
