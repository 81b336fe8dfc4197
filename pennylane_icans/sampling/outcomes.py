"""The bit strings that a device returns for a circuit, and where that circuit is in its batch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pennylane_icans.sampling.schedule import divide_up


class Outcomes(NamedTuple):
    """What the shots of one circuit gave.

    Attributes:
        bits: (outcomes, measured bits). An outcome may be listed more than once.
        counts: the shots of each
    """

    bits: np.ndarray
    counts: np.ndarray

    @classmethod
    def of_samples(cls, samples: ArrayLike, width: int) -> Outcomes:
        """Make the outcomes from one row of bits for each shot."""
        bits = np.asarray(samples).reshape(-1, width)
        if not ((bits == 0) | (bits == 1)).all():
            raise RuntimeError("The device returned samples that are not bits. Use another device.")
        return cls(bits.astype(np.uint8), np.ones(len(bits)))

    @classmethod
    def of_numbers(cls, numbers: Sequence[int], counts: ArrayLike, width: int) -> Outcomes:
        """Make the outcomes from integers, whose most significant bit is the first."""
        size = divide_up(width, 8)
        content = b"".join(number.to_bytes(size, "big") for number in numbers)
        packed = np.frombuffer(content, np.uint8).reshape(-1, size)
        return cls(np.unpackbits(packed, axis=1)[:, -width:], np.array(counts))

    @classmethod
    def of_frequencies(cls, bits: ArrayLike, frequencies: ArrayLike, shots: int) -> Outcomes:
        """Make the outcomes from a histogram, and round its counts so that they keep their sum."""
        cumulative = np.cumsum(frequencies) / np.asarray(frequencies).sum()
        return cls(np.array(bits, np.uint8), np.diff(np.rint(cumulative * shots), prepend=0))

    @classmethod
    def empty(cls, width: int) -> Outcomes:
        """Make the outcomes of a circuit that did not run."""
        return cls.of_samples(np.zeros((0, width)), width)

    @property
    def shots(self) -> int:
        """The shots of all outcomes together."""
        return int(self.counts.sum())

    def merged(self) -> Outcomes:
        """Return the same shots with each outcome listed once."""
        first, labels = distinct_rows(self.bits)
        counts = np.bincount(labels, self.counts, len(first))
        occurred = counts > 0
        return Outcomes(self.bits[first][occurred], counts[occurred])


class CircuitResult(NamedTuple):
    """Outcomes of the circuit at ``[copy, row, setting]`` of a batch. It may have several."""

    copy: int
    row: int
    setting: int
    outcomes: Outcomes


def distinct_rows(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row of bits first occurs, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    rows = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, first, labels = np.unique(rows, return_index=True, return_inverse=True)
    return first, labels


def subsample(parts: Sequence[Outcomes], shots: int, rng: np.random.Generator) -> Outcomes:
    """Pool some outcomes, and keep a random choice of ``shots`` shots if the device ran more."""
    bits = np.concatenate([part.bits for part in parts])
    counts = np.concatenate([part.counts for part in parts]).astype(np.int64)
    if counts.sum() > shots:
        counts = rng.multivariate_hypergeometric(counts, shots)
    return Outcomes(bits, counts)
