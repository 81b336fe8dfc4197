"""Put patches in place while any thread needs them, and keep what each thread is doing."""

import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import pennylane as qml


class Interceptor(Protocol):
    """Receives the QNode calls of the thread that runs a cost."""

    def call(self, qnode: qml.QNode, args: tuple, kwargs: dict) -> Any:
        """Return what the cost gets in place of the QNode's result."""

    def is_trained(self, value: Any) -> bool:
        """Return whether a value depends on the trained parameters."""


class _ThreadState(threading.local):
    """What the patches do in one thread. Where a field is None, they do as the originals do.

    Attributes:
        queues: its own stack of operator queues
        interceptor: gets its QNode calls
        before_module: is called with each Torch module that it is about to run
    """

    queues: list[qml.queuing.AnnotatedQueue] | None = None
    interceptor: Interceptor | None = None
    before_module: Callable[[Any], None] | None = None


this_thread = _ThreadState()


def changed(what: str) -> RuntimeError:
    """Return the error for a release of PennyLane or autograd that the patches do not fit."""
    return RuntimeError(
        f"pennylane-icans cannot work with PennyLane {qml.version()} and this autograd: {what}. "
        'Upgrade pennylane-icans, or run pip install "pennylane==0.45.*" "autograd==1.8.*".'
    )


class _Replacement(NamedTuple):
    original: Any
    value: Any


class Patch:
    """The replacement of one attribute.

    Another library may patch the same attribute at any time, also during a step. Its patch is
    never undone here: ours wraps it at the next ``apply``. If that library later puts back one of
    our replacements, which it took for the original, the next ``undo`` removes that.

    Args:
        path: the dotted name of the attribute below ``module``
        wrap: makes the replacement from the original
    """

    def __init__(self, module: ModuleType, path: str, wrap: Callable[[Any], Any]) -> None:
        self._module = module
        self._path = path
        self._wrap = wrap
        self._name = path.rpartition(".")[2]
        self._owner: Any = module
        self._latest: _Replacement | None = None
        #: All the replacements that were made, by the ids of their values.
        self._made: dict[int, _Replacement] = {}

    def apply(self) -> None:
        """Put a replacement in place, unless one is there."""
        stored = self._stored()
        if id(stored) in self._made:
            return
        if self._latest is None or stored is not self._latest.original:
            self._latest = self._make()
        setattr(self._owner, self._name, self._latest.value)

    def undo(self) -> None:
        """Put back what our replacements stand for, if they are still in place."""
        while replacement := self._made.get(id(self._stored())):
            setattr(self._owner, self._name, replacement.original)

    def _make(self) -> _Replacement:
        found = self._module
        for name in self._path.split("."):
            if not hasattr(found, name):
                raise changed(f"{self._module.__name__}.{self._path} is gone")
            owner = found
            found = getattr(found, name)
        self._owner = owner
        replacement = _Replacement(original=self._stored(), value=self._wrap(found))
        self._made[id(replacement.value)] = replacement
        return replacement

    def _stored(self) -> Any:
        """Return the attribute as it is stored, so that a class method comes unbound."""
        return vars(self._owner).get(self._name) or getattr(self._owner, self._name, None)


class Patches:
    """Patches that stand while at least one thread is inside the ``with`` block."""

    def __init__(self, *patches: Patch) -> None:
        self._patches = patches
        self._users = 0
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        try:
            with self._lock:
                self._users += 1
                for patch in self._patches:
                    patch.apply()
        except RuntimeError:
            self.__exit__()
            raise

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for patch in self._patches:
                    patch.undo()
