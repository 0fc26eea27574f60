"""Rows that cannot be split into the table's cells, in any text format.

Under `--keep-bad-lines` a reader counts such a row, and gives it a null in every column. It sets `malformed` in its
layout, and adds `MalformedLines.warning` to its notes. It is then asked for one more column, `MARKS`, which
`marks_of` makes.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

#: No table has a zero byte in a name.
MARKS = pa.field("\0malformed", pa.string())
REMEDY = "give --keep-bad-lines"
_LISTED_LINES = 5


class Defect(StrEnum):
    """Each value completes "the line ...", and is the same for all the rows of one finding."""

    TOO_MANY = "has too many fields"
    TOO_FEW = "has too few fields"
    OPEN_QUOTE = "has a quote that does not close a value"
    STRAY_BYTE = "has a byte that is not valid in the file's encoding"
    ZERO_BYTE = "has a zero byte"
    HEADER = "repeats the header"
    NOT_AN_OBJECT = "is not a whole JSON object"
    TOO_DEEP = "is nested more than 200 levels deep"


class Measure(StrEnum):
    """What gives the number of fields that a line should have."""

    HEADER = "the header has {count:,}"
    NAMES = "the header names {columns}"  # And then has blank fields.
    COLUMNS = "the table has {columns}"


class Malformed(NamedTuple):
    line: int  # Where the row starts in its file, from 1.
    text: str
    cause: Defect
    found: int | None = None  # Fields, where their number is the cause.
    expected: int | None = None
    measure: Measure = Measure.HEADER
    member: str = ""  # The file that holds the line, if that is in an archive. Or its sheet.
    unit: str = "line"  # What `line` counts. A sheet has rows, and a JSON array has items.

    def sentence(self) -> str:
        line = f"{self.unit} {self.line:,}" + (f" of {self.member}" if self.member else "")
        if self.found is None or self.expected is None:
            return f"{line} {self.cause}"
        due = self.measure.format(count=self.expected, columns=counted(self.expected, "column"))
        return f"{line} has {counted(self.found, 'field')}, where {due}"


def marks_of(rows: int, malformed: Mapping[int, Malformed]) -> pa.StringArray:
    """The column `MARKS` for so many rows. It is null but for the `malformed` ones, which are given by position."""
    if not malformed:
        return pa.nulls(rows, MARKS.type)
    return pa.array([json.dumps(malformed[k]) if k in malformed else None for k in range(rows)], MARKS.type)


def marked_rows(marks: pa.ChunkedArray) -> dict[int, Malformed]:
    """Undo `marks_of`."""
    if marks.null_count == len(marks):
        return {}
    positions = pc.indices_nonzero(marks.is_valid()).to_pylist()
    rows = (Malformed(*json.loads(mark)) for mark in marks.drop_null().to_pylist())
    typed = (row._replace(cause=Defect(row.cause), measure=Measure(row.measure)) for row in rows)
    return dict(zip(positions, typed, strict=True))


@dataclass
class Lines:
    """How many lines of some sort a file has, and where the first few are."""

    count: int = 0
    first: list[int] = field(default_factory=list)

    def add(self, line: int) -> None:
        self.count += 1
        if len(self.first) < _LISTED_LINES:
            self.first.append(line)

    def extend(self, later: "Lines") -> None:
        self.count += later.count
        self.first = (self.first + later.first)[:_LISTED_LINES]

    def __str__(self) -> str:
        return self.listed("line")

    def listed(self, unit: str) -> str:
        """Such as `lines 7, 12 and 40`. Thousands marks would read as more lines."""
        places = [str(line) for line in self.first]
        if self.count > len(places):
            places.append(f"{self.count - len(places):,} more")
        return f"{unit}s {', '.join(places[:-1])} and {places[-1]}" if places[1:] else f"{unit} {places[0]}"


@dataclass
class MalformedLines:
    """The malformed rows of one file, in bounded memory."""

    lines: Lines = field(default_factory=Lines)
    example: Malformed | None = None

    def add(self, row: Malformed) -> None:
        self.lines.add(row.line)
        self.example = self.example or row._replace(text="", member="")

    def extend(self, later: "MalformedLines") -> None:
        self.lines.extend(later.lines)
        self.example = self.example or later.example

    def warning(self, name: str) -> str:
        assert self.example is not None
        if self.lines.count == 1:
            return f"{name}: 1 row is malformed, so its cells are not used: {self.example.sentence()}."
        return (
            f"{name}: {self.lines.count:,} rows are malformed, so their cells are not used. "
            f"They are on {self.lines.listed(self.example.unit)}. For example, {self.example.sentence()}."
        )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
