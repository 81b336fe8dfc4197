"""Have Torch evaluate and differentiate the classical part of a cost."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch

from pennylane_icans.errors import warn
from pennylane_icans.tracing.foreign import JACOBIAN_BATCH, Operation
from pennylane_icans.tracing.outer import GraphOuter
from pennylane_icans.tracing.torch.program import leaves_of, run
from pennylane_icans.tracing.torch.tensor import Measured


def _joined(parts: Sequence[Any], inputs: Sequence[torch.Tensor], *rows: int) -> torch.Tensor:
    """Flatten and join the gradients by several tensors, taking None for zeros."""
    shapes = [(*rows, tensor.numel()) for tensor in inputs]
    dense = (part.to_dense() if part is not None and part.is_sparse else part for part in parts)
    filled = (torch.zeros(s) if p is None else p.reshape(s) for p, s in zip(dense, shapes))
    return torch.cat([part.double() for part in filled], dim=-1)


def vector_jacobian_products(
    output: torch.Tensor, inputs: list[torch.Tensor], rows: np.ndarray
) -> np.ndarray:
    """Return the product of ``rows`` with the Jacobian of a flat ``output`` by ``inputs``."""
    if not output.requires_grad:
        return np.zeros((len(rows), sum(tensor.numel() for tensor in inputs)))
    options: dict[str, Any] = {"retain_graph": True, "allow_unused": True}
    weights = torch.as_tensor(rows)
    if len(rows) > 1:
        try:
            parts = torch.autograd.grad(output, inputs, weights, is_grads_batched=True, **options)
            return _joined(parts, inputs, len(rows)).numpy()
        except RuntimeError:  # Some backward functions take no batch.
            pass
    each = (torch.autograd.grad(output, inputs, row, **options) for row in weights)
    return torch.stack([_joined(parts, inputs) for parts in each]).detach().numpy()


class TorchOuter(GraphOuter):
    """The lazy lines that lead to ``result``, on top of whatever Torch computed after a look.

    The latter is fixed at the estimates of the look, and follows other features to first order.

    Attributes:
        others: the tensors in the result that require a gradient and are not trained
    """

    def __init__(self, end: Operation, result: Measured, call: Any) -> None:
        super().__init__(end, call)
        self._call, self._place, self._looked = call, result.place, call.graph.looked
        self._lines = call.graph.program.lines_for([result.place])
        self._buffers = call.buffers
        reached = leaves_of(term for line in self._lines for term in line.terms)
        ids = set(map(id, reached))
        is_term = [np.full(leaf.numel(), id(leaf) in ids) for leaf in call.leaves]
        self.term_parameters = np.flatnonzero(np.concatenate([np.zeros(0), *is_term]))
        self.others = call.others_among(reached)
        self.has_own_derivatives = any(line.stops for line in self._lines)
        for looked in self._looked:
            self.used[: len(looked)] = True
        if self._looked or self.has_own_derivatives:
            self.degree = np.inf

    def remember(self, estimates: Callable[[], Any]) -> None:
        super().remember(estimates)
        for buffer, new in self._buffers:
            buffer.detach().copy_(new)

    def of(self, m: torch.Tensor) -> torch.Tensor:
        """Return the result at the features ``m``, as a vector with one entry."""
        return run(self._lines, m)[self._place].reshape(1).double()

    def _value(self, m: np.ndarray) -> float:
        value = self.of(torch.tensor(m)).item()
        for looked, slope in zip(self._looked, self._slopes_of_looks):
            value += float(slope @ (m[: len(looked)] - looked.detach().numpy()))
        return value

    @cached_property
    def _slopes_of_looks(self) -> list[np.ndarray]:
        if not self._looked:
            return []
        m = torch.full((self.n_features,), 0.25, dtype=torch.float64)
        m[: len(self._looked[-1])] = self._looked[-1].detach()
        with self._call.leaves_at_x():
            (slopes,) = vector_jacobian_products(self.of(m), self._looked, np.ones((1, 1)))
        ends = np.cumsum([len(looked) for looked in self._looked])
        return np.split(np.nan_to_num(slopes, posinf=0, neginf=0), ends[:-1])

    @contextmanager
    def _differentiating(self, m: np.ndarray) -> Iterator[list[torch.Tensor]]:
        with self._call.leaves_at_x():
            yield [torch.tensor(m, requires_grad=True), *self._looked, *self._call.leaves]

    def _split(self, by_inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the derivatives by the estimates of the looks to those by the features."""
        start = self.n_features
        by_features = by_inputs[..., :start].copy()
        for size in map(len, self._looked):
            by_features[..., :size] += by_inputs[..., start : start + size]
            start += size
        return by_features, by_inputs[..., start:]

    def _gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._differentiating(m) as inputs:
            (gradient,) = vector_jacobian_products(self.of(inputs[0]), inputs, np.ones((1, 1)))
        return self._split(gradient)

    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Any:
        dx = np.zeros((len(dm), self._x.size)) if dx is None else dx
        rows = np.hstack([dm, *(dm[:, : len(looked)] for looked in self._looked), dx])
        with self._differentiating(m) as inputs:
            value, chunks = self.of(inputs[0]), range(JACOBIAN_BATCH, len(rows), JACOBIAN_BATCH)
            if not value.requires_grad:
                return self._split(np.zeros_like(rows))
            try:
                parts = torch.autograd.grad(value, inputs, create_graph=True, allow_unused=True)
                gradient = _joined(parts, inputs)
                found = [
                    vector_jacobian_products(gradient, inputs, c) for c in np.split(rows, chunks)
                ]
            except RuntimeError as error:  # Torch has no second derivative for some functions.
                if self._looked:
                    warn(
                        f"Torch cannot differentiate the cost twice ({error}). The gradient is "
                        "right, but its variance leaves out the noise of the unshifted circuits."
                    )
                self.has_own_derivatives = True
                pairs = [self._difference(m, change) for change in dm]
                return tuple(map(np.array, zip(*pairs)))
        return self._split(np.vstack(found))
