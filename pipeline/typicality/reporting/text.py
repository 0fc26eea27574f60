"""Numbers and cell values as a person reads them."""

import math
from datetime import datetime, timedelta

import pyarrow as pa

from typicality.detection.block import Key
from typicality.tables.convert import scalar_text

_CELL_CHARACTERS = 80


def number(value: float, digits: int = 3) -> str:
    """So many significant digits, but every digit before the point while they are few."""
    if not math.isfinite(value):
        return "missing" if math.isnan(value) else str(value)
    if 10 ** (digits - 1) <= abs(value) < 10.0 ** max(digits, 10):
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def rounded(threshold: float, hedge: str) -> str:
    """Some scores may lie between a threshold and its first four digits."""
    shown = number(threshold, 4)
    return shown if float(shown.replace(",", "")) == threshold else hedge + shown


def percent(part: float, whole: float = 1) -> str:
    if not whole:
        return "–"
    share = 100 * part / whole
    if 0 < share < 0.1:
        return f"{share:.{1 - math.floor(math.log10(share))}f}".rstrip("0") + "%"
    return ">99.9%" if 99.95 <= share < 100 else f"{share:.3g}%"


def counted(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def moment(seconds: float, parts: int = 3) -> str:
    """Seconds since 1970 as a date, with the time to the minute if `parts` is 2 and to the second if 3."""
    try:
        text = (datetime(1970, 1, 1) + timedelta(seconds=round(seconds))).isoformat(" ")
    except (OverflowError, ValueError):
        return number(seconds)
    return text[: (10, 16, 19)[parts - 1]]


def group_name(key: Key) -> str:
    return "(null)" if key is None else shortened(key) or "(empty)"


def shortened(text: str) -> str:
    return text if len(text) <= _CELL_CHARACTERS else text[: _CELL_CHARACTERS - 1] + "…"


def cell(value: pa.Scalar) -> str:
    if not value.is_valid:
        return "null"
    if pa.types.is_floating(value.type):
        return number(float(value.as_py()), 6)
    return shortened(scalar_text(value) or "")
