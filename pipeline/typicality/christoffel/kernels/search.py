"""Look up many values among a few sorted keys."""

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.allocation import zeros
from typicality.christoffel.kernels.compiled import kernel

_LARGEST = float(np.finfo(np.float64).max)


@kernel
def find(keys: Floats, wanted: Floats) -> Ints:
    """Where each wanted value is among the ascending keys, or -1. All searches step together, without branches."""
    at = zeros(len(wanted), np.int64)
    size = len(keys)
    while size > 1:
        half = size // 2
        for i in range(len(wanted)):
            # A comparison would be compiled to a branch, without AVX-512. Adding zero makes its sign plus.
            gap = wanted[i] - min(keys[np.uint64(at[i] + half)], _LARGEST) + 0.0
            at[i] += half & ~(np.float64(gap).view(np.int64) >> 63)
        size -= half
    for i in range(len(wanted)):
        at[i] = at[i] if size > 0 and keys[np.uint64(at[i])] == wanted[i] else -1
    return at
