"""Form the measurement groups of the lean plan: heaviest terms first, and shared among groups.

Sorted insertion is from Crawford et al., arXiv:1908.06942, and shared terms are from Yen et al.,
arXiv:2201.01471.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from pennylane.pauli import PauliWord

from pennylane_icans.circuits.grouping import Group, Part, pauli_setting
from pennylane_icans.circuits.readout import Readout, Setting
from pennylane_icans.planning.lean.clifford import clifford_setting

Words = dict[PauliWord, list[Part]]
#: For each wire or mid-circuit measurement, the Paulis that a part of a setting may hold there.
Support = dict[Any, str]
_KINDS = ("parities", "diagonals", "marginals")
#: How often the shares of a term are refitted to the shots that they imply for its groups.
_SHARING_ROUNDS = 2


class Regrouped(NamedTuple):
    """A readout, with the support of each setting's parities, diagonals and marginals in turn."""

    readout: Readout
    supports: list[list[Support]]


def regroup(readout: Readout) -> Regrouped:
    """Return a readout of the same features whose measurement groups need fewer shots."""
    words = _words(readout)
    made: list[tuple[Setting, list[Support]]] = []
    groups: list[Group] = []
    home: dict[PauliWord, int] = {}
    for preferred in readout.preferred:
        own = [word for word in dict.fromkeys(preferred) if word in words and word not in home]
        if _needs_entangling(own, words):
            parts = {word: words.pop(word) for word in own}
            supports = [dict(word) for word in own for _ in parts[word]]
            made.append((clifford_setting(parts), supports))
        else:
            _insert(own, groups, home, first=len(groups))
    weights = {word: _weight(parts) for word, parts in words.items()}
    _insert(sorted(words, key=weights.__getitem__, reverse=True), groups, home)
    _share_terms(words, weights, groups, home)
    plain = [*map(pauli_setting, groups), *(s for s in readout.settings if not s.letters)]
    made += [(setting, _supports(setting)) for setting in plain]
    settings = tuple(setting for setting, _ in made)
    return Regrouped(Readout(settings, readout.offsets), [supports for _, supports in made])


def _words(readout: Readout) -> Words:
    """Return the Pauli words of a readout, each with what it adds to the features."""
    words: Words = {}
    for setting in (s for s in readout.settings if s.letters):
        wires = setting.measurement.wires.tolist()
        for kind in _KINDS:
            for *head, positions in getattr(setting, kind):
                word = PauliWord({wires[k]: setting.letters[k] for k in positions})
                part = Part(kind, tuple(head), tuple(wires[k] for k in positions))
                words.setdefault(word, []).append(part)
    return words


def _weight(parts: list[Part]) -> float:
    sizes = (1.0 if part.kind == "marginals" else np.abs(part.head[1]).max() for part in parts)
    return float(sum(sizes))


def _are_parities(parts: list[Part]) -> bool:
    return all(part.kind == "parities" for part in parts)


def _needs_entangling(own: list[PauliWord], words: Words) -> bool:
    """Return whether a group commutes, but not qubit by qubit, and so needs a Clifford circuit."""
    clashes = [sum(b[w] not in ("I", p) for w, p in a.items()) for a, b in combinations(own, 2)]
    commute = not any(count % 2 for count in clashes)
    return any(clashes) and commute and all(_are_parities(words[word]) for word in own)


def _insert(
    words: list[PauliWord], groups: list[Group], home: dict[PauliWord, int], first: int = 0
) -> None:
    """Put each new word into the first group, from ``first`` on, that it commutes with by qubit."""
    for word in words:
        if word not in home:
            fits = (k for k in range(first, len(groups)) if groups[k].accepts(word))
            home[word] = next(fits, len(groups))
            if home[word] == len(groups):
                groups.append(Group())
            groups[home[word]].add(word, [])


def _share_terms(
    words: Words, weights: dict[PauliWord, float], groups: list[Group], home: dict[PauliWord, int]
) -> None:
    """Split each coefficient among the groups that can measure its word, by their shots.

    The diagonal words of one group stay together. Near a basis state, as for a molecule, their
    noise largely cancels there, and would not if they were measured apart.
    """
    order = sorted(words, key=weights.__getitem__, reverse=True)
    reads = np.zeros((len(order), len(groups)))
    for row, word in zip(reads, order):
        row[home[word]] = 1
        if _are_parities(words[word]) and set(word.values()) != {"Z"}:
            for k, group in enumerate(groups):
                if group.accepts(word):
                    group.add(word, [])
                    row[k] = 1
    size = np.array([weights[word] for word in order])[:, None]
    size = np.maximum(size / (size.max(initial=0) or 1.0), 1e-100)
    shares = np.eye(len(groups))[[home[word] for word in order]]
    for _ in range(_SHARING_ROUNDS):
        shares = reads * np.sqrt(((shares * size) ** 2).sum(axis=0))
        shares /= shares.sum(axis=1, keepdims=True)
    for word, row in zip(order, shares):
        for k in np.flatnonzero(row).tolist():
            groups[k].parts += [
                part
                if row[k] == 1
                else Part(part.kind, (part.head[0], part.head[1] * row[k]), part.wires)
                for part in words[word]
            ]


def _supports(setting: Setting) -> list[Support]:
    """Return the Paulis that each part of a setting may hold on each of its wires."""
    measurement = setting.measurement
    if measurement.mv is None:
        wires = measurement.wires.tolist()
    else:
        wires = [value.measurements[0] for value in measurement.mv]
    letters = setting.letters or ["XYZ"] * setting.width
    exact = [{wires[k]: letters[k] for k in part[-1]} for part in setting.parities]
    others: Any = (*setting.diagonals, *setting.marginals)
    return exact + [{wires[k]: "I" + letters[k] for k in part[-1]} for part in others]
