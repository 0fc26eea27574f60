"""Gram-Schmidt on the monomials in their graded order, for floats and decimals alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from typicality.maths.arrays import Numbers
from typicality.maths.basis import Basis


class Polynomials(NamedTuple):
    """Rows of coefficients over the whole basis."""

    orthonormal: Numbers  # the P_α of the monomials that are independent: the rows of L⁻¹
    relations: Numbers  # polynomials that vanish on every row


def orthonormalise(basis: Basis, matrix: Numbers, vanishes: Callable[[int, Numbers, Any], bool]) -> Polynomials:
    """Factor a moment matrix that may be singular.

    `vanishes(k, polynomial, mean_square)` decides whether what is left of monomial k, once the earlier
    ones are projected out, is zero. Multiples of such a monomial are dependent too, and their relations
    follow from its own, so they are passed over.
    """
    size = basis.size
    lower, inverse = np.zeros((2, size, size), dtype=matrix.dtype)
    relations, dependent, rank = [], set(), 0
    for k in range(size):
        if not dependent.isdisjoint(basis.divisors(k).values()):
            dependent.add(k)
            continue
        column = matrix[k:, k] - lower[k:, :rank] @ lower[k, :rank]
        polynomial = np.zeros(size, dtype=matrix.dtype)
        polynomial[:k] = -(lower[k, :rank] @ inverse[:rank, :k])
        polynomial[k] = 1
        if k and vanishes(k, polynomial, column[0]):
            dependent.add(k)
            relations.append(polynomial)
        else:
            norm = np.sqrt(column[0])
            lower[k:, rank], inverse[rank] = column / norm, polynomial / norm
            rank += 1
    return Polynomials(inverse[:rank], np.array(relations, dtype=matrix.dtype).reshape(-1, size))
