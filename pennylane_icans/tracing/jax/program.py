"""Turn a recorded graph of JAX primitives into a function that compiles once per structure."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_icans.memo import Memo
from pennylane_icans.tracing.foreign import Operation

_compiled: Memo[Callable[..., Any]] = Memo(64)


class Node(Operation):
    """An operation that calls ``apply`` on ``inputs``, of which the measured ones are its parents.

    Attributes:
        key: equal for nodes whose ``apply`` does the same, or a ``partial`` that returns that
        aval: its shape and dtype; a list of them if it has several results
        known: its value, unless that depends on a measurement
        source: if it only picks entries of another node, that node
        positions: where those entries lie in the flattened source
        has_own_derivative: whether it stops the gradient, or has a custom rule for it
    """

    has_own_derivative = False

    def __init__(
        self, apply: Any, key: Hashable, inputs: Sequence[Any], aval: Any, degree: float = 1
    ) -> None:
        self.apply, self.key, self.inputs, self.aval = apply, key, tuple(inputs), aval
        self.known: Any = None
        self.source: Node | None = None
        self.positions: Any = None
        measured = [item for item in inputs if isinstance(item, Node) and item.known is None]
        is_discrete = not isinstance(aval, list) and not jnp.issubdtype(aval.dtype, jnp.inexact)
        super().__init__(self._apply_to_measured, measured, degree, is_discrete)

    def _apply_to_measured(self, *values: Any) -> Any:
        left, measured = iter(values), set(map(id, self.parents))
        with jax.core.eval_context():
            return self.apply(
                *(
                    _cast(item, next(left)) if id(item) in measured else known(item)
                    for item in self.inputs
                )
            )

    def make_constant(self, value: Any) -> None:
        super().make_constant(value)
        self.known, self.apply, self.key, self.inputs = value, jnp.asarray, "fixed", (value,)

    def select_entries(self, positions: Any, dtype: Any = None) -> Node:
        """Return a node for the entries at ``positions`` in this node's flattened value."""
        positions, dtype = np.asarray(positions), dtype or self.aval.dtype

        def pick(whole: Any, at: Any) -> Any:
            return jnp.ravel(whole)[at].astype(dtype)

        aval = jax.core.ShapedArray(positions.shape, dtype)
        node = Node(pick, ("pick", dtype), (self, positions), aval, self.degree)
        node.source, node.positions = self, positions
        if self.known is not None:
            node.known = np.asarray(np.ravel(self.known)[positions], dtype)
        elif not self.inputs:  # the features themselves
            node.index, node.parents = positions, ()
        return node


def known(item: Any) -> Any:
    """Return the value of a constant or a node, or None if it depends on a measurement."""
    return item.known if isinstance(item, Node) else item


def _cast(node: Node, value: Any) -> Any:
    return value if node.index is None else np.asarray(value, node.aval.dtype)


class Program:
    """Computes the nodes ``ends`` from the measured values, the parameters and the constants.

    Constants are arguments, so that a new minibatch needs no new compilation.
    """

    def __init__(self, ends: Sequence[Node], feature_node: Node, parameter_node: Node) -> None:
        self.nodes: list[Node] = []
        self._constants: list[Any] = []
        self._lines: list[tuple[Any, tuple[int, ...]]] = []
        slots: dict[Node, int] = {feature_node: 0, parameter_node: 1}
        stack = list(ends)
        while stack:
            node = stack[-1]
            waiting = [n for n in node.inputs if isinstance(n, Node) and n not in slots]
            if node in slots or not waiting:
                stack.pop()
            if node not in slots and waiting:
                stack += waiting
            elif node not in slots:
                reads = [
                    slots[n] if isinstance(n, Node) else self._constant(n) for n in node.inputs
                ]
                slots[node] = len(slots)
                self.nodes.append(node)
                self._lines.append((node.apply, tuple(reads)))
        self._ends = tuple(slots[end] for end in ends)

    @cached_property
    def _key(self) -> Hashable:
        keys = (node.key() if isinstance(node.key, partial) else node.key for node in self.nodes)
        return self._ends, tuple((key, line[1]) for key, line in zip(keys, self._lines))

    def _constant(self, value: Any) -> int:
        self._constants.append(value)
        return -len(self._constants)

    def _evaluate(self) -> Callable[..., Any]:
        """Return the program as a function of the constants, ``m`` and ``x``."""
        lines, ends = self._lines, self._ends

        def function(constants: list[Any], m: Any, x: Any) -> Any:
            values = [m, x]
            for apply, reads in lines:
                values.append(apply(*(values[k] if k >= 0 else constants[~k] for k in reads)))
            return jnp.concatenate([jnp.ravel(values[k]) for k in ends])

        return function

    def pullback(self, x: np.ndarray) -> Callable[[Any], Any]:
        """Return the backward pass of ends that depend on ``x`` alone, without compiling it."""
        return jax.vjp(partial(self._evaluate(), self._constants, None), jnp.asarray(x))[1]

    def run(self, transform: Callable[..., Any], *args: Any) -> Any:
        """Run ``transform(f, *args)`` compiled, where ``f(m, x)`` returns the flattened ends."""
        function = self._evaluate()

        def transformed(constants: list[Any], *args: Any) -> Any:
            return transform(partial(function, constants), *args)

        compiled = _compiled.get((self._key, transform), lambda: jax.jit(transformed))
        with jax.disable_jit(False):
            return jax.tree.map(lambda a: np.asarray(a, float), compiled(self._constants, *args))
