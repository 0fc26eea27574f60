"""One pass over a sheet learns its layout. Typed batches come from the cells that it kept, or from a further pass."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.errors import DamageError
from typicality.progress import checkpoint
from typicality.tables.text.csv_options import CsvOptions, checked
from typicality.tables.text.delimited.scratch import Kept, Scratch
from typicality.tables.text.delimited.totals import TAIL_ROWS, ends_in_total, may_end_in_total
from typicality.tables.text.malformed import MARKS, Defect, Malformed, MalformedLines, marks_of
from typicality.tables.text.packing.archives import Opener
from typicality.tables.text.text_layout import TextLayout, changed
from typicality.tables.text.values.inference import ColumnType, SpellingCounts, settle
from typicality.tables.text.values.spellings import convert, quoted
from typicality.tables.text.workbooks.addresses import Addresses
from typicality.tables.text.workbooks.container import read_container
from typicality.tables.text.workbooks.grid import Grid, read_grids
from typicality.tables.text.workbooks.sheet_choice import choose_sheet
from typicality.tables.text.workbooks.sheet_table import SheetTable, find_table

_BATCH_CELLS = 2**19
#: The text of the table's columns, by name.
Cells = dict[str, pa.StringArray]


@dataclass(frozen=True)
class SheetLayout(TextLayout):
    addresses: Addresses
    first_row: int  # An index into the grid.
    grid_shape: tuple[int, int]
    repeats: dict[int, Malformed]  # The rows that repeat the header.
    scratch: Scratch | None = field(default=None, compare=False, repr=False)
    kept: Kept | None = field(default=None, compare=False, repr=False)


def scan(open_file: Opener, name: str, options: CsvOptions, scratch: Scratch | None = None) -> SheetLayout:
    options = checked(options, name)
    workbook = read_container(open_file, name)
    sheet, notes = choose_sheet(workbook.data, name, options.sheet)
    (grid,) = read_grids(workbook.data, name, sheet, None)
    where = f"{name}, sheet {quoted(sheet)}"
    if not len(grid.rows):
        raise DamageError(f"{where} is empty: it has no header and no rows. Save it again or leave it out.")
    table = find_table(grid, where, options)
    notes += [*workbook.notes, *table.notes]
    addresses = Addresses.of(sheet, _wanted_columns(table, name, options), grid.rows[table.rows.start :])
    cells, rows = _cells_of(grid, addresses, table.rows, table.repeats), len(table.rows)
    typing = _Typing(name, addresses, grid.fractional, options)
    if typing.ends_in_total(cells):
        rows -= 1
        cells = {column: texts[:rows] for column, texts in cells.items()}
        notes.append(
            f"{where}: row {grid.rows[table.rows[-1]]} is the sum of the others, so it was left out as a total."
        )
    verdicts, roundings = typing.settle(cells)
    repeats, tally = _malformed_rows(grid, table), MalformedLines()
    for row in repeats.values():
        tally.add(row)
    return SheetLayout(
        schema=pa.schema([(column, verdict.dtype) for column, verdict in verdicts.items()]),
        rows=rows,
        doubts={column: verdict.doubt for column, verdict in verdicts.items() if verdict.doubt},
        notes=(*notes, *roundings, *([tally.warning(where)] if repeats else [])),
        meanings={column: verdict.meaning for column, verdict in verdicts.items() if verdict.meaning},
        decimals={column: verdict.decimal for column, verdict in verdicts.items()},
        missing=options.missing,
        malformed=len(repeats),
        addresses=addresses,
        first_row=table.rows.start,
        grid_shape=(len(grid.rows), len(grid.columns)),
        repeats=repeats,
        scratch=scratch,
        kept=scratch.keep(list(cells.values())) if scratch else None,
    )


def batches(open_file: Opener, name: str, layout: SheetLayout, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Stream `columns`, in that order and typed as in `layout.schema`."""
    names = [column for column in columns if column != MARKS.name]
    cells, marks = _cells_again(open_file, name, layout, names), marks_of(layout.rows, layout.repeats)
    schema = pa.schema([*map(layout.schema.field, names), MARKS])
    step = _BATCH_CELLS // len(schema) + 1
    for start in range(0, layout.rows, step):
        try:
            arrays = [
                convert(cells[column][start : start + step], kind, layout.decimals[column], layout.missing)
                for column, kind in zip(names, schema.types, strict=False)
            ]
        except pa.ArrowInvalid as error:
            raise changed(name) from error
        yield pa.record_batch([*arrays, marks[start : start + step]], schema=schema).select(list(columns))


def _cells_again(open_file: Opener, name: str, layout: SheetLayout, names: Sequence[str]) -> Cells:
    addresses = layout.addresses
    if layout.scratch and layout.kept:
        positions = {column: at for at, column in enumerate(addresses.columns)}
        return {column: layout.scratch.cells(layout.kept, positions[column]) for column in names}
    grids = read_grids(read_container(open_file, name).data, name, addresses.sheet, None)
    if [(len(grid.rows), len(grid.columns)) for grid in grids] != [layout.grid_shape]:
        raise changed(name)
    if not grids[0].columns.keys() >= set(addresses.columns.values()):
        raise changed(name)
    return _cells_of(grids[0], addresses, range(layout.first_row, layout.first_row + layout.rows), list(layout.repeats))


def _wanted_columns(table: SheetTable, name: str, options: CsvOptions) -> dict[str, int]:
    names = list(table.columns)
    positions = options.demand.positions(name, names, table.numeric) if options.demand else range(len(names))
    return {names[at]: table.columns[names[at]] for at in positions}


def _cells_of(grid: Grid, addresses: Addresses, rows: range, malformed: list[int]) -> Cells:
    """Those of the `malformed` rows are empty."""
    cells = {column: grid.columns[number][rows.start : rows.stop] for column, number in addresses.columns.items()}
    if not malformed:
        return cells
    is_malformed = np.isin(np.arange(len(rows)), malformed)
    return {column: pc.if_else(is_malformed, "", texts) for column, texts in cells.items()}


def _malformed_rows(grid: Grid, table: SheetTable) -> dict[int, Malformed]:
    def repeat(at: int) -> Malformed:
        (fields,) = grid.fields(at, at + 1)
        return Malformed(int(grid.rows[at]), ",".join(fields), Defect.HEADER, member=grid.sheet, unit="row")

    return {row: repeat(table.rows[row]) for row in table.repeats}


@dataclass(frozen=True)
class _Typing:
    """Settles the types of a sheet's columns."""

    file: str
    addresses: Addresses
    fractional: frozenset[int]
    options: CsvOptions

    def settle(self, cells: Cells) -> tuple[dict[str, ColumnType], list[str]]:
        """With any warnings of rounding. A decimal mark is in doubt only where the numbers were typed in as text."""
        censuses = [self._census(column, texts) for column, texts in cells.items()]
        as_text, as_numbers = settle(censuses, ";", self.options.decimal), settle(censuses, ";", ".")
        verdicts = {
            column: as_numbers[at] if self.addresses.columns[column] in self.fractional else as_text[at]
            for at, column in enumerate(cells)
        }
        roundings = (census.rounding() for census in censuses if verdicts[census.column].dtype == pa.float64())
        return verdicts, list(filter(None, roundings))

    def ends_in_total(self, cells: Mapping[str, pa.StringArray]) -> bool:
        tail = [texts[-TAIL_ROWS:].to_pylist() for texts in cells.values()]
        if not may_end_in_total(tail):
            return False
        above = {column: texts[:-1] for column, texts in cells.items()}
        return ends_in_total(tail, [list(above.values())], list(self.settle(above)[0].values()), self.options.missing)

    def _census(self, column: str, texts: pa.StringArray) -> SpellingCounts:
        checkpoint()
        census = SpellingCounts(self.file, column, self.options.missing, partial(self.addresses.cell, column=column))
        census.add(texts)
        return census
