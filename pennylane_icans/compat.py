"""Call the private or version-dependent parts of PennyLane's QNodes and devices."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, ExecutionConfig, MCMConfig

from pennylane_icans.operators import with_copied_arrays
from pennylane_icans.patches import changed

_PREPROCESSING = ("preprocess", "preprocess_transforms")
_SIMULATORS = ("pennylane.devices.default_", "pennylane_lightning.", "pennylane_icans.simulator.")
_untransformed: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
_transformed: WeakKeyDictionary[Any, ref] = WeakKeyDictionary()
#: For each simulator that was seeded with a JAX key, the generator that stands for the key.
_key_generators: WeakKeyDictionary[Any, np.random.Generator] = WeakKeyDictionary()


def build_tapes(qnode: Any, args: tuple, kwargs: dict) -> tuple[Sequence[Any], Callable[..., Any]]:
    """Return the tapes of a QNode call after its transforms, and a function from results to output.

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
    if len(pipeline):  # Transforms tell data from weights by this, as they do inside a QNode.
        data = tape.get_parameters(trainable_only=False)
        tape.trainable_params = qml.math.get_trainable_indices(data)
    tapes, postprocess = pipeline((tape,))
    as_returned = getattr(sys.modules[qml.QNode.__module__], "_to_qfunc_output_type", None)
    if as_returned is None:
        raise changed("workflow.qnode._to_qfunc_output_type is gone")
    return tapes, lambda results: as_returned(postprocess(results)[0], output, False)


def mcm_method(qnode: Any) -> str | None:
    """Return how the QNode asks for mid-circuit measurements to be run."""
    return qnode.execute_kwargs.get("mcm_method")


def pipeline(device: Any, tape: Any, method: str | None = None) -> Any:
    """Return the transforms that a device applies to a tape before it runs it."""
    config = ExecutionConfig(mcm_config=MCMConfig(mcm_method=method))
    return device.preprocess_transforms(device.setup_execution_config(config, tape))


def preprocess(device: Any, tape: Any, method: str | None = None) -> Sequence[Any]:
    """Return the tapes that a device would run for ``tape``, or raise what it would raise."""
    return pipeline(device, tape, method)((tape,))[0]


def wire_order(device: Any, tape: Any, number: Callable[[Any], Any]) -> list[Any]:
    """Return the wires of a bare ``qml.probs()``, in the order of a device that has no wires."""
    wires = tape.wires.tolist()
    acted = {wire for op in tape.operations for wire in op.wires}
    if acted == set(range(len(acted))) and set(wires) == set(range(len(wires))):
        return sorted(wires)
    # Otherwise they are in order of first use, once the device has decomposed the gates.
    measured = qml.tape.QuantumScript([], tape.measurements).wires
    gates = [with_copied_arrays(op, number) for op in tape.operations]
    bare = qml.tape.QuantumScript(gates, [qml.probs()])
    used = [wire for wire in preprocess(device, bare)[0].wires if wire in wires]
    return [*used, *(set(measured) - set(used))]


def simulator_class(device: Any) -> Any:
    """Return the stock simulator that a device is an instance of, or None if there is none."""
    return next((cls for cls in type(device).__mro__ if _is_simulator(cls)), None)


def _is_simulator(cls: type) -> bool:
    return cls.__module__.startswith(_SIMULATORS)


def untransformed(device: Any) -> Any:
    """Return the device without the transforms that a user applied or a subclass added to it.

    The result shares all its attributes with ``device``, so it has the same tracker and seed.
    """
    if device not in _untransformed:
        cls = next(cls for cls in type(device).__mro__ if cls.__name__ != "TransformedDevice")
        if stock := simulator_class(device):
            methods = {name: getattr(stock, name) for name in _PREPROCESSING}
            if any(getattr(cls, name) is not method for name, method in methods.items()):
                cls = type(cls.__name__, (cls,), {**methods, "__module__": cls.__module__})
        bare: Any = None
        if cls is not type(device):
            bare = object.__new__(cls)
            bare.__dict__ = vars(device)
            _transformed[bare] = ref(device)
        _untransformed[device] = bare
    return _untransformed[device] or device


def transformed(device: Any) -> Any:
    """Undo ``untransformed``. Any other device is returned as it is."""
    return (_transformed[device]() if device in _transformed else None) or device


def device_generator(device: Any) -> np.random.Generator | None:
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
def drawing_fresh_shots(device: Any) -> Iterator[None]:
    """Have a simulator with a JAX key draw from a generator, since the key repeats its shots."""
    if getattr(device, "_prng_key", None) is None or not (rng := device_generator(device)):
        yield
        return
    state = vars(device)
    own = {name: state[name] for name in ("_prng_key", "_prng_seed", "_rng") if name in state}
    state.update(dict.fromkeys(own), _rng=rng)
    try:
        yield
    finally:
        state.update(own)


def traverses_trees(device: Any) -> bool:
    """Return whether a device can run mid-circuit measurements by tree traversal."""
    return isinstance(device, DefaultQubit) or device.name == "lightning.qubit"


def is_legacy(device: Any) -> bool:
    """Return whether the device has the old interface, where a job has one shot count."""
    return isinstance(device, qml.devices.LegacyDeviceFacade)
