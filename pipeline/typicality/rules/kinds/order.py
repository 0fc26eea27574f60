"""`order`: one column above another that it nearly never passes, as a day's low does its high."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.segments import Segment, are_of_one_sort, explaining, outside
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, tally
from typicality.rules.training import Training

_MOST_COLUMNS, _MOST_TRIED, _MOST_RULES, _SCREENED_ROWS, _LEAST_ROWS = 64, 200, 30, 4000, 50
_MOST_BREAKS, _MOST_BREAKS_IF_DIRTY = 0.025, 0.15
#: Cells from different rows must be out of order this many times as often as those of one row are, and so many times.
_LIFT, _LEAST_BY_CHANCE = 2.5, 20
#: But for swaps they need more, and amounts more still unless they move together, with gaps small for their range.
_LIFT_IF_TIGHT, _LIFT_IF_LOOSE, _TIGHT, _TOGETHER, _LEAST_VALUES = 15, 150, 0.1, 0.8, 15
#: The smallest gaps, this share of them, show whether the gaps stop at zero or only thin out towards it.
_SMALLEST = 0.1
#: So many rows must be as they would be if their two cells had been swapped, to show the order without such a stop.
_LEAST_SWAPS = 10
#: One cell is blamed if mending it leaves a row this much less unusual than mending the other does.
_CLEARLY = 1.1
_HOUR, _DAY = 3600, 86_400


class Inversion(NamedTuple):
    lower: float
    upper: float
    is_swap: bool
    is_clear: bool


@dataclass(frozen=True, eq=False)
class Order(Rule):
    kind = FaultKind.ORDER

    lower: Column
    upper: Column
    gap: float  # the median of upper - lower
    slack: float  # for rounding
    segment: Segment | None

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        pairs = _screened(training)[:_MOST_TRIED]
        rules = [rule for lower, upper in pairs if (rule := cls._of(lower, upper, training))]
        return iter(sorted(rules, key=lambda rule: rule.gap)[:_MOST_RULES])

    @classmethod
    def _of(cls, lower: Column, upper: Column, training: Training) -> Self | None:
        low, high = training.x[lower.index], training.x[upper.index]
        gaps, known = high - low, np.isfinite(high - low)
        decimals = [each.profile.decimals for each in (lower, upper)]
        slack = 0.0 if decimals[0] == decimals[1] else 10.0 ** -min(each for each in decimals if each is not None)
        breaks, rising = gaps < -slack, gaps[gaps > 0]
        by_chance = np.count_nonzero(np.roll(high[training.shuffled], 1) < low[training.shuffled])
        most = (_MOST_BREAKS_IF_DIRTY if training.is_dirty else _MOST_BREAKS) * known.sum()
        sizes = -gaps[breaks]
        if len(rising) < _LEAST_ROWS or by_chance < _LEAST_BY_CHANCE:
            return None
        are_few = len(sizes) <= max(most, 1) and by_chance >= _LIFT * len(sizes)
        if lower.is_moment:
            is_rule = (are_few and by_chance >= _LIFT_IF_TIGHT * len(sizes)) or _are_mirrored(rising, sizes)
        else:
            is_tight = np.quantile(rising, _SMALLEST) <= _TIGHT * np.subtract(*np.nanquantile(high, [0.9, 0.1]))
            lift = _LIFT_IF_TIGHT if is_tight and _move_together(low, high) else _LIFT_IF_LOOSE
            stops = by_chance >= lift * len(sizes) and _stop_at_zero(rising, sizes)
            is_rule = are_few and (stops or _look_swapped(rising, sizes))
        if not is_rule or (not lower.is_moment and are_of_one_sort(training, breaks, [lower.index, upper.index])):
            return None
        segment = explaining(training, breaks, known, [lower.index, upper.index])
        return cls(lower, upper, float(np.median(rising)), slack, segment)

    def check(self, rows: Rows) -> Iterator[Break]:
        j, k = self.lower.index, self.upper.index
        odd = np.flatnonzero(rows.x[j] > rows.x[k] + self.slack)
        odd = odd[outside(self.segment, rows)[odd] & ~rows.faulty[j, odd] & ~rows.faulty[k, odd]]
        odd = odd[~self._is_a_clock_change(rows.x[j, odd], rows.x[k, odd])]
        if not len(odd):
            return
        low, high = rows.x[j, odd], rows.x[k, odd]
        trials = ({j: high - self.gap}, {k: low + self.gap}, {j: high, k: low})
        if_lower, if_upper, if_swapped = (rows.scores_if(odd, trial) for trial in trials)
        are_swapped = (_CLEARLY * if_swapped < np.minimum(if_lower, if_upper)) & (low - high >= self.gap / 2)
        are_swapped &= not self.lower.is_moment  # A clock that is put back looks the same.
        are_clear = np.maximum(if_lower, if_upper) >= _CLEARLY * np.minimum(if_lower, if_upper)
        for place, row in enumerate(odd[:, None]):
            found = Inversion(float(low[place]), float(high[place]), bool(are_swapped[place]), bool(are_clear[place]))
            if found.is_swap:
                yield Break(row, j, 0.9, found, self.lower.written(found.upper), found.upper)
                yield Break(row, k, 0.9, found, self.upper.written(found.lower), found.lower)
            else:
                yield Break(row, j if _CLEARLY * if_lower[place] <= if_upper[place] else k, 0.88, found)

    def _is_a_clock_change(self, start: Floats, end: Floats) -> Mask:
        """Clocks are put back by an hour, early on a Sunday."""
        since_sunday = (start * self.lower.profile.unit + 4 * _DAY) % (7 * _DAY)
        is_local = self.lower.is_moment and not self.lower.feature.zoned
        return is_local & (since_sunday <= 4 * _HOUR) & ((start - end) * self.lower.profile.unit < _HOUR)

    def count(self, rows: Rows) -> Ints:
        gaps = rows.raw[self.upper.index] - rows.raw[self.lower.index]
        return tally(gaps >= 0, ~np.isnan(gaps))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        inversion: Inversion = found.evidence
        note = (
            f"{self.statements(counted)[0]} Here {self.lower.name} is {self.lower.shown(inversion.lower)}, "
            f"and {self.upper.name} is {self.upper.shown(inversion.upper)}."
        )
        if inversion.is_swap:
            return f"{note} The two seem to be swapped."
        return note if inversion.is_clear else f"{note} Either cell may be the wrong one."

    def statements(self, counted: Counted) -> list[str]:
        keeping, known = counted.counts
        relation = "no later than" if self.lower.is_moment else "at most"
        return [f"{self.lower.name} is {relation} {self.upper.name} in {keeping:,} of {counted.rows(known)}."]


def _screened(training: Training) -> list[tuple[Column, Column]]:
    """The pairs that a few rows keep in order, those that chance would put out of order most often first."""
    columns = [each for each in training.columns if each.is_quantity or each.is_moment]
    columns = [each for each in columns if len(training.levels(each).values) >= _LEAST_VALUES][:_MOST_COLUMNS]
    x = training.some_rows(columns, _SCREENED_ROWS)
    breaks = np.array([(line > x).sum(axis=1) for line in x])
    by_chance = np.array([(np.roll(line, 1) > x).sum(axis=1) for line in x])
    pairs = [
        (j, k)
        for j, k in permutations(range(len(columns)), 2)
        if (columns[j].is_moment, columns[j].profile.unit) == (columns[k].is_moment, columns[k].profile.unit)
        if breaks[j, k] <= x.shape[1] / 4 and by_chance[j, k] > 1.5 * breaks[j, k]
    ]
    pairs.sort(key=lambda pair: -by_chance[pair] / (breaks[pair] + 1))
    return [(columns[j], columns[k]) for j, k in pairs]


def _move_together(low: Floats, high: Floats) -> bool:
    known = np.flatnonzero(np.isfinite(high - low))
    known = known[:: len(known) // _SCREENED_ROWS + 1]
    ranks = np.array([np.sort(each[known]).searchsorted(each[known]) for each in (low, high)])
    return bool(np.min(np.corrcoef(ranks)) >= _TOGETHER)


def _stop_at_zero(rising: Floats, sizes: Floats) -> bool:
    """The gaps crowd against zero, and those below it are not just a tail that goes on a little further."""
    small = np.quantile(rising, _SMALLEST, method="higher")
    nearest, near = np.count_nonzero(rising <= small / 2), np.count_nonzero(rising <= small)
    is_crowded = nearest >= 0.3 * near or small == rising.min()
    return bool(is_crowded and np.count_nonzero(sizes <= 2 * small) <= min(0.02 * near, 0.4 * len(sizes)))


def _are_mirrored(rising: Floats, sizes: Floats) -> bool:
    """The gaps below zero are fewer than those above it, and spread just as they are. Early arrivals are not."""
    if not _LEAST_SWAPS <= len(sizes) <= len(rising) / 3:
        return False
    ratios = np.quantile(sizes, [0.25, 0.5, 0.75]) / np.quantile(rising, [0.25, 0.5, 0.75])
    return bool((ratios >= 0.7).all())


def _look_swapped(rising: Floats, sizes: Floats) -> bool:
    """The gaps below zero mirror those above it, where a tail would be thickest at zero."""
    small, large = np.quantile(rising, [0.02, 0.98])
    mirrored = np.count_nonzero((small <= sizes) & (sizes <= large))
    return bool(large <= 6 * small and mirrored >= max(_LEAST_SWAPS, 0.6 * len(sizes)))
