"""Form the measurement groups of the lean plan: heaviest terms first, and shared among groups.

Sorted insertion is from Crawford et al., arXiv:1908.06942, and shared terms are from Yen et al.,
arXiv:2201.01471.
"""

from collections.abc import Hashable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Group, Part, are_parities, pauli_setting
from pennylane_icans.circuits.readout import Diagonal, Parity, Readout, Setting
from pennylane_icans.planning.lean.clifford import clifford_setting

#: Pauli words, each with what it adds to the features.
Words = dict[PauliWord, list[Part]]
#: For each wire or mid-circuit measurement, the Paulis that a contribution may hold there.
Support = dict[Hashable, str]
#: How often the shares of a term are refitted to the shots that they imply for its groups.
_SHARING_ROUNDS = 2


class Regrouped(NamedTuple):
    """A readout, with the support of each contribution of each of its settings in turn."""

    readout: Readout
    supports: list[Support]


def regroup(readout: Readout) -> Regrouped:
    """Return a readout of the same features whose measurement groups need fewer shots."""
    words = _words(readout)
    settings: list[Setting] = []
    supports: list[Support] = []
    groups: list[Group] = []
    home: dict[PauliWord, int] = {}  # the first group of each word

    for preferred in readout.preferred:
        left = [word for word in dict.fromkeys(preferred) if word in words and word not in home]
        if _needs_entangling(left, words):
            parts = {word: words.pop(word) for word in left}
            settings.append(clifford_setting(parts))
            supports += [dict(word) for word in left for _ in parts[word]]
        else:
            _insert(left, groups, home, first=len(groups))

    weights = {word: _weight(parts) for word, parts in words.items()}
    heaviest_first = sorted(words, key=weights.__getitem__, reverse=True)
    _insert(heaviest_first, groups, home)
    shares = _shares(heaviest_first, words, weights, groups, home)
    for word, of_groups in zip(heaviest_first, shares):
        for index in np.flatnonzero(of_groups).tolist():
            groups[index].parts += [_scaled(part, of_groups[index]) for part in words[word]]

    in_other_bases = [setting for setting in readout.settings if not setting.letters]
    for setting in [*map(pauli_setting, groups), *in_other_bases]:
        settings.append(setting)
        supports += _supports(setting)
    return Regrouped(Readout(tuple(settings), readout.offsets), supports)


def _words(readout: Readout) -> Words:
    """Take apart the settings of a readout that measure Paulis."""
    words: Words = {}
    for setting in readout.settings:
        if not setting.letters:
            continue
        wires = setting.measurement.wires.tolist()
        for contribution in setting.contributions:
            letters = {wires[bit]: setting.letters[bit] for bit in contribution.positions}
            part = Part(contribution._replace(positions=()), tuple(letters))
            words.setdefault(PauliWord(letters), []).append(part)
    return words


def _weight(parts: list[Part]) -> float:
    """Add up the most that one shot of each part can add to a feature."""
    sizes = []
    for contribution, _ in parts:
        if isinstance(contribution, Parity):
            sizes.append(np.abs(contribution.coefficient))
        elif isinstance(contribution, Diagonal):
            sizes.append(np.abs(contribution.values).max())
        else:
            sizes.append(1.0)
    return float(sum(sizes))


def _needs_entangling(group: list[PauliWord], words: Words) -> bool:
    """Return whether a group commutes, but not qubit by qubit, and so needs a Clifford circuit."""
    clashes = [_count_clashes(first, second) for first, second in combinations(group, 2)]
    all_commute = all(count % 2 == 0 for count in clashes)
    return any(clashes) and all_commute and all(are_parities(words[word]) for word in group)


def _count_clashes(first: PauliWord, second: PauliWord) -> int:
    """Count the wires on which two words hold different Paulis."""
    return sum(second[wire] not in ("I", letter) for wire, letter in first.items())


def _insert(
    words: list[PauliWord], groups: list[Group], home: dict[PauliWord, int], first: int = 0
) -> None:
    """Put each new word into the first group, from ``first`` on, that it commutes with by qubit."""
    for word in words:
        if word in home:
            continue
        fitting = (index for index in range(first, len(groups)) if groups[index].accepts(word))
        home[word] = next(fitting, len(groups))
        if home[word] == len(groups):
            groups.append(Group())
        groups[home[word]].add(word, [])


def _shares(
    order: list[PauliWord],
    words: Words,
    weights: dict[PauliWord, float],
    groups: list[Group],
    home: dict[PauliWord, int],
) -> np.ndarray:
    """Add each word to all groups that accept it, and return its (words, groups) share in each.

    A group's share follows its shots. The diagonal words of one group stay together. Near a basis
    state, as for a molecule, their noise largely cancels there, and would not if they were apart.
    """
    shares = np.eye(len(groups))[[home[word] for word in order]]
    is_read = shares.copy()
    for row, word in enumerate(order):
        is_diagonal = set(word.values()) == {"Z"}
        if is_diagonal or not are_parities(words[word]):
            continue
        for column, group in enumerate(groups):
            if group.accepts(word):
                group.add(word, [])
                is_read[row, column] = 1

    size = np.array([weights[word] for word in order])[:, None]
    largest = size.max(initial=0) or 1.0
    size = np.maximum(size / largest, 1e-100)  # so that no square overflows or vanishes
    for _ in range(_SHARING_ROUNDS):
        shots_of_groups = np.sqrt(((shares * size) ** 2).sum(axis=0))
        shares = is_read * shots_of_groups
        shares /= shares.sum(axis=1, keepdims=True)
    return shares


def _scaled(part: Part, share: float) -> Part:
    """Return a share of a part. Only Pauli words are ever shared."""
    if share == 1:
        return part
    parity = part.contribution
    assert isinstance(parity, Parity)
    return Part(Parity(parity.feature, parity.coefficient * share), part.wires)


def _supports(setting: Setting) -> list[Support]:
    """Return the Paulis that each contribution of a setting may hold on each of its wires."""
    measurement = setting.measurement
    if measurement.mv is None:
        wires = measurement.wires.tolist()
    else:
        wires = [value.measurements[0] for value in measurement.mv]
    letters = setting.letters or ["XYZ"] * setting.width
    supports = []
    for contribution in setting.contributions:
        # A table of values is a sum of words, some of which leave a wire alone.
        also = "" if isinstance(contribution, Parity) else "I"
        supports.append({wires[bit]: also + letters[bit] for bit in contribution.positions})
    return supports
