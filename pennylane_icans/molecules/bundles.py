"""Sorts the words of an observable into the units that the focused plan reads or leaves out.

Words that differ only in their Zs form a *bundle*. Near a basis state their noise largely cancels,
so they are always read together. Bundles that flip the same qubits form a *family*. Their signals
cancel or add up, so they are chosen together, although they need different measurement groups.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Group, Part, pauli_setting
from pennylane_icans.circuits.readout import Readout
from pennylane_icans.circuits.terms import TermReadout


class Bundles(NamedTuple):
    """An observable in bundles. Bundle 0 holds the diagonal words, and has group 0 to itself.

    Attributes:
        readout: its measurement groups, in which each bundle is one term
        words: for each bundle, the coefficient of each word
        group: the measurement group of each bundle
    """

    readout: TermReadout
    words: list[dict[PauliWord, float]]
    group: np.ndarray


def pauli_words(readout: Readout) -> dict[PauliWord, float] | None:
    """Return the words of a readout with one feature, or None if it holds anything else."""
    words: dict[PauliWord, float] = {}
    for setting in readout.settings:
        if setting.diagonals or setting.marginals or not setting.letters:
            return None
        wires = setting.measurement.wires.tolist()
        for _, coefficient, positions in setting.parities:
            word = PauliWord({wires[k]: setting.letters[k] for k in positions})
            words[word] = words.get(word, 0.0) + coefficient
    return {word: coefficient for word, coefficient in words.items() if coefficient}


def has_entangling_groups(readout: Readout) -> bool:
    """Tell whether the user has grouped words that differ on a wire. The lean plan honours that."""
    letters = ({item for word in group for item in word.items()} for group in readout.preferred)
    return any(len(own) > len(dict(own)) for own in letters)


def bundle(words: dict[PauliWord, float], offsets: np.ndarray) -> Bundles:
    """Group the bundles by falling weight. Some of the words must be diagonal."""
    by_pattern: dict[Any, dict[PauliWord, float]] = {}
    for word, coefficient in words.items():
        pattern = frozenset(item for item in word.items() if item[1] != "Z")
        by_pattern.setdefault(pattern, {})[word] = coefficient
    members, bases = [[by_pattern.pop(frozenset())]], np.zeros((2, len(by_pattern)), np.int64)
    wires = dict.fromkeys(wire for word in words for wire in word)
    bit = {wire: 1 << k for k, wire in enumerate(wires)}
    # The basis of a group is the set of its wires that hold X or Y, and of those with Y or Z.
    for own in sorted(by_pattern.values(), key=lambda own: -sum(c * c for c in own.values())):
        letters = {wire: letter for word in own for wire, letter in word.items()}
        x, z = (sum(bit[w] for w, letter in letters.items() if letter in s) for s in ("XY", "YZ"))
        clashes = ((bases[0] ^ x) | (bases[1] ^ z)) & (bases[0] | bases[1]) & (x | z)
        place = int(np.argmax(clashes == 0))
        bases[:, place] |= [x, z]
        if place + 1 == len(members):
            members.append([])
        members[place + 1].append(own)

    settings, terms, count = [], [], 0
    for bundles in members:
        group = Group()
        for word, coefficient in (item for own in bundles for item in own.items()):
            group.add(word, [Part("parities", (0, coefficient), tuple(word))])
        settings.append(pauli_setting(group))
        terms.append(count + np.repeat(np.arange(len(bundles)), [len(own) for own in bundles]))
        count += len(bundles)
    whole = Readout(tuple(settings), offsets)
    return Bundles(
        TermReadout(whole.settings, offsets, whole=whole, terms=tuple(terms)),
        [own for bundles in members for own in bundles],
        np.repeat(np.arange(len(members)), [len(bundles) for bundles in members]),
    )
