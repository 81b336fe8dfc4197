"""Separate the gates of a recorded tape into a structure, which is cached, and angles."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel
from pennylane.ops import Conditional, MidMeasure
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
from pennylane_icans.tracing.front import Front
from pennylane_icans.tracing.tapes.amplitudes import TRAINABLE_STATES, trained_state
from pennylane_icans.tracing.tapes.rewriting import MATRIX_GATES, decompose, lacks_shift_rule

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

    def __init__(self, operations: Iterable[Any], front: Front) -> None:
        self.operations: list[Any] = []
        self.key: list[Hashable] = []
        self.slots: list[tuple[int, int]] = []
        self.angles: list[Any] = []
        self.rules: list[ShiftRule] = []
        self.trained: list[int] = []
        self._front = front
        self._measured: dict[Any, int] = {}
        for op in operations:
            self._add(op)

    def without_angles(self) -> tuple[Any, ...]:
        """Return the gates with zeros for their angles and copies of their arrays, for a cache."""
        slotted = {index for index, _ in self.slots}
        return tuple(
            with_parameters(op, [0.0] * len(parameters(op)))
            if index in slotted
            else with_copied_arrays(op, self._front.number)
            for index, op in enumerate(self.operations)
        )

    def outcome_key(self, value: Any) -> Hashable:
        """Return a cache key for a function of mid-circuit measurements."""
        measurements, table = truth_table(value, self._measured.__getitem__)
        return tuple(self._measured[m] for m in measurements), cache_key(table)

    def _add(self, op: Any) -> None:
        """Add a gate. One with a shift rule gets slots, and any other is decomposed or fixed."""
        values = parameters(op)
        if type(op) in STANDARD_GATES:  # Most gates are, so they skip the tests below.
            key = structure_key(op)
            rules = _rules.get(key, lambda: _rules_of(op)) if values else None
            if rules or not values:
                self._keep(op, key, rules)
                return
        if isinstance(op, MidMeasure | qml.Projector):
            self._add_measurement(op)
            return
        if isinstance(op, qml.Snapshot):
            return
        is_trained = sum(map(self._front.is_trained, values)) > 0  # It also checks each value.
        if is_trained and isinstance(op, TRAINABLE_STATES) and self._are_unused(op.wires):
            for part in trained_state(op, self._front):
                self._add(part)
            return
        try:
            key = self._conditional_key(op) if isinstance(op, Conditional) else structure_key(op)
        except DependsOnParameters:
            self._decompose(op, is_trained=True)
            return
        may_shift = values and (is_trained or not isinstance(op, Channel)) and self._has_angles(op)
        if may_shift and (rules := _rules.get(key, lambda: _rules_of(op))):
            self._keep(op, key, rules)
        elif is_trained or _is_template_with_angles(op):
            self._decompose(op, is_trained)
        elif values and is_broadcast(op):
            raise UnsupportedBroadcast
        else:
            fixed = [item if sparse.issparse(item) else self._front.number(item) for item in values]
            if any(isinstance(v, float | np.ndarray) and not np.isfinite(v).all() for v in fixed):
                raise ValueError(f"The gate {op} has a parameter that is not finite.")
            self._keep(op, (key, cache_key(fixed)))

    def _keep(self, op: Any, key: Hashable, rules: list[ShiftRule] | None = None) -> None:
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

    def _are_unused(self, wires: Any) -> bool:
        """Tell whether some wires are still in the state zero, as no gate has touched them."""
        return all(set(wires).isdisjoint(op.wires) for op in self.operations)

    def _conditional_key(self, op: Any) -> Hashable:
        return Conditional, self.outcome_key(op.meas_val), structure_key(op.base)

    def _add_measurement(self, op: Any) -> None:
        if getattr(op, "postselect", True) is not None:
            raise ValueError(
                f"The circuit postselects on wires {op.wires.tolist()}, which discards shots and "
                "breaks the shift rule. Return the joint probabilities and divide in the cost."
            )
        self._measured[op] = len(self._measured)
        self._keep(op, (op.name, op.wires.labels, op.reset))

    def _decompose(self, op: Any, is_trained: bool) -> None:
        """Add the parts of a gate, and refuse a trained gate whose parts have no shift rule."""
        base = op.base if isinstance(op, Conditional) else op
        parts, before = decompose(base, self._front), len(self.trained)
        for part in parts or ():
            self._add(part if base is op else Conditional(op.meas_val, part))
        if is_trained and (parts is None or (parts and len(self.trained) == before)):
            raise NoShiftRule(
                f"The gate {base.name} on wires {base.wires.tolist()} is trained but has no "
                "parameter-shift rule, nor a decomposition into gates that have one. Build it from "
                "rotations, give it parameter_frequencies or a generator, or freeze its "
                'parameters. AutoCANSOptimizer(method="model") and SPSA need no such rule.'
            )

    def _has_angles(self, op: Any) -> bool:
        """Return whether all the parameters of a gate are real scalars that act as angles."""
        base = op.base if isinstance(op, Conditional) else op
        if lacks_shift_rule(base) or any(ndim_params(base)):
            return False
        return not any(np.iscomplexobj(self._front.number(item)) for item in parameters(op))


def _rules_of(op: Any) -> list[ShiftRule] | None:
    """Return the shift rules of a gate, looked up on a copy that holds plain numbers."""
    try:
        return shift_rules(with_parameters(op, [0.25] * len(parameters(op))))
    except Exception:  # PennyLane fails in many ways on wrapped gates. Their parts may do.
        return None


def _is_template_with_angles(op: Any) -> bool:
    """Return whether to decompose a gate so that all rows of a data set share one structure."""
    is_template = type(op).__module__.startswith("pennylane.templates")
    if not (is_template or isinstance(op, qml.ops.Prod)) or isinstance(op, MATRIX_GATES):
        return False
    return bool(parameters(op)) and op.has_decomposition
