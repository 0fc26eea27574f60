"""Find the text tables in a file by looking at them, and read them in their format."""

import io
import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import pyarrow as pa

from typicality.errors import DamageError, listing
from typicality.tables.text.csv_options import CsvOptions, checked
from typicality.tables.text.decoding import candidate_encodings, lenient_text
from typicality.tables.text.delimited import csv_batches, csv_reader
from typicality.tables.text.delimited.csv_layout import CsvLayout
from typicality.tables.text.delimited.dialect import looks_delimited
from typicality.tables.text.delimited.scratch import Scratch
from typicality.tables.text.delimited.spans import has_spans
from typicality.tables.text.jsonlines import json_reader
from typicality.tables.text.jsonlines.json_objects import holds_objects
from typicality.tables.text.packing import signatures
from typicality.tables.text.packing.archives import Member, Opener, members
from typicality.tables.text.text_layout import TextLayout
from typicality.tables.text.workbooks import sheet_reader

_HEAD_BYTES, _FIRST_LINES = 2**16, 20
_PROSE_NAME = re.compile(
    r"(readme|licen[cs]e|copying|notice|changelog|citation)\b|.*\.(names|xml|rels|py|r|sql)$", re.I
)
_WORKBOOK_MEMBER = re.compile(r"xl/workbook\.(xml|bin)|META-INF/manifest\.xml")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"


class NoTableError(DamageError):
    """A file holds no table that can be read. Unless the user named it, it was not meant as a shard."""


class _Format(Enum):
    DELIMITED = auto()
    JSON_LINES = auto()
    JSON_ARRAY = auto()
    JSON = auto()  # Any other document.
    PARQUET = auto()
    ARROW = auto()
    WORKBOOK = auto()
    UNKNOWN = auto()


class _Recognised(NamedTuple):
    position: int
    path: str
    format: _Format


def scan(
    open_file: Opener, name: str, options: CsvOptions, *, named: bool, helpers: csv_reader.Helpers = None
) -> TextLayout:
    """Go through the tables in a file, to settle their types and count their rows."""
    with members(open_file, name) as found:
        contents = [_Recognised(each.position, each.path, _format_of(each, options, named)) for each in found]
    if _is_workbook(open_file, contents):
        return sheet_reader.scan(open_file, name, options, helpers if isinstance(helpers, Scratch) else None)
    tables = [each for each in contents if each.format in (_Format.DELIMITED, _Format.JSON_LINES)]
    tables = tables or [each for each in contents if each.format is _Format.JSON_ARRAY]  # Or it may be their schema.
    # Beside a file that is named as a table, a list of the columns or a manifest only looks like one.
    tables = [each for each in tables if signatures.is_text_table_name(each.path)] or tables
    if not tables or any(map(_shows_workbook, contents)):
        raise _no_table(name, contents)
    if len({each.format for each in tables}) > 1 or any(each.format is _Format.PARQUET for each in contents):
        paths = listing([each.path for each in contents if each in tables or each.format is _Format.PARQUET], 6)
        raise DamageError(f"{name} holds tables in several formats ({paths}). Unpack it, and name those that you mean.")
    chosen = frozenset(each.position for each in tables)
    layout: TextLayout
    if tables[0].format is _Format.DELIMITED:
        layout = csv_reader.scan(open_file, name, options, chosen, helpers)
    else:
        layout = json_reader.scan(open_file, name, options, chosen, as_arrays=tables[0].format is _Format.JSON_ARRAY)
    return replace(layout, notes=(*_archive_notes(name, contents, chosen), *layout.notes))


def can_be_shared(open_file: Opener, name: str, options: CsvOptions, *, named: bool) -> bool:
    """Whether the start of a file shows it to be CSV of which any part can be read by itself."""
    with open_file() as file:
        head = file.read(signatures.SIGNATURE_BYTES)
    if signatures.compression_of(head) or signatures.archive_of(head):
        return False
    with members(open_file, name) as found:
        if _format_of(member := next(found), options, named) is not _Format.DELIMITED:
            return False
        encodings = candidate_encodings(member, checked(options, name).encoding)
        return all(has_spans(member, encoding) for encoding in encodings)


def _shows_workbook(member: _Recognised) -> bool:
    """Whether a member is a workbook's own, or is the whole file, as against a workbook that lies in an archive."""
    return member.format is _Format.WORKBOOK and not signatures.WORKBOOK_NAME.search(member.path)


def _is_workbook(open_file: Opener, contents: list[_Recognised]) -> bool:
    if not any(map(_shows_workbook, contents)):
        return False
    with open_file() as file:
        return file.read(len(_OLD_WORKBOOK)).startswith((b"PK", _OLD_WORKBOOK))


def _archive_notes(name: str, contents: list[_Recognised], chosen: frozenset[int]) -> Iterator[str]:
    if others := [each.path for each in contents if each.position not in chosen]:
        others.sort(key=_least_like_a_table_last)
        yield (
            f"{name}: ignored members that are not taken for tables: {listing(others, 20)}. "
            "To read one, unpack it and name it as an input."
        )
    copies = Counter(each.path for each in contents if each.position in chosen)
    if repeated := [path for path, count in copies.items() if count > 1]:
        yield (
            f"{name} holds {listing(repeated)} more than once, and every copy was read. "
            "If the last replaces the others, unpack the archive and name its tables."
        )


def _least_like_a_table_last(path: str) -> tuple[bool, bool]:
    return posixpath.basename(path).startswith("."), not signatures.is_text_table_name(path)


def batches(
    open_file: Opener, name: str, layout: TextLayout, columns: Sequence[str], groups: range
) -> Iterator[pa.RecordBatch]:
    if isinstance(layout, CsvLayout) and layout.scratch:
        return csv_batches.kept_batches(layout, columns, groups)
    if isinstance(layout, CsvLayout) and layout.blocks:
        return csv_batches.span_batches(open_file, name, layout, columns, groups)
    if isinstance(layout, CsvLayout):
        return csv_batches.batches(open_file, name, layout, columns)
    if isinstance(layout, sheet_reader.SheetLayout):
        return sheet_reader.batches(open_file, name, layout, columns)
    assert isinstance(layout, json_reader.JsonLayout)
    return json_reader.batches(open_file, name, layout, columns)


def _format_of(member: Member, options: CsvOptions, named: bool) -> _Format:
    if _WORKBOOK_MEMBER.fullmatch(member.path) or signatures.WORKBOOK_NAME.search(member.path):
        return _Format.WORKBOOK
    base = signatures.unpacked_name(posixpath.basename(member.name))
    is_meant = named and not member.path
    is_aside = signatures.NOT_DATA_NAME.search(base) or (
        _PROSE_NAME.match(base) and not signatures.is_text_table_name(base)
    )
    if (is_aside and not is_meant) or any(map(signatures.is_hidden, member.path.split("/"))):
        return _Format.UNKNOWN
    with member.open() as stream:
        head = stream.read(_HEAD_BYTES)
    if head.startswith(b"ARROW1\0\0"):
        return _Format.ARROW
    if head.startswith(b"PAR1\x15"):
        return _Format.PARQUET
    if head.startswith(_OLD_WORKBOOK):
        return _Format.WORKBOOK
    if member.path and (not head or signatures.archive_of(head)):
        return _Format.UNKNOWN
    text = lenient_text(head)
    if _starts_with_object(text, is_whole=len(head) < _HEAD_BYTES):
        # One object in a file such as manifest.json describes the data, while part-7.json is some of it.
        is_data = (
            is_meant or signatures.JSON_LINES_NAME.search(base) or re.search("[0-9]", base) or "\n" in text.strip()
        )
        return _Format.JSON_LINES if is_data or len(head) == _HEAD_BYTES else _Format.UNKNOWN
    if signatures.DELIMITED_NAME.search(base) or (is_meant and options.delimiter):
        return _Format.DELIMITED
    if _goes_on_with_objects(text):
        return _Format.JSON_LINES
    if signatures.JSON_ARRAY_START.match(text):
        return _Format.JSON_ARRAY
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[\]{])', text):
        is_cut = text.lstrip().startswith("{") and signatures.JSON_LINES_NAME.search(base)
        return _Format.JSON_LINES if is_cut else _Format.JSON
    if signatures.JSON_LINES_NAME.search(base):
        return _Format.JSON_LINES
    return _Format.DELIMITED if looks_delimited(io.StringIO(text), options.delimiter) else _Format.UNKNOWN


def _starts_with_object(text: str, *, is_whole: bool) -> bool:
    line, line_end, _ = text.lstrip().partition("\n")
    if not line.startswith("{"):
        return False
    if not line_end and not is_whole:
        return bool(re.match(r'\{\s*"', line))
    return holds_objects(line)


def _goes_on_with_objects(text: str) -> bool:
    """Whether most of the first lines are objects. The very first may have been cut, as when a log is rotated."""
    lines = [line for line in text.split("\n", _FIRST_LINES)[:_FIRST_LINES] if line.strip()]
    return sum(map(holds_objects, lines)) > max(len(lines) / 2, 1)


def _no_table(name: str, contents: list[_Recognised]) -> NoTableError:
    formats, paths = {each.format for each in contents}, [each.path for each in contents if each.path]
    for kind, what in ((_Format.WORKBOOK, "a workbook"), (_Format.PARQUET, "Parquet"), (_Format.ARROW, "Arrow")):
        if kind in formats:
            return NoTableError(f"{name} holds {what}, which cannot be read while it is packed. Unpack it first.")
    if _Format.JSON in formats:
        return NoTableError(json_reader.not_lines(name))
    if paths:
        return NoTableError(f"{name} holds no CSV or JSON table, only {listing(paths, 6)}.")
    if signatures.WORKBOOK_NAME.search(name):
        return NoTableError(f"{name} is named as a workbook but is none. Open it, and save it as .xlsx.")
    if signatures.JSON_NAME.search(signatures.unpacked_name(name)):
        return NoTableError(f"{name} does not start with a JSON object or an array of them. Remove any text above.")
    hint = "If it is delimited text, name it .csv or give --csv-delimiter."
    return NoTableError(f"{name} is not Parquet, Arrow, CSV, JSON or a workbook. {hint}")
