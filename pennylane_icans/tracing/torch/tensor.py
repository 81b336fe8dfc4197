"""A tensor without data that stands for a measured value, until a look makes it an ordinary one."""

import math
import weakref
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from pennylane_icans.tracing.degrees import degree_of
from pennylane_icans.tracing.foreign import Operation
from pennylane_icans.tracing.readings import EstimateLookup
from pennylane_icans.tracing.torch.operations import (
    READS,
    STOPS,
    TEMPLATE_USERS,
    TYPE_QUERIES,
    function_name,
    is_lazy,
)
from pennylane_icans.tracing.torch.program import Line, Memory, Program, run


class Graph:
    """What the measured tensors of one call share.

    Attributes:
        looked: the estimates from which ordinary tensors were computed, as leaves of Torch's graph
        has_compared: whether the cost has had a truth value or an index from a measurement
    """

    def __init__(self, lookup: EstimateLookup) -> None:
        self.lookup, self.program = lookup, Program()
        self.looked: list[torch.Tensor] = []
        self.has_compared = False
        self._lazy: list[weakref.ref[Measured]] = []

    def wrap(self, stand_in: torch.Tensor, memory: Memory) -> Measured:
        """Return a new lazy tensor. The caller adds the line that computes it."""
        new = torch.Tensor._make_wrapper_subclass(Measured, stand_in.shape, dtype=stand_in.dtype)
        new.graph, new.stand_in, new.place = self, stand_in, self.program.number(memory)
        self._lazy.append(weakref.ref(new))
        self.lookup.handed_out.append(self._lazy[-1])
        return new

    def features(self, index: Any) -> Measured:
        """Return a lazy tensor for the measured values with the given indices."""
        index = np.asarray(index)
        # Small, so that it passes for a probability, as a sum of them does.
        small = torch.full(index.shape, 0.25 / max(1, index.size), dtype=torch.float64)
        new = self.wrap(small.requires_grad_().clone(), Memory(1, int(index.max(initial=-1)) + 1))
        self.program.lines.append(Line(None, (), (new.place,), index))
        return new

    def node(self, place: int) -> Operation:
        """Return the present value of a lazy tensor as a function of the features that it uses."""
        lines = self.program.lines_for([place])
        used = [line.picks for line in lines if line.call is None]
        index = np.concatenate([np.arange(0), *used], axis=None)

        def value(features: np.ndarray) -> torch.Tensor:
            m = np.zeros(index.max(initial=-1) + 1)
            m[index] = features
            return run(lines, torch.tensor(m))[place].resolve_conj()

        degree = self.program.memories[place].degree
        return Operation(value, [Operation(index=index)], degree)

    def hand_over(self) -> None:
        """Look at all that is recorded, and put an ordinary tensor behind every lazy one."""
        lines, lazy = self.program.lines, [t for ref in self._lazy if (t := ref()) is not None]
        size = max((memory.features for memory in self.program.memories), default=0)
        self.lookup.estimate(Operation(index=np.arange(size)))
        with torch.inference_mode(False), torch.enable_grad():
            self.looked.append(torch.tensor(self.lookup.from_looks.smooth, requires_grad=True))
            values = run(lines, self.looked[-1])
        for tensor in lazy:
            tensor.ordinary = values[tensor.place]
        self.program, self._lazy = Program(), []

    def freeze_comparisons(self) -> None:
        """Make each comparison that a look has decided a constant, so that it fits the branches."""
        program, m = self.program, torch.tensor(self.lookup.from_looks.plain)
        for k, line in enumerate(program.lines):
            memory = program.memories[line.outputs[0]]
            if line.compares and memory.features <= len(m):
                earlier = Program()
                earlier.lines, earlier.memories = program.lines[: k + 1], program.memories
                value = run(earlier.lines_for(line.outputs), m)[line.outputs[0]]
                program.lines[k] = line._replace(call=lambda _, value=value: [value.clone()])


class Measured(torch.Tensor):
    """A measured value, or a function of some.

    Attributes:
        stand_in: a tensor with made-up values, which shares memory and needs a gradient as it does
        place: its number in the program
        ordinary: the tensor that it passes everything on to, once there has been a look
    """

    __module__ = "torch"  # qml.math dispatches on the module of a type
    graph: Graph
    stand_in: torch.Tensor
    place: int
    ordinary: torch.Tensor | None = None

    def number(self) -> torch.Tensor:
        """Return the estimate as a tensor without a gradient, running circuits if need be."""
        if self.ordinary is not None:
            return self.ordinary.detach()
        self.graph.has_compared |= _is_discrete(self.stand_in)
        estimate = self.graph.lookup.estimate(self.graph.node(self.place))
        return torch.tensor(estimate, dtype=self.stand_in.dtype)

    def __format__(self, spec: str) -> str:
        if self.ordinary is not None:
            return format(self.ordinary.detach().numpy(), spec)
        value = self.graph.lookup.estimate_or_none(self.graph.node(self.place))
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


def _map_measured(function: Any, tree: Any) -> Any:
    def convert(item: Any) -> Any:
        if isinstance(item, slice):
            return slice(*map(convert, (item.start, item.stop, item.step)))
        return function(item) if isinstance(item, Measured) else item

    return tree_map(convert, tree)


def settled(tensor: Any) -> Any:
    """Return the ordinary tensor behind one that is no longer lazy, and anything else as it is."""
    if not isinstance(tensor, Measured):
        return tensor
    if tensor.ordinary is None and not tensor.graph.lookup.look:  # It was kept past its call.
        tensor.ordinary = tensor.number()
    return tensor if tensor.ordinary is None else tensor.ordinary


def ordinary(tensor: Any) -> Any:
    """Return the ordinary tensor behind a measured one, which may take a look."""
    if isinstance(tensor, Measured) and settled(tensor) is tensor:
        tensor.graph.hand_over()
    return settled(tensor)


class MeasuredInFunction(Exception):
    """A ``torch.autograd.Function`` has got a measured tensor, which its derivative would miss."""


def apply_function(apply: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Hand a ``torch.autograd.Function`` ordinary tensors, on which its derivative takes effect."""
    try:
        return apply(*map(ordinary, args), **{name: ordinary(arg) for name, arg in kwargs.items()})
    except MeasuredInFunction:
        raise ValueError(
            "The cost passes a measured value to a torch.autograd.Function inside a container or "
            "a closure, where Torch does not differentiate it. Pass it as an argument of apply()."
        ) from None


def _is_in_function() -> bool:
    """Torch turns forward-mode derivatives off while such a function's ``forward`` runs."""
    return not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()


def _holds_measured(tree: Any) -> bool:
    return any(isinstance(item, Measured) for item in tree_leaves(tree))


def _handle_call(func: Any, args: tuple, kwargs: dict) -> Any:
    name, in_place = function_name(func)
    is_query = (name in TYPE_QUERIES and not in_place) or (
        name == "type" and len(args) + len(kwargs) == 1
    )
    if args and is_query:
        args = (_template(args[0]), *args[1:])
    if name in TEMPLATE_USERS:
        args = tuple(_template(a) if k or name == "result_type" else a for k, a in enumerate(args))
    if _is_in_function() and _holds_measured((args, kwargs)):
        raise MeasuredInFunction
    args, kwargs = _map_measured(Measured.number if name in READS else settled, (args, kwargs))
    if name in ("getitem", "setitem"):  # An index may decide a shape.
        args = (args[0], _map_measured(Measured.number, args[1]), *args[2:])
    later = _map_measured(lambda t: t.number() if _is_count(t.stand_in) else t, (args[1:], kwargs))
    args, kwargs = (*args[:1], *later[0]), later[1]
    if not _holds_measured((args, kwargs)):
        return func(*args, **kwargs)
    if func is torch.nn.functional.dropout and not kwargs.get("inplace"):
        return args[0] * func(torch.ones_like(args[0].stand_in), *args[1:], **kwargs)
    if is_lazy(func, name, args, kwargs):
        result = record(func, name, in_place or kwargs.get("inplace", False), args, kwargs)
        if result is not NotImplemented:
            return result
    args, kwargs = _map_measured(ordinary, (args, kwargs))
    return func(*args, **kwargs)


def _template(value: Any) -> Any:
    if not isinstance(value, Measured):
        return value
    return value.stand_in if value.ordinary is None else value.ordinary


def record(func: Any, name: str, in_place: bool, args: tuple, kwargs: dict) -> Any:
    """Add a call to the program and return its lazy result, or else return ``NotImplemented``."""
    items, spec = tree_flatten((args, kwargs))
    lazy = {k: item for k, item in enumerate(items) if isinstance(item, Measured)}
    is_wrapped = torch._C._functorch.maybe_current_level() is not None  # by torch.vmap
    if (in_place and 0 not in lazy) or is_wrapped or torch.is_autocast_enabled("cpu"):
        return NotImplemented
    # Other arguments are kept as they are now, with their history, whatever the cost does later.
    kept = [None if k in lazy else _snapshot(item) for k, item in enumerate(items)]
    places, has_grad = list(lazy), torch.is_grad_enabled()

    def raw_call(values: list[torch.Tensor]) -> Any:
        given = dict(zip(places, values))
        args, kwargs = tree_unflatten([given.get(k, item) for k, item in enumerate(kept)], spec)
        with torch.set_grad_enabled(has_grad):
            result = func(*args, **kwargs)
        return args[0] if in_place else result

    def call(values: list[torch.Tensor]) -> Any:
        return result if isinstance(result := raw_call(values), tuple | list) else [result]

    try:
        stand_in = raw_call([item.stand_in for item in lazy.values()])
    except RuntimeError, IndexError:  # It checks its values, or fails on the real ones as well.
        return NotImplemented
    results = list(stand_in) if isinstance(stand_in, tuple | list) else [stand_in]
    tensors = [item for item in kept if isinstance(item, torch.Tensor)]
    if not results or not all(type(item) is torch.Tensor for item in (*results, *tensors)):
        return NotImplemented
    if not set(map(_storage, results)).isdisjoint(map(_storage, tensors)):
        return NotImplemented

    graph = next(iter(lazy.values())).graph
    known = [graph.program.memories[item.place] for item in lazy.values()]
    shared = {_storage(item.stand_in): memory for item, memory in zip(lazy.values(), known)}
    stops = name in STOPS or not has_grad
    only_first_varies = places == [0] and bool(args) and args[0] is items[0]
    degree = degree_of(name, args, kwargs, [memory.degree for memory in known], only_first_varies)
    degree = math.inf if stops or any(map(_is_discrete, results)) else degree
    features, made = max(memory.features for memory in known), []
    for result in results:
        memory = shared.setdefault(_storage(result), Memory(degree, features))
        if in_place:
            memory.degree, memory.features = max(degree, memory.degree), features
        same = [item for item in lazy.values() if item.stand_in is result]
        made.append(same[0] if same else graph.wrap(result, memory))
    is_derived = any(_is_discrete(item.stand_in) for item in lazy.values())
    compares = results[0] is stand_in and _is_discrete(stand_in) and not is_derived
    line = Line(call, [item.place for item in lazy.values()], [item.place for item in made])
    terms = [tensor for tensor in tensors if tensor.requires_grad]
    changes = known[0] if in_place else None
    line = line._replace(changes=changes, terms=terms, stops=stops, compares=compares)
    graph.program.lines.append(line)
    return made[0] if results[0] is stand_in else type(stand_in)(made)


def _storage(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


def _snapshot(item: Any) -> Any:
    if isinstance(item, torch.Tensor):
        return item.clone()
    return np.array(item) if isinstance(item, np.ndarray) else item


def _is_discrete(tensor: torch.Tensor) -> bool:
    return not (tensor.is_floating_point() or tensor.is_complex())


def _is_count(tensor: torch.Tensor) -> bool:
    """Tell whether Torch might take a tensor for a size or an axis."""
    return _is_discrete(tensor) and tensor.dtype != torch.bool and tensor.numel() == 1
