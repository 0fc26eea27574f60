"""Times written as text: settle how a whole column is to be read, then parse it."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.tables.text.values.spellings import MISSING, is_among, quoted
from typicality.tables.text.values.time_fields import DAY, Integers, Mask, Order, TimeFields
from typicality.tables.text.values.time_shapes import LONGEST, Form, describe

_DATE_ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
#: Multiples of the golden ratio fall evenly, and into step with no pattern that the rows may have.
_PROBES = tuple(k * 0.618034 % 1 for k in range(16))
_LEAST_HITS = 3
_BLOCK_ROWS = 2**16
#: One date that contradicts a hundred is a slip, and more are a second convention.
_SLIPS = 0.01
#: Read in the wrong order, a few weeks of 17/03/25 spread over decades.
_SUSPECT_SPREAD = 4
#: 0000-00-00, as MySQL writes for no date, and its like. It says nothing of whether the other values are dates.
_ZERO_DATE = r"^(0000[-/.]00?[-/.]00?|00?[-/.]00?[-/.]0000|00[-/]00[-/]00)([T ][0:.]+Z?)?$"
_AS_ISO = "Write the dates as 2024-03-25"


class Meaning(NamedTuple):
    """What a column of text stands for. With both a type and a doubt, it lacks only an order from elsewhere."""

    dtype: pa.DataType | None
    order: Order | None = None  # None if the values read alike in every order.
    doubt: str | None = None

    @property
    def is_open(self) -> bool:
        return self.dtype is not None and self.doubt is not None


class TimeCounts:
    """How many values of one column are times in each order, and what they prove about it."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self.ranges: dict[Order, tuple[int, int]] = {}

    def add(self, values: pa.StringArray) -> None:
        """Count values that are not missing. A few of them show whether the rest are worth parsing."""
        if sum(looks_like_time(values[int(share * len(values))].as_py()) for share in _PROBES) < _LEAST_HITS:
            return
        fields = TimeFields(values)
        is_open = fields.form == Form.OPEN
        dmy = fields.local("dmy")
        read = {order: fields.local(order) if order != "dmy" and is_open.any() else dmy for order in _DATE_ORDERS}
        mdy, dated = read["mdy"], dmy[1] | read["mdy"][1] | read["ymd"][1]
        found: dict[str, Mask] = {
            **{order: valid for order, (_, valid) in read.items()},
            "hms": fields.local("hms")[1],
            "shaped": fields.form != Form.NONE,
            "dotted": is_open & fields.dotted,
            "undotted": is_open & ~fields.dotted,
            "only dmy": dmy[1] & ~mdy[1],
            "only mdy": mdy[1] & ~dmy[1],
            "either": dmy[1] & mdy[1] & (dmy[0] != mdy[0]),
            "zoned": dated & fields.zoned,
            "unzoned": dated & fields.has_clock & ~fields.zoned,
        }
        if not dated.all():
            self.counts["zero"] += pc.match_substring_regex(values.filter(~dated), _ZERO_DATE).true_count
        for what, rows in found.items():
            if count := int(np.count_nonzero(rows)):
                self._count(what, count, values[int(rows.argmax())].as_py())
        if fields.leaves_utc:
            self.counts["not UTC"] += 1
        for order, (times, valid) in read.items():
            self._stretch(order, times[valid & is_open])

    def add_iso(self, values: pa.StringArray, dtype: pa.DataType) -> None:
        """Count values that Arrow has already read as `dtype`."""
        clock = [] if pa.types.is_date(dtype) else ["zoned" if dtype.tz else "unzoned"]
        for what in (*_DATE_ORDERS, "shaped", *clock):
            self._count(what, len(values), values[0].as_py())
        if clock == ["zoned"] and "not UTC" not in self.counts and pc.ends_with(values, "Z").false_count:
            self.counts["not UTC"] += pc.match_substring_regex(values, r"(Z|[-+]00:?(00)?)$").false_count

    def extend(self, later: "TimeCounts") -> None:
        self.counts.update(later.counts)
        self.examples = later.examples | self.examples
        for order, ends in later.ranges.items():
            self._stretch(order, np.array(ends))

    def _count(self, what: str, count: int, example: str) -> None:
        self.counts[what] += count
        self.examples.setdefault(what, example)

    def _stretch(self, order: Order, times: Integers) -> None:
        if len(times):
            low, high = self.ranges.get(order, (times[0], times[0]))
            self.ranges[order] = int(min(low, times.min())), int(max(high, times.max()))

    def meaning(self, total: int, where: str) -> Meaning | None:
        """How to read a column of `total` values, if it holds times. `where` starts the message of a doubt."""
        counts, shown = self.counts, {what: quoted(example) for what, example in self.examples.items()}
        year_last = counts["dmy"] + counts["only mdy"]
        fitting = max(year_last, counts["ymd"], counts["hms"])
        # Words among times are strays, but many impossible dates mean that these are not dates.
        impossible = counts["shaped"] - counts["zero"] - fitting
        if not fitting or 3 * fitting < 2 * (total - counts["zero"]) or impossible > max(1, fitting / 10):
            return None
        if counts["hms"] > year_last and counts["hms"] >= counts["ymd"]:
            return Meaning(pa.time64("us"), "hms")
        if counts["zoned"] and counts["unzoned"] and counts["not UTC"]:
            cause = f"holds {shown['zoned']}, with a time zone, and {shown['unzoned']}, without one"
            return Meaning(None, doubt=f"{where} {cause}. Give every time its zone.")
        zone = "UTC" if counts["zoned"] else None
        dtype = pa.timestamp("us", zone) if zone or counts["unzoned"] else pa.date32()
        if counts["ymd"] > max(counts["dmy"], counts["mdy"]):
            return Meaning(dtype, "ymd")
        fewer, more = sorted((counts["only dmy"], counts["only mdy"]))
        if fewer > _SLIPS * more:
            cause = f"holds {shown['only dmy']}, with the day first, and {shown['only mdy']}, with the month first"
            return Meaning(None, doubt=f"{where} {cause}. {_AS_ISO}.")
        order: Order = "mdy" if counts["only mdy"] > counts["only dmy"] else "dmy"
        if counts["ymd"] == counts[order] and _SUSPECT_SPREAD * self._spread("ymd") < self._spread(order):
            cause = f"holds {shown.get('undotted') or shown['dotted']}, which may start or end with the year"
            return Meaning(dtype, doubt=f"{where} {cause}. {_AS_ISO}.")
        if more or (counts["either"] and not counts["undotted"]):  # Where dates have dots, the day comes first.
            return Meaning(dtype, order)
        if counts["either"]:
            cause = f"holds {shown['either']}, and no date shows whether the day or the month comes first"
            return Meaning(dtype, doubt=f"{where} {cause}. {_AS_ISO}.")
        return Meaning(dtype)

    def _spread(self, order: Order) -> int:
        low, high = self.ranges.get(order, (0, 0))
        return high - low


def looks_like_time(value: str) -> bool:
    shape = re.sub("[0-9]", "0", value[: LONGEST + 1])
    return "00" in shape and len(shape) <= LONGEST and describe(shape).form != Form.NONE


def shared_order(meanings: list[Meaning]) -> Order | None:
    """The order of day and month that some columns show, if they agree. A year that comes first shows neither."""
    orders = {meaning.order for meaning in meanings} - {None, "hms"}
    return orders.pop() if len(orders) == 1 and "ymd" not in orders else None


def parse_times(values: pa.StringArray, dtype: pa.DataType, order: Order | None) -> pa.Array:
    """`values` as dates, times of day or timestamps, with null for each that is not one."""
    parts = [pa.nulls(0, dtype)]
    for start in range(0, len(values), _BLOCK_ROWS):
        fields = TimeFields(values.slice(start, _BLOCK_ROWS))
        if pa.types.is_time(dtype):
            times, valid = fields.local("hms")
            part = pa.array(times, pa.time64("us"), mask=~valid)
        elif pa.types.is_date(dtype):
            times, valid = fields.local(order or "dmy")
            part = pa.array((times // DAY).astype(np.int32), pa.date32(), mask=~valid)
        else:
            times, valid = fields.utc(order or "dmy")
            part = pa.array(times, pa.timestamp("us", dtype.tz), mask=~valid)
        parts.append(part.cast(dtype, safe=False))
    return pa.concat_arrays(parts)


def text_meaning(values: pa.Array | pa.ChunkedArray) -> Meaning | None:
    """How to read an array of text, if it holds times."""
    present = trimmed(values).drop_null()
    present = present.filter(pc.invert(is_among(present, MISSING)))
    census = TimeCounts()
    for start in range(0, len(present), _BLOCK_ROWS):
        census.add(present.slice(start, _BLOCK_ROWS))
    return census.meaning(len(present), "")


def parse_text_times(values: pa.Array, dtype: pa.DataType, order: Order | None) -> pa.Array:
    """`parse_times` for any array of text, as tables in memory have it."""
    return parse_times(trimmed(values), dtype, order)


def trimmed(values: pa.Array | pa.ChunkedArray) -> pa.StringArray:
    if pa.types.is_dictionary(values.type):
        values = values.cast(pa.dictionary(pa.int64(), pa.large_string()))
    text = values.cast(pa.string())
    return pc.utf8_trim_whitespace(text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text)
