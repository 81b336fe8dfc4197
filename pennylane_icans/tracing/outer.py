"""The classical part of a cost: a function of the measured features and of the parameters."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from autograd.tracer import Box
from scipy import sparse

from pennylane_icans.tracing.graph import (
    GraphNode,
    ancestry,
    is_differentiable,
    jacobian,
    linearize,
    not_differentiable,
    plain,
    replay,
)
from pennylane_icans.tracing.readings import Readings


class GraphOuter:
    """An :class:`~pennylane_icans.planning.outer.Outer` that replays the recorded graph."""

    def __init__(
        self, end: GraphNode, n_features: int, x: np.ndarray, level: float, readings: Readings
    ) -> None:
        self.degree, self.has_branched = end.degree, readings.has_branched
        self._readings = weakref.ref(readings)
        self.n_features = n_features
        self._x, self._level = x, level
        self._order = ancestry([end])
        self.used = np.zeros(n_features, dtype=bool)
        self._terms: dict[GraphNode, np.ndarray] = {}
        values = [np.zeros(0)]
        size = n_features
        for node in self._order:
            if node.index is not None:
                self.used[node.index] = True
                continue
            if not is_differentiable(node.fun):
                raise not_differentiable(node.fun)
            for position, arg in enumerate(node.args):
                if position in node.argnums:
                    continue
                value = plain(arg)
                _check_number(value, node)
                if self._is_term(arg) and arg._node not in self._terms:
                    self._terms[arg._node] = size + np.arange(np.size(value)).reshape(
                        np.shape(value)
                    )
                    values.append(np.ravel(value))
                    size += np.size(value)
        self._term_values = np.concatenate(values)
        if np.iscomplexobj(self._term_values):
            raise ValueError(
                "The cost combines a measured value with a complex function of the parameters. "
                "Take the real and imaginary parts of that function first."
            )

    def remember(self, estimates: Callable[[], Any]) -> None:
        if readings := self._readings():
            readings.later = cache(estimates)

    def _is_term(self, arg: Any) -> bool:
        return isinstance(arg, Box) and arg._trace == self._level

    @property
    def has_terms(self) -> bool:
        return bool(self._terms)

    @cached_property
    def _term_jacobian(self) -> Any:
        parts = [(index.min(), jacobian(node, self._x)) for node, index in self._terms.items()]
        rows = np.concatenate([first - self.n_features + part.rows for first, part in parts])
        columns = np.concatenate([part.columns for _, part in parts])
        values = np.concatenate([part.values for _, part in parts])
        return sparse.csr_array((values, (rows, columns)), (len(self._term_values), self._x.size))

    def _call(self, m: Any, term: Callable[[GraphNode], Any]) -> Any:
        def other(arg: Any) -> Any:
            return term(arg._node) if self._is_term(arg) else plain(arg)

        with np.errstate(all="ignore"):
            return replay(self._order, m, other)[self._order[-1]]

    def _of_inputs(self, z: Any) -> Any:
        return self._call(z, lambda node: z[self._terms[node]])

    def _gradient(self, z: Any) -> Any:
        pull, value = linearize(self._of_inputs, z)
        with np.errstate(all="ignore"):
            return pull(np.ones(np.shape(plain(value))))

    def value(self, m: np.ndarray) -> float:
        end = self._order[-1]
        value = m[end.index] if end.index is not None else self._of_inputs(self._inputs(m))
        return float(np.real(value).item())

    def _inputs(self, m: np.ndarray) -> np.ndarray:
        return np.concatenate([m, self._term_values])

    def gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        end = self._order[-1]
        if end.index is not None:
            return np.bincount(np.ravel(end.index), minlength=len(m)) * 1.0, np.zeros(self._x.size)
        gradient = self._gradient(self._inputs(m))
        of_terms = gradient[self.n_features :]
        direct = of_terms @ self._term_jacobian if self._terms else np.zeros(self._x.size)
        return gradient[: self.n_features], direct

    def sensitivity(self, m: np.ndarray, slopes: np.ndarray, terms: bool = True) -> np.ndarray:
        pull, _ = linearize(self._gradient, self._inputs(m))
        n, size = self.n_features, self.n_features + len(self._term_values)
        if terms and self._terms:
            directions = np.vstack([slopes, self._term_jacobian.toarray()])
        else:
            directions = np.vstack([slopes, np.zeros((size - n, slopes.shape[1]))])
        with np.errstate(all="ignore"):
            if n < slopes.shape[1]:
                return np.array([pull(np.eye(1, size, j)[0]) @ directions for j in range(n)])
            return np.array([pull(direction)[:n] for direction in directions.T]).T

    @property
    def term_parameters(self) -> np.ndarray:
        leaves = [node.index for node in ancestry(self._terms) if node.index is not None]
        return np.unique(np.concatenate(leaves, axis=None))

    def classical_curvature(self, m: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        order = ancestry(self._terms)

        def gradient(x: Any) -> Any:
            pull, value = linearize(lambda at: self._call(m, replay(order, at).__getitem__), x)
            return pull(np.ones(np.shape(plain(value))))

        return linearize(gradient, self._x)[0]


def _check_number(value: Any, node: GraphNode) -> None:
    is_float = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "fc"
    if is_float and np.isnan(value).any():
        raise ValueError(f"The cost passes NaN to {node.fun.__name__}. Remove it from the data.")
