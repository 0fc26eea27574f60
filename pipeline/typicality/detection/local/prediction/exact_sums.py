"""Exact sums in the columns' own units, such as total = net + tax + shipping.

The asinh bends a sum, so regions could only approximate it.
Instead, the value that the sum implies for a column is one more feature. Only that column may be predicted from it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Singles
from typicality.detection.local.prediction.number_codes import NumberEncoder
from typicality.detection.local.prediction.parts import require

#: A sum is exact if this share of the rows are within this many units of it, which allows for rounding to cents.
_EXACT_SHARE, _TOLERANCE = 0.85, 1e-3
#: A sum is fitted to up to this many rows of any kind, and as many again whose target is not its median.
_MOST_ROWS = 512
#: It needs this many of the latter, which are sought among the first `_SEARCHED_ROWS`.
_FEWEST_VARIED_ROWS, _SEARCHED_ROWS = 60, 16 * _MOST_ROWS
#: A value this many units out is of no use, like a missing one.
_WILD = 1e6
#: A part must be usable in this share of the rows that have the target.
_USABLE_SHARE = 0.7
#: Reweighting closes in on an exact sum geometrically. It is given up if these median errors are not met in turn.
_ALLOWED_ERRORS = (1.0, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.001)
_RIDGE = 1e-9


class SumOfColumns(NamedTuple):
    """t[target] = offset + slopes · t[sources], where t = (x − centre) / unit. The weightiest source comes first."""

    target: int
    sources: Ints
    slopes: Floats
    offset: float

    def feature(self, numbers: Mapping[int, NumberEncoder], x: Floats) -> Singles:
        """The value that the sum implies, encoded as the target's own values are."""
        target = numbers[self.target]
        implied = np.full(x.shape[1], self.offset)
        with np.errstate(over="ignore", invalid="ignore"):
            for slope, part in zip(self.slopes, _in_units(numbers, x, self.sources), strict=True):
                implied += slope * part
            return target.as_feature(target.encode(target.centre + target.unit * implied))

    def check(self, numbers: list[int]) -> None:
        require(self.sources.shape == self.slopes.shape == (self.slopes.size,), "relation")
        require({self.target, *self.sources} <= set(numbers), "relation")


def find_sum(numbers: Mapping[int, NumberEncoder], x: Floats, target: int, candidates: Ints) -> SumOfColumns | None:
    """The exact sum of two or more of the candidates that gives the target, if there is one."""
    # The first line of t is the target, and the candidates follow it.
    t, candidates = _usable(numbers, x[:, :_SEARCHED_ROWS], target, candidates)
    # Any constant fits the rows where a mostly constant target has its median. So the other rows must obey too.
    varied = np.flatnonzero(t[0] != 0)[:_MOST_ROWS]
    if len(varied) < _FEWEST_VARIED_ROWS or len(candidates) < 2:
        return None
    t = t[:, np.append(varied, np.arange(min(t.shape[1], _MOST_ROWS)))]
    totals, parts_and_one = t[0], np.vstack([t[1:], np.ones(t.shape[1])])
    # Rows are shrunk to about one length, so that a wild value has no leverage.
    lengths = 1 + np.abs(t).max(axis=0)

    # A row weighs less the worse it fitted last time, so that wrong cells do not blur the sum.
    errors = np.ones(len(totals))
    for allowed in _ALLOWED_ERRORS:
        slopes = _least_squares(parts_and_one, totals, 1 / (lengths**2 * (errors + allowed / 10) ** 2))
        errors = np.abs(totals - slopes @ parts_and_one) / lengths
        if np.median(errors) > allowed:
            return None
    exact = errors < _TOLERANCE
    if min(exact[: len(varied)].mean(), exact[len(varied) :].mean()) < _EXACT_SHARE:
        return None

    contributions = np.abs(slopes[:-1]) * parts_and_one[:-1, exact].std(axis=1)
    kept = np.argsort(-contributions, kind="stable")[: (contributions > _TOLERANCE).sum()]
    if len(kept) < 2:  # Two proportional columns have the same codes already.
        return None
    slopes = _least_squares(parts_and_one[np.append(kept, -1)], totals, exact / lengths**2)
    return SumOfColumns(target, candidates[kept], slopes=slopes[:-1], offset=float(slopes[-1]))


def _usable(numbers: Mapping[int, NumberEncoder], x: Floats, target: int, candidates: Ints) -> tuple[Floats, Ints]:
    """Drop the candidates that are often missing, and then the rows that lack a value. Returns t and the candidates."""
    t = _in_units(numbers, x, np.append(target, candidates))
    usable = np.abs(t) < _WILD
    has_target = usable[0]
    seldom_missing = usable[1:, has_target].sum(axis=1) > _USABLE_SHARE * has_target.sum()
    kept = np.append(True, seldom_missing)
    return t[kept][:, usable[kept].all(axis=0)], candidates[seldom_missing]


def _in_units(numbers: Mapping[int, NumberEncoder], x: Floats, columns: Ints) -> Floats:
    centres = np.array([numbers[j].centre for j in columns])
    units = np.array([numbers[j].unit for j in columns])
    with np.errstate(over="ignore"):
        return (x[columns] - centres[:, None]) / units[:, None]


def _least_squares(parts: Floats, totals: Floats, weights: Floats) -> Floats:
    weighted = parts * (weights / weights.sum())
    return np.linalg.solve(weighted @ parts.T + _RIDGE * np.eye(len(parts)), weighted @ totals)
