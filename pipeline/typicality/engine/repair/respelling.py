"""Write a fix as its column of text is written: 1200 as $1200 among dollars, and 2026-03-25 as 25/03/2026."""

import re
import warnings
from collections.abc import Iterator
from datetime import datetime, time
from typing import Any, NamedTuple

import pyarrow as pa

from typicality.columns.feature import Feature, Notation
from typicality.engine.reading.notations import parse_column
from typicality.engine.repair.cell_values import number_in

_AMOUNT = re.compile(r"([^0-9]*?)[.,]?[0-9](?:[0-9.,\s'’]*[0-9])?([^0-9]*)")
_SIGNS = str.maketrans("", "", "-−+()")


class Style(NamedTuple):
    """What a column of text stands for in one shard."""

    feature: Feature
    order: Any  # of day and month
    decimal: str

    def read(self, text: str) -> Any:
        kind, notation = self.feature.kind, self.feature.notation
        notation = notation or (Notation("", self.decimal) if kind == "number" else None)
        return parse_column(pa.chunked_array([[text]]), kind, notation, self.order)[0].as_py()


def respelt(expected: str, cell: str, style: Style) -> str:
    """`expected` in the notation of the cell that it replaces, if that reads back as the same value."""
    kind = style.feature.kind
    if kind in ("number", "duration") and (number := number_in(expected)) is not None:
        meant: Any = float(number)
        spellings = _numbers(f"{number:f}", cell, style) if kind == "number" else _durations(meant, cell)
    elif kind in ("date", "timestamp") and (meant := style._replace(order="ymd").read(expected)) is not None:
        is_iso = re.match(r"\d{4}-", expected) and not style.feature.zoned
        spellings = _times(meant, cell, style) if is_iso else iter(())
    else:
        return expected
    return next((text for text in spellings if style.read(text) == meant), expected)


def _numbers(number: str, cell: str, style: Style) -> Iterator[str]:
    sign, digits = "-" * number.startswith("-"), number.removeprefix("-").replace(".", style.decimal)
    if style.read(cell) is not None and (parts := _AMOUNT.fullmatch(cell.strip())):
        yield f"{sign}{parts[1].translate(_SIGNS)}{digits}{parts[2].translate(_SIGNS)}"
    if style.feature.notation and style.feature.notation.unit:
        yield f"{sign}{digits} {style.feature.notation.unit}"
    yield sign + digits


def _durations(seconds: float, cell: str) -> Iterator[str]:
    minutes, rest = divmod(abs(seconds), 60)
    sign, ending = "-" * (seconds < 0), f"{rest:06.3f}".rstrip("0").rstrip(".")
    if cell.count(":") == 1:
        yield f"{sign}{minutes:.0f}:{ending}"
    yield f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{ending}"


def _times(meant: datetime, cell: str, style: Style) -> Iterator[str]:
    from pandas.tseries.api import guess_datetime_format

    # pandas does not guess a year of two digits, so it is shown one of four.
    short = re.fullmatch(r"(\d\d?([-/.])\w{1,3}\2)(\d\d)( .*)?", cell.strip()) if style.order != "ymd" else None
    example = f"{short[1]}20{short[3]}{short[4] or ''}" if short else cell.strip()
    with warnings.catch_warnings(action="ignore"):
        pattern = guess_datetime_format(example, dayfirst=style.order == "dmy")
    if pattern:
        pattern = pattern.replace("%Y", "%y") if short else pattern
        was = style.read(cell)
        if was and was.strftime(pattern) != cell.strip():
            pattern = re.sub("%([dmHI])", r"%-\1", pattern)
        yield meant.strftime(pattern)
    if meant.time() == time():
        yield meant.date().isoformat()
