"""Write a fix as its column of text is written: 1200 as $1200 among dollars, and 2026-03-25 as 25/03/2026."""

import re
from collections.abc import Iterator
from datetime import datetime, time
from functools import lru_cache
from typing import Any, NamedTuple

import pyarrow as pa

from typicality.columns.feature import Feature, Notation
from typicality.engine.reading.notations import PARSED_AS, parse_column
from typicality.engine.repair.cell_values import number_in

_AMOUNT = re.compile(r"([^0-9]*?)[.,]?[0-9](?:[0-9.,\s'’]*[0-9])?([^0-9]*)")
_CLOCK = re.compile(r"(?i)([0-9]{1,2}):[0-9]{2}(:[0-9]{2}(?:\.[0-9]+)?)?( ?[ap]\.?m\b\.?)?")
_ISO = re.compile(r"[0-9]{4}-|[0-9]{2}:[0-9]{2}:[0-9]{2}$")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: A number reads as any other of its shape does, and reading one takes a millisecond, so only shapes are read.
_SHAPE = str.maketrans("23456789", "1" * 8)
_SIGNS = str.maketrans("", "", "-−+()")


class Style(NamedTuple):
    """What a column of text stands for in one shard."""

    feature: Feature
    order: Any  # of day and month
    decimal: str


@lru_cache(2**14)
def _read(text: str, style: Style) -> Any:
    kind, notation = style.feature.kind, style.feature.notation
    notation = notation or (Notation("", style.decimal) if kind == "number" else None)
    return parse_column(pa.chunked_array([[text]]), kind, notation, style.order)[0].as_py()


def respelt(expected: str, cell: str, style: Style) -> str:
    """`expected` in the notation of the cell that it replaces, if that reads back as the same value."""
    kind, number = style.feature.kind, number_in(expected)
    if kind == "number" and number is not None:
        return _number(f"{number:f}", cell, style)
    if kind == "duration" and number is not None:
        meant: Any = float(number)
        spellings = _durations(meant, cell)
    elif kind in PARSED_AS and _ISO.match(expected) and (meant := _read(expected, style)) is not None:
        spellings = _times(meant, cell.strip(), style)
    else:
        return expected
    return next((text for text in spellings if _read(text, style) == meant), expected)


def _number(number: str, cell: str, style: Style) -> str:
    """With what stands round the number in the cell, or else with the column's unit."""
    sign, digits = "-" * number.startswith("-"), number.removeprefix("-").replace(".", style.decimal)
    unit, shape = style.feature.notation.unit if style.feature.notation else "", number.translate(_SHAPE)
    frames = [("", f" {unit}")] if unit else []
    if parts := _AMOUNT.fullmatch(cell.strip()):
        frames.insert(0, (parts[1].translate(_SIGNS), parts[2].translate(_SIGNS)))
    for before, after in frames:
        if _read(f"{sign}{before}{digits.translate(_SHAPE)}{after}", style) == float(shape):
            return f"{sign}{before}{digits}{after}"
    return sign + digits


def _durations(seconds: float, cell: str) -> Iterator[str]:
    minutes, rest = divmod(abs(seconds), 60)
    sign, ending = "-" * (seconds < 0), f"{rest:06.3f}".rstrip("0").rstrip(".")
    if cell.count(":") == 1:
        yield f"{sign}{minutes:.0f}:{ending}"
    yield f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{ending}"


def _times(meant: datetime | time, cell: str, style: Style) -> Iterator[str]:
    """The cell with each of its fields replaced."""
    clock = _CLOCK.search(cell)
    day, rest = (cell[: clock.start()], _clock(meant, clock) + cell[clock.end() :]) if clock else (cell, "")
    if isinstance(meant, time):
        yield day + rest
        return
    yield _day(meant, day, style.order) + rest
    if meant.time() == time():
        yield meant.date().isoformat()


def _clock(meant: datetime | time, old: re.Match[str]) -> str:
    hour, seconds, half = old.groups()
    new_hour = (meant.hour % 12 or 12) if half else meant.hour
    width = 2 if hour.startswith("0") or (len(hour) == 2 and not half) else 1
    letter = "a" if meant.hour < 12 else "p"
    ending = re.sub("[ap]", letter, re.sub("[AP]", letter.upper(), half or ""))
    return f"{new_hour:0{width}}:{meant.minute:02}" + f":{meant.second:02}" * bool(seconds or meant.second) + ending


def _day(meant: datetime, old: str, order: str | None) -> str:
    numbers, has_month_name = re.findall("[0-9]+", old), any(map(_is_month, re.findall("[A-Za-z]{3,}", old)))
    order = "ymd" if numbers and len(numbers[0]) == 4 else order or "dmy"
    fields = iter(order.replace("m", "") if has_month_name else order)
    width = min([2, *map(len, numbers)])

    def replaced(found: re.Match[str]) -> str:
        if not (word := found[0]).isdigit():
            is_short = len(word) == 3
            name = f"{meant:%b}" if is_short else f"{meant:%B}"
            name = name if _is_month(word) else f"{meant:%a}" if is_short else f"{meant:%A}"
            return name.upper() if word.isupper() else name
        field = next(fields, "d")
        if field == "y":
            return f"{meant.year:04}"[-len(word) :]
        return f"{meant.month if field == 'm' else meant.day:0{width}}"

    return re.sub("[0-9]+|[A-Za-z]{3,}", replaced, old)


def _is_month(word: str) -> bool:
    return word[:3].lower() in _MONTHS
