"""Trace a cost that is written in JAX, and have JAX differentiate what was recorded."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching
from pennylane.tape import QuantumScript

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.operators import is_differentiated, tape_with_parameters
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.arguments.frameworks import foreign_framework, mixed_frameworks_error
from pennylane_icans.tracing.foreign import JACOBIAN_BATCH, AngleDerivatives, ForeignCall
from pennylane_icans.tracing.graph import SparseJacobian
from pennylane_icans.tracing.jax.program import Node, Program
from pennylane_icans.tracing.jax.tracer import Recording, Value, positions_of
from pennylane_icans.tracing.outer import (
    MOST_QUICK_OPERATIONS,
    GraphOuter,
    NoSecondDerivative,
    Partials,
)
from pennylane_icans.tracing.recording import Look

#: The rows of one batch of a Jacobian, with those that check it.
_MOST_ROWS = JACOBIAN_BATCH + 2
#: What JAX raises when it needs the numbers of a tracer that has none.
_NEEDS_NUMBERS = (jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError)
#: Under ``jax.vmap`` this calls a function for each row. It has no rule for any other transform.
_each_row = Primitive("each_row")
_each_row.multiple_results = True


def _call_for_each_row(
    axis: Any, values: Any, dims: Any, *, call: Callable[..., list]
) -> tuple[list, list]:
    """Serve as the batching rule of ``_each_row``: call ``call`` row by row, and stack."""
    if all(dim is None for dim in dims):
        results = call(*values)
        return results, [None] * len(results)
    rows_first = []
    for value, dim in zip(values, dims):
        moved = value if dim in (None, 0) else jnp.moveaxis(value, dim, 0)
        rows_first.append(moved if isinstance(moved, jax.core.Tracer) else np.asarray(moved))
    rows = [
        call(*(value if dim is None else value[row] for value, dim in zip(rows_first, dims)))
        for row in range(axis.size)
    ]
    results = [jnp.stack(column) for column in zip(*rows)]
    return results, [0] * len(results)


batching.fancy_primitive_batchers[_each_row] = _call_for_each_row


def _unsupported_transform_error() -> ValueError:
    return ValueError(
        "The cost calls a QNode inside jax.grad, jax.checkpoint, a custom derivative or a branch "
        "of jax.lax.cond on a measured value, where its circuit cannot be followed. Call it "
        "directly, or under jax.jit, jax.vmap or jax.lax.scan."
    )


class _Call(ForeignCall):
    """One call of a cost under our JAX interpreter."""

    xp = jnp

    def __init__(self, x: np.ndarray, look: Look | None) -> None:
        super().__init__(x, look)
        self.interpreter = Recording(self.lookup)
        aval = jax.core.ShapedArray(x.shape, jnp.result_type(float))
        self.feature_node = Node(None, "m", (), aval)
        self.parameter_node = Node(None, "x", (), aval)
        self.parameter_node.known = x.copy()

    def is_trained(self, value: Any) -> bool:
        if self.interpreter.owns(value):
            return True
        if isinstance(value, jax.core.Tracer):
            if not isinstance(value, Value):
                raise _unsupported_transform_error()
        elif is_differentiated(value):
            raise mixed_frameworks_error(
                "JAX", str(foreign_framework(value)), "a circuit gets a trained tensor"
            )
        return False

    def is_measured(self, value: Any) -> bool:
        return self.node_of(value) is not None

    def number(self, value: Any) -> Any:
        if not hasattr(value, "dtype") or isinstance(value, np.generic):
            return value
        self.is_trained(value)  # This refuses what cannot be followed.
        array = np.asarray(value.number() if isinstance(value, Value) else value)
        if jnp.issubdtype(array.dtype, jnp.floating):
            array = array.astype(float)
        return array[()]

    def measured(self, index: Any) -> Value:
        return Value(self.interpreter, self.feature_node.select_entries(index))

    def node_of(self, value: Any) -> Node | None:
        return value.node if self.interpreter.owns(value) and value.node.known is None else None

    def each_tape(self, tape: QuantumScript, record: Callable[[QuantumScript], Any]) -> Any:
        data = tape.get_parameters(trainable_only=False)
        mapped = [k for k, item in enumerate(data) if _is_batch_tracer(item)]
        if not mapped:
            return record(tape)
        structure = []

        def call(*values: Any) -> list[Any]:
            row = dict(zip(mapped, values))
            single = tape_with_parameters(tape, [row.get(k, item) for k, item in enumerate(data)])
            leaves, found = jax.tree.flatten(self.each_tape(single, record))
            structure.append(found)
            return leaves

        try:
            leaves = _each_row.bind(*(data[k] for k in mapped), call=call)
        except NotImplementedError as error:
            if "each_row" not in str(error):
                raise
            raise _unsupported_transform_error() from error
        return jax.tree.unflatten(structure[0], leaves)

    def derivatives(self, angles: list[Value]) -> AngleDerivatives:
        sources = list(dict.fromkeys(angle.node.source or angle.node for angle in angles))
        ends = [source for source in sources if source is not self.parameter_node]
        sizes = [self.x.size, *(math.prod(end.aval.shape) for end in ends)]
        starts = dict(zip([self.parameter_node, *ends], np.cumsum([0, *sizes])))
        # Each angle is an entry of the parameters or, beyond those, of the ends of a program.
        nodes = [angle.node for angle in angles]
        places = np.concatenate(
            [starts[node.source or node] + positions_of(node) for node in nodes], axis=None
        )
        program = Program(ends, self.feature_node, self.parameter_node)

        def products(rows: np.ndarray) -> np.ndarray:
            # Padding keeps the number of shapes, and so of compilations, small.
            power_of_two = 1 << (len(rows) - 1).bit_length()
            padded = np.zeros((min(power_of_two, _MOST_ROWS), sum(sizes[1:])))
            row, angle = np.nonzero(rows)
            np.add.at(padded, (row, places[angle] - self.x.size), rows[row, angle])
            return program.run(_pull_back, self.x, padded)[: len(rows)]

        def jacobian(wanted: np.ndarray) -> SparseJacobian:
            is_parameter = places[wanted] < self.x.size
            plain = wanted[is_parameter]
            parts = [SparseJacobian(plain, places[plain], np.ones(len(plain)))]
            if not is_parameter.all():
                parts.append(self.rows_of_jacobian(products, len(places), wanted[~is_parameter]))
            rows, columns, slopes = map(np.concatenate, zip(*parts))
            order = np.argsort(rows, kind="stable")
            return SparseJacobian(rows[order], columns[order], slopes[order])

        is_affine = all(end.degree <= 1 and not self.interpreter.has_compared for end in ends)
        return AngleDerivatives(jacobian, is_affine)


def _is_batch_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) and not isinstance(value, Value)


def _pull_back(function: Callable[..., Any], x: Any, rows: Any) -> Any:
    angles, pull = jax.vjp(lambda x: jnp.real(function(None, x)), x)
    return jax.vmap(pull)(rows.astype(angles.dtype))[0]


def _value(function: Callable[..., Any], m: Any, x: Any) -> Any:
    return function(m, x)[0].astype(m.dtype)


def _gradient(function: Callable[..., Any], m: Any, x: Any) -> Any:
    return jax.grad(_value, (1, 2))(function, m, x)


def _hessian_products(function: Callable[..., Any], m: Any, x: Any, dm: Any, dx: Any) -> Any:
    _, pull = jax.vjp(lambda m, x: _gradient(function, m, x), m, x)

    def along(direction: tuple[Any, Any]) -> Any:
        of_m, of_x = direction
        return pull((of_m, jnp.zeros_like(x) if of_x is None else of_x))

    return jax.lax.map(along, (dm, dx), batch_size=JACOBIAN_BATCH)


class _Outer(GraphOuter):
    """The classical part as a compiled program, whose inputs are the parameters or the terms."""

    def __init__(self, end: Node, call: _Call) -> None:
        super().__init__(end, call)
        self._program = Program([end], call.feature_node, call.parameter_node)
        positions = [
            node.positions for node in self._program.nodes if node.source is call.parameter_node
        ]
        self.term_parameters = np.unique(np.concatenate([np.arange(0), *positions], axis=None))
        self.has_slow_terms = len(self._program.nodes) - len(self._order) > MOST_QUICK_OPERATIONS
        self.has_own_derivatives = any(node.has_own_derivative for node in self._order)

        self._terms: Program | None = None
        self._inputs = call.x
        if self.has_slow_terms:
            self._set_terms_apart(end, call)

    def _set_terms_apart(self, end: Node, call: _Call) -> None:
        """Make the classical terms inputs of the program. They would take minutes to compile."""
        nodes: list[Any] = [node for node in self._order if node.index is None]
        inputs = (item for node in nodes for item in node.inputs if isinstance(item, Node))
        terms = list(dict.fromkeys(item for item in inputs if item.known is not None))
        if not all(jnp.issubdtype(term.aval.dtype, jnp.floating) for term in terms):
            return
        self._terms = Program(terms, call.feature_node, call.parameter_node)
        self._inputs = np.concatenate([term.known for term in terms], axis=None, dtype=float)
        whole = Node(None, "x", (), call.parameter_node.aval.update(shape=self._inputs.shape))
        whole.known = self._inputs
        parts = {}
        start = 0
        for term in terms:
            places = start + np.arange(np.size(term.known))
            start += len(places)
            parts[id(term)] = whole.select_entries(places.reshape(term.aval.shape), term.aval.dtype)
        for node in nodes:
            node.inputs = tuple(parts.get(id(item), item) for item in node.inputs)
        self._program = Program([end], call.feature_node, whole)

    @cached_property
    def _pull(self) -> Callable[[Any], Any]:
        assert self._terms is not None
        return self._terms.pullback(self._x)

    def _to_parameters(self, by_inputs: np.ndarray) -> np.ndarray:
        if self._terms is None:
            return by_inputs
        rows = np.atleast_2d(by_inputs)
        found = [self._pull(jnp.asarray(row))[0] if row.any() else 0 * self._x for row in rows]
        return np.array(found, float).reshape(*by_inputs.shape[:-1], -1)

    def terms_weigh_features(self) -> bool:
        return self._terms is not None or super().terms_weigh_features()

    def _value(self, m: np.ndarray) -> float:
        return float(self._program.run(_value, m, self._inputs))

    def _to_inputs(self, dx: np.ndarray) -> np.ndarray:
        """Turn each row, a change of the parameters, into a change of the program's inputs."""
        if self._terms is None:
            return dx
        push = jax.linear_transpose(self._pull, jnp.asarray(self._inputs))
        return np.array([push((jnp.asarray(row),))[0] for row in dx])

    def _gradient(self, m: np.ndarray) -> Partials:
        return self._gradient_at(m, self._inputs)

    def _moved_gradient(self, m: np.ndarray, dx: np.ndarray) -> Partials:
        (change,) = self._to_inputs(dx[None])
        return self._gradient_at(m, self._inputs + change)

    def _gradient_at(self, m: np.ndarray, inputs: np.ndarray) -> Partials:
        by_features, by_inputs = self._program.run(_gradient, m, inputs)
        return by_features, self._to_parameters(by_inputs)

    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Partials:
        changes = None if dx is None else self._to_inputs(dx)
        try:
            by_features, by_inputs = self._program.run(
                _hessian_products, m, self._inputs, dm, changes
            )
        except NotImplementedError as error:
            raise NoSecondDerivative from error
        return by_features, self._to_parameters(by_inputs)


def trace_jax(
    cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray, look: Look | None
) -> Trace:
    """Trace a cost in JAX at the parameters ``x``."""
    call = _Call(x, look)
    values = []
    for original, positions in zip(arguments.originals, arguments.split(np.arange(x.size))):
        node = call.parameter_node.select_entries(positions, jnp.result_type(original))
        values.append(Value(call.interpreter, node))
    with call.recording(), jax.core.set_current_trace(call.interpreter):
        try:
            end = call.output_node(cost(*arguments.replace(values), **kwargs))
        except _NEEDS_NUMBERS as error:
            if not call.interpreter.has_withheld_numbers:
                raise  # The cause is a transform of the user's, and JAX has the words for that.
            raise ValueError(
                "The cost makes an array whose shape depends on a measured value, as a mask for "
                "an index or jnp.unique does. The classical part is compiled for fixed shapes. "
                "Use jnp.where(mask, a, b), or pass size= as under jax.jit."
            ) from error
    return call.finish(end, lambda: _Outer(end, call))
