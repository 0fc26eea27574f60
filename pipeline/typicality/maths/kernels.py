"""The hot loops in double precision: expand rows into monomials, sum their products, score them.

Rows go through in blocks that fit the L1 cache. The frame is u = (x - centre) * inverse_scale.
"""

from typing import Any

import numpy as np

from typicality.maths.arrays import Floats, Ints
from typicality.maths.lanes import WIDTH, fma, kernel, load, splat, store

#: Rows of a coefficient matrix that `score_rows` takes together. Pad the matrix to a multiple.
TILE = 4
_SUM_BLOCK = 8 * WIDTH
_SCORE_BLOCK = 2 * WIDTH


@kernel
def scratch(rows: int, columns: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(rows * columns + 8)
    skip = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@kernel
def extent(x: Floats) -> tuple[Floats, Floats, Floats]:
    """Each feature's least value, mean and greatest value."""
    features, rows = x.shape
    low, mean, high = np.empty(features), np.empty(features), np.empty(features)
    least, most, total = np.empty(64), np.empty(64), np.empty(64)
    for j in range(features):
        least[:], most[:], total[:] = x[j, 0], x[j, 0], 0.0
        for start in range(0, rows, 64):
            values = x[j, start : start + 64]
            for i in range(len(values)):
                least[i] = values[i] if values[i] < least[i] else least[i]
                most[i] = values[i] if values[i] > most[i] else most[i]
                total[i] += values[i] * (1.0 / rows)
        low[j], high[j] = least.min(), most.max()
        mean[j] = min(max(total.sum(), low[j]), high[j])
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
def sum_products(
    x: Floats, columns: Ints, centre: Floats, inverse_scale: Floats,
    parent: Ints, variable: Ints, left: Ints, right: Ints,
) -> Floats:  # fmt: skip
    """The sums of v[left] * v[right] over the rows, added in three levels to keep rounding low."""
    v = scratch(len(parent), _SUM_BLOCK)
    recent, total = scratch(len(left), WIDTH), scratch(len(left), WIDTH)
    for block, start in enumerate(range(0, x.shape[1], _SUM_BLOCK)):
        expand(x, columns, start, centre, inverse_scale, parent, variable, v)
        for k in range(len(left)):
            a, b = left[k] * _SUM_BLOCK, right[k] * _SUM_BLOCK
            partial = splat(0.0)
            for i in range(0, _SUM_BLOCK, WIDTH):
                partial = fma(load(v, a + i), load(v, b + i), partial)
            store(recent, k * WIDTH, load(recent, k * WIDTH) + partial)
        if block % 32 == 31 or start + _SUM_BLOCK >= x.shape[1]:
            for k in range(len(left)):
                store(total, k * WIDTH, load(total, k * WIDTH) + load(recent, k * WIDTH))
                store(recent, k * WIDTH, splat(0.0))
    sums = np.zeros(len(left))
    for k in range(len(left)):
        for i in range(WIDTH):
            sums[k] += total[k, i]
    return sums


@kernel
def score_rows(
    x: Floats, columns: Ints, centre: Floats, inverse_scale: Floats,
    parent: Ints, variable: Ints, coefficients: Floats, reach: Ints,
) -> Floats:  # fmt: skip
    """The squared norm of `coefficients @ v` for each row. Tile t is zero from column `reach[t]` on."""
    v = scratch(len(parent), _SCORE_BLOCK)
    scores = np.empty(x.shape[1] + _SCORE_BLOCK)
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
def shift_rows(matrix: Any, steps: Ints, offset: Any) -> None:
    """Apply `Basis.shift_steps` in place. `shift_rows.py_func` does the same for decimals."""
    for step in range(len(steps)):
        target, source, b = matrix[steps[step, 0]], matrix[steps[step, 1]], offset[steps[step, 2]]
        if b != 0:
            for k in range(len(target)):
                target[k] += b * source[k]


@kernel
def move_gram(gram: Floats, ratio: Floats, offset: Floats, parent: Ints, variable: Ints, steps: Ints) -> Floats:
    """From sums of v(u)v(u)ᵀ, the sums for ratio * u + offset."""
    factor = np.ones(len(parent))
    for k in range(1, len(parent)):
        factor[k] = factor[parent[k]] * ratio[variable[k]]
    for _ in range(2):
        moved = np.empty_like(gram)
        for a in range(len(parent)):
            for b in range(len(parent)):
                moved[a, b] = factor[a] * gram[b, a]
        shift_rows(moved, steps, offset)
        gram = moved
    return gram
