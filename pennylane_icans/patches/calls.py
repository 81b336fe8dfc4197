"""Take over a thread's QNode calls, and let autograd carry what stands for their results."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pennylane as qml
from autograd import tracer
from pennylane.tape import QuantumScript

from pennylane_icans.patches.queues import private_queue
from pennylane_icans.patches.standing import Interceptor, Patch, Patches, this_thread

#: These modules leave out a coefficient that is 0 or 1, unless it is abstract.
_SIMPLIFIERS = frozenset({"pennylane.ops.functions.dot", "pennylane.pauli.pauli_arithmetic"})


def _qnode_call(original: Callable[..., Any]) -> Callable[..., Any]:
    """Send QNode calls to the interceptor, which records their circuits and runs nothing."""

    def __call__(qnode: qml.QNode, /, *args: Any, **kwargs: Any) -> Any:
        if this_thread.interceptor is None:
            return original(qnode, *args, **kwargs)
        return this_thread.interceptor.call(qnode, args, kwargs)

    return __call__


def _run(original: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse ``qml.execute`` inside a cost, where it would spend shots that nobody counts."""

    def run(tapes: Sequence[QuantumScript], *args: Any, **kwargs: Any) -> Any:
        if this_thread.interceptor or any(map(_holds_our_boxes, tapes)):
            raise ValueError(
                "The cost runs circuits through qml.execute or in another thread, where their "
                "shots cannot be set or counted. Call QNodes, in the thread that calls the cost."
            )
        return original(tapes, *args, **kwargs)

    return run


def _holds_our_boxes(tape: QuantumScript) -> bool:
    """Tell whether a tape was made from the parameters of a cost that is being traced."""
    values = tape.get_parameters(trainable_only=False, operations_only=True)
    return any(hasattr(getattr(value, "_node", None), "box_result") for value in values)


def _is_abstract(original: Callable[..., bool]) -> Callable[..., bool]:
    """Keep a trained coefficient that is 0 or 1 just now, whose derivative would be lost."""

    def is_abstract(value: Any, *args: Any, **kwargs: Any) -> bool:
        if original(value, *args, **kwargs):
            return True
        interceptor = this_thread.interceptor
        if interceptor is None or sys._getframe(1).f_globals.get("__name__") not in _SIMPLIFIERS:
            return False
        return interceptor.is_trained(value)

    return is_abstract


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


_CALLS = Patches(
    Patch(qml, "QNode.__call__", _qnode_call),
    Patch(qml, "workflow.execution.run", _run),
    Patch(qml, "math.is_abstract", _is_abstract),
    Patch(tracer, "new_box", _new_box),
    Patch(tracer, "find_top_boxed_args", _find_top_boxed_args),
)


@contextmanager
def intercepted(interceptor: Interceptor | None) -> Iterator[None]:
    """Hand this thread's QNode calls to ``interceptor``. With None they run, as they always do."""
    with _CALLS, private_queue():
        previous = this_thread.interceptor
        this_thread.interceptor = interceptor
        try:
            yield
        finally:
            this_thread.interceptor = previous
