"""Exact linear relations in the columns' own units, such as a total and its parts.

The asinh bends them, so regions could only approximate one. Instead, the value that a relation implies for a column is
one more feature, from which that column alone may be predicted.
"""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.detection.local.core.encoding import Category, Number
from typicality.detection.local.core.stored import Singles, require

#: A relation is exact if this share of the rows are within this many units of it, which allows for rounding to cents.
_SHARE, _TOLERANCE = 0.85, 1e-3
#: A relation is fitted to at most twice the first number of rows, and needs the second.
_MOST_ROWS, _FEWEST_ROWS = 512, 60
#: Reweighting closes in on an exact relation geometrically, so it is given up if these errors are not met in turn.
_SCHEDULE = (1.0, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.001)


class Relation(NamedTuple):
    """t[target] = offset + slopes · t[sources], where t = (x − centre) / unit. The weightiest source comes first."""

    target: int
    sources: Ints
    slopes: Floats
    offset: float

    def feature(self, encoders: list[Number | Category], x: Floats, fold: Ints) -> Singles:
        number = encoders[self.target]
        assert isinstance(number, Number)
        implied = np.full(x.shape[1], self.offset)
        with np.errstate(over="ignore", invalid="ignore"):
            for slope, line in zip(self.slopes, _linear(encoders, x, self.sources), strict=True):
                implied += slope * line
            return number.features(number.encode(number.centre + number.unit * implied), fold)[0]

    def check(self, numbers: list[int]) -> None:
        require(self.sources.shape == self.slopes.shape == (self.slopes.size,), "relation")
        require({self.target, *self.sources} <= set(numbers), "relation")


def find_relation(encoders: list[Number | Category], x: Floats, target: int, candidates: Ints) -> Relation | None:
    """By least absolute deviations, as wrong cells must not blur it."""
    t = _linear(encoders, x[:, : 16 * _MOST_ROWS], np.append(target, candidates))
    usable = np.abs(t) < 1e6
    common = np.append(True, usable[1:, usable[0]].sum(axis=1) > 0.7 * usable[0].sum())
    t, candidates = t[common][:, usable[common].all(axis=0)], candidates[common[1:]]
    # Any constant fits the rows of a spike, so the others must obey too.
    varied = np.flatnonzero(t[0] != 0)[:_MOST_ROWS]
    if len(varied) < _FEWEST_ROWS or len(candidates) < 2:
        return None
    t = t[:, np.append(varied, np.arange(min(t.shape[1], _MOST_ROWS)))]
    values, terms = t[0], np.vstack([t[1:], np.ones(t.shape[1])])
    # Rows are shrunk to about one length, so that a wild value has no leverage.
    lengths = 1 + np.abs(t).max(axis=0)
    errors = np.ones(len(values))
    for allowed in _SCHEDULE:
        slopes = _solve(terms, values, 1 / (lengths**2 * (errors + allowed / 10) ** 2))
        errors = np.abs(values - slopes @ terms) / lengths
        if np.median(errors) > allowed:
            return None
    exact = errors < _TOLERANCE
    sizes = np.abs(slopes[:-1]) * terms[:-1, exact].std(axis=1) if exact.any() else np.zeros(len(candidates))
    kept = np.argsort(-sizes, kind="stable")[: (sizes > _TOLERANCE).sum()]
    # Two proportional columns have the same codes already.
    if len(kept) < 2 or min(exact[: len(varied)].mean(), exact[len(varied) :].mean()) < _SHARE:
        return None
    slopes = _solve(terms[np.append(kept, -1)], values, exact / lengths**2)
    return Relation(target, candidates[kept], slopes[:-1], float(slopes[-1]))


def _linear(encoders: list[Number | Category], x: Floats, columns: Ints) -> Floats:
    scales = np.array([encoders[j][:2] for j in columns], np.float64).reshape(-1, 2)
    with np.errstate(over="ignore"):
        return (x[columns] - scales[:, :1]) / scales[:, 1:]


def _solve(terms: Floats, values: Floats, weights: Floats) -> Floats:
    weighted = terms * (weights / weights.sum())
    return np.linalg.solve(weighted @ terms.T + 1e-9 * np.eye(len(terms)), weighted @ values)
