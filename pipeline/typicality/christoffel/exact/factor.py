"""A factor made from exact moments, which scores in as many digits as each row needs.

The matrix is factored in decimal arithmetic. Rows are scored in about 30 digits, with a running bound
on the cancellation. Those that exceed it are scored again in 60, then 120, and at last in decimals.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Context, Decimal
from functools import cache

import numpy as np

from typicality.christoffel.arrays import EPS, Floats, Ints, Numbers, take_rows
from typicality.christoffel.cholesky import SUM_ERROR, Polynomials, lost_in_rounding, orthonormalise
from typicality.christoffel.exact import limbs
from typicality.christoffel.exact.sums import ExactSums, decimals, precision
from typicality.christoffel.factor import Factor
from typicality.christoffel.kernels.scoring import tiled
from typicality.christoffel.moments import MomentSums

#: The relative error that scoring may add.
_TARGET = 1e-10
_LIMBS = (2, 4, 8)
_GUARD_DIGITS = 30
_TRIAL_DIGITS = (57, 114)
#: A relation holds in a row if its terms cancel to this share of their size.
CANCELLED = 1e-13
_CHUNK = 4096


class _TooFewDigits(Exception):
    pass


@dataclass(frozen=True, eq=False)
class ExactFactor(Factor):
    coefficients: Numbers  # the orthonormal polynomials, then the relations, as decimals
    digits: int
    _split: dict[int, tuple[Floats, Ints]] = field(default_factory=dict)

    @classmethod
    def from_exact(cls, exact: ExactSums, rounded: MomentSums | None, sample: Floats) -> "ExactFactor":
        """Factor the sum of exact moments and, if some rows cannot be read again, rounded ones."""
        total = exact if rounded is None else exact.merge(ExactSums.from_rounded(rounded))
        basis, enough = total.basis, total.digits + 2 * _GUARD_DIGITS
        centre, scale = _robust_frame(sample, total)
        gram = total.in_frame(centre, scale)
        dependent = cache(total.dependent)

        def attempt(digits: int) -> tuple[Polynomials, Numbers, Numbers]:
            matrix = gram / gram[0, 0]
            norms, noise = np.sqrt(np.abs(matrix.diagonal())), _noise(rounded, centre, scale, total)

            def vanishes(k: int, polynomial: Numbers, square: Decimal) -> bool:
                if square <= (np.abs(polynomial) @ norms) ** 2 / 10 ** (digits - _GUARD_DIGITS):
                    if digits < enough and k not in dependent():
                        raise _TooFewDigits
                    return True
                if k <= basis.features and _holds_to_rounding(polynomial, square, total, centre, scale, sample):
                    return True
                return rounded is not None and lost_in_rounding(polynomial, square, noise)

            return orthonormalise(basis, matrix, vanishes), norms, noise

        # Far fewer digits than the sums hold are usually enough, and far quicker.
        for digits in [*(fewer for fewer in _TRIAL_DIGITS if fewer < enough), enough]:
            with precision(digits), suppress(_TooFewDigits):
                (orthonormal, relations), norms, noise = attempt(digits)
                break
        with precision(digits):
            condition = np.square(orthonormal * norms).sum()
            error = _TARGET + SUM_ERROR * float(np.square(orthonormal * noise).sum())
            coarseness = basis.exponents() @ np.minimum(np.abs(centre) / scale, 1 / EPS)
            slack = decimals(CANCELLED + 8 * EPS * coarseness) + noise * Decimal("1e-9")
            tolerance = np.abs(relations) @ (slack * (norms > 0)) + Decimal("1e-100")
            coefficients = np.vstack([orthonormal, relations / tolerance[:, None]]) + Decimal(0)
            leading = _nearest_doubles(coefficients)
        rank, logarithm = len(orthonormal), float(condition.log10(Context()))
        factor = cls(
            basis, centre, scale, leading[:rank], leading[rank:], logarithm, min(error, 1), coefficients, enough
        )
        if rounded is not None and len(relations) and not factor.obeyed_by(sample):
            return replace(factor, relations=leading[:0], coefficients=coefficients[:rank], error=1.0, _split={})
        return factor

    @property
    def all_digits(self) -> Numbers:
        return self.coefficients[: self.rank]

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
        values, sizes = np.empty((2, len(self.coefficients), x.shape[1]))
        # Far out, a coefficient too small for a double can still matter.
        far = ~(np.abs((x - self.centre[:, None]) / self.scale[:, None]).max(axis=0) ** self.basis.degree < 1e150)
        pending = np.flatnonzero(~far)
        for count in _LIMBS:
            if not len(pending):
                break
            found, size = self._in_limbs(take_rows(x, pending), count)
            rows = slice(None) if len(pending) == x.shape[1] else pending
            values[:, rows], sizes[:, rows] = found, size
            error = size[: self.rank].max(axis=0) * limbs.relative_error(self.basis.size, count)
            sound = (error <= _TARGET * np.abs(found[: self.rank]).max(axis=0)) & np.isfinite(found).all(axis=0)
            pending = pending[~sound]
        if len(pending := np.r_[pending, np.flatnonzero(far)]):
            values[:, pending], sizes[self.rank :, pending] = self._in_decimals(x[:, pending])
        relations = values[self.rank :]
        relations[np.abs(relations) <= CANCELLED * sizes[self.rank :]] = 0
        return values

    def _in_limbs(self, x: Floats, count: int) -> tuple[Floats, Floats]:
        if count not in self._split:
            parts, rest = [], self.coefficients
            with precision(self.digits):
                for _ in range(count):
                    parts.append(_nearest_doubles(rest))
                    rest = rest - decimals(parts[-1])
            self._split[count] = np.stack(parts, axis=-1), tiled(parts[0], 1)[1]
        frame = self.centre, 1 / self.scale, self.basis.parent, self.basis.variable
        values, sizes = limbs.evaluate(x, *frame, *self._split[count], (0,) * count)
        return values[:, : x.shape[1]], sizes[:, : x.shape[1]]

    def _in_decimals(self, x: Floats) -> tuple[Floats, Floats]:
        """The values of all the polynomials, and the sizes of the relations alone."""
        points, where = np.unique(x, axis=1, return_inverse=True)
        with precision(self.digits):
            v = self.basis.at((decimals(points) - decimals(self.centre)[:, None]) / decimals(self.scale)[:, None])
            values, sizes = self.coefficients @ v, np.abs(self.coefficients[self.rank :]) @ np.abs(v)
        return values.astype(float)[:, where.ravel()], _nearest_doubles(sizes)[:, where.ravel()]


def _nearest_doubles(values: Numbers) -> Floats:
    return np.clip(values.astype(float), -1e308, 1e308)


def _robust_frame(sample: Floats, moments: ExactSums) -> tuple[Floats, Floats]:
    """The median, and a power of two near the usual distance from it."""
    rows = sample[:, :1001] if sample.size else moments.low[:, None]
    centre = np.sort(rows, axis=1)[:, rows.shape[1] // 2]
    usual = [
        np.quantile(distance[distance > 0], 0.5, method="lower") if distance.any() else high / 2 - low / 2
        for distance, low, high in zip(np.abs(rows / 2 - centre[:, None] / 2), moments.low, moments.high, strict=True)
    ]
    return centre, np.ldexp(1.0, np.clip(np.frexp(usual)[1], -1000, 1000))


def _noise(rounded: MomentSums | None, centre: Floats, scale: Floats, total: ExactSums) -> Numbers:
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
    polynomial: Numbers, square: Decimal, moments: ExactSums, centre: Floats, scale: Floats, sample: Floats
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
