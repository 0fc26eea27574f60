"""Sort a block's rows by group, so that each group is a block of its own."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.allocation import zeros
from typicality.christoffel.kernels.compiled import kernel


def route(x: Floats, codes: Any, groups: int) -> Iterator[tuple[int, Ints, Floats]]:
    """For each code that occurs: the code, its row numbers and its rows. Negative codes are left out."""
    # NumPy asks for huge pages, which a scatter to many places at once needs; Numba does not.
    values, order, features = np.empty(x.size), np.empty(x.shape[1], dtype=np.int64), len(x)
    bounds = _counting_sort(x, codes, groups, values, order).tolist()
    for code, (start, stop) in enumerate(pairwise(bounds)):
        if start < stop:
            yield code, order[start:stop], values[start * features : stop * features].reshape(features, -1)


@kernel
def _counting_sort(x: Floats, codes: Any, groups: int, values: Floats, order: Ints) -> Ints:
    features, rows = x.shape
    counts = zeros(groups + 1, np.int64)
    for i in range(rows):
        counts[np.uint64(codes[i] + 1)] += 1
    counts[0] = 0
    bounds = counts.copy()
    for group in range(groups):
        bounds[group + 1] += bounds[group]
    filled = bounds.copy()
    for i in range(rows):
        if codes[i] >= 0:
            code = np.uint64(codes[i])
            order[np.uint64(filled[code])] = i
            filled[code] += 1
    # One feature at a time, so that the places being written to stay in the L1 cache.
    for j in range(features):
        for group in range(groups):
            filled[group] = bounds[group] * features + j * counts[group + 1]
        for i in range(rows):
            if codes[i] >= 0:
                code = np.uint64(codes[i])
                values[np.uint64(filled[code])] = x[j, i]
                filled[code] += 1
    return bounds
