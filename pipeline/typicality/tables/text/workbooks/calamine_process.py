"""A program that reads a workbook from its standard input, and writes lines of JSON.

calamine holds a whole sheet, with room for every cell between its corners, and aborts its process if there is none.
So it gets a process of its own, with a limit on memory. This file imports nothing of the package, to start quickly.

The argument is the request that `grid` makes. A line is `{"error": ...}`, `{"sheet": ...}`, or some rows of that sheet.
"""

import io
import json
import resource
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

_LINE_CELLS = 2**16
#: Doubles hold every whole number up to this.
_EXACT = 2**53


def text_of(value: Any) -> str:
    """A cell as the CSV reader would like it. A spreadsheet has one type of number, so 3.0 is written as 3."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) <= _EXACT else repr(value)
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return f"-{clock}" if value < timedelta() else clock
    return str(value)


def _lines_of(sheet: Any, most_rows: int | None) -> Iterator[dict[str, Any]]:
    """The rows that hold anything, with the columns that do. Both are counted from 1."""
    if sheet.start is None:
        return
    # calamine gives the empty rows above the first cell, but not the empty columns on its left.
    numbered = ((number, row) for number, row in enumerate(sheet.iter_rows(), 1) if row.count("") < len(row))
    rows = islice(numbered, most_rows)
    while chunk := list(islice(rows, _LINE_CELLS // sheet.width + 1)):
        by_column = enumerate(zip(*(row for _, row in chunk), strict=True), sheet.start[1] + 1)
        columns = {number: values for number, values in by_column if values.count("") < len(values)}
        yield {
            "rows": [number for number, _ in chunk],
            "columns": {number: list(map(text_of, values)) for number, values in columns.items()},
            "fractional": [number for number, values in columns.items() if any(map(_is_fraction, values))],
        }


def _is_fraction(value: Any) -> bool:
    return isinstance(value, float) and not value.is_integer()


def _answer(request: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The cells of the sheet that is asked for. With none, every sheet's name, and its first rows if they matter."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = [each for each in workbook.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    visible = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    for name in [each.name for each in sheets if request["sheet"] in (None, each.name)]:
        yield {"sheet": name, "is_hidden": name not in visible}
        if name == request["sheet"] or (request["rows"] and name in visible and len(visible) > 1):
            yield from _lines_of(workbook.get_sheet_by_name(name), request["rows"])


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl+C is no fault of the workbook.
    request = json.loads(sys.argv[1])
    for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, request["memory"])):
        with suppress(ValueError, OSError):  # A lower limit is in force, or the system has none.
            resource.setrlimit(limit, (most, most))
    try:
        for line in _answer(request):
            print(json.dumps(line), flush=True)
    except BaseException as error:  # A panic in Rust is no Exception.
        print(json.dumps({"error": type(error).__name__, "message": str(error)}))


if __name__ == "__main__":
    main()
