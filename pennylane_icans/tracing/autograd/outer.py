"""Have autograd evaluate and differentiate the classical part of a cost."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import Box

from pennylane_icans.tracing.call import CostCall
from pennylane_icans.tracing.graph import (
    GraphNode,
    check_differentiable,
    make_vjp,
    pullback,
    replay,
    topological_order,
    unboxed,
)
from pennylane_icans.tracing.outer import MOST_QUICK_OPERATIONS, GraphOuter, Partials


class AutogradOuter(GraphOuter):
    """Autograd differentiates by ``z``: the features, followed by the classical terms' values."""

    def __init__(self, end: GraphNode, call: CostCall, parameter_level: float) -> None:
        super().__init__(end, call)
        self._level = parameter_level
        #: For the node of each classical term, where its entries lie in ``z``.
        self._terms: dict[GraphNode, np.ndarray] = {}
        values = [np.zeros(0)]
        size = self.n_features
        for node in self._order:
            if node.index is not None:
                continue
            check_differentiable(node.fun)
            unmeasured = [arg for place, arg in enumerate(node.args) if place not in node.argnums]
            for arg in unmeasured:
                value = unboxed(arg)
                _check_not_nan(value, node)
                if self._is_term(arg) and arg._node not in self._terms:
                    positions = np.arange(np.size(value)).reshape(np.shape(value))
                    self._terms[arg._node] = size + positions
                    values.append(np.ravel(value))
                    size += positions.size
        self._term_values = np.concatenate(values)
        if np.iscomplexobj(self._term_values):
            raise ValueError(
                "The cost combines a measured value with a complex function of the parameters. "
                "Take the real and imaginary parts of that function first."
            )
        self._term_order = topological_order(self._terms)
        self.has_slow_terms = len(self._term_order) > MOST_QUICK_OPERATIONS
        if leaves := [node.index for node in self._term_order if node.index is not None]:
            self.term_parameters = np.unique(np.concatenate(leaves, axis=None))

    def _is_term(self, arg: Any) -> bool:
        return isinstance(arg, Box) and arg._trace == self._level

    @cached_property
    def _pull(self) -> Callable[[dict[GraphNode, Any]], np.ndarray]:
        return pullback(self._term_order, self._x.size)

    @cached_property
    def _push(self) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplies a change of the parameters by the Jacobian of the terms."""

        def terms(x: Any) -> Any:
            values = replay(self._term_order, x)
            return anp.concatenate([anp.ravel(values[node]) for node in self._terms])

        # The backward pass is linear, so its own backward pass is the forward product.
        pull, _ = make_vjp(terms, self._x)
        push, _ = make_vjp(pull, np.zeros(len(self._term_values)))
        return push

    def terms_weigh_features(self) -> bool:
        probe = np.sin(np.arange(1.0, self.n_features + 1))
        at_probe = _grad(self._at_z, self._z(probe))
        at_zero = _grad(self._at_z, self._z(0 * probe))
        return bool((at_probe != at_zero)[self.n_features :].any())

    def _z(self, m: np.ndarray) -> np.ndarray:
        return np.concatenate([m, self._term_values])

    def _split(self, by_z: np.ndarray) -> Partials:
        """Turn derivatives by ``z`` into derivatives by the features and by the parameters."""
        by_parameters = np.zeros((*by_z.shape[:-1], self._x.size))
        for row, result in zip(np.atleast_2d(by_z), np.atleast_2d(by_parameters)):
            if row[self.n_features :].any():
                result[:] = self._pull({node: row[place] for node, place in self._terms.items()})
        return by_z[..., : self.n_features], by_parameters

    def _replay(self, m: Any, term_value: Callable[[GraphNode], Any]) -> Any:
        def constant(arg: Any) -> Any:
            return term_value(arg._node) if self._is_term(arg) else unboxed(arg)

        return replay(self._order, m, constant)[self._end]

    def _at_z(self, z: Any) -> Any:
        return self._replay(z, lambda node: z[self._terms[node]])

    @np.errstate(all="ignore")
    def _value(self, m: np.ndarray) -> float:
        return float(np.real(self._at_z(self._z(m))).item())

    @np.errstate(all="ignore")
    def _gradient(self, m: np.ndarray) -> Partials:
        return self._split(_grad(self._at_z, self._z(m)))

    @np.errstate(all="ignore")
    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Partials:
        vjp, _ = make_vjp(lambda z: _grad(self._at_z, z), self._z(m))
        if dx is None:
            of_terms = np.zeros((len(dm), len(self._term_values)))
        else:
            of_terms = np.array([self._push(row) for row in dx])
        dz = np.hstack([dm, of_terms])
        return self._split(np.array([vjp(direction) for direction in dz]))

    @np.errstate(all="ignore")
    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        # ``z`` hides the curvature of the terms themselves, so replay them from the parameters.
        def at_parameters(x: Any) -> Any:
            return self._replay(m, replay(self._term_order, x).__getitem__)

        times_hessian, _ = make_vjp(lambda x: _grad(at_parameters, x), self._x)
        return times_hessian


def _grad(function: Callable[[Any], Any], at: Any) -> Any:
    vjp, value = make_vjp(function, at)
    return vjp(np.ones(np.shape(unboxed(value))))


def _check_not_nan(value: Any, node: GraphNode) -> None:
    is_float = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "fc"
    if is_float and np.isnan(value).any():
        raise ValueError(f"The cost passes NaN to {node.fun.__name__}. Remove it from the data.")
