"""Split the text below the header into blocks of trimmed, untyped cells."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from typicality.errors import DamageError
from typicality.tables.delimited.decoding import read_block
from typicality.tables.delimited.dialect import MAX_RECORD, Dialect, split_records
from typicality.tables.delimited.letters import may_need_trimming
from typicality.tables.delimited.repairs import double_escaped_quotes, is_tidy, without_comma_padding

BLOCK_CHARACTERS = 4 << 20
Mapper = Callable[[Any, Any], Iterator[Any]]


def read_cells(
    text: TextIO, name: str, dialect: Dialect, positions: Sequence[int], mapper: Mapper = map
) -> Iterator[list[pa.StringArray]]:
    """Block by block, one array for each of the columns at `positions` (at least one)."""

    def split(numbered: tuple[int, str]) -> list[pa.StringArray]:
        line, block = numbered
        return _split_regular(block, dialect, positions) or _split_irregular(block, line, name, dialect, positions)

    return mapper(split, _blocks(text, name, dialect))


def drop_empty_rows(cells: list[pa.StringArray]) -> list[pa.StringArray]:
    filled = pa.repeat(False, len(cells[0]))
    for column in cells:
        filled = pc.or_(filled, pc.not_equal(column, ""))
        if not filled.false_count:
            return cells
    return [column.filter(filled) for column in cells]


def _blocks(text: TextIO, name: str, dialect: Dialect) -> Iterator[tuple[int, str]]:
    """Runs of whole records, each with the number of its first line.

    Arrow's streaming reader would read the file from its own threads, and let an unclosed quote swallow rows.
    """
    ends = re.escape(dialect.delimiter) + r"\n"
    inside = r'(?>[^"]*+(?:""[^"]*+)*)'
    inside_line = r'(?>[^"\n]*+(?:""[^"\n]*+)*)'
    # A quote opens a value only at the start of a field. One that spans lines must close at the end of it.
    quote = rf'(?<=[^{ends}])"|"{inside_line}"|"{inside}"(?= *[{ends}])'
    records = re.compile(rf'(?>(?>[^"\n]++|{quote})*\n)*')
    padded_quote = re.compile(rf'(?<![^{ends}]) *("{inside}"?)')

    for _ in range(dialect.header_end):
        text.readline()
    line, pending = dialect.header_end + 1, ""
    while len(pending) < MAX_RECORD and (block := read_block(text, BLOCK_CHARACTERS)):
        rest = text.readline(MAX_RECORD)
        block, pending = pending + block + rest, ""
        if len(rest) == MAX_RECORD:
            raise DamageError(f"{name} has a line of over {MAX_RECORD:,} characters. Convert it to Parquet.")
        if not block.endswith("\n"):
            block += "\n"
        if dialect.padded:
            block = without_comma_padding(block)
        if '"' in block and not is_tidy(block, dialect.delimiter):
            block, pending = double_escaped_quotes(block, dialect.delimiter) or (block, "")
            if dialect.delimiter != " " and re.search(rf' "(?![{ends}])', block):
                block = padded_quote.sub(r"\1", block)
            end = whole.end() if (whole := records.match(block)) else 0
            block, pending = block[:end], block[end:] + pending
        yield line, block
        line += block.count("\n")
    if pending:
        raise DamageError(
            f"{name}, line {line}: a quoted value is never closed. Close it, or double the quotes inside it."
        )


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


def _split_irregular(
    block: str, line: int, name: str, dialect: Dialect, positions: Sequence[int]
) -> list[pa.StringArray]:
    """Forgive empty rows and trailing delimiters, and name the line of anything worse."""
    count, rows = len(dialect.names), []
    for record in split_records(block, dialect.delimiter, line):
        if record.extent > count or (record.extent and len(record.fields) < count):
            raise DamageError(
                f"{name}, line {record.line}: expected {count} fields, found {len(record.fields)}. "
                f"Fix the line, or give --csv-delimiter if it is not {dialect.delimiter!r}."
            )
        rows.append(record.fields if record.extent else [""] * count)
    return [pa.array([row[position] for row in rows], pa.string()) for position in positions]
