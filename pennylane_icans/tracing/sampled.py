"""Runs a cost that computes on samples or counts, in plain Python.

Such a cost needs real samples before it can go on. So it is called until a QNode has no result
yet, and stopped there. Once that circuit has run, with those of all other points, it is called
again from the top and gets the result.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pennylane_icans import compat, patches
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.operators import describe
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.recording import check_device
from pennylane_icans.tracing.trace import trace

#: For each circuit of a QNode call, one row of bits for each shot.
Bits = Sequence[np.ndarray]


class QNodeCall(BaseException):
    """One call of a QNode, as circuits that are read in the computational basis.

    It is raised to stop a cost that has no result for it, past any handler in that cost.

    Attributes:
        shots: those of each circuit, which are part of the cost's definition
        traces: the circuits, each with one feature for each of its measured wires
        description: all that shapes the circuits and their measurements
    """

    def __init__(self, qnode: qml.QNode, args: tuple, kwargs: dict) -> None:
        check_device(qnode.device)
        self.shots = _shots_of(qnode, kwargs)
        tapes, self._finish = compat.build_tapes(qnode, args, kwargs)
        self.description = [describe([*tape.operations, *tape.measurements]) for tape in tapes]
        self._interface = qml.math.get_interface(*tapes[0].get_parameters(trainable_only=False))
        device = compat.untransformed(qnode.device)
        self._device = device
        #: For each transform and each tape that it got: how many it made, and what joins those.
        self._stages: list[list[tuple[int, Callable[..., Any]]]] = []
        with qml.QueuingManager.stop_recording():
            stages: list[Callable] = [qml.transforms.convert_to_numpy_parameters]
            if device is not qnode.device:
                provider = provider_for(device, compat.mcm_method(qnode))
                stages.append(lambda tape: provider.apply_transforms(qnode.device, tape))
            stages += [_deferred, qml.transforms.broadcast_expand, _split]
            tapes = [tape.copy(shots=self.shots) for tape in tapes]
            for stage in stages:
                parts = list(map(stage, tapes))
                self._stages.append([(len(made), combine) for made, combine in parts])
                tapes = [tape for made, _ in parts for tape in made]
        self._tapes = tapes
        self.wires = [_measured_wires(tape, device) for tape in tapes]

    @property
    def traces(self) -> list[Trace]:
        return [_trace_of(*pair, self._device) for pair in zip(self._tapes, self.wires)]

    def result(self, bits: Bits) -> Any:
        """Return what the QNode would, had its circuits given these bits."""
        results = []
        for tape, wires, samples in zip(self._tapes, self.wires, bits):
            found = [
                self._converted(measurement.process_samples(samples, wires))
                for measurement in tape.measurements
            ]
            results.append(found[0] if len(found) == 1 else tuple(found))
        for stage in reversed(self._stages):
            left = iter(results)
            results = [combine([next(left) for _ in range(count)]) for count, combine in stage]
        return self._finish(results)

    def _converted(self, result: Any) -> Any:
        is_foreign = self._interface in ("jax", "torch") and not isinstance(result, dict)
        return qml.math.asarray(result, like=self._interface) if is_foreign else result


def call_on_samples(
    cost: Callable[..., Any],
    args: Sequence[Any],
    kwargs: dict,
    answers: Sequence[tuple[QNodeCall, Bits]],
    is_checked: bool = False,
) -> float:
    """Return the cost when its QNode calls, in turn, get the bits of ``answers``.

    Args:
        is_checked: whether to make sure that it calls the same circuits as it did before

    Raises:
        QNodeCall: if it calls one more QNode than there are answers
    """
    with patches.jit_disabled(), patches.intercepted(_Replay(answers, is_checked)):
        output = cost(*args, **kwargs)
    try:
        value = float(np.asarray(output.detach() if hasattr(output, "detach") else output).item())
    except TypeError, ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(
            f"The cost returned {str(output)[:80]}, and it must return one finite number. Reduce "
            "the samples or counts to that, as by the mean of their energies."
        )
    return value


def made_up_answers(
    cost: Callable[..., Any], args: Sequence[Any], kwargs: dict, seed: int
) -> tuple[list[tuple[QNodeCall, Bits]], float]:
    """Call the cost on random bits. Return its QNode calls with those bits, and its value."""
    answers: list[tuple[QNodeCall, Bits]] = []
    rng = np.random.default_rng(seed)
    while True:
        try:
            return answers, call_on_samples(cost, args, kwargs, answers)
        except QNodeCall as call:
            answers.append((call, [rng.integers(2, size=(call.shots, len(w))) for w in call.wires]))


def first_call(cost: Callable[..., Any], args: Sequence[Any], kwargs: dict) -> QNodeCall:
    """Return the first QNode call of a cost."""
    try:
        value = call_on_samples(cost, args, kwargs, [])
    except QNodeCall as call:
        return call
    raise ValueError(f"The cost returned {value} and called no QNode. It must call one each time.")


class _Replay:
    """Takes the place of the QNodes of one call of a cost."""

    def __init__(self, answers: Sequence[tuple[QNodeCall, Bits]], is_checked: bool) -> None:
        self._answers = iter(answers)
        self._is_checked = is_checked

    def is_trained(self, value: Any) -> bool:
        return False

    def call(self, qnode: qml.QNode, args: tuple, kwargs: dict) -> Any:
        if (answer := next(self._answers, None)) is None:
            raise QNodeCall(qnode, args, kwargs)
        earlier, bits = answer
        if self._is_checked:
            now = QNodeCall(qnode, args, kwargs)
            if not _are_equal([now.shots, now.description], [earlier.shots, earlier.description]):
                raise ValueError(
                    "The cost computes on samples, and ran another circuit when it was called "
                    "again at the same parameters. Draw what is random outside the cost, and pass "
                    "it as a keyword argument."
                )
        return earlier.result(bits)


def _are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, list | tuple):
        is_alike = isinstance(other, list | tuple) and len(one) == len(other)
        return is_alike and all(map(_are_equal, one, other))
    return bool(np.array_equal(one, other) if isinstance(one, np.ndarray) else one == other)


def _shots_of(qnode: qml.QNode, kwargs: dict) -> int:
    given = None if getattr(qnode, "_qfunc_uses_shots_arg", True) else kwargs.get("shots")
    shots = qml.measurements.Shots(given) if given else qnode.shots
    if not shots or shots.has_partitioned_shots:
        raise ValueError(
            f"The QNode {getattr(qnode, '__name__', '')} has shots={shots.shot_vector or None}. "
            "In a cost on samples or counts each QNode needs one number of shots, since that is "
            "part of the cost's definition. Use qml.set_shots(qnode, 200)."
        )
    return int(shots.total_shots)


def _deferred(tape: QuantumScript) -> tuple[Sequence[Any], Callable[..., Any]]:
    if any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations):
        return qml.defer_measurements(tape, allow_postselect=False)
    return [tape], lambda results: results[0]


def _split(tape: QuantumScript) -> tuple[Sequence[Any], Callable[..., Any]]:
    if all(measurement.obs is None for measurement in tape.measurements):
        return [tape], lambda results: results[0]
    return qml.transforms.split_non_commuting(tape)


def _measured_wires(tape: QuantumScript, device: Device) -> Wires:
    for measurement in tape.measurements:
        if not isinstance(measurement, qml.measurements.SampleMeasurement):
            raise ValueError(
                f"The QNode returns {measurement}, which shots cannot give. Return qml.sample, "
                "qml.counts, qml.expval, qml.var or qml.probs."
            )
    wires = [wire for measurement in tape.measurements for wire in measurement.wires]
    if not all(measurement.wires for measurement in tape.measurements):
        wires = [*(device.wires or compat.wire_order(device, tape, np.asarray)), *wires]
    return Wires(list(dict.fromkeys(wires)))


def _trace_of(tape: QuantumScript, wires: Wires, device: Device) -> Trace:
    """Record a circuit with Z on each wire as its features, so that each outcome is a class."""

    def circuit() -> Any:
        for op in (*tape.operations, *gates):
            qml.apply(op)
        return [qml.expval(qml.Z(wire)) for wire in wires]

    with qml.QueuingManager.stop_recording():
        gates = tape.diagonalizing_gates
    qnode = qml.QNode(circuit, device)
    nothing = Arguments((), trains=False)
    return trace(lambda: qml.math.sum(qml.math.stack(qnode())), nothing, {}, nothing.x)
