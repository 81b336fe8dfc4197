"""Call the private or version-dependent parts of PennyLane's QNodes and devices."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, Device, ExecutionConfig, MCMConfig
from pennylane.tape import QuantumScript

from pennylane_icans.operators import with_copied_arrays
from pennylane_icans.patches import changed

_PREPROCESSING = ("preprocess", "preprocess_transforms")
_SIMULATORS = ("pennylane.devices.default_", "pennylane_lightning.", "pennylane_icans.simulator.")
#: For each device, its twin without transforms, or None if it has no transforms.
_untransformed: WeakKeyDictionary[Device, Device | None] = WeakKeyDictionary()
#: For each such twin, the device that it was made from.
_transformed: WeakKeyDictionary[Device, ref[Device]] = WeakKeyDictionary()
#: For each simulator that was seeded with a JAX key, the generator that stands for the key.
_key_generators: WeakKeyDictionary[Any, np.random.Generator] = WeakKeyDictionary()


def build_tapes(
    qnode: qml.QNode, args: tuple, kwargs: dict
) -> tuple[Sequence[QuantumScript], Callable[..., Any]]:
    """Return the tapes of a QNode call after its transforms, and a function from results to output.

    The QNode itself is left untouched, which ``QNode.construct`` does not promise.
    """
    if not getattr(qnode, "_qfunc_uses_shots_arg", True):
        kwargs = {name: value for name, value in kwargs.items() if name != "shots"}
    with qml.queuing.AnnotatedQueue() as queue:
        output = qnode.func(*args, **kwargs)
    tape = QuantumScript.from_queue(queue)
    if not _returns_its_measurements(output, tape):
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
    if len(pipeline):  # Transforms tell data from weights by this, as they do inside a QNode.
        data = tape.get_parameters(trainable_only=False)
        tape.trainable_params = qml.math.get_trainable_indices(data)
    tapes, postprocess = pipeline((tape,))
    as_returned = getattr(sys.modules[qml.QNode.__module__], "_to_qfunc_output_type", None)
    if as_returned is None:
        raise changed("workflow.qnode._to_qfunc_output_type is gone")
    return tapes, lambda results: as_returned(postprocess(results)[0], output, False)


def _returns_its_measurements(output: Any, tape: QuantumScript) -> bool:
    if not tape.measurements:
        return False
    if isinstance(output, np.ndarray):
        return True
    returned, _ = qml.pytrees.flatten(
        output, is_leaf=lambda item: isinstance(item, qml.measurements.MeasurementProcess)
    )
    return list(map(id, returned)) == list(map(id, tape.measurements))


def check_no_capture() -> None:
    """Refuse to trace a cost while PennyLane's program capture is on."""
    if qml.capture.enabled():
        raise ValueError(
            "PennyLane's program capture is enabled. It turns a QNode into a JAX program, whose "
            "shots cannot be set or counted. Make this call inside `with qml.capture.pause():`, "
            "or after qml.capture.disable(); the same cost works there."
        )


def mcm_method(qnode: qml.QNode) -> str | None:
    """Return how the QNode asks for mid-circuit measurements to be run."""
    return qnode.execute_kwargs.get("mcm_method")


def pipeline(device: Device, tape: QuantumScript, method: str | None = None) -> Any:
    """Return the transforms that a device applies to a tape before it runs it."""
    config = ExecutionConfig(mcm_config=MCMConfig(mcm_method=method))
    return device.preprocess_transforms(device.setup_execution_config(config, tape))


def preprocess(
    device: Device, tape: QuantumScript, method: str | None = None
) -> Sequence[QuantumScript]:
    """Return the tapes that a device would run for ``tape``, or raise what it would raise."""
    return pipeline(device, tape, method)((tape,))[0]


def wire_order(device: Device, tape: QuantumScript, number: Callable[[Any], Any]) -> list[Any]:
    """Return the wires of a bare ``qml.probs()``, in the order of a device that has no wires."""
    wires = tape.wires.tolist()
    acted = {wire for op in tape.operations for wire in op.wires}
    if acted == set(range(len(acted))) and set(wires) == set(range(len(wires))):
        return sorted(wires)
    # Otherwise they are in order of first use, once the device has decomposed the gates.
    measured = QuantumScript([], tape.measurements).wires
    gates = [with_copied_arrays(op, number) for op in tape.operations]
    bare = QuantumScript(gates, [qml.probs()])
    used = [wire for wire in preprocess(device, bare)[0].wires if wire in wires]
    return [*used, *(set(measured) - set(used))]


def simulator_class(device: Device) -> Any:
    """Return the stock simulator that a device is an instance of, or None if there is none."""
    return next((cls for cls in type(device).__mro__ if _is_simulator(cls)), None)


def _is_simulator(cls: type) -> bool:
    return cls.__module__.startswith(_SIMULATORS)


def untransformed(device: Device) -> Any:
    """Return the device without the transforms that a user applied or a subclass added to it.

    The result shares all its attributes with ``device``, so it has the same tracker and seed.
    """
    if device not in _untransformed:
        cls = _class_without_transforms(device)
        twin = None
        if cls is not type(device):
            twin = object.__new__(cls)
            twin.__dict__ = vars(device)  # PennyLane has no other way to share a device's state.
            _transformed[twin] = ref(device)
        _untransformed[device] = twin
    return _untransformed[device] or device


def _class_without_transforms(device: Device) -> type[Device]:
    cls = next(cls for cls in type(device).__mro__ if cls.__name__ != "TransformedDevice")
    stock = simulator_class(device)
    if stock is None:
        return cls
    methods = {name: getattr(stock, name) for name in _PREPROCESSING}
    if all(getattr(cls, name) is method for name, method in methods.items()):
        return cls
    return type(cls.__name__, (cls,), {**methods, "__module__": cls.__module__})


def transformed(device: Device) -> Any:
    """Undo ``untransformed``. Any other device is returned as it is."""
    original = _transformed[device]() if device in _transformed else None
    return original or device


def device_generator(device: Device) -> np.random.Generator | None:
    """Return the random generator of a stock simulator, or None for any other device."""
    if not isinstance(device, DefaultQubit | DefaultMixed):
        return None
    if device._prng_key is None:
        return device._rng
    if device not in _key_generators:
        key = getattr(device, "_prng_seed", device._prng_key)
        words = np.asarray(sys.modules["jax"].random.key_data(key))
        _key_generators[device] = np.random.default_rng(words)
    return _key_generators[device]


@contextmanager
def drawing_fresh_shots(device: Device) -> Iterator[None]:
    """Have a simulator with a JAX key draw from a generator, since the key repeats its shots."""
    has_key = getattr(device, "_prng_key", None) is not None
    rng = device_generator(device) if has_key else None
    if rng is None:
        yield
        return
    names = [name for name in ("_prng_key", "_prng_seed", "_rng") if hasattr(device, name)]
    before = {name: getattr(device, name) for name in names}
    for name in names:
        setattr(device, name, rng if name == "_rng" else None)
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(device, name, value)


def traverses_trees(device: Device) -> bool:
    """Return whether a device can run mid-circuit measurements by tree traversal."""
    return isinstance(device, DefaultQubit) or device.name == "lightning.qubit"


def is_legacy(device: Device) -> bool:
    """Return whether the device has the old interface, where a job has one shot count."""
    return isinstance(device, qml.devices.LegacyDeviceFacade)
