"""Run a cost once, recording its circuits and how angles and outputs depend on the parameters."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import autograd.numpy as anp
import numpy as np
import pennylane as qml
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, getval

from pennylane_icans import compat
from pennylane_icans.memo import Memo
from pennylane_icans.planning.layout import Block, Layout, Structure, Trace
from pennylane_icans.sampling.circuit import Circuit
from pennylane_icans.sampling.readout import Readout
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.gates import Gates, NeedsExpanding
from pennylane_icans.tracing.graph import (
    GraphNode,
    MeasuredNode,
    ParameterNode,
    Sparse,
    jacobian,
    new_level,
)
from pennylane_icans.tracing.measurements import Measurements
from pennylane_icans.tracing.outer import GraphOuter
from pennylane_icans.tracing.recording import MeasuredBox, record

_structures: Memo[Structure] = Memo(256)
_readouts: Memo[Readout] = Memo(64)


class _ShotVector(tuple):
    """What a QNode with a shot vector returns: here one result, repeated."""


@dataclass
class _Copies:
    """The calls that share one structure and device, as they are recorded."""

    angles: list[np.ndarray] = field(default_factory=list)
    features: list[np.ndarray] = field(default_factory=list)
    #: Entries of d(angle)/d(parameter): copy, slot, parameter, value.
    entries: list[tuple[Any, Any, Any, Any]] = field(default_factory=list)
    count: int = 0


class _Recorder:
    def __init__(self, x: np.ndarray) -> None:
        self.x = x
        self.level, self.measured_level = new_level(), new_level()
        self.n_features = 0
        self.copies: dict[tuple[Structure, Any], _Copies] = {}
        self.angles_are_affine = True
        self._jacobians: dict[GraphNode, Sparse] = {}

    def __call__(self, qnode: Any, args: tuple, kwargs: dict) -> Any:
        tapes, finish = compat.build_tapes(qnode, args, kwargs)
        with qml.QueuingManager.stop_recording():
            output = finish([self._add(tape, qnode) for tape in tapes])
        if qnode.shots.has_partitioned_shots:
            return _ShotVector([output] * qnode.shots.num_copies)
        return output

    def _add(self, tape: Any, qnode: Any) -> Any:
        """Record one tape, and return placeholders for its results."""
        try:
            gates = Gates(tape.operations, self.level)
        except NeedsExpanding:
            tapes, stack = qml.transforms.broadcast_expand(tape)
            return stack([self._add(single, qnode) for single in tapes])
        measurements = Measurements(tape, qnode.device, gates, self.level)
        structure = _structure(gates, measurements, compat.mcm_method(qnode))
        angles, batched = _angle_rows(gates.angles)
        features = np.arange(len(angles) * measurements.size).reshape(len(angles), -1)
        features += self.n_features
        self.n_features += features.size

        copies = self.copies.setdefault((structure, qnode.device), _Copies())
        copies.entries.extend(self._derivatives(gates, copies.count, len(angles)))
        copies.angles.append(angles)
        copies.features.append(features)
        copies.count += len(angles)

        def feature(which: Any) -> Any:
            index = features[slice(None) if batched else 0, which]
            placeholder = np.full(np.shape(index), np.nan)[()]
            return MeasuredBox(placeholder, self.measured_level, MeasuredNode.new_root(index))

        results = tuple(result(feature) for result in measurements.results)
        return results[0] if len(results) == 1 else results

    def _derivatives(self, gates: Gates, first: int, count: int) -> list[tuple[Any, ...]]:
        entries: list[tuple[Any, ...]] = []
        slots, columns = [], []
        for slot, angle in enumerate(gates.angles):
            if not isinstance(angle, Box) or angle._trace != self.level:
                continue
            if not gates.rules[slot].bandwidth:
                continue
            node = angle._node
            if isinstance(node.index, np.integer):  # the usual case: the angle is a parameter
                slots.append(slot)
                columns.append(node.index)
                continue
            self.angles_are_affine &= node.degree <= 1
            if node not in self._jacobians:
                self._jacobians[node] = jacobian(node, self.x)
            rows, parameters, values = self._jacobians[node]
            copy = rows if np.ndim(getval(angle)) else np.arange(count)[:, None]
            entries.append((first + copy, slot, parameters, values))
        if slots:
            entries.append((first + np.arange(count)[:, None], np.array(slots), columns, 1.0))
        return entries


def _structure(gates: Gates, measurements: Measurements, mcm_method: str | None) -> Structure:
    gates_key, readout_key = tuple(gates.key), tuple(measurements.key)

    def make() -> Structure:
        # A readout of mid-circuit results refers to the gates, and cannot be shared.
        shared = not any(isinstance(op, qml.ops.MidMeasure) for op in gates.operations)
        key: Hashable = readout_key if shared else object()
        readout = _readouts.get(key, measurements.readout)
        circuit = Circuit(gates.unboxed(), tuple(gates.slots), readout, mcm_method)
        return Structure(circuit, tuple(gates.rules))

    return _structures.get((gates_key, readout_key, mcm_method), make)


def _angle_rows(angles: Sequence[Any]) -> tuple[np.ndarray, bool]:
    """The angles as (copies, slots), and whether the tape is broadcast."""
    values = [getval(angle) for angle in angles]
    batched = any(getattr(value, "ndim", 0) for value in values)
    rows = np.array(np.broadcast_arrays(*values)).T if batched else np.array([values])
    if np.iscomplexobj(rows) and not rows.imag.any():
        rows = rows.real
    if rows.ndim != 2 or np.iscomplexobj(rows) or not np.isfinite(rows).all():
        raise ValueError(
            f"A circuit has the angles {np.array2string(rows, threshold=12)}. Each must be a "
            "finite real number, or a one-dimensional batch of them: check the data of the cost."
        )
    return np.ascontiguousarray(rows, dtype=float), batched


def _scalar(output: Any, level: float) -> GraphNode:
    if isinstance(output, _ShotVector):
        output = output[0]
    if isinstance(output, np.ndarray) and output.dtype == object and output.size == 1:
        output = output.item()
    value = output if isinstance(output, tuple | list | dict) else getval(output)
    if isinstance(value, tuple | list | dict) or np.size(value) != 1:
        kind = (
            f"an array of shape {value.shape}"
            if hasattr(value, "shape")
            else f"a {type(value).__name__}"
        )
        raise ValueError(
            f"The cost returned {kind}, and it must return a scalar. Reduce it to one number, for "
            "example with lambda p: qml.math.sum(qml.math.stack(circuit(p)))."
        )
    if not isinstance(output, Box) or output._trace != level:
        raise ValueError(
            f"The cost returned {value!r}, which depends on no QNode result, so there are no shots "
            "to spend. Return a function of a QNode, or use one of PennyLane's own optimizers."
        )
    if np.iscomplexobj(value):
        raise ValueError("The cost returned a complex number. Return its real part or its modulus.")
    return output._node


def trace(cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray) -> Trace:
    """Trace ``cost`` with the trained ones of ``arguments`` set to ``x``. No circuit runs."""
    if isinstance(cost, TracedOnce):
        return cost.at(x)
    if not callable(cost):
        raise TypeError(f"The cost {cost!r} is not callable. Pass the QNode or function itself.")
    recorder = _Recorder(x)
    boxes = [
        ArrayBox(values.copy(), recorder.level, ParameterNode.new_root(index))
        for values, index in zip(arguments.split(x), arguments.split(np.arange(x.size)))
    ]

    def call() -> Any:
        output = cost(*arguments.replace(boxes), **kwargs)
        return anp.real(output) if isinstance(output, MeasuredBox) and _is_real(output) else output

    end = _scalar(record(call, recorder), recorder.measured_level)
    blocks = [
        Block.gather(structure, device, np.vstack(copies.features), copies.entries)
        for (structure, device), copies in recorder.copies.items()
    ]
    outer = GraphOuter(end, recorder.n_features, x, recorder.level)
    angles = [np.vstack(copies.angles) for copies in recorder.copies.values()]
    return Layout.trace(blocks, angles, outer, x.size, recorder.angles_are_affine)


def _is_real(output: Any) -> bool:
    """Whether a complex result is so only by its dtype, as sums of Pauli terms can be."""
    return np.iscomplexobj(getval(output)) and output._node.degree == 1


class TracedOnce:
    """A cost whose circuits and data never change, so that one trace serves every step.

    Its angles must be affine in the parameters, and it must have no classical terms.
    """

    def __init__(self, cost: Callable[..., Any], *args: Any) -> None:
        self.cost = cost
        arguments = Arguments(args)
        self._x = arguments.x
        self._trace = trace(cost, arguments, {}, arguments.x)
        if not self._trace.layout.angles_are_affine or self._trace.layout.outer.has_terms:
            raise ValueError(
                "This cost cannot be traced once: the parameters must enter only through gate "
                "angles that are affine in them. Let it be traced at every step."
            )

    def __call__(self, *args: Any) -> Any:
        return self.cost(*args)

    def at(self, x: np.ndarray) -> Trace:
        """The trace at other parameters."""
        layout, change = self._trace.layout, x - self._x
        pairs = zip(layout.blocks, self._trace.angles)
        return Trace(layout, [block.moved(angles, change) for block, angles in pairs])
