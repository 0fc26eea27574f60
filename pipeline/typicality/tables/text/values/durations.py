"""Lengths of time that are written as text: "31:05:10", "1 days 07:05:10", "PT1H30M" and "1h 30m"."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_SECONDS_IN = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_AMOUNT = r"\d{1,9}(?:[.,]\d+)?"
_SIXTY = r"[0-5]\d(?:[.,]\d+)?"
_CLOCK = rf"(?P<hours>\d{{1,6}}):(?P<minutes>[0-5]\d):(?P<seconds>{_SIXTY})"
TWO_FIELDS = rf"(?P<sign>-?)(?P<minutes>\d{{1,4}}):(?P<seconds>{_SIXTY})"
_PATTERNS = (
    rf"(?P<sign>-?){_CLOCK}",
    # Python, pandas and PostgreSQL. Only the days have a sign, so "-1 days +23:00:00" is an hour below zero.
    rf"(?P<days>-?\d{{1,6}}) days?(?:,? \+?{_CLOCK})?",
    rf"(?P<sign>-?)(?P<days>\d{{1,6}})(?:\.|d? ){_CLOCK}",  # .NET, and SQL's intervals
    TWO_FIELDS,
    r"(?P<hours>\d{1,4})h(?P<minutes>[0-5]\d)",
    rf"(?P<sign>-?)P(?:(?P<days>{_AMOUNT})D)?"
    rf"(?:T(?:(?P<hours>{_AMOUNT})H)?(?:(?P<minutes>{_AMOUNT})M)?(?:(?P<seconds>{_AMOUNT})S)?)?",
    # Only in lower case, as 19M is nineteen million.
    rf"(?P<sign>-?)(?:(?P<days>{_AMOUNT}) ?d(?:ays?)?,? ?)?(?:(?P<hours>{_AMOUNT}) ?h(?:rs?|ours?)?,? ?)?"
    rf"(?:(?P<minutes>{_AMOUNT}) ?m(?:ins?|inutes?)?,? ?)?(?:(?P<seconds>{_AMOUNT}) ?s(?:ecs?|econds?)?)?",
)


def parse_durations(cells: pa.StringArray) -> NDArray[np.float64]:
    """The seconds in each cell, and NaN for one that is no duration."""
    seconds = np.full(len(cells), np.nan)
    rest = np.flatnonzero(_as_mask(pc.match_substring_regex(cells, r"\d")))
    for pattern in _PATTERNS:
        if not len(rest):
            break
        parts = pc.extract_regex(cells.take(rest), f"^{pattern}$")
        matched = _as_mask(parts.is_valid())
        seconds[rest[matched]] = _total(parts.drop_null())
        rest = rest[~matched]
    return seconds


def _total(parts: pa.StructArray) -> NDArray[np.float64]:
    fields = dict(zip(parts.type.names, parts.flatten(), strict=True))
    total = np.zeros(len(parts))
    for name in (name for name in _SECONDS_IN if name in fields):
        amounts = pc.if_else(pc.equal(fields[name], ""), "0", pc.replace_substring(fields[name], ",", "."))
        total += _SECONDS_IN[name] * amounts.cast(pa.float64()).to_numpy()
    return np.where(_as_mask(pc.equal(fields["sign"], "-")), -total, total) if "sign" in fields else total


def _as_mask(flags: pa.BooleanArray) -> NDArray[np.bool_]:
    return pc.fill_null(flags, False).to_numpy(zero_copy_only=False)
