"""Give a thread its own queue of operators, and its jobs their own random keys."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import pennylane as qml
from pennylane.devices import Device

from pennylane_icans.patches.standing import Patch, Patches, this_thread

#: How many of our jobs each device with a JAX key has run.
_executions: WeakKeyDictionary[Device, int] = WeakKeyDictionary()


def _per_thread(name: str, private: Callable[..., Any]) -> Patch:
    """Make a method of ``QueuingManager`` use this thread's own stack of queues.

    PennyLane has one stack for the whole process, so an operator that is made in one thread would
    land in the circuit that another happens to be recording.
    """

    def wrap(shared: Callable[..., Any]) -> Any:
        def getter() -> Any:  # Each operator calls two of these, and *args would slow them down.
            stack = this_thread.queues
            return shared() if stack is None else private(stack)

        def method(*args: Any, **kwargs: Any) -> Any:
            stack = this_thread.queues
            return shared(*args, **kwargs) if stack is None else private(stack, *args, **kwargs)

        return staticmethod(getter if name in ("recording", "active_context") else method)

    return Patch(qml, f"QueuingManager.{name}", wrap)


def _stop_recording(cls: Any) -> Iterator[None]:
    """Serve as the body of ``QueuingManager.stop_recording``, for this thread's queues.

    PennyLane binds that method into decorators at import, so replacing the method would miss them.
    Only its code is replaced, which can therefore use none of this module's globals.
    """
    from pennylane_icans.patches.standing import this_thread

    if this_thread.queues is None:
        holder, name = cls, "_active_contexts"
    else:
        holder, name = this_thread, "queues"
    previous = getattr(holder, name)
    setattr(holder, name, [])
    try:
        yield
    finally:
        setattr(holder, name, previous)


def _fresh_shots(original: Callable[..., Any]) -> Callable[..., Any]:
    """Give each of our jobs its own key. A device that is seeded by JAX would repeat its shots."""

    @wraps(original)
    def execute(device: Device, *args: Any, **kwargs: Any) -> Any:
        name = "_prng_seed" if hasattr(device, "_prng_seed") else "_prng_key"
        key = getattr(device, name, None)
        if this_thread.queues is None or key is None:
            return original(device, *args, **kwargs)
        _executions[device] = count = _executions.get(device, 0) + 1
        setattr(device, name, sys.modules["jax"].random.fold_in(key, count))
        try:
            return original(device, *args, **kwargs)
        finally:
            setattr(device, name, key)

    return execute


_QUEUES = Patches(
    _per_thread("add_active_queue", lambda stack, queue: stack.append(queue)),
    _per_thread("remove_active_queue", list.pop),
    _per_thread("recording", bool),
    _per_thread("active_context", lambda stack: stack[-1] if stack else None),
    Patch(
        qml,
        "QueuingManager.stop_recording.__wrapped__.__code__",
        lambda _: _stop_recording.__code__,
    ),
    Patch(qml, "devices.DefaultQubit.execute", _fresh_shots),
    Patch(qml, "devices.DefaultMixed.execute", _fresh_shots),
)


@contextmanager
def private_queue() -> Iterator[None]:
    """Give this thread its own operator queue."""
    with _QUEUES:
        previous = this_thread.queues
        this_thread.queues = []
        try:
            yield
        finally:
            this_thread.queues = previous
