"""Trace a cost that is written in Torch, and have Torch differentiate the angles of its gates."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from pennylane.tape import QuantumScript
from torch.utils._pytree import tree_map_only

from pennylane_icans import patches
from pennylane_icans.circuits.jacobian import Entries
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.operators import is_differentiated
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.arguments.frameworks import FRAMEWORKS, mixed_frameworks_error
from pennylane_icans.tracing.foreign import AngleDerivatives, ForeignCall, Operation
from pennylane_icans.tracing.front import EntryList
from pennylane_icans.tracing.recording import Look
from pennylane_icans.tracing.torch.mode import Watcher
from pennylane_icans.tracing.torch.outer import TorchOuter, vector_jacobian_products
from pennylane_icans.tracing.torch.program import leaves_of
from pennylane_icans.tracing.torch.tensor import (
    Graph,
    Measured,
    MeasuredInFunction,
    apply_function,
    ordinary,
    settled,
)


class Closure:
    """A cost that reads its parameters from a model, and not from the list that it is passed.

    Attributes:
        calls: each time that it was traced
    """

    def __init__(self, function: Callable[[], Any], trained: list[torch.Tensor]) -> None:
        self.function = function
        self.trained = trained
        self.calls: list[TorchCall] = []

    def __call__(self, _: Any) -> Any:
        return self.function()


class TorchCall(ForeignCall):
    """One call of a cost on Torch tensors. ``leaves`` are the tensors that are trained.

    Attributes:
        buffers: those of the modules that ran, each with what the call would have left in it
        looks_at_once: whether each QNode returns ordinary tensors, at the price of a job
        is_detached: whether gates have tensors that require a gradient, and none is a leaf's
        others: the tensors behind the result or a gate that require a gradient and are no leaves
    """

    xp = torch
    outer: TorchOuter

    def __init__(self, x: np.ndarray, look: Look | None, leaves: list, values: list) -> None:
        super().__init__(x, look)
        self.graph = Graph(self.lookup)
        self.leaves = leaves
        self._values = values
        self.buffers: list[tuple[torch.Tensor, torch.Tensor]] = []
        self.looks_at_once = False
        self.is_detached = False
        self.serves_others = False
        self.others: list[torch.Tensor] = []
        self._result: Any = None

    @contextmanager
    def leaves_at_x(self) -> Iterator[None]:
        """Set the trained tensors to ``x`` inside the block. Backward passes read them too."""
        before = [tensor.data for tensor in self.leaves]
        try:
            for tensor, value in zip(self.leaves, self._values):
                tensor.data = value
            with torch.inference_mode(False), torch.enable_grad():
                yield
        finally:
            for tensor, value in zip(self.leaves, before):
                tensor.data = value

    @contextmanager
    def buffer_updates_deferred(self) -> Iterator[None]:
        """Undo changes to modules' buffers and keep them for later, as a step may trace twice."""
        saved = {}

        def save(module: torch.nn.Module) -> None:
            for buffer in module.buffers(recurse=False):
                if id(buffer) not in saved and not isinstance(buffer, Measured):
                    saved[id(buffer)] = buffer, buffer.clone()

        try:
            with patches.watching_modules(save):
                yield
        finally:
            for buffer, old in saved.values():
                if not torch.equal(buffer, old):
                    self.buffers.append((buffer.data, buffer.detach().clone()))
                    buffer.data.copy_(old)

    def qnode_inputs(self, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
        """If nothing is trained, detach the tensors. Some operators take none with a gradient."""
        if self.leaves:
            return args, kwargs

        def detached(tensor: torch.Tensor) -> torch.Tensor:
            return tensor if self.is_measured(tensor) else tensor.detach()

        return tree_map_only(torch.Tensor, detached, (args, kwargs))

    def is_trained(self, value: Any) -> bool:
        if isinstance(value := settled(value), Measured):
            return True
        if isinstance(value, torch.Tensor):
            return value.requires_grad and torch.is_grad_enabled() and bool(self.leaves)
        if is_differentiated(value):
            raise mixed_frameworks_error("Torch", "JAX", "a circuit gets a traced JAX array")
        return False

    def is_measured(self, value: Any) -> bool:
        if isinstance(value := settled(value), Measured):
            return True
        if not (self.graph.looked and isinstance(value, torch.Tensor)):
            return False
        return not set(map(id, self.graph.looked)).isdisjoint(map(id, leaves_of([value])))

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
        with torch.inference_mode(False), torch.enable_grad():
            found = self.graph.features(index)
        if self.looks_at_once and np.size(index):
            found = ordinary(found)
        return found if torch.is_grad_enabled() else found.detach()

    def node_of(self, value: Any) -> Operation | None:
        if not isinstance(value := settled(value), Measured):
            if not (self.graph.looked and isinstance(value, torch.Tensor)):
                return None
            value = self.measured(np.arange(0)).sum() + value
        self._result = value
        return self.graph.node(value.place)

    def measured_zero(self) -> Any:
        if not self.graph.has_compared:
            raise ValueError(
                "The cost returns a number that it made from plain values, as by item() or "
                "torch.tensor([...]), and that has no gradient. Use torch.stack, and no item()."
            )
        return super().measured_zero()

    def others_among(self, tensors: Iterable[torch.Tensor]) -> list[torch.Tensor]:
        """Return those that are neither trained nor the estimates of a look."""
        ours = set(map(id, [*self.leaves, *self.graph.looked]))
        return [tensor for tensor in tensors if id(tensor) not in ours]

    def differentiate(
        self, tape: QuantumScript, angles: dict[int, Any], copies: np.ndarray, entries: EntryList
    ) -> None:
        clones = {id(angle): settled(angle).clone() for angle in angles.values()}
        kept = {slot: clones[id(angle)] for slot, angle in angles.items()}
        super().differentiate(tape, kept, copies, entries)

    def derivatives(self, angles: list[torch.Tensor]) -> AngleDerivatives:
        flat = _flatten(angles)
        if self.serves_others and (others := self.others_among(leaves_of([flat]))):
            self.others += others
            for use in self.uses:  # An entry of zero has their gates shifted as well.
                use.entries.append(Entries(use.copies, use.slot, parameter=0, slope=0.0))
        # The gradient of an affine function depends on no parameter, so it has no history.
        probe = torch.autograd.grad(flat.sum(), self.leaves, create_graph=True, allow_unused=True)
        self.is_detached = all(part is None for part in probe)
        is_affine = not any(part is not None and part.requires_grad for part in probe)

        def products(rows: np.ndarray) -> np.ndarray:
            with self.leaves_at_x():
                return vector_jacobian_products(flat, self.leaves, rows)

        return AngleDerivatives(partial(self.rows_of_jacobian, products, len(flat)), is_affine)

    def make_outer(self, end: Operation) -> TorchOuter:
        """Return the classical part, which ends in the tensor that ``node_of`` saw last."""
        result = self._result
        self._result = None  # Holding it would count as keeping it.
        self.outer = TorchOuter(end, result, self)
        if self.serves_others:
            by_id = {id(tensor): tensor for tensor in [*self.others, *self.outer.others]}
            self.others = list(by_id.values())
            self.outer.serves_others = bool(self.others)
        return self.outer

    def backward_to_others(self, m: np.ndarray, angle_slopes: dict[int, np.ndarray]) -> None:
        """Add their gradients to ``others``, from (copies, gates) derivatives for each block."""
        # A block is known by the list of its entries.
        block_of = {id(entries): index for index, entries in enumerate(self.recorder.entries())}
        slots_of: dict[int, set[int]] = {}
        for use in self.uses:
            slots_of.setdefault(id(use.entries), set()).add(use.slot)
        with self.leaves_at_x():
            total = self.outer.of(torch.tensor(m)).sum()
            for use in self.uses:
                slopes = angle_slopes.get(block_of[id(use.entries)])
                slots = sorted(slots_of[id(use.entries)])
                if slopes is not None and slopes.shape[1] == len(slots):
                    of_angle = torch.tensor(slopes[use.copies, slots.index(use.slot)])
                    total = total + (use.angle * of_angle).sum()
            torch.autograd.backward(total.real, inputs=self.others, retain_graph=True)


def _flatten(tensors: list[torch.Tensor]) -> torch.Tensor:
    """Join the real parts of some tensors in one vector of doubles."""
    is_scalars = not any(tensor.ndim for tensor in tensors)  # These need fewer backward nodes.
    if is_scalars:
        flat = torch.stack(tensors)
    else:
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return torch.real(flat).double()


def _loss(call: TorchCall, cost: Callable[[], Any]) -> Any:
    """Run the cost. Return the sum of what it called ``backward()`` on, or else its result."""
    with Watcher(call.leaves, call.is_measured) as watcher:
        output = cost()
    if watcher.losses:
        return sum(watcher.losses[1:], start=watcher.losses[0])
    is_tensor = isinstance(output, torch.Tensor) and output.numel() == 1
    if call.serves_others and is_tensor and not output.requires_grad and call.uses:
        raise ValueError(
            "The closure returns a loss that requires no gradient, and did not call backward(). "
            "Return the loss without detach() or no_grad(), or call loss.backward() first."
        )
    return output


def trace_torch(
    cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray, look: Look | None
) -> Trace:
    """Trace a cost in Torch at the parameters ``x``."""
    try:
        return _trace(cost, arguments, kwargs, x, look, looks_at_once=False)
    except MeasuredInFunction:  # No patch reaches an ``apply`` that was bound to a name earlier.
        return _trace(cost, arguments, kwargs, x, look, looks_at_once=True)


def _trace(
    cost: Callable[..., Any],
    arguments: Arguments,
    kwargs: dict,
    x: np.ndarray,
    look: Look | None,
    looks_at_once: bool,
) -> Trace:
    pairs = zip(arguments.originals, arguments.split(x))
    values = [FRAMEWORKS["Torch"].with_type_of(*pair).detach() for pair in pairs]
    leaves = [value.clone().requires_grad_() for value in values]
    call = TorchCall(x, look, leaves, values)
    call.looks_at_once = looks_at_once
    if isinstance(cost, Closure) and values:
        call.leaves = cost.trained
        call.serves_others = True
        cost.calls.append(call)
    run_cost = partial(cost, *arguments.replace(call.leaves), **kwargs)
    with call.leaves_at_x():
        with (
            call.recording(),
            call.buffer_updates_deferred(),
            patches.torch_functions(apply_function),
        ):
            end = call.output_node(_loss(call, run_cost))
        if call.lookup.has_branched:
            call.graph.freeze_comparisons()
        traced = call.finish(end, partial(call.make_outer, end))
    if call.is_detached and not (traced.layout.outer.has_terms or isinstance(cost, Closure)):
        raise ValueError(
            "The cost does not use the tensors that it is passed: its circuits get others, such as "
            "a model's own. Compute from the arguments, or use pennylane_icans.torch.Optimizer."
        )
    return traced
