"""Sorts the words of an observable into the units that the focused plan reads or leaves out.

Words that differ only in their Zs form a *bundle*. Near a basis state their noise largely cancels,
so they are always read together. Bundles that flip the same qubits form a *family*. Their signals
cancel or add up, so they are chosen together, although they need different measurement groups.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Group, Part, pauli_setting
from pennylane_icans.circuits.readout import Parity, Readout, Setting
from pennylane_icans.circuits.terms import TermReadout
from pennylane_icans.memo import Memo
from pennylane_icans.planning.lean.regrouping import Support

#: For each of some Pauli words, its coefficient in each feature that has it.
Words = dict[PauliWord, dict[int, float]]


@dataclass(frozen=True, eq=False)
class Bundles:
    """Some features in bundles. Bundle 0 holds the diagonal words, and has group 0 to itself.

    Attributes:
        readout: their measurement groups. A term is what one bundle adds to one feature.
        words: those of each bundle
        group: the measurement group of each bundle
        bundle_of_term: the bundle of each term of ``readout``
    """

    readout: TermReadout
    words: list[Words]
    group: np.ndarray
    bundle_of_term: np.ndarray
    _settings: Memo[Setting] = field(default_factory=lambda: Memo(2048), init=False, repr=False)

    @cached_property
    def supports(self) -> list[Support]:
        """The Pauli that each word holds on each of its wires."""
        return [dict(word) for members in self.words for word in members]

    @cached_property
    def flips_several_qubits(self) -> bool:
        """Whether any word does, as in the Hamiltonian of a molecule."""
        return any(sum(letter != "Z" for letter in word.values()) > 1 for word in self.supports)

    def setting(self, bundles: np.ndarray) -> Setting:
        """Return the setting that reads just some bundles, which must share a group."""
        members = [self.words[bundle] for bundle in bundles]
        return self._settings.get(bundles.tobytes(), lambda: _setting(members))


_known: WeakKeyDictionary[Readout, Bundles | str] = WeakKeyDictionary()


def bundles_of(readout: Readout) -> Bundles | str:
    """Return the bundles of a readout, or say why it has none."""
    if readout not in _known:
        _known[readout] = _new_bundles(readout)
    return _known[readout]


def _new_bundles(readout: Readout) -> Bundles | str:
    words = _pauli_words(readout)
    if not words:
        return "it measures something other than sums of Pauli words"
    if _has_entangling_groups(readout):
        return 'its terms are grouped with grouping_type="commuting"'
    by_pattern: dict[frozenset[tuple[Hashable, str]], Words] = {}
    for word, coefficients in words.items():
        pattern = frozenset((wire, letter) for wire, letter in word.items() if letter != "Z")
        by_pattern.setdefault(pattern, {})[word] = coefficients
    if frozenset() not in by_pattern:
        return "it has no diagonal terms, which give the curvature"
    diagonal = by_pattern.pop(frozenset())
    heaviest_first = sorted(by_pattern.values(), key=_squared_weight, reverse=True)
    wires = list(dict.fromkeys(wire for word in words for wire in word))
    return _in_groups([[diagonal], *_first_fit(heaviest_first, wires)], readout.offsets)


def _pauli_words(readout: Readout) -> Words:
    """Return the words of a readout, or none if it holds anything else."""
    words: Words = {}
    for setting in readout.settings:
        if setting.diagonals or setting.marginals or not setting.letters:
            return {}
        wires = setting.measurement.wires.tolist()
        for feature, coefficient, positions in setting.parities:
            word = PauliWord({wires[bit]: setting.letters[bit] for bit in positions})
            of_word = words.setdefault(word, {})
            of_word[feature] = of_word.get(feature, 0.0) + coefficient
    return {word: of_word for word, of_word in words.items() if any(of_word.values())}


def _has_entangling_groups(readout: Readout) -> bool:
    """Tell whether the user has grouped words that differ on a wire. The lean plan honours that."""
    for group in readout.preferred:
        wires_with_letters = {item for word in group for item in word.items()}
        wires = {wire for wire, _ in wires_with_letters}
        if len(wires_with_letters) > len(wires):
            return True
    return False


def _in_groups(groups: list[list[Words]], offsets: np.ndarray) -> Bundles:
    """Number the bundles of some measurement groups, and their terms."""
    bundles: list[Words] = []
    numbers: dict[tuple[int, int], int] = {}  # the term of each bundle and feature
    terms = []  # for each group, the term of each of its contributions
    for members in groups:
        of_group = []
        for bundle, words in enumerate(members, start=len(bundles)):
            features = [feature for of_word in words.values() for feature in of_word]
            of_group += [numbers.setdefault((bundle, each), len(numbers)) for each in features]
        terms.append(np.array(of_group))
        bundles += members
    whole = Readout(tuple(map(_setting, groups)), offsets)
    return Bundles(
        readout=TermReadout(whole.settings, offsets, whole=whole, terms=tuple(terms)),
        words=bundles,
        group=np.repeat(np.arange(len(groups)), [len(members) for members in groups]),
        bundle_of_term=np.array([bundle for bundle, _ in numbers]),
    )


def _setting(bundles: list[Words]) -> Setting:
    group = Group()
    for words in bundles:
        for word, of_word in words.items():
            group.add(word, [Part(Parity(*item), tuple(word)) for item in of_word.items()])
    return pauli_setting(group)


def _squared_weight(words: Words) -> float:
    return sum(value * value for of_word in words.values() for value in of_word.values())


def _first_fit(bundles: list[Words], wires: list[Hashable]) -> list[list[Words]]:
    """Put each bundle into the first group that it commutes with, qubit by qubit.

    A basis is two sets of wires, each as the bits of an integer: ``x`` has those that hold X or Y,
    and ``z`` those that hold Y or Z.
    """
    bit = {wire: 1 << index for index, wire in enumerate(wires)}
    x_of_groups = np.zeros(len(bundles), dtype=np.int64)
    z_of_groups = np.zeros(len(bundles), dtype=np.int64)
    groups: list[list[Words]] = []
    for words in bundles:
        letters = {wire: letter for word in words for wire, letter in word.items()}
        x = sum(bit[wire] for wire, letter in letters.items() if letter in "XY")
        z = sum(bit[wire] for wire, letter in letters.items() if letter in "YZ")
        shared_wires = (x_of_groups | z_of_groups) & (x | z)
        differing_wires = (x_of_groups ^ x) | (z_of_groups ^ z)
        index = int(np.argmax((shared_wires & differing_wires) == 0))
        x_of_groups[index] |= x
        z_of_groups[index] |= z
        if index == len(groups):
            groups.append([])
        groups[index].append(words)
    return groups
