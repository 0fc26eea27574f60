"""How far a column's values can be expected to reach. A record high lies a little beyond the last, and a slip far."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats

#: A gap is wide if the next value lies this many times as far from the median. So much of a column may be beyond one.
_WIDE, _MOST_BEYOND, _TRIED_GAPS = 1.5, 0.35, 4
#: A tail is light if its top percentile is within this many times its top fifth's distance from the median. That is
#: 2.8 for a normal law, and 4.3 for an exponential one.
_LIGHT = 4.0
#: A fence lies this many times as far from the median as the last value: if the tail ends sharply, and otherwise.
_IF_SHARP, _IF_STRAGGLING, _IF_SKEWED_AND_SHORT, _IF_DIRTY = 2.2, 3.0, 4.5, 2.0
#: A tail ends sharply if its last value is within this many times its top percentile's distance.
_SHARP, _SHORT_ROWS, _LEAST_VALUES = 1.6, 1000, 25
#: Even with no gap, no sound value is this many times as far as the top percentile of a narrow column.
_OUT_OF_ALL_REACH, _OUT_OF_ALL_REACH_IN_LOGS = 12.0, 6.0
#: A fence for a slip of scale, which has more evidence, lies this many times as far as the top percentile.
_CLEAR = 3.0


class Fence(NamedTuple):
    """At one end of a column, which is turned so that further out is higher."""

    edge: float  # the last value that is taken to be sound
    for_any: float  # no sound value is expected beyond it
    for_slips: float  # nor beyond this, one that a power of ten would make usual


def fences(ascending: Floats, *, is_dirty: bool, is_narrow: bool, in_logs: bool) -> Iterator[Fence]:
    """One for each wide gap, from the inside outwards, and one for the whole column. A heavy tail has none.

    A narrow column, whose usual values are within a small factor of each other, is not taken for a skewed one.
    """
    median, near_end = np.quantile(ascending, [0.5, 0.1])
    reach = ascending - median
    is_gap = (reach[1:] > _WIDE * reach[:-1]) & (reach[1:] > _WIDE * (ascending[:-1] - near_end)) & (reach[:-1] >= 0)
    is_gap[: int((1 - _MOST_BEYOND) * len(ascending))] = False
    for end in [*(np.flatnonzero(is_gap)[:_TRIED_GAPS] + 1).tolist(), len(ascending)]:
        if end >= _LEAST_VALUES and (fence := _fence(ascending[:end], is_dirty, is_narrow, in_logs)):
            beyond = np.count_nonzero(ascending > fence.for_any)
            if len(ascending) - end - beyond <= max(beyond / 4, 1):  # Otherwise the tail goes on through the gap.
                yield fence


def _fence(bulk: Floats, is_dirty: bool, is_narrow: bool, in_logs: bool) -> Fence | None:
    median = np.median(bulk)
    inner, fifth, hundredth, last = np.quantile(bulk, [0.1, 0.8, 0.99, 1], method="higher") - median
    width = max(fifth, -inner / 1.5)
    if not 0 < width < np.inf or hundredth > _LIGHT * width:
        return None
    hundredth, is_skewed = max(hundredth, 2 * width), hundredth > -3 * inner and not is_narrow
    factor = _IF_SHARP if last <= _SHARP * hundredth and len(bulk) >= _SHORT_ROWS else _IF_STRAGGLING
    if is_skewed and len(bulk) < _SHORT_ROWS:
        factor = _IF_SKEWED_AND_SHORT
    far = (_IF_DIRTY if is_dirty and not is_skewed and len(bulk) >= 100 else factor) * max(last, hundredth)
    if is_narrow:
        far = min(far, (_OUT_OF_ALL_REACH_IN_LOGS if in_logs else _OUT_OF_ALL_REACH) * hundredth)
    return Fence(float(bulk[-1]), float(median + far), float(median + min(far, max(_CLEAR * hundredth, _WIDE * last))))
