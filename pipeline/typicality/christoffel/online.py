"""The paper's online update: score a row, then absorb it, in O(s²)."""

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.christoffel.kernels.allocation import zeros
from typicality.christoffel.kernels.compiled import kernel


@kernel
def sweep(root: Floats, rows: Floats, weight: float, absorb: bool) -> Floats:
    """With RᵀR the sum of yyᵀ, Q is weight * |R⁻ᵀy|². Givens rotations then fold y into R."""
    size, scores = len(root), zeros(len(rows))
    for i in range(len(rows)):
        y, rest = rows[i], rows[i].copy()
        for k in range(size):
            solved = rest[k] / root[k, k]
            scores[i] += weight * solved * solved
            for j in range(k + 1, size):
                rest[j] -= solved * root[k, j]
        if absorb:
            weight += 1
            for k in range(size):
                length = np.hypot(root[k, k], y[k])
                cosine, sine = root[k, k] / length, y[k] / length
                for j in range(k, size):
                    root[k, j], y[j] = cosine * root[k, j] + sine * y[j], cosine * y[j] - sine * root[k, j]
    return scores
