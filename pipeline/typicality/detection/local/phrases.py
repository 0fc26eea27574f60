"""Values as a person reads them in a sentence, and as a program parses them."""

import math
from datetime import datetime, timedelta

from typicality.detection.local.layout import Column
from typicality.detection.method import Feature

_SPANS = ((31_556_952, "y"), (86_400, "d"), (3600, "h"), (60, "min"), (1, "s"))
_QUOTED_CHARACTERS = 60
#: Smaller numbers get no comma, as four digits may be a year.
_LONG = 10_000


def kind_of(feature: Feature) -> str:
    return "zoned" if feature.zoned else feature.kind


def plain_number(value: float, decimals: int | None, width: float = 0.0) -> str:
    """Rounded as the column's own values are, or to a thousandth of the range that it lies in if that is coarser."""
    if not math.isfinite(value):
        return str(value)
    if 0 < width < math.inf:
        useful = max(2 - math.floor(math.log10(width)), 0)
        decimals = useful if decimals is None else min(decimals, useful)
    if decimals is None and 1e7 <= abs(value) < 1e15:
        decimals = 0
    rounded = float(f"{value:.7g}") if decimals is None else round(value, decimals)
    return str(int(rounded)) if rounded.is_integer() and abs(rounded) < 1e15 else repr(rounded)


def grouped(number: str) -> str:
    """With commas between the thousands."""
    whole, point, fraction = number.partition(".")
    return f"{int(whole):,}{point}{fraction}" if len(whole) > 3 and "e" not in number and "n" not in number else number


def span(seconds: float) -> str:
    """A length of time in its two largest units."""
    if not abs(seconds) < 1e15:
        return f"{seconds:.3g} s"
    sign, rest = "-" * (seconds < 0), round(abs(seconds))
    if abs(seconds) < 10:
        return f"{seconds + 0.0:.3g} s"
    k = next(k for k, (size, _) in enumerate(_SPANS) if rest >= size)
    parts = []
    for size, unit in _SPANS[k : k + 2]:
        count, rest = divmod(rest, size)
        parts += [f"{count:,} {unit}"] * bool(count)
    return sign + " ".join(parts)


def moment(seconds: float, kind: str) -> str:
    try:
        text = (datetime(1970, 1, 1) + timedelta(seconds=round(seconds))).isoformat(" ")
    except (OverflowError, ValueError):
        return f"{seconds:.6g}"
    return text[:10] if kind == "date" else text[11:] if kind == "clock" else text + "+00:00" * (kind == "zoned")


def quoted(text: str) -> str:
    return f'"{text}"' if len(text) <= _QUOTED_CHARACTERS else f'"{text[: _QUOTED_CHARACTERS - 1]}…"'


def parsable(kind: str, column: Column, value: float, width: float = 0.0) -> str:
    """A value that is not text, in the column's own units. A time is in ISO 8601 and a duration in seconds."""
    if kind in ("timestamp", "zoned", "date", "clock"):
        return moment(value, kind)
    return str(value > 0.5).lower() if kind == "boolean" else plain_number(value, column.decimals, width)


def spoken(kind: str, column: Column, value: float, width: float = 0.0) -> str:
    if kind == "duration":
        return span(value)
    text = parsable(kind, column, value, width)
    low, _, high = column.usual or (0, 0, 0)
    is_long = abs(value) >= _LONG or low <= -_LONG or high >= _LONG
    return grouped(text) if kind == "number" and column.role == "quantity" and is_long else text


def joined(words: list[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)
