"""How a CSV file is written, as its first lines show: its delimiter, its names and the shape of a sound row."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TextIO

from typicality.errors import DamageError, listing
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited.header import Header, find_header, first_table
from typicality.tables.text.delimited.lines import asides
from typicality.tables.text.delimited.lines.first_records import FirstRecords, first_records_of
from typicality.tables.text.delimited.lines.grammar import NUMBER
from typicality.tables.text.delimited.lines.usual_cells import UsualCells
from typicality.tables.text.malformed import REMEDY, counted
from typicality.tables.text.values.spellings import MISSING, quoted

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
    usual: UsualCells  # Which columns hold numbers, and which words.
    keeps_bad_lines: bool
    pads_with_zeros: bool
    has_stray_bytes: bool = False  # Whether it is decoded with `marking`.
    shortest: int | None = None  # If the writer leaves off empty last fields, the fewest that it writes.

    def with_blank_names(self, needed: int) -> "Dialect":
        """With some of the blank names at the end of the header as columns. A spreadsheet may write thousands."""
        count = min(2 * needed, self.header_width)
        return replace(self, names=self.names + ("",) * (count - len(self.names)), width=max(self.width, count))


def detect_dialect(text: TextIO, name: str, options: CsvOptions) -> Dialect:
    sample = first_table(first_records_of(text, options.delimiter))
    if not sample.records:
        raise DamageError(f"{name} is empty: it has no header and no rows. Export it again or leave it out.")
    header = find_header(sample, name)
    first, is_headed = header.record, any(header.names)
    notes = [*_notes_of_lines_above(header, sample, name), *header.notes]
    header_end = first.last_line if is_headed else first.line - 1
    rule = _rule_on(header_end + 1, sample, options) if is_headed else None
    if rule:
        header_end += 1
        notes.append(f"{name}: skipped the rule below the header, on line {header_end}.")
    names = told_apart(header.names, f"{name}, line {first.line}", options, notes)
    rows = [record.fields for record in sample.records if record.line > header_end]
    width = max(sample.width, len(names))
    return Dialect(
        delimiter=sample.delimiter,
        names=names,
        written_names=header.names,
        header_end=header_end,
        header_width=len(first.fields) if is_headed else 0,
        width=width,
        required=len(names),
        notes=tuple(notes),
        padded=sample.padded,
        rule=rule,
        usual=UsualCells.of(rows, len(names), width),
        keeps_bad_lines=options.keep_bad_lines,
        pads_with_zeros=sample.pads_with_zeros,
    )


def looks_delimited(text: TextIO, delimiter: str | None) -> bool:
    """Whether the start of a file is a table of several columns, or a column of numbers, rather than prose."""
    sample = first_records_of(text, delimiter)
    records, width = sample.records, sample.width
    even = [record.fields for record in records[1:] if len(record.fields) == width]
    regular = len(even) if width > 1 else sum(bool(NUMBER.fullmatch(field)) for (field,) in even)
    return regular >= max(1, int(_REGULAR * (len(records) - 1)))


def _notes_of_lines_above(header: Header, sample: FirstRecords, name: str) -> list[str]:
    line = header.record.line
    place = f"the {'header' if any(header.names) else 'row'} on line {line}"
    if any(record.line < line for record in (*sample.records, *sample.set_aside)):
        return [f"{name}: skipped the text above {place}."]
    return [f"{name}: skipped {counted(sample.comments, 'comment')} above {place}."] if sample.comments else []


def _rule_on(line: int, sample: FirstRecords, options: CsvOptions) -> str | None:
    """Dashes that stand for missing values, by the option or in other rows, are no rule."""
    for record in sample.set_aside:
        written = sample.delimiter.join(record.fields)
        if record.line == record.last_line == line and asides.is_rule(written, sample.delimiter):
            values = {*MISSING, *options.missing, *(field for row in sample.records for field in row.fields)}
            is_row = values.issuperset(record.fields) or (record.extent == 1 and len(record.fields) > 1)
            return None if is_row else written
    return None


def told_apart(
    names: tuple[str, ...], where: str, options: CsvOptions, notes: list[str], labels: Sequence[str] = ()
) -> tuple[str, ...]:
    """A second `price` becomes `price_2`. A note calls each column by its label, or else by its position."""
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
            changes.append(f"column {labels[position - 1] if labels else position} is called {quoted(new)}")
        seen.add(name)
        distinct.append(new)
    notes.append(f"{where}: the header repeats {listing(map(quoted, repeated), 5)}, so {listing(changes, 5)}.")
    return tuple(distinct)
