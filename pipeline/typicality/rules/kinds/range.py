"""`range`: a number that its column rules out, such as a slip of scale or sign. `range_in_row` has the other rule."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.segments import explaining, outside
from typicality.rules.evidence.tails import Fence, fences
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, alike, tally
from typicality.rules.training import Levels, Training

_LEAST_ROWS, _LEAST_VALUES, _COMPARED_ROWS = 30, 8, 2000
#: So many values may lie beyond a fence. More are a population of their own, unless slips of scale explain most.
_FEW_ROWS, _FEW_SHARE, _MOSTLY = 2, 0.003, 0.7
#: Beside values as close together as years are, no other population is likely.
_VERY_NARROW, _FEW_SHARE_IF_NARROW = 1.2, 0.05
#: In a dirty table, or far beyond a narrow column, they may also be many,
#: if they scatter over so many distinct values, or this share of their number.
_SCATTERED_VALUES, _SCATTERED_SHARE = 20, 0.3
#: A slip of scale can be told only in a column whose usual values are within this factor of each other.
_NARROW = 3.2
#: A column whose lower fence is under this share of its usual values goes down to zero, as years of school do.
_TOWARDS_ZERO = 0.1
_AT_THE_FLOOR = 0.25
#: The mended value may lie this share beyond the ends of the usual range.
_ABOUT = 0.2
_FACTORS = (-1.0, 10.0, 0.1, 100.0, 0.01, 1e3, 1e-3, 1e6, 1e-6)
#: A column that moves with this one so closely vouches for a far value, if it is among this share of its own farthest.
_TOGETHER, _FARTHEST = 0.45, 0.03
#: Negative values are slips of sign if their size is above this quantile. Smaller ones only go on below zero.
_NOT_SMALL = 0.25


class Companion(NamedTuple):
    """A large town has many of everything."""

    column: int
    sign: float
    low: float
    high: float


class Bounds(NamedTuple):
    low: float
    high: float

    def exclude(self, values: Floats) -> Mask:
        return (values < self.low) | (values > self.high)


@dataclass(frozen=True, eq=False)
class Limits(Rule):
    """A value far beyond the end of its column."""

    kind = FaultKind.RANGE

    column: Column
    fences: Bounds
    fences_for_slips: Bounds
    usual: Bounds  # that a slip of scale or sign is mended into
    sound: Bounds  # the least and the greatest training value that is no fault
    companions: list[Companion]
    unsigned: list[int]  # the other columns that are never negative, but for a refund

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        columns = [each for each in training.columns if each.is_quantity or each.profile.is_year]
        columns = [each for each in columns if training.levels(each).counts.sum() >= _LEAST_ROWS]
        unsigned = [each.index for each in columns if each.profile.never_negative]
        for column, companions in zip(columns, _companions(columns, training), strict=True):
            if len(training.levels(column).values) >= _LEAST_VALUES:
                yield cls._of(column, companions, [j for j in unsigned if j != column.index], training)

    @classmethod
    def _of(cls, column: Column, companions: list[Companion], unsigned: list[int], training: Training) -> Self:
        values = training.x[column.index]
        ascending = np.sort(values[np.isfinite(values)])
        usual = _usual(ascending)
        lower, above = (
            _fence(ascending, -1, usual, training.is_dirty),
            _above_the_floor(training.levels(column), ascending),
        )
        upper = _fence(above, 1, usual if len(above) == len(ascending) else _usual(above), training.is_dirty)
        bounds = Bounds(max(lower.for_any, _floor(column, ascending)), upper.for_any)
        rule = cls(column, bounds, Bounds(lower.for_slips, upper.for_slips), usual, bounds, companions, unsigned)
        if segment := explaining(training, rule._beyond(values), np.isfinite(values), [column.index]):
            real = values[np.isfinite(values) & ~outside(segment, training)]  # as Guam's longitudes are
            bounds = Bounds(
                -np.inf if real.min() < bounds.low else bounds.low, np.inf if real.max() > bounds.high else bounds.high
            )
            rule = replace(rule, fences=bounds, fences_for_slips=bounds)
        return replace(rule, sound=Bounds(*column.enclosing(*ascending[~rule._beyond(ascending)][[0, -1]].tolist())))

    def _beyond(self, values: Floats) -> Mask:
        beyond = self.fences.exclude(values) | np.isinf(values)
        nearer = np.flatnonzero(self.fences_for_slips.exclude(values))
        beyond[nearer] |= np.isfinite(_factors(values[nearer], self.usual))
        return beyond

    def check(self, rows: Rows) -> Iterator[Break]:
        j = self.column.index
        if not len(odd := np.flatnonzero(self._beyond(rows.x[j]))):
            return
        values, factors = rows.x[j, odd], _factors(rows.x[j, odd], self.usual)
        is_refund = (values < 0) & (rows.raw[:, odd][self.unsigned] < 0).any(axis=0) & self._crowds_zero
        is_real = is_refund | (self._is_vouched_for(rows.x[:, odd]) & ~(factors > 0) & np.isfinite(values))
        kept = np.flatnonzero(~is_real)
        for some in alike(kept, values[kept]):
            value, factor = values[some[0]], factors[some[0]]
            if np.isnan(factor) and self.usual.low >= 0 and self.sound.low <= -value <= self.sound.high:
                factor = -1.0 if self._crowds_zero and value else np.nan
            found, right = Break(odd[some], j, 0.84 if np.isnan(factor) else 0.9), self.column.scaled(value, factor)
            yield found if np.isnan(factor) else found._replace(expected=self.column.written(right), mended=right)

    @property
    def _crowds_zero(self) -> bool:
        return self.column.profile.crowds_against_zero

    def _is_vouched_for(self, x: Floats) -> Mask:
        is_high, vouched = x[self.column.index] > self.sound.high, np.zeros(x.shape[1], bool)
        for j, sign, low, high in self.companions:
            vouched |= np.where(is_high == (sign > 0), x[j] > high, x[j] < low)
        is_narrow, times = 0 < self.usual.high <= _NARROW * self.usual.low, x[self.column.index] / self.usual.high
        return vouched & ~(is_narrow & (times > 2 * _NARROW))

    def count(self, rows: Rows) -> Ints:
        values = rows.raw[self.column.index]
        return tally((self.sound.low <= values) & (values <= self.sound.high), ~np.isnan(values))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        meant = f", which looks like a slip for {self.column.shown(found.mended)}" if found.expected else ""
        return f"{self._range(counted)} Here it is {value}{meant}."

    def statements(self, counted: Counted) -> list[str]:
        return [self._range(counted)] if np.isfinite(self.fences).all() else []

    def _range(self, counted: Counted) -> str:
        (within, filled), (low, high) = counted.counts, map(self.column.shown, self.sound)
        return f"{self.column.name} is from {low} to {high} in {within:,} of {counted.rows(filled)}."


def _usual(ascending: Floats) -> Bounds:
    """Of the values within a factor of three of the median, if those stand apart. Slips of scale may be many."""
    distances = np.abs(np.log(ascending / np.median(ascending)))
    near, between = ascending[distances <= np.log(3)], np.count_nonzero(np.abs(distances - np.log(3)) < 0.4)
    is_apart = len(near) >= 0.6 * len(ascending) and between <= 0.02 * len(ascending) + 1
    return Bounds(*np.quantile(near if is_apart else ascending, [0.02, 0.98], method="nearest").tolist())


def _above_the_floor(levels: Levels, ascending: Floats) -> Floats:
    """Many rows at zero, or at what an instrument can detect, say nothing of how far the other rows reach."""
    is_common = levels.counts >= _AT_THE_FLOOR * len(ascending)
    above = ascending[ascending > levels.values[is_common].max()] if is_common[0] else ascending
    return above if len(above) else ascending


def _floor(column: Column, ascending: Floats) -> float:
    if not column.profile.never_negative:
        return -np.inf
    negative, positive = ascending[ascending < 0], ascending[ascending > 0]
    if len(negative) and len(positive) and column.profile.crowds_against_zero:
        return -np.inf if -np.median(negative) < np.quantile(positive, _NOT_SMALL) else 0.0
    return 0.0


def _fence(ascending: Floats, side: int, usual: Bounds, is_dirty: bool) -> Fence:
    """The innermost that leaves out only what may be faults, in the column's own units. `side` is -1 or 1."""
    found = [Fence(np.inf, np.inf, np.inf)]
    is_narrow = 0 < usual.high <= _NARROW * usual.low
    in_logs = np.mean(ascending > 0) >= 0.65 and (is_narrow if side < 0 else not is_narrow and usual.low > 0)
    for is_log in (False, True) if in_logs else (False,):
        values = ascending[ascending > 0] if is_log else ascending
        for fence in fences(
            (side * (np.log(values) if is_log else values))[::side],
            is_dirty=is_dirty,
            is_narrow=is_narrow,
            in_logs=is_log,
        ):
            fence = Fence(*(side * np.exp(side * np.array(fence))).tolist()) if is_log else fence
            if is_log and side < 0 and -fence.for_any < _TOWARDS_ZERO * usual.low:
                continue
            if _may_be_faults(ascending[side * ascending > fence.for_any], len(ascending), usual, is_dirty):
                found.append(fence)
                break
    return Fence(*(side * np.min(found, axis=0)).tolist())


def _may_be_faults(beyond: Floats, rows: int, usual: Bounds, is_dirty: bool) -> bool:
    is_scattered = len(np.unique(beyond)) >= min(_SCATTERED_VALUES, _SCATTERED_SHARE * len(beyond))
    by_chance = abs(np.log10(np.divide(*_about(usual))))  # that some power of ten makes any value usual
    are_slips = np.isfinite(_factors(beyond, usual)).sum() >= (by_chance + _MOSTLY * (1 - by_chance)) * len(beyond)
    is_narrow = 0 < usual.high <= _VERY_NARROW * usual.low
    is_few = len(beyond) <= max(_FEW_ROWS, (_FEW_SHARE_IF_NARROW if is_narrow else _FEW_SHARE) * rows)
    is_wild = 0 < usual.high <= _NARROW * usual.low and len(beyond) and np.ptp(beyond) >= _NARROW * usual.high
    return bool(is_few or are_slips or ((is_dirty or is_wild) and is_scattered and rows >= 100))


def _about(usual: Bounds) -> Bounds:
    return Bounds(usual.low - _ABOUT * abs(usual.low), usual.high + _ABOUT * abs(usual.high))


def _factors(values: Floats, usual: Bounds) -> Floats:
    """What each value is too large by, if a power of ten or a change of sign makes it a usual one. Otherwise NaN."""
    low, high = usual
    found, (least, most) = np.full(len(values), np.nan), _about(usual)
    is_narrow = low * high > 0 and max(low / high, high / low) <= _NARROW
    for factor in _FACTORS if is_narrow else ():
        found[(least <= values / factor) & (values / factor <= most)] = factor
    return found


def _companions(columns: list[Column], training: Training) -> Iterator[list[Companion]]:
    """For each column, the few whose ranks follow its own."""
    rows = training.shuffled[:_COMPARED_ROWS]
    ranks = np.zeros((len(columns), len(rows)))
    for line, column in zip(ranks, columns, strict=True):
        levels = training.levels(column)
        line[:] = np.append(levels.ranks, 0)[levels.codes[rows]]
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-9)
    ends = [np.nanquantile(training.x[column.index], [_FARTHEST, 1 - _FARTHEST]).tolist() for column in columns]
    for j, together in enumerate(ranks @ ranks.T):
        closest = [k for k in np.argsort(-np.abs(together))[:4].tolist() if k != j and abs(together[k]) >= _TOGETHER]
        yield [Companion(columns[k].index, float(np.sign(together[k])), *ends[k]) for k in closest]
