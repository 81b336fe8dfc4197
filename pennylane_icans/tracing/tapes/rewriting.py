"""Decompose a gate that has no parameter-shift rule, exactly, into gates that may have one."""

import itertools

import numpy as np
import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import Adjoint, Evolution, Exp, Pow

from pennylane_icans.operators import decomposition, is_wrapper, parameters
from pennylane_icans.tracing.front import Front, is_any_trained
from pennylane_icans.tracing.tapes.observables import terms

#: Their decompositions take norms and phases, which are differentiated wrongly at zeros.
MATRIX_GATES = (
    qml.QubitUnitary,
    qml.ControlledQubitUnitary,
    qml.DiagonalQubitUnitary,
    qml.BlockEncode,
    qml.SpecialUnitary,
    qml.MottonenStatePreparation,
    qml.MultiplexerStatePreparation,
    qml.QubitChannel,
    StatePrepBase,
)
#: Gates that are nothing but other gates in a row.
PRODUCTS = (qml.ops.Prod, qml.ops.ChangeOpBasis)


def lacks_shift_rule(op: Operator) -> bool:
    """Return whether a gate has no valid shift rule, whatever PennyLane declares for it.

    That holds for products, general exponentials, and fractional powers, which have a branch cut.
    """
    if isinstance(op, PRODUCTS) or (isinstance(op, Pow) and op.z % 1):
        return True
    if is_wrapper(op):
        return lacks_shift_rule(op.base)
    return isinstance(op, Exp) and not isinstance(op, Evolution)


def decompose(op: Operator, front: Front) -> list[Operator] | None:
    """Return gates that together act as ``op``, or None if none are known."""
    if isinstance(op, MATRIX_GATES):
        return None
    if isinstance(op, qml.BasisRotation) and is_any_trained(parameters(op), front):
        return None  # It skips the entries of its matrix that are zero, and their derivatives.
    if isinstance(op, Exp):
        return _of_exponential(op, front)
    if is_wrapper(op):
        return _of_wrapper(op, front)
    return decomposition(op) if op.has_decomposition else None


def _of_wrapper(op: Operator, front: Front) -> list[Operator] | None:
    """Decompose ``ctrl``, ``adjoint`` or ``pow`` of a gate through the gate's own parts."""
    base = op.base
    if isinstance(op, Pow):
        if op.z % 1 == 0:
            factor = base if op.z > 0 else Adjoint(base)
            return [factor] * abs(int(op.z))
        try:
            return base.pow(op.z)
        except qml.exceptions.PowUndefinedError:
            return None
    parts = decompose(base, front)
    if parts is None:
        return None
    if isinstance(op, Adjoint):
        return [Adjoint(part) for part in reversed(parts)]
    return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]


def _of_exponential(op: Operator, front: Front) -> list[Operator] | None:
    """Write ``exp(-i t H)`` as one evolution if ``H`` is fixed, or else one for each term."""
    is_fixed = not is_any_trained(parameters(op.base), front)
    if _needs_anti_hermitian_base(op, front):  # exp(c B) is exp(-i t H), with t = -c and H = -i B.
        hamiltonian = qml.s_prod(-1j, op.base)
        time = -op.coeff
        if not _is_hermitian(hamiltonian, front):
            return None
        if is_fixed:
            hamiltonian = _with_real_coefficients(hamiltonian)
    else:
        hamiltonian = op.base
        time = op.param if isinstance(op, Evolution) else 1j * op.coeff
    if np.any(np.abs(np.imag(front.number(time))) > 1e-14):  # The gate is not unitary.
        return None
    time = qml.math.real(time)

    is_such_an_evolution = isinstance(op, Evolution) and hamiltonian is op.base
    if is_fixed and not is_such_an_evolution:
        return [Evolution(hamiltonian, time)]
    parts = terms(hamiltonian, front)
    words = [term.operator for term in parts if isinstance(term.operator, qml.pauli.PauliWord)]
    if len(words) < len(parts):
        return None
    if not all(first.commutes_with(second) for first, second in itertools.combinations(words, 2)):
        return None
    gates = []
    for (coefficient, _), word in zip(parts, words):
        if word:
            gates.append(qml.PauliRot(2 * time * coefficient, "".join(word.values()), list(word)))
        else:
            gates.append(qml.GlobalPhase(time * coefficient))
    return gates


def _with_real_coefficients(hamiltonian: Operator) -> Operator:
    """Multiply a Hermitian sum of Pauli words out, or PennyLane warns that it may not be one."""
    if hamiltonian.pauli_rep is None:
        return hamiltonian
    real = {word: qml.math.real(factor) for word, factor in hamiltonian.pauli_rep.items()}
    return qml.pauli.PauliSentence(real).operation(wire_order=hamiltonian.wires)


def _needs_anti_hermitian_base(op: Exp, front: Front) -> bool:
    """Tell whether the factor of an exponent is real, also where its value is zero just now."""
    factor = front.number(op.coeff)
    if np.any(factor):
        return bool(np.any(np.abs(np.real(factor)) > 1e-14))
    return not (np.iscomplexobj(factor) and _is_hermitian(op.base, front))


def _is_hermitian(op: Operator, front: Front) -> bool:
    try:
        terms(op, front)
    except ValueError:
        return False
    return True
