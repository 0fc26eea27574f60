"""Split the text below the header into blocks of trimmed, untyped cells."""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from typicality.tables.text.delimited.dialect import Dialect
from typicality.tables.text.delimited.lines.csv_blocks import CsvBlock, Span
from typicality.tables.text.delimited.lines.odd_lines import OddLines
from typicality.tables.text.delimited.lines.sifting import may_have_swallowed_rows, needs_sifting, sift
from typicality.tables.text.malformed import marks_of
from typicality.tables.text.values.letters import may_need_trimming

BLOCK_CHARACTERS = 4 << 20
_WIDE, _MOST_TIMES_LONGER = 5000, 8


class Rows(NamedTuple):
    cells: list[pa.StringArray]  # By column. Those of a malformed row are empty.
    marks: pa.StringArray  # See `marks_of`.
    odd_lines: OddLines
    span: Span | None
    empty_rows: int = 0  # That were dropped.


def block_size(dialect: Dialect) -> int:
    """A block takes some time for each column, so those of a very wide table are longer."""
    return BLOCK_CHARACTERS * min(1 + dialect.width // _WIDE, _MOST_TIMES_LONGER)


def split_block(block: CsvBlock, name: str, member: str, dialect: Dialect, positions: Sequence[int]) -> Rows:
    """The columns at `positions` (at least one). `member` is the file's path in its archive, if it is in one."""
    cells = None if needs_sifting(block, dialect) else _split_regular(block.text, dialect, positions)
    if cells and not may_have_swallowed_rows(block, dialect, len(cells[0])):
        return Rows(cells, marks_of(len(cells[0]), {}), OddLines(), block.span)
    sifted = sift(block, name, member, dialect)
    cells = _split_regular(sifted.text + "\n", dialect, positions)
    assert cells is not None and len(cells[0]) == sifted.rows
    return Rows(cells, marks_of(sifted.rows, sifted.malformed), sifted.odd_lines, block.span)


def drop_empty_rows(rows: Rows) -> Rows:
    filled = rows.marks.is_valid()
    for column in rows.cells:
        filled = pc.or_(filled, pc.not_equal(column, ""))
        if not filled.false_count:
            return rows
    cells = [column.filter(filled) for column in rows.cells]
    return rows._replace(cells=cells, marks=rows.marks.filter(filled), empty_rows=filled.false_count)


def _split_regular(block: str, dialect: Dialect, positions: Sequence[int]) -> list[pa.StringArray] | None:
    """The cells of a block whose rows all have the usual width, or else None."""
    keys = [str(position) for position in range(dialect.width)]
    wanted, spare = [keys[position] for position in positions], keys[len(dialect.names) :]
    data = block.encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()),
                include_columns=wanted + spare,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    whole = (column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns)
    cells = [pc.utf8_trim_whitespace(column) if may_need_trimming(column) else column for column in whole]
    if any(pc.not_equal(column, "").true_count for column in cells[len(wanted) :]):
        return None
    return cells[: len(wanted)]
