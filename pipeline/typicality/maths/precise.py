"""A factor made from exact moments, which scores in as many digits as each row needs.

The matrix is factored in decimal arithmetic. Rows are scored in pairs of doubles (about 31 digits)
with a running bound on the cancellation, and the few that exceed it are scored again in decimals.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from typicality.maths.arrays import EPS, Floats, Ints, Numbers
from typicality.maths.cholesky import orthonormalise
from typicality.maths.exact import Exact, decimals, precision
from typicality.maths.factor import SUM_ERROR, Factor, lost_in_rounding, tiled
from typicality.maths.kernels import scratch
from typicality.maths.lanes import WIDTH, absolute, fma, kernel, load, splat, store
from typicality.maths.rounded import Rounded

#: The relative error that scoring may add.
_TARGET = 1e-10
_PAIR_ERROR = 1e-30
_GUARD_DIGITS = 40
#: A relation holds in a row if its terms cancel to this share of their size.
_CANCELLED = 1e-13
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class PreciseFactor(Factor):
    coefficients: Numbers  # the orthonormal polynomials, then the relations, as decimals
    leading: Floats  # the same, as the sum of two doubles
    trailing: Floats
    digits: int

    @classmethod
    def from_exact(cls, exact: Exact, rounded: Rounded | None, sample: Floats) -> "PreciseFactor":
        """Factor the sum of exact moments and, if some rows cannot be read again, rounded ones."""
        total = exact if rounded is None else exact.merge(Exact.from_rounded(rounded))
        basis, digits = total.basis, total.digits + 2 * _GUARD_DIGITS
        centre, scale = _robust_frame(sample, total)
        with precision(digits):
            matrix = total.in_frame(centre, scale) / total.gram[0, 0]
            norms = np.sqrt(np.abs(matrix.diagonal()))
            noise = _noise(rounded, centre, scale, total)
            floor = Decimal(10) ** (_GUARD_DIGITS - digits)

            def vanishes(k: int, polynomial: Numbers, square: Decimal) -> bool:
                if square <= floor * (np.abs(polynomial) @ norms) ** 2:
                    return True
                if k <= basis.features and _holds_to_rounding(polynomial, square, total, centre, scale, sample):
                    return True
                return rounded is not None and lost_in_rounding(polynomial, square, noise)

            orthonormal, relations = orthonormalise(basis, matrix, vanishes)
            condition = np.square(orthonormal * norms).sum()
            error = _TARGET + SUM_ERROR * float(np.square(orthonormal * noise).sum())
            coarseness = basis.exponents() @ np.minimum(np.abs(centre) / scale, 1 / EPS)
            slack = decimals(_CANCELLED + 8 * EPS * coarseness) + noise * Decimal("1e-9")
            tolerance = np.abs(relations) @ (slack * (norms > 0)) + Decimal("1e-100")
            coefficients = np.vstack([orthonormal, relations / tolerance[:, None]]) + Decimal(0)
            leading = np.clip(coefficients.astype(float), -1e308, 1e308)
            trailing = (coefficients - decimals(leading)).astype(float)
        rank = len(orthonormal)
        factor = cls(
            basis, centre, scale, leading[:rank], leading[rank:], float(condition.log10()), min(error, 1.0),
            coefficients, leading, trailing, digits,
        )  # fmt: skip
        if rounded is not None and len(relations) and not factor._obeyed_by(sample):
            return factor._without_relations()
        return factor

    def in_decimals(self) -> Numbers:
        return self.coefficients[: self.rank]

    def _obeyed_by(self, sample: Floats) -> bool:
        scores, breach = self.evaluate(sample, np.arange(len(sample)))
        return breach is None or bool(np.all(breach <= scores))

    def _without_relations(self) -> "PreciseFactor":
        kept = slice(self.rank)
        return PreciseFactor(
            self.basis, self.centre, self.scale, self.orthonormal, self.relations[:0], self.log_condition, 1.0,
            self.coefficients[kept], self.leading[kept], self.trailing[kept], self.digits,
        )  # fmt: skip

    def evaluate(self, x: Floats, columns: Ints) -> tuple[Floats, Floats | None]:
        scores, breach = np.empty((2, x.shape[1]))
        with np.errstate(all="ignore"):
            for start in range(0, x.shape[1], _CHUNK):
                rows = slice(start, start + _CHUNK)
                values = np.square(self._values(np.ascontiguousarray(x[columns, rows])))
                # NumPy's sum would add a lone row in another order.
                scores[rows], breach[rows] = sum(values[: self.rank]), sum(values[self.rank :])
        return scores, breach if len(self.relations) else None

    def whiten(self, x: Floats, columns: Ints) -> Floats:
        with np.errstate(all="ignore"):
            return self._values(np.ascontiguousarray(x[columns]))[: self.rank]

    def _values(self, x: Floats) -> Floats:
        """Every polynomial at every row. A relation that holds to within rounding gives 0."""
        values, sizes = _pair_values(
            x, self.centre, 1 / self.scale, self.basis.parent, self.basis.variable,
            self.leading, self.trailing, tiled(self.leading, 1)[1],
        )  # fmt: skip
        values, sizes = values[:, : x.shape[1]], sizes[:, : x.shape[1]]
        largest = np.abs(values[: self.rank]).max(axis=0)
        far = np.abs((x - self.centre[:, None]) / self.scale[:, None]).max(axis=0) ** self.basis.degree
        # Far out, a coefficient too small for a double can still matter.
        sound = (sizes[: self.rank].max(axis=0) * _PAIR_ERROR <= _TARGET * largest) & (far < 1e150)
        doubtful = np.flatnonzero(~(sound & np.isfinite(values).all(axis=0)))
        if len(doubtful):
            points, where = np.unique(x[:, doubtful], axis=1, return_inverse=True)
            with precision(self.digits):
                v = self.basis.at((decimals(points) - decimals(self.centre)[:, None]) / decimals(self.scale)[:, None])
                values[:, doubtful] = (self.coefficients @ v).astype(float)[:, where.ravel()]
                size = np.abs(self.coefficients[self.rank :]) @ np.abs(v)
                sizes[self.rank :, doubtful] = np.minimum(size.astype(float), 1e308)[:, where.ravel()]
        relations = values[self.rank :]
        relations[np.abs(relations) <= _CANCELLED * sizes[self.rank :]] = 0
        return values


def _robust_frame(sample: Floats, moments: Exact) -> tuple[Floats, Floats]:
    """The median, and a power of two near the usual distance from it."""
    rows = sample[:, :1001] if sample.size else moments.low[:, None]
    centre = np.sort(rows, axis=1)[:, rows.shape[1] // 2]
    usual = [
        np.quantile(distance[distance > 0], 0.5, method="lower") if distance.any() else high / 2 - low / 2
        for distance, low, high in zip(np.abs(rows / 2 - centre[:, None] / 2), moments.low, moments.high, strict=True)
    ]
    return centre, np.ldexp(1.0, np.clip(np.frexp(usual)[1], -1000, 1000))


def _noise(rounded: Rounded | None, centre: Floats, scale: Floats, total: Exact) -> Numbers:
    """For each monomial, the norm against which the rounded part of its moments was rounded."""
    basis = total.basis
    if rounded is None:
        return decimals(np.zeros(basis.size))
    norms = decimals(np.sqrt(np.abs(rounded.gram.diagonal()) / total.weight))
    norms = norms * basis.at(decimals(rounded.scale) / decimals(scale))
    offset = np.abs(decimals(rounded.extent.centre) - decimals(centre)) / decimals(scale)
    for target, source, variable in basis.shift_steps:
        norms[target] += offset[variable] * norms[source]
    return norms


def _holds_to_rounding(
    polynomial: Numbers, square: Decimal, moments: Exact, centre: Floats, scale: Floats, sample: Floats
) -> bool:
    """Whether a linear polynomial is no more than the rounding of a column that was computed from others."""
    features = len(centre)
    slopes = polynomial[1 : features + 1] / decimals(scale)
    size = np.abs(slopes) @ np.sqrt(np.abs(moments.gram.diagonal()[1 : features + 1]) / moments.gram[0, 0])
    if square > (Decimal(2 * EPS) * size) ** 2 or np.count_nonzero(slopes) < 2:
        return False
    with np.errstate(all="ignore"):
        residual = float(polynomial[0]) + slopes.astype(float) @ (sample - centre[:, None])
        terms = np.abs(slopes.astype(float)) @ (np.abs(sample) + (np.abs(centre) + scale)[:, None])
    return bool(np.all(np.abs(residual) <= 8 * EPS * terms))


@kernel
def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """a + b, and what rounding dropped from it."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@kernel
def _pair_product(a: Any, a_rest: Any, b: Any, b_rest: Any) -> tuple[Any, Any]:
    product = a * b
    return product, fma(a, b_rest, fma(a_rest, b, fma(a, b, splat(0.0) - product)))


@kernel
def _pair_values(
    x: Floats, centre: Floats, inverse_scale: Floats, parent: Ints, variable: Ints,
    leading: Floats, trailing: Floats, reach: Ints,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Each polynomial at each row, and the summed size of its terms. Both have spare columns."""
    features, rows = x.shape
    padded = rows + WIDTH
    values, sizes = np.empty((len(leading), padded)), np.empty((len(leading), padded))
    v, rest = scratch(len(parent), WIDTH), scratch(len(parent), WIDTH)
    v[0] = 1.0
    for start in range(0, rows, WIDTH):
        for j in range(features):
            for i in range(min(WIDTH, rows - start)):
                v[j + 1, i] = x[j, start + i]
            high, low = _two_sum(load(v, (j + 1) * WIDTH), splat(-centre[j]))
            store(v, (j + 1) * WIDTH, high * splat(inverse_scale[j]))
            store(rest, (j + 1) * WIDTH, low * splat(inverse_scale[j]))
        for k in range(features + 1, len(parent)):
            a, b = parent[k] * WIDTH, (variable[k] + 1) * WIDTH
            high, low = _pair_product(load(v, a), load(rest, a), load(v, b), load(rest, b))
            store(v, k * WIDTH, high)
            store(rest, k * WIDTH, low)
        for j in range(len(leading)):
            total = dropped = size = splat(0.0)
            for k in range(reach[j]):
                term = load(v, k * WIDTH), load(rest, k * WIDTH)
                high, low = _pair_product(splat(leading[j, k]), splat(trailing[j, k]), term[0], term[1])
                total, carry = _two_sum(total, high)
                dropped, size = dropped + (carry + low), size + absolute(high)
            store(values, j * padded + start, total + dropped)
            store(sizes, j * padded + start, size)
    return values, sizes
