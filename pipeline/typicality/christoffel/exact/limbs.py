"""Evaluate polynomials in several times double precision, with SIMD.

A number is the sum of a few doubles, its limbs, each about 2**-53 of the one before. What rounding drops
from one limb is carried into the next, as in Ogita, Rump and Oishi's K-fold dot product.
"""

from typing import Any

import numpy as np

from typicality.christoffel.arrays import EPS, Floats, Ints
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.lanes import WIDTH, absolute, fma, load, splat, store
from typicality.christoffel.kernels.loops import scratch


def relative_error(terms: int, limbs: int) -> float:
    """Of a polynomial's value, against the summed size of its terms."""
    return float((2 * np.sqrt(terms) * EPS) ** limbs)


@kernel
def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """a + b, and what rounding dropped from it."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@kernel
def _add(total: Floats, level: int, limbs: int, value: Any) -> None:
    for limb in range(level, limbs - 1):
        rounded, value = _two_sum(load(total, limb * WIDTH), value)
        store(total, limb * WIDTH, rounded)
    store(total, (limbs - 1) * WIDTH, load(total, (limbs - 1) * WIDTH) + value)


@kernel
def _add_product(total: Floats, level: int, limbs: int, a: Any, b: Any) -> None:
    product = a * b
    _add(total, level, limbs, product)
    if level + 1 < limbs:
        _add(total, level + 1, limbs, fma(a, b, splat(0.0) - product))


@kernel
def evaluate(
    x: Floats, centre: Floats, inverse_scale: Floats, parent: Ints, variable: Ints,
    coefficients: Floats, reach: Ints, unrolled: tuple[int, ...],
) -> tuple[Floats, Floats]:  # fmt: skip
    """Each polynomial at each row, and the summed size of its terms. Both have spare columns.

    `coefficients` has shape (polynomials, terms, limbs). `unrolled` has one item per limb: a tuple's
    length is part of its type, so each precision is compiled with its loops laid out.
    """
    limbs, (features, rows) = len(unrolled), x.shape
    padded, stride = rows + WIDTH, limbs * WIDTH
    values, sizes = empty((len(reach), padded)), empty((len(reach), padded))
    v, total = scratch(len(parent), stride), scratch(limbs, WIDTH)
    v[0, :WIDTH] = 1.0
    for start in range(0, rows, WIDTH):
        for j in range(features):
            for i in range(min(WIDTH, rows - start)):
                v[j + 1, i] = x[j, start + i]
            high, low = _two_sum(load(v, (j + 1) * stride), splat(-centre[j]))
            store(v, (j + 1) * stride, high * splat(inverse_scale[j]))
            store(v, (j + 1) * stride + WIDTH, low * splat(inverse_scale[j]))
        for k in range(features + 1, len(parent)):
            a, b = parent[k] * stride, (variable[k] + 1) * stride
            for limb in range(limbs):
                store(total, limb * WIDTH, splat(0.0))
            for m in range(2):
                for n in range(limbs - m):
                    _add_product(total, m + n, limbs, load(v, a + n * WIDTH), load(v, b + m * WIDTH))
            for limb in range(limbs):
                store(v, k * stride + limb * WIDTH, load(total, limb * WIDTH))
        for j in range(len(reach)):
            size = splat(0.0)
            for limb in range(limbs):
                store(total, limb * WIDTH, splat(0.0))
            for k in range(reach[j]):
                size = size + absolute(splat(coefficients[j, k, 0]) * load(v, k * stride))
                for m in range(limbs):
                    for n in range(limbs - m):
                        _add_product(total, m + n, limbs, splat(coefficients[j, k, m]), load(v, k * stride + n * WIDTH))
            # The limbs may cancel one another. Each sweep, which loses nothing, moves more into the first.
            for _ in range(limbs):
                for limb in range(limbs - 1, 0, -1):
                    high, low = _two_sum(load(total, (limb - 1) * WIDTH), load(total, limb * WIDTH))
                    store(total, (limb - 1) * WIDTH, high)
                    store(total, limb * WIDTH, low)
            store(values, j * padded + start, load(total, 0))
            store(sizes, j * padded + start, size)
    return values, sizes
