"""Days of the month on which a quantity stands apart, as billing does on the first and wages do on the last."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.columns.profile import Usual
from typicality.columns.times import DAY

#: Days that have no fixed number: a month's last, and its first and last from Monday to Friday.
LAST, FIRST_WEEKDAY, LAST_WEEKDAY = -1, -2, -3
#: Days that often fall together. Of each set, only the one that stands apart in the most months is special.
_RIVALS = ((1, FIRST_WEEKDAY), (LAST, LAST_WEEKDAY, 30, 31))
_LEAST_MONTHS, _LEAST_SHARE = 3, 0.75
#: A date stands apart by this many deviations of the other dates, and by one deviation of the rows.
_APART = 4.0
#: The chance that one day of the month would stand apart so often by itself.
_CHANCE = 1e-5
_MOST_RUNS = 4
#: Special days are well apart if they lie this many times as far from the median as any but the rarest ordinary day.
_WELL_APART = 4.0
#: Dates beyond this many seconds from 1970 are beyond NumPy's calendar.
_FARTHEST = 1e12


class Run(NamedTuple):
    """Consecutive days of the month, or one of those that have no fixed number."""

    first: int
    last: int

    def marks(self, seconds: Floats) -> Floats:
        """1 for a time on one of these days, 0 for any other, and NaN for none."""
        known = np.abs(seconds) < _FARTHEST
        dates = np.floor(np.where(known, seconds, 0) / DAY).astype(np.int64)
        return np.where(known, self.holds(dates), np.nan)

    def holds(self, dates: Ints) -> Mask:
        """`dates` count the days from 1970."""
        if self.first == LAST:
            return _day_of_month(dates + 1) == 1
        if self.first == FIRST_WEEKDAY:
            return dates == _nearest_weekday(_month(dates).astype("datetime64[D]"), "forward")
        if self.first == LAST_WEEKDAY:
            return dates == _nearest_weekday((_month(dates) + 1).astype("datetime64[D]") - 1, "backward")
        days = _day_of_month(dates)
        return (self.first <= days) & (days <= self.last)


class Divide(NamedTuple):
    """A level that parts a quantity's values on some special days from those on ordinary days."""

    level: float
    special: Usual
    ordinary: Usual

    @classmethod
    def between(cls, special: Floats, ordinary: Floats) -> "Divide | None":
        """None unless the two kinds of day lie well apart, as bills of 5,000 and of 1,000 do."""
        special, ordinary = special[np.isfinite(special)], ordinary[np.isfinite(ordinary)]
        if not len(special) or not len(ordinary):
            return None
        middle = float(np.median(ordinary))
        sign = 1 if np.median(special) > middle else -1
        special_edge = np.quantile(sign * (special - middle), 0.2, method="nearest")
        ordinary_edge = np.quantile(sign * (ordinary - middle), 0.99, method="nearest")
        if special_edge <= _WELL_APART * ordinary_edge:
            return None
        level = middle + sign * float(special_edge) / 2
        return cls(level, Usual.of(special[sign * special > sign * level]), Usual.of(ordinary))

    @classmethod
    def from_json(cls, data: Sequence[Any]) -> "Divide":
        level, special, ordinary = data
        return cls(level, Usual(*special), Usual(*ordinary))

    def looks_special(self, values: Floats) -> Mask:
        return values > self.level if self.special.middle > self.level else values < self.level


def special_days(seconds: Floats, quantities: Iterable[Floats]) -> list[Run]:
    """The days on which some quantity is far from the rest of its month, in most months."""
    known = np.abs(seconds) < _FARTHEST
    if not known.any() or np.ptp(seconds[known]) < 28 * (_LEAST_MONTHS - 1) * DAY:
        return []
    dates, date_of_row = np.unique(np.floor(seconds[known] / DAY).astype(np.int64), return_inverse=True)
    month_of_date = np.unique(_month(dates), return_inverse=True)[1]
    on_day = {day: Run(day, day).holds(dates) for day in (LAST, FIRST_WEEKDAY, LAST_WEEKDAY, *range(1, 32))}
    found: set[int] = set()
    for values in quantities:
        sides = _sides(values[known], date_of_row, month_of_date)
        months = {day: _months_apart(sides, chosen) for day, chosen in on_day.items()}
        outdone = {day for rivals in _RIVALS for day in rivals if day != max(rivals, key=months.__getitem__)}
        found |= {day for day, count in months.items() if count and day not in outdone}
    return _runs(sorted(found))[:_MOST_RUNS]


def _sides(values: Floats, date_of_row: Ints, month_of_date: Ints) -> Floats:
    """By date: 1 if its mean is far above the median date of its month, -1 if far below, else 0. NaN for no value."""
    usable = np.abs(values) < 1e150
    rows = np.bincount(date_of_row[usable], minlength=len(month_of_date))
    seen = np.flatnonzero(rows)
    sides = np.full(len(rows), np.nan)
    if len(seen):
        means = np.bincount(date_of_row[usable], values[usable], len(rows))[seen] / rows[seen]
        levels = np.zeros(len(rows))
        levels[seen] = _medians(means, month_of_date[seen])
        excess = means - levels[seen]
        least = max(_APART * _deviation(excess), _deviation(values[usable] - levels[date_of_row[usable]]))
        sides[seen] = np.sign(excess) * (np.abs(excess) > least)
    return sides


def _medians(values: Floats, ascending_groups: Ints) -> Floats:
    """For each value, the median of its group."""
    ordered = values[np.lexsort((values, ascending_groups))]
    _, starts, which, sizes = np.unique(ascending_groups, return_index=True, return_inverse=True, return_counts=True)
    return ordered[starts + sizes // 2][which]


def _deviation(values: Floats) -> float:
    return float(np.ptp(np.quantile(values, [0.25, 0.75]))) / 1.349


def _months_apart(sides: Floats, chosen: Mask) -> int:
    """In how many months the chosen dates stand apart on one side, or 0 if that is too few or may be chance."""
    own, others = sides[chosen & ~np.isnan(sides)], sides[~chosen & ~np.isnan(sides)]
    for side in (1, -1):
        months = int(np.count_nonzero(own == side))
        if months >= max(_LEAST_MONTHS, _LEAST_SHARE * len(own)):
            rate = (np.count_nonzero(others == side) + 1) / (len(others) + 2)
            if math.log(math.comb(len(own), months)) + months * math.log(rate) < math.log(_CHANCE):
                return months
    return 0


def _runs(ascending_days: list[int]) -> list[Run]:
    runs: list[Run] = []
    for day in ascending_days:
        if runs and 0 < runs[-1].last == day - 1:
            runs[-1] = Run(runs[-1].first, day)
        else:
            runs.append(Run(day, day))
    return runs


def _nearest_weekday(days: np.ndarray, direction: Literal["forward", "backward"]) -> Ints:
    return np.busday_offset(days, 0, direction).astype(np.int64)


def _month(dates: Ints) -> np.ndarray:
    return dates.astype("datetime64[D]").astype("datetime64[M]")


def _day_of_month(dates: Ints) -> Ints:
    return dates - _month(dates).astype("datetime64[D]").astype(np.int64) + 1
