"""Separate the gates of a recorded tape into a structure, which is cached, and angles."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure
from pennylane.wires import Wires
from scipy import sparse

from pennylane_icans.circuits.shift_rules import ShiftRule, shift_rules
from pennylane_icans.errors import NoShiftRule
from pennylane_icans.memo import Memo
from pennylane_icans.operators import (
    STANDARD_GATES,
    DependsOnParameters,
    cache_key,
    is_broadcast,
    ndim_params,
    parameters,
    structure_key,
    truth_table,
    with_copied_arrays,
    with_parameters,
)
from pennylane_icans.tracing.front import WITHOUT_SHIFT_RULES, Front, is_any_trained
from pennylane_icans.tracing.tapes.amplitudes import TRAINABLE_STATES, trained_state
from pennylane_icans.tracing.tapes.rewriting import (
    MATRIX_GATES,
    PRODUCTS,
    decompose,
    lacks_shift_rule,
)

_rules: Memo[list[ShiftRule] | None] = Memo(4096)


class UnsupportedBroadcast(Exception):
    """A tape is broadcast over something other than angles, and must be split into its rows."""


class Gates:
    """The gates of a tape, decomposed until every trained parameter has a shift rule.

    Attributes:
        key: equal for tapes that differ only in their angles
        slots: where the angles are, as in ``Circuit``
        angles: the value of each slot, boxed if it is trained
        rules: the shift rule of each slot
        trained: the slots whose angles are trained
    """

    def __init__(self, operations: Iterable[Operator], front: Front) -> None:
        self.operations: list[Operator] = []
        self.key: list[Hashable] = []
        self.slots: list[tuple[int, int]] = []
        self.angles: list[Any] = []
        self.rules: list[ShiftRule] = []
        self.trained: list[int] = []
        self._front = front
        #: The number of each mid-circuit measurement.
        self._measured: dict[MidMeasure, int] = {}
        for op in operations:
            self._add(op)

    def without_angles(self) -> tuple[Operator, ...]:
        """Return the gates with zeros for their angles and copies of their arrays, for a cache."""
        with_slots = {index for index, _ in self.slots}
        gates = []
        for index, op in enumerate(self.operations):
            if index in with_slots:
                gates.append(with_parameters(op, [0.0] * len(parameters(op))))
            else:
                gates.append(with_copied_arrays(op, self._front.number))
        return tuple(gates)

    def outcome_key(self, value: MeasurementValue) -> Hashable:
        """Return a cache key for a function of mid-circuit measurements."""
        measurements, table = truth_table(value, self._measured.__getitem__)
        return tuple(self._measured[measure] for measure in measurements), cache_key(table)

    def _add(self, op: Operator) -> None:
        """Add a gate. One with a shift rule gets slots, and any other is decomposed or fixed."""
        if type(op) in STANDARD_GATES:  # Most gates are, so they skip all other tests.
            key = structure_key(op)
            if not parameters(op):
                self._keep(op, key)
                return
            if rules := _rules.get(key, lambda: _rules_of(op)):
                self._keep(op, key, rules)
                return
        if isinstance(op, MidMeasure | qml.Projector):
            self._add_measurement(op)
        elif not isinstance(op, qml.Snapshot):
            self._add_other(op)

    def _add_other(self, op: Operator) -> None:
        """Add a gate that is no standard one."""
        values = parameters(op)
        is_trained = is_any_trained(values, self._front)
        if is_trained and isinstance(op, TRAINABLE_STATES) and self._are_unused(op.wires):
            for part in trained_state(op, self._front):
                self._add(part)
            return
        try:
            key = self._conditional_key(op) if isinstance(op, Conditional) else structure_key(op)
        except DependsOnParameters:
            self._decompose(op, is_trained=True)
            return
        is_fixed_channel = isinstance(op, Channel) and not is_trained
        may_shift = bool(values) and not is_fixed_channel and self._has_angles(op)
        if may_shift and (rules := _rules.get(key, lambda: _rules_of(op))):
            self._keep(op, key, rules)
        elif is_trained or _is_template_with_angles(op):
            self._decompose(op, is_trained)
        else:
            self._keep_fixed(op, key)

    def _keep_fixed(self, op: Operator, key: Hashable) -> None:
        """Append a gate whose parameters are part of the circuit's structure."""
        if parameters(op) and is_broadcast(op):
            raise UnsupportedBroadcast
        numbers = []
        for value in parameters(op):
            number = value if sparse.issparse(value) else self._front.number(value)
            if isinstance(number, float | np.ndarray) and not np.isfinite(number).all():
                raise ValueError(f"The gate {op} has a parameter that is not finite.")
            numbers.append(number)
        self._keep(op, (key, cache_key(numbers)))

    def _keep(self, op: Operator, key: Hashable, rules: list[ShiftRule] | None = None) -> None:
        """Append a gate as it is, with a slot for each parameter if it has shift rules."""
        if rules:
            for position, angle in enumerate(parameters(op)):
                if self._front.is_trained(angle):
                    self.trained.append(len(self.slots))
                self.slots.append((len(self.operations), position))
                self.angles.append(angle)
            self.rules += rules
        self.operations.append(op)
        self.key.append(key)

    def _are_unused(self, wires: Wires) -> bool:
        """Tell whether some wires are still in the state zero, as no gate has touched them."""
        return all(set(wires).isdisjoint(op.wires) for op in self.operations)

    def _conditional_key(self, op: Operator) -> Hashable:
        return Conditional, self.outcome_key(op.meas_val), structure_key(op.base)

    def _add_measurement(self, op: Operator) -> None:
        if getattr(op, "postselect", True) is not None:
            raise ValueError(
                f"The circuit postselects on wires {op.wires.tolist()}, which discards shots and "
                "breaks the shift rule. Return the joint probabilities and divide in the cost."
            )
        self._measured[op] = len(self._measured)
        self._keep(op, (op.name, op.wires.labels, op.reset))

    def _decompose(self, op: Operator, is_trained: bool) -> None:
        """Add the parts of a gate, and refuse a trained gate whose parts have no shift rule."""
        base = op.base if isinstance(op, Conditional) else op
        trained_before = len(self.trained)
        parts = decompose(base, self._front)
        for part in parts or ():
            self._add(part if base is op else Conditional(op.meas_val, part))
        has_lost_angles = bool(parts) and len(self.trained) == trained_before
        if is_trained and (parts is None or has_lost_angles):
            raise NoShiftRule(
                f"The gate {base.name} on wires {base.wires.tolist()} is trained but has no "
                "parameter-shift rule, nor a decomposition into gates that have one. Build it from "
                "rotations, give it parameter_frequencies or a generator, or freeze its "
                f"parameters. {WITHOUT_SHIFT_RULES}"
            )

    def _has_angles(self, op: Operator) -> bool:
        """Return whether all the parameters of a gate are real scalars that act as angles."""
        base = op.base if isinstance(op, Conditional) else op
        if lacks_shift_rule(base) or any(ndim_params(base)):
            return False
        return not any(np.iscomplexobj(self._front.number(item)) for item in parameters(op))


def _rules_of(op: Operator) -> list[ShiftRule] | None:
    """Return the shift rules of a gate, looked up on a copy that holds plain numbers."""
    try:
        return shift_rules(with_parameters(op, [0.25] * len(parameters(op))))
    except Exception:  # PennyLane fails in many ways on wrapped gates. Their parts may do.
        return None


def _is_template_with_angles(op: Operator) -> bool:
    """Return whether to decompose a gate so that all rows of a data set share one structure."""
    is_template = type(op).__module__.startswith("pennylane.templates")
    if not (is_template or isinstance(op, PRODUCTS)) or isinstance(op, MATRIX_GATES):
        return False
    return bool(parameters(op)) and op.has_decomposition
