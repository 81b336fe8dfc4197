"""Trace a cost that is written in Torch, and have Torch differentiate what was recorded."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from pennylane_icans.operators import is_differentiated
from pennylane_icans.planning.layout import Trace
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.foreign import (
    JACOBIAN_BATCH,
    ForeignCall,
    Operation,
    check_jacobian_size,
)
from pennylane_icans.tracing.frameworks import FRAMEWORKS, mixed_frameworks_error
from pennylane_icans.tracing.front import measured_angle_error
from pennylane_icans.tracing.graph import SparseJacobian, replay, topological_order
from pennylane_icans.tracing.outer import GraphOuter
from pennylane_icans.tracing.recording import Look
from pennylane_icans.tracing.torch.squares import SquaresOfRoots
from pennylane_icans.tracing.torch.tensor import Graph, Measured, leaf


class Closure:
    """A cost that reads its parameters from a model, and not from the list that it is passed."""

    def __init__(self, function: Callable[[], Any], trained: list[torch.Tensor]) -> None:
        self.function, self.trained = function, trained

    def __call__(self, _: Any) -> Any:
        return self.function()


class _Call(ForeignCall):
    """One call of a cost on Torch tensors. ``leaves`` are the tensors that are trained."""

    xp = torch

    def __init__(self, x: np.ndarray, look: Look | None, leaves: list, values: list) -> None:
        super().__init__(x, look)
        self.graph, self.leaves, self._values = Graph(self.lookup), leaves, values
        #: The buffers of the modules that ran, each with what the call would have left in it.
        self.buffers: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._versions: list[tuple[torch.Tensor, int]] = []
        #: Whether gates have tensors that require a gradient, and none of them is a leaf's.
        self.is_detached = False

    @contextmanager
    def leaves_at_x(self) -> Iterator[None]:
        """Set the trained tensors to ``x`` inside the block. Backward passes read them too."""
        before = [tensor.data for tensor in self.leaves]
        try:
            for tensor, value in zip(self.leaves, self._values):
                tensor.data = value
            with torch.enable_grad():
                yield
        finally:
            for tensor, value in zip(self.leaves, before):
                tensor.data = value

    @contextmanager
    def buffer_updates_deferred(self) -> Iterator[None]:
        """Undo changes to modules' buffers and keep them for later, as a step may trace twice."""
        thread, saved = threading.get_ident(), {}

        def save(module: torch.nn.Module, _: Any) -> None:
            for buffer in module.buffers(recurse=False) if threading.get_ident() == thread else ():
                if id(buffer) not in saved:
                    saved[id(buffer)] = buffer, buffer.clone()

        try:
            with torch.nn.modules.module.register_module_forward_pre_hook(save):
                yield
        finally:
            for buffer, old in saved.values():
                if not isinstance(buffer, Measured) and not torch.equal(buffer, old):
                    self.buffers.append((buffer, buffer.clone()))
                    buffer.data.copy_(old)

    def is_trained(self, value: Any) -> bool:
        if isinstance(value, Measured):
            if value.graph is self.graph:
                raise measured_angle_error()
            return False
        if isinstance(value, torch.Tensor):
            return value.requires_grad and torch.is_grad_enabled() and bool(self.leaves)
        if is_differentiated(value):
            raise mixed_frameworks_error("Torch", "JAX", "a circuit gets a traced JAX array")
        return False

    def number(self, value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return np.asarray(value) if hasattr(value, "__array_function__") else value
        if torch._C._functorch.is_functorch_wrapped_tensor(value):
            raise ValueError(
                "The cost calls a QNode inside torch.vmap or torch.func, where its circuit cannot "
                "be followed. Pass the QNode the whole batch, or call it in a loop."
            )
        if type(value) is torch.Tensor and value.is_cpu and not value.ndim:  # the usual case
            return np.array(value.item())[()]
        value = value.number() if isinstance(value, Measured) else value
        return np.array(FRAMEWORKS["Torch"].to_numpy(value))[()]

    def measured(self, index: Any) -> Any:
        found = leaf(self.graph, index)
        return found if torch.is_grad_enabled() else found.detach()

    def node_of(self, value: Any) -> Operation | None:
        is_measured = isinstance(value, Measured) and value.graph is self.graph
        return value.current() if is_measured else None

    def measured_zero(self) -> Any:
        if not self.graph.has_compared:
            raise ValueError(
                "The cost returns a number that it made from plain values, as by item() or "
                "torch.tensor([...]), and that has no gradient. Use torch.stack, and no item()."
            )
        return super().measured_zero()

    def differentiate(
        self, tape: Any, angles: dict[int, Any], copies: np.ndarray, entries: list[tuple]
    ) -> None:
        self._versions += [(angle, angle._version) for angle in angles.values()]
        super().differentiate(tape, angles, copies, entries)

    def jacobian(self, angles: list[torch.Tensor]) -> tuple[SparseJacobian, bool]:
        if any(angle._version != version for angle, version in self._versions):
            raise ValueError(
                "The cost changes a trained tensor in place after a gate has used it. Write "
                "a = a + b for a += b, or pass the gate a clone()."
            )
        flat = _flatten(angles)
        # The gradient of an affine function depends on no parameter, so it has no history.
        probe = torch.autograd.grad(flat.sum(), self.leaves, create_graph=True, allow_unused=True)
        self.is_detached = all(part is None for part in probe)
        is_affine = not any(part is not None and part.requires_grad for part in probe)
        parts, count = [], 0
        for first in range(0, len(flat), JACOBIAN_BATCH):
            basis = np.eye(min(JACOBIAN_BATCH, len(flat) - first), len(flat), first)
            dense = _vector_jacobian_products(flat, self.leaves, basis)
            rows, columns = np.nonzero(dense)
            parts.append((first + rows, columns, dense[rows, columns]))
            check_jacobian_size(count := count + len(rows))
        return SparseJacobian(*map(np.concatenate, zip(*parts))), is_affine


def _flatten(tensors: list[torch.Tensor]) -> torch.Tensor:
    """Join the real parts of some tensors in one vector of doubles."""
    is_scalars = not any(tensor.ndim for tensor in tensors)  # These need fewer backward nodes.
    flat = torch.stack(tensors) if is_scalars else torch.cat([t.reshape(-1) for t in tensors])
    return torch.real(flat).double()


def _concatenate_gradients(
    parts: Sequence[Any], inputs: Sequence[torch.Tensor], *rows: int
) -> torch.Tensor:
    """Flatten and join the gradients by several tensors, taking None for zeros."""
    shapes = [(*rows, tensor.numel()) for tensor in inputs]
    filled = (torch.zeros(s) if p is None else p.reshape(s) for p, s in zip(parts, shapes))
    return torch.cat([part.double() for part in filled], dim=-1)


def _vector_jacobian_products(
    output: torch.Tensor, inputs: list[torch.Tensor], rows: np.ndarray
) -> np.ndarray:
    """Return the product of ``rows`` with the Jacobian of a flat ``output`` by ``inputs``."""
    if not output.requires_grad:
        return np.zeros((len(rows), sum(tensor.numel() for tensor in inputs)))
    options: dict[str, Any] = {"retain_graph": True, "allow_unused": True}
    weights = torch.as_tensor(rows)
    try:
        parts = torch.autograd.grad(output, inputs, weights, is_grads_batched=True, **options)
    except RuntimeError:  # Some backward functions take no batch.
        each = (torch.autograd.grad(output, inputs, row, **options) for row in weights)
        return torch.stack([_concatenate_gradients(parts, inputs) for parts in each]).numpy()
    return _concatenate_gradients(parts, inputs, len(rows)).numpy()


class _Outer(GraphOuter):
    def __init__(self, end: Operation, call: _Call) -> None:
        super().__init__(end, call)
        self._call = call
        terms = [term for node in self._order for term in call.graph.terms.get(node, ())]
        if terms and call.leaves:
            flat = _flatten(terms)
            slopes = _vector_jacobian_products(
                flat, call.leaves, 1.5 + np.sin(np.arange(len(flat)))[None]
            )
            self.term_parameters = np.flatnonzero(slopes)

    def remember(self, estimates: Callable[[], Any]) -> None:
        super().remember(estimates)
        for buffer, new in self._call.buffers:
            buffer.data.copy_(new)
        for node, update in self._call.graph.statistics:
            values = replay(topological_order(node.parents), estimates().plain)
            inputs = [torch.as_tensor(values[parent]).detach() for parent in node.parents]
            if all(tensor.isfinite().all() for tensor in inputs):
                with torch.no_grad():
                    update(*inputs)

    def _of(self, m: Any) -> torch.Tensor:
        return (
            torch.as_tensor(replay(self._order, _NumpyIndexable(m))[self._end]).reshape(1).double()
        )

    def _value(self, m: np.ndarray) -> float:
        return self._of(torch.tensor(m)).item()

    @contextmanager
    def _differentiating(self, m: np.ndarray) -> Iterator[list[torch.Tensor]]:
        with self._call.leaves_at_x():
            yield [torch.tensor(m, requires_grad=True), *self._call.leaves]

    def _gradient(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._differentiating(m) as inputs:
            (gradient,) = _vector_jacobian_products(self._of(inputs[0]), inputs, np.ones((1, 1)))
        return gradient[: len(m)], gradient[len(m) :]

    def _hessian_products(self, m: np.ndarray, dm: np.ndarray, dx: np.ndarray | None) -> Any:
        with self._differentiating(m) as inputs:
            along, value = inputs if dx is not None else inputs[:1], self._of(inputs[0])
            parts: Any = [None] * len(along)
            if value.requires_grad:
                parts = torch.autograd.grad(value, along, create_graph=True, allow_unused=True)
            gradient, rows = (
                _concatenate_gradients(parts, along),
                dm if dx is None else np.hstack([dm, dx]),
            )
            chunks = np.split(rows, range(JACOBIAN_BATCH, len(rows), JACOBIAN_BATCH))
            found = np.vstack(
                [_vector_jacobian_products(gradient, inputs, chunk) for chunk in chunks]
            )
        return np.hsplit(found, [len(m)])


class _NumpyIndexable:
    """Wraps a tensor so that it accepts NumPy index arrays, also those of dimension zero."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self._tensor = tensor

    def __getitem__(self, index: np.ndarray) -> torch.Tensor:
        return self._tensor[torch.tensor(index)]


def trace_torch(
    cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray, look: Look | None
) -> Trace:
    """Trace a cost in Torch at the parameters ``x``."""
    pairs = zip(arguments.originals, arguments.split(x))
    values = [FRAMEWORKS["Torch"].with_type_of(*pair).detach() for pair in pairs]
    leaves = [value.clone().requires_grad_() for value in values]
    if isinstance(cost, Closure) and values:
        leaves = cost.trained
    call = _Call(x, look, leaves, values)
    with torch.inference_mode(False), call.leaves_at_x():
        with call.recording(), call.buffer_updates_deferred(), SquaresOfRoots():
            end = call.output_node(cost(*arguments.replace(leaves), **kwargs))
        call.graph.check_views()
        traced = call.finish(end, lambda: _Outer(end, call))
    if call.is_detached and not (traced.layout.outer.has_terms or isinstance(cost, Closure)):
        raise ValueError(
            "The cost does not use the tensors that it is passed: its circuits get others, such as "
            "a model's own. Compute from the arguments, or use pennylane_icans.torch.Optimizer."
        )
    return traced
