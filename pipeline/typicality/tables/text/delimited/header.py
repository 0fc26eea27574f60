"""Which of the first records of a file names the columns, and which of those above it are only a title."""

import itertools
import re
from statistics import mode
from typing import NamedTuple

from typicality.errors import DamageError
from typicality.tables.text.delimited.lines.first_records import FirstRecords, starts_with_names
from typicality.tables.text.delimited.lines.grammar import NUMBER, Record
from typicality.tables.text.delimited.lines.usual_cells import UsualCells, is_word
from typicality.tables.text.malformed import counted
from typicality.tables.text.values.spellings import MISSING
from typicality.tables.text.values.time_columns import looks_like_time

#: So many like lines are rows, and no title, even if the table below them has nothing in common with them.
_MANY_ROWS = 20
_FEW_ROWS = 3
#: A title may be any number of lines such as `Station,Bonn`.
_KEY_AND_VALUE = 2


class Header(NamedTuple):
    record: Record  # If the file has no header, its first row.
    names: tuple[str, ...]  # Empty where a column has none.
    notes: list[str]


def first_table(sample: FirstRecords) -> FirstRecords:
    """The records that show the shape of the file's table.

    As a rule those are all of them. But if the rows gain a field or change their delimiter near the top of the file,
    most of the sample has the later shape, and the true header and its rows would pass for a title.
    """
    while sample.records and (at := _first_spanning(sample)):
        above = sample.above(sample.records[at].line)
        if not above.records or not _is_table(above, sample.records[at:]):
            break
        sample = above
    return sample


def _is_table(above: FirstRecords, later: list[Record]) -> bool:
    """Whether the lines `above` some `later` records are a table that those continue, and not their title."""
    first, *rest = above.records[_first_spanning(above) :]
    rows = [record for record in rest if len(record.fields) == above.width]
    if not rows:
        return False
    columns, is_named = mode(row.extent for row in rows), starts_with_names([first, *rows])
    if columns > 1 and _has_same_names(first, later[0]):
        return True
    usual = UsualCells.of([row.fields for row in rows], above.width, above.width)
    if _is_data(later[0], later[1:]):
        return usual.suits(later[0].fields[: above.width]) or (columns > _KEY_AND_VALUE and bool(usual.numeric))
    is_only_text = not any(map(_numbers, later))  # A header then looks like any row.
    if columns > _KEY_AND_VALUE:
        return len(rows) >= (_FEW_ROWS if is_only_text else _MANY_ROWS)
    return len(rows) >= _MANY_ROWS and (is_named or (is_only_text and columns > 1))


def _has_same_names(first: Record, later: Record) -> bool:
    """Whether the `later` record has most of the names of the `first`, as the header of a newer export does."""
    names = {field.casefold() for field in first.fields if is_word(field)}
    shared = names.intersection(field.casefold() for field in later.fields)
    return len(shared) > max(len(names) / 2, 1)


def find_header(sample: FirstRecords, name: str, unit: str = "line") -> Header:
    """`unit` is what the warnings call a record's place."""
    records, width = sample.records, sample.width
    at = _first_spanning(sample)
    first = records[at]
    if not _is_data(first, records[at + 1 :]) or _are_positions_or_years(first):
        notes = [f"{name}: took the numbers on {unit} {first.line} for column names."] if _numbers(first) else []
        return Header(first, _names_of(first), notes)
    # A row that ends in a missing value is as short as a title.
    while at and len(records[at - 1].fields) == width and _is_data(records[at - 1], records[at:]):
        at -= 1
    if at and (header := _header_of_other_shape(sample, at, name)):
        return header
    called = "column is called column_1" if width == 1 else "columns are called column_1, column_2 and so on"
    note = f"{name} has no header, as {unit} {records[at].line} holds values. Its {called}."
    return Header(records[at], ("",) * width, [note])


def _header_of_other_shape(sample: FirstRecords, at: int, name: str) -> Header | None:
    """The record above the row `at`, if it holds names though it is not split as most rows are."""
    above, rows, width = sample.records[at - 1], sample.records[at:], sample.width
    if _has_row_names(above, rows, sample):
        note = (
            f"{name}: the header has one field fewer than the rows, so their first field is taken for a row name, as R "
            "writes it. If it is their last field that has no name, add one to the header."
        )
        return Header(above, ("", *above.fields), [note])
    if above.extent == 1 and (split := sample.above(rows[0].line, start=above.line)).records:
        other = split.records[0]
        if other.extent == width > 1 and not _numbers(other):
            note = f"{name}: the header is split at {split.delimiter!r}, and the rows at {sample.delimiter!r}."
            return Header(other, _names_of(other), [note])
    if above.extent < min(2, width - 1):
        return None
    ends_in_blank_names = len(above.fields) >= width
    fits_some_rows = above.extent > 1 and any(len(row.fields) == len(above.fields) for row in rows)
    if ends_in_blank_names or (fits_some_rows and not _numbers(above)):
        return Header(above, _names_of(above), [])
    raise DamageError(
        f"{name}, line {above.line} has too few names for a header: {counted(len(above.fields), 'field')}, where the "
        f"rows below have {width:,}. Name every column, remove the line if it is a title, or give --csv-delimiter if "
        f"it is not {sample.delimiter!r}."
    )


def _first_spanning(sample: FirstRecords) -> int:
    """The index of the first record that spans the table."""
    records, width = sample.records, sample.width
    if width == 1:
        return 0
    usual = max(2, mode(record.extent for record in records if len(record.fields) == width))
    spanning = [index for index, record in enumerate(records) if record.extent >= usual] or [0]
    # A title with many commas in it can be wider than the table, but then names follow it, not numbers.
    for index in spanning:
        if records[index].extent <= width:
            has_numbers = any(_numbers(record) for record in records[index + 1 :] if record.extent <= width)
            return index if has_numbers and not _numbers(records[index]) else spanning[0]
    return spanning[0]


def _names_of(record: Record) -> tuple[str, ...]:
    return tuple(record.fields[: record.extent])


def _numbers(record: Record) -> set[int]:
    """The positions of its fields that are numbers."""
    return {index for index, field in enumerate(record.fields) if NUMBER.fullmatch(field)}


def _is_data(record: Record, rows: list[Record]) -> bool:
    """Whether `record` holds numbers, or a time above a time, and no name stands above a number of the next row."""
    numbers = _numbers(record)
    named = {index for index, field in enumerate(record.fields) if field.lower() not in MISSING} - numbers
    if not rows:
        return bool(numbers) and not named
    if named & _numbers(rows[0]):
        return False
    pairs = zip(record.fields, rows[0].fields, strict=False)
    return bool(numbers) or any(looks_like_time(above) and looks_like_time(below) for above, below in pairs)


def _has_row_names(header: Record, rows: list[Record], sample: FirstRecords) -> bool:
    """R writes no name above its row names, so the header is one short of every row. The row names are distinct."""
    labels = [row.fields[0] for row in rows]
    if not len(header.fields) == header.extent == sample.width - 1 or len(set(labels)) < len(labels):
        return False
    if sample.starts_quoted(header):
        return all(map(sample.starts_quoted, rows[:_FEW_ROWS]))
    fits_a_row = any(len(row.fields) == len(header.fields) for row in rows)
    if sample.width == 2 or fits_a_row or any(map(looks_like_time, labels)):
        return False
    if all(label.isdecimal() for label in labels):
        is_rising = all(int(a) < int(b) for a, b in itertools.pairwise(labels))
        return is_rising and not _may_name_a_counter(header.fields[0], rows)
    return not any(map(NUMBER.fullmatch, labels))


def _may_name_a_counter(name: str, rows: list[Record]) -> bool:
    """Whether `name` is one such as `id`, which suits the rising first fields of the rows and not their second."""
    seconds = {row.fields[1] for row in rows if len(row.fields) > 1 and row.fields[1].isdecimal()}
    return len(seconds) < len(rows) and bool(re.search(r"(?i:(^|[\W_])(id|no|nr|n|index|row|key))$|[a-z]I[dD]$", name))


def _are_positions_or_years(record: Record) -> bool:
    """Whether the fields that are numbers are 0, 1, 2, ... or rising years."""
    numbers = [field for field in record.fields if NUMBER.fullmatch(field)]
    are_years = all(re.fullmatch(r"(19|20)\d\d", n) for n in numbers) and numbers == sorted(set(numbers))
    return len(numbers) > 1 and (are_years or numbers == [str(n) for n in range(len(numbers))])
