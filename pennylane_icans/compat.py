"""Every call into a private or version-dependent part of PennyLane."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, ExecutionConfig, MCMConfig
from pennylane.queuing import QueuingManager
from pennylane.workflow import execution
from pennylane.workflow.qnode import _to_qfunc_output_type

#: The function that every ``qml.execute`` ends in, as (owner, attribute).
EXECUTION_HOOK = (execution, "run")


class Patches:
    """Attribute replacements that stand while at least one thread is inside the ``with`` block.

    Each entry is ``(owner, name, wrap)``. ``wrap`` gets the original and returns a replacement,
    which must defer to the original for callers that it is not meant for.
    """

    def __init__(self, *entries: tuple[Any, str, Callable[[Any], Any]]) -> None:
        self._entries = entries
        self._originals: list[tuple[Any, str, Any]] = []
        self._users = 0
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._originals:
                for owner, name, wrap in self._entries:
                    original = getattr(owner, name)
                    self._originals.append((owner, name, vars(owner).get(name, original)))
                    setattr(owner, name, wrap(original))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            while not self._users and self._originals:
                setattr(*self._originals.pop())


class _Queues(threading.local):
    stack: list[Any] | None = None


_queues = _Queues()


def _per_thread(name: str, private: Callable[..., Any]) -> tuple[Any, str, Callable[[Any], Any]]:
    def wrap(shared: Callable[..., Any]) -> Any:
        def method(*args: Any, **kwargs: Any) -> Any:
            stack = _queues.stack
            return shared(*args, **kwargs) if stack is None else private(stack, *args, **kwargs)

        vars(method)["queues"] = _queues
        return staticmethod(method)

    return QueuingManager, name, wrap


def _stop_recording(cls: Any) -> Iterator[None]:
    # PennyLane binds stop_recording into decorators at import, so replacing the method would
    # miss them. This code replaces its body instead, and can therefore use none of our globals.
    queues: Any = getattr(cls.recording, "queues", None)
    private = queues is not None and queues.stack is not None
    holder, name = (queues, "stack") if private else (cls, "_active_contexts")
    previous = getattr(holder, name)
    setattr(holder, name, [])
    try:
        yield
    finally:
        setattr(holder, name, previous)


_QUEUE_PATCHES = Patches(
    _per_thread("add_active_queue", lambda stack, queue: stack.append(queue)),
    _per_thread("remove_active_queue", list.pop),
    _per_thread("recording", bool),
    _per_thread("active_context", lambda stack: stack[-1] if stack else None),
    (QueuingManager.stop_recording.__wrapped__, "__code__", lambda _: _stop_recording.__code__),
)


@contextmanager
def private_queue() -> Iterator[None]:
    """Give this thread its own operator queue.

    PennyLane has one queue for the whole process, so an operator made in one thread lands in
    the circuit that another thread happens to be recording.
    """
    with _QUEUE_PATCHES:
        previous, _queues.stack = _queues.stack, []
        try:
            yield
        finally:
            _queues.stack = previous


def build_tapes(qnode: Any, args: tuple, kwargs: dict) -> tuple[Sequence[Any], Callable[..., Any]]:
    """The tapes of one QNode call after the user's transforms, and what turns results to output.

    The QNode itself is left untouched, which ``QNode.construct`` does not promise.
    """
    if not getattr(qnode, "_qfunc_uses_shots_arg", True):
        kwargs = {name: value for name, value in kwargs.items() if name != "shots"}
    with qml.queuing.AnnotatedQueue() as queue:
        output = qnode.func(*args, **kwargs)
    tape = qml.tape.QuantumScript.from_queue(queue)
    returned, _ = qml.pytrees.flatten(
        output, is_leaf=lambda item: isinstance(item, qml.measurements.MeasurementProcess)
    )
    if not tape.measurements or (
        not isinstance(output, np.ndarray)
        and list(map(id, returned)) != list(map(id, tape.measurements))
    ):
        raise ValueError(
            f"The QNode {getattr(qnode, '__name__', '')} returned {output!r}. It must return all "
            "of its measurements, at least one, in the order in which it made them."
        )
    pipeline = qnode.compile_pipeline
    if pipeline.is_informative or pipeline.has_classical_cotransform():
        raise ValueError(
            f"The transforms on the QNode, {pipeline!r}, return a derivative or a description in "
            "place of its measurements. Pass the QNode without them."
        )
    tapes, postprocess = pipeline((tape,))
    return tapes, lambda results: _to_qfunc_output_type(postprocess(results)[0], output, False)


def mcm_method(qnode: Any) -> str | None:
    """How the QNode asks for mid-circuit measurements to be run."""
    return qnode.execute_kwargs.get("mcm_method")


def parameter_frequencies(op: Any) -> list[tuple[float, ...]] | None:
    """The frequencies of each parameter of a gate, or None if PennyLane knows none."""
    lookup = getattr(qml.gradients, "parameter_frequencies", None)
    try:
        return lookup(op) if lookup else op.parameter_frequencies
    except (AttributeError, NotImplementedError, qml.exceptions.OperatorPropertyUndefined):
        return None


def with_data(op: Any, data: Sequence[Any]) -> Any:
    """A copy of an operator with other parameters."""
    # PennyLane looks in the data of an Evolution for coefficients that are not there.
    if isinstance(op, qml.ops.Evolution):
        return qml.ops.Evolution(op.base, data[0])
    if isinstance(getattr(op, "base", None), qml.ops.Evolution):
        wrapper = copy.copy(op)
        wrapper.hyperparameters["base"] = with_data(op.base, data)
        return wrapper
    return qml.ops.functions.bind_new_parameters(op, data)


def preprocess(device: Any, tape: Any, method: str | None = None) -> Sequence[Any]:
    """The tapes that a device would run for ``tape``. It raises what running them would raise."""
    config = ExecutionConfig(mcm_config=MCMConfig(mcm_method=method))
    return device.preprocess_transforms(device.setup_execution_config(config, tape))((tape,))[0]


def untransformed(device: Any) -> Any:
    """The device beneath any transforms that were applied to it."""
    while "_original_device" in vars(device):
        device = device.original_device
    return device


def device_generator(device: Any) -> np.random.Generator | None:
    """The random generator of a stock simulator."""
    return device._rng if isinstance(device, DefaultQubit | DefaultMixed) else None


def is_legacy(device: Any) -> bool:
    """Whether the device has the old interface, where a job has one shot count."""
    return isinstance(device, qml.devices.LegacyDeviceFacade)
