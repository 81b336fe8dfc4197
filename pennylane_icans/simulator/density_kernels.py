"""Compiled kernels on Pauli vectors.

A row of ``gates`` is: the mask of its bits, its width, its first place, its first matrix entry,
its slot, its first and end term, its first coefficient. A row of ``waves`` is a term's frequency
and phase.
"""

import numpy as np
from numpy import ndarray as Array
from numpy import uint64

from pennylane_icans.simulator.jit import kernel, leaf, normalise


@leaf
def _fill(
    gates: Array, g: int, waves: Array, coefficients: Array, angle: float, out: Array, at: int
) -> None:
    """Write the transfer matrix of gate ``g`` at ``angle`` into ``out``, from ``at`` on."""
    count, entry, source = uint64(gates[g, 1] * gates[g, 1]), uint64(at), uint64(gates[g, 7])
    for k in range(count):
        out[entry + k] = coefficients[source + k]
    for term in range(gates[g, 5] + 1, gates[g, 6]):
        source += count
        factor = np.cos(waves[term, 0] * angle + waves[term, 1])
        for k in range(count):
            out[entry + k] += factor * coefficients[source + k]


@leaf
def _matrices(gates: Array, waves: Array, coefficients: Array, angles: Array, out: Array) -> None:
    for g in range(len(gates)):
        angle = angles[gates[g, 4]] if gates[g, 4] >= 0 else 0.0
        _fill(gates, g, waves, coefficients, angle, out, gates[g, 3])


@leaf
def _apply(
    gates: Array, g: int, places: Array, matrix: Array, entry: int, transpose: bool,
    state: Array, held: Array,
) -> None:  # fmt: skip
    """Apply the matrix at ``entry`` on the wires of gate ``g``, to states laid end to end."""
    mask, width, place = gates[g, 0], gates[g, 1], gates[g, 2]
    down, across = (1, width) if transpose else (width, 1)
    base = 0
    if width == 4:
        stride = uint64(places[place + 1])
        a0, a1, a2, a3 = _four(matrix, entry, across)
        b0, b1, b2, b3 = _four(matrix, entry + down, across)
        c0, c1, c2, c3 = _four(matrix, entry + 2 * down, across)
        d0, d1, d2, d3 = _four(matrix, entry + 3 * down, across)
        while base < len(state):
            p = uint64(base)
            q, r, s = p + stride, p + stride + stride, p + stride + stride + stride
            w, x, y, z = state[p], state[q], state[r], state[s]
            state[p] = a0 * w + a1 * x + a2 * y + a3 * z
            state[q] = b0 * w + b1 * x + b2 * y + b3 * z
            state[r] = c0 * w + c1 * x + c2 * y + c3 * z
            state[s] = d0 * w + d1 * x + d2 * y + d3 * z
            base = ((base | mask) + 1) & ~mask
        return
    size = uint64(width)
    while base < len(state):
        if transpose:
            for j in range(size):
                held[j] = 0.0
            for i in range(width):
                value, row = state[uint64(base + places[place + i])], uint64(entry + i * width)
                for j in range(size):
                    held[j] += value * matrix[row + j]
            for j in range(width):
                state[uint64(base + places[place + j])] = held[j]
        else:
            for j in range(width):
                held[j] = state[uint64(base + places[place + j])]
            for i in range(width):
                total, row = 0.0, uint64(entry + i * width)
                for j in range(size):
                    total += matrix[row + j] * held[j]
                state[uint64(base + places[place + i])] = total
        base = ((base | mask) + 1) & ~mask


@leaf
def _four(matrix: Array, at: int, step: int) -> tuple[float, float, float, float]:
    return matrix[at], matrix[at + step], matrix[at + 2 * step], matrix[at + 3 * step]


@leaf
def _project(effects: Array, state: Array, out: Array) -> None:
    for k in range(len(effects)):
        total = 0.0
        for i in range(len(state)):
            total += effects[k, i] * state[i]
        out[k] = total


@leaf
def _finish(row: Array, spans: Array) -> None:
    for setting in range(len(spans) - 1):
        normalise(row, spans[setting], spans[setting + 1])


@kernel
def pull_back(
    gates: Array, places: Array, waves: Array, coefficients: Array, effects: Array
) -> None:
    """Move effects from the end of a fixed circuit to its start."""
    matrix, held = np.empty(len(coefficients)), np.empty(64)
    _matrices(gates, waves, coefficients, held, matrix)
    for g in range(len(gates) - 1, -1, -1):
        _apply(gates, g, places, matrix, gates[g, 3], True, effects, held)


@kernel
def evaluate(
    gates: Array, places: Array, waves: Array, coefficients: Array,
    start: Array, effects: Array, spans: Array, angles: Array, out: Array,
) -> None:  # fmt: skip
    """Write the class probabilities of one whole circuit for each row of ``angles``."""
    matrix, held = np.empty(len(coefficients)), np.empty(64)
    # The rows share the gates before the first angle in which they differ.
    common = len(gates)
    for g in range(len(gates) - 1, -1, -1):
        for row in range(1, len(angles)):
            if gates[g, 4] >= 0 and angles[row, gates[g, 4]] != angles[0, gates[g, 4]]:
                common = g
    _matrices(gates, waves, coefficients, angles[0], matrix)
    trunk = start.copy()
    for g in range(common):
        _apply(gates, g, places, matrix, gates[g, 3], False, trunk, held)
    for row in range(len(angles)):
        state = trunk.copy()
        for g in range(common, len(gates)):
            slot = gates[g, 4]
            if row and slot >= 0 and angles[row, slot] != angles[row - 1, slot]:
                _fill(gates, g, waves, coefficients, angles[row, slot], matrix, gates[g, 3])
            _apply(gates, g, places, matrix, gates[g, 3], False, state, held)
        _project(effects, state, out[row])
        _finish(out[row], spans)


@kernel
def sweep(
    gates: Array, places: Array, waves: Array, coefficients: Array,
    start: Array, final_effects: Array, spans: Array,
    angles: Array, rows: Array, shifts: Array, out: Array,
) -> None:  # fmt: skip
    """Write the class probabilities of ``rows``, pairs (gate, row of ``out``) sorted by gate."""
    matrix, held = np.empty(len(coefficients)), np.empty(64)
    _matrices(gates, waves, coefficients, angles, matrix)
    shifted = np.zeros(len(gates), dtype=np.bool_)
    for r in range(len(rows)):
        shifted[rows[r, 0]] = True
    before, kept = np.empty((shifted.sum(), len(start))), 0
    state = start.copy()
    for g in range(len(gates)):
        if shifted[g]:
            for i in range(len(state)):
                before[kept, i] = state[i]
            kept += 1
        _apply(gates, g, places, matrix, gates[g, 3], False, state, held)
    _project(final_effects, state, out[-1])
    _finish(out[-1], spans)

    effects, r = final_effects.copy(), len(rows) - 1
    stacked, moved = effects.reshape(-1), np.empty(64 * 64)
    for g in range(len(gates) - 1, -1, -1):
        if r < 0:
            break
        kept -= shifted[g]
        while r >= 0 and rows[r, 0] == g:
            _fill(gates, g, waves, coefficients, angles[gates[g, 4]] + shifts[r], moved, 0)
            for i in range(len(state)):
                state[i] = before[kept, i]
            _apply(gates, g, places, moved, 0, False, state, held)
            _project(effects, state, out[rows[r, 1]])
            _finish(out[rows[r, 1]], spans)
            r -= 1
        _apply(gates, g, places, matrix, gates[g, 3], True, stacked, held)
