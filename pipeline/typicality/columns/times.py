"""What is taken from times. Never the time itself: tomorrow's rows must not be outliers for being later."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from typicality.christoffel.arrays import Floats

DAY = 86_400.0
YEAR = 365.2425 * DAY
#: For each cycle, how much of the time line must have been seen before it can say what is usual.
CYCLES = {"hour": DAY, "weekday": 14 * DAY, "season": 0.95 * YEAR}
#: 5 January 1970 was a Monday.
_MONDAY = 4 * DAY
#: A time is impossible this far outside the others, or three times their span if that is more.
_FARTHEST = 25 * YEAR
#: A tail goes on while each gap in it is under this share of its distance from the median.
_TAIL_GAP = 0.25
_MOST_COMPARED = 30
#: Two unrelated times are correlated by this many standard errors in about one table of 30,000.
_DEVIATIONS = 4


def phase(cycle: str, seconds: Floats) -> Floats:
    """How far through a cycle each time is: in hours, whole days from Monday, or days of the year."""
    with np.errstate(invalid="ignore"):
        if cycle == "weekday":
            return np.floor((seconds - _MONDAY) / DAY) % 7
        return seconds % DAY / 3600 if cycle == "hour" else seconds % YEAR / DAY


def cycles_seen(seconds: Floats) -> list[str]:
    known = seconds[np.isfinite(seconds)]
    span = np.ptp(np.quantile(known, [0.002, 0.998], method="nearest")) if len(known) else 0
    return [name for name, least in CYCLES.items() if span >= 0.9 * least and np.ptp(phase(name, known)) > 0]


def possible_range(seconds: Floats) -> tuple[float, float]:
    """Outside it a time is wrong. A book of 1921 among those of 2000 is inside, if books of each decade lead to it."""
    low, high = range_of_the_bulk(seconds)
    known = np.sort(seconds[np.isfinite(seconds)])
    if not len(known):
        return low, high
    return min(low, -_end_of_tail(-known[::-1])), max(high, _end_of_tail(known))


def _end_of_tail(ascending: Floats) -> float:
    """How far the highest tenth goes without a wide gap, and then as far again as such a gap would be."""
    median, tail = ascending[len(ascending) // 2], ascending[len(ascending) * 9 // 10 :]
    farthest_next = tail + _TAIL_GAP * (tail - median)
    breaks = np.flatnonzero(tail[1:] > farthest_next[:-1])
    return float(farthest_next[breaks[0] if len(breaks) else -1])


def range_of_the_bulk(seconds: Floats) -> tuple[float, float]:
    """The middle four fifths of some times, and a wide margin on each side."""
    known = seconds[np.isfinite(seconds)]
    low, high = np.quantile(known, [0.1, 0.9], method="nearest") if len(known) else (0.0, 0.0)
    reach = max(_FARTHEST, 3 * (high - low))
    return float(low - reach), float(high + reach)


def related_pairs(moments: Mapping[int, Floats]) -> list[tuple[int, int]]:
    """Pairs (later, earlier) whose gap is a quantity of its own, such as the length of a trip.

    The closest pairs are taken first, and none that others already connect, as its gap would be their sum.
    """
    candidates = []
    for a, b in combinations(list(moments)[:_MOST_COMPARED], 2):
        known = np.isfinite(moments[a]) & np.isfinite(moments[b])
        if np.count_nonzero(known) < 10:
            continue
        if np.mean(moments[b][known] < moments[a][known]) > np.mean(moments[b][known] > moments[a][known]):
            a, b = b, a
        earlier, later = moments[a][known], moments[b][known]
        if _are_related(later, earlier):
            candidates.append((_spread(later - earlier), b, a))
    pairs = []
    family = {j: j for j in moments}  # The times that gaps connect share a number.
    for _, later_column, earlier_column in sorted(candidates):
        old, new = family[later_column], family[earlier_column]
        if old != new:
            pairs.append((later_column, earlier_column))
            family = {j: new if each == old else each for j, each in family.items()}
    return pairs


def _are_related(later: Floats, earlier: Floats) -> bool:
    """Against a fixed date, or one that is unrelated, the gap would only grow as time goes on."""
    gap = later - earlier
    keeps_pace = _spread(gap) <= min(_spread(earlier), _spread(later)) / 2
    if keeps_pace and _spread(earlier) > 0:
        return True
    is_ordered = bool(np.mean(gap >= 0) > 0.98)
    is_age = _spread(gap) > 2 * _spread(later) > 0  # as from a birth to an admission
    return is_ordered and (is_age or _follows(later, earlier))


def _follows(later: Floats, earlier: Floats) -> bool:
    """Whether a start that is an hour later brings an end about an hour later.

    That still shows where the gaps are longer than the table's whole span, as in one day's orders and their deliveries.
    """
    start, end = (each.clip(*np.quantile(each, [0.02, 0.98])) for each in (earlier, later))
    start, end = start - start.mean(), end - end.mean()
    together = float(start @ end)
    is_clear = together**2 * len(start) > _DEVIATIONS**2 * (start @ start) * (end @ end)
    return bool(is_clear and 0.5 * (start @ start) < together < 1.5 * (start @ start))


def _spread(values: Floats) -> float:
    return float(np.ptp(np.quantile(values, [0.1, 0.9])))
