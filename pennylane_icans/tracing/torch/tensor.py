"""A tensor without data that stands for a measured value, and records what is done with it."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from pennylane_icans.tracing.degrees import REARRANGEMENTS, degree_of
from pennylane_icans.tracing.foreign import Operation
from pennylane_icans.tracing.front import nested_gradient_error
from pennylane_icans.tracing.readings import EstimateLookup

#: These need only the shape and the dtype.
_TYPE_QUERIES = frozenset(
    {"shape", "dtype", "device", "ndim", "layout", "size", "dim", "ndimension", "numel", "len"}
    | {"nelement", "is_floating_point", "is_complex", "is_cuda", "is_cpu", "is_sparse", "is_meta"}
    | {"is_nested", "is_leaf", "is_contiguous", "is_conj", "is_neg", "requires_grad", "grad"}
    | {"grad_fn", "result_type", "stride", "names", "zeros_like", "ones_like", "empty_like"}
    | {"full_like", "rand_like", "randn_like", "new_zeros", "new_ones", "new_full", "new_tensor"}
)
#: The shape of their result depends on the values.
_VALUE_DEPENDENT_SHAPES = frozenset({"nonzero", "argwhere", "unique", "bincount"})
#: So it does on those of their later arguments.
_INDEXING = frozenset({"getitem", "setitem", "masked_select", "repeat_interleave"})
_IN_PLACE = frozenset({"add", "sub", "mul", "truediv", "div", "pow", "and", "or", "xor", "mod"})


class Graph:
    """What the measured tensors of one call share.

    Attributes:
        terms: for each operation, its other arguments that Torch differentiates
        statistics: batch norms of measured values, each with a function that updates its buffers
        views: views that were changed in place. ``out[i] += value`` goes on to write one back.
        has_compared: whether the cost has had a truth value or an index from a measurement
    """

    def __init__(self, lookup: EstimateLookup) -> None:
        self.lookup = lookup
        self.terms: dict[Operation, list[torch.Tensor]] = {}
        self.statistics: list[tuple[Operation, Callable[..., Any]]] = []
        self.views: list[torch.Tensor] = []
        self.has_compared = False

    def check_views(self) -> None:
        """Refuse a change to a view that never reached its tensor."""
        if self.views:
            raise ValueError(
                "The cost writes a measured value into a view of a tensor, which cannot be "
                "followed. Index the tensor once, as in out[i, j] = value."
            )


class Measured(torch.Tensor):
    """A measured value, or a function of some.

    Attributes:
        stand_in: a plain tensor of its shape and dtype, which shares memory as it would
        version: that of ``stand_in`` when ``node`` was right for it
    """

    __module__ = "torch"  # qml.math dispatches on the module of a type
    graph: Graph
    node: Operation
    stand_in: torch.Tensor
    version: int

    @staticmethod
    def __new__(cls: Any, graph: Graph, node: Operation, stand_in: torch.Tensor) -> Any:
        new = torch.Tensor._make_wrapper_subclass(cls, stand_in.shape, dtype=stand_in.dtype)
        return _attach(new, graph, node, stand_in)

    def __init__(self, *_: Any) -> None:
        pass

    def number(self) -> torch.Tensor:
        """Return the estimate as an ordinary tensor, running circuits if need be."""
        self.graph.has_compared |= _is_discrete(self.stand_in)
        return torch.tensor(self.graph.lookup.estimate(self.current()), dtype=self.stand_in.dtype)

    def current(self) -> Operation:
        """Return the graph node, unless a change through another view has made it stale."""
        if self.version != self.stand_in._version:
            raise ValueError(
                "The cost changes a measured tensor in place, and then uses another view of it, "
                "which cannot be followed. Write a = a + b for a += b, or clone() the view."
            )
        return self.node

    def __format__(self, spec: str) -> str:
        value = self.graph.lookup.estimate_or_none(self.current())
        return "<not measured>" if value is None else format(value, spec)

    def __repr__(self, *, tensor_contents: Any = None) -> str:
        return format(self)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.number().__reduce_ex__(protocol)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _handle_call(func, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Handle calls from C++, such as ``torch.as_tensor``, which skip the hook above."""
        with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False):
            return _handle_call(func, args, kwargs or {})


def _attach(tensor: Any, graph: Graph, node: Operation, stand_in: torch.Tensor) -> Any:
    tensor.graph, tensor.node, tensor.stand_in = graph, node, stand_in
    tensor.version = stand_in._version
    return tensor


def leaf(graph: Graph, index: Any) -> Measured:
    """Return a lazy tensor for the measured values with the given indices."""
    index = np.asarray(index)
    # Small, so that it passes for a probability, as a sum of them does.
    stand_in = torch.full(index.shape, 0.25 / max(1, index.size), dtype=torch.float64)
    return Measured(graph, Operation(index=index), stand_in)


def _map_measured(function: Callable[[Measured], Any], tree: Any) -> Any:
    return tree_map(lambda item: function(item) if isinstance(item, Measured) else item, tree)


def function_name(func: Any) -> tuple[str, bool]:
    """Return a function's bare name, and whether it changes its first argument in place."""
    name = (func.__self__ if func.__name__ == "__get__" else func).__name__.partition(".")[0]
    if name.startswith("__"):
        name = name.strip("_")
        if name[0] == "i" and name[1:] in _IN_PLACE:
            return name[1:], True
        return name, name == "setitem"
    return name.removesuffix("_"), name.endswith("_")


def _handle_call(func: Any, args: tuple, kwargs: dict) -> Any:
    name, in_place = function_name(func)
    if name in ("backward", "retain_grad") or (name == "requires_grad" and in_place):
        return args[0] if in_place else None  # The step takes the gradient itself.
    if func is torch.autograd.grad:
        raise nested_gradient_error("torch.autograd.grad")
    if name in _TYPE_QUERIES or (name == "type" and len(args) + len(kwargs) == 1):
        args, kwargs = _map_measured(lambda item: item.stand_in, (args, kwargs))
        return func(*args, **kwargs)

    # A value from an earlier call is a constant, and so is one that decides a shape.
    is_deciding = name in _VALUE_DEPENDENT_SHAPES or (
        name == "where" and len(args) + len(kwargs) == 1
    )
    args, kwargs = _map_measured(
        lambda item: item.number() if is_deciding or not item.graph.lookup.look else item,
        (args, kwargs),
    )
    if name == "setitem" and isinstance(args[2], Measured):
        _accept_write_back(*args)
    if name in _INDEXING:
        args = (args[0], _map_measured(Measured.number, args[1]), *args[2:])
    if not any(isinstance(item, Measured) for item in tree_leaves((args, kwargs))):
        return func(*args, **kwargs)
    if "out" in kwargs and kwargs["out"] is not None:
        raise ValueError(f"The cost passes out= to torch.{name}. Use the result that it returns.")
    if not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled():
        raise ValueError(
            "The cost passes a measured value to a torch.autograd.Function, whose own derivative "
            "cannot be followed. Write it with Torch's functions and detach()."
        )
    return _record_call(func, name, in_place or kwargs.get("inplace", False), args, kwargs)


def _record_call(func: Any, name: str, in_place: bool, args: tuple, kwargs: dict) -> Any:
    items, spec = tree_flatten((args, kwargs))
    places = [k for k, item in enumerate(items) if isinstance(item, Measured)]
    graph, parents = items[places[0]].graph, [items[k].current() for k in places]
    # Other arguments are kept as they are now, with their history, whatever the cost does later.
    kept = [None if k in places else _snapshot(item) for k, item in enumerate(items)]
    has_grad, random_state = torch.is_grad_enabled(), torch.get_rng_state()
    is_norm = name in ("batch_norm", "instance_norm")

    def call(values: Any, copies: bool, others: list[Any] = kept) -> Any:
        given = dict(zip(places, values))
        filled = [torch.as_tensor(given[k]) if k in given else v for k, v in enumerate(others)]
        if copies and (in_place or is_norm):
            filled = [_snapshot(item) for item in filled]
        args, kwargs = tree_unflatten(filled, spec)
        result = func(*args, **kwargs)
        return args[0] if in_place else result

    target = args[0] if in_place else None
    with torch.no_grad():
        stand_ins = [items[k].stand_in for k in places]
        try:
            stand_in = call(stand_ins, is_norm or not isinstance(target, Measured))
        except RuntimeError:  # It checks its values. The same error comes again if it does not.
            stand_in = _call_on_shapes(call, stand_ins, kept)
    is_random = not torch.equal(random_state, torch.get_rng_state())
    results = list(stand_in) if isinstance(stand_in, tuple | list) else [stand_in]
    if not all(isinstance(result, torch.Tensor) for result in results) or name == "array":
        return call([items[k].number() for k in places], False, items)

    def replay(*values: Any) -> Any:
        with torch.set_grad_enabled(has_grad), torch.random.fork_rng([], enabled=is_random):
            if is_random:
                torch.set_rng_state(random_state)
            return call(values, True)

    tensors = [item for item in kept if isinstance(item, torch.Tensor)]
    is_data = any(tensor.is_floating_point() for tensor in tensors)
    if (
        name in REARRANGEMENTS
        and has_grad
        and not is_data
        and all(p.index is not None for p in parents)
    ):
        found = call([torch.tensor(parent.index) for parent in parents], True)
        nodes = [
            Operation(index=i.numpy()) for i in (found if results[0] is not stand_in else [found])
        ]
    else:
        only_first_varies = places == [0] and bool(args) and args[0] is items[0]
        degree = degree_of(name, args, kwargs, [p.degree for p in parents], only_first_varies)
        whole = Operation(replay, parents, degree if has_grad else math.inf, _is_discrete(stand_in))
        graph.terms[whole] = [tensor for tensor in tensors if tensor.requires_grad]
        if is_norm:
            graph.statistics.append((whole, _buffer_updater(call, items, kept)))
        nodes = [whole]
        if results[0] is not stand_in:
            nodes = [
                Operation(operator.itemgetter(k), [whole], whole.degree, _is_discrete(result))
                for k, result in enumerate(results)
            ]
    if target is not None:
        return _rebind_in_place(target, graph, nodes[0], stand_in)
    made = [Measured(graph, node, result) for node, result in zip(nodes, results)]
    return made[0] if results[0] is stand_in else type(stand_in)(made)


def _accept_write_back(target: Any, key: Any, value: Measured) -> None:
    """Handle the assignment that ends ``target[key] += ...``, which makes the change safe."""
    views = value.graph.views
    if views and views[-1] is value:
        views.pop()
    if isinstance(target, Measured) and value.stand_in._base is not None:
        is_same = value.stand_in.is_set_to(target.stand_in[_map_measured(Measured.number, key)])
        if is_same and target.version + 1 == value.version:
            target.version = value.version


def _snapshot(item: Any) -> Any:
    if isinstance(item, torch.Tensor):
        return item.clone()
    return np.array(item) if isinstance(item, np.ndarray) else item


def _is_discrete(result: Any) -> bool:
    is_tensor = isinstance(result, torch.Tensor)
    return is_tensor and not (result.is_floating_point() or result.is_complex())


def _call_on_shapes(call: Callable[..., Any], stand_ins: list[Any], kept: list[Any]) -> Any:
    def moved(item: Any) -> Any:
        return item.to("meta") if isinstance(item, torch.Tensor) else item

    found = call(map(moved, stand_ins), True, list(map(moved, kept)))
    return tree_map(lambda item: torch.full(item.shape, 0.25).to(item.dtype), found)


def _buffer_updater(
    call: Callable[..., Any], items: list[Any], kept: list[Any]
) -> Callable[..., Any]:
    def update(*values: Any) -> None:
        copies = list(map(_snapshot, kept))
        call(values, False, copies)
        for buffer, old, new in zip(items, kept, copies):
            if isinstance(old, torch.Tensor) and not torch.equal(old, new):
                buffer.data.copy_(new)

    return update


def _rebind_in_place(target: Any, graph: Graph, node: Operation, stand_in: torch.Tensor) -> Any:
    """Make the tensor into which a measured value was written a measured tensor itself."""
    if not isinstance(target, Measured):
        if target._base is not None:
            graph.views.append(target)
        target.__class__ = Measured
    return _attach(target, graph, node, stand_in)
