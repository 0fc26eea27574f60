"""Find the delimiter and the header from the first lines of a file."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace
from statistics import mode
from typing import NamedTuple, TextIO

from typicality.errors import DamageError, listing
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited.lines import asides
from typicality.tables.text.delimited.lines.first_records import FirstRecords, first_records_of
from typicality.tables.text.delimited.lines.grammar import NUMBER, Record
from typicality.tables.text.delimited.lines.usual_cells import UsualCells
from typicality.tables.text.malformed import REMEDY, counted
from typicality.tables.text.values.spellings import MISSING, quoted
from typicality.tables.text.values.time_columns import looks_like_time

#: The share of its rows that must agree in length for a file with no telling name to be a table.
_REGULAR = 0.9


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: tuple[str, ...]  # Empty where the header leaves a column unnamed.
    written_names: tuple[str, ...]  # The same, before repeated ones were told apart.
    header_end: int  # The number of lines before the data.
    header_width: int  # The header's fields, with any blank ones at the end. 0 if there is no header.
    width: int  # Fields in a usual row: more than there are names if rows end in a delimiter.
    required: int  # Fields that a sound row has at least.
    notes: tuple[str, ...]
    padded: bool  # Whether lines end in commas that belong to no value.
    rule: str | None  # The line of dashes below the header, by which a SQL client's output is known.
    profile: UsualCells
    keeps_bad_lines: bool
    has_stray_bytes: bool = False
    shortest: int | None = None  # If the writer leaves off empty last fields, the fewest that it writes.

    @property
    def expected(self) -> int:
        """The number of fields that a message holds a line to."""
        return self.width if self.width == self.header_width else len(self.names)

    def with_blank_names(self, needed: int) -> "Dialect":
        """With some of the blank names at the end of the header as columns. A spreadsheet may write thousands."""
        count = min(2 * needed, self.header_width)
        return replace(self, names=self.names + ("",) * (count - len(self.names)), width=max(self.width, count))


class _Header(NamedTuple):
    at: int  # The index of its record or, if there is none, of the first row.
    names: tuple[str, ...]
    notes: list[str]


def detect_dialect(text: TextIO, name: str, options: CsvOptions) -> Dialect:
    sample = first_records_of(text, options.delimiter)
    if not sample.records:
        raise DamageError(f"{name} is empty: it has no header and no rows. Export it again or leave it out.")
    at, written, notes = _header_of(sample, name)
    first, is_headed = sample.records[at], any(written)
    place = f"the {'header' if is_headed else 'row'} on line {first.line}"
    if at or any(record.line < first.line for record in sample.set_aside):
        notes.insert(0, f"{name}: skipped the text above {place}.")
    elif sample.comments:
        notes.insert(0, f"{name}: skipped {counted(sample.comments, 'comment')} above {place}.")
    header_end = first.last_line if is_headed else first.line - 1
    rule = _rule_on(header_end + 1, sample, options) if is_headed else None
    if rule:
        header_end += 1
        notes.append(f"{name}: skipped the rule below the header, on line {header_end}.")
    names = _told_apart(written, f"{name}, line {first.line}", options, notes)
    rows = [record.fields for record in sample.records if record.line > header_end]
    width = max(sample.width, len(names))
    return Dialect(
        delimiter=sample.delimiter,
        names=names,
        written_names=written,
        header_end=header_end,
        header_width=len(first.fields) if is_headed else 0,
        width=width,
        required=len(names),
        notes=tuple(notes),
        padded=sample.padded,
        rule=rule,
        profile=UsualCells.of(rows, len(names), width),
        keeps_bad_lines=options.keep_bad_lines,
    )


def looks_delimited(text: TextIO, delimiter: str | None) -> bool:
    """Whether the start of a file is a table of several columns, or a column of numbers, rather than prose."""
    sample = first_records_of(text, delimiter)
    records, width = sample.records, sample.width
    regular = sum(len(record.fields) == width and (width > 1 or bool(_numbers(record))) for record in records[1:])
    return regular >= max(1, int(_REGULAR * (len(records) - 1)))


def _header_of(sample: FirstRecords, name: str) -> _Header:
    records, width = sample.records, sample.width
    at = _find_header(records, width)
    header = records[at]
    names = tuple(header.fields[: header.extent])
    if not _is_data(header, records[at + 1 :]) or _numbered(names):
        notes = [f"{name}: took the numbers on line {header.line} for column names."] if _numbers(header) else []
        return _Header(at, names, notes)
    # A row that ends in a missing value is as short as a title.
    while at and len(records[at - 1].fields) == width and _is_data(records[at - 1], records[at:]):
        at -= 1
    above = records[at - 1]
    if at and _has_row_names(above, records[at:], width, sample):
        return _Header(at - 1, ("", *above.fields), [])
    if at and above.extent >= min(2, width - 1):
        if len(above.fields) >= width:  # Its last names are blank.
            return _Header(at - 1, tuple(above.fields[: above.extent]), [])
        raise DamageError(
            f"{name} has no header: line {records[at].line} holds numbers, and line {above.line} has "
            f"too few names. Name every column, or give --csv-delimiter if it is not {sample.delimiter!r}."
        )
    called = "column is called column_1" if width == 1 else "columns are called column_1, column_2 and so on"
    return _Header(at, ("",) * width, [f"{name} has no header, as line {records[at].line} holds values. Its {called}."])


def _rule_on(line: int, sample: FirstRecords, options: CsvOptions) -> str | None:
    """Dashes that stand for missing values, by the option or in other rows, are no rule."""
    for record in sample.set_aside:
        written = sample.delimiter.join(record.fields)
        if record.line == record.last_line == line and asides.is_rule(written, sample.delimiter):
            values = {*MISSING, *options.missing, *(field for row in sample.records for field in row.fields)}
            is_row = values.issuperset(record.fields) or (record.extent == 1 and len(record.fields) > 1)
            return None if is_row else written
    return None


def _told_apart(names: tuple[str, ...], where: str, options: CsvOptions, notes: list[str]) -> tuple[str, ...]:
    """A second `price` becomes `price_2`."""
    repeated = {name: times for name, times in Counter(filter(None, names)).items() if times > 1}
    if not repeated:
        return names
    if not options.keep_bad_lines:
        name, times = next(iter(repeated.items()))
        raise DamageError(
            f"{where}: the header has {times} columns named {quoted(name)}. Rename one, or {REMEDY} to number them."
        )
    taken, numbers = {name.casefold() for name in names}, {name: itertools.count(2) for name in repeated}
    seen, distinct, changes = set[str](), list[str](), list[str]()
    for position, name in enumerate(names, 1):
        new = name
        if name in repeated and name in seen:
            new = next(each for k in numbers[name] if (each := f"{name}_{k}").casefold() not in taken)
            taken.add(new.casefold())
            changes.append(f"column {position} is called {quoted(new)}")
        seen.add(name)
        distinct.append(new)
    notes.append(f"{where}: the header repeats {listing(map(quoted, repeated), 5)}, so {listing(changes, 5)}.")
    return tuple(distinct)


def _find_header(records: list[Record], width: int) -> int:
    """The index of the first record that spans the table. Those above it are a title."""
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


def _numbers(record: Record) -> set[int]:
    return {index for index, field in enumerate(record.fields) if NUMBER.fullmatch(field)}


def _is_data(header: Record, rows: list[Record]) -> bool:
    """Whether `header` holds numbers, or a time above a time, and no name stands above a number of the next row."""
    numbers = _numbers(header)
    named = {index for index, field in enumerate(header.fields) if field.lower() not in MISSING} - numbers
    if named & _numbers(rows[0]) if rows else named:
        return False
    pairs = zip(header.fields, rows[0].fields if rows else (), strict=False)
    return bool(numbers) or any(looks_like_time(above) and looks_like_time(below) for above, below in pairs)


def _has_row_names(header: Record, rows: list[Record], width: int, sample: FirstRecords) -> bool:
    """R writes no name above its row names, so the header is one short. They are distinct, and usually quoted."""
    labels = [row.fields[0] for row in rows]
    if not len(header.fields) == header.extent == width - 1 or len(set(labels)) < len(labels):
        return False
    if sample.starts_quoted or width == 2:
        return sample.starts_quoted
    if all(label.isdecimal() for label in labels):
        return all(int(a) < int(b) for a, b in itertools.pairwise(labels))
    return not any(map(NUMBER.fullmatch, labels))


def _numbered(names: tuple[str, ...]) -> bool:
    """Whether the names that are numbers are 0, 1, 2, ... or rising years."""
    numbers = [name for name in names if NUMBER.fullmatch(name)]
    years = all(re.fullmatch(r"(19|20)\d\d", n) for n in numbers) and numbers == sorted(set(numbers))
    return len(numbers) > 1 and (years or numbers == [str(n) for n in range(len(numbers))])
