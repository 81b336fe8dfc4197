"""Refuses a circuit or a pool that cannot be grown, before any shot is spent."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pennylane_icans.operators import describe, parameters, with_parameters
from pennylane_icans.tracing.identity.digests import digest

#: A gate on more wires is not checked by its matrix.
_MOST_MATRIX_WIRES = 6


def checked_tape(circuit: Any) -> QuantumScript:
    """Return the gates and the measurement of the circuit that is to grow."""
    if not isinstance(circuit, qml.QNode):
        raise TypeError(
            f"circuit={circuit!r} is not a QNode. Pass one that takes no argument, prepares the "
            "first state and returns qml.expval(hamiltonian)."
        )
    try:
        tape = qml.tape.make_qscript(circuit.func)()
    except TypeError as error:
        if "required" not in str(error):
            raise
        raise ValueError(
            f"The circuit must run without arguments, and it raised: {error}. Fix them inside the "
            "QNode's function."
        ) from error
    if len(tape.measurements) != 1 or not isinstance(tape.measurements[0], ExpectationMP):
        raise ValueError(
            f"The circuit returns {tape.measurements}, and it must return a single expectation "
            "value. Return qml.expval(hamiltonian), with any penalty added to the Hamiltonian."
        )
    if tape.batch_size is not None:
        raise ValueError(
            f"The circuit is broadcast over {tape.batch_size} values, and it must return a single "
            "expectation value. Grow one circuit for each."
        )
    return tape


def checked_pool(pool: Any, circuit: qml.QNode) -> list[Operator]:
    """Return the distinct gates of a pool, each at an angle of zero."""
    if isinstance(pool, Operator) or not isinstance(pool, Iterable):
        raise TypeError(
            f"pool={pool!r} is not a list of gates. Pass one, such as [qml.RY(0.0, 0)]."
        )
    with qml.QueuingManager.stop_recording():
        gates = [_at_zero(gate, index, circuit) for index, gate in enumerate(pool)]
    if not gates:
        raise ValueError(
            "The pool is empty, so there is no gate to add. Pass some, such as "
            "[qml.DoubleExcitation(0.0, wires) for wires in doubles]."
        )
    return list({digest([describe(gate)]): gate for gate in gates}.values())


def _at_zero(gate: Any, index: int, circuit: qml.QNode) -> Operator:
    name = f"pool[{index}] = {gate!r}"
    if not isinstance(gate, Operator) or isinstance(gate, Channel):
        raise TypeError(f"{name} is not a gate. Pass instances, such as qml.RY(0.0, wires=0).")
    values = parameters(gate)
    if len(values) != 1 or qml.math.ndim(values[0]):
        count = sum(qml.math.size(value) for value in values)
        remedy = "Split it into gates of one angle."
        if not count:
            remedy = "Pass a generator as qml.evolve(it, 0.0), or put a gate into the circuit."
        raise ValueError(f"{name} has {count} parameters, and it must have exactly one. {remedy}")
    if np.iscomplexobj(qml.math.unwrap(values)[0]):
        raise ValueError(f"{name} has a complex parameter. Use qml.evolve(generator, 0.0).")
    wires = circuit.device.wires
    if wires is not None and not wires.contains_wires(gate.wires):
        missing = [wire for wire in gate.wires if wire not in wires]
        raise ValueError(
            f"{name} acts on the wires {missing}, and the device has only {wires.tolist()}. Leave "
            "the gate out, or give the device those wires."
        )
    at_zero = with_parameters(gate, [0.0])
    if not _is_identity(at_zero):
        raise ValueError(
            f"{name} changes the state at an angle of zero, so its slope there says nothing of "
            "what it would gain. Use a rotation, such as qml.evolve(generator, 0.0)."
        )
    return at_zero


def _is_identity(gate: Operator) -> bool:
    """Tell whether a gate is the identity up to a phase, as far as that is cheap to know."""
    if gate.has_generator or not gate.has_matrix or len(gate.wires) > _MOST_MATRIX_WIRES:
        return True
    matrix = np.asarray(gate.matrix())
    return bool(np.isclose(abs(np.trace(matrix)), len(matrix)))
