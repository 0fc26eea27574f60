"""Where on a sheet its table lies: below any title, and above any notes."""

from itertools import takewhile
from statistics import median
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from typicality.errors import listing
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited.dialect import told_apart
from typicality.tables.text.delimited.header import Header, find_header
from typicality.tables.text.delimited.lines.first_records import FirstRecords, starts_with_names
from typicality.tables.text.delimited.lines.grammar import Record
from typicality.tables.text.delimited.lines.usual_cells import UsualCells, is_word
from typicality.tables.text.malformed import counted
from typicality.tables.text.values.time_columns import looks_like_time
from typicality.tables.text.workbooks.addresses import letters_of
from typicality.tables.text.workbooks.grid import Grid

_FIRST_ROWS = 200
#: So many rows at the top may be a title, and so many at the bottom may be notes.
_MOST_TITLE_ROWS = _MOST_NOTE_ROWS = 30


class SheetTable(NamedTuple):
    rows: range  # Indexes into the grid.
    columns: dict[str, int]  # The sheet's number for each name.
    numeric: frozenset[int]  # The positions of those that have numbers in their first rows.
    repeats: list[int]  # Rows that repeat the header, counted from the table's first.
    notes: list[str]


def find_table(grid: Grid, where: str, options: CsvOptions) -> SheetTable:
    """`where` names the file and the sheet."""
    first_rows = grid.fields(0, _FIRST_ROWS)
    header = _header_of(grid, first_rows, where)
    line, is_headed = header.record.line, any(header.names)
    at = int(np.searchsorted(grid.rows, line))
    start = at + 1 if is_headed else at
    rows = range(start, _end_of_rows(grid, start))
    notes = [f"{where}: skipped the text above row {line}."] if at else []
    notes += header.notes
    if skipped := len(grid.rows) - rows.stop:
        notes.append(f"{where}: skipped {counted(skipped, 'row')} of notes, from row {grid.rows[rows.stop]} down.")
    written = header.names + ("",) * (len(grid.columns) - len(header.names))
    names = told_apart(written, f"{where}, row {line}", options, notes, list(map(letters_of, grid.columns)))
    columns = _columns_of(grid, rows, names, where, notes)
    numbers = set(columns.values())
    kept = [at for at, number in enumerate(grid.columns) if number in numbers]
    sample = [[fields[at] for at in kept] for fields in first_rows[start:]]
    repeats = _repeats_of(written, grid, rows) if options.keep_bad_lines else []
    return SheetTable(rows, columns, UsualCells.of(sample, len(kept), len(kept)).numeric, repeats, notes)


def _header_of(grid: Grid, first_rows: list[list[str]], where: str) -> Header:
    """As in a CSV file, once the rows that are plainly a title have been passed over."""
    records = [Record(row, row, fields) for row, fields in zip(grid.rows.tolist(), first_rows, strict=False)]
    return find_header(FirstRecords(",", records[_title_rows(first_rows) :], [], padded=False), where, unit="row")


def _title_rows(first_rows: list[list[str]]) -> int:
    """A title may stand in any columns, but it fills fewer cells than the header does."""
    filled = [list(filter(None, fields)) for fields in first_rows]
    usual = median(map(len, filled))
    start = next(at for at, cells in enumerate(filled) if 2 * len(cells) >= usual)
    of_words = list(takewhile(lambda at: all(map(_is_name, filled[at])), range(start, len(filled))))
    fullest = max(of_words, key=lambda at: len(filled[at]), default=start)
    if starts_with_names([Record(0, 0, fields) for fields in first_rows[fullest:]]):  # Or it may be a row of text.
        start = fullest
    return start if start <= _MOST_TITLE_ROWS else 0


def _is_name(cell: str) -> bool:
    return is_word(cell) and not looks_like_time(cell)


def _end_of_rows(grid: Grid, start: int) -> int:
    """Notes follow an empty row, and have text in just one cell of each row, where the table's rows have more."""
    first = max(start, len(grid.rows) - 2 * _MOST_NOTE_ROWS)
    filled = [list(filter(None, fields)) for fields in grid.fields(first, len(grid.rows))]
    end = len(grid.rows)
    for at in reversed(range(first + 1, len(grid.rows))):
        cells = filled[at - first]
        if len(cells) > 1 or not is_word(cells[0]):
            break
        if grid.rows[at] > grid.rows[at - 1] + 1 and median(map(len, filled[: at - first])) > 1:
            end = at
    return end


def _columns_of(grid: Grid, rows: range, names: tuple[str, ...], where: str, notes: list[str]) -> dict[str, int]:
    """A column with no name is called after its place, or is dropped if the table has nothing in it."""
    columns, unnamed, is_headed = dict[str, int](), [], any(names)
    for name, (number, cells) in zip(names, grid.columns.items(), strict=True):
        if name:
            columns[name] = number
        elif pc.not_equal(cells[rows.start : rows.stop], "").true_count:
            stand_in = f"column_{number if is_headed else len(columns) + 1}"
            while stand_in in names:
                stand_in += "_"
            columns[stand_in] = number
            unnamed.append(f'column {letters_of(number)} has no name and is called "{stand_in}"')
    if unnamed and is_headed:
        notes.append(f"{where}: {listing(unnamed, 3)}.")
    return columns


def _repeats_of(header: tuple[str, ...], grid: Grid, rows: range) -> list[int]:
    if sum(map(is_word, header)) < 2:
        return []
    found = np.arange(rows.start, rows.stop)
    for name, cells in zip(header, grid.columns.values(), strict=True):
        found = found[pc.equal(cells.take(found), name).to_numpy(zero_copy_only=False)]
    return (found - rows.start).tolist()
