"""The front end for costs in ``pennylane.numpy``. It runs the cost once, on boxes."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, getval

from pennylane_icans.errors import warn
from pennylane_icans.memo import Memo
from pennylane_icans.planning.keys import is_followed
from pennylane_icans.planning.layout import Trace
from pennylane_icans.tracing import graph
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.call import CostCall
from pennylane_icans.tracing.frameworks import foreign, mixed
from pennylane_icans.tracing.front import Elsewhere, differentiates, feeds_a_circuit
from pennylane_icans.tracing.graph import GraphNode, ParameterNode, SparseJacobian, unboxed
from pennylane_icans.tracing.lazy import READINGS, MeasuredBox, MeasuredNode
from pennylane_icans.tracing.outer import AutogradOuter
from pennylane_icans.tracing.readings import Estimates, NeedsValue
from pennylane_icans.tracing.recording import Look

_SYMPTOMS = ("ArrayBox", "MeasuredBox", "DiscreteBox", "with a sequence", "are valid indices")
_followed: Memo[None] = Memo(1024)


class _Call(CostCall):
    """One call of a cost on autograd's boxes."""

    xp = anp

    def __init__(self, x: np.ndarray, look: Look | None, nudge: int = 0) -> None:
        super().__init__(x, look)
        self.level, self._measured_level = graph.new_level(), graph.new_level()
        READINGS[self._measured_level], self.readings.nudge = self.readings, nudge
        self._jacobians: dict[GraphNode, SparseJacobian] = {}

    def is_trained(self, value: Any) -> bool:
        if type(value) is ArrayBox and value._trace == self.level:  # the usual case
            return True
        if not isinstance(value, Box):
            if name := foreign(value):
                if not self.x.size:
                    raise Elsewhere(name)
                if is_followed(value):
                    raise mixed("autograd", name, f"a circuit gets a trained {name} array")
            return False
        if isinstance(value._node, MeasuredNode):
            raise feeds_a_circuit()
        if not isinstance(value, MeasuredBox) and not isinstance(value._node, ParameterNode):
            raise differentiates("qml.grad or qml.jacobian")
        return value._trace == self.level

    number = staticmethod(unboxed)

    def node_of(self, value: Any) -> GraphNode | None:
        is_measured = isinstance(value, Box) and value._trace == self._measured_level
        return value._node if is_measured else None

    def measured(self, index: Any) -> Any:
        placeholder = np.full(np.shape(index), np.nan)[()]
        return MeasuredBox(placeholder, self._measured_level, MeasuredNode.new_root(index))

    def differentiate(
        self, tape: Any, angles: dict[int, Any], copies: np.ndarray, entries: list[tuple]
    ) -> None:
        if graph.journal.constants is not None:
            graph.note_constants(tape.get_parameters(trainable_only=False))
        slots, columns = [], []
        for slot, angle in angles.items():
            node = angle._node
            if isinstance(node.index, np.integer):  # the usual case: the angle is a parameter
                slots.append(slot)
                columns.append(node.index)
                continue
            self.angles_are_affine &= node.degree <= 1
            if node not in self._jacobians:
                self._jacobians[node] = graph.jacobian(node, self.x)
            rows, parameters, values = self._jacobians[node]
            copy = copies[rows] if np.ndim(getval(angle)) else copies[:, None]
            entries.append((copy, slot, parameters, values))
        if slots:
            entries.append((copies[:, None], np.array(slots), columns, 1.0))

    def run(self, cost: Callable[..., Any], arguments: Arguments, kwargs: dict) -> GraphNode:
        """Call the cost, and return the node of its result."""
        places = zip(arguments.split(self.x), arguments.split(np.arange(self.x.size)))
        boxes = [ParameterNode.new_root(at).box(x.copy(), self.level) for x, at in places]
        outer_journal, graph.journal.constants = graph.journal.constants, None
        try:
            with self.recording():
                return self.output_node(cost(*arguments.replace(boxes), **kwargs))
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            if not any(symptom in str(error) for symptom in _SYMPTOMS):
                raise
            raise ValueError(
                f"The cost cannot be followed by autograd ({type(error).__name__}: {error}). This "
                "comes from math, plain NumPy or assignment into an array, used on a trained or "
                "measured value. Compute with qml.numpy functions."
            ) from error
        finally:
            graph.journal.constants = outer_journal


def trace_autograd(
    cost: Callable[..., Any], arguments: Arguments, kwargs: dict, x: np.ndarray, look: Look | None
) -> Trace:
    """The trace of a cost in autograd."""
    call = _Call(x, look)
    end, readings = call.run(cost, arguments, kwargs), call.readings
    if readings.constants:

        def constants(nudge: int) -> list[bytes] | None:
            def repeat(_: Any, size: int) -> Estimates:
                return Estimates(*(part[:size].copy() for part in readings.looked))

            again = _Call(x, repeat, nudge)
            try:
                again.run(cost, arguments, kwargs)
            except (NeedsValue, ArithmeticError, ValueError):
                return None
            return again.readings.constants

        key: Any = getattr(cost, "__code__", type(cost)), _digest(readings.constants)
        _followed.get(key, lambda: _check_followed(readings.constants, constants))
    return call.finish(end, lambda: AutogradOuter(end, call, call.level))


def _digest(constants: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join(constants)).digest()


def _check_followed(found: Any, constants: Callable[[int], list[bytes] | None]) -> None:
    """Refuse a cost that computes on with a number that has left the graph.

    Such a number shows as a constant that moves when the number is nudged either way. A tie in a
    comparison changes the constants on one side only, or on both alike.
    """
    if (up := constants(1)) == found or constants(-1) in (found, up):
        return
    what = (
        "takes a plain number from a measured value (by float, item, math, unwrapping or "
        "assignment into an array)"
    )
    remedy = "Compute with the value itself and qml.numpy; keep plain numbers for logs and tests."
    if constants(0) == found:
        raise ValueError(
            f"The cost {what} and computes its result with it, so that part of the gradient "
            f"cannot be followed. {remedy}"
        )
    warn(
        f"The cost {what}, and differs from call to call. If its result depends on that number, "
        f"that part of the gradient is missing. {remedy}"
    )
