"""From an array of text to the numbers in its times, and from those to instants."""

from functools import cache
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from typicality.tables.text.values.letters import bytes_of
from typicality.tables.text.values.time_shapes import FIELDS, FRACTION_DIGITS, LONGEST, Form, TimeShape, describe

#: How three bare numbers are read. The last is for 18.00.00, and for any other time of day alone.
Order = Literal["dmy", "mdy", "ymd", "hms"]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

DAY = 86_400 * 10**6
_FIRST_SHORT_YEAR = 69  # As in POSIX, 69 is 1969 and 68 is 2068.


class TimeFields:
    """The fields of every value of a text array, one NumPy array for each."""

    def __init__(self, values: pa.StringArray) -> None:
        self._data, self._offsets, self._codes, self._shapes = _shapes_of(values)
        self.form = self._each([shape.form for shape in self._shapes])
        self.dotted = self._each([shape.dotted for shape in self._shapes])
        self.zoned = self._each([shape.zoned for shape in self._shapes])
        self.has_clock = self._width("hour") > 0
        self._short_year = self._width("year") == 2
        self._year = self._number("year")
        self._month = self._number("month") + self._each([shape.month for shape in self._shapes])
        self._day = np.where(self._width("day") > 0, self._number("day"), 1)
        self._clock, self._clock_valid = self._time_of_day()
        written = 60 * self._number("zone_hour") + self._number("zone_minute")
        self._minutes_east = written * self._each([shape.sign for shape in self._shapes])
        self._minutes_east += self._each([shape.minutes_east for shape in self._shapes])
        self._clock_valid &= written <= 18 * 60

    @property
    def leaves_utc(self) -> bool:
        return bool(self._minutes_east.any()) or any(shape.region for shape in self._shapes)

    def local(self, order: Order) -> tuple[Integers, Mask]:
        """Microseconds by the clock on the wall, since 1970 or since midnight, and which values have any."""
        is_open = self.form == Form.OPEN
        first, second, third = self._day, self._month, self._year
        if order == "hms":
            if not self.dotted.any():
                return self._clock % DAY, (self.form == Form.CLOCK) & self._clock_valid
            bare = is_open & self.dotted & self._short_year & ~self.has_clock
            bare &= (first < 24) & (second < 60) & (third < 60)
            clock = np.where(bare, ((first * 60 + second) * 60 + third) * 10**6, self._clock % DAY)
            return clock, bare | ((self.form == Form.CLOCK) & self._clock_valid)
        if order == "ymd" and is_open.all() and not self._short_year.any():
            return self._clock, ~is_open
        valid = (is_open | (self.form == Form.DATE)) & self._clock_valid
        year, month, day = third, second, first
        if order == "mdy":
            month, day = np.where(is_open, first, second), np.where(is_open, second, first)
        elif order == "ymd":
            year, day = np.where(is_open, first, third), np.where(is_open, third, first)
            valid &= ~is_open | (self._short_year & (self._width("day") == 2))
        year = year + self._short_year * np.where(year < _FIRST_SHORT_YEAR, 2000, 1900)
        valid &= (year > 0) & (month >= 1) & (month <= 12) & (day >= 1)
        index, starts = np.where(valid, 12 * year + month - 1, 0), _month_starts()
        days = starts[index] + day - 1
        return days * DAY + self._clock, valid & (days < starts[index + 1])

    def utc(self, order: Order) -> tuple[Integers, Mask]:
        """As `local`, in UTC. An hour that a region's clocks show twice is taken the first time."""
        times, valid = self.local(order)
        for region in {shape.region for shape in self._shapes} - {""}:
            rows = valid & self._each([shape.region == region for shape in self._shapes])
            wall = pa.array(times[rows], pa.timestamp("us"))
            instants = pc.assume_timezone(wall, region, ambiguous="earliest", nonexistent="latest")
            times[rows] = instants.cast(pa.int64()).to_numpy()
        return times - self._minutes_east * 60 * 10**6, valid

    def _time_of_day(self) -> tuple[Integers, Mask]:
        hour, minute, second = self._number("hour"), self._number("minute"), self._number("second")
        half = self._each([shape.half for shape in self._shapes])
        valid = (minute < 60) & (second <= 60) & ((half != 0) | (hour <= 12)) & (hour <= 24)
        hour = np.where((half < 0) | (hour > 12), hour, hour % 12 + half)
        units = [10 ** (FRACTION_DIGITS - shape.widths[FIELDS.index("fraction")]) for shape in self._shapes]
        fraction = self._number("fraction") * self._each(units)
        clock = ((hour * 60 + minute) * 60 + second) * 10**6 + fraction
        return clock, valid & ((hour < 24) | (clock == DAY))

    def _each(self, by_shape: list[Any]) -> NDArray[Any]:
        if len(set(by_shape)) == 1:
            return np.broadcast_to(by_shape[0], len(self._codes))
        return np.array(by_shape).take(self._codes)

    def _width(self, field: str) -> Integers:
        at = FIELDS.index(field)
        return self._each([shape.widths[at] for shape in self._shapes])

    def _number(self, field: str) -> Integers:
        at, number = FIELDS.index(field), np.zeros(len(self._codes), np.int64)
        widths = {shape.widths[at] for shape in self._shapes if shape.form}
        if not any(widths):
            return number
        starts, width = self._offsets + self._each([shape.starts[at] for shape in self._shapes]), self._width(field)
        for place in range(max(widths)):
            longer = 10 * number + (self._data.take(starts + place, mode="clip") & 0xF)
            number = longer if place < min(widths) else np.where(place < width, longer, number)
        return number * (width > 0)


def _shapes_of(values: pa.StringArray) -> tuple[NDArray[np.uint8], Integers, Integers, list[TimeShape]]:
    """The bytes of `values`, where each value starts, the index of its shape, and the shapes."""
    values = pc.fill_null(values, "")
    data, offsets = bytes_of(values)
    digits = data - np.uint8(ord("0"))
    zeroed = pa.py_buffer(data - digits * (digits < 10))
    encoded = pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets), zeroed).dictionary_encode()
    # Text that has as many shapes as values is mostly ruled out here, before Python sees it.
    hopeful = pc.and_(
        pc.match_substring(encoded.dictionary, "0"), pc.less_equal(pc.binary_length(encoded.dictionary), LONGEST)
    )
    shapes = [TimeShape(), *map(describe, encoded.dictionary.filter(hopeful).to_pylist())]
    kept = hopeful.to_numpy(zero_copy_only=False)
    return data, offsets[:-1].astype(np.int64), (np.cumsum(kept) * kept)[encoded.indices.to_numpy()], shapes


@cache
def _month_starts() -> Integers:
    """Days from 1970 to the first of each month, from January of the year 0."""
    return (np.arange(12 * 10_000 + 1) - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
