"""A JAX interpreter that records every primitive applied to a trained or measured value."""

import math
import operator
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import core

from pennylane_icans.tracing.degrees import ROOTS, SELECTIONS, Squares, degree_of
from pennylane_icans.tracing.jax.keys import function_key
from pennylane_icans.tracing.jax.program import Node, known
from pennylane_icans.tracing.readings import EstimateLookup

_SELECTIONS = SELECTIONS | {"concatenate", "copy"}
_PLAIN_KEYS = int | np.integer | slice | None | type(Ellipsis)  # fmt: skip


class Value(core.Tracer):
    """The tracer that the cost holds in place of a trained or a measured array."""

    __slots__ = ("node",)
    __module__ = "jax"  # qml.math dispatches on the module of a type

    def __init__(self, trace: Recording, node: Node) -> None:
        super().__init__(trace)
        self.node = node
        if node.known is None:
            trace.lookup.handed_out.append(weakref.ref(self))

    @property
    def aval(self) -> Any:
        return self.node.aval

    def full_lower(self) -> Any:
        """Return a plain array. JAX calls this on a value that the cost kept past its call."""
        return self.number()

    def to_concrete_value(self) -> Any:
        self._trace.has_withheld_numbers = self.node.known is None
        return self.node.known

    def number(self) -> Any:
        """Return the value as an array, running circuits if it depends on a measurement."""
        node = self.node
        if node.known is not None:
            return node.known
        return np.asarray(self._trace.lookup.estimate(node), node.aval.dtype)

    def __getitem__(self, key: Any) -> Any:
        node = self.node
        parts = key if isinstance(key, tuple) else (key,)
        if all(isinstance(part, _PLAIN_KEYS) for part in parts):
            try:
                part = (node.source or node).select_entries(positions_of(node)[key], self.dtype)
                part.square = None if node.square is None else node.square[key]
                return Value(self._trace, part)
            except IndexError, TypeError:
                pass  # JAX clamps an index, and has its own words for a bad one.
        return self.aval._getitem(self, key)

    def __bool__(self) -> bool:
        return bool(self.number())

    def __int__(self) -> int:
        return int(self.number())

    def __index__(self) -> int:
        return operator.index(self.number())

    def __float__(self) -> float:
        return float(self.__array__())

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        if self._trace.lookup.look and jax.numpy.issubdtype(self.dtype, np.inexact):
            raise ValueError(
                "The cost turns a trained or measured value into a NumPy array or a float, which "
                "JAX cannot follow. Compute with jax.numpy, and log with jax.debug.print."
            )
        return np.asarray(self.number(), *args[:1])

    def tolist(self) -> Any:
        """Return the value as nested lists."""
        return self.__array__().tolist()

    def item(self, *index: Any) -> Any:
        """Return one entry as a Python number."""
        return self.__array__().item(*index)

    def __format__(self, spec: str) -> str:
        node = self.node
        value = self._trace.lookup.estimate_or_none(node) if node.known is None else node.known
        return "<not measured>" if value is None else format(value, spec)

    def __repr__(self) -> str:
        return format(self)


def positions_of(node: Node) -> np.ndarray:
    """Return where the entries of a node lie in its source, or in itself if it has none."""
    if node.source:
        return node.positions
    return np.arange(math.prod(node.aval.shape)).reshape(node.aval.shape)


class Recording(core.Trace):
    """The interpreter that is active during one call of a cost."""

    def __init__(self, lookup: EstimateLookup) -> None:
        super().__init__()
        self.lookup = lookup
        #: Whether a truth value or an index came from the parameters, and became a constant.
        self.has_compared = False
        #: Whether the last thing that JAX did was to ask in vain for a measured value's numbers.
        self.has_withheld_numbers = False

    def owns(self, value: Any) -> bool:
        """Return whether a value is a tracer from this call of the cost."""
        return isinstance(value, Value) and value._trace is self

    def _inputs(self, args: Sequence[Any]) -> list[Any]:
        """Convert arguments to nodes and constants, copying what the cost could change later."""
        return [self._input(arg) for arg in args]

    def _input(self, arg: Any) -> Any:
        if isinstance(arg, Value):
            return arg.node if self.owns(arg) else arg.number()
        return np.array(arg) if isinstance(arg, np.ndarray) else arg

    def process_primitive(self, primitive: Any, tracers: Any, params: dict) -> Any:
        """Record a primitive, and with it the square of its result if that is a root."""
        self.has_withheld_numbers = False
        name = primitive.name
        nodes = [arg.node for arg in tracers if self.owns(arg)]
        if nodes and name == "convert_element_type":
            aval = nodes[0].aval
            if (aval.dtype, aval.weak_type) == (params["new_dtype"], params["weak_type"]):
                return tracers[0]  # JAX converts both factors of r * r, which would hide a square.
        if not (nodes and name in ROOTS) and all(node.square is None for node in nodes):
            return self._process(primitive, tracers, params)
        squares = Squares(jax.numpy, lambda arg: arg.node.square if self.owns(arg) else None)
        args = list(map(_scalar_to_numpy, tracers))
        with core.set_current_trace(self):
            if (power := squares.even_power(name, args, params)) is not None:
                return power
            square = squares.of_result(name, primitive.bind, args, params)
        result = self._process(primitive, tracers, params)
        if square is not None and self.owns(result) and not result.node.value:
            result.node.square = square
        return result

    def _process(self, primitive: Any, tracers: Any, params: dict) -> Any:
        def apply(*args: Any) -> Any:
            return primitive.bind(*args, **params)

        name = primitive.name
        inputs = self._inputs(tracers)
        nodes = [item for item in inputs if isinstance(item, Node)]
        if not nodes:
            return apply(*inputs)
        if name.startswith("debug"):
            return apply(*(arg.number() if self.owns(arg) else arg for arg in tracers))
        data = inputs[:1] if name == "dynamic_slice" else inputs
        if name in _SELECTIONS and list(map(id, nodes)) == list(map(id, data)):
            sources = {node.source or node for node in nodes}
            if len(sources) == 1:
                positions = apply(*map(positions_of, nodes), *inputs[len(nodes) :])
                return Value(self, sources.pop().select_entries(positions, nodes[0].aval.dtype))
        types = list(map(core.get_aval, tracers))
        avals, _ = primitive.abstract_eval(*types, **params)
        key: Hashable = primitive, tuple(params.items())
        has_own_derivative = name == "stop_gradient"
        if any(True for _ in core.jaxprs_in_params(params)):
            key, has_own_derivative = function_key(apply, types)
        degree = _degree(name, inputs, params)
        return self._record(apply, key, inputs, avals, degree, has_own_derivative)

    def _record(
        self,
        apply: Callable[..., Any],
        key: Hashable,
        inputs: list,
        avals: Any,
        degree: float,
        has_own_derivative: bool = False,
    ) -> Any:
        has_several = isinstance(avals, list | tuple)
        node = Node(apply, key, inputs, list(avals) if has_several else avals, degree)
        node.has_own_derivative = has_own_derivative
        if not node.parents:
            node.known = apply(*map(known, inputs))
        if node.value and not node.parents:  # As under jax.grad, it has no derivative to follow.
            self.has_compared = True
            return node.known
        if not has_several:
            return Value(self, node)
        return [
            self._record(operator.itemgetter(k), k, [node], aval, degree)
            for k, aval in enumerate(avals)
        ]

    def _record_in_one_piece(self, function: Callable[..., Any], tracers: Sequence[Any]) -> Any:
        """Record a function as a single node, so that it keeps its custom derivative."""
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(core.get_aval, tracers)]
        closed = jax.make_jaxpr(function)(*shapes)
        jaxpr = closed.jaxpr
        count = len(closed.consts)

        def apply(*args: Any) -> Any:
            return core.eval_jaxpr(jaxpr, args[:count], *args[count:])

        inputs = self._inputs([*closed.consts, *tracers])
        # JAX lets the rule run only once this call has returned.
        key = partial(function_key, apply, [*map(core.get_aval, closed.consts), *closed.in_avals])
        return self._record(apply, key, inputs, closed.out_avals, math.inf, True)

    def process_custom_jvp_call(
        self, primitive: Any, fun: Any, jvp: Any, tracers: Any, **params: Any
    ) -> Any:
        if not any(map(self.owns, tracers)):
            with core.set_current_trace(self):
                return fun.call_wrapped(*tracers)
        return self._record_in_one_piece(
            lambda *args: primitive.bind(fun, jvp, *args, **params), tracers
        )

    def process_custom_vjp_call(
        self, primitive: Any, fun: Any, fwd: Any, bwd: Any, tracers: Any, **params: Any
    ) -> Any:
        return self._record_in_one_piece(
            lambda *args: primitive.bind(fun, fwd, bwd, *args, **params), tracers
        )

    def process_call(self, primitive: Any, fun: Any, tracers: Any, params: dict) -> Any:
        with core.set_current_trace(self):
            return fun.call_wrapped(*tracers)


def _degree(name: str, inputs: list[Any], params: dict) -> float:
    """Return the degree of a result in the features, or in the parameters if it has none."""
    nodes = [item for item in inputs if isinstance(item, Node)]
    nodes = [node for node in nodes if node.known is None] or nodes
    only_first_varies = len(nodes) == 1 and nodes[0] is inputs[0]
    args = list(map(_scalar_to_numpy, inputs)) if name == "pow" else inputs
    return degree_of(name, args, params, [node.degree for node in nodes], only_first_varies)


def _scalar_to_numpy(value: Any) -> Any:
    """Convert a constant JAX scalar, so that it can be recognised as an exponent."""
    is_constant = isinstance(value, jax.Array) and not isinstance(value, core.Tracer)
    return np.asarray(value) if is_constant and not value.ndim else value
