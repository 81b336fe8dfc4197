"""Pauli transfer matrices: how a gate or a channel acts on the Pauli expectations of a state."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pennylane_icans.operators import pauli_basis
from pennylane_icans.simulator.indexing import offsets
from pennylane_icans.simulator.lowering import Primitive


class Transfer(NamedTuple):
    """The matrix ``sum(cos(frequencies[j] * angle + phases[j]) * matrices[j])`` on some wires.

    Attributes:
        slot: which angle that is; negative for a fixed map, which has one term
    """

    wires: tuple[Hashable, ...]
    matrices: np.ndarray
    frequencies: list[float]
    phases: list[float]
    slot: int

    @classmethod
    def of(cls, primitive: Primitive) -> Transfer:
        """Return the transfer matrix of a primitive, as a Fourier series in its angle."""
        basis = pauli_basis(len(primitive.wires))
        flat = basis.reshape(len(basis), -1)

        def sandwich(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return flat.conj() @ np.kron(left, right.conj()) @ flat.T / len(left)

        steady = sum(sandwich(matrix, matrix) for matrix in primitive.matrices)
        matrices = [np.real(steady)]
        frequencies = [0.0]
        phases = [0.0]
        if primitive.slot >= 0:
            waves: dict[float, np.ndarray] = {}
            terms = list(zip(primitive.frequencies, primitive.matrices))
            for (high, left), (low, right) in product(terms, repeat=2):
                if high > low:
                    gap = round(high - low, 14)
                    waves[gap] = waves.get(gap, 0) + 2 * sandwich(left, right)
            for gap, wave in waves.items():
                matrices += [wave.real, wave.imag]
                frequencies += [gap, gap]
                phases += [0.0, np.pi / 2]
        return cls(primitive.wires, np.array(matrices), frequencies, phases, primitive.slot)

    def matrix(self, angles: Sequence[float]) -> np.ndarray:
        """Return the matrix at the angle in its slot."""
        if self.slot < 0:
            return self.matrices[0]
        factors = np.cos(np.multiply(self.frequencies, angles[self.slot]) + self.phases)
        return np.tensordot(factors, self.matrices, 1)


def fuse(transfers: Sequence[Transfer]) -> list[Transfer]:
    """Multiply each fixed map into a neighbour that acts on all of its wires."""
    into_earlier = _fuse_in_order(transfers, is_reversed=False)
    return _fuse_in_order(into_earlier[::-1], is_reversed=True)[::-1]


def _fuse_in_order(transfers: Sequence[Transfer], is_reversed: bool) -> list[Transfer]:
    kept: list[Transfer] = []
    latest: dict[Hashable, int] = {}  # for each wire, the last in ``kept`` that acts on it
    for transfer in transfers:
        index = latest.get(transfer.wires[0])
        is_covered = all(latest.get(wire) == index for wire in transfer.wires)
        if index is None or transfer.slot >= 0 or not is_covered:
            latest.update(dict.fromkeys(transfer.wires, len(kept)))
            kept.append(transfer)
            continue
        host = kept[index]
        matrix = _embedded(transfer, host.wires)
        matrices = host.matrices @ matrix if is_reversed else matrix @ host.matrices
        kept[index] = host._replace(matrices=matrices)
    return kept


def _embedded(transfer: Transfer, wires: tuple[Hashable, ...]) -> np.ndarray:
    """Return the matrix of a fixed map on a larger set of wires."""
    if transfer.wires == wires:
        return np.ascontiguousarray(transfer.matrices[0])
    rest = [wire for wire in wires if wire not in transfer.wires]
    order = offsets([*transfer.wires, *rest], list(wires), 4)
    matrix = np.empty((len(order), len(order)))
    matrix[order[:, None], order] = np.kron(transfer.matrices[0], np.eye(4 ** len(rest)))
    return matrix
