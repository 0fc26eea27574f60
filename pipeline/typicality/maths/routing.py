"""Sort a block's rows by group, so that each group is a block of its own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from typicality.maths.arrays import Floats, Ints
from typicality.maths.lanes import kernel


def route(x: Floats, codes: Any, groups: int) -> Iterator[tuple[int, Ints, Floats]]:
    """For each code that occurs: the code, its row numbers and its rows. Negative codes are left out."""
    values, order, bounds = _counting_sort(x, codes, groups)
    features = len(x)
    for code in np.flatnonzero(np.diff(bounds)).tolist():
        start, stop = bounds[code], bounds[code + 1]
        yield code, order[start:stop], values[start * features : stop * features].reshape(features, -1)


@kernel
def _counting_sort(x: Floats, codes: Any, groups: int) -> tuple[Floats, Ints, Ints]:
    features, rows = x.shape
    counts = np.zeros(groups + 1, dtype=np.int64)
    for i in range(rows):
        counts[codes[i] + 1] += 1
    counts[0] = 0
    bounds = np.cumsum(counts)
    order, filled = np.empty(bounds[-1], dtype=np.int64), bounds.copy()
    values = np.empty(bounds[-1] * features)
    for i in range(rows):
        code = codes[i]
        if code >= 0:
            first, count, place = bounds[code], counts[code + 1], filled[code]
            filled[code] = place + 1
            order[place] = i
            for j in range(features):
                values[first * (features - 1) + j * count + place] = x[j, i]
    return values, order, bounds
