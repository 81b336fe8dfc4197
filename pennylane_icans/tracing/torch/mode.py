"""Watches every Torch call of a cost, for ``backward()``, ``grad`` and squares of roots."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from pennylane_icans.errors import warn
from pennylane_icans.tracing.degrees import ROOTS, Squares
from pennylane_icans.tracing.front import nested_gradient_error
from pennylane_icans.tracing.torch.operations import STOPS, TYPE_QUERIES, function_name
from pennylane_icans.tracing.torch.tensor import Measured, record, settled

_ROOT_NAMES = ROOTS | {"__abs__", "__pow__"}
_READ_GRAD = torch.Tensor.grad.__get__


class Watcher(TorchFunctionMode):
    """Is active while a cost runs.

    Args:
        trained: the tensors whose ``grad`` the step fills
        is_measured: tells whether a tensor depends on a measurement

    Attributes:
        losses: what the cost called ``backward()`` on. The step takes that gradient itself.
        roots: by the id of each norm or other root: the root, its version then, and its square
    """

    def __init__(self, trained: list[torch.Tensor], is_measured: Callable[[Any], bool]) -> None:
        super().__init__()
        self._trained, self._is_measured = set(map(id, trained)), is_measured
        self.losses: list[torch.Tensor] = []
        self.roots: dict[int, tuple[torch.Tensor, Any, torch.Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.Tensor.backward or func is torch.autograd.backward:
            weights = args[1] if len(args) > 1 else kwargs.get("gradient")
            return self._note_losses(args[0], kwargs.get("grad_tensors", weights))
        if func is torch.autograd.grad and any(map(self._is_measured, tree_leaves(args[0]))):
            raise nested_gradient_error("torch.autograd.grad")
        if self.losses and func == _READ_GRAD and id(args[0]) in self._trained:
            warn(
                "The closure reads .grad after backward(), as gradient clipping does. That has no "
                "effect: the circuits run when the closure has returned, and the step limits its "
                "own length. Turn clipping off, and read .grad after the step."
            )
        takes_root = self.roots and any(id(arg) in self.roots for arg in args)
        if takes_root or (args and getattr(func, "__name__", "") in _ROOT_NAMES):
            return self._with_squares(func, args, kwargs, bool(takes_root))
        result = func(*args, **kwargs)
        if args and _drops_gradient(func, args[0], result) and self._is_measured(args[0]):
            warn(
                f"Torch has no derivative for {function_name(func)[0]}, and the cost applies it to "
                "a measured value. The gradient and its variance leave out what passes through "
                "it. Use a function that Torch differentiates, or detach() its argument."
            )
        return result

    def _note_losses(self, losses: Any, weights: Any) -> None:
        losses = tree_leaves(losses)
        for loss, weight in zip(losses, tree_leaves(weights) + [None] * len(losses)):
            if not loss.requires_grad or (weight is None and loss.numel() != 1):
                raise RuntimeError(
                    f"backward() was called on a tensor of shape {tuple(loss.shape)} that is no "
                    "scalar or requires no gradient. Call it on the loss."
                )
            self.losses.append((loss if weight is None else loss * weight.detach()).sum())

    def _square_of(self, value: Any) -> torch.Tensor | None:
        root, version, square = self.roots.get(id(value), (None, None, None))
        return square if root is not None and _version(root) == version else None

    def _with_squares(self, func: Any, args: tuple, kwargs: dict, takes_root: bool) -> Any:
        """Apply ``Squares``. An ordinary tensor is left to Torch unless an entry is zero."""
        name, in_place = function_name(func)
        squares = Squares(torch, self._square_of)
        if kwargs.get("out") is not None or not torch.is_grad_enabled():
            return func(*args, **kwargs)
        if in_place and (not isinstance(args[0], Measured) or args[0].stand_in._base is not None):
            return func(*args, **kwargs)
        if (power := squares.even_power(name, args, kwargs)) is not None:
            return _overwritten(args[0], power) if in_place else power
        result = func(*args, **kwargs)
        if not in_place and (takes_root or _may_be_zero(result)):
            square = squares.of_result(name, func, args, kwargs)
            if square is not None and square.dtype == result.dtype and result.is_floating_point():
                self.roots[id(result)] = result, _version(result), square
        return result


def _drops_gradient(func: Any, given: Any, result: Any) -> bool:
    """Tell whether a call made real numbers without a gradient, and was not meant to."""
    if type(result) is not torch.Tensor or result.requires_grad or not result.is_floating_point():
        return False
    is_followed = isinstance(given, torch.Tensor) and given.requires_grad
    name = function_name(func)[0]
    is_meant = name in STOPS | TYPE_QUERIES | {"grad"} or name.startswith("new") or "_like" in name
    return is_followed and torch.is_grad_enabled() and not is_meant


def _overwritten(root: Measured, power: Measured) -> Measured:
    """Give a lazy root the value and the history of its power, as for ``root **= 2``."""
    record(lambda root, power: root.detach_().copy_(power), "copy", True, (root, power), {})
    memories = root.graph.program.memories
    memories[root.place].degree = memories[power.place].degree
    return root


def _may_be_zero(value: Any) -> bool:
    if isinstance(value, Measured):
        return value.is_floating_point()
    is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor  # by torch.vmap or torch.func
    is_trained = isinstance(value, torch.Tensor) and value.requires_grad
    return is_trained and not is_wrapped(value) and not value.all()


def _version(tensor: torch.Tensor) -> Any:
    """Return something that changes with a tensor, and when it gets a hook or is looked at."""
    tensor = settled(tensor)
    tensor = tensor.stand_in if isinstance(tensor, Measured) else tensor
    return id(tensor), tensor._version, tensor.grad_fn, len(tensor._backward_hooks or ())
