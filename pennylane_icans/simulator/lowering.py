"""Reduce a circuit to primitives: fixed maps, and rotations by an affine function of one angle."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel
from scipy.sparse import issparse

from pennylane_icans.operators import IDLE_GATES, parameters, with_parameters

Rewrite = Callable[[Any], list[Any]]


class Unsupported(Exception):
    """The sweep cannot express this circuit."""


@dataclass(frozen=True)
class Primitive:
    """A map on some wires.

    With ``slot < 0`` it is the channel with the Kraus operators ``matrices``. Otherwise it is the
    unitary ``sum(exp(1j * frequencies[e] * angle) * matrices[e])``, whose matrices are projectors.
    """

    wires: tuple[Any, ...]
    matrices: np.ndarray
    frequencies: np.ndarray
    slot: int = -1


def lower_fixed(operations: Iterable[Any], most_wires: int) -> list[Primitive]:
    """Return the primitives of operations whose parameters do not change."""
    return [_fixed(leaf) for leaf in _small_gates(operations, most_wires, rotations=False)]


def _small_gates(operations: Iterable[Any], most_wires: int, rotations: bool) -> Iterator[Any]:
    """Decompose into small operations; if ``rotations``, until each has one generator at most."""
    for op in operations:
        if isinstance(op.base if isinstance(op, qml.ops.Adjoint) else op, IDLE_GATES):
            continue
        if isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional) or not op.wires:
            raise Unsupported
        if any(map(issparse, parameters(op))):
            raise Unsupported
        if rotations and parameters(op) and not any(op.ndim_params) and not isinstance(op, Channel):
            final = len(parameters(op)) == 1 and op.has_generator
        else:
            final = isinstance(op, Channel) or op.has_matrix
        if final and len(op.wires) <= most_wires:
            yield op
        elif isinstance(op, qml.ops.Adjoint) and op.base.has_decomposition:
            # A gate's own adjoint may wrap its angles, which is not affine.
            parts = map(qml.adjoint, reversed(op.base.decomposition()))
            yield from _small_gates(parts, most_wires, rotations)
        elif op.has_decomposition:
            yield from _small_gates(op.decomposition(), most_wires, rotations)
        else:
            raise Unsupported


def _fixed(op: Any) -> Primitive:
    matrices = op.kraus_matrices() if isinstance(op, Channel) else [op.matrix()]
    return Primitive(tuple(op.wires), np.array(matrices, dtype=complex), np.zeros(len(matrices)))


def lower_rotations(
    op: Any, slots: list[int], rewrite: Rewrite, most_wires: int
) -> list[Primitive]:
    """Decompose at several angles, to find how the angles of the parts follow from them."""
    count = len(slots)
    origin = 0.37 + 0.11 * np.arange(count)
    check = -7.3 + 5.9 * np.arange(count)
    points = [origin, *(origin + np.eye(count)), check, check + 17.1]
    versions = [
        list(_small_gates(rewrite(with_parameters(op, point.tolist())), most_wires, rotations=True))
        for point in points
    ]
    if len({tuple((leaf.name, leaf.wires) for leaf in version) for version in versions}) > 1:
        raise Unsupported
    primitives = []
    for leaves in zip(*versions):
        first = leaves[0]
        values = list(map(parameters, leaves))
        if all(np.array_equal(a, b) for version in values for a, b in zip(version, values[0])):
            primitives.append(_fixed(first))
            continue
        if isinstance(first, Channel) or len(values[0]) != 1 or np.ndim(values[0][0]):
            raise Unsupported
        angles = np.array(values)[:, 0]
        slopes = np.round(angles[1 : count + 1] - angles[0], 13)
        offset = angles[0] - slopes @ origin
        if not np.allclose(np.array(points) @ slopes + offset, angles, rtol=0, atol=1e-10):
            raise Unsupported
        primitives += _rotations(first, slots, slopes, offset)
    return primitives


def _rotations(op: Any, slots: list[int], slopes: np.ndarray, offset: float) -> Iterator[Primitive]:
    """Write ``op`` at the angle ``slopes @ angles + offset`` as one rotation for each slot."""
    generator = qml.matrix(qml.generator(op, format="observable"), wire_order=op.wires)
    eigenvalues, vectors = np.linalg.eigh(generator)
    _, first, level = np.unique(np.round(eigenvalues, 9), return_index=True, return_inverse=True)
    spaces = [vectors[:, level == e] for e in range(len(first))]
    projectors = np.array([space @ space.conj().T for space in spaces])
    levels = eigenvalues[first]
    if abs(offset) > 1e-14:
        fixed = np.tensordot(np.exp(1j * levels * offset), projectors, 1)
        yield Primitive(tuple(op.wires), fixed[None], np.zeros(1))
    for slot, slope in zip(slots, slopes):
        if slope:
            yield Primitive(tuple(op.wires), projectors, levels * slope, slot)
