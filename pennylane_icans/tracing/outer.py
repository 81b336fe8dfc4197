"""Evaluate and differentiate the classical part of a cost by replaying its recorded graph."""

import gc
import weakref
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from pennylane_icans.tracing.call import CostCall
from pennylane_icans.tracing.graph import GraphNode, topological_order

#: A finite difference moves no feature or parameter by more than the first of these that it can.
_DIFFERENCE_STEPS = (1e-3, 1e-5, 1e-7)
#: Classical terms of more operations than these, such as a molecule's integrals, are slow.
MOST_QUICK_OPERATIONS = 300
#: Derivatives by the features, and those by the parameters.
Partials = tuple[np.ndarray, np.ndarray]


class NoSecondDerivative(Exception):
    """The framework cannot differentiate some function in the cost twice."""


class GraphOuter:
    """An :class:`~pennylane_icans.circuits.outer.Outer` for the graph that ends in ``end``.

    Each framework has a subclass, which supplies the value, the gradient and Hessian products.
    Where those products fail, differences of gradients take their place.

    Attributes:
        has_own_derivatives: whether a gradient is stopped or has a custom rule. Differentiating
            twice then misses how the gradient depends on the features.
        serves_others: whether another optimizer is given its gradient too
    """

    has_own_derivatives = False
    has_slow_terms = False
    serves_others = False

    def __init__(self, end: GraphNode, call: CostCall) -> None:
        self.degree = end.degree
        self.has_branched = call.lookup.has_branched
        self.n_features = call.recorder.n_features
        self._x = call.x
        self._end = end
        self._order = topological_order([end])
        self._lookup = weakref.ref(call.lookup)
        self.used = np.zeros(self.n_features, dtype=bool)
        for node in self._order:
            if node.index is not None:
                self.used[node.index] = True
        self.term_parameters = np.arange(0)
        self._handed_out = call.lookup.handed_out
        self._has_hessian = True  # until an attempt shows otherwise
        #: The latest gradient, by the bytes of its features.
        self._last_gradient: dict[bytes, Partials] = {}

    def _value(self, m: np.ndarray) -> float:
        raise NotImplementedError

    def _gradient(self, m: np.ndarray) -> Partials:
        raise NotImplementedError

    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Partials:
        """Return how the gradient changes along each row of ``dm`` and ``dx``.

        A subclass that can raise ``NoSecondDerivative`` here must supply ``_moved_gradient``.
        """
        raise NotImplementedError

    def _moved_gradient(self, m: np.ndarray, dx: np.ndarray) -> Partials:
        """Return the gradient after a small change of the parameters."""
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
        _, at_probe = self.gradient(probe)
        _, at_zero = self.gradient(0 * probe)
        return bool((at_probe != at_zero).any())

    def value(self, m: np.ndarray) -> float:
        if self._end.index is not None:  # The cost is one of the features.
            return float(m[self._end.index].item())
        return self._value(m)

    def gradient(self, m: np.ndarray) -> Partials:
        if self._end.index is not None:
            is_the_cost = np.bincount(np.ravel(self._end.index), minlength=len(m))
            return is_the_cost.astype(float), np.zeros(self._x.size)
        key = m.tobytes()
        if key not in self._last_gradient:
            self._last_gradient = {key: self._gradient(m)}
        by_features, by_parameters = self._last_gradient[key]
        return by_features.copy(), by_parameters.copy()

    def sensitivity(self, m: np.ndarray, slopes: np.ndarray, terms: bool = True) -> np.ndarray:
        with_terms = terms and self.has_terms
        directions = slopes.shape[1]
        # The Hessian is symmetric, so go by directions or by features, whichever are fewer.
        if directions <= self.n_features and not self.has_own_derivatives:
            dx = np.eye(directions) if with_terms else None
            if products := self._try_hessian(m, slopes.T, dx):
                by_features, _ = products
                return by_features.T
        by_features, by_parameters = self.gradient_change(m, np.eye(self.n_features))
        return by_features @ slopes + (by_parameters if with_terms else 0.0)

    def gradient_change(self, m: np.ndarray, changes: np.ndarray) -> Partials:
        if not self.has_own_derivatives and (products := self._try_hessian(m, changes, None)):
            return products
        by_features, by_parameters = zip(*(self._difference(m, dm) for dm in changes))
        return np.array(by_features), np.array(by_parameters)

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        dm = np.zeros(len(m))

        def times_hessian(dx: np.ndarray) -> np.ndarray:
            if products := self._try_hessian(m, dm[None], dx[None]):
                _, (by_parameters,) = products
            else:
                _, by_parameters = self._difference(m, dm, dx)
            return by_parameters

        return times_hessian

    def _try_hessian(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Partials | None:
        """Return ``_hessian_products``, or None if only differences work."""
        if self._has_hessian:
            try:
                return self._hessian_products(m, dm, dx)
            except NoSecondDerivative:
                self._has_hessian = False
                self.has_own_derivatives = True
        return None

    @np.errstate(all="ignore")
    def _difference(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None = None) -> Partials:
        """Take a difference of gradients to each side. The smaller one has not crossed a kink."""
        here = np.concatenate(self.gradient(m))

        def slope_over(size: float) -> np.ndarray:
            try:
                if dx is None:
                    there = self._gradient(m + size * dm)
                else:
                    there = self._moved_gradient(m + size * dm, size * dx)
            except RuntimeError:  # Torch checks the range of some arguments.
                return np.full(len(here), np.nan)
            return (np.concatenate(there) - here) / size

        direction = dm if dx is None else np.append(dm, dx)
        largest = np.abs(direction).max() or 1.0
        for step in _DIFFERENCE_STEPS:
            forward = slope_over(step / largest)
            backward = slope_over(-step / largest)
            takes_forward = (abs(forward) < abs(backward)) | np.isnan(backward)
            slope = np.where(takes_forward, forward, backward)
            if np.isfinite(slope).all():
                break
        return slope[: len(m)], slope[len(m) :]
