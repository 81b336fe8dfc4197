"""Pack a circuit without noise into the flat arrays that the state-vector kernels read.

A shifted circuit differs from the unshifted one in a single gate. Its state, a *column*,
branches off there and is then carried along with the others. For a gate with two eigenvalues
the state at any shift is a combination of the unshifted state and one column.
"""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from scipy.sparse.csgraph import connected_components

from pennylane_icans.circuits.circuit import Circuit, Shifts
from pennylane_icans.memo import Memo
from pennylane_icans.simulator import state_kernels as kernels
from pennylane_icans.simulator.indexing import class_labels, offsets
from pennylane_icans.simulator.lowering import Primitive, Unsupported

#: Amplitude updates in a sweep above which a second thread pays for its start.
_THREADED_WORK = 1 << 27
_MOST_BYTES = 1 << 30
_blocks: Memo[list[np.ndarray]] = Memo(256)


class StateProgram:
    """One circuit, ready for the kernels."""

    def __init__(
        self,
        circuit: Circuit,
        wires: list[Any],
        body: list[Primitive],
        bases: list[list[Primitive]],
        shifts: Shifts,
        shared: np.ndarray,
        prepared: Any,
    ) -> None:
        size = 2 ** len(wires)
        # The unshifted state and its columns, twice over, fit the memory bound where they can.
        self._lanes = int(np.clip(_MOST_BYTES // (64 * size), 2, 16 if size < 4096 else 8))
        if 4 * size * len(bases) > _MOST_BYTES // 2:
            raise Unsupported
        start = np.zeros(size, dtype=complex)
        if prepared is None:
            start[0] = 1
        else:
            state = prepared.state_vector(wire_order=wires)
            start[:] = np.ravel(state.toarray() if hasattr(state, "toarray") else state)
        primitives = [*body, *(primitive for basis in bases for primitive in basis)]
        real = not start.imag.any() and all(map(_is_real, primitives))
        self._start = start.real.copy(), start.imag[: 0 if real else size].copy()
        self._classes = len(circuit.readout.classes.prior)
        self._code = _pack(primitives, wires)
        ends = np.cumsum([len(body), *map(len, bases)])
        spans = np.append(circuit.readout.classes.starts, self._classes)
        self._reading = np.array([ends, spans]), class_labels(circuit.readout, wires)
        self._columns = _columns(body, shifts, shared)

        chunks = -(-len(self._columns[0]) // (self._lanes - 1))
        worth = size * len(body) * chunks * self._lanes >= _THREADED_WORK
        room = _MOST_BYTES // (32 * size * (self._lanes + 1))
        self._threads = max(1, min(chunks, room, _available_threads())) if worth else 1

    def evaluate(self, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the (rows, classes) probabilities of a whole circuit at each row of ``angles``."""
        out = np.zeros((len(angles), self._classes))
        kernels.evaluate(*self._code, *self._reading, *self._start, angles, wanted, out)
        return out

    def sweep(self, angles: np.ndarray, out: np.ndarray) -> None:
        """Fill the shared rows of ``out``, and the last, unshifted one."""
        common = (*self._code, *self._reading, *self._start, angles, *self._columns, self._lanes)
        if self._threads == 1:
            kernels.sweep(*common, 0, 1, out)
            return
        with ThreadPoolExecutor(self._threads) as pool:
            parts = range(self._threads)
            list(pool.map(lambda part: kernels.sweep(*common, part, self._threads, out), parts))


def _available_threads() -> int:
    """Return how many threads to use: one in a worker process, whose siblings need the cores."""
    return 1 if multiprocessing.parent_process() else numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def _is_real(primitive: Primitive) -> bool:
    """Return whether the matrix of a primitive is real at every angle."""
    phases = np.exp(1j * np.outer([0.7, 2.3, 5.1], primitive.frequencies))
    return np.abs(np.tensordot(phases, primitive.matrices, 1).imag).max() < 1e-15


def _pack(primitives: list[Primitive], wires: list[Any]) -> tuple[np.ndarray, ...]:
    """Split each matrix into its independent blocks, leaving out those that do nothing."""
    gates: list[tuple[int, ...]] = []
    blocks: list[tuple[int, int, int]] = []
    places: list[int] = []
    frequencies: list[float] = []
    coefficients: list[complex] = []
    entries = 0
    for primitive in primitives:
        place = offsets(primitive.wires, wires, 2)
        matrices = np.where(np.abs(primitive.matrices) > 1e-15, primitive.matrices, 0)
        moving = matrices[np.abs(primitive.frequencies) > 1e-14]
        first_block = len(blocks)
        first_entry = entries
        packed = [np.zeros((len(matrices), 0))]
        for members in _independent_blocks(np.asarray(matrices.any(axis=0))):
            block = matrices[:, members[:, None], members].reshape(len(matrices), -1)
            still = not moving[:, members[:, None], members].any()
            if still and len(members) == 1 and abs(block.sum() - 1) < 1e-15:
                continue
            blocks.append((len(members), len(places), entries))
            places.extend(place[members])
            packed.append(block)
            entries += block.shape[1]
        gates.append(
            (
                *(int(place[-1]), first_block, len(blocks), first_entry, entries, primitive.slot),
                *(len(frequencies), len(frequencies) + len(matrices), len(coefficients)),
            )
        )
        frequencies.extend(primitive.frequencies)
        coefficients.extend(np.hstack(packed).ravel())
    return (
        np.array(gates, dtype=np.int64).reshape(-1, 9),
        np.array(blocks, dtype=np.int64).reshape(-1, 3),
        np.array(places, dtype=np.int64),
        np.array(frequencies, dtype=float),
        np.array(coefficients, dtype=complex),
    )


def _independent_blocks(is_nonzero: np.ndarray) -> list[np.ndarray]:
    """Return the sets of basis states that a matrix with these entries mixes among themselves."""

    def find() -> list[np.ndarray]:
        count, component = connected_components(is_nonzero, directed=False)
        return [np.flatnonzero(component == label) for label in range(count)]

    return _blocks.get(is_nonzero.tobytes(), find)


def _columns(body: list[Primitive], shifts: Shifts, shared: np.ndarray) -> tuple[np.ndarray, ...]:
    """Plan the columns: each one's (gate, first row, end row) and shift, and each row's weights."""
    columns = []
    column_shifts = []
    weights = []
    rows: list[int] = []
    by_slot: dict[int, list[int]] = {}
    for row in shared.tolist():
        by_slot.setdefault(int(shifts.slot[row]), []).append(row)
    for gate, primitive in enumerate(body):
        gate_rows = by_slot.get(primitive.slot, [])
        if gate_rows and len(primitive.frequencies) == 2:
            gap = primitive.frequencies[1] - primitive.frequencies[0]
            columns.append((gate, len(rows), len(rows) + len(gate_rows)))
            column_shifts.append(np.pi / gap)
            phase = np.exp(-1j * primitive.frequencies[0] * np.pi / gap)
            turns = np.exp(1j * gap * shifts.shift[gate_rows])
            weights += [((1 + turn) / 2, phase * (1 - turn) / 2) for turn in turns]
            rows += gate_rows
            continue
        for row in gate_rows:
            columns.append((gate, len(rows), len(rows) + 1))
            column_shifts.append(shifts.shift[row])
            weights.append((0, 1))
            rows.append(row)
    return (
        np.array(columns, dtype=np.int64).reshape(-1, 3),
        np.array(column_shifts, dtype=float),
        np.array(rows, dtype=np.int64),
        np.array(weights, dtype=complex).reshape(-1, 2),
    )
