"""How far a column's values can be expected to reach. A heavy tail reaches anywhere, so it has no fence."""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats

#: The values are cut where the next lies this many times as far from the median, if no more than this share are beyond.
_GAP, _MOST_BEYOND = 2.0, 0.25
#: A tail is light if its top percentile is within this many times its top fifth's distance from the median. That is
#: 2.8 for a normal law, and 4.3 for an exponential one.
_LIGHT = 4.0
#: The fence lies this many tenfold thinnings of the tail beyond the last value that so many rows would reach.
_THINNINGS = 3.0
#: It also lies at least this many times as far from the median as the top percentile does.
_CLEAR = 2.5
_LEAST_VALUES = 30


class Side(NamedTuple):
    """One end of a column, turned so that further out is higher."""

    edge: float  # the last value before any wide gap
    fence: float  # no sound value is expected beyond it; infinite if the tail is heavy


def side_of(ascending: Floats, table_rows: int) -> Side:
    median = float(np.median(ascending))
    spread = float(np.subtract(*np.quantile(ascending, [0.75, 0.25])))
    reach = ascending - median
    is_gap = (reach[1:] > _GAP * reach[:-1]) & (reach[1:] > 2 * _GAP * spread) & (reach[:-1] > 0)
    is_gap[: int((1 - _MOST_BEYOND) * len(ascending))] = False
    bulk = reach[: is_gap.argmax() + 1] if is_gap.any() else reach
    edge = float(ascending[len(bulk) - 1])
    if len(bulk) < _LEAST_VALUES or spread == 0:
        return Side(edge, np.inf)
    fifth, tenth, hundredth = np.quantile(bulk, [0.8, 0.9, 0.99], method="higher")
    if hundredth > _LIGHT * max(fifth, spread / 1.6):
        return Side(edge, np.inf)
    per_tenfold = max(hundredth - tenth, spread / 2)
    beyond = hundredth + per_tenfold * (max(np.log10(table_rows / 100), 0) / 2 + _THINNINGS)
    return Side(edge, median + max(beyond, _CLEAR * hundredth))
