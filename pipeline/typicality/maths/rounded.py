"""Moments summed in double precision: the fast route."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from typicality.maths import kernels
from typicality.maths.arrays import Floats, Ints
from typicality.maths.basis import Basis, basis_of

#: From this many terms on, BLAS sums the whole matrix faster than the kernel sums its distinct entries.
_BLAS_FROM = 60
_BLAS_BLOCK = 512


class Extent(NamedTuple):
    """Where some rows lie, feature by feature."""

    low: Floats
    centre: Floats
    high: Floats

    @classmethod
    def of(cls, x: Floats, weights: Floats | None = None) -> Self:
        low, mean, high = kernels.extent(x)
        return cls(low, mean if weights is None else np.clip(x @ (weights / weights.sum()), low, high), high)

    def select(self, columns: Ints | list[int]) -> "Extent":
        return Extent(self.low[columns], self.centre[columns], self.high[columns])

    def scale(self) -> Floats:
        """A power of two near the half-range, so that dividing by it is exact; 1 for a constant."""
        return np.ldexp(1.0, np.clip(np.frexp(self.high / 2 - self.low / 2)[1], -1000, 1000))


@dataclass(frozen=True, eq=False)
class Rounded:
    """The sum of v(u)v(u)ᵀ over some rows, where u = (x - centre) / scale.

    Each piece of a table sums about its own mean, and Lemma 1 lets the pieces move to a common
    frame afterwards, so no earlier pass is needed for scaling.
    """

    basis: Basis
    extent: Extent
    gram: Floats

    @classmethod
    def of(cls, x: Floats, columns: Ints, degree: int, extent: Extent, weights: Floats | None = None) -> Self:
        """Sum over a block, given the extent of the chosen columns."""
        basis = basis_of(len(columns), degree)
        frame = extent.centre, 1 / extent.scale(), basis.parent, basis.variable
        if basis.size < _BLAS_FROM and weights is None:
            left, right, slot = basis.products
            return cls(basis, extent, kernels.sum_products(x, columns, *frame, left, right)[slot])
        total, recent = np.zeros((2, basis.size, basis.size))
        v = np.empty((basis.size, _BLAS_BLOCK))
        with np.errstate(all="ignore"):
            for block, start in enumerate(range(0, x.shape[1], _BLAS_BLOCK)):
                kernels.expand(x, columns, start, *frame, v)
                if weights is not None:
                    roots = np.sqrt(weights[start : start + _BLAS_BLOCK])
                    v[:, : len(roots)] *= roots
                recent += v @ v.T
                if block % 16 == 15:
                    total += recent
                    recent[:] = 0
            return cls(basis, extent, total + recent)

    @cached_property
    def scale(self) -> Floats:
        return self.extent.scale()

    @property
    def weight(self) -> float:
        return float(self.gram[0, 0])

    def merge(self, other: "Rounded") -> "Rounded":
        a, b = self.extent, other.extent
        share = other.weight / (self.weight + other.weight)
        low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
        centre = np.minimum(np.maximum((1 - share) * a.centre + share * b.centre, low), high)
        extent = Extent(low, centre, high)
        scale = extent.scale()
        with np.errstate(all="ignore"):
            return Rounded(self.basis, extent, self._moved(centre, scale) + other._moved(centre, scale))

    def _moved(self, centre: Floats, scale: Floats) -> Floats:
        ratio = np.where(self.extent.low < self.extent.high, self.scale / scale, 0.0)
        offset = (self.extent.centre - centre) / scale
        basis = self.basis
        return kernels.move_gram(self.gram, ratio, offset, basis.parent, basis.variable, basis.shift_steps)

    def scaled(self, factor: float) -> "Rounded":
        return replace(self, gram=self.gram * factor)

    def marginal(self, variables: Sequence[int], degree: int) -> "Rounded":
        kept = self.basis.subset(variables, degree)
        return Rounded(
            basis_of(len(variables), degree),
            self.extent.select(list(variables)),
            self.gram[np.ix_(kept, kept)],
        )
