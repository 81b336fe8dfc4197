"""Write an observable as a sum of terms that can each be measured in one basis."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import LinearCombination, Prod, SProd, Sum
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Measurable, Squared
from pennylane_icans.errors import NoShiftRule
from pennylane_icans.operators import parameters
from pennylane_icans.tracing.front import WITHOUT_SHIFT_RULES, Front, is_any_trained

_MOST_MATRIX_WIRES = 10


class Term(NamedTuple):
    """``coefficient`` times a Pauli word or another operator. A fixed coefficient is a float."""

    coefficient: Any
    operator: Measurable

    @property
    def is_trained(self) -> bool:
        """Whether the coefficient depends on the trained parameters."""
        return not isinstance(self.coefficient, float)

    @property
    def is_identity(self) -> bool:
        """Whether the term is a constant."""
        return isinstance(self.operator, PauliWord) and not self.operator


#: A coefficient that may still be complex, and a Pauli word or another operator.
_Product = tuple[Any, PauliWord | Operator]


def terms(observable: Operator, front: Front) -> list[Term]:
    """Return the terms of a Hermitian observable, with equal Pauli words merged."""
    words: dict[PauliWord, Any] = {}
    others = []
    for coefficient, operator in _expand(observable, front):
        if not isinstance(operator, PauliWord):
            others.append((operator, coefficient))
        elif operator in words:
            words[operator] = words[operator] + coefficient
        else:
            words[operator] = coefficient
    return [
        Term(_real(coefficient, operator, front), operator)
        for operator, coefficient in (*words.items(), *others)
    ]


def _real(coefficient: Any, operator: Measurable, front: Front) -> Any:
    """Return the real part of a coefficient, and refuse one that is complex or not finite."""
    number = complex(front.number(coefficient))
    is_real = abs(number.imag) <= 1e-10 * max(1.0, abs(number.real))
    if not (is_real and math.isfinite(number.real)):
        raise ValueError(
            f"The observable has the coefficient {number} on {operator}. Coefficients must be "
            "finite and real: pass a Hermitian observable."
        )
    return qml.math.real(coefficient) if front.is_trained(coefficient) else number.real


def _expand(op: Operator, front: Front) -> list[_Product]:
    """Multiply out sums and products into a list of (coefficient, operator)."""
    is_trained = is_any_trained(parameters(op), front)
    if not is_trained and op.pauli_rep is not None:
        return [(front.number(coefficient), word) for word, coefficient in op.pauli_rep.items()]
    if isinstance(op, SProd):
        return _scaled(op.scalar, op.base, front)
    if isinstance(op, LinearCombination):
        return [term for scalar, part in zip(*op.terms()) for term in _scaled(scalar, part, front)]
    if isinstance(op, Sum):
        return [term for part in op.operands for term in _expand(part, front)]
    if isinstance(op, Prod):
        choices = itertools.product(*(_expand(part, front) for part in op.operands))
        return [_multiply(factors) for factors in choices]
    if is_trained:
        raise NoShiftRule(
            f"The observable {op.name} on wires {op.wires.tolist()} is itself trained. Only "
            "coefficients can be: write it as a sum of fixed operators with trained coefficients. "
            f"{WITHOUT_SHIFT_RULES}"
        )
    if op.has_diagonalizing_gates:
        return [(1.0, op)]
    sentence = qml.pauli_decompose(_matrix(op), wire_order=op.wires, pauli=True)
    return [(coefficient, word) for word, coefficient in sentence.items()]


def _scaled(scalar: Any, op: Operator, front: Front) -> list[_Product]:
    factor = scalar if front.is_trained(scalar) else front.number(scalar)
    return [(factor * coefficient, operator) for coefficient, operator in _expand(op, front)]


def _multiply(factors: tuple[_Product, ...]) -> _Product:
    """Return the product of some terms as one (coefficient, operator)."""
    coefficients, operators = zip(*factors)
    coefficient = math.prod(coefficients)
    if all(isinstance(operator, PauliWord) for operator in operators):
        word = PauliWord({})
        for operator in operators:
            word, phase = _product_of_words(word, operator)
            coefficient = coefficient * phase
        return coefficient, word
    not_identities = [each for each in operators if not isinstance(each, PauliWord) or len(each)]
    product = qml.prod(*map(_as_operator, not_identities))
    if getattr(product, "has_overlapping_wires", False):
        product = qml.Hermitian(_matrix(product), product.wires)
    return coefficient, product


def _product_of_words(left: PauliWord, right: PauliWord) -> tuple[PauliWord, complex]:
    """Return the word and the phase of a product."""
    (word_and_phase,) = (left @ right).items()
    return word_and_phase


def _as_operator(operator: Measurable) -> Operator:
    return operator.operation() if isinstance(operator, PauliWord) else operator


def _matrix(op: Operator) -> np.ndarray:
    if len(op.wires) > _MOST_MATRIX_WIRES:
        raise ValueError(
            f"Measuring {op.name} on {len(op.wires)} wires needs its matrix, and the limit for "
            f"that is {_MOST_MATRIX_WIRES} wires. Write it as a sum of Pauli words."
        )
    return np.asarray(qml.matrix(op, wire_order=op.wires))


def squared(parts: list[Term]) -> list[Term]:
    """Return the terms of the square of an observable, which its variance needs."""
    if all(isinstance(term.operator, PauliWord) for term in parts):
        return _squared_words(parts)
    if len(parts) == 1:
        return [Term(parts[0].coefficient ** 2, Squared(parts[0].operator))]
    square = []
    for left, right in itertools.combinations(parts, 2):
        product = qml.prod(_as_operator(left.operator), _as_operator(right.operator))
        matrix = _matrix(product)
        anticommutator = qml.Hermitian(matrix + matrix.conj().T, product.wires)
        square.append(Term(left.coefficient * right.coefficient, anticommutator))
    for part in parts:
        square += squared([part])
    return square


def _squared_words(parts: list[Term]) -> list[Term]:
    words: dict[PauliWord, Any] = {}
    for left, right in itertools.product(parts, repeat=2):
        word, phase = _product_of_words(left.operator, right.operator)
        if phase.real:  # The products of words that anticommute cancel.
            words[word] = words.get(word, 0.0) + left.coefficient * right.coefficient * phase.real
    square = [Term(coefficient, word) for word, coefficient in words.items()]
    return [term for term in square if term.is_trained or term.coefficient]
