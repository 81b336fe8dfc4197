"""Check once that the patches still have their effect on the installed libraries."""

from collections.abc import Callable
from functools import cache
from typing import Any

import autograd.numpy as anp
import pennylane as qml
from pennylane.queuing import QueuingManager

from pennylane_icans.patches.calls import intercepted
from pennylane_icans.patches.standing import changed, this_thread


class _Probe:
    """Acts as an interceptor and as a node, to show that the patches reach both."""

    def __init__(self, *_: Any) -> None:
        pass

    def call(self, qnode: Any, args: tuple, kwargs: dict) -> Any:
        return self

    def is_trained(self, value: Any) -> bool:
        return False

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
        private = this_thread.queues is not None and this_thread.queues[-1] is queue
    return private and len(queue) == 1 and isinstance(QueuingManager._active_contexts, list)


def _intercepts_qnodes() -> bool:
    qnode = qml.QNode(lambda: qml.probs(0), qml.device("null.qubit"))
    return isinstance(qnode(), _Probe)


def _reaches_primitives() -> bool:
    box = anp.numpy_boxes.ArrayBox(1.0, 0, _Probe())
    return str(anp.negative(box)) == "-2.0"


#: What has changed if each of these does not hold.
_EFFECTS: dict[str, Callable[[], bool]] = {
    "a QNode no longer runs through QNode.__call__": _intercepts_qnodes,
    "qml.execute no longer ends in workflow.execution.run": _refuses_execution,
    "operators are no longer queued through QueuingManager": _queues_are_private,
    "autograd's primitives no longer use find_top_boxed_args and new_box": _reaches_primitives,
}


@cache
def check() -> None:
    """Raise unless every patch has the effect that it is there for."""
    with intercepted(_Probe()):
        for what, holds in _EFFECTS.items():
            try:
                has_held = holds()
            except Exception as error:
                raise changed(what) from error
            if not has_held:
                raise changed(what)
