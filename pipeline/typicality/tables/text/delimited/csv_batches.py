"""The later passes: typed batches, from the cells that the first pass kept, or from the text again."""

import io
from collections.abc import Iterator, Sequence

import pyarrow as pa

from typicality.progress import checkpoint
from typicality.tables.text.delimited.csv_layout import CsvLayout, Part
from typicality.tables.text.delimited.lines.csv_blocks import CsvBlock
from typicality.tables.text.delimited.lines.sifting import UnnamedValuesError
from typicality.tables.text.delimited.spans import blocks_at, blocks_in_order
from typicality.tables.text.delimited.splitting import Rows, drop_empty_rows, split_block
from typicality.tables.text.malformed import MARKS
from typicality.tables.text.packing.archives import Member, Opener, members
from typicality.tables.text.text_layout import changed
from typicality.tables.text.values.spellings import convert


def batches(open_file: Opener, name: str, layout: CsvLayout, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Stream `columns`, in that order and typed as in `layout.schema`: `layout.rows` rows in all."""
    schema = _schema_of(columns, layout)
    with members(open_file, name, layout.parts) as found:
        for member in found:
            try:
                yield from _part_batches(member, layout.parts[member.position], schema, layout)
            except (UnicodeError, pa.ArrowInvalid, UnnamedValuesError) as error:
                raise changed(name) from error


def kept_batches(layout: CsvLayout, columns: Sequence[str], groups: range) -> Iterator[pa.RecordBatch]:
    """As `batches`, for some of `layout.row_groups`, from the cells that `scan` kept."""
    assert layout.scratch is not None
    schema = _schema_of(columns, layout)
    for position, (rows, _, kept) in (layout.blocks[k] for k in groups):
        assert kept is not None
        part = layout.parts[position]
        cells = {at: layout.scratch.cells(kept, at)[:rows] for at in _positions(columns, part)}
        marks = layout.scratch.cells(kept, len(part.dialect.names))[:rows] if MARKS.name in columns else None
        yield _typed(cells, marks, part, schema, layout)


def span_batches(
    open_file: Opener, name: str, layout: CsvLayout, columns: Sequence[str], groups: range
) -> Iterator[pa.RecordBatch]:
    """As `batches`, for some of `layout.row_groups`, from their own bytes of a plain file."""
    (part,), schema = layout.parts.values(), _schema_of(columns, layout)
    blocks, positions = [layout.blocks[k][1] for k in groups], _parsed_positions(columns, part)
    with open_file() as file:
        if file.seek(0, io.SEEK_END) != part.size:
            raise changed(name)
        texts = blocks_at(file, [block.span for block in blocks if block.span], part.encoding, part.dialect)
        try:
            for block, text in zip(blocks, texts, strict=True):
                found = _split_again(text, name, "", part, positions)
                if len(found.marks) - block.rows not in (0, part.has_total):
                    raise changed(name)
                yield _first_typed(found, block.rows, positions, part, schema, layout)
        except (UnicodeError, pa.ArrowInvalid, UnnamedValuesError) as error:
            raise changed(name) from error


def _schema_of(columns: Sequence[str], layout: CsvLayout) -> pa.Schema:
    return pa.schema([MARKS if column == MARKS.name else layout.schema.field(column) for column in columns])


def _positions(columns: Sequence[str], part: Part) -> list[int]:
    return sorted({part.positions[column] for column in columns if column != MARKS.name}) or [0]


def _parsed_positions(columns: Sequence[str], part: Part) -> list[int]:
    """Only all of its cells show that a row is empty."""
    return list(range(len(part.dialect.names))) if part.empty_rows else _positions(columns, part)


def _split_again(block: CsvBlock, name: str, member: str, part: Part, positions: list[int]) -> Rows:
    rows = split_block(block, name, member, part.dialect, positions)
    return drop_empty_rows(rows) if part.empty_rows else rows


def _part_batches(member: Member, part: Part, schema: pa.Schema, layout: CsvLayout) -> Iterator[pa.RecordBatch]:
    positions, rows = _parsed_positions(schema.names, part), 0
    for block in blocks_in_order(member, part.encoding, part.dialect):
        found = _split_again(block, member.name, member.path, part, positions)
        count, rows = min(len(found.marks), part.rows - rows), rows + len(found.marks)
        if rows > part.rows + part.has_total:
            raise changed(member.name)
        if count > 0:
            yield _first_typed(found, count, positions, part, schema, layout)
    if rows < part.rows + part.has_total:
        raise changed(member.name)


def _first_typed(
    rows: Rows, count: int, positions: list[int], part: Part, schema: pa.Schema, layout: CsvLayout
) -> pa.RecordBatch:
    cells = {at: column[:count] for at, column in zip(positions, rows.cells, strict=True)}
    return _typed(cells, rows.marks[:count], part, schema, layout)


def _typed(
    cells: dict[int, pa.StringArray], marks: pa.StringArray | None, part: Part, schema: pa.Schema, layout: CsvLayout
) -> pa.RecordBatch:
    if not len(schema):  # A batch with no columns keeps a length only if it is cut from a wider one.
        return pa.record_batch([cells[0]], names=["any"]).select([])

    def column(field: pa.Field) -> pa.Array:
        checkpoint()
        if field.name == MARKS.name:
            return marks
        return convert(cells[part.positions[field.name]], field.type, layout.decimals[field.name], layout.missing)

    return pa.record_batch(list(map(column, schema)), schema=schema)
