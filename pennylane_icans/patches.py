"""Every change that this package makes to another library, each with its reason.

A patch stands only while a thread is inside :func:`private_queue` or :func:`intercepted`, and
behaves as the original does in all other threads.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import autograd.numpy as anp
import pennylane as qml
from autograd import tracer
from pennylane.queuing import QueuingManager


class Interceptor(Protocol):
    """Receives the QNode calls of the thread that runs a cost."""

    def call(self, qnode: Any, args: tuple, kwargs: dict) -> Any:
        """Return what the cost gets in place of the QNode's result."""


class _Thread(threading.local):
    queues: list[Any] | None = None
    interceptor: Interceptor | None = None


_thread = _Thread()
#: The dotted path of an attribute below a module, and a function from it to its replacement.
Entry = tuple[Any, str, Callable[[Any], Any]]


def changed(what: str) -> RuntimeError:
    """Return the error for a release of PennyLane or autograd that the patches do not fit."""
    return RuntimeError(
        f"pennylane-icans cannot work with PennyLane {qml.version()} and this autograd: {what}. "
        'Upgrade pennylane-icans, or run pip install "pennylane==0.45.*" "autograd==1.8.*".'
    )


class _Patches:
    """Replacements that stand while at least one thread is inside the ``with`` block."""

    def __init__(self, *entries: Entry) -> None:
        self._entries = entries
        #: For each entry: the owner, the attribute's name, its original and its replacement.
        self._resolved: list[tuple[Any, str, Any, Any]] = []
        self._users = 0
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                # Somebody else may have replaced an original since the last time.
                if not self._resolved or any(_stored(*r[:2]) is not r[2] for r in self._resolved):
                    self._resolved = [_resolve(*entry) for entry in self._entries]
                for owner, name, _, replacement in self._resolved:
                    setattr(owner, name, replacement)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for owner, name, original, _ in self._resolved:
                    setattr(owner, name, original)


def _stored(owner: Any, name: str) -> Any:
    """Return an attribute as it is stored, so that a class method comes unbound."""
    return vars(owner).get(name) or getattr(owner, name, None)


def _resolve(found: Any, path: str, wrap: Callable[[Any], Any]) -> tuple[Any, str, Any, Any]:
    for name in path.split("."):
        if not hasattr(found, name):
            raise changed(f"{path} is gone")
        owner, found = found, getattr(found, name)
    return owner, name, _stored(owner, name), wrap(found)


def _per_thread(name: str, private: Callable[..., Any]) -> Entry:
    """Make a method of ``QueuingManager`` use this thread's own stack of queues.

    PennyLane has one stack for the whole process, so an operator that is made in one thread would
    land in the circuit that another happens to be recording.
    """

    def wrap(shared: Callable[..., Any]) -> Any:
        def getter() -> Any:  # Each operator calls two of these, and *args would slow them down.
            stack = _thread.queues
            return shared() if stack is None else private(stack)

        def method(*args: Any, **kwargs: Any) -> Any:
            stack = _thread.queues
            return shared(*args, **kwargs) if stack is None else private(stack, *args, **kwargs)

        vars(getter)["thread"] = _thread
        return staticmethod(getter if name in ("recording", "active_context") else method)

    return qml, f"QueuingManager.{name}", wrap


def _stop_recording(cls: Any) -> Iterator[None]:
    """Serve as the body of ``QueuingManager.stop_recording``, for this thread's queues.

    PennyLane binds that method into decorators at import, so replacing the method would miss them.
    Only its code is replaced, which can therefore use none of this module's globals.
    """
    thread: Any = getattr(cls.recording, "thread", None)
    private = thread is not None and thread.queues is not None
    holder, name = (thread, "queues") if private else (cls, "_active_contexts")
    previous = getattr(holder, name)
    setattr(holder, name, [])
    try:
        yield
    finally:
        setattr(holder, name, previous)


def _qnode_call(original: Callable[..., Any]) -> Callable[..., Any]:
    """Send QNode calls to the interceptor, which records their circuits and runs nothing."""

    def __call__(qnode: Any, /, *args: Any, **kwargs: Any) -> Any:
        if _thread.interceptor is None:
            return original(qnode, *args, **kwargs)
        return _thread.interceptor.call(qnode, args, kwargs)

    return __call__


def _run(original: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse ``qml.execute`` inside a cost, where it would spend shots that nobody counts."""

    def run(tapes: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
        data = (item for tape in tapes for item in tape.get_parameters(False, operations_only=True))
        if _thread.interceptor or any(
            hasattr(getattr(d, "_node", None), "box_result") for d in data
        ):
            raise ValueError(
                "The cost runs circuits through qml.execute or in another thread, where their "
                "shots cannot be set or counted. Call QNodes, in the thread that calls the cost."
            )
        return original(tapes, *args, **kwargs)

    return run


def _new_box(original: Callable[..., Any]) -> Callable[..., Any]:
    """Let our graph nodes box their own results.

    Autograd picks a box by the type of the value, and has none for booleans or for results that
    took on ``requires_grad=False`` from data.
    """

    def new_box(value: Any, level: float, node: Any) -> Any:
        box = node.box_result(value, level) if hasattr(node, "box_result") else None
        return original(value, level, node) if box is None else box

    return new_box


def _find_top_boxed_args(original: Callable[..., Any]) -> Callable[..., Any]:
    """Give primitives the placeholder of a measured box, as unwrapping it would run circuits."""

    def find_top_boxed_args(args: Sequence[Any]) -> Any:
        found, level, kind = original(args)
        if hasattr(kind, "with_placeholder"):
            found = [(position, kind.with_placeholder(box)) for position, box in found]
        return found, level, kind

    return find_top_boxed_args


_executions: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def _fresh_shots(original: Callable[..., Any]) -> Callable[..., Any]:
    """Give each of our jobs its own key. A device that is seeded by JAX would repeat its shots."""

    @wraps(original)
    def execute(device: Any, *args: Any, **kwargs: Any) -> Any:
        name = "_prng_seed" if hasattr(device, "_prng_seed") else "_prng_key"
        if _thread.queues is None or (key := getattr(device, name, None)) is None:
            return original(device, *args, **kwargs)
        _executions[device] = count = _executions.get(device, 0) + 1
        setattr(device, name, sys.modules["jax"].random.fold_in(key, count))
        try:
            return original(device, *args, **kwargs)
        finally:
            setattr(device, name, key)

    return execute


_QUEUES = _Patches(
    _per_thread("add_active_queue", lambda stack, queue: stack.append(queue)),
    _per_thread("remove_active_queue", list.pop),
    _per_thread("recording", bool),
    _per_thread("active_context", lambda stack: stack[-1] if stack else None),
    (qml, "QueuingManager.stop_recording.__wrapped__.__code__", lambda _: _stop_recording.__code__),
    (qml, "devices.DefaultQubit.execute", _fresh_shots),
    (qml, "devices.DefaultMixed.execute", _fresh_shots),
)
_CALLS = _Patches(
    (qml, "QNode.__call__", _qnode_call),
    (qml, "workflow.execution.run", _run),
    (tracer, "new_box", _new_box),
    (tracer, "find_top_boxed_args", _find_top_boxed_args),
)


def qjit_error() -> TypeError:
    """Return the error for a cost that is compiled with ``qjit``."""
    return TypeError(
        "The cost is compiled with Catalyst's qjit, which runs its circuits where their shots "
        "cannot be set or counted. Pass the function without qjit; jax.jit is fine."
    )


def _qjit_call(original: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse a compiled program inside a cost: it calls no QNode, so its shots go uncounted."""

    def __call__(*args: Any, **kwargs: Any) -> Any:
        if _thread.interceptor:
            raise qjit_error()
        return original(*args, **kwargs)

    return __call__


@cache
def _catalyst(module: Any) -> _Patches:
    return _Patches((module, "QJIT.__call__", _qjit_call))


@cache
def torch_functions(to_ordinary: Callable[[Any], Any]) -> _Patches:
    """Hand a ``torch.autograd.Function`` ordinary tensors, on which its derivative takes effect.

    ``apply`` tells a tensor's class nothing, and is often bound to a name at import. So the patch
    is on the function through which it passes its arguments.
    """

    def wrap(original: Callable[..., Any]) -> Callable[..., Any]:
        return lambda args: original(tuple(map(to_ordinary, args)) if _thread.interceptor else args)

    return _Patches((sys.modules["torch"], "_functorch.utils.unwrap_dead_wrappers", wrap))


@contextmanager
def jit_disabled() -> Iterator[None]:
    """Make compiled functions run their Python code, since compiled code calls no QNode."""
    with ExitStack() as stack:
        if jax := sys.modules.get("jax"):
            stack.enter_context(jax.disable_jit())
        if "torch._dynamo" in sys.modules:
            stack.enter_context(sys.modules["torch"].compiler.set_stance("force_eager"))
        if catalyst := sys.modules.get("catalyst"):
            stack.enter_context(_catalyst(catalyst))
        yield


@contextmanager
def private_queue() -> Iterator[None]:
    """Give this thread its own operator queue."""
    with _QUEUES:
        previous, _thread.queues = _thread.queues, []
        try:
            yield
        finally:
            _thread.queues = previous


@contextmanager
def intercepted(interceptor: Interceptor | None) -> Iterator[None]:
    """Hand this thread's QNode calls to ``interceptor``. With None they run, as they always do."""
    with _CALLS, private_queue():
        previous, _thread.interceptor = _thread.interceptor, interceptor
        try:
            yield
        finally:
            _thread.interceptor = previous


class _Probe:
    """Acts as an interceptor and as a node, to show that the patches reach both."""

    def __init__(self, *_: Any) -> None:
        pass

    def call(self, qnode: Any, args: tuple, kwargs: dict) -> Any:
        return self

    def box_result(self, value: Any, level: float) -> Any:
        return value

    @staticmethod
    def with_placeholder(box: Any) -> Any:
        return type(box)(2.0, 0, box._node)


def _refuses_execution() -> bool:
    try:
        qml.execute([qml.tape.QuantumScript([], [qml.probs(0)])], qml.device("null.qubit"))
    except ValueError as error:
        return "qml.execute or in another thread" in str(error)
    return False


def _queues_are_private() -> bool:
    with qml.queuing.AnnotatedQueue() as queue:
        qml.X(0)
        with QueuingManager.stop_recording():
            qml.Y(0)
        private = _thread.queues is not None and _thread.queues[-1] is queue
    return private and len(queue) == 1 and isinstance(QueuingManager._active_contexts, list)


@cache
def check() -> None:
    """Raise unless every patch has the effect that it is there for."""
    probe = _Probe()
    effects: dict[str, Callable[[], Any]] = {
        "a QNode no longer runs through QNode.__call__": lambda: (
            qml.QNode(lambda: qml.probs(0), qml.device("null.qubit"))() is probe
        ),
        "qml.execute no longer ends in workflow.execution.run": _refuses_execution,
        "operators are no longer queued through QueuingManager": _queues_are_private,
        "autograd's primitives no longer use find_top_boxed_args and new_box": lambda: (
            str(anp.negative(anp.numpy_boxes.ArrayBox(1.0, 0, probe))) == "-2.0"
        ),
    }
    with intercepted(probe):
        for what, holds in effects.items():
            try:
                held = holds()
            except Exception as error:
                raise changed(what) from error
            if not held:
                raise changed(what)
