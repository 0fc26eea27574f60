"""Cut JSON Lines into blocks, and parse a block: with Arrow if it is regular, and otherwise in Python."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from typicality.errors import DamageError
from typicality.tables.text.decoding import MAX_RECORD, STRAY, open_text, with_zeros_shown
from typicality.tables.text.jsonlines.json_arrays import item_lines
from typicality.tables.text.jsonlines.json_objects import LineError, Quirks, objects_on
from typicality.tables.text.jsonlines.json_shapes import fitted
from typicality.tables.text.malformed import REMEDY, Defect, Malformed
from typicality.tables.text.packing.archives import Member
from typicality.tables.text.text_layout import changed

#: Every object has a cell for every known key, so a block of short objects with many keys among them is cut up.
_MOST_CELLS = 2**23
#: Arrow takes `null` for a row, and lets an object run on over several lines. It also stops at a zero byte.
_NOT_ONLY_OBJECTS = r"(^|\n)[ \t]*[^{\s]|[^}\s][ \t]*(\n|$)"
#: How a byte that cannot be decoded starts. JSON has no such escape, so both parsers refuse its line.
_STRAY_BYTE = STRAY + "\\x"
#: By their positions among the rows of a block.
MalformedRows = dict[int, Malformed]


class JsonBlock(NamedTuple):
    file: str
    line: int
    text: str
    member: str  # The file's path, if it is in an archive.
    unit: str  # What its lines were in the file: lines, or the items of an array.

    def cut(self, at: int) -> list["JsonBlock"]:
        """The lines up to the one that holds a position, and the others if there are any."""
        end = self.text.find("\n", at) + 1 or len(self.text)
        first, rest = self.text[:end], self.text[end:]
        blocks = self._replace(text=first), self._replace(line=self.line + first.count("\n"), text=rest)
        return [block for block in blocks if block.text]

    def matches(self, pattern: str) -> bool:
        return pc.match_substring_regex(pa.scalar(self.text), pattern).as_py()


class JsonForm(NamedTuple):
    """How one file holds its objects."""

    encoding: str
    is_array: bool


def read_blocks(member: Member, form: JsonForm, size: int, *, marking: bool) -> Iterator[JsonBlock]:
    """Whole lines, about `size` characters at a time. With `marking`, a stray byte spoils only its own line."""
    line, encoding, unit = 1, form.encoding, "item" if form.is_array else "line"
    try:
        with open_text(member, encoding, marking=marking) as text:
            for block in (item_lines if form.is_array else _whole_lines)(text, member.name, size):
                if not block.isspace():
                    yield JsonBlock(member.name, line, block, member.path, unit)
                line += block.count("\n")
    except UnicodeError:
        raise DamageError(
            f"{member.name} is not valid {encoding}. Name its encoding with --csv-encoding, or {REMEDY} to go on "
            "past the lines that are not."
        ) from None


def _whole_lines(text: TextIO, name: str, size: int) -> Iterator[str]:
    while start := text.read(size):
        if len(rest := text.readline(MAX_RECORD)) == MAX_RECORD:
            raise DamageError(f"{name} has a line of over {MAX_RECORD:,} characters. Split it.")
        yield start + rest


def pieces_of(block: JsonBlock, width: int) -> Iterator[JsonBlock]:
    """A block in pieces that fit in memory as tables of so many columns and members."""
    waiting = [block]
    while waiting:
        text = (piece := waiting.pop()).text
        is_large = len(text) * width > _MOST_CELLS and text.count("{") * width > _MOST_CELLS
        halves = piece.cut(max(text.rfind("\n", 0, len(text) // 2), 0)) if is_large else []
        if len(halves) == 2:
            waiting += reversed(halves)
        else:
            yield piece


def read_regular(block: JsonBlock, schema: pa.Schema, *, others: str) -> pa.Table | None:
    """A block whose lines each hold one object with values of these types, or else None.

    Keys that the schema lacks are an "error", or something to "ignore".
    """
    if "\0" in block.text or block.matches(_NOT_ONLY_OBJECTS):
        return None
    data = block.text.encode()
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others),
        )
        table.validate(full=True)
        return table if table.num_columns and _has_lines(block, table.num_rows) else None
    return None


def _has_lines(block: JsonBlock, count: int) -> bool:
    """Whether so many of its lines are not blank."""
    if block.text.count("}\n") == count:
        return True
    return sum(1 for line in block.text.split("\n") if line.strip()) == count


def read_table(block: JsonBlock, schema: pa.Schema, *, may_be_bad: bool) -> tuple[pa.Table, MalformedRows]:
    """Some of the keys of a block, whose types are known. A malformed row is null in all of them.

    Arrow is not given a block that `may_be_bad`, as it would pass a line whose defect lies under another key.
    """
    if not may_be_bad and (table := read_regular(block, schema, others="ignore")) is not None:
        return table, {}
    objects, malformed = read_objects(block)
    try:
        arrays = [_array([each.get(field.name) for each in objects], field.type) for field in schema]
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError) as error:  # The types were made to fit every value.
        raise changed(block.file) from error
    return pa.table(arrays, schema=schema), malformed


def _array(values: list[Any], kind: pa.DataType) -> pa.Array:
    try:
        return pa.array(values, kind)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        return pa.array([fitted(value, kind) for value in values], kind)


def read_objects(block: JsonBlock, quirks: Quirks | None = None) -> tuple[list[dict[str, Any]], MalformedRows]:
    """Parse a block in Python. Slower than Arrow, but types may differ, and a bad line becomes an empty object."""
    objects: list[dict[str, Any]] = []
    malformed = {}
    for number, line in enumerate(block.text.split("\n"), block.line):
        try:
            objects += objects_on(line, quirks)
        except LineError as error:
            text = with_zeros_shown((line if block.unit == "line" else line.strip()).replace(_STRAY_BYTE, "\\x"))
            cause = Defect.ZERO_BYTE if "\0" in line else Defect.STRAY_BYTE if _STRAY_BYTE in line else error.cause
            malformed[len(objects)] = Malformed(number, text, cause, member=block.member, unit=block.unit)
            objects.append({})
            if quirks:
                quirks.unplaced.clear()
        if quirks and quirks.unplaced:
            quirks.place(f"{block.file}, {block.unit} {number}")
    return objects, malformed
