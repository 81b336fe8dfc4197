"""Have Torch evaluate and differentiate the classical part of a cost."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from pennylane_icans.errors import warn
from pennylane_icans.tracing.foreign import JACOBIAN_BATCH, Operation
from pennylane_icans.tracing.outer import GraphOuter, NoSecondDerivative, Partials
from pennylane_icans.tracing.torch.program import leaves_of, run
from pennylane_icans.tracing.torch.tensor import Measured


def _joined(parts: Sequence[Any], inputs: Sequence[torch.Tensor], *rows: int) -> torch.Tensor:
    """Flatten and join the gradients by several tensors, taking None for zeros."""
    flat = []
    for part, tensor in zip(parts, inputs):
        shape = (*rows, tensor.numel())
        if part is None:
            flat.append(torch.zeros(shape, dtype=torch.float64))
        else:
            dense = part.to_dense() if part.is_sparse else part
            flat.append(dense.reshape(shape).double())
    return torch.cat(flat, dim=-1)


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
        self._call = call
        self._place = result.place
        self._looked = call.graph.looked
        self._lines = call.graph.program.lines_for([result.place])
        self._buffers = call.buffers
        self._terms = [term for line in self._lines for term in line.terms]
        reached = leaves_of(self._terms)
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

    def _split(self, by_inputs: np.ndarray) -> Partials:
        """Add the derivatives by the estimates of the looks to those by the features."""
        start = self.n_features
        by_features = by_inputs[..., :start].copy()
        for size in map(len, self._looked):
            by_features[..., :size] += by_inputs[..., start : start + size]
            start += size
        return by_features, by_inputs[..., start:]

    def _gradient(self, m: np.ndarray) -> Partials:
        with self._differentiating(m) as inputs:
            (gradient,) = vector_jacobian_products(self.of(inputs[0]), inputs, np.ones((1, 1)))
        return self._split(gradient)

    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Partials:
        if dx is None:
            dx = np.zeros((len(dm), self._x.size))
        of_looks = [dm[:, : len(looked)] for looked in self._looked]
        directions = np.hstack([dm, *of_looks, dx])
        batches = np.split(directions, range(JACOBIAN_BATCH, len(directions), JACOBIAN_BATCH))
        with self._differentiating(m) as inputs:
            value = self.of(inputs[0])
            if not value.requires_grad:
                return self._split(np.zeros_like(directions))
            try:
                parts = torch.autograd.grad(value, inputs, create_graph=True, allow_unused=True)
                gradient = _joined(parts, inputs)
                products = [vector_jacobian_products(gradient, inputs, rows) for rows in batches]
            except RuntimeError as error:
                if self._looked:
                    warn(
                        f"Torch cannot differentiate the cost twice ({error}). The gradient is "
                        "right, but its variance leaves out the noise of the unshifted circuits."
                    )
                raise NoSecondDerivative from error
        return self._split(np.vstack(products))

    def _moved_gradient(self, m: np.ndarray, dx: np.ndarray) -> Partials:
        """Move the terms to first order, since Torch cannot replay how the cost made them."""
        with self._differentiating(m) as inputs:
            weights = torch.autograd.grad(self.of(inputs[0]), self._terms, materialize_grads=True)
            changes = [
                _first_order_change(term, weight, self._call.leaves, dx)
                for term, weight in zip(self._terms, weights)
            ]
        unmoved = [term.detach().clone() for term in self._terms]
        try:
            for term, change in zip(self._terms, changes):
                term.detach().add_(change.of_value)
            by_features, by_parameters = self._gradient(m)
        finally:
            for term, value in zip(self._terms, unmoved):
                term.detach().copy_(value)
        return by_features, by_parameters + sum(change.of_gradient for change in changes)


class _Change(NamedTuple):
    """How a term changes with the parameters, and how its share of the gradient by them does."""

    of_value: torch.Tensor
    of_gradient: np.ndarray


def _first_order_change(
    term: torch.Tensor, weight: torch.Tensor, leaves: list[torch.Tensor], dx: np.ndarray
) -> _Change:
    """Differentiate a term's backward pass. A term for which Torch cannot do so stays as it is."""
    weight = weight.detach().requires_grad_()
    try:
        parts = torch.autograd.grad(term, leaves, weight, create_graph=True, allow_unused=True)
        along_dx = _joined(parts, leaves) @ torch.tensor(dx)
        of_value, *of_gradient = torch.autograd.grad(
            along_dx, [weight, *leaves], retain_graph=True, materialize_grads=True
        )
    except RuntimeError:
        return _Change(torch.zeros_like(term), np.zeros(len(dx)))
    return _Change(of_value, _joined(of_gradient, leaves).detach().numpy())
