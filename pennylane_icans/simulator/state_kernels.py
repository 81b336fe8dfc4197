"""Compiled state-vector kernels.

States are held as separate real and imaginary arrays, indexed by ``amplitude * lanes + lane``.
Lane 0 is the unshifted state and the others are columns, so every inner loop is contiguous.

A row of ``gates`` is: the mask of its bits; its first and end block; its first and end matrix
entry; its slot; its first and end term; its first coefficient. A row of ``blocks`` is: its size,
its first place, its first matrix entry. ``reading[0]`` holds the end gate of the body and of each
basis change, and ``reading[1]`` the first class of each setting.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array
from numpy import uint64

from pennylane_icans.simulator.jit import kernel, normalise


@kernel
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


@kernel
def _fill_all(
    gates: Array, frequencies: Array, coefficients: Array, angles: Array, matrix: Array
) -> None:
    for g in range(len(gates)):
        angle = angles[gates[g, 5]] if gates[g, 5] >= 0 else 0.0
        _fill(gates, g, frequencies, coefficients, angle, matrix)


@kernel
def _apply(
    gates: Array, first: int, end: int, blocks: Array, places: Array, matrix: Array,
    re: Array, im: Array, lanes: int,
) -> None:  # fmt: skip
    """Apply gates ``first`` to ``end`` to all lanes."""
    size = len(re) // lanes
    for g in range(first, end):
        mask = gates[g, 0]
        low = mask & -mask
        skip, run = mask | (low - 1), uint64(low * lanes)
        for b in range(gates[g, 1], gates[g, 2]):
            width, place, entry = blocks[b, 0], blocks[b, 1], blocks[b, 2]
            if width > 2:
                for lane in range(lanes):
                    _apply_block(mask, blocks, b, places, matrix, re, im, lanes, lane)
                continue
            ar, ai = matrix[entry].real, matrix[entry].imag
            base = 0
            if width == 1:
                while base < size:
                    p = uint64((base + places[place]) * lanes)
                    for k in range(run):
                        xr, xi = re[p + k], im[p + k]
                        re[p + k], im[p + k] = ar * xr - ai * xi, ar * xi + ai * xr
                    base = ((base | skip) + 1) & ~skip
                continue
            br, bi = matrix[entry + 1].real, matrix[entry + 1].imag
            cr, ci = matrix[entry + 2].real, matrix[entry + 2].imag
            dr, di = matrix[entry + 3].real, matrix[entry + 3].imag
            while base < size:
                p = uint64((base + places[place]) * lanes)
                q = uint64((base + places[place + 1]) * lanes)
                for k in range(run):
                    xr, xi, yr, yi = re[p + k], im[p + k], re[q + k], im[q + k]
                    re[p + k] = ar * xr - ai * xi + br * yr - bi * yi
                    im[p + k] = ar * xi + ai * xr + br * yi + bi * yr
                    re[q + k] = cr * xr - ci * xi + dr * yr - di * yi
                    im[q + k] = cr * xi + ci * xr + dr * yi + di * yr
                base = ((base | skip) + 1) & ~skip


@kernel
def _apply_block(
    mask: int, blocks: Array, b: int, places: Array, matrix: Array,
    re: Array, im: Array, lanes: int, lane: int,
) -> None:  # fmt: skip
    """Apply a block of any size to one lane."""
    width, place, entry = blocks[b, 0], blocks[b, 1], blocks[b, 2]
    held = np.empty(width, dtype=np.complex128)
    base = 0
    while base * lanes < len(re):
        for j in range(width):
            at = (base + places[place + j]) * lanes + lane
            held[j] = complex(re[at], im[at])
        for i in range(width):
            total = 0.0j
            for j in range(width):
                total += matrix[entry + i * width + j] * held[j]
            at = (base + places[place + i]) * lanes + lane
            re[at], im[at] = total.real, total.imag
        base = ((base | mask) + 1) & ~mask


@kernel
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@kernel
def evaluate(
    gates: Array, blocks: Array, places: Array, frequencies: Array, coefficients: Array,
    reading: Array, labels: Array, start: Array, angles: Array, out: Array,
) -> None:  # fmt: skip
    """Add the class probabilities of one whole circuit for each row of ``angles`` to ``out``."""
    size = len(start)
    matrix = np.empty(len(coefficients), dtype=np.complex128)
    re, im, turned_re, turned_im = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for row in range(len(angles)):
        _fill_all(gates, frequencies, coefficients, angles[row], matrix)
        for k in range(size):
            re[k], im[k] = start[k].real, start[k].imag
        _apply(gates, 0, reading[0, 0], blocks, places, matrix, re, im, 1)
        for setting in range(len(labels)):
            _copy(re, turned_re)
            _copy(im, turned_im)
            first, end = reading[0, setting], reading[0, setting + 1]
            _apply(gates, first, end, blocks, places, matrix, turned_re, turned_im, 1)
            for k in range(size):
                out[row, labels[setting, k]] += turned_re[k] ** 2 + turned_im[k] ** 2
            normalise(out[row], reading[1, setting], reading[1, setting + 1])


@kernel
def _overlaps(labels: Array, re: Array, im: Array, lanes: int, sums: Array) -> None:
    """By class and lane: the norm, and the overlap with lane 0."""
    for k in range(len(labels)):
        at, label = uint64(k * lanes), uint64(labels[k])
        xr, xi = re[at], im[at]
        for lane in range(uint64(lanes)):
            yr, yi = re[at + lane], im[at + lane]
            sums[label, 0, lane] += yr * yr + yi * yi
            sums[label, 1, lane] += xr * yr + xi * yi
            sums[label, 2, lane] += xr * yi - xi * yr


@kernel
def sweep(
    gates: Array, blocks: Array, places: Array, frequencies: Array, coefficients: Array,
    reading: Array, labels: Array, start: Array, angles: Array,
    columns: Array, column_shifts: Array, rows: Array, weights: Array,
    lanes: int, part: int, parts: int, out: Array,
) -> None:  # fmt: skip
    """Write the class probabilities of every ``parts``-th chunk of columns to ``out``."""
    size, classes, body = len(start), out.shape[1], reading[0, 0]
    matrix = np.empty(len(coefficients), dtype=np.complex128)
    turn = np.empty_like(matrix)
    _fill_all(gates, frequencies, coefficients, angles, matrix)
    trunk_re, trunk_im, done = start.real.copy(), start.imag.copy(), 0
    re, im = np.empty(size * lanes), np.empty(size * lanes)
    turned_re, turned_im = np.empty(size * lanes), np.empty(size * lanes)
    sums = np.empty((classes, 3, lanes))
    for first in range(part * (lanes - 1), max(len(columns), 1), parts * (lanes - 1)):
        end = min(first + lanes - 1, len(columns))
        position = columns[first, 0] if end > first else body
        _apply(gates, done, position, blocks, places, matrix, trunk_re, trunk_im, 1)
        done = position
        for k in range(size):
            for lane in range(lanes):
                re[k * lanes + lane], im[k * lanes + lane] = trunk_re[k], trunk_im[k]
        for column in range(first, end):
            g = columns[column, 0]
            _apply(gates, position, g + 1, blocks, places, matrix, re, im, lanes)
            position = g + 1
            _fill(gates, g, frequencies, coefficients, column_shifts[column], turn)
            for b in range(gates[g, 1], gates[g, 2]):
                _apply_block(gates[g, 0], blocks, b, places, turn, re, im, lanes, 1 + column - first)
        _apply(gates, position, body, blocks, places, matrix, re, im, lanes)

        sums[:] = 0
        for setting in range(len(labels)):
            begin, stop = reading[0, setting], reading[0, setting + 1]
            if begin == stop:
                _overlaps(labels[setting], re, im, lanes, sums)
                continue
            _copy(re, turned_re)
            _copy(im, turned_im)
            _apply(gates, begin, stop, blocks, places, matrix, turned_re, turned_im, lanes)
            _overlaps(labels[setting], turned_re, turned_im, lanes, sums)
        for column in range(first, end):
            for r in range(columns[column, 1], columns[column, 2]):
                _combine(sums, 1 + column - first, weights[r, 0], weights[r, 1], reading, out[rows[r]])
        if first == 0:
            _combine(sums, 0, 1.0 + 0.0j, 0.0j, reading, out[-1])


@kernel
def _combine(sums: Array, lane: int, a: complex, b: complex, reading: Array, row: Array) -> None:
    """The class probabilities of the state ``a * (lane 0) + b * lane``."""
    cross = 2 * a.conjugate() * b
    own, other = a.real**2 + a.imag**2, b.real**2 + b.imag**2
    for k in range(len(row)):
        row[k] = own * sums[k, 0, 0] + other * sums[k, 0, lane]
        row[k] += cross.real * sums[k, 1, lane] - cross.imag * sums[k, 2, lane]
    for setting in range(reading.shape[1] - 1):
        normalise(row, reading[1, setting], reading[1, setting + 1])
