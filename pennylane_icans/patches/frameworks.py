"""Patches to JAX, Torch and Catalyst, none of which is imported here."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from types import ModuleType
from typing import Any

from pennylane_icans.patches.standing import Patch, Patches, this_thread


def qjit_error() -> TypeError:
    """Return the error for a cost that is compiled with ``qjit``."""
    return TypeError(
        "The cost is compiled with Catalyst's qjit, which runs its circuits where their shots "
        "cannot be set or counted. Pass the function without qjit; jax.jit is fine."
    )


def _qjit_call(original: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse a compiled program inside a cost: it calls no QNode, so its shots go uncounted."""

    def __call__(*args: Any, **kwargs: Any) -> Any:
        if this_thread.interceptor:
            raise qjit_error()
        return original(*args, **kwargs)

    return __call__


@cache
def _catalyst(module: ModuleType) -> Patches:
    return Patches(Patch(module, "QJIT.__call__", _qjit_call))


class _StanceOfThread:
    """Stands for the stance of ``torch.compile``, and is eager in a thread that runs a cost.

    ``torch.compiler.set_stance`` would change it for all threads.
    """

    def __init__(self, shared: Any) -> None:
        self._shared = shared

    def __getattr__(self, name: str) -> Any:
        if name == "stance" and this_thread.interceptor:
            return "force_eager"
        return getattr(self._shared, name)


@cache
def _torch_compile(dynamo: ModuleType) -> Patches:
    return Patches(Patch(dynamo, "eval_frame._stance", _StanceOfThread))


@contextmanager
def jit_disabled() -> Iterator[None]:
    """Make compiled functions run their Python code, since compiled code calls no QNode."""
    with ExitStack() as stack:
        if jax := sys.modules.get("jax"):
            stack.enter_context(jax.disable_jit())
        if dynamo := sys.modules.get("torch._dynamo"):
            stack.enter_context(_torch_compile(dynamo))
        if catalyst := sys.modules.get("catalyst"):
            stack.enter_context(_catalyst(catalyst))
        yield


@cache
def torch_functions(apply_in_cost: Callable[..., Any]) -> Patches:
    """Route ``torch.autograd.Function.apply``, which tells a tensor's class nothing, in a cost.

    Args:
        apply_in_cost: gets Torch's own ``apply``, and then its arguments
    """
    torch = sys.modules["torch"]

    def wrap(_: object) -> Any:
        unbound = vars(torch.autograd.Function)["apply"]

        def apply(function: type, /, *args: Any, **kwargs: Any) -> Any:
            original = unbound.__get__(None, function)
            if this_thread.interceptor:
                return apply_in_cost(original, *args, **kwargs)
            return original(*args, **kwargs)

        return classmethod(apply)

    return Patches(Patch(torch, "autograd.Function.apply", wrap))


@cache
def _torch_modules(torch: ModuleType) -> Patches:
    """A global forward hook would warn, and break the graph, where other threads compile."""

    def wrap(original: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(original)
        def call_module(module: Any, /, *args: Any, **kwargs: Any) -> Any:
            if not torch.compiler.is_dynamo_compiling() and this_thread.before_module:
                this_thread.before_module(module)
            return original(module, *args, **kwargs)

        return call_module

    return Patches(Patch(torch, "nn.Module._call_impl", wrap))


@contextmanager
def watching_modules(before_module: Callable[[Any], None]) -> Iterator[None]:
    """Call a function with each Torch module that this thread is about to run."""
    with _torch_modules(sys.modules["torch"]):
        previous = this_thread.before_module
        this_thread.before_module = before_module
        try:
            yield
        finally:
            this_thread.before_module = previous
