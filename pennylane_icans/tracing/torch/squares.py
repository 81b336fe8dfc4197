"""Give a Torch cost that squares a norm or another root the polynomial under that root."""

from __future__ import annotations

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from pennylane_icans.tracing.degrees import ROOTS, Squares
from pennylane_icans.tracing.torch.tensor import Measured, function_name

_ROOT_NAMES = ROOTS | {"__abs__", "__pow__"}


class SquaresOfRoots(TorchFunctionMode):
    """Applies ``Squares`` to the Torch functions that are called inside the ``with`` block.

    The value of an ordinary tensor is known, so it is left to Torch unless an entry is zero.
    """

    def __init__(self) -> None:
        super().__init__()
        #: By the id of each root: the root, its version at the time, and its square.
        self._roots: dict[int, tuple[torch.Tensor, Any, torch.Tensor]] = {}

    def _square_of(self, value: Any) -> torch.Tensor | None:
        root, version, square = self._roots.get(id(value), (None, None, None))
        return square if root is not None and _version(root) == version else None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        takes_root = self._roots and any(id(arg) in self._roots for arg in args)
        if not (takes_root or (args and getattr(func, "__name__", "") in _ROOT_NAMES)):
            return func(*args, **kwargs)
        name, in_place = function_name(func)
        if in_place or kwargs.get("out") is not None or not torch.is_grad_enabled():
            return func(*args, **kwargs)
        squares = Squares(torch, self._square_of)
        if (power := squares.even_power(name, args, kwargs)) is not None:
            return power
        result = func(*args, **kwargs)
        if takes_root or _may_be_zero(result):
            square = squares.of_result(name, func, args, kwargs)
            if square is not None and square.dtype == result.dtype and result.is_floating_point():
                self._roots[id(result)] = result, _version(result), square
        return result


def _may_be_zero(value: Any) -> bool:
    if isinstance(value, Measured):
        return value.is_floating_point()
    is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor  # by torch.vmap or torch.func
    is_trained = isinstance(value, torch.Tensor) and value.requires_grad
    return is_trained and not is_wrapped(value) and not value.all()


def _version(tensor: torch.Tensor) -> tuple[int, Any]:
    """Return something that changes when a tensor is changed or detached in place."""
    if isinstance(tensor, Measured):
        return tensor.stand_in._version, tensor.node
    return tensor._version, tensor.grad_fn
