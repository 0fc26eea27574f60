"""A lone time far from all the others. It is a `missing code` if programs write it for "none", and else a `range`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, alike, tally
from typicality.rules.training import Training

_DAY, _YEAR = 86_400, 31_556_952
#: The days on which the clocks of Unix, spreadsheets and databases start or end.
_STARTS = (
    "0001-01-01",
    "1753-01-01",
    "1899-12-30",
    "1899-12-31",
    "1900-01-01",
    "1904-01-01",
    "1969-12-31",
    "1970-01-01",
)
_ENDS = ("2099-12-31", "2999-12-31", "9999-01-01", "9999-12-31")
_PLACEHOLDERS = np.array([*_STARTS, *_ENDS], "datetime64[D]").astype(float)
#: A placeholder is this many years from the other times. Any other time must be as far as they spread, and this far.
_PLACEHOLDER_YEARS, _FAR_YEARS = 3, 20
_LEAST_ROWS, _MOST_FAR = 30, 0.25


@dataclass(frozen=True, eq=False)
class FarTime(Rule):
    kind = FaultKind.RANGE

    column: Column
    first: float  # of the training times that are possible, in the column's units
    last: float

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            values = training.x[column.index]
            clean = column.profile.clean(values) if column.is_moment else values[:0]
            clean = clean[np.isfinite(clean) & ~_is_placeholder(clean * column.profile.unit)]
            if len(clean) >= max(_LEAST_ROWS, (1 - _MOST_FAR) * np.count_nonzero(np.isfinite(values))):
                yield cls(column, float(clean.min()), float(clean.max()))

    def _is_wrong(self, values: Floats, seconds_beyond: Floats) -> Mask:
        spread = (self.last - self.first) * self.column.profile.unit
        return seconds_beyond >= max(spread, _FAR_YEARS * _YEAR)

    def check(self, rows: Rows) -> Iterator[Break]:
        values = rows.x[self.column.index]
        odd = np.flatnonzero((values < self.first) | (values > self.last))
        beyond = np.maximum(self.first - values[odd], values[odd] - self.last) * self.column.profile.unit
        odd = odd[self._is_wrong(values[odd], beyond)]
        return (Break(some, self.column.index, 0.9) for some in alike(odd, values[odd]))

    def count(self, rows: Rows) -> Ints:
        values = rows.raw[self.column.index]
        return tally((self.first <= values) & (values <= self.last), ~np.isnan(values))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        (within, filled), first, last = counted.counts, self.column.written(self.first), self.column.written(self.last)
        return (
            f"{self.column.name} is from {first} to {last} in {within:,} of {counted.rows(filled)}. Here it is {value}."
        )


@dataclass(frozen=True, eq=False)
class PlaceholderTime(FarTime):
    kind = FaultKind.MISSING_CODE

    def _is_wrong(self, values: Floats, seconds_beyond: Floats) -> Mask:
        return _is_placeholder(values * self.column.profile.unit) & (seconds_beyond >= _PLACEHOLDER_YEARS * _YEAR)

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return super().note(found, value, counted).removesuffix(".") + ", which programs write for a missing date."


def _is_placeholder(seconds: Floats) -> Mask:
    return np.isin(np.floor(seconds / _DAY), _PLACEHOLDERS)
