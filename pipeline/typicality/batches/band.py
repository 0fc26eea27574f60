"""Where a figure should lie, given where it has been.

It is expected at its median, on its recent course, or at its weekday's value, whichever has fitted best. To be
unusual it must be further from there than each of these allows: Student's t over the earlier batches, with this
batch's own noise added; every earlier departure, with a margin; and the least distance that matters for its gauge.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from typicality.batches.gauges import ROWS, Gauge, Reading
from typicality.christoffel.arrays import Floats, Ints, Mask

#: With fewer batches, only gross changes are problems. A week is the least that shows a weekly pattern.
FEWEST, _WEEK, _TWO_WEEKS = 5, 7, 14
_MOST_T = 9.0
#: After this many batches at its new level, a figure that goes back has changed again.
_SETTLING = 4


@dataclass(frozen=True)
class Series:
    """One figure over the earlier batches, oldest first, on its gauge's scale."""

    values: Floats
    days: Ints  # by the batches' dates if they have them, and else by their places
    accepted: Mask  # where its owner has accepted a change in it

    @classmethod
    def of_one(cls, value: float) -> Self:
        return cls(np.array([value]), np.zeros(1, int), np.zeros(1, bool))

    def settled(self) -> list["Series"]:
        """Without the accepted changes that have passed, and as if one that lasts had always been so.

        While a change is young, the series as it was before is given too.
        """
        values, kept, before_change = self.values.copy(), np.ones(len(self.values), bool), None
        for start in np.flatnonzero(self.accepted).tolist():
            if not kept[:start].any():
                continue
            old = _median(values[:start][kept[:start]][-_TWO_WEEKS:])
            moved = np.abs(values - values[start]) < np.abs(values - old)
            moved[:start] = False
            if moved[-1]:
                if np.count_nonzero(moved) < _SETTLING:
                    before_change = before_change or self._of(values, kept & ~moved)
                values[~moved] += _median(values[moved][:_WEEK]) - old
            elif np.count_nonzero(moved) == 1:  # What has come twice may be a pattern.
                kept &= ~moved
        return [self._of(values, kept), *([before_change] if before_change else [])]

    def _of(self, values: Floats, kept: Mask) -> "Series":
        return Series(values[kept], self.days[kept], np.zeros(np.count_nonzero(kept), bool))


class _Course(NamedTuple):
    """One way to say where a figure is expected."""

    past: Floats
    next: float


@dataclass(frozen=True)
class Band:
    """On a gauge's scale."""

    centres: Floats  # where the figure was expected in each earlier batch
    centre: float
    below: float
    above: float

    @property
    def low(self) -> float:
        return self.centre - self.below

    @property
    def high(self) -> float:
        return self.centre + self.above

    @classmethod
    def of(cls, gauge: Gauge, series: Series, day: int, reading: Reading, chance: float) -> Self:
        """`chance` is this figure's part of the rate of false alarms."""
        values, count = series.values, len(series.values)
        course = _best_course(series, day)
        misses = values - course.past
        normal = -NormalDist().inv_cdf(chance / 2)
        by_chance = normal * reading.noise
        if count >= FEWEST:
            by_chance = math.hypot(by_chance, min(_student(normal, count - 1), _MOST_T) * _deviation(misses))
        margin = gauge.margin * max(1, math.sqrt(3 * _WEEK / max(count, _WEEK)))
        has_pattern = _deviation(misses) < _deviation(values - _median(values)) / 3

        def reach(least: float, furthest_miss: float, furthest_value: float) -> float:
            if count < (_WEEK if gauge is ROWS else FEWEST):
                least = max(least, gauge.gross)
            elif count < _TWO_WEEKS:
                least = max(least, min(least * math.sqrt(_TWO_WEEKS / count), gauge.gross))
            # A value that has been seen is sound on any day, but a weekend's rows are too few for a Tuesday.
            seen = (
                0.0 if gauge is ROWS and has_pattern else furthest_value + max(2 * reading.noise, 0.2 * (gauge is ROWS))
            )
            return max(by_chance, least * reading.unit, margin * furthest_miss + reading.noise, seen)

        return cls(
            course.past,
            course.next,
            reach(gauge.least_fall, -misses.min(), course.next - values.min()),
            reach(gauge.least_rise, misses.max(), values.max() - course.next),
        )


def _best_course(series: Series, day: int) -> _Course:
    values = series.values
    best = _Course(np.full(len(values), _median(values)), _median(values))
    for course in (_recent(values), _weekly(series, day)):
        if course and _deviation(values - course.past) < 0.8 * _deviation(values - best.past):
            best = course
    return best


def _recent(values: Floats) -> _Course | None:
    """The median of the last three, carried on by the usual step."""
    if len(values) < FEWEST:
        return None
    ahead = np.sort(sliding_window_view(values, 3), axis=1)[:, 1] + 2 * _median(np.diff(values))
    return _Course(np.append(values[:3], ahead[:-1]), float(ahead[-1]))


def _weekly(series: Series, day: int) -> _Course | None:
    """The median of the nearest few others on the same weekday, along a straight trend."""
    values, days = series.values, series.days
    if len(values) < _WEEK + 3 or np.count_nonzero(days % _WEEK == day % _WEEK) < 2:
        return None
    gaps = np.append(days, day)[:, None] - days
    if not (a_week_on := gaps[:-1] == _WEEK).any():
        return None
    slope = _median((values[:, None] - values)[a_week_on]) / _WEEK
    is_peer = (gaps % _WEEK == 0) & (gaps != 0) & (np.abs(gaps) <= 4 * _WEEK)
    if not is_peer[-1].any():
        return None
    peers, counts = np.sort(np.where(is_peer, values + slope * gaps, np.inf), axis=1), is_peer.sum(axis=1)
    lines = np.arange(len(peers))
    medians = peers[lines, (counts - 1) // 2] / 2 + peers[lines, counts // 2] / 2
    return _Course(np.where(counts[:-1] > 0, medians[:-1], values), float(medians[-1]))


def _median(values: Floats) -> float:
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] / 2 + ordered[len(ordered) // 2] / 2)


def _deviation(misses: Floats) -> float:
    """With the largest twentieth drawn in, so that one odd batch does not blind the check."""
    sizes = np.sort(np.abs(misses))
    return 1.05 * math.hypot(*np.minimum(sizes, sizes[-1 - len(sizes) // 20])) / math.sqrt(max(len(sizes) - 1, 1))


def _student(normal: float, freedom: int) -> float:
    """The t with the same tail as a normal deviate (Wallace, 1959). SciPy takes longer to load than a check to run."""
    stretched = normal * (8 * freedom + 3) / (8 * freedom + 1)
    return math.sqrt(freedom * math.expm1(stretched**2 / freedom))
