"""The sums and products that the rows satisfy.

Rows satisfy a polynomial exactly when their moment matrix is singular. So each nearly null vector of a robust moment
matrix of degree 1, once it is made sparse and rounded, is a sum that the table keeps. The same in logarithms is a
product. Identities of three columns are also tried one by one, which works however many rows are wrong.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats

_ROWS_FOR_TRIPLES, _ROWS_FOR_MOMENTS = 48, 2000
#: A triple is worth a closer look if it holds in this share of the few rows that it was tried on.
_PROMISING = 0.5
#: The robust moment matrix is that of this share of the rows, those with the lowest scores, after so many rounds.
_CONCENTRATED, _ROUNDS, _RIDGE = 0.7, 8, 1e-9
_MOST_TERMS, _OFF_A_WHOLE_NUMBER, _MOST_STEADY = 24, 0.1, 10
#: A share, a percentage, or a rate per thousand or per hundred thousand.
_FACTORS = (1.0, 0.01, 1e-3, 1e-5, 100.0, 1e3)


class Identity(NamedTuple):
    """total = constant + Σ sign × term, or else total = constant × the two terms. Columns are lines of some `x`."""

    total: int
    terms: list[int]
    signs: list[float]
    constant: float
    is_product: bool

    @property
    def columns(self) -> list[int]:
        return [self.total, *self.terms]

    def result(self, x: Floats) -> Floats:
        if self.is_product:
            return self.constant * x[self.terms[0]] * x[self.terms[1]]
        result = np.full(x.shape[1], self.constant)
        for term, sign in zip(self.terms, self.signs, strict=True):
            result += sign * x[term]
        return result

    def residual(self, x: Floats) -> Floats:
        return x[self.total] - self.result(x)

    def rounding(self, x: Floats, steps: Floats) -> Floats:
        """The largest residual that rounding each column to its step could leave, or single precision."""
        if self.is_product:
            one, other = self.terms
            of_terms = self.constant * (steps[one] * np.abs(x[other]) + steps[other] * np.abs(x[one]))
            return (steps[self.total] + of_terms) / 2 + 1e-6 * np.abs(x[self.total])
        return steps[self.columns].sum() / 2 + 2e-7 * sum(np.abs(x[j]) for j in self.columns)

    def solved_for(self, column: int, x: Floats) -> Floats:
        """The value in one column that would make it hold."""
        if column == self.total:
            return self.result(x)
        if self.is_product:
            return x[self.total] / (self.constant * x[sum(self.terms) - column])
        return x[column] + self.signs[self.terms.index(column)] * self.residual(x)


def candidates(x: Floats, steps: Floats) -> Iterator[Identity]:
    """Identities that may hold, the shortest first. The rows of `x` are in random order."""
    yield from _triples(x[:, :_ROWS_FOR_TRIPLES], steps)
    yield from _long_sums(x[:, :_ROWS_FOR_MOMENTS], steps)


def _triples(x: Floats, steps: Floats) -> Iterator[Identity]:
    x = np.where(x == 0, np.nan, x)  # Zeros would satisfy anything.
    filled, size = np.isfinite(x).astype(float), np.abs(x)
    for one in range(len(x) - 1):
        others = np.arange(one + 1, len(x))
        least = np.maximum(_PROMISING * ((filled[one] * filled[others]) @ filled.T), 5)
        room = (steps[one] + steps[others, None, None] + steps[:, None]) / 2 + 1e-6 * size
        holds = (np.abs((x[one] + x[others])[:, None] - x) <= room).sum(axis=2) >= least
        for other, total in zip(*np.nonzero(holds), strict=True):
            if total not in (one, others[other]):
                yield Identity(int(total), [one, int(others[other])], [1.0, 1.0], 0.0, is_product=False)
        coarseness = steps[:, None] / size / 2
        room = np.minimum((coarseness[one] + coarseness[others])[:, None] + coarseness + 1e-5, 0.1)
        ratio = x / (x[one] * x[others])[:, None]
        for factor in _FACTORS:
            holds = (np.abs(ratio - factor) <= factor * room).sum(axis=2) >= least
            for other, total in zip(*np.nonzero(holds), strict=True):
                if total not in (one, others[other]):
                    yield Identity(int(total), [one, int(others[other])], [1.0, 1.0], factor, is_product=True)


def _long_sums(x: Floats, steps: Floats) -> Iterator[Identity]:
    columns = np.flatnonzero(np.isfinite(x).mean(axis=1) >= 0.9)
    x = x[columns][:, np.isfinite(x[columns]).all(axis=0)]
    if len(columns) < 2 or x.shape[1] < 3 * len(columns) + 10:
        return
    core = _concentrated(x)
    centred = core - core[:, :1]  # which leaves a steady column exactly zero
    centred -= centred.mean(axis=1, keepdims=True)
    moments = centred @ centred.T / core.shape[1]
    for total in np.argsort(-np.abs(core).mean(axis=1), kind="stable").tolist():
        if weights := _sparse_fit(moments, total, steps[columns]):
            signs = [float(round(weight)) for weight in weights.values()]
            constant = float(np.median(core[total] - np.array(signs) @ core[list(weights)]))
            steady = np.flatnonzero(np.ptp(core, axis=1) == 0)
            if explained := _explain_constant(constant, core[steady, 0]):
                terms = columns[[*weights, *steady[explained[0]]]].tolist()
                signs += [1.0] * len(explained[0])
                yield Identity(int(columns[total]), terms, signs, explained[1], is_product=False)


def _explain_constant(constant: float, steady: Floats) -> tuple[list[int], float] | None:
    """A tax that nearly every row pays looks like a constant. Returns the steady values that make it, and the rest."""
    nonzero = np.flatnonzero(steady)[:_MOST_STEADY].tolist()
    for chosen in (list(each) for size in range(4) for each in combinations(nonzero, size)):
        if abs(constant - steady[chosen].sum()) < (1e-6 if chosen else 0.02):
            return chosen, 0.0
    return next((([], whole) for whole in (1.0, 100.0) if abs(constant - whole) < 0.02 * whole), None)


def _concentrated(x: Floats) -> Floats:
    """The rows that the paper's polynomial of degree 1, fitted to them alone, scores lowest."""
    z = x - np.median(x, axis=1, keepdims=True)
    z /= np.maximum(np.quantile(np.abs(z), 0.9, axis=1, keepdims=True), 1e-3 * np.abs(z).max(axis=1, keepdims=True))
    z = np.vstack([np.nan_to_num(z), np.ones(z.shape[1])])
    kept, count = np.arange(z.shape[1]), int(_CONCENTRATED * z.shape[1])
    for _ in range(_ROUNDS):
        moments = z[:, kept] @ z[:, kept].T / len(kept) + _RIDGE * np.eye(len(z))
        kept = np.argsort((z * np.linalg.solve(moments, z)).sum(axis=0), kind="stable")[:count]
    return x[:, kept]


def _sparse_fit(moments: Floats, total: int, steps: Floats) -> dict[int, float] | None:
    """Add the columns that explain most of one, until rounding explains the rest. Each must then count once."""
    left, chosen, variances = moments.copy(), list[int](), moments.diagonal()
    while left[total, total] > (steps[[total, *chosen]] ** 2).sum() / 6 * bool(chosen) + 1e-10 * variances[total]:
        gains = np.where(left.diagonal() > 1e-9 * variances, left[total] ** 2 / left.diagonal(), 0)
        gains[total] = 0
        if len(chosen) == _MOST_TERMS or not gains.max() > 0:
            return None
        chosen.append(best := int(gains.argmax()))
        left -= np.outer(left[best], left[best]) / left[best, best]
    weights = np.linalg.solve(moments[np.ix_(chosen, chosen)], moments[total, chosen])
    if np.abs(weights - weights.round().clip(-1, 1)).max(initial=0) > _OFF_A_WHOLE_NUMBER:
        return None
    return {j: weight for j, weight in sorted(zip(chosen, weights.tolist(), strict=True)) if abs(weight) > 0.5}


def completed(identity: Identity, x: Floats, steps: Floats) -> Identity:
    """With the terms that are seldom other than zero, as a toll is. The robust moments have not seen them."""
    while not identity.is_product and len(identity.terms) < _MOST_TERMS:
        residual, room = identity.residual(x), identity.rounding(x, steps)
        holds = np.abs(residual) <= room
        gains = np.array([(np.abs(residual - sign * x) <= room).sum(axis=1) - holds.sum() for sign in (1, -1)])
        gains[:, identity.columns] = 0
        if gains.max() < 2:
            break
        side, term = np.unravel_index(gains.argmax(), gains.shape)
        identity = identity._replace(terms=[*identity.terms, int(term)], signs=[*identity.signs, 1.0 - 2 * int(side)])
    return identity
