"""Separate a recorded tape's gates into their structure and their angles."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import Box, getval
from pennylane.operation import Channel, StatePrepBase
from pennylane.ops import Conditional, MidMeasure

from pennylane_icans import compat
from pennylane_icans.memo import Memo
from pennylane_icans.planning.keys import SIMPLE, HoldsParameters, freeze, kind_of
from pennylane_icans.planning.shift_rules import ShiftRule, shift_rules
from pennylane_icans.tracing.graph import MeasuredNode, ParameterNode, plain

#: Their decompositions take norms and phases, which autograd differentiates wrongly at zeros.
_MATRIX_GATES = (
    *(qml.QubitUnitary, qml.ControlledQubitUnitary, qml.DiagonalQubitUnitary, qml.BlockEncode),
    *(qml.SpecialUnitary, qml.MottonenStatePreparation, qml.QubitChannel, StatePrepBase),
)
_rules: Memo[list[ShiftRule] | None] = Memo(4096)


class NeedsExpanding(Exception):
    """A tape is broadcast over something other than angles."""


def is_trained(value: Any, level: float) -> bool:
    """Whether a gate parameter or coefficient depends on this trace's parameters."""
    if not isinstance(value, Box):
        return False
    if isinstance(value._node, MeasuredNode):
        raise ValueError(
            "The cost feeds a measured value into a circuit, so that circuit cannot be planned "
            "before the other has run. Use qml.measure and qml.cond in one QNode instead."
        )
    if not isinstance(value._node, ParameterNode):
        raise ValueError(
            "The cost differentiates a QNode (qml.grad or qml.jacobian inside the cost), which "
            "cannot be followed. Write the shifted QNode calls out in the cost instead."
        )
    return value._trace == level


class Gates:
    """The gates of a tape, decomposed until every trained parameter has a shift rule.

    Attributes:
        key: equal for tapes that differ only in their angles
        slots: where the angles are, as in ``Circuit``
        angles: the value of each slot, boxed if it is trained
        rules: the shift rule of each slot
    """

    def __init__(self, operations: Iterable[Any], level: float) -> None:
        self.operations: list[Any] = []
        self.key: list[Hashable] = []
        self.slots: list[tuple[int, int]] = []
        self.angles: list[Any] = []
        self.rules: list[ShiftRule] = []
        self._level = level
        self._measured: dict[Any, int] = {}
        for op in operations:
            self._add(op)

    def unboxed(self) -> tuple[Any, ...]:
        """The operations with placeholders for their angles, fit to be kept."""
        slotted = {index for index, _ in self.slots}
        return tuple(
            compat.with_data(op, [0.0] * len(op.data))
            if index in slotted
            else compat.with_data(op, [np.array(getval(d)) for d in op.data])
            if any(isinstance(d, np.ndarray | Box) for d in op.data)
            else op
            for index, op in enumerate(self.operations)
        )

    def outcome_key(self, value: Any) -> Hashable:
        """Which mid-circuit measurements a measurement value reads, and what it makes of them."""
        return tuple(self._measured[m] for m in value.measurements), freeze(value.branches)

    def _add(self, op: Any) -> None:
        data = op.data
        if type(op) in SIMPLE and not data:
            self._keep(op, kind_of(op))
            return
        if isinstance(op, MidMeasure | qml.Projector):
            self._add_measurement(op)
            return
        if isinstance(op, qml.Snapshot):
            return
        trained = [is_trained(item, self._level) for item in data]
        try:
            kind = self._conditional_kind(op) if isinstance(op, Conditional) else kind_of(op)
        except HoldsParameters:
            self._decompose(op, trained=True)
            return
        rules = None
        if data and (any(trained) or not isinstance(op, Channel)) and _takes_angles(op):
            rules = _rules.get(kind, lambda: shift_rules(_scalar_copy(op)))
        if rules:
            self.slots.extend((len(self.operations), j) for j in range(len(data)))
            self.angles.extend(data)
            self.rules.extend(rules)
            self._keep(op, kind)
        elif any(trained) or _is_template_with_angles(op):
            self._decompose(op, any(trained))
        elif data and op.batch_size is not None:
            raise NeedsExpanding
        else:
            values = [plain(item) for item in data]
            if any(isinstance(v, float | np.ndarray) and not np.isfinite(v).all() for v in values):
                raise ValueError(f"The gate {op} has a parameter that is not finite.")
            self._keep(op, (kind, freeze(values)))

    def _keep(self, op: Any, key: Hashable) -> None:
        self.operations.append(op)
        self.key.append(key)

    def _conditional_kind(self, op: Any) -> Hashable:
        return Conditional, self.outcome_key(op.meas_val), kind_of(op.base)

    def _add_measurement(self, op: Any) -> None:
        if getattr(op, "postselect", True) is not None:
            raise ValueError(
                f"The circuit postselects on wires {op.wires.tolist()}, which discards shots and "
                "breaks the shift rule. Return the joint probabilities and divide in the cost."
            )
        self._measured[op] = len(self._measured)
        self._keep(op, (op.name, op.wires.labels, op.reset))

    def _decompose(self, op: Any, trained: bool) -> None:
        base = op.base if isinstance(op, Conditional) else op
        decomposable = base.has_decomposition and not isinstance(base, _MATRIX_GATES)
        parts = base.decomposition() if decomposable else []
        before = len(self.angles)
        for part in parts:
            self._add(part if base is op else Conditional(op.meas_val, part))
        lost = parts and not any(isinstance(angle, Box) for angle in self.angles[before:])
        if trained and (lost or not decomposable):
            raise ValueError(
                f"The gate {base.name} on wires {base.wires.tolist()} is trained but has no "
                "parameter-shift rule, nor a decomposition into gates that have one. Build it from "
                "rotations, give it parameter_frequencies or a generator, or freeze its parameters."
            )


def _takes_angles(op: Any) -> bool:
    if type(op) in SIMPLE:
        return True
    base = op.base if isinstance(op, Conditional) else op
    values = [getval(item) for item in op.data]
    return not any(base.ndim_params) and not any(map(np.iscomplexobj, values))


def _scalar_copy(op: Any) -> Any:
    return compat.with_data(op, [0.25] * len(op.data))


def _is_template_with_angles(op: Any) -> bool:
    """Decomposing a template on data lets all the rows of a data set share one structure."""
    is_template = type(op).__module__.startswith("pennylane.templates")
    return (
        is_template and bool(op.data) and op.has_decomposition and not isinstance(op, _MATRIX_GATES)
    )
