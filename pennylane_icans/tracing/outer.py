"""Evaluate and differentiate the classical part of a cost by replaying its recorded graph."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable
from functools import cache, cached_property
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

#: A finite difference moves no feature by more than the first of these that it can.
_DIFFERENCE_STEPS = (1e-3, 1e-5, 1e-7)
#: Classical terms of more operations than these, such as a molecule's integrals, are slow.
MOST_QUICK_OPERATIONS = 300


class GraphOuter:
    """An :class:`~pennylane_icans.circuits.outer.Outer` for the graph that ends in ``end``.

    Each framework has a subclass, which supplies the value, the gradient and Hessian products.

    Attributes:
        has_own_derivatives: whether a gradient is stopped or has a custom rule. Differentiating
            twice then misses how the gradient depends on the features.
        serves_others: whether another optimizer is given its gradient too
    """

    has_own_derivatives = False
    has_slow_terms = False
    serves_others = False

    def __init__(self, end: GraphNode, call: CostCall) -> None:
        self.degree, self.has_branched = end.degree, call.lookup.has_branched
        self.n_features, self._x = call.recorder.n_features, call.x
        self._end, self._order = end, topological_order([end])
        self._lookup = weakref.ref(call.lookup)
        self.used = np.zeros(self.n_features, dtype=bool)
        for node in self._order:
            if node.index is not None:
                self.used[node.index] = True
        self.term_parameters = np.arange(0)
        self._handed_out = call.lookup.handed_out
        self._last_gradient: tuple[bytes | None, Any] = None, None

    def _value(self, m: np.ndarray) -> float:
        raise NotImplementedError

    def _gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Any:
        """Return how the gradients by ``m`` and by ``x`` change along each row of ``dm, dx``."""
        raise NotImplementedError

    def remember(self, estimates: Callable[[], Any]) -> None:
        if lookup := self._lookup():
            lookup.from_step = cache(estimates)

    @property
    def has_terms(self) -> bool:
        return bool(len(self.term_parameters))

    @cached_property
    def needs_all_rows(self) -> bool:
        def is_any_kept() -> bool:
            alive = {id(value) for ref in self._handed_out if (value := ref()) is not None}
            return bool(alive - {id(node.square) for node in self._order})

        if self.has_branched or self.serves_others:
            return True
        if is_any_kept():
            gc.collect()  # Garbage must not count, or a seeded run would not repeat.
        return is_any_kept()

    def terms_weigh_features(self) -> bool:
        probe = np.sin(np.arange(1.0, self.n_features + 1))
        return bool((self.gradient(probe)[1] != self.gradient(0 * probe)[1]).any())

    def value(self, m: np.ndarray) -> float:
        return self._value(m) if self._end.index is None else float(m[self._end.index].item())

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._end.index is not None:
            ones = np.bincount(np.ravel(self._end.index), minlength=len(m))
            return ones * 1.0, np.zeros(self._x.size)
        if m.tobytes() != self._last_gradient[0]:
            self._last_gradient = m.tobytes(), self._gradient(m)
        by_features, by_parameters = self._last_gradient[1]
        return by_features.copy(), by_parameters.copy()

    def sensitivity(self, m: np.ndarray, slopes: np.ndarray, terms: bool = True) -> np.ndarray:
        terms, columns = terms and self.has_terms, slopes.shape[1]
        # The Hessian is symmetric, so go by columns or by features, whichever are fewer.
        if columns <= self.n_features and not self.has_own_derivatives:
            found = self._hessian_products(m, slopes.T, np.eye(columns) if terms else None)[0].T
            if not self.has_own_derivatives:  # The attempt may show that only differences work.
                return found
        by_features, by_parameters = self.gradient_change(m, np.eye(self.n_features))
        return by_features @ slopes + (by_parameters if terms else 0.0)

    def gradient_change(self, m: np.ndarray, changes: np.ndarray) -> Any:
        if not self.has_own_derivatives:
            return self._hessian_products(m, changes, None)
        return tuple(map(np.array, zip(*(self._difference(m, change) for change in changes))))

    @np.errstate(all="ignore")
    def _difference(self, m: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        """Take a difference of gradients to each side. The smaller one has not crossed a kink."""
        here, largest = np.concatenate(self.gradient(m)), np.abs(change).max() or 1.0
        for step in _DIFFERENCE_STEPS:
            sides = []
            for size in (step / largest, -step / largest):
                try:
                    sides.append((np.concatenate(self._gradient(m + size * change)) - here) / size)
                except RuntimeError:  # Torch checks the range of some arguments.
                    sides.append(here * np.nan)
            slope = np.where((abs(sides[0]) < abs(sides[1])) | np.isnan(sides[1]), *sides)
            if np.isfinite(slope).all():
                break
        return np.split(slope, [len(m)])

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda dx: self._hessian_products(m, np.zeros((1, len(m))), dx[None])[1][0]


class AutogradOuter(GraphOuter):
    """Autograd differentiates by ``z``: the features, followed by the classical terms' values."""

    def __init__(self, end: GraphNode, call: CostCall, parameter_level: float) -> None:
        super().__init__(end, call)
        self._level = parameter_level
        #: For the node of each classical term, where its entries lie in ``z``.
        self._terms: dict[GraphNode, np.ndarray] = {}
        values, size = [np.zeros(0)], self.n_features
        for node in (node for node in self._order if node.index is None):
            check_differentiable(node.fun)
            for arg in (arg for i, arg in enumerate(node.args) if i not in node.argnums):
                _check_not_nan(value := unboxed(arg), node)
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

        return make_vjp(make_vjp(terms, self._x)[0], np.zeros(len(self._term_values)))[0]

    def terms_weigh_features(self) -> bool:
        probe = np.sin(np.arange(1.0, self.n_features + 1))
        up, zero = (_grad(self._at_z, np.append(m, self._term_values)) for m in (probe, 0 * probe))
        return bool((up != zero)[self.n_features :].any())

    def _split(self, by_z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn derivatives by ``z`` into derivatives by the features and by the parameters."""
        by_parameters = np.zeros((*by_z.shape[:-1], self._x.size))
        for row, own in zip(np.atleast_2d(by_z), np.atleast_2d(by_parameters)):
            if row[self.n_features :].any():
                own[:] = self._pull({node: row[place] for node, place in self._terms.items()})
        return by_z[..., : self.n_features], by_parameters

    def _replay(self, m: Any, term_value: Callable[[GraphNode], Any]) -> Any:
        def constant(arg: Any) -> Any:
            return term_value(arg._node) if self._is_term(arg) else unboxed(arg)

        return replay(self._order, m, constant)[self._end]

    def _at_z(self, z: Any) -> Any:
        return self._replay(z, lambda node: z[self._terms[node]])

    @np.errstate(all="ignore")
    def _value(self, m: np.ndarray) -> float:
        return float(np.real(self._at_z(np.concatenate([m, self._term_values]))).item())

    @np.errstate(all="ignore")
    def _gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._split(_grad(self._at_z, np.concatenate([m, self._term_values])))

    @np.errstate(all="ignore")
    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Any:
        vjp, _ = make_vjp(lambda z: _grad(self._at_z, z), np.concatenate([m, self._term_values]))
        no_change = np.zeros((len(dm), len(self._term_values)))
        dz = np.hstack([dm, no_change if dx is None else np.array([*map(self._push, dx)])])
        return self._split(np.array([vjp(direction) for direction in dz]))

    @np.errstate(all="ignore")
    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        # ``z`` hides the curvature of the terms themselves, so replay them from the parameters.
        def leaves_at_x(x: Any) -> Any:
            return self._replay(m, replay(self._term_order, x).__getitem__)

        return make_vjp(lambda x: _grad(leaves_at_x, x), self._x)[0]


def _grad(function: Callable[[Any], Any], at: Any) -> Any:
    vjp, value = make_vjp(function, at)
    return vjp(np.ones(np.shape(unboxed(value))))


def _check_not_nan(value: Any, node: GraphNode) -> None:
    is_float = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "fc"
    if is_float and np.isnan(value).any():
        raise ValueError(f"The cost passes NaN to {node.fun.__name__}. Remove it from the data.")
