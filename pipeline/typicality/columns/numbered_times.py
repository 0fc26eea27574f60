"""Numbers that are times: seconds since 1970, dates such as 20260131, and the parts of a date."""

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.columns import hints

#: 1990 and 2100, in seconds since 1970.
_EARLIEST, _LATEST = 6.3e8, 4.1e9
#: The seconds in each unit that such a number may count.
_UNITS = (1.0, 1e-3, 1e-6, 1e-9)


def epoch_unit(values: Floats) -> float | None:
    """The seconds in one unit, if the values count from 1970."""
    low, high = _middle_range(values) if len(values) else (0, 0)
    return next((unit for unit in _UNITS if low * unit > _EARLIEST and high * unit < _LATEST), None)


def holds_dates(name: str, values: Floats, may_be_codes: bool) -> bool:
    """Whether the values are like 20260131 or, under a fitting name, like 202601."""
    if not _are_whole(values):
        return False
    low, high = _middle_range(values)
    is_named = hints.names_a_batch(name)
    if (is_named or may_be_codes) and low > 1900_00_00 and high < 2200_00_00:
        return bool(np.mean([_is_within(values // 100 % 100, 12), _is_within(values % 100, 31)]) > 0.99)
    return bool(is_named and low > 1900_00 and high < 2200_00 and np.mean(_is_within(values % 100, 12)) > 0.99)


def holds_calendar_part(name: str, values: Floats) -> bool:
    """Whether the values are the year, the month or the like that their name suggests."""
    part = hints.calendar_part(name)
    if part is None or not _are_whole(values):
        return False
    (low, high), (first, last) = _middle_range(values), hints.CALENDAR[part]
    if low < first or high > last:
        return False
    if len(hints.words(name)) == 1:
        return True
    if hints.is_year(part):
        return high - low <= 10  # The year in which a house was built is a quantity like any other.
    return not (hints.names_an_amount(name) or _thin_out_as_counts_do(values, last))


def _thin_out_as_counts_do(values: Floats, last: int) -> bool:
    """Visits in a month grow rare one value after another, or go on past 12. Months stop short, or at 12."""
    distinct, counts = np.unique(values, return_counts=True)
    if np.count_nonzero((distinct > last) & (distinct <= 2 * last)) >= 4:
        return True
    highest = counts[distinct <= last][-3:]
    is_falling = len(highest) == 3 and (np.diff(highest) <= 0).all()
    return bool(is_falling and highest[0] < 0.3 * counts.max() and highest[-1] < 0.08 * counts.max())


def _middle_range(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    return float(low), float(high)


def _are_whole(values: Floats) -> bool:
    return bool((values != values.round()).mean() <= 0.01)


def _is_within(values: Floats, most: int) -> np.ndarray:
    return (values >= 1) & (values <= most)
