"""`range`: a number that its column or its row rules out, such as a slip of scale or sign."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.rules.column import Column
from typicality.rules.evidence.segments import Segment, explaining, outside
from typicality.rules.evidence.tails import side_of
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Kind, Rule, alike, tally
from typicality.rules.training import Training

_LEAST_ROWS, _LEAST_VALUES, _COMPARED_ROWS = 30, 5, 2000
#: So many values may lie beyond a fence. More are a population of their own, unless a slip of scale explains them.
_FEW_ROWS, _FEW_SHARE, _MOST_SHARE, _MOSTLY = 2, 0.003, 0.25, 0.7
#: A slip of scale can be told only in a column whose usual values are within this factor of each other.
_NARROW = 4.0
_FACTORS = (-1.0, 10.0, 0.1, 100.0, 0.01, 1e3, 1e-3, 1e6, 1e-6)
#: A column that moves with this one so closely vouches for a far value, if it is among this share of its own farthest.
_TOGETHER, _FARTHEST = 0.45, 0.03


class Companion(NamedTuple):
    """A large town has many of everything."""

    column: int
    sign: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Limits(Rule):
    """A value far beyond the end of a column that ends sharply."""

    kind = Kind.RANGE

    column: Column
    fences: list[float]  # the lower and the upper
    sound: list[float]  # the least and the greatest training value between them
    usual: list[float]  # the range that a slip of scale or sign is mended into
    companions: list[Companion]
    segment: Segment | None

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        columns = [each for each in training.columns if each.is_quantity or each.profile.is_year]
        columns = [each for each in columns if len(training.levels(each).values) >= _LEAST_VALUES]
        for column, companions in zip(columns, _companions(columns, training), strict=True):
            values = training.x[column.index]
            if np.count_nonzero(np.isfinite(values)) >= _LEAST_ROWS:
                yield cls._of(column, companions, training)

    @classmethod
    def _of(cls, column: Column, companions: list[Companion], training: Training) -> Self:
        values = training.x[column.index]
        ascending = np.sort(values[np.isfinite(values)])
        lower, upper = side_of(-ascending[::-1], training.table_rows), side_of(ascending, training.table_rows)
        bulk = ascending[(-lower.edge <= ascending) & (ascending <= upper.edge)]
        usual = np.quantile(bulk, [0.02, 0.98], method="nearest").tolist()
        fences = [max(-lower.fence, 0.0) if column.profile.never_negative else -lower.fence, upper.fence]
        beyond = (values < fences[0]) | (values > fences[1])
        segment = explaining(training, beyond, np.isfinite(values), [column.index])
        for side, odd in enumerate((values < fences[0], values > fences[1])):
            odd = values[odd & outside(segment, training)]
            is_few = len(odd) <= max(_FEW_ROWS, _FEW_SHARE * len(ascending))
            are_slips = training.is_dirty or np.isfinite(_factors(odd, usual)).sum() >= _MOSTLY * len(odd)
            if not (is_few or (are_slips and len(odd) <= _MOST_SHARE * len(ascending))):
                fences[side] = np.inf if side else -np.inf
        sound = ascending[(fences[0] <= ascending) & (ascending <= fences[1])][[0, -1]].tolist()
        return cls(column, fences, sound, usual, companions, segment)

    def check(self, rows: Rows) -> Iterator[Break]:
        j, (low, high) = self.column.index, self.fences
        values = rows.x[j]
        odd = np.flatnonzero((values < low) | (values > high) | np.isinf(values))
        odd = odd[outside(self.segment, rows)[odd]] if len(odd) else odd
        factors = _factors(values[odd], self.usual)
        kept = ~self._is_vouched_for(rows.x[:, odd]) | (factors > 0)
        odd, factors = odd[kept], factors[kept]
        for some in alike(np.arange(len(odd)), values[odd]):
            value, factor = values[odd[some[0]]], factors[some[0]]
            found = Break(odd[some], j, 0.82 if np.isnan(factor) else 0.92)
            right = float(f"{value / factor:.12g}")
            yield found if np.isnan(factor) else found._replace(expected=self.column.written(right), mended=right)

    def _is_vouched_for(self, x: Floats) -> Mask:
        is_high, vouched = x[self.column.index] > self.sound[1], np.zeros(x.shape[1], bool)
        for j, sign, low, high in self.companions:
            vouched |= np.where(is_high == (sign > 0), x[j] > high, x[j] < low)
        return vouched

    def count(self, rows: Rows) -> Ints:
        values = rows.raw[self.column.index]
        return tally((self.sound[0] <= values) & (values <= self.sound[1]), ~np.isnan(values))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        meant = f", which looks like a slip for {found.expected}" if found.expected else ""
        return f"{self._range(counted)} Here it is {value}{meant}."

    def statements(self, counted: Counted) -> list[str]:
        return [self._range(counted)] if np.isfinite(self.fences).all() else []

    def _range(self, counted: Counted) -> str:
        (within, filled), (low, high) = counted.counts, map(self.column.written, self.sound)
        return f"{self.column.name} is from {low} to {high} in {within:,} of {counted.rows(filled)}."


def _factors(values: Floats, usual: list[float]) -> Floats:
    """What each value is too large by, if a power of ten or a change of sign makes it a usual one. Otherwise NaN."""
    low, high = usual
    found = np.full(len(values), np.nan)
    is_narrow = low * high > 0 and max(low / high, high / low) <= _NARROW
    for factor in _FACTORS if is_narrow else ():
        found[(low <= values / factor) & (values / factor <= high)] = factor
    return found


def _companions(columns: list[Column], training: Training) -> Iterator[list[Companion]]:
    """For each column, the few whose ranks follow its own."""
    rows = training.shuffled[:_COMPARED_ROWS]
    ranks = np.zeros((len(columns), len(rows)))
    for line, column in zip(ranks, columns, strict=True):
        levels = training.levels(column)
        middles = (levels.counts.cumsum() - levels.counts / 2) / levels.counts.sum() - 0.5
        line[:] = np.append(middles, 0)[levels.codes[rows]]
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-9)
    ends = [np.nanquantile(training.x[column.index], [_FARTHEST, 1 - _FARTHEST]).tolist() for column in columns]
    for j, together in enumerate(ranks @ ranks.T):
        closest = [k for k in np.argsort(-np.abs(together))[:4].tolist() if k != j and abs(together[k]) >= _TOGETHER]
        yield [Companion(columns[k].index, float(np.sign(together[k])), *ends[k]) for k in closest]
