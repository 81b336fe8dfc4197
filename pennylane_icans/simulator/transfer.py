"""Pauli transfer matrices: how a gate or a channel acts on the Pauli expectations of a state."""

from collections.abc import Hashable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from pennylane_icans.operators import pauli_basis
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
    positions = tuple(wires.index(wire) for wire in transfer.wires)
    entries, is_kept = _embedding(positions, len(wires))
    return np.where(is_kept, transfer.matrices[0].take(entries), 0.0)


@cache
def _embedding(positions: tuple[int, ...], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Describe a map on some of ``width`` wires as a matrix on all of them.

    Returns:
        the flat index into the small matrix of each entry, and whether that entry is used at all,
        as it is where the other wires keep their Paulis
    """
    digits = np.indices((4,) * width).reshape(width, -1)
    small = np.ravel_multi_index(tuple(digits[list(positions)]), (4,) * len(positions))
    others = np.delete(digits, positions, axis=0)
    is_kept = (others[:, :, None] == others[:, None, :]).all(axis=0)
    return small[:, None] * 4 ** len(positions) + small, is_kept
