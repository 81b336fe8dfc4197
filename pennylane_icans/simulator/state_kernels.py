"""Compiled state-vector kernels.

States are held as separate real and imaginary arrays, indexed by ``amplitude * lanes + lane``.
Lane 0 is the unshifted state and the others are columns, so every inner loop is contiguous.
The number of lanes is a power of two. If the whole circuit is real, the imaginary array is empty.

A row of ``gates`` is: the mask of its bits; its first and end block; its first and end matrix
entry; its slot; its first and end term; its first coefficient. A row of ``blocks`` is: its size,
its first place, its first matrix entry. ``reading[0]`` holds the end gate of the body and of each
basis change, and ``reading[1]`` the first class of each setting.
"""

import numpy as np
from numpy import ndarray as Array
from numpy import uint64

from pennylane_icans.simulator.jit import kernel, leaf, normalise

_WIDEST = 32


@leaf
def _fill(
    gates: Array, g: int, frequencies: Array, coefficients: Array, angle: float, matrix: Array
) -> None:
    """Write the entries of gate ``g`` at ``angle`` into ``matrix``."""
    first, end, at = gates[g, 3], gates[g, 4], gates[g, 8]
    for entry in range(first, end):
        matrix[entry] = 0
    phase, previous = 1.0 + 0.0j, 0.0
    for term in range(gates[g, 6], gates[g, 7]):
        turn = frequencies[term] * angle
        phase = phase.conjugate() if turn == -previous else complex(np.cos(turn), np.sin(turn))
        previous = turn
        for entry in range(first, end):
            matrix[entry] += phase * coefficients[at]
            at += 1


@leaf
def _fill_all(
    gates: Array, frequencies: Array, coefficients: Array, angles: Array, matrix: Array
) -> None:
    for g in range(len(gates)):
        angle = angles[gates[g, 5]] if gates[g, 5] >= 0 else 0.0
        _fill(gates, g, frequencies, coefficients, angle, matrix)


@leaf
def _apply(
    gates: Array, first: int, end: int, blocks: Array, places: Array, matrix: Array,
    re: Array, im: Array, lanes: int, held: Array,
) -> None:  # fmt: skip
    """Apply gates ``first`` to ``end`` to all lanes."""
    for g in range(first, end):
        mask = gates[g, 0]
        # Indices advance in runs, the longest stretches in which the gate's bits are constant.
        low = (mask & -mask) * lanes
        skip = mask * lanes | (low - 1)
        for b in range(gates[g, 1], gates[g, 2]):
            width, place, entry = blocks[b, 0], blocks[b, 1], blocks[b, 2]
            p, q = places[place] * lanes, places[place + width - 1] * lanes
            if width == 1:
                _scale(matrix[entry], re, im, p, low, skip)
            elif width > 2:
                for lane in range(lanes):
                    _apply_block(mask, blocks, b, places, matrix, re, im, lanes, lane, held)
            elif _is_real(matrix, entry):
                _mix_real(matrix, entry, re, p, q, low, skip)
                _mix_real(matrix, entry, im, p, q, low, skip)
            else:
                _mix(matrix, entry, re, im, p, q, low, skip)


@leaf
def _is_real(matrix: Array, entry: int) -> bool:
    size = 0.0
    for k in range(4):
        size += abs(matrix[entry + k].imag)
    return size < 1e-14


@leaf
def _scale(factor: complex, re: Array, im: Array, first: int, run: int, skip: int) -> None:
    ar, ai, base = factor.real, factor.imag, 0
    while base < len(re):
        p = uint64(base + first)
        if len(im):
            for k in range(uint64(run)):
                xr, xi = re[p + k], im[p + k]
                re[p + k], im[p + k] = ar * xr - ai * xi, ar * xi + ai * xr
        else:
            for k in range(uint64(run)):
                re[p + k] *= ar
        base = ((base | skip) + 1) & ~skip


@leaf
def _mix_real(
    matrix: Array, entry: int, part: Array, first: int, second: int, run: int, skip: int
) -> None:
    a, b = matrix[entry].real, matrix[entry + 1].real
    c, d = matrix[entry + 2].real, matrix[entry + 3].real
    base = 0
    while base < len(part):
        p, q = uint64(base + first), uint64(base + second)
        for k in range(uint64(run)):
            x, y = part[p + k], part[q + k]
            part[p + k], part[q + k] = a * x + b * y, c * x + d * y
        base = ((base | skip) + 1) & ~skip


@leaf
def _mix(
    matrix: Array, entry: int, re: Array, im: Array, first: int, second: int, run: int, skip: int
) -> None:
    a, b, c, d = matrix[entry], matrix[entry + 1], matrix[entry + 2], matrix[entry + 3]
    base = 0
    while base < len(re):
        p, q = uint64(base + first), uint64(base + second)
        for k in range(uint64(run)):
            x, y = complex(re[p + k], im[p + k]), complex(re[q + k], im[q + k])
            upper, lower = a * x + b * y, c * x + d * y
            re[p + k], im[p + k] = upper.real, upper.imag
            re[q + k], im[q + k] = lower.real, lower.imag
        base = ((base | skip) + 1) & ~skip


@leaf
def _apply_block(
    mask: int, blocks: Array, b: int, places: Array, matrix: Array,
    re: Array, im: Array, lanes: int, lane: int, held: Array,
) -> None:  # fmt: skip
    """Apply a block of any size to one lane."""
    width, place, entry = blocks[b, 0], blocks[b, 1], blocks[b, 2]
    base = 0
    while base * lanes < len(re):
        for j in range(width):
            at = uint64((base + places[place + j]) * lanes + lane)
            held[j] = complex(re[at], im[at] if len(im) else 0.0)
        for i in range(width):
            total = 0.0j
            for j in range(width):
                total += matrix[uint64(entry + i * width + j)] * held[j]
            at = uint64((base + places[place + i]) * lanes + lane)
            re[at] = total.real
            if len(im):
                im[at] = total.imag
        base = ((base | mask) + 1) & ~mask


@leaf
def _spread(source: Array, target: Array, lanes: int) -> None:
    for k in range(uint64(len(source))):
        for lane in range(uint64(lanes)):
            target[k * uint64(lanes) + lane] = source[k]


@leaf
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@kernel
def evaluate(
    gates: Array, blocks: Array, places: Array, frequencies: Array, coefficients: Array,
    reading: Array, labels: Array, start_re: Array, start_im: Array, angles: Array,
    wanted: Array, out: Array,
) -> None:  # fmt: skip
    """Add the class probabilities of one whole circuit for each row of ``angles`` to ``out``."""
    matrix, held = np.empty_like(coefficients), np.empty(_WIDEST, dtype=np.complex128)
    re, turned_re = np.empty_like(start_re), np.empty_like(start_re)
    im, turned_im = np.empty_like(start_im), np.empty_like(start_im)
    for row in range(len(angles)):
        for g in range(len(gates)):
            slot = gates[g, 5]
            if row == 0 or (slot >= 0 and angles[row, slot] != angles[row - 1, slot]):
                angle = angles[row, slot] if slot >= 0 else 0.0
                _fill(gates, g, frequencies, coefficients, angle, matrix)
        _copy(start_re, re)
        _copy(start_im, im)
        _apply(gates, 0, reading[0, 0], blocks, places, matrix, re, im, 1, held)
        for setting in range(len(labels)):
            if not wanted[row, setting]:
                out[row, reading[1, setting]] = 1.0
                continue
            _copy(re, turned_re)
            _copy(im, turned_im)
            first, end = reading[0, setting], reading[0, setting + 1]
            _apply(gates, first, end, blocks, places, matrix, turned_re, turned_im, 1, held)
            for part in (turned_re, turned_im):
                for k in range(len(part)):
                    out[row, uint64(labels[setting, k])] += part[k] * part[k]
            normalise(out[row], reading[1, setting], reading[1, setting + 1])


@leaf
def _overlaps(labels: Array, re: Array, im: Array, lanes: int, sums: Array) -> None:
    """Sum, by class and lane, the norm of the state and its overlap with lane 0."""
    for k in range(len(labels)):
        at, label = uint64(k * lanes), uint64(labels[k])
        xr = re[at]
        if not len(im):
            for lane in range(uint64(lanes)):
                sums[label, 0, lane] += re[at + lane] * re[at + lane]
                sums[label, 1, lane] += xr * re[at + lane]
            continue
        xi = im[at]
        for lane in range(uint64(lanes)):
            yr, yi = re[at + lane], im[at + lane]
            sums[label, 0, lane] += yr * yr + yi * yi
            sums[label, 1, lane] += xr * yr + xi * yi
            sums[label, 2, lane] += xr * yi - xi * yr


@kernel
def sweep(
    gates: Array, blocks: Array, places: Array, frequencies: Array, coefficients: Array,
    reading: Array, labels: Array, start_re: Array, start_im: Array, angles: Array,
    columns: Array, column_shifts: Array, rows: Array, weights: Array,
    lanes: int, part: int, parts: int, out: Array,
) -> None:  # fmt: skip
    """Write the class probabilities of every ``parts``-th chunk of columns to ``out``."""
    classes, body = out.shape[1], reading[0, 0]
    matrix, held = np.empty_like(coefficients), np.empty(_WIDEST, dtype=np.complex128)
    turn = np.empty_like(matrix)
    _fill_all(gates, frequencies, coefficients, angles, matrix)
    trunk_re, trunk_im, done = start_re.copy(), start_im.copy(), 0
    re, im = np.empty(len(start_re) * lanes), np.empty(len(start_im) * lanes)
    turned_re, turned_im = np.empty_like(re), np.empty_like(im)
    sums = np.empty((classes, 3, lanes))
    for first in range(part * (lanes - 1), max(len(columns), 1), parts * (lanes - 1)):
        end = min(first + lanes - 1, len(columns))
        position = columns[first, 0] if end > first else body
        _apply(gates, done, position, blocks, places, matrix, trunk_re, trunk_im, 1, held)
        done = position
        _spread(trunk_re, re, lanes)
        _spread(trunk_im, im, lanes)
        for column in range(first, end):
            g = columns[column, 0]
            _apply(gates, position, g + 1, blocks, places, matrix, re, im, lanes, held)
            position = g + 1
            _fill(gates, g, frequencies, coefficients, column_shifts[column], turn)
            for b in range(gates[g, 1], gates[g, 2]):
                _apply_block(
                    gates[g, 0], blocks, b, places, turn, re, im, lanes, 1 + column - first, held
                )
        _apply(gates, position, body, blocks, places, matrix, re, im, lanes, held)

        sums[:] = 0
        for setting in range(len(labels)):
            begin, stop = reading[0, setting], reading[0, setting + 1]
            if begin == stop:
                _overlaps(labels[setting], re, im, lanes, sums)
                continue
            _copy(re, turned_re)
            _copy(im, turned_im)
            _apply(gates, begin, stop, blocks, places, matrix, turned_re, turned_im, lanes, held)
            _overlaps(labels[setting], turned_re, turned_im, lanes, sums)
        for column in range(first, end):
            for r in range(columns[column, 1], columns[column, 2]):
                _combine(
                    sums, 1 + column - first, weights[r, 0], weights[r, 1], reading, out[rows[r]]
                )
        if first == 0:
            _combine(sums, 0, 1.0 + 0.0j, 0.0j, reading, out[-1])


@leaf
def _combine(sums: Array, lane: int, a: complex, b: complex, reading: Array, row: Array) -> None:
    """Write the class probabilities of the state ``a * (lane 0) + b * lane`` into ``row``."""
    cross = 2 * a.conjugate() * b
    own, other = a.real**2 + a.imag**2, b.real**2 + b.imag**2
    for k in range(len(row)):
        row[k] = own * sums[k, 0, 0] + other * sums[k, 0, lane]
        row[k] += cross.real * sums[k, 1, lane] - cross.imag * sums[k, 2, lane]
    for setting in range(reading.shape[1] - 1):
        normalise(row, reading[1, setting], reading[1, setting + 1])
