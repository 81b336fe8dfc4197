"""Make an operator or a tape again with other parameters, or out of its parts."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import ChangeOpBasis, CompositeOp, Conditional, Controlled, Evolution
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_icans.operators.reading import STANDARD_GATES, has_arguments, is_wrapper


def with_parameters(op: Operator, values: Sequence[Any]) -> Operator:
    """Return a copy of an operator with other parameters."""
    cls = type(op)
    if cls in STANDARD_GATES:
        return cls(*values, wires=op.wires)
    # bind_new_parameters looks for coefficients among the parameters of an Evolution, binds some
    # wrapped gates as if they were bare or controlled on 1, copies a condition's measurements, and
    # turns a change of basis back to front.
    if isinstance(op, Evolution):
        return Evolution(op.base, values[0])
    if isinstance(op, Conditional):
        return Conditional(op.meas_val, with_parameters(op.base, values))
    if has_arguments(op):
        if is_wrapper(op):
            return cls(**{**op.arguments, "base": with_parameters(op.base, values)})
        return cls(**{**op.arguments, **dict(zip(op.dynamic_argnames, values))})
    if is_wrapper(op) or (isinstance(op, Controlled) and not all(op.control_values)):
        wrapper = copy.copy(op)
        wrapper.hyperparameters["base"] = with_parameters(op.base, values)
        return wrapper
    if isinstance(op, CompositeOp) and not isinstance(op, qml.ops.LinearCombination):
        left = iter(values)
        operands = [with_parameters(operand, _take(left, operand)) for operand in op.operands]
        # A change of basis holds its operands as a product does, and takes them as they are run.
        return cls(*reversed(operands)) if isinstance(op, ChangeOpBasis) else cls(*operands)
    return qml.ops.functions.bind_new_parameters(op, values)


def _take(values: Iterator[Any], op: Operator) -> list[Any]:
    """Take as many values as an operator has parameters."""
    return [next(values) for _ in op.data]


def with_copied_arrays(op: Operator, number: Callable[[Any], Any] = np.asarray) -> Operator:
    """Return an operator that later changes to the user's arrays cannot affect.

    ``number`` turns a parameter of any framework into a NumPy array.
    """
    if not any(hasattr(item, "shape") and not isinstance(item, np.generic) for item in op.data):
        return op
    copies = [item.copy() if sparse.issparse(item) else np.array(number(item)) for item in op.data]
    return with_parameters(op, copies)


def tape_with_parameters(tape: QuantumScript, values: Sequence[Any]) -> QuantumScript:
    """Return a copy of a tape with other parameters in its gates and observables."""
    left = iter(values)

    def bound(op: Operator) -> Operator:
        new_values = _take(left, op)
        is_unchanged = all(new is old for new, old in zip(new_values, op.data))
        return op if is_unchanged else with_parameters(op, new_values)

    operations = [bound(op) for op in tape.operations]
    measurements = [copy.copy(measurement) for measurement in tape.measurements]
    for measurement in measurements:
        if measurement.obs is not None:
            measurement.obs = bound(measurement.obs)
    return tape.copy(operations=operations, measurements=measurements)


def without_ladders(op: Operator) -> list[Operator]:
    """Write an excitation of fermions as one of qubits between CZ gates; leave any other gate.

    Its own decomposition has eight rotations between ladders of CNOTs. Here a CZ for each orbital
    that the electrons pass gives the sign of the Jordan-Wigner string.
    """
    if type(op) is qml.FermionicSingleExcitation:
        spans = [op.wires.tolist()]
        gate = qml.SingleExcitation
        angle = -op.data[0]
    elif type(op) is qml.FermionicDoubleExcitation:
        spans = [list(op.hyperparameters[name]) for name in ("wires1", "wires2")]
        gate = qml.DoubleExcitation
        angle = op.data[0]
    else:
        return [op]
    ends = [wire for span in spans for wire in (span[0], span[-1])]
    signs = [qml.CZ([ends[0], wire]) for span in spans for wire in span[1:-1]]
    return [*signs, gate(angle, ends), *signs]


def decomposition(op: Operator) -> list[Operator]:
    """Return the parts of a gate, also those whose angle is zero, which still has a derivative."""
    if isinstance(op, qml.FABLE) and op.hyperparameters["tol"] == 0:
        return op.compute_decomposition(*op.data, wires=op.wires, tol=-1)
    return op.decomposition()
