"""Sort the terms that a tape measures into as few measurement groups as can serve them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue, Prod
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.readout import (
    Contribution,
    Diagonal,
    Marginal,
    Parity,
    Readout,
    Setting,
)
from pennylane_icans.limits import MAX_PROBS_WIRES, check_limit
from pennylane_icans.operators import cache_key, with_copied_arrays

_PAULIS = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}
#: Graph colouring finds few groups, but takes time and memory as the square of the words.
_MOST_WORDS_TO_COLOUR = 1000


class Squared(NamedTuple):
    """The square of an operator, which is read from the same shots as the operator."""

    base: Operator | MeasurementValue


#: What can be measured in one basis.
type Measurable = PauliWord | Operator | MeasurementValue | Squared
#: What a distribution is of: some wires, an operator's outcomes, or some mid-circuit results.
type Source = tuple[Hashable, ...] | Operator | list[MeasurementValue]


def eigenvalues(op: Operator) -> np.ndarray:
    """Return the eigenvalues of ``op`` in the order of the outcomes of ``qml.probs(op=op)``."""
    if isinstance(op, Prod):
        values = np.ones(1)
        for factor in op.operands:
            values = np.kron(values, eigenvalues(factor))
        return values
    values = np.asarray(op.eigvals())
    if np.abs(np.imag(values)).max() > 1e-10:
        raise ValueError(f"The observable {op} is not Hermitian. Pass a Hermitian observable.")
    return np.real(values).astype(float)


class Part(NamedTuple):
    """A contribution that has no setting yet, and so no positions.

    Attributes:
        wires: the wires, or the mid-circuit measurements, whose bits it reads
    """

    contribution: Contribution
    wires: tuple[Hashable, ...]


@dataclass
class Group:
    """A measurement group that is being filled, with Pauli words that commute qubit by qubit.

    Attributes:
        basis: the Pauli that each wire is measured in
    """

    basis: dict[Hashable, str] = field(default_factory=dict)
    parts: list[Part] = field(default_factory=list)

    def accepts(self, word: PauliWord) -> bool:
        """Tell whether a word agrees with the basis on every wire that they share."""
        return all(self.basis.get(wire, letter) == letter for wire, letter in word.items())

    def add(self, word: PauliWord, parts: list[Part]) -> None:
        """Extend the basis by a word, and add the parts that read it."""
        self.basis.update(word)
        self.parts.extend(parts)


class ReadoutBuilder:
    """Collects features, then groups them into qubit-wise commuting settings."""

    def __init__(self) -> None:
        self._offsets: list[float] = []
        self._by_word: dict[PauliWord, list[Part]] = {}
        self._preferred: list[tuple[PauliWord, ...]] = []
        #: By its cache key, each operator that needs a basis of its own, with its parts.
        self._by_operator: dict[Hashable, tuple[Operator, list[Part]]] = {}
        self._mid_circuit: list[Part] = []

    def keep_together(self, groups: Iterable[Iterable[PauliWord]]) -> None:
        """Keep these words together, as far as they commute qubit-wise."""
        self._preferred.extend(tuple(group) for group in groups)

    def expectation(self, terms: Iterable[tuple[float, Measurable]]) -> None:
        """Add one feature: the expectation value of a sum of terms."""
        feature = len(self._offsets)
        self._offsets.append(0.0)
        for coefficient, operator in terms:
            if coefficient:
                self._add_term(feature, coefficient, operator)

    def _add_term(self, feature: int, coefficient: float, operator: Measurable) -> None:
        power = 1
        if isinstance(operator, Squared):
            operator = operator.base
            power = 2
        if isinstance(operator, MeasurementValue):
            values = np.array(list(operator.branches.values()), dtype=float) ** power
            diagonal = Diagonal(feature, coefficient * values)
            self._mid_circuit.append(Part(diagonal, tuple(operator.measurements)))
        elif not isinstance(operator, PauliWord):
            _check_width(len(operator.wires))
            values = eigenvalues(operator) ** power
            self._add_in_eigenbasis(operator, Diagonal(feature, coefficient * values))
        elif operator:
            part = Part(Parity(feature, coefficient), tuple(operator))
            self._by_word.setdefault(operator, []).append(part)
        else:  # the identity
            self._offsets[feature] += coefficient

    def distribution(self, source: Source, width: int) -> None:
        """Add the probabilities of the outcomes of ``source``, which has ``width`` bits."""
        _check_width(width)
        marginal = Marginal(feature=len(self._offsets))
        self._offsets.extend([0.0] * 2**width)
        if isinstance(source, list):
            measured = tuple(value.measurements[0] for value in source)
            self._mid_circuit.append(Part(marginal, measured))
        elif isinstance(source, tuple):
            self._add_in_z(Part(marginal, source))
        else:
            self._add_in_eigenbasis(source, marginal)

    def _add_in_eigenbasis(self, op: Operator, contribution: Contribution) -> None:
        """Put an operator into the computational basis if it is diagonal, or else into its own."""
        part = Part(contribution, tuple(op.wires))
        if not op.diagonalizing_gates():
            self._add_in_z(part)
            return
        _, parts = self._by_operator.setdefault(cache_key(op), (with_copied_arrays(op), []))
        parts.append(part)

    def _add_in_z(self, part: Part) -> None:
        word = PauliWord(dict.fromkeys(part.wires, "Z"))
        self._by_word.setdefault(word, []).append(part)

    def build(self) -> Readout:
        """Return the readout of everything that was added."""
        settings = [pauli_setting(group) for group in self._groups()]
        for op, parts in self._by_operator.values():
            settings.append(make_setting(ProbabilityMP(obs=op), list(op.wires), parts))
        if self._mid_circuit:
            with_repeats = (measure for part in self._mid_circuit for measure in part.wires)
            measured = list(dict.fromkeys(with_repeats))
            values = [MeasurementValue([measure]) for measure in measured]
            settings.append(make_setting(qml.probs(op=values), measured, self._mid_circuit))
        return Readout(tuple(settings), np.array(self._offsets), tuple(self._preferred))

    def _groups(self) -> list[Group]:
        """Group the Pauli words: as the user asked, or by graph colouring, or else greedily."""
        left = dict(self._by_word)
        groups: list[Group] = []
        for preferred in self._preferred:
            words = [word for word in dict.fromkeys(preferred) if word in left]
            groups.extend(_first_fit([], words, left))
        if not groups and 1 < len(left) <= _MOST_WORDS_TO_COLOUR:
            for colour in _colours(tuple(left)):
                groups.extend(_first_fit([], colour, left))
        longest_first = sorted(left, key=len, reverse=True)
        return _first_fit(groups, longest_first, left)


def _first_fit(
    groups: list[Group], words: Sequence[PauliWord], left: dict[PauliWord, list[Part]]
) -> list[Group]:
    """Move each word from ``left`` into the first group that accepts it, or into a new one."""
    for word in words:
        group = next((group for group in groups if group.accepts(word)), None)
        if group is None:
            group = Group()
            groups.append(group)
        group.add(word, left.pop(word))
    return groups


@lru_cache(maxsize=64)
def _colours(words: tuple[PauliWord, ...]) -> list[list[PauliWord]]:
    partition = qml.pauli.compute_partition_indices([word.operation() for word in words])
    return [[words[index] for index in indices] for indices in partition]


def pauli_setting(group: Group) -> Setting:
    """Return the setting that measures a group."""
    wires = list(group.basis)
    letters = "".join(group.basis.values())
    if not are_parities(group.parts):
        _check_width(len(wires))
    if set(letters) == {"Z"}:
        measurement = qml.probs(wires=wires)
    else:
        factors = [_PAULIS[letter](wires=[wire]) for wire, letter in group.basis.items()]
        measurement = qml.probs(op=qml.prod(*factors))
    return make_setting(measurement, wires, group.parts, letters=letters)


def are_parities(parts: Iterable[Part]) -> bool:
    """Tell whether some parts are all Pauli words, which need no table of their outcomes."""
    return all(isinstance(part.contribution, Parity) for part in parts)


def make_setting(
    measurement: ProbabilityMP,
    wires: Sequence[Hashable],
    parts: Iterable[Part],
    letters: str = "",
    entangles: bool = False,
) -> Setting:
    """Return the setting in which ``measurement`` gives one bit for each of ``wires``."""
    position = {wire: index for index, wire in enumerate(wires)}
    placed = [
        part.contribution._replace(positions=tuple(position[wire] for wire in part.wires))
        for part in parts
    ]
    return Setting(
        measurement,
        width=len(wires),
        parities=tuple(part for part in placed if isinstance(part, Parity)),
        diagonals=tuple(part for part in placed if isinstance(part, Diagonal)),
        marginals=tuple(part for part in placed if isinstance(part, Marginal)),
        letters=letters,
        entangles=entangles,
    )


def _check_width(width: int) -> None:
    what = "wires measured together with qml.probs or an observable that is not a Pauli word"
    check_limit(width, MAX_PROBS_WIRES, what, "Measure fewer wires, or only Pauli words.")
