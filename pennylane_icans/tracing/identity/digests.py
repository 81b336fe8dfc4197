"""Hashes one trace of a cost, aspect by aspect.

Checkpoints store these digests. A change to any number here, or to what is hashed and in which
order, would make them refuse the very cost that wrote them.
"""

import hashlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pennylane.ops import MidMeasure

from pennylane_icans.circuits.circuit import Circuit
from pennylane_icans.circuits.layout import Trace
from pennylane_icans.circuits.outer import Outer
from pennylane_icans.operators import describe
from pennylane_icans.tracing.recording import Recorded

GATES = "gates"
OBSERVABLES = "observables"
ANGLES = "angles or data"
CLASSICAL_TERMS = "classical terms"
#: The parts of a cost that are hashed separately, so that an error can say which one differs.
ASPECTS = (GATES, OBSERVABLES, ANGLES, CLASSICAL_TERMS)

#: The digest of each aspect, by its name.
Digests = dict[str, str]


class _Pattern(NamedTuple):
    """Made-up features lie within ``amplitude`` of ``centre``."""

    centre: float
    amplitude: float


#: Some of these are all positive, as probabilities are.
_PATTERNS = (
    _Pattern(centre=0.5, amplitude=0.4),
    _Pattern(centre=0.0, amplitude=0.9),
    _Pattern(centre=0.1, amplitude=0.08),
    _Pattern(centre=-0.5, amplitude=0.45),
    _Pattern(centre=0.8, amplitude=0.18),
    _Pattern(centre=0.0, amplitude=0.2),
)
#: A cost is traced at so many points, each with its own pattern.
PROBES = len(_PATTERNS)
#: The gradient of the classical part is hashed at so many of the patterns.
_GRADIENT_PATTERNS = 2
#: This is close to the golden angle, whose multiples spread evenly around a circle.
_GOLDEN_ANGLE = 2.4
#: Numbers are rounded to so many decimals, so that the residue of a cancellation is zero.
_DECIMALS = 10
#: This number is hashed in place of NaN.
_FOR_NAN = 1e30
#: This one is hashed in place of infinity.
_FOR_INFINITY = 2e30
#: The hexadecimal digits of a digest.
_DIGITS = 16


def irregular_numbers(phase: float, size: int) -> np.ndarray:
    """Return numbers between -1 and 1 that look random, and are the same in every process."""
    return np.sin(phase + _GOLDEN_ANGLE * np.arange(size))


def made_up_features(index: int, size: int) -> np.ndarray:
    """Return stand-ins for the expectation values and probabilities of a cost, in one pattern."""
    pattern = _PATTERNS[index]
    return pattern.centre + pattern.amplitude * irregular_numbers(1.0 + index, size)


def digests_of(traced: Trace) -> Digests:
    """Return a digest of each aspect of one trace."""
    of_classical_part = _classical_digest(traced.layout.outer)
    digests = circuit_digests(list(zip(traced.layout.blocks, traced.angles)))
    digests[CLASSICAL_TERMS] = of_classical_part
    return digests


def _classical_digest(outer: Outer) -> str:
    """Hash what the cost computes from its measurements, by its results on made-up ones."""
    inputs = [made_up_features(index, outer.n_features) for index in range(PROBES)]
    with np.errstate(all="ignore"):
        values = [outer.value(features) for features in inputs]
        gradients = [outer.gradient(features) for features in inputs[:_GRADIENT_PATTERNS]]
    return digest([values, *gradients])


def circuit_digests(recorded: Recorded) -> Digests:
    """Return the digests of all aspects but the classical one, from circuits with their angles."""
    of_circuits = [_digests_of_circuit(block.circuit) for block, _ in recorded]
    return {
        GATES: digest(circuit.gates for circuit in of_circuits),
        OBSERVABLES: digest(circuit.observables for circuit in of_circuits),
        ANGLES: digest(angles for _, angles in recorded),
    }


class _CircuitDigests(NamedTuple):
    """The digests of one circuit, which do not depend on its angles."""

    gates: str
    observables: str


@lru_cache(maxsize=64)
def _digests_of_circuit(circuit: Circuit) -> _CircuitDigests:
    """Hash the gates of a circuit, and its measurement groups."""
    # Gates and measurements must give a mid-circuit measurement the same number.
    numbering: dict[MidMeasure, int] = {}
    gates = describe(circuit.operations, numbering)
    groups = [
        [describe(group.measurement, numbering), group.parities, group.diagonals, group.marginals]
        for group in circuit.readout.settings
    ]
    return _CircuitDigests(
        gates=digest([gates]),
        observables=digest([circuit.readout.offsets, groups]),
    )


def digest(items: Iterable[object]) -> str:
    """Hash numbers, arrays and text, in lists and tuples of any depth."""
    hashed = hashlib.sha256()
    with np.errstate(all="ignore"):
        for chunk in _encoded(list(items)):
            hashed.update(chunk)
    return hashed.hexdigest()[:_DIGITS]


def _encoded(item: object) -> Iterator[bytes]:
    """Yield the bytes that stand for a value. A sequence starts with its length."""
    if isinstance(item, list | tuple):
        yield b"[%d" % len(item)
        for part in item:
            yield from _encoded(part)
    elif isinstance(item, float | complex | np.inexact | np.ndarray):
        yield _in_single_precision(np.asarray(item, complex)).tobytes()
    elif isinstance(item, np.generic):
        yield repr(item.item()).encode()
    else:
        yield repr(item).encode()


def _in_single_precision(numbers: np.ndarray) -> np.ndarray:
    """Drop the last digits of some numbers, since machines round those differently."""
    rounded = np.round(numbers, _DECIMALS)
    finite = np.nan_to_num(rounded, nan=_FOR_NAN, posinf=_FOR_INFINITY)
    without_negative_zeros = finite + 0.0
    return without_negative_zeros.astype(np.complex64)
