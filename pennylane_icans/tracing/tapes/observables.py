"""Write an observable as a sum of terms that can each be measured in one basis."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.ops import LinearCombination, Prod, SProd, Sum
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Squared
from pennylane_icans.operators import parameters
from pennylane_icans.tracing.front import Front

_MOST_MATRIX_WIRES = 10


class Term(NamedTuple):
    """``coefficient`` times a Pauli word or another operator. A fixed coefficient is a float."""

    coefficient: Any
    operator: Any


def terms(observable: Any, front: Front) -> list[Term]:
    """Return the terms of a Hermitian observable, with equal Pauli words merged."""
    words: dict[PauliWord, Any] = {}
    others = []
    for coefficient, operator in _expand(observable, front):
        if isinstance(operator, PauliWord):
            words[operator] = words[operator] + coefficient if operator in words else coefficient
        else:
            others.append((operator, coefficient))
    return [Term(_real(c, operator, front), operator) for operator, c in (*words.items(), *others)]


def _real(coefficient: Any, operator: Any, front: Front) -> Any:
    """Return the real part of a coefficient, and refuse one that is complex or not finite."""
    number = complex(front.number(coefficient))
    if not abs(number.imag) <= 1e-10 * max(1.0, abs(number.real)) or not math.isfinite(number.real):
        raise ValueError(
            f"The observable has the coefficient {number} on {operator}. Coefficients must be "
            "finite and real: pass a Hermitian observable."
        )
    return qml.math.real(coefficient) if front.is_trained(coefficient) else number.real


def _expand(op: Any, front: Front) -> list[tuple[Any, Any]]:
    """Multiply out sums and products into a list of (coefficient, operator)."""
    trained = sum(map(front.is_trained, parameters(op))) > 0  # It also checks each value.
    if not trained and op.pauli_rep is not None:
        return [(front.number(coefficient), word) for word, coefficient in op.pauli_rep.items()]
    if isinstance(op, LinearCombination | SProd):
        scaled = [(op.scalar, op.base)] if isinstance(op, SProd) else zip(*op.terms())
        return [
            ((scalar if front.is_trained(scalar) else front.number(scalar)) * coefficient, operator)
            for scalar, part in scaled
            for coefficient, operator in _expand(part, front)
        ]
    if isinstance(op, Sum):
        return [term for part in op.operands for term in _expand(part, front)]
    if isinstance(op, Prod):
        choices = itertools.product(*(_expand(part, front) for part in op.operands))
        return [_multiply(factors) for factors in choices]
    if trained:
        raise ValueError(
            f"The observable {op.name} on wires {op.wires.tolist()} is itself trained. Only "
            "coefficients can be: write it as a sum of fixed operators with trained coefficients."
        )
    if op.has_diagonalizing_gates:
        return [(1.0, op)]
    sentence = qml.pauli_decompose(_matrix(op), wire_order=op.wires, pauli=True)
    return [(coefficient, word) for word, coefficient in sentence.items()]


def _multiply(factors: tuple[tuple[Any, Any], ...]) -> tuple[Any, Any]:
    """Return the product of some terms as one (coefficient, operator)."""
    coefficient = math.prod(factor[0] for factor in factors)
    operators = [factor[1] for factor in factors]
    if all(isinstance(operator, PauliWord) for operator in operators):
        word = PauliWord({})
        for operator in operators:
            ((word, phase),) = (word @ operator).items()
            coefficient = coefficient * phase
        return coefficient, word
    product = qml.prod(*(_as_operator(o) for o in operators if not isinstance(o, PauliWord) or o))
    if getattr(product, "has_overlapping_wires", False):
        product = qml.Hermitian(_matrix(product), product.wires)
    return coefficient, product


def _as_operator(operator: Any) -> Any:
    return operator.operation() if isinstance(operator, PauliWord) else operator


def _matrix(op: Any) -> np.ndarray:
    if len(op.wires) > _MOST_MATRIX_WIRES:
        raise ValueError(
            f"Measuring {op.name} on {len(op.wires)} wires needs its matrix, and the limit for "
            f"that is {_MOST_MATRIX_WIRES} wires. Write it as a sum of Pauli words."
        )
    return np.asarray(qml.matrix(op, wire_order=op.wires))


def squared(parts: list[Term]) -> list[Term]:
    """Return the terms of the square of an observable, which its variance needs."""
    if all(isinstance(term.operator, PauliWord) for term in parts):
        words: dict[PauliWord, Any] = {}
        for (a, left), (b, right) in itertools.product(parts, repeat=2):
            ((word, phase),) = (left @ right).items()
            if phase.real:  # The products of words that anticommute cancel.
                words[word] = words.get(word, 0.0) + a * b * phase.real
        return [Term(c, word) for word, c in words.items() if not isinstance(c, float) or c]
    if len(parts) == 1:
        return [Term(parts[0].coefficient ** 2, Squared(parts[0].operator))]
    square = []
    for (a, left), (b, right) in itertools.combinations(parts, 2):
        product = qml.prod(_as_operator(left), _as_operator(right))
        matrix = _matrix(product)
        square.append(Term(a * b, qml.Hermitian(matrix + matrix.conj().T, product.wires)))
    return square + [term for part in parts for term in squared([part])]
