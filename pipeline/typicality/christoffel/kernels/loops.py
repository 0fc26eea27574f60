"""The hot loops in double precision: expand rows into monomials, sum their products, score them.

Rows go through in blocks that fit the L1 cache. The frame is u = (x - centre) * inverse_scale.
"""

import math
from typing import Any

import numpy as np

from typicality.christoffel.arrays import HUGE, Floats, Ints
from typicality.christoffel.kernels.allocation import empty, zeros
from typicality.christoffel.kernels.compiled import brief_kernel, kernel
from typicality.christoffel.kernels.lanes import WIDTH, fma, load, splat, store

#: Rows of a coefficient matrix that `score_rows` takes together. Pad the matrix to a multiple.
TILE = 4
_SUM_BLOCK = 8 * WIDTH
_SCORE_BLOCK = 2 * WIDTH


@kernel
def scratch(rows: int, columns: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = zeros(rows * columns + 8)
    skip = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@kernel
def extent(x: Floats) -> tuple[Floats, Floats, Floats]:
    """Each feature's least value, mean and greatest value."""
    features, rows = x.shape
    low, mean, high = empty(features), empty(features), empty(features)
    least, most, total = empty(64), empty(64), empty(64)
    for j in range(features):
        least[:], most[:], total[:] = x[j, 0], x[j, 0], 0.0
        for start in range(0, rows, 64):
            values = x[j, start : start + 64]
            for i in range(len(values)):
                least[i] = values[i] if values[i] < least[i] else least[i]
                most[i] = values[i] if values[i] > most[i] else most[i]
                total[i] += values[i] * (1.0 / rows)
        low[j], mean[j], high[j] = x[j, 0], 0.0, x[j, 0]
        for i in range(64):
            low[j], mean[j], high[j] = min(low[j], least[i]), mean[j] + total[i], max(high[j], most[i])
        mean[j] = min(max(mean[j], low[j]), high[j])
    return low, mean, high


@kernel
def expand(
    x: Floats, columns: Ints, start: int, centre: Floats, inverse_scale: Floats,
    parent: Ints, variable: Ints, v: Floats,
) -> None:  # fmt: skip
    """Fill v's columns with the monomials of the rows from `start` on, and with zeros past the end."""
    size, block = v.shape
    rows = x.shape[1]
    if start + block <= rows:
        for i in range(0, block, WIDTH):
            store(v, i, splat(1.0))
        for j in range(min(len(columns), size - 1)):
            for i in range(0, block, WIDTH):
                u = (load(x, columns[j] * rows + start + i) - splat(centre[j])) * splat(inverse_scale[j])
                store(v, (j + 1) * block + i, u)
    else:
        v[: len(columns) + 1] = 0.0
        v[0, : rows - start] = 1.0
        for j in range(min(len(columns), size - 1)):
            for i in range(rows - start):
                v[j + 1, i] = (x[columns[j], start + i] - centre[j]) * inverse_scale[j]
    for k in range(len(columns) + 1, size):
        a, b = parent[k] * block, (variable[k] + 1) * block
        for i in range(0, block, WIDTH):
            store(v, k * block + i, load(v, a + i) * load(v, b + i))


@kernel
def _eight(v: Floats, row: int) -> tuple[Any, ...]:
    """A whole row of a summing block."""
    at = row * _SUM_BLOCK
    return (
        load(v, at), load(v, at + WIDTH), load(v, at + 2 * WIDTH), load(v, at + 3 * WIDTH),
        load(v, at + 4 * WIDTH), load(v, at + 5 * WIDTH), load(v, at + 6 * WIDTH), load(v, at + 7 * WIDTH),
    )  # fmt: skip


@kernel
def sum_products(
    x: Floats, columns: Ints, centre: Floats, inverse_scale: Floats, parent: Ints, variable: Ints, first: Ints
) -> Floats:
    """The sums over the rows of the distinct `Products`, added in three levels to keep rounding low."""
    size, count = len(parent), 0
    for column in first:
        count += size - column
    v, recent, total = scratch(size, _SUM_BLOCK), scratch(count, WIDTH), scratch(count, WIDTH)
    for block, start in enumerate(range(0, x.shape[1], _SUM_BLOCK)):
        expand(x, columns, start, centre, inverse_scale, parent, variable, v)
        at = 0
        for row in range(size):
            a = _eight(v, row)
            for column in range(first[row], size):
                b = _eight(v, column)
                one = fma(a[0], b[0], fma(a[1], b[1], fma(a[2], b[2], a[3] * b[3])))
                two = fma(a[4], b[4], fma(a[5], b[5], fma(a[6], b[6], a[7] * b[7])))
                store(recent, at, load(recent, at) + (one + two))
                at += WIDTH
        if block % 32 == 31 or start + _SUM_BLOCK >= x.shape[1]:
            for at in range(0, count * WIDTH, WIDTH):
                store(total, at, load(total, at) + load(recent, at))
                store(recent, at, splat(0.0))
    sums = zeros(count)
    for k in range(count):
        for i in range(WIDTH):
            sums[k] += total[k, i]
    return sums


@kernel
def score_expanded(
    x: Floats, columns: Ints, centre: Floats, inverse_scale: Floats,
    parent: Ints, variable: Ints, first: Ints, coefficients: Floats,
) -> Floats:  # fmt: skip
    """The polynomial that has one coefficient for each of the distinct `Products`, at each row."""
    size, block = len(parent), 4 * WIDTH
    v, scores = scratch(size, block), empty(x.shape[1] + block)
    for start in range(0, x.shape[1], block):
        expand(x, columns, start, centre, inverse_scale, parent, variable, v)
        q0 = q1 = q2 = q3 = splat(0.0)
        k = np.uint64(0)
        for row in range(size):
            y0 = y1 = y2 = y3 = splat(0.0)
            for at in range(first[row] * block, size * block, block):
                c = splat(coefficients[k])
                y0, y1 = fma(c, load(v, at), y0), fma(c, load(v, at + WIDTH), y1)
                y2, y3 = fma(c, load(v, at + 2 * WIDTH), y2), fma(c, load(v, at + 3 * WIDTH), y3)
                k += np.uint64(1)
            at = row * block
            q0, q1 = fma(y0, load(v, at), q0), fma(y1, load(v, at + WIDTH), q1)
            q2, q3 = fma(y2, load(v, at + 2 * WIDTH), q2), fma(y3, load(v, at + 3 * WIDTH), q3)
        store(scores, start, q0)
        store(scores, start + WIDTH, q1)
        store(scores, start + 2 * WIDTH, q2)
        store(scores, start + 3 * WIDTH, q3)
    return scores[: x.shape[1]]


@kernel
def score_rows(
    x: Floats, columns: Ints, centre: Floats, inverse_scale: Floats,
    parent: Ints, variable: Ints, coefficients: Floats, reach: Ints,
) -> Floats:  # fmt: skip
    """The squared norm of `coefficients @ v` for each row. Tile t is zero from column `reach[t]` on."""
    v = scratch(len(parent), _SCORE_BLOCK)
    scores = empty(x.shape[1] + _SCORE_BLOCK)
    for start in range(0, x.shape[1], _SCORE_BLOCK):
        expand(x, columns, start, centre, inverse_scale, parent, variable, v)
        for i in range(0, _SCORE_BLOCK, WIDTH):
            total = splat(0.0)
            for tile in range(len(reach)):
                j = np.uint64(tile * TILE)
                y0 = y1 = y2 = y3 = splat(0.0)
                for k in range(np.uint64(reach[tile])):
                    term = load(v, np.int64(k) * _SCORE_BLOCK + i)
                    y0 = fma(splat(coefficients[j, k]), term, y0)
                    y1 = fma(splat(coefficients[j + np.uint64(1), k]), term, y1)
                    y2 = fma(splat(coefficients[j + np.uint64(2), k]), term, y2)
                    y3 = fma(splat(coefficients[j + np.uint64(3), k]), term, y3)
                total = total + (fma(y0, y0, y1 * y1) + fma(y2, y2, y3 * y3))
            store(scores, start + i, total)
    return scores[: x.shape[1]]


@kernel
def bound(scores: Floats) -> None:
    """Hold scores between 1 and HUGE. Terms of both signs may overflow, so -inf and NaN are huge too."""
    for i in range(len(scores)):
        score = scores[i] if abs(scores[i]) < HUGE else HUGE
        scores[i] = score if score > 1.0 else 1.0


@kernel
def shift_rows(matrix: Any, steps: Ints, offset: Any) -> None:
    """Apply `Basis.shift_steps` in place. `shift_rows.py_func` does the same for decimals."""
    for step in range(len(steps)):
        target, source, b = matrix[steps[step, 0]], matrix[steps[step, 1]], offset[steps[step, 2]]
        if b != 0:
            for k in range(len(target)):
                target[k] += b * source[k]


@brief_kernel
def frame_scale(low: Floats, high: Floats) -> Floats:
    """A power of two near the half-range, so that dividing by it is exact; 1 for a constant."""
    scale = empty(len(low))
    for j in range(len(low)):
        scale[j] = math.ldexp(1.0, min(max(math.frexp(high[j] / 2 - low[j] / 2)[1], -1000), 1000))
    return scale


@brief_kernel
def merge_grams(a: Any, b: Any, parent: Ints, variable: Ints, steps: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """Add two sums, each given as (low, centre, high, gram), in the frame of their common mean."""
    low, centre, high = a[0].copy(), a[1].copy(), a[2].copy()
    share = b[3][0, 0] / (a[3][0, 0] + b[3][0, 0])
    for j in range(len(low)):
        low[j], high[j] = min(low[j], b[0][j]), max(high[j], b[2][j])
        centre[j] = min(max((1 - share) * centre[j] + share * b[1][j], low[j]), high[j])
    size, scale = len(parent), frame_scale(low, high)
    total, half, moved = zeros((size, size)), empty((size, size)), empty((size, size))
    factor = np.ones(size)
    for own_low, own_centre, own_high, gram in (a, b):
        ratio, offset = frame_scale(own_low, own_high), own_centre.copy()
        for j in range(len(low)):
            ratio[j] = ratio[j] / scale[j] if own_low[j] < own_high[j] else 0.0
            offset[j] = (own_centre[j] - centre[j]) / scale[j]
        for k in range(1, size):
            factor[k] = factor[parent[k]] * ratio[variable[k]]
        _move_rows(gram, half, factor, steps, offset)
        _move_rows(half, moved, factor, steps, offset)
        for row in range(size):
            for column in range(size):
                total[row, column] += moved[row, column]
    return low, centre, high, total


@kernel
def _move_rows(source: Floats, target: Floats, factor: Floats, steps: Ints, offset: Floats) -> None:
    """Transpose, then change the frame along the rows. Done twice, it changes both sides."""
    for row in range(len(factor)):
        for column in range(len(factor)):
            target[row, column] = factor[row] * source[column, row]
    shift_rows(target, steps, offset)
