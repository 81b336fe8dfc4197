"""Sorts the words of an observable into the units that the focused plan reads or leaves out.

Words that differ only in their Zs form a *bundle*. Near a basis state their noise largely cancels,
so they are always read together. Bundles that flip the same qubits form a *family*. Their signals
cancel or add up, so they are chosen together, although they need different measurement groups.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Group, Part, pauli_setting
from pennylane_icans.circuits.readout import Parity, Readout
from pennylane_icans.circuits.terms import TermReadout

#: The coefficient of each of some Pauli words.
Words = dict[PauliWord, float]


class Bundles(NamedTuple):
    """An observable in bundles. Bundle 0 holds the diagonal words, and has group 0 to itself.

    Attributes:
        readout: its measurement groups, in which each bundle is one term
        words: for each bundle, the coefficient of each word
        group: the measurement group of each bundle
    """

    readout: TermReadout
    words: list[Words]
    group: np.ndarray


def pauli_words(readout: Readout) -> Words | None:
    """Return the words of a readout with one feature, or None if it holds anything else."""
    words: Words = {}
    for setting in readout.settings:
        if setting.diagonals or setting.marginals or not setting.letters:
            return None
        wires = setting.measurement.wires.tolist()
        for _, coefficient, positions in setting.parities:
            word = PauliWord({wires[bit]: setting.letters[bit] for bit in positions})
            words[word] = words.get(word, 0.0) + coefficient
    return {word: coefficient for word, coefficient in words.items() if coefficient}


def has_entangling_groups(readout: Readout) -> bool:
    """Tell whether the user has grouped words that differ on a wire. The lean plan honours that."""
    for group in readout.preferred:
        wires_with_letters = {item for word in group for item in word.items()}
        wires = {wire for wire, _ in wires_with_letters}
        if len(wires_with_letters) > len(wires):
            return True
    return False


def bundle(words: Words, offsets: np.ndarray) -> Bundles:
    """Group the bundles by falling weight. Some of the words must be diagonal."""
    by_pattern: dict[frozenset[tuple[Hashable, str]], Words] = {}
    for word, coefficient in words.items():
        pattern = frozenset((wire, letter) for wire, letter in word.items() if letter != "Z")
        by_pattern.setdefault(pattern, {})[word] = coefficient
    diagonal = by_pattern.pop(frozenset())
    heaviest_first = sorted(by_pattern.values(), key=_squared_weight, reverse=True)
    wires = list(dict.fromkeys(wire for word in words for wire in word))
    groups = [[diagonal], *_first_fit(heaviest_first, wires)]

    settings = []
    terms = []  # for each group, the bundle of each of its words
    bundles: list[Words] = []
    for members in groups:
        group = Group()
        for member in members:
            for word, coefficient in member.items():
                group.add(word, [Part(Parity(0, coefficient), tuple(word))])
        settings.append(pauli_setting(group))
        numbers = len(bundles) + np.arange(len(members))
        terms.append(np.repeat(numbers, [len(member) for member in members]))
        bundles += members
    whole = Readout(tuple(settings), offsets)
    return Bundles(
        readout=TermReadout(whole.settings, offsets, whole=whole, terms=tuple(terms)),
        words=bundles,
        group=np.repeat(np.arange(len(groups)), [len(members) for members in groups]),
    )


def _squared_weight(words: Words) -> float:
    return sum(coefficient * coefficient for coefficient in words.values())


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
