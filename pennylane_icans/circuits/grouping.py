"""Sort the terms that a tape measures into as few measurement groups as can serve them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.ops import MeasurementValue, Prod
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.readout import Readout, Setting
from pennylane_icans.limits import MAX_PROBS_WIRES, check_limit
from pennylane_icans.operators import cache_key, with_copied_arrays

_PAULIS = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}
#: Graph colouring finds few groups, but takes time and memory as the square of the words.
_MOST_WORDS_TO_COLOUR = 1000


class Squared(NamedTuple):
    """The square of an operator, which is read from the same shots as the operator."""

    base: Any


def eigenvalues(op: Any) -> np.ndarray:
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


@dataclass(frozen=True)
class Part:
    """One contribution to a feature. ``kind`` names its list in a ``Setting``.

    ``head`` is its entry in that list without the last item, which ``wires`` will become.
    """

    kind: str
    head: tuple[Any, ...]
    wires: tuple[Any, ...]


@dataclass
class Group:
    """A measurement group: Pauli words that commute qubit by qubit."""

    basis: dict[Any, str] = field(default_factory=dict)
    parts: list[Part] = field(default_factory=list)

    def accepts(self, word: PauliWord) -> bool:
        return all(self.basis.get(wire, letter) == letter for wire, letter in word.items())

    def add(self, word: PauliWord, parts: list[Part]) -> None:
        self.basis.update(word)
        self.parts.extend(parts)


class ReadoutBuilder:
    """Collects features, then groups them into qubit-wise commuting settings."""

    def __init__(self) -> None:
        self._offsets: list[float] = []
        self._by_word: dict[PauliWord, list[Part]] = {}
        self._preferred: list[list[PauliWord]] = []
        self._own_basis: dict[Hashable, tuple[Any, list[Part]]] = {}
        self._mid_circuit: list[Part] = []

    def keep_together(self, groups: Iterable[Iterable[PauliWord]]) -> None:
        """Keep these words together, as far as they commute qubit-wise."""
        self._preferred.extend(list(group) for group in groups)

    def expectation(self, terms: Iterable[tuple[float, Any]]) -> None:
        """Add one feature: the expectation value of a sum of terms."""
        feature = len(self._offsets)
        self._offsets.append(0.0)
        for coefficient, operator in terms:
            if not coefficient:
                continue
            base, power = (operator.base, 2) if isinstance(operator, Squared) else (operator, 1)
            if isinstance(base, MeasurementValue):
                values = np.array(list(base.branches.values()), dtype=float) ** power
                head = feature, coefficient * values
                self._mid_circuit.append(Part("diagonals", head, tuple(base.measurements)))
            elif not isinstance(base, PauliWord):
                _check_width(len(base.wires))
                self._place(base, "diagonals", (feature, coefficient * eigenvalues(base) ** power))
            elif base:
                part = Part("parities", (feature, coefficient), tuple(base))
                self._by_word.setdefault(base, []).append(part)
            else:
                self._offsets[feature] += coefficient

    def distribution(self, source: Any, width: int) -> None:
        """Add the probabilities of an operator's outcomes, of wires or of mid-circuit results."""
        _check_width(width)
        head = (len(self._offsets),)
        self._offsets.extend([0.0] * 2**width)
        if isinstance(source, list):
            measured = tuple(value.measurements[0] for value in source)
            self._mid_circuit.append(Part("marginals", head, measured))
        elif isinstance(source, tuple):
            self._add_in_z(Part("marginals", head, source))
        else:
            self._place(source, "marginals", head)

    def _place(self, op: Any, kind: str, head: tuple[Any, ...]) -> None:
        """Put an operator into the computational basis if it is diagonal, or else into its own."""
        part = Part(kind, head, tuple(op.wires))
        if op.diagonalizing_gates():
            kept = with_copied_arrays(op)
            self._own_basis.setdefault(cache_key(op), (kept, []))[1].append(part)
        else:
            self._add_in_z(part)

    def _add_in_z(self, part: Part) -> None:
        self._by_word.setdefault(PauliWord(dict.fromkeys(part.wires, "Z")), []).append(part)

    def build(self) -> Readout:
        """Return the readout of everything that was added."""
        settings = [pauli_setting(group) for group in self._groups()]
        for op, parts in self._own_basis.values():
            settings.append(make_setting(ProbabilityMP(obs=op), list(op.wires), parts))
        if self._mid_circuit:
            measured = list(dict.fromkeys(m for part in self._mid_circuit for m in part.wires))
            values = [MeasurementValue([m]) for m in measured]
            settings.append(make_setting(qml.probs(op=values), measured, self._mid_circuit))
        return Readout(tuple(settings), np.array(self._offsets), tuple(map(tuple, self._preferred)))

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
        return _first_fit(groups, sorted(left, key=len, reverse=True), left)


def _first_fit(
    groups: list[Group], words: Sequence[PauliWord], left: dict[PauliWord, list[Part]]
) -> list[Group]:
    """Move each word from ``left`` into the first group that accepts it, or into a new one."""
    for word in words:
        group = next((group for group in groups if group.accepts(word)), None)
        if group is None:
            groups.append(group := Group())
        group.add(word, left.pop(word))
    return groups


@lru_cache(maxsize=64)
def _colours(words: tuple[PauliWord, ...]) -> list[list[PauliWord]]:
    partition = qml.pauli.compute_partition_indices([word.operation() for word in words])
    return [[words[index] for index in indices] for indices in partition]


def pauli_setting(group: Group) -> Setting:
    """Return the setting that measures a group."""
    if any(part.kind != "parities" for part in group.parts):
        _check_width(len(group.basis))
    if set(group.basis.values()) == {"Z"}:
        measurement = qml.probs(wires=list(group.basis))
    else:
        factors = [_PAULIS[letter](wires=[wire]) for wire, letter in group.basis.items()]
        measurement = qml.probs(op=qml.prod(*factors))
    return make_setting(
        measurement, list(group.basis), group.parts, letters="".join(group.basis.values())
    )


def make_setting(measurement: Any, wires: list[Any], parts: list[Part], **basis: Any) -> Setting:
    """Return the setting in which ``measurement`` gives one bit for each of ``wires``."""
    setting = Setting(measurement, len(wires), **basis)
    position = {wire: index for index, wire in enumerate(wires)}
    for part in parts:
        getattr(setting, part.kind).append((*part.head, tuple(position[w] for w in part.wires)))
    return setting


def _check_width(width: int) -> None:
    what = "wires measured together with qml.probs or an observable that is not a Pauli word"
    check_limit(width, MAX_PROBS_WIRES, what, "Measure fewer wires, or only Pauli words.")
